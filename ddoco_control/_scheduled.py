"""The controller for a plant whose dynamics change with one measured signal."""

from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from . import _report
from ._behavior import Behavior, Source
from ._checks import RUNAWAY, Array, quoted, warn
from ._control.design.choices import check_limits_can_hold, design_for
from ._control.design.design import Design
from ._control.design.options import Options, options_of
from ._control.design.report import schedule_rows
from ._control.running import starting
from ._control.running.live import LiveLoop, Sample, with_no_history
from ._control.running.runners import not_taken
from ._control.running.schedule import GainSchedule, LiveSchedule, Schedule
from ._controller import DataDrivenOCOController
from ._costs.general import Cost
from ._costs.preview import Preview
from ._data.record import Record, labels_of
from ._export.storage import archive
from ._identify.identification import Identification
from ._identify.pipeline import identify, varying_with
from ._identify.screening.records import experiments
from ._identify.stated import NOTHING
from ._identify.verdict import VARIES
from ._relearning import relearned


class ScheduledController(DataDrivenOCOController):
    """Blends local designs, for a plant whose lags, gains or dead times change with a signal.

    It has as many designs as the record's variation calls for, up to five. The two on either side
    of the signal's present value set the input, and all follow the plant, so there is no bump.
    This is our extension: the paper's guarantees do not cover it.

    Parameters
    ----------
    record : Record, list of Record, or Behavior
        A log in which the inputs move across the range of `by`.
    by : str
        The label of an output or a measured disturbance.
    **options
        Those of `DataDrivenOCOController`, but for `stabilizer`. They hold for every design.

    Notes
    -----
    The methods and attributes are `DataDrivenOCOController`'s. Those that describe one design, such
    as `target` and `plan`, are of the design that is most in use.

    See Also
    --------
    Behavior : Warns, and names the signal, where a schedule would help.
    check_margins : Reports the worst point.

    Examples
    --------
    >>> import control
    >>> tank = control.nlsys(
    ...     lambda t, h, u, _: h + (u - h) / (0.1 * h**2 + 2), None, states=1, inputs=1, dt=1
    ... )
    >>> u = np.repeat([10, 15, 20, 15, 10, 5, 10, 20, 5], 120.0)
    >>> level = control.input_output_response(tank, np.arange(len(u)), u, 10).outputs
    >>> noise = 0.02 * np.random.default_rng(0).normal(size=len(u))
    >>> record = dd.Record(u, level + noise, 1.0, output_labels="level")
    >>> dd.ScheduledController(record, by="level").points.round().tolist()
    [5.0, 9.0, 12.0, 16.0, 20.0]
    """

    def __init__(self, record: Source, *, by: str, **options: Any) -> None:
        self._by = by
        super().__init__(record, **options)

    def _learn(self, record: Source, options: Options) -> None:
        behavior, designs, schedule = self._designed(record, options)
        middle = designs[len(designs) // 2]
        check_limits_can_hold(middle)
        u = middle.prediction.origin[: middle.prediction.m]
        loops = [LiveLoop(with_no_history(one, starting.near(one, u))) for one in designs]
        self._adopt_all(LiveSchedule(loops, schedule), behavior)

    def _designed(
        self, record: Source, options: Options
    ) -> tuple[Behavior, list[Design], Schedule]:
        if options.stabilizer is not None:
            raise ValueError("A `stabilizer` is for one linear plant. Leave it out of a schedule.")
        identified = _identified(record, options, self._by)
        signal = _signal(identified.records[0], self._by)
        model = identified.model
        variation = identified.statistics.variation
        if variation:
            options = options._replace(order=None)  # each local plant has the order that it needs
            plants = [identified.local(local) for local in variation.plants]
        else:
            plants = [identified._replace(notes=[])]
            warn(
                f"The record shows no change of the dynamics with {self._by!r}, so there is one "
                "design. If they do change, move the inputs at several of its values."
            )
        points = np.array([plant.model.centre[signal] for plant in plants])
        reading = signal - model.q if signal >= model.q else model.p + signal - model.m
        edges = np.r_[-RUNAWAY, (points[1:] + points[:-1]) / 2, RUNAWAY].tolist()
        regions = [[signal, *ends] if variation else None for ends in pairwise(edges)]
        designs = [design_for(one, options, own) for one, own in zip(plants, regions, strict=True)]
        return Behavior(identified), designs, Schedule(reading, points)  # type: ignore[arg-type]

    def _resume(self, bank: Any) -> None:
        record = bank.identified.records[0]
        self._by = (record.output_labels + record.disturbance_labels)[bank.schedule.reading]
        loops = [LiveLoop(snapshot) for snapshot in bank.snapshots]
        self._adopt_all(LiveSchedule(loops, bank.schedule), Behavior(bank.identified))

    def _adopt_all(self, live: LiveSchedule, behavior: Behavior) -> None:
        self._live = live
        self._behavior = behavior
        self._quick_step = self._live.quick_step
        self._quick_step_ahead = not_taken

    @property
    def _loop(self) -> LiveLoop:  # type: ignore[override]
        """The design with the worst status or, while all is well, the one that is most in use."""
        worst, status = self._live.status
        return self._live.loops[worst if status else int(self._live.shares().argmax())]

    @property
    def loops(self) -> list[LiveLoop]:
        """For the package's own use: it may change in any release.

        :meta private:
        """
        return self._live.loops

    @property
    def bank(self) -> GainSchedule:
        """For the package's own use: it may change in any release.

        :meta private:
        """
        snapshots = [loop.snapshot for loop in self._live.loops]
        return GainSchedule(snapshots, self._behavior.identification, self._live.schedule)

    @property
    def by(self) -> str:
        """The label of the scheduling signal."""
        return self._by

    @property
    def points(self) -> Array:
        """The value of `by` at each local design, rising."""
        return self._live.schedule.points.copy()

    @property
    def controllers(self) -> list[DataDrivenOCOController]:
        """A copy of each local design, as it stands now."""
        banks: list[Any] = [
            GainSchedule([one], one.design.identified) for one in self.bank.snapshots
        ]
        return [DataDrivenOCOController(bank) for bank in banks]

    @property
    def input(self) -> Array:
        """The input to apply now."""
        return self._live.loops[0].parts.input.copy()

    @property
    def horizon(self) -> int:
        """The shortest of the designs', and so as far as all of them can use a preview."""
        return min(loop.design.settings.horizon for loop in self._live.loops)

    @property
    def history(self) -> Record | None:
        """The loop's latest 2,000 samples since `reset`, or None before its first step."""
        return self._live.loops[0].history

    @property
    def solver_failures(self) -> int:
        """The steps since the last reset on which a QP failed, summed over the designs."""
        return sum(int(loop.parts.failures[0]) for loop in self._live.loops)

    def _checked_step(self, given: Sample, preview: Preview | None) -> Array | int:
        live = self._seeing(preview, given.cost)
        outcome = live.step(given, preview)
        self._adopt_all(live, self._behavior)
        return outcome

    def _prepare(self, cost: Cost, preview: Preview | None) -> None:
        live = self._seeing(preview, cost)
        for loop in live.loops:
            loop.prepare(cost, preview)
        self._adopt_all(live, self._behavior)

    def _seeing(self, preview: Preview | None, cost: Cost) -> LiveSchedule:
        live = self._live
        loops = [loop.seeing(preview, cost) for loop in live.loops]
        return live if loops == live.loops else LiveSchedule(loops, live.schedule)

    def _revise(self, revised: Callable[[LiveLoop], Design]) -> None:
        loops = self._live.loops
        designs = [revised(loop) for loop in loops]
        loops = [loop.under(design) for loop, design in zip(loops, designs, strict=True)]
        self._adopt_all(LiveSchedule(loops, self._live.schedule), self._behavior)

    def relearn(self, record: Source | None = None) -> None:
        """Design the schedule again with the same options, and go on with no bump."""
        former = self._loop
        options = options_of(former.design)
        stated = NOTHING._replace(by=_signal(self._record, self._by))
        fitted = relearned(self._behavior, self.history, record, stated)
        if not isinstance(record, Behavior):
            for note in _without_advice(fitted.notes):
                warn(note)
        behavior, designs, schedule = self._designed(fitted, options)
        past = self.history
        loops = [former.handed_to(one, past) for one in designs]
        self._adopt_all(LiveSchedule(loops, schedule), behavior)

    def reset(
        self,
        input: ArrayLike | None = None,
        *,
        past: Record | None = None,
        regularization: float | None = None,
    ) -> Array:
        """Start every design again, by default from the middle one's operating point."""
        loops = self._live.loops
        if input is None and past is None and regularization is None:
            middle = loops[len(loops) // 2].design.prediction
            states = [starting.near(loop.design, middle.origin[: middle.m]) for loop in loops]
        else:
            states = [starting.start_of(loop.design, input, past, regularization) for loop in loops]
        for loop, state in zip(loops, states, strict=True):
            loop.restart(state)
        return self.input

    def to_statespace(self, cost: Cost, *, name: str | None = None) -> control.StateSpace:
        """Return one local design as a linear system.

        It is that nearest to the cost's best steady state or, in a schedule by a disturbance, that
        which is most in use. See `DataDrivenOCOController.to_statespace`.
        """
        nearest = int(self._live.shares().argmax())
        reading = self._live.schedule.reading
        if reading < len(self._record.outputs):
            with suppress(ValueError):  # the cost has no minimum
                settled = self.manifold.optimum(cost).outputs[reading]
                nearest = int(np.abs(self.points - settled).argmin())
        return self.controllers[nearest].to_statespace(cost, name=name)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (archive.to_bytes(self.bank),)

    def _settings_rows(self) -> list[_report.Row]:
        designs = [loop.design for loop in self._live.loops]
        return schedule_rows(self._by, self.points, designs) + super()._settings_rows()

    def _notes(self) -> list[str]:
        return _without_advice(self._behavior.notes)


def _restored(data: bytes) -> ScheduledController:
    """Pickles name this function, so it must stay where it is."""
    bank: Any = archive.from_bytes(data, "The pickle")
    return ScheduledController(bank, by="")


def _without_advice(notes: list[str]) -> list[str]:
    return [note for note in notes if VARIES not in note]


def _signal(record: Record, by: str) -> int:
    measured = record.output_labels + record.disturbance_labels
    if not isinstance(by, str) or by not in measured:
        raise ValueError(
            f"`by` must be the label of an output or a measured disturbance, not {by!r}. Choose "
            f"one of {quoted(measured)}."
        )
    return labels_of(record).index(by)


def _identified(record: Source, options: Options, by: str) -> Identification:
    if isinstance(record, Behavior):
        return varying_with(record.identification, _signal(record.records[0], by))
    records = experiments(record)
    identified = identify(
        records, NOTHING._replace(order=options.order, by=_signal(records[0], by))
    )
    for note in _without_advice(identified.notes):
        warn(note)
    return identified
