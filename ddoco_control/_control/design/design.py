"""A record's model under some settings: all that a controller's gains are made from."""

import copy
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._checks import Array
from ..._identify.identification import Identification
from ..._identify.screening.records import pieces_of
from ..._model.dynamics import Dynamics
from ..._runtime import extension
from ..equations import Equations
from ..feedback.confidence import prediction_errors
from ..feedback.kinds import Feedback, offset_feedback, stabilized_feedback, tuned_feedback
from ..feedback.loads import load_model
from ..feedback.tuning import Tuning
from ..limits import Bounds, Limits, holds_inputs
from ..planning.briskness import Briskness
from ..planning.objectives import (
    Objective,
    PlanStyle,
    Previewing,
    Pulling,
    Replanning,
    SmallestCorrection,
    Trust,
)
from ..planning.terminal import Terminal, rank_tolerance
from ..planning.weights import Weights, correction_norm
from ..supervision.supervisor import Supervisor

_SHORTEST_TIMEOUT = 10  # samples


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


class FeedbackGains(NamedTuple):
    """What takes a search to find, and is therefore saved."""

    tuning: Tuning | None = None
    prestabilizing: Array | None = None
    briskness: tuple[Briskness, Briskness] | None = None  # with no input limits, and with them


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
        self.equations = Equations(
            self.prediction,
            self.estimator,
            settings.horizon,
            moves=settings.move_weight is not None,
            watch=self.supervisor.size if self.supervisor else 0,
        )
        tolerance = np.inf if gains.briskness else rank_tolerance(identified)
        self.terminal = Terminal(self.prediction, settings.horizon, tolerance)
        self._objectives: dict[tuple[type, Briskness | None], Objective] = {}

    @property
    def _trust(self) -> Trust:
        if self.exact:
            return Trust.EXACT
        return Trust.CORRECTED if self.feedback.estimates_state else Trust.FITTED

    def with_bounds(self, bounds: Bounds | None) -> "Design":
        return self.with_limits(bounds, self.settings.confidence)

    def with_limits(self, bounds: Bounds | None, confidence: float | None) -> "Design":
        other = copy.copy(self)
        other.settings = self.settings._replace(bounds=bounds, confidence=confidence)
        return other

    @property
    def pattern(self) -> tuple[bytes | None, float | None, Briskness | None]:
        """All of the limits that the step's tables depend on. Their values are in the state."""
        bounds = self.settings.bounds
        return bounds.pattern if bounds else None, self.settings.confidence, self.briskness

    @property
    def limits(self) -> Limits | None:
        """As the user would state them."""
        bounds = self.settings.bounds
        if bounds is None and self.settings.confidence is None:
            return None
        bounds = bounds or Bounds.none(self.prediction.m, self.prediction.p)
        return bounds.as_limits(self.settings.confidence)

    @property
    def solver(self) -> str:
        """The one that runs. The closed form is the same in the kernel, and faster."""
        if self.settings.solver == "casadi" or not extension.Kernel:
            return "casadi" if self.settings.bounds or self.settings.solver == "casadi" else "pinv"
        return "compiled"

    def objective(self, previews: bool) -> Objective:
        """Return what the plan minimises, under the present limits."""
        bounds = self.settings.bounds
        limited = bounds.finite[: self.prediction.m] if bounds else np.zeros(1, bool)
        if not (previews or self.settings.replan):
            return self._smallest_correction
        # The paper's settings, and a numeric `feedback`, head for the target come what may.
        pulls = limited.any() and self.feedback.estimates_state and not self.feedback.holds_plant
        kind = Previewing if previews else Pulling if pulls else Replanning
        key = kind, self.briskness
        if key not in self._objectives:
            style = PlanStyle(self._trust, self.settings.move_weight, self.briskness)
            self._objectives[key] = kind(self.equations, self.terminal, style)
        return self._objectives[key]

    @property
    def briskness(self) -> Briskness | None:
        """That under the present limits; None if the plan must end at rest."""
        if self.gains.briskness is None:
            return None
        free, limited = self.gains.briskness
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
        if self.settings.confidence is None:
            return np.zeros((self.settings.horizon + 1, self.prediction.p))
        return ndtri(self.settings.confidence) * self._prediction_errors

    @cached_property
    def _prediction_errors(self) -> Array:
        return prediction_errors(self.identified, self.feedback, self.settings.horizon)

    @cached_property
    def unstable_modes(self) -> tuple[Array, Array]:
        """Each such mode changes in a sample by growth @ state + reach @ (u - origin)."""
        model = self.identified.model
        s = self.equations.parts
        if self.gains.prestabilizing is None:
            return s.x[:0], np.zeros((0, model.m))
        A, B, _, _ = model.dynamics
        n = len(s.x)
        poles, vectors = np.linalg.eig(A.T)
        kept = (np.abs(poles) > 1 - 1e-7) & (poles.imag >= 0)
        poles = poles[kept, None]
        modes = vectors.T[kept]
        loads = load_model(model).A[: model.order, model.order :] @ s.estimate[n : n + model.p]
        pushed = modes @ B[:, model.m :] @ s.disturbance + modes[:, : model.order] @ loads
        growth = modes @ (s.x + s.estimate[:n])
        reach = modes @ B[:, : model.m] / model.scale[: model.m]
        real = poles.imag == 0  # of a mode that turns, only the size can be held down
        growth = np.where(real, (poles - 1) * growth + pushed, (np.abs(poles) - 1) * growth).real
        return growth, np.where(real, reach.real, np.abs(reach))

    def pieces(self) -> list[Array]:
        """Return the record as scaled deviations from the operating point."""
        return [
            self.identified.model.scaled(piece)
            for piece in pieces_of(self.identified.cleaned_records())
        ]
