"""The controller that users hold: a design, and a running state."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

import control
import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from .._analysis.loop import has_own_step, warn_of_own_step
from .._analysis.report.content import report_of
from .._base.checks import Array, in_our_words, measurement, sample, warn
from .._base.files import path_of, write_atomically
from .._base.progress import working
from .._base.text import Row, as_html, as_text, named
from .._behavior.behavior import Behavior, Source, behavior_of, first_record
from .._behavior.description import describe
from .._behavior.manifold import SteadyState, SteadyStateManifold
from .._costs.bill import Bill, billed, smooth_part
from .._costs.general import Cost
from .._costs.preview import Preview
from .._costs.symbolic import CasadiCost
from .._data.experiments import ShortRecordError
from .._data.record import Record
from .._data.systems import timebase
from .._design.choices import check_limits_can_hold, design_for, too_short
from .._design.combinations import check_combination, check_may_be_limited, check_may_switch
from .._design.constraints import on_curves
from .._design.design import Design
from .._design.kinks import warn_of_kinks
from .._design.limits import Limits, limits_of, manual_of, table_of
from .._design.options import ARGUMENTS, USERS_RULES, Settings, checked
from .._design.plan.weights import Weights
from .._design.report import method_in_words, settings_rows
from .._design.spare import warn_of_free_mix, weights_fix_the_mix
from .._export import block_diagram
from .._export.c import generation
from .._export.fmu.archive import write_fmu
from .._export.storage import archive
from .._identify.stated import NOTHING, Stated
from .._runner.alarms import ONCE, alarms, status_in_words
from .._runner.phase import start_for
from .._runner.rehearsal import rehearse
from .._runner.runner import Runner
from .._runner.snapshot import Snapshot, named_limits, noise_in_user_units, plan_as_record
from .._runner.starting import first_states, taking_over
from .._step.equations import Sample
from .._step.linear import linear_form
from .._step.plan.own_constraints import PlanConstraints
from .._step.schedule import ONE_DESIGN, Schedule
from .._step.stepper import NOT_TAKEN, REFUSED
from .._step.supervision.supervisor import STATUSES
from .relearning import relearned, same_jitter

_Controller = TypeVar("_Controller", bound="DataDrivenOCOController")
_LONGEST_TABLE = 5  # lines, so that the print fits on a screen
_LONGEST_TEXT = 300
_OUR_ATTRIBUTES = {"_runner", "_quick_step", "_quick_step_ahead", "_behavior", "_judged"}


class DataDrivenOCOController:
    """Drives a recorded plant to the best steady state of a cost that may change at every step.

    This is Algorithm 1 of Nonhoff and Müller, "Online convex optimization for data-driven control
    of dynamical systems". An option left at None is chosen from the record, and shown by `print`.

    Parameters
    ----------
    record : Record, list of Record, or Behavior
        All that the controller knows of the plant.
    order : int, optional
        The paper's n. See `Behavior`.
    horizon : int, optional
        The paper's μ: the steps in which a plan comes to rest. By default the shortest that needs
        no large inputs; but from a noisy record the plan gets a terminal cost, and need not rest.
    step_size : float, optional
        The paper's γ. By default the step is scaled by the cost's Hessian.
    weights : Weights or array_like, optional
        The paper's Q. By default each input is weighed by its standard deviation in the record.
    solver : {"compiled", "numpy", "pinv", "casadi"}, optional
        The C kernel; the same step in NumPy; the β-step in closed form, which
        excludes limits; or NumPy with CasADi's QP for every β. By default the kernel, if built.
    controlled : list of str, optional
        The labels of the outputs that will have setpoints: by default all, and none for zones
        alone. The others are measured, and may be limited or priced, but are not held anywhere.
    peak_sensitivity : float, optional
        Reject loads as fast as this bound on the sensitivity allows, on the fit and on plants
        within its uncertainty. It is taken at the inputs if the outputs are more, and otherwise at
        the outputs. By default 1.6, or a quarter above the least that the plant allows if that is
        more. But on an exact record of a stable plant there is no feedback, as in the paper.
    jitter : float, optional
        How far sensor noise may move each input, as a share of its standard deviation in the
        record. By default 0.1.
    feedback : float, optional
        In place of those two, a plain filter, from 0 to 1: how fast a lasting prediction error is
        removed. 0 is the paper.
    limits : Limits, optional
        Limits on inputs, rates, outputs and sums of them.
    replan : bool, optional
        Re-optimise the whole plan under the cost's Hessian, where the paper adds the smallest
        correction. By default wherever `peak_sensitivity` or `move_weight` is in force and
        `weights` is not given.
    move_weight : float or array_like, optional
        Adds ``½‖u_t - u_(t-1)‖²`` with this weight to the plan's cost.
    fallback : array_like or "hold", optional
        The input to move to while `status` is "sensor lost" or "mismatch".
    sensor_timeout : int, optional
        The samples without a reading after which a sensor is lost. By default those that the plant
        takes to make 63 % of a step, at least 10, and half as many again as its longest usual gap
        in the record.
    adapt : bool or dict, optional
        True follows each input's gain while the loop runs, from a fifth to five times the
        record's. A dict gives (least, greatest) by label, and leaves the other inputs alone. It
        learns while setpoints move the plant, or while the loop rings. `reset` forgets it.
    tolerance : (deviation, time), optional
        The status is "off target" while a controlled output has been further than that from the
        cost's setpoint, for that long. The deviation may be a dict by label, and the time is in
        the unit of the record's `dt`.
    stabilizer : control.StateSpace or control.TransferFunction, optional
        Your own feedback, as in the paper's remark: from the outputs' deviations to an input that
        is added to the plan's. One with feedthrough acts a sample late. See `design_stabilizer`.
    gradient_step : callable, optional
        Your own rule in place of the paper's equation (8). It takes the predicted steady state, as
        one array of (u, y), and the cost. Its result is projected onto the steady states within the
        limits. Such a controller runs in NumPy, and cannot be saved, exported or linearised.
    plan_constraints : callable, optional
        Your own convex constraints on each plan, such as a terminal set or a budget. It takes the
        planned ``u`` and ``y``, as CasADi symbols of shape (signal, time), and returns a list of
        comparisons. They are hard, and do not bind the target. Like `gradient_step`, it runs only
        in Python.

    See Also
    --------
    Algorithm1 : The paper alone, to read and to change.
    Behavior : What is learned from the record, and what you can state about the plant.
    check_margins, closed_loop_response : Check a design before it runs.

    Examples
    --------
    >>> plant = dd.plants.heater_board()
    >>> record = dd.collect(plant, 600, amplitude=30, hold=15, noise=0.05, seed=0)
    >>> controller = dd.DataDrivenOCOController(record, limits=dd.Limits(inputs=(0, 100)))
    >>> cost = dd.QuadraticCost(output_target=[25, 15])
    >>> run = dd.closed_loop_response(plant, controller, cost, 300, process_noise=[-10, 5])
    >>> run.outputs[:, -1].round(2).tolist()
    [25.0, 15.0]
    """

    _judged = False  # whether the first cost is known to leave no mix of the inputs free

    def __init__(
        self,
        record: Source,
        *,
        order: int | None = None,
        horizon: int | None = None,
        step_size: float | None = None,
        weights: Weights | ArrayLike | None = None,
        solver: str | None = None,
        feedback: float | None = None,
        limits: Limits | None = None,
        replan: bool | None = None,
        stabilizer: Any = None,
        peak_sensitivity: float | None = None,
        jitter: float | None = None,
        move_weight: ArrayLike | None = None,
        fallback: ArrayLike | str | None = None,
        sensor_timeout: int | None = None,
        controlled: Sequence[str] | str | None = None,
        gradient_step: Callable[[Array, Cost], ArrayLike] | None = None,
        plan_constraints: PlanConstraints | None = None,
        adapt: bool | Mapping[str, tuple[float, float]] | None = None,
        tolerance: tuple[ArrayLike | Mapping[str, float], float | timedelta] | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name in ARGUMENTS}
        behavior, designs, schedule = self._rehearsed(record, given)
        check_limits_can_hold(designs[len(designs) // 2])
        states = first_states(designs, schedule)
        history = np.zeros((0, len(behavior.identification.model.scale)))
        self._adopt(Runner(Snapshot(behavior.identification, schedule, designs, states, history)))
        self._behavior = behavior

    def _rehearsed(
        self, record: Source, given: dict[str, Any]
    ) -> tuple[Behavior, list[Design], Schedule]:
        with working("Designing"), in_our_words("No controller could be designed"):
            behavior, designs, schedule = self._designed(record, given)
            for design in designs:
                rehearse(design)
        return behavior, designs, schedule

    def _designed(
        self, record: Source, given: dict[str, Any]
    ) -> tuple[Behavior, list[Design], Schedule]:
        options = checked_options(given, record)
        behavior = _learned(record, options)
        return behavior, [design_for(behavior.identification, options)], ONE_DESIGN

    def _adopt(self, runner: Runner) -> None:
        self._runner = runner
        self._quick_step = runner.quick_step
        self._quick_step_ahead = runner.quick_step_ahead

    @property
    def loop(self) -> Runner:
        """For the package's own use: it may change in any release.

        :meta private:
        """
        return self._runner

    @property
    def snapshot(self) -> Snapshot:
        """For the package's own use: it may change in any release.

        :meta private:
        """
        return self._runner.snapshot

    # Released names for the same.
    bank = snapshot
    loops = property(lambda self: [self._runner], doc=":meta private:")

    @property
    def _design(self) -> Design:
        return self._runner.leading[0]

    @property
    def _record(self) -> Record:
        return self._runner.designs[0].record

    def _matched(self, cost: Cost) -> Cost:
        return billed(cost, self._record, self._runner.designs[0].table.sums)

    def _for_export(self, cost: Cost) -> tuple[Snapshot, Cost]:
        cost = self._matched(cost)
        return self._runner.extended_for_preview(None, cost).snapshot, cost

    def step(
        self,
        y: ArrayLike,
        cost: Cost,
        *,
        disturbance: ArrayLike | None = None,
        applied: ArrayLike | None = None,
        preview: Preview | None = None,
    ) -> Array:
        """Take one sample's reading and cost, and return the next input.

        Parameters
        ----------
        y : array_like
            The outputs measured while `input` was applied. NaN is a lost reading.
        cost : QuadraticCost, CasadiCost, Tariff or your own
            That sample's cost. Your own needs ``value(u, y)`` and ``gradient(u, y)``.
        disturbance : array_like, optional
            That sample's measured disturbances, if the record has any. NaN keeps the last value.
        applied : array_like, optional
            The input that really acted, if it was not `input`.
        preview : Preview, optional
            What is known of the samples to come. The plan is then re-optimised along it. From a
            noisy record, a horizon that was not stated grows to see it.

        Returns
        -------
        ndarray

        Raises
        ------
        ValueError
            If an argument is unusable. The controller is then as it was.

        Warns
        -----
        DesignWarning
            Once for each change of `status`, and if the solver fails. The step has been taken.
            Before the first step, if the cost leaves a mix of the inputs free, or has a kink.
        """
        outcome = None
        if preview is not None:  # one that changes nothing gives None
            outcome = self._quick_step_ahead(y, cost, disturbance, applied, preview)
        if outcome is None:
            outcome = self._quick_step(y, cost, disturbance, applied)
        if type(outcome) is ndarray:
            return outcome
        if outcome == NOT_TAKEN and preview is None:  # a tariff's plan is a preview's
            outcome = self._quick_step_ahead(y, cost, disturbance, applied, None)
            if type(outcome) is ndarray:
                return outcome
        if outcome == NOT_TAKEN or outcome & REFUSED:
            given = _checked_sample(self._record, y, self._matched(cost), disturbance, applied)
            self._judge_first_cost(given.cost, preview)
            runner = self._runner.extended_for_preview(preview, given.cost)
            outcome = runner.step(given, preview)
            self._adopt(runner)
        for message in alarms(*self._runner.leading, outcome) if outcome else ():
            warn(message, again=message not in ONCE)
        return self._runner.states[0].input.copy()

    def _judge_first_cost(self, cost: Cost, preview: Preview | None) -> None:
        if self._judged:
            return
        priced_later = getattr(preview, "input_price", None) is not None
        if self.history is None and not (priced_later or isinstance(cost, Bill)):
            warn_of_free_mix(self._design, cost, np.concatenate(self.target))
        if self.history is None and type(cost) is CasadiCost:
            warn_of_kinks(self._design, cost, np.concatenate(self.target))
        self._judged = True

    def prepare(self, cost: Cost, preview: Preview | None = None) -> None:
        """Make the gains for a cost's weights now, so that the first step is no outlier.

        Parameters
        ----------
        cost : QuadraticCost or CasadiCost
            Its targets and prices do not matter. No input changes by this call.
        preview : Preview, optional
            One like those to come, if the steps will have one. It may lengthen the horizon.
        """
        cost = self._matched(cost)
        runner = self._runner.extended_for_preview(preview, cost)
        runner.prepare(cost, preview)
        self._adopt(runner)
        is_smooth = type(cost) is not CasadiCost or cost.compiled.smooth
        self._judged = self._judged or (
            is_smooth and weights_fix_the_mix(self._design, smooth_part(cost))
        )

    def set_limits(self, limits: Limits | None) -> None:
        """Use other limits from the next step on.

        An input outside them heads there as fast as the rate limit allows. Output limits that
        cannot all hold give way by their ranks, and `broken_limits` names them.

        Parameters
        ----------
        limits : Limits or None
            They take the place of all former ones.
        """
        if self._runner.takes_quickly(limits):
            return
        limits = limits_of(limits, self._record)
        designs = [design.in_service(limits=limits) for design in self._runner.designs]
        settings = designs[0].settings
        check_may_be_limited(settings.bounds, settings.solver, settings.stabilizer)
        check_may_switch(settings)
        self._adopt(self._runner.with_limits(designs))

    def set_manual(self, values: Mapping[str, float] | None) -> None:
        """Hold some inputs at an operator's values from the next step on.

        The others make up for them. An input that is given back eases to the plan, with no bump.

        Parameters
        ----------
        values : dict or None
            By label. Each is kept within its limits and its rate. A call replaces the last, and
            None gives all the inputs back.
        """
        manual = manual_of(values, self._record.input_labels)
        settings = self._design.settings
        if manual is not None and (settings.solver == "pinv" or settings.stabilizer):
            raise ValueError(
                "An input in manual is held by limits, which solver='pinv' and a `stabilizer` "
                "exclude. Design without them, or pass the operator's input as `applied`."
            )
        designs = [design.in_service(manual=manual) for design in self._runner.designs]
        self._adopt(self._runner.with_limits(designs))

    @working("Learning again")
    def relearn(self, record: Source | None = None) -> None:
        """Design again with the same options and statements, and go on with no bump.

        It is safe unattended: the running design stays unless the new one clearly predicts the
        recent `history` better.

        Parameters
        ----------
        record : Record, list of Record, or Behavior, optional
            By default `history` since the plant last changed; or, if it has not, the former
            records together with that. A `Behavior` is adopted as it is.

        Raises
        ------
        ValueError
            If the new design is refused. The old one then runs on, untouched.

        Warns
        -----
        DesignWarning
            If the running design is kept, with the reason.
        """
        former, running = self._runner.leading
        given = former.settings.as_stated()
        past = self.history
        fitted = relearned(self._behavior, self.snapshot, past, record, self._stated(given))
        if fitted is None:
            return
        if not isinstance(record, Behavior):
            for note in self._notes(fitted):
                warn(note, again=True)
        behavior, designs, schedule = self._rehearsed(fitted, given | same_jitter(former, fitted))
        designs = [design.in_service(chosen=former.settings.chosen) for design in designs]
        designs = [design.in_service(manual=former.settings.manual) for design in designs]
        states = [taking_over(design, past, former, running) for design in designs]
        history = self.snapshot.history
        self._adopt(Runner(Snapshot(behavior.identification, schedule, designs, states, history)))
        self._behavior = behavior

    def _stated(self, given: dict[str, Any]) -> Stated:
        """Return what the options say about the fit."""
        straight = bool(self._design.table.sums.names) and not self._design.identified.model.curves
        may_bend = given["stabilizer"] is None and not straight
        return NOTHING._replace(order=given["order"], may_bend=may_bend)

    def reset(
        self,
        input: ArrayLike | None = None,
        *,
        past: Record | None = None,
        regularization: float | None = None,
        elapsed: float | timedelta | None = None,
    ) -> Array:
        """Start again, and return the input to apply now.

        Parameters
        ----------
        input : array_like, optional
            The input, or its mean, under which the plant is at rest. With neither this nor `past`,
            the start is the operating point, and with `feedback` the first reading corrects it.
        past : Record, optional
            The latest samples of a moving plant. Its last input is held for one more sample.
        regularization : float, optional
            The paper's λ, for its second initialisation from the last `order` samples of `past`.
        elapsed : float or timedelta, optional
            For a `Behavior` with a `cycle`: the time from the record's last sample to the first
            reading, such as ``now - frame.index[-1]``. A number is in the unit of `dt`. It is not
            needed if `past` holds the record's end, or spans a cycle.

        Returns
        -------
        ndarray
        """
        runner = self._runner
        start = start_for(runner.designs[0], past, elapsed)
        states = first_states(runner.designs, runner.schedule, input, past, regularization, start)
        runner.restart(states)
        return self.input

    @property
    def input(self) -> Array:
        """The input to apply now."""
        return self._runner.states[0].input.copy()

    @property
    def target(self) -> SteadyState:
        """The steady state that the plan leads to: the paper's zˢ."""
        design, state = self._runner.leading
        z = design.curves_in(state).in_user_units(design.equations.target @ state.linear)
        return SteadyState(*np.split(z, [design.prediction.m]))

    @property
    def noise_estimate(self) -> Array:
        """The latest reading less its prediction: the paper's ê."""
        return noise_in_user_units(*self._runner.leading)

    @property
    def status(self) -> str:
        """One of "ok", "sensor lost", "off target", and "mismatch": the plant has changed."""
        return STATUSES[int(self._runner.leading[1].status[0])]

    @property
    def gain_ratio(self) -> Array:
        """For each input, its present gain over the record's. It is 1 without `adapt`."""
        ratios = self._runner.leading[1].gain_ratio
        return ratios.copy() if len(ratios) else np.ones(len(self._record.inputs))

    @property
    def active_limits(self) -> list[tuple[str, str]]:
        """What held the last step's plan or target back: (label, "low", "high" or "rate")."""
        return named_limits(*self._runner.leading, broken=False)

    @property
    def broken_limits(self) -> list[tuple[str, str]]:
        """The output limits that the last step's target gave up: (label, "low" or "high")."""
        return named_limits(*self._runner.leading, broken=True)

    @property
    def plan(self) -> Record:
        """The planned inputs and the outputs expected, from the sample of `input` on."""
        return plan_as_record(*self._runner.leading)

    @property
    def history(self) -> Record | None:
        """The loop's latest 2,000 samples since `reset`, or None before its first step."""
        return self._runner.history

    @property
    def solver_failures(self) -> int:
        """The steps since the last reset on which the QP failed, and the last plan was followed."""
        return sum(int(state.failures[0]) for state in self._runner.states)

    @property
    def behavior(self) -> Behavior:
        """What the record says about the plant."""
        return self._behavior

    @property
    def manifold(self) -> SteadyStateManifold:
        """The plant's steady states."""
        return self._behavior.manifold

    @property
    def order(self) -> int:
        """The paper's n: as given, or else as found."""
        return self._design.settings.order

    @property
    def horizon(self) -> int:
        """The paper's μ. In a schedule, the shortest of the designs'."""
        return min(design.settings.horizon for design in self._runner.designs)

    @property
    def step_size(self) -> float | None:
        """The paper's γ, or None for the step scaled by the Hessian."""
        return self._design.settings.step_size

    @property
    def feedback(self) -> float:
        """How fast a lasting prediction error is removed: as given, or as tuned."""
        return self._design.settings.feedback

    @property
    def peak_sensitivity(self) -> float | None:
        """The bound in force, or None if the feedback is not tuned."""
        return self._design.settings.peak_sensitivity

    @property
    def jitter(self) -> float | None:
        """The bound in force, or None if the feedback is not tuned."""
        return self._design.settings.jitter

    @property
    def limits(self) -> Limits | None:
        """The limits in force, with a value for each signal."""
        return copy.deepcopy(self._design.settings.limits)

    def to_iosys(self, cost: Cost, *, name: str | None = None) -> control.NonlinearIOSystem:
        """Return the controller as a block for `control.interconnect`.

        Parameters
        ----------
        cost : QuadraticCost, CasadiCost or your own
            The block's inputs ``r[i]`` replace its ``output_target``, or its parameters.
        name : str, optional
            The block's name.

        Returns
        -------
        control.NonlinearIOSystem
            From the outputs, the disturbances and ``r[i]`` to the inputs. Its zero state is the
            controller as it is now.
        """
        if has_own_step(self):
            raise ValueError(
                f"A block cannot run the `step` of {type(self).__name__}, since python-control "
                "needs a pure function. Use `closed_loop_response`, or put the change in a block "
                "of its own."
            )
        return block_diagram.block(*self._for_export(cost), name)

    def to_statespace(self, cost: Cost, *, name: str | None = None) -> control.StateSpace:
        """Return the running controller, away from its limits, as a linear system.

        Parameters
        ----------
        cost : QuadraticCost, CasadiCost or your own
            One that is not quadratic, and any curve, is expanded at its best steady state.
        name : str, optional
            The system's name.

        Returns
        -------
        control.StateSpace
            Minimal and in deviations, with the signals of `to_iosys`. It carries its own minus
            sign, so close the loop with `control.interconnect`, or with ``sign=1``.

        See Also
        --------
        check_margins : The margins of that loop.
        """
        design, state = self._runner.leading
        design.check_step_is_ours("linearised")
        warn_of_own_step(self, "The linear form")
        form = linear_form(design.algorithm(), state, self._matched(cost), False)
        readings = len(self._record.outputs) + len(self._record.disturbances)
        names = block_diagram.signal_names(self._record, form.B.shape[1] - readings)
        return control.ss(*form, timebase(self._record.dt), name=name, **names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the design and the running state, for `load_controller`.

        Parameters
        ----------
        path : str or path
            If the write fails, a file already there is left as it was.
        """
        warn_of_own_step(self, "The file")
        write_atomically({path_of(path): archive.to_bytes(self.snapshot)})

    def generate_c(
        self,
        folder: str | os.PathLike[str],
        cost: Cost,
        name: str = "ddoco",
        *,
        precision: str = "double",
        preview: bool = False,
    ) -> tuple[Path, Path]:
        """Write the controller as C99 that starts from its present state.

        Parameters
        ----------
        folder : str or path
            Made if need be.
        cost : QuadraticCost or CasadiCost
            The C step's parameters replace its ``output_target``, or its parameters.
        name : str
            A C identifier, which names the two files and begins each public name in them.
        precision : {"double", "single"}
            With "single", every ``double`` of the interface is a ``float``.
        preview : bool
            Whether to add the step along a preview, whose tables are large.

        Returns
        -------
        header, source : path
            The pair also has ``.flash`` and ``.ram``: about the bytes that it needs on a
            microcontroller. The header states them too.
        """
        warn_of_own_step(self, "The C code")
        return generation.generate(
            *self._for_export(cost), path_of(folder, "folder"), name, precision, bool(preview)
        )

    def generate_fmu(self, path: str | os.PathLike[str], cost: Cost) -> Path:
        """Write the controller as an FMI 2.0 co-simulation FMU, from its present state.

        It holds the C of `generate_c`, and a binary for this platform. Its variables are named as
        the signals of `to_iosys`, and a communication step of `dt` is one `step`.

        Parameters
        ----------
        path : str or path
            If the write fails, a file already there is left as it was.
        cost : QuadraticCost or CasadiCost
            The inputs ``r[i]`` replace its ``output_target``, or its parameters, and start as them.

        Returns
        -------
        path

        Raises
        ------
        ValueError
            If no C compiler is found: that named by ``CC``, or else cc, gcc or clang.
        """
        warn_of_own_step(self, "The FMU")
        return write_fmu(*self._for_export(cost), path_of(path))

    @working("Writing the report")
    def save_report(self, path: str | os.PathLike[str], cost: Cost | None = None) -> None:
        """Write one HTML page for a reviewer, which needs no other file and no network.

        It has the verdict and the warnings, the log and the fit, the margins, a what-if run beside
        a PID that is tuned within the same bounds, and every setting.

        Parameters
        ----------
        path : str or path
            If the write fails, a file already there is left as it was.
        cost : cost, optional
            That of the what-if run. By default a setpoint near the operating point.
        """
        file = path_of(path)
        text = report_of(self, self._settings_rows(), self._notes(self._behavior), cost)
        write_atomically({file: text.encode()})

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle holds the versioned file, so that it too opens in later releases.
        return _restored, (archive.to_bytes(self.snapshot), type(self)), self._added() or None

    def __copy__(self) -> "DataDrivenOCOController":
        twin = resumed(type(self), self.snapshot)
        vars(twin).update(self._added())
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "DataDrivenOCOController":
        """Our own parts never change, and are shared. The user's may have a state."""
        memo[id(self)] = twin = self.__copy__()
        vars(twin).update(copy.deepcopy(self._added(), memo))
        snapshot = self.snapshot
        settings = snapshot.designs[0].settings
        rules = {name: rule for name in USERS_RULES if (rule := getattr(settings, name))}
        if rules:
            rules = copy.deepcopy(rules, memo)
            designs = [design.in_service(**rules) for design in snapshot.designs]
            twin._adopt(Runner(snapshot._replace(designs=designs)))  # noqa: SLF001
        return twin

    def _added(self) -> dict[str, Any]:
        """Return the attributes that a user or a subclass has set."""
        return {name: value for name, value in vars(self).items() if name not in _OUR_ATTRIBUTES}

    def _settings_rows(self) -> list[Row]:
        return settings_rows(self._design)

    def _notes(self, behavior: Behavior) -> list[str]:
        return behavior.notes

    def _rows(self) -> list[Row]:
        rows = [("warning", note) for note in self._notes(self._behavior)]
        if self.status != "ok":
            rows.append(("status", status_in_words(*self._runner.leading)))
        if self.solver_failures:
            rows.append(("solver failures", str(self.solver_failures)))
        for name, text in describe(self._behavior.identification):
            is_brief = text.count("\n") < _LONGEST_TABLE and len(text) < _LONGEST_TEXT
            rows.append((name, text if is_brief else "see `print(controller.behavior)`"))
        rows += self._settings_rows()
        design, state = self._runner.leading
        if design.feedback.cycle:
            waits = "not yet: `reset` with `past` or `elapsed` says where in the cycle it starts"
            rows.append(
                ("cycle foreseen", "yes, and goes on learning it" if state.cycle.any() else waits)
            )
        if len(state.gain_ratio):
            rows.append(("gain ratio", named(self._record.input_labels, state.gain_ratio)))
        return rows

    def _title(self) -> str:
        return f"{type(self).__name__}: {method_in_words(self._design)}"

    def __repr__(self) -> str:
        return as_text(self._title(), self._rows())

    def _repr_html_(self) -> str:
        return as_html(self._title(), self._rows())


def resumed(kind: type[_Controller], snapshot: Snapshot) -> _Controller:
    """Return a controller that goes on from a snapshot."""
    controller = kind.__new__(kind)
    controller._adopt(Runner(snapshot))  # noqa: SLF001
    controller._behavior = behavior_of(snapshot.identified)  # noqa: SLF001
    return controller


def _restored(data: bytes, kind: Any = DataDrivenOCOController) -> DataDrivenOCOController:
    """Pickles name this function."""
    return resumed(kind, archive.from_bytes(data, "The pickle"))


def _checked_sample(record: Record, y: Any, cost: Cost, disturbance: Any, applied: Any) -> Sample:
    y = measurement(y, record.output_labels, "y")
    if record.disturbance_labels or disturbance is not None:
        disturbance = measurement(disturbance, record.disturbance_labels, "disturbance")
    applied = None if applied is None else sample(applied, record.input_labels, "applied")
    return Sample(y, cost, disturbance, applied)


def checked_options(given: dict[str, Any], record: Source) -> Settings:
    options = checked(given, first_record(record))
    check_combination(options)
    return options


def _learned(record: Source, options: Settings) -> Behavior:
    if isinstance(record, Behavior):
        return record
    order = options.order
    horizon = options.horizon
    try:
        # A stabilizer acts on the readings as they are.
        behavior = Behavior(record, order=order, curves=options.stabilizer is None)
        model = behavior.identification.model
        if on_curves(table_of(options.limits, first_record(record)).sums, model.curves.of(model.z)):
            return Behavior(record, order=order, curves=False)
        return behavior
    except ShortRecordError as short:
        if order is None and horizon is None:
            raise
        # Name the length that the whole design needs, and not only its first stage.
        first = first_record(record)
        inputs = len(first.inputs) + len(first.disturbances)
        whole = too_short(short.samples, inputs, order or 1, horizon or order or 1)
        noisy = f" ({short.needed} if it is noisy)" if short.needed > whole.needed else ""
        raise ShortRecordError(short.samples, whole.needed, whole.purpose + noisy) from None
