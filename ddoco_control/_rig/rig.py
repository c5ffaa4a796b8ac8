"""A plant behind two functions, and the loop that keeps its time and leaves it safe."""

import inspect
import logging
import os
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import (
    RUNAWAY,
    Array,
    in_order,
    number,
    quoted,
    real_array,
    sample,
    start_input,
    warn,
)
from .._base.progress import StatusLine
from .._costs.general import Cost
from .._data.record import Record
from .._design.levels import levels_of
from .._design.limits import Limits, bounds_of, limits_of
from .._step.bounds import Bounds
from .clock import Timer, UsersClock
from .experiment import BlindError, Experiment
from .interrupts import Interrupts
from .log import Log
from .open_loop import OpenLoopTest
from .running import Run
from .switches import Switches
from .under_feedback import LoopTest

Path = str | os.PathLike[str]

_SAFE_PAUSES = (0.0, 0.1, 0.4, 1.5)  # seconds before each try, in which a link may come back


class Trip(RuntimeError):
    """A rig was stopped: an output left its limits, or `safe_input` could not be written.

    Attributes
    ----------
    record : Record or None
        The samples up to and with the last reading; None if there was none.
    """

    record: Record | None = None


class Source(Protocol):
    """What decides a rig's inputs."""

    def first_input(self) -> Array: ...

    def next_input(self, u: Array, disturbances: Array, y: Array) -> Array | None: ...

    def describe(self) -> str: ...

    def close(self) -> None: ...


