"""A fit under some settings, and the parts of the step that follow from them."""

import copy
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array
from .._data.experiments import pieces_of
from .._model.curves import Curves
from .._model.dynamics import observability
from .._model.identification import Identification
from .._step.actuation import Actuation
from .._step.adaptation import Adaptation, curves_in
from .._step.algorithm import Algorithm
from .._step.bounds import Bounds, UnstableModes
from .._step.estimator import Estimator
from .._step.grid import Grid
from .._step.hard_sums import HardSums
from .._step.kernel.nearest import WarmSolvers
from .._step.kernel.stepper import kernel_is_built
from .._step.plan.own_constraints import OwnConstraints
from .._step.plan.planner import Planner
from .._step.plan.problem import PlanProblem
from .._step.state import State
from .._step.supervision.deviations import Band
from .._step.supervision.supervisor import Supervisor
from .._step.target.descent import Descent
from .._step.target.optimiser import MARGIN, TargetOptimiser
from .adaptation import adaptation_for, gain_observers, with_input_curves
from .combinations import check_may_be_limited, check_may_be_priced
from .constraints import check_straight
from .defaults import defaults_for
from .equations import after_each_input, equations_for, layout_for, limit_offsets, planned_signals
from .feedback.kinds import Feedback, offset_feedback, stabilized_feedback, tuned_feedback
from .feedback.loads import load_model
from .feedback.stabilizing import no_modes, unstable_modes
from .levels import levels_of
from .limits import Limits, LimitTable, holds_inputs, table_of
from .margins import Tightening
from .options import USERS_RULES, Settings
from .plan.bandwidth import Bandwidth
from .plan.floors import floor_for
from .plan.horizon import priced_horizon
from .plan.objectives import PlanCost, PlanTerms, SmallestCorrection
from .plan.rows import PRICED_SLACK, REPLANNED_TERMINAL_WEIGHT, SLACK, TERMINAL_WEIGHT, plan_problem
from .plan.terminal import Terminal, rank_tolerance
from .plan.weights import correction_norm
from .sensors import slow_sensors, timeouts_for
from .supervision import far_band, fault_detector
from .tuning.gains import PEAK_SENSITIVITY, Tuning

_REPRIEVE = 2  # nodes: the one of the next input, and the first that it reaches through a state
_LEAST_SLACK = 1e-3  # of a row's size; with less, CasADi's solver takes rows for dependent
_LEAST_SINGLE_SLACK = {False: 0.01, True: 0.003}  # by `priced`; a float must resolve its square
_UNSTABLE_MARGIN = 0.1  # of an input's range, kept in hand to hold an unstable plant at its target


class FeedbackGains(NamedTuple):
    """What takes a search to find, and is therefore saved."""

    tuning: Tuning | None = None
    prestabilizing: Array | None = None
    bandwidths: tuple[Bandwidth, Bandwidth] | None = None  # with no input limits, and with them


def is_surge_tank(identified: Identification, settings: Settings) -> bool:
    """With no setpoint, a level's range is there to be used, so that the inputs move slowly."""
    core = identified.model.plant.core
    return settings.controlled == [] and core.integrates and not core.grows


def _feedback(identified: Identification, settings: Settings, gains: FeedbackGains) -> Feedback:
    if gains.tuning:
        controlled = settings.controlled_among(identified.records[0].output_labels)
        return tuned_feedback(identified, gains.tuning, gains.prestabilizing, controlled)
    if settings.stabilizer:
        return stabilized_feedback(identified, settings.feedback, settings.stabilizer)
    return offset_feedback(identified, settings.feedback)


