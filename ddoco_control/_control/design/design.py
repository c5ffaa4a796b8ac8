"""A record's model under some settings: all that a controller's gains are made from."""

import copy
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from ..._checks import Array
from ..._costs.general import Cost
from ..._identify.identification import Identification
from ..._identify.screening.records import pieces_of
from ..._model.dynamics import Dynamics
from ..._runtime import extension
from ..equations import Equations
from ..feedback.confidence import prediction_errors
from ..feedback.kinds import Feedback, offset_feedback, stabilized_feedback, tuned_feedback
from ..feedback.loads import load_model
from ..feedback.tuning import PEAK_SENSITIVITY, Tuning
from ..grid import Grid
from ..limits import Bounds, Limits, holds_inputs
from ..modes import UnstableModes, no_modes, unstable_modes
from ..planning.bandwidth import Bandwidth
from ..planning.floors import floor_for
from ..planning.objectives import Objective, PlanCost, PlanTerms, SmallestCorrection
from ..planning.planner import Planner
from ..planning.problem import REPLANNED_TERMINAL_WEIGHT, TERMINAL_WEIGHT, PlanProblem
from ..planning.target import MARGIN, TargetOptimiser
from ..planning.terminal import Terminal, rank_tolerance
from ..planning.weights import Weights, correction_norm
from ..supervision.supervisor import Supervisor

_SHORTEST_TIMEOUT = 10  # samples
_SURGE_MARGIN = 0.1  # of a level's range, at the end of the horizon
_UNSTABLE_MARGIN = 0.1  # of an input's range, kept in hand to hold an unstable plant at its target

GradientStep = Callable[[Array, Cost], ArrayLike]