class Rig:
    """A real or simulated plant, on which to run a test and then a controller.

    Each sample calls `write`, `read` and `wait` once, in that order. However a test or a run ends,
    `safe_input` is written last. That is no safety system: it needs a live program and link.

    Parameters
    ----------
    read : callable
        Returns the outputs and then the disturbances, as a list or by label. NaN or None is a lost
        reading. An exception ends the run.
    write : callable
        Takes the inputs, as an array.
    dt : float
        The sampling period in seconds.
    inputs, outputs : list of str
        The signals' labels.
    limits : Limits
        No input leaves them, and an output outside them is a `Trip`. In a test, an input with
        `levels` switches so that its mean makes the moves.
    safe_input : array_like
        The input to leave the plant with. No rate limit or dwell time delays it.
    disturbances : list of str, optional
        The labels of signals that are measured but cannot be set.
    wait : callable, optional
        Takes the place of the sleep until the next sample, so that a simulator can advance.

    Attributes
    ----------
    overruns : int
        The samples of the last test or run that took longer than `dt`.

    See Also
    --------
    collect : Records a python-control plant with a fixed signal.

    Examples
    --------
    >>> tank = {"level": 50.0, "valve": 50.0}
    >>> noise = np.random.default_rng(0)
    >>> def advance():
    ...     tank["level"] += (tank["valve"] - tank["level"]) / 20
    >>> rig = dd.Rig(
    ...     lambda: tank["level"] + 0.1 * noise.normal(), lambda u: tank.update(valve=u[0]), 1.0,
    ...     inputs=["valve"], outputs=["level"], limits=dd.Limits((0, 100), outputs=(10, 90)),
    ...     safe_input=0, wait=advance,
    ... )
    >>> controller = dd.DataDrivenOCOController(rig.experiment(50), limits=dd.Limits((0, 100)))
    >>> run = rig.run(controller, dd.QuadraticCost(output_target=70), 100)
    >>> round(tank["level"]), float(tank["valve"])
    (70, 0.0)
    """

    def __init__(
        self,
        read: Callable[[], Any],
        write: Callable[[Array], object],
        dt: float,
        *,
        inputs: Sequence[str],
        outputs: Sequence[str],
        limits: Limits | None,
        safe_input: ArrayLike,
        disturbances: Sequence[str] = (),
        wait: Callable[[], object] | None = None,
    ) -> None:
        if not (callable(read) and callable(write) and (wait is None or callable(wait))):
            raise ValueError("`read`, `write` and `wait` must be functions. Pass them uncalled.")
        self._read = _blocking(read, "read")
        self._write = _blocking(write, "write")
        self._wait = wait and _blocking(wait, "wait")
        self._like = _record_like(inputs, outputs, disturbances, number(dt, "dt"))
        like = self._like
        none = Bounds.none(len(like.inputs), len(like.outputs))
        levels = []
        if isinstance(limits, Limits) and (checked := limits_of(limits, like)):
            levels = levels_of(checked, like)
            limits = replace(checked, levels=None, dwell=None)
        self._bounds = bounds_of(limits, like.input_labels, like.output_labels) or none
        self._switches = Switches(levels, len(like.inputs))
        self._safe_input = self._within_limits(safe_input, "safe_input")
        for own in levels:
            if own.distances(*self._safe_input[[own.input] * 2]).min() > 0:
                label = like.input_labels[own.input]
                raise ValueError(f"`safe_input` is none of the `levels` of {label!r}. Choose one.")
        self._left_with: Array | None = None  # by its last test or run
        self.overruns = 0

    def _within_limits(self, given: Any, name: str) -> Array:
        labels = self._like.input_labels
        u = start_input(given, labels, name)
        for label, value, low, high in zip(labels, u, *self._bounds[:2], strict=False):
            if not low <= value <= high:
                raise ValueError(
                    f"`{name}` is {value:g} for {label!r}, outside its limits of {low:g} to "
                    f"{high:g}. Choose a value within them."
                )
        return u

    def experiment(
        self,
        start: ArrayLike,
        *,
        controller: Any = None,
        cost: Cost | Iterable[Cost] | Callable[[int], Cost] | None = None,
        samples: int | None = None,
        log: Path | None = None,
    ) -> Record:
        """Test the plant until it is known well enough for a design.

        The test begins with small moves, and makes them as large and as long as the limits allow.
        In open loop it aims to keep each output about half way to its limits, and under a
        `controller` a third of the way.

        Parameters
        ----------
        start : array_like
            The input about which to move. The plant need not be at rest. Under a `controller` it is
            only the first input.
        controller : callable or any controller, optional
            Keeps the plant up, while the test's signal is added to what it gives. A function takes
            the outputs once a sample, with the last value for a lost one, and returns the inputs.
        cost : cost, sequence of costs, or callable, optional
            That of a `controller` which is no function, as in `run`.
        samples : int, optional
            The most that the test may take.
        log : str or path, optional
            A new CSV file, which is written as the test goes.

        Returns
        -------
        Record
            With the inputs as they were applied. After Ctrl-C, what was recorded so far.

        Raises
        ------
        Trip
            If an output leaves its limits, or gives no reading for long.

        Warns
        -----
        DesignWarning
            If the test ends before the plant is known well enough, or a sample overran.
        """
        clock = self._clock()
        u = self._within_limits(start, "start")
        if controller is None and cost is not None:
            raise ValueError("A `cost` is for a `controller`. Give one, or leave the cost out.")
        test = Experiment(self._like, self._bounds, samples, clock)
        source = (
            OpenLoopTest(test, u) if controller is None else LoopTest(test, u, controller, cost)
        )
        record = self._loop(source, log, clock)
        if shortfall := test.shortfall(record):
            warn(shortfall, again=True)
        return record

    def run(
        self,
        controller: Any,
        cost: Cost | Iterable[Cost] | Callable[[int], Cost],
        steps: int | None = None,
        *,
        log: Path | None = None,
    ) -> Record:
        """Close the loop with this controller itself, from its present `input`.

        Parameters
        ----------
        controller : any controller
            To start from the input that the plant rests under, `reset` it first.
        cost : cost, sequence of costs, or callable
            One cost, one for each sample, or a function of the sample's number.
        steps : int, optional
            By default the run goes on until Ctrl-C, or until the sequence ends.
        log : str or path, optional
            A new CSV file, which is written as the run goes.

        Returns
        -------
        Record
            Of the latest 2 million samples at most.

        Raises
        ------
        Trip
            If an output leaves its limits.

        Warns
        -----
        DesignWarning
            If a sample overran.
        """
        return self._loop(Run(controller, cost, steps, self._like), log, self._clock())

    def _clock(self) -> Timer:
        dt = self._like.dt
        return Timer(dt) if self._wait is None else UsersClock(dt, self._wait)

    def _loop(self, source: Source, path: Path | None, clock: Timer) -> Record:
        line = StatusLine()
        with Interrupts() as interrupts, closing(source), closing(Log(self._like, path)) as log:
            ending = None
            try:
                try:
                    self._sample_until_done(source, log, clock, interrupts, line)
                finally:
                    interrupts.holding = True
            except BaseException as error:
                interrupts.holding = True
                ending = error
            ending = self._left_safe(ending)
            line.clear()
        self.overruns = clock.overruns
        record = log.record
        if ending is not None and not (isinstance(ending, KeyboardInterrupt) and record):
            with suppress(AttributeError):
                ending.record = record  # type: ignore[attr-defined]
            raise ending
        if clock.overruns:
            warn(
                f"{clock.overruns} of {log.count} samples overran the period of {self._like.dt:g} "
                f"s, by up to {clock.latest:.3g} s, so the record's times are only nominal. Use a "
                "longer `dt`, or a quicker `read` and `write`.",
                again=True,
            )
        assert record
        return record

    def _sample_until_done(
        self,
        source: Source,
        log: Log,
        clock: Timer,
        interrupts: Interrupts,
        line: StatusLine,
    ) -> None:
        m = len(self._safe_input)
        p = len(self._like.outputs)
        wanted: Array | None = source.first_input()
        low, high = self._bounds.low[:m], self._bounds.high[:m]
        if self._left_with is not None:
            low, high = self._bounds.after(self._left_with)
        switches = self._switches
        allowed = switches.kept if isinstance(source, Run) else switches.modulated
        clock.start()
        while wanted is not None:
            u = allowed(wanted, low, high)
            self._write(u.copy())
            switches.note(u)
            readings = self._readings()
            y, disturbances = np.split(np.where(np.abs(readings) < RUNAWAY, readings, np.nan), [p])
            with interrupts.held():
                log.append(np.concatenate([u, disturbances, y]))
            self._check_outputs(readings[:p], log.count - 1)
            try:
                wanted = source.next_input(u, disturbances, y)
            except BlindError as error:
                raise Trip(f"{error} `safe_input` was written.") from None
            low, high = self._bounds.after(u)
            if line.is_due:
                line.show(source.describe() + f"; {clock.overruns} overruns" * bool(clock.overruns))
            clock.wait()
            if interrupts.raised:
                raise interrupts.raised

    def _readings(self) -> Array:
        labels = self._like.output_labels + self._like.disturbance_labels
        given = self._read()
        if given is None:
            return np.full(len(labels), np.nan)
        values = real_array(in_order(given, labels, "read()", np.nan), "read()")
        sample(np.zeros(values.shape), labels, "read()")  # one beyond all bounds is no bad argument
        return values.ravel()

    def _check_outputs(self, y: Array, number: int) -> None:
        m = len(self._safe_input)
        low, high = self._bounds.low[m:], self._bounds.high[m:]
        for i in np.flatnonzero((y < low) | (y > high)).tolist():
            raise Trip(
                f"Output {self._like.output_labels[i]!r} read {y[i]:g} at sample {number}, outside "
                f"its limits of {low[i]:g} to {high[i]:g}. The rig was stopped with `safe_input`, "
                "and `.record` has the samples. Check the plant, the sensor and the limits."
            )

    def _left_safe(self, ending: BaseException | None) -> BaseException | None:
        """Write the safe input. Return what is to be raised."""
        for pause in _SAFE_PAUSES:
            time.sleep(pause)
            try:
                self._write(self._safe_input.copy())
            except BaseException as error:
                failure = error
            else:
                self._left_with = self._safe_input
                self._switches.note(self._safe_input)
                return ending
        self._left_with = None
        before = "" if ending is None else f" The run had ended with {ending!r}."
        trip = Trip(
            "THE PLANT MAY NOT BE SAFE: it was not left safe, since `safe_input` could not be "
            f"written in {len(_SAFE_PAUSES)} tries ({failure!r}). "
            f"{quoted(self._like.input_labels)} may still have the last value, so make the plant "
            f"safe by hand.{before}"
        )
        trip.__cause__ = failure
        logging.getLogger("ddoco_control").critical("%s", trip)  # even if the trip is caught
        return trip

    def __repr__(self) -> str:
        like = self._like
        return f"<Rig: dt={like.dt}, inputs={like.input_labels}, outputs={like.output_labels}>"