class Design:
    """It never changes, so copies of a controller share it."""

    def __init__(
        self, identified: Identification, settings: Settings, gains: FeedbackGains
    ) -> None:
        self.identified = identified
        self.settings = settings
        self.gains = gains
        self.record = identified.records[0]
        self.defaults = defaults_for(identified)
        self.feedback = feedback = _feedback(identified, settings, gains)
        self.prediction = feedback.prediction
        self.dominant_time = feedback.dominant_time
        self._gain_observers = None
        if settings.adapt is not None and gains.tuning:
            self.prediction.curves = with_input_curves(self.prediction)
            self._gain_observers = gain_observers(identified, gains.tuning.response_time)
        self.timeouts = timeouts_for(settings, self.record, self.dominant_time)
        falls_back = settings.fallback is not None
        self.detector = None
        if feedback.reads or falls_back:
            with suppress(np.linalg.LinAlgError):  # an unstable mode that no input moves
                self.detector = fault_detector(identified, self.dominant_time, falls_back)

        # A surge tank's plan weighs the moves of the whole input, with the feedback's share.
        surges = gains.bandwidths is not None and is_surge_tank(identified, settings)
        self._surges = surges
        self._tightening = Tightening(identified, feedback, settings)
        self._smoothing = np.zeros((settings.horizon + 1, self.prediction.m, 0))
        if surges:
            coasting, gain = feedback.error_filter.coasting, feedback.error_filter.feedback
            self._smoothing = observability(coasting, gain, settings.horizon + 1)
        previous = self.prediction.m * (surges or settings.move_weight is not None)

        grid = Grid(settings.horizon, settings.blocked_after)
        self.table = self._table_of(settings.limits)
        self.levels = levels_of(settings.limits, self.record)
        self._layout_for = partial(
            layout_for, feedback, grid, previous, self.detector, self._gain_observers,
            slow=int(settings.habits is not None), tolerates=int(settings.tolerance is not None),
        )  # fmt: skip
        self.layout = self._layout_for(**self._limit_sizes)
        self.equations = equations_for(feedback, grid, self.layout, self._smoothing[0])
        tolerance = np.inf if gains.bandwidths else rank_tolerance(identified)
        self.terminal = Terminal(self.prediction, grid, tolerance)
        self._previewed = 0  # the samples of a preview that the plan takes
        self._priced = False  # whether the plan serves a tariff
        self._least_slack = _LEAST_SLACK if settings.eases else 0.0
        self._objectives: dict[tuple[int, ...], PlanCost] = {}

    def in_service(self, **changes: Any) -> "Design":
        """Return it with other `limits` or `manual`, and the same gains."""
        other = copy.copy(self)
        other.settings = replace(self.settings, **changes)
        other.table = self._table_of(other.settings.limits)
        other.levels = levels_of(other.settings.limits, self.record)
        if (sizes := other._limit_sizes) != self._limit_sizes:  # noqa: SLF001
            other.layout = self._layout_for(**sizes)
            other.equations = self.equations._replace(layout=other.layout)
        return other

    @property
    def _limit_sizes(self) -> dict[str, int]:
        return {"sums": len(self.table.sums.names), "switches": int(bool(self.levels))}

    def _table_of(self, limits: Limits | None) -> LimitTable:
        table = table_of(limits, self.record)
        model = self.identified.model
        check_straight(table.sums, model.curves.of(model.z), self.settings.adapt)
        return table

    def for_preview(self, limited: Array | None = None, priced: bool = False) -> "Design":
        """Return it for the steps along a preview, which may limit the signals that are marked.

        A `priced` plan serves a tariff, and so is not smoothed as a surge tank's is.
        """
        settings = self.settings
        bounds = self.table.bounds
        marked = np.zeros(len(bounds.low), bool)
        if limited is not None:
            marked[: len(limited)] = limited
        if priced:
            check_may_be_priced(settings)
            bounds = bounds.with_some_row()
        other = copy.copy(self)
        other.table = self.table._replace(bounds=bounds.with_rows_for(marked))
        check_may_be_limited(
            other.table.bounds.unless_infinite, settings.solver, settings.stabilizer
        )
        other._previewed = settings.horizon + 1  # noqa: SLF001
        other._priced = priced  # noqa: SLF001
        return other

    def in_single_precision(self) -> "Design":
        other = copy.copy(self)
        other._least_slack = _LEAST_SINGLE_SLACK[self._priced]  # noqa: SLF001
        return other

    @property
    def needs_higher_peak(self) -> bool:
        """Whether the default bound was raised, since the plant allows no peak as low."""
        bound = self.settings.peak_sensitivity or 0.0
        return "peak_sensitivity" in self.settings.chosen and bound > PEAK_SENSITIVITY

    def check_step_is_ours(self, purpose: str) -> None:
        for name in USERS_RULES:
            if getattr(self.settings, name) is not None:
                raise ValueError(
                    f"A `{name}` of your own runs only in Python, so it cannot be {purpose}. "
                    "Design without it."
                )

    @property
    def bounds(self) -> Bounds | None:
        """Those in force, in which an input in manual has equal limits."""
        bounds = self.table.bounds
        manual = self.settings.manual
        return bounds.unless_infinite if manual is None else bounds.holding(manual)

    @property
    def takes_any_bounds(self) -> bool:
        """Whether it has bounds alone, and no horizon or table hangs on their values."""
        limits = self.settings.limits
        if limits is None or self.settings.manual is not None:
            return False
        if limits.constraints or limits.levels or limits.ranks is not None:
            return False
        bounds = self.table.bounds
        may_brake = np.isfinite(bounds.rates).any() or bounds.finite[self.prediction.m :].any()
        horizon_follows = "horizon" in self.settings.chosen and self.identified.model.integrates
        return not (may_brake and (horizon_follows or self._surges))

    def with_bounds(self, state: State) -> State:
        bounds = self.bounds or self.table.bounds
        if len(state.low) != len(bounds.low):
            state = state._replace(
                excess=np.zeros(len(bounds.low)), active=np.zeros(len(bounds.low))
            )
        if len(state.level) != (count := len(bounds.rates) * bool(self.levels)):
            state = state._replace(level=-np.ones(count), dwell_left=np.zeros(count))
        return state._replace(**bounds._asdict())

    def curves_in(self, state: State) -> Curves:
        """Return those in force, which `adapt` turns."""
        return curves_in(state, self.prediction.curves)

    def hard_sums(self) -> HardSums:
        return HardSums(self.table.sums, self.prediction.scale, self.table.bounds)

    @property
    def in_manual(self) -> Array:
        manual = self.settings.manual
        return np.zeros(self.prediction.m, bool) if manual is None else ~np.isnan(manual)

    @property
    def pattern(self) -> tuple[Any, ...]:
        """All of the limits that the step's tables depend on. Their values are in the state."""
        settings = self.settings
        faster = self.bandwidth is not None and holds_inputs(settings.bounds)
        rows = self.bounds and self.bounds.pattern
        table = self.table
        return (
            rows,
            table.sums.pattern,
            self.tightening.tobytes(),
            str(table.ranks),
            table.ranked,
            faster,
            [(own.input, np.array(own[1:]).tobytes()) for own in self.levels],
        )

    @property
    def solver(self) -> str:
        """The one that runs. The closed form is the same in the kernel, and faster."""
        is_plain = not self.prediction.curves and self.settings.step_size is None
        if not self._has_kernel or (self._priced and not is_plain):
            by_qp = (
                self.bounds or self.settings.plan_constraints or self.settings.solver == "casadi"
            )
            return "casadi" if by_qp else "pinv"
        return "compiled"

    @property
    def _has_kernel(self) -> bool:
        settings = self.settings
        is_own = settings.gradient_step or settings.plan_constraints or self.table.sums.convex
        in_numpy = settings.solver in ("casadi", "numpy") or is_own
        return kernel_is_built() and not in_numpy

    @property
    def grows(self) -> bool:
        return self.feedback.holds_plant and self.identified.model.dynamics.grows

    @property
    def _coasts(self) -> bool:
        """Whether prices pull on a plan with no preview, which then spends nothing in its zones.

        Otherwise it takes the target's input at once, as older files do.
        """
        settings = self.settings
        is_ours = bool(settings.eases) and settings.gradient_step is None
        is_plain = not (self._previewed or self.feedback.holds_plant)
        return is_ours and is_plain and settings.controlled == []

    def algorithm(self) -> Algorithm:
        """Return new parts of the step. Each running loop needs its own, for their solvers."""
        prediction = self.prediction
        settings = self.settings
        objective = self._objective()
        input_margin = _UNSTABLE_MARGIN if self.grows else MARGIN
        table = self.table
        margins = np.repeat([input_margin, MARGIN], [prediction.m, len(table.ranks)])
        optimiser = TargetOptimiser(
            prediction.basis, prediction.scale, settings.step_size, self.bounds, margins,
            prediction.curves, table.ranks, table.sums,
        )  # fmt: skip
        labels = self.record.input_labels + self.record.output_labels
        offsets = limit_offsets(self.equations, table.sums)
        time = self.dominant_time
        own = None
        if settings.plan_constraints:
            units = prediction.origin, prediction.scale, prediction.curves
            own = OwnConstraints(
                settings.plan_constraints, prediction.m, settings.horizon + 1, *units
            )
        many_rows = self._priced or table.sums.convex
        is_ours = kernel_is_built() and settings.solver not in ("casadi", "numpy") and not own
        solvers = WarmSolvers([]) if many_rows and is_ours else None
        planner = Planner(
            self.equations, objective, self._problem(objective), self.solver, solvers, own,
            by_qp=settings.solver == "casadi", levels=self.levels,
        )  # fmt: skip
        return Algorithm(
            self.equations,
            Estimator(self.equations, slow_sensors(settings, self.gains.tuning, prediction.p)),
            Descent(
                optimiser,
                offsets,
                labels,
                objective.multipliers,
                settings.gradient_step,
                self._coasts,
            ),
            planner,
            self._supervisor(),
            Actuation(prediction, self.hard_sums(), settings.fallback, time, self.levels),
            self.tightening if self.tightening.any() else None,
            self._adaptation(),
        )

    def _supervisor(self) -> Supervisor:
        settings = self.settings
        controlled = settings.controlled_among(self.record.output_labels)
        far = tolerance = None
        if self.detector:
            settling = self.bandwidth.settling if self.bandwidth else settings.horizon
            response = 1 / settings.feedback if settings.feedback else 0.0
            slowest = max(self.dominant_time, settling, response)
            far = far_band(self.identified, controlled & self.feedback.reads, slowest)
        if settings.tolerance:
            widths, time = settings.tolerance
            samples = np.ceil(time / self.record.dt - 1e-9)
            tolerance = Band(np.where(controlled, widths, np.inf), samples)
        return Supervisor(
            self.prediction, self.timeouts, self.dominant_time, self.modes, self.detector,
            far, tolerance, [own.input for own in self.levels],
        )  # fmt: skip

    def _adaptation(self) -> Adaptation | None:
        ranges = self.settings.adapt
        if self._gain_observers is None or ranges is None or self.gains.tuning is None:
            return None
        return adaptation_for(
            self.identified, self._gain_observers, self.prediction, self.equations.planned_input,
            ranges, self.gains.tuning.response_time,
        )  # fmt: skip

    def _objective(self) -> SmallestCorrection | PlanCost:
        """Return what the plan minimises, under the present limits."""
        if not (self._previewed or self.settings.replan or self.levels):
            return self._smallest_correction
        prediction = self.prediction
        bounds = self.bounds
        corrected = self.feedback.estimates_state
        limited = bounds is not None and bool(bounds.finite[: prediction.m].any())
        # The paper's settings, and a numeric `feedback`, head for the target come what may.
        held_back = limited and corrected and not self.feedback.holds_plant
        multipliers = prediction.m * (held_back and not self._previewed)
        switched = (own.input for own in self.levels)
        key = (
            self._previewed,
            self._priced,
            multipliers,
            holds_inputs(self.settings.bounds),
            *switched,
        )
        if key not in self._objectives:
            floor = floor_for(prediction, self.bandwidth, self.defaults.least_weight, corrected)
            moves = self.settings.move_weight, self._smoothing[..., : 0 if self._priced else None]
            terms = PlanTerms(floor, *moves, self.bandwidth, self._previewed, multipliers)
            self._objectives[key] = PlanCost(self.equations, self.terminal, terms)
        return self._objectives[key]

    def _problem(self, objective: SmallestCorrection | PlanCost) -> PlanProblem | None:
        bounds = self.bounds
        if bounds is None and self.settings.plan_constraints:
            bounds = self.table.bounds.with_some_row()
        if bounds is None:
            return None
        # An unstable plant that does not end near rest may be lost.
        weight = TERMINAL_WEIGHT
        if not (objective.fixed or self.grows):
            weight = 0.0 if self.bandwidth else REPLANNED_TERMINAL_WEIGHT
        # Unless an estimator moves the state at every step, the first try has no slack. If its plan
        # also ends at rest, so does the shifted one, and the recorded plant keeps every limit.
        hard: list[Array | None] = []
        if not (self.feedback.estimates_state or self.levels):
            hard = [None if objective.previewed else self.terminal.resting]
        modes = self.modes if self.bandwidth and self.grows else no_modes(self.equations)
        growth = after_each_input(self.equations, self.feedback.error_filter, modes.growth)
        model = self.identified.model
        stores = model.integrates and not model.dynamics.grows
        reprieve = None
        if (self.settings.eases or self._priced) and not objective.fixed:
            reprieve = stores * (int(model.plant.lags.max()) + _REPRIEVE)
        return plan_problem(
            self.equations, self.planned_signals, self.terminal, objective,
            self.table._replace(bounds=bounds), (modes, growth), weight, hard,
            PRICED_SLACK if self._priced else SLACK, reprieve, self._peak_margins(),
        )._replace(least_slack=self._least_slack)  # fmt: skip

    @cached_property
    def priced_horizon(self) -> int:
        """To which an open horizon grows under a price. That of an older file stays."""
        is_open = self.settings.eases and self.settings.longest_horizon
        return priced_horizon(self.identified.model) if is_open else 0

    @cached_property
    def planned_signals(self) -> Array:
        return planned_signals(self.equations, self.feedback.error_filter)

    @property
    def bandwidth(self) -> Bandwidth | None:
        """That under the present limits; None if the plan must end at rest."""
        if self.gains.bandwidths is None:
            return None
        free, limited = self.gains.bandwidths
        bandwidth = limited if holds_inputs(self.settings.bounds) else free
        return bandwidth.for_switching([own.input for own in self.levels])

    @cached_property
    def _smallest_correction(self) -> SmallestCorrection:
        settings = self.settings
        norm = None
        if settings.weights is not None:
            corrected = self.feedback.holds_plant or self.feedback.estimates_state
            norm = correction_norm(
                settings.weights,
                self.prediction,
                self.terminal,
                self.pieces(),
                settings.order,
                must_excite=self.defaults.on_hankel and not corrected,
            )
        return SmallestCorrection(self.equations, self.terminal, norm)

    @property
    def tightening(self) -> Array:
        """How far each planned sample keeps back from the limits of each output and sum."""
        settings = self.settings
        m = self.prediction.m
        with_forecast = bool(settings.eases) or self._priced  # older files go on as they did
        own = self._tightening.for_confidence(settings.confidence, with_forecast, self._coasts)
        if self._surges and not self._priced:
            own += self._tightening.for_surges(settings.bounds or Bounds.none(m, own.shape[1]))
        # The outputs' errors may all push a sum the same way.
        return np.hstack([own, own @ np.abs(self.table.sums.of_signals[:, m:]).T])

    def _peak_margins(self) -> Array:
        confidence = self.settings.confidence
        if confidence is None or not self._priced:
            return np.zeros(len(self.table.labels))
        return self._tightening.for_peaks(confidence, self.table.sums)

    @cached_property
    def modes(self) -> UnstableModes:
        if self.gains.tuning is None or self.gains.prestabilizing is None:
            return no_modes(self.equations)
        model = self.identified.model
        loads = load_model(model, self.gains.tuning.offset_free)
        return unstable_modes(model, loads, self.equations)

    def pieces(self) -> list[Array]:
        """Return the record as scaled deviations from the operating point."""
        return [
            self.identified.model.scaled(piece)
            for piece in pieces_of(self.identified.cleaned_records())
        ]