class Settings(NamedTuple):
    order: int
    horizon: int
    step_size: float | None
    weights: Weights | Array | None
    solver: str | None  # None is the fastest that is installed
    feedback: float
    bounds: Bounds | None
    replan: bool
    stabilizer: Dynamics | None
    peak_sensitivity: float | None = None  # None without the Kalman estimator, as is the next
    jitter: float | None = None
    move_weight: Array | None = None
    fallback: Array | str | None = None
    sensor_timeout: int | None = None
    chosen: tuple[str, ...] = ()  # the options that were left at None
    confidence: float | None = None  # of the output limits
    controlled: list[str] | None = None  # the outputs that have setpoints; None is all
    gradient_step: GradientStep | None = None  # the user's own
    longest_horizon: int | None = None  # to which a preview may lengthen the horizon
    blocked_after: int | None = None  # the dead time after which the plan's nodes spread out
    ranks: Array | None = None  # of the output limits
    manual: Array | None = None  # each input's value, or NaN if it is automatic
    region: list[float] | None = None  # in a schedule: the signal's number, and this design's range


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
        return tuned_feedback(identified, gains.tuning, gains.prestabilizing)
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
        self.exact = identified.statistics.exact
        self.feedback = _feedback(identified, settings, gains)
        self.prediction = self.feedback.prediction
        self.estimator = self.feedback.estimator
        self.dominant_time = self.feedback.dominant_time
        self.sensor_timeout = settings.sensor_timeout or max(
            round(self.dominant_time), _SHORTEST_TIMEOUT
        )
        falls_back = settings.fallback is not None
        self.supervisor = None
        if self.feedback.reads or falls_back:
            with suppress(np.linalg.LinAlgError):  # an unstable mode that no input moves
                self.supervisor = Supervisor(identified, self.dominant_time, falls_back)
        self.smooths = gains.bandwidths is not None and is_surge_tank(identified, settings)
        grid = Grid(settings.horizon, settings.blocked_after)
        self.equations = Equations(
            self.prediction,
            self.estimator,
            grid,
            moves=settings.move_weight is not None,
            smooths=self.smooths,
            watch=self.supervisor.size if self.supervisor else 0,
        )
        tolerance = np.inf if gains.bandwidths else rank_tolerance(identified)
        self.terminal = Terminal(self.prediction, grid, tolerance)
        self._objectives: dict[tuple[bool, ...], Objective] = {}

    @property
    def needs_higher_peak(self) -> bool:
        """Whether the default bound was raised, since the plant allows no peak as low."""
        bound = self.settings.peak_sensitivity or 0.0
        return "peak_sensitivity" in self.settings.chosen and bound > PEAK_SENSITIVITY

    def check_step_is_ours(self, purpose: str) -> None:
        if self.settings.gradient_step is not None:
            raise ValueError(
                f"A `gradient_step` of your own runs only in Python, so it cannot be {purpose}. "
                "Design without it."
            )

    def in_service(self, **changes: Any) -> "Design":
        """Return it with other `bounds`, `confidence`, `ranks` or `manual`, and the same gains."""
        other = copy.copy(self)
        other.settings = self.settings._replace(**changes)
        return other

    @property
    def _limited(self) -> Bounds:
        return self.settings.bounds or Bounds.none(self.prediction.m, self.prediction.p)

    @property
    def bounds(self) -> Bounds | None:
        """Those in force, in which an input in manual has equal limits."""
        manual = self.settings.manual
        return self.settings.bounds if manual is None else self._limited.holding(manual)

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
        return rows, self.backoff.tobytes(), str(settings.ranks), faster

    @property
    def limits(self) -> Limits | None:
        """As the user would state them."""
        settings = self.settings
        if settings.bounds is None and settings.confidence is None and settings.ranks is None:
            return None
        return self._limited.as_limits(settings.confidence, settings.ranks)

    @property
    def solver(self) -> str:
        """The one that runs. The closed form is the same in the kernel, and faster."""
        in_numpy = self.settings.solver in ("casadi", "numpy") or self.settings.gradient_step
        if in_numpy or not extension.Kernel:
            return "casadi" if self.bounds or self.settings.solver == "casadi" else "pinv"
        return "compiled"

    @property
    def grows(self) -> bool:
        return self.feedback.holds_plant and self.identified.model.dynamics.grows

    def target_optimiser(self) -> TargetOptimiser:
        prediction = self.prediction
        input_margin = _UNSTABLE_MARGIN if self.grows else MARGIN
        return TargetOptimiser(
            prediction.rest[1][:, : prediction.m].copy(),
            prediction.scale,
            self.settings.step_size,
            self.bounds,
            np.repeat([input_margin, MARGIN], [prediction.m, prediction.p]),
            prediction.curves,
            self.settings.ranks,
        )

    def planner(self, previews: bool) -> Planner:
        objective = self._objective(previews)
        # An unstable plant that does not end near rest may be lost.
        weight = TERMINAL_WEIGHT
        if objective.replans and not self.grows:
            weight = 0.0 if self.bandwidth else REPLANNED_TERMINAL_WEIGHT
        problem = self.bounds and PlanProblem(
            self.equations,
            self.terminal,
            self.bounds,
            self.settings.ranks,
            self.modes if self.bandwidth and self.grows else no_modes(self.equations),
            weight,
            estimated=self.feedback.estimates_state,
            previews=previews,
        )
        return Planner(self.equations, self.terminal, objective, problem, self.solver)

    def _objective(self, previews: bool) -> Objective:
        """Return what the plan minimises, under the present limits."""
        if not (previews or self.settings.replan):
            return self._smallest_correction
        bounds = self.bounds
        feedback = self.feedback
        limited = bounds is not None and bool(bounds.finite[: self.prediction.m].any())
        # The paper's settings, and a numeric `feedback`, head for the target come what may.
        multipliers = previews or (
            limited and feedback.estimates_state and not feedback.holds_plant
        )
        key = previews, multipliers, holds_inputs(self.settings.bounds)
        if key not in self._objectives:
            floor = floor_for(self.prediction, self.bandwidth, self.exact, feedback.estimates_state)
            moves = self.settings.move_weight
            terms = PlanTerms(floor, moves, self.bandwidth, previews, multipliers, self.smooths)
            self._objectives[key] = PlanCost(self.equations, self.terminal, terms)
        return self._objectives[key]

    @property
    def bandwidth(self) -> Bandwidth | None:
        """That under the present limits; None if the plan must end at rest."""
        if self.gains.bandwidths is None:
            return None
        free, limited = self.gains.bandwidths
        return limited if holds_inputs(self.settings.bounds) else free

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
                exact=self.exact and not corrected,
            )
        return SmallestCorrection(self.equations, self.terminal, norm)

    @property
    def backoff(self) -> Array:
        """How far each planned sample keeps back from each output's limits, (sample, output)."""
        horizon = self.settings.horizon
        backoff = np.zeros((horizon + 1, self.prediction.p))
        if self.settings.confidence is not None:
            backoff += ndtri(self.settings.confidence) * self._prediction_errors
        if self.smooths:  # room that opens as a sample comes nearer takes up noise with no kick
            m = self.prediction.m
            ranges = (self._limited.high - self._limited.low)[m:]
            ranges = np.where(np.isfinite(ranges), ranges, self.prediction.scale[m:])
            backoff += np.outer(np.sqrt(np.linspace(0, 1, horizon + 1)), _SURGE_MARGIN * ranges)
        return backoff

    @cached_property
    def _prediction_errors(self) -> Array:
        return prediction_errors(
            self.identified, self.feedback, self.settings.horizon, self.settings.region
        )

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