def _blocking(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    """Refuse a function whose call only promises its work: nothing would reach the plant."""
    refusal = (
        f"`{name}` is asynchronous, or a generator, so a call to it does nothing. Give a plain "
        "function that returns when it is done: it may use `asyncio.run_coroutine_threadsafe`."
    )
    kinds = (inspect.iscoroutinefunction, inspect.isasyncgenfunction, inspect.isgeneratorfunction)
    if any(is_of_kind(function) for is_of_kind in kinds):
        raise ValueError(refusal)

    def checked(*arguments: Any) -> Any:
        result = function(*arguments)
        if inspect.iscoroutine(result):
            result.close()
            raise ValueError(refusal)
        return result

    return checked


def _record_like(inputs: Any, outputs: Any, disturbances: Any, dt: float) -> Record:
    """Return a record of one empty sample, which holds the labels and the period."""
    labels = {}
    for kind, given in (("input", inputs), ("output", outputs), ("disturbance", disturbances)):
        if not isinstance(given, Iterable):
            raise ValueError(f"`{kind}s` must be a list of labels, not {given!r}.")
        labels[f"{kind}_labels"] = [given] if isinstance(given, str) else list(given)
    u, y, d = (np.zeros((len(names), 1)) for names in labels.values())
    return Record(u, y, dt, disturbances=d, time_unit="s", **labels)
