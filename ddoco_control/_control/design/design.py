"""A record's model under some settings: all that a controller's gains are made from."""

import copy
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ..._identify.identification import Identification
from ..._identify.screening.records import pieces_of
from ..._model.dynamics import Dynamics
from ..._runtime import extension
from ..equations import Equations
from ..feedback.kinds import Feedback, offset_feedback, stabilized_feedback, tuned_feedback
from ..feedback.loads import load_model
from ..feedback.tuning import Tuning
from ..limits import Bounds
from ..planning.objectives import (
    Objective,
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


class FeedbackGains(NamedTuple):
    """What takes a search to find, and is therefore saved."""

    tuning: Tuning | None = None
    prestabilizing: Array | None = None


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
        self.terminal = Terminal(self.prediction, settings.horizon, rank_tolerance(identified))

    @property
    def _trust(self) -> Trust:
        if self.exact:
            return Trust.EXACT
        return Trust.CORRECTED if self.feedback.estimates_state else Trust.FITTED

    def with_bounds(self, bounds: Bounds | None) -> "Design":
        other = copy.copy(self)
        other.settings = self.settings._replace(bounds=bounds)
        return other

    @property
    def solver(self) -> str:
        """The one that runs. The closed form is the same in the kernel, and faster."""
        if self.settings.solver == "casadi" or not extension.Kernel:
            return "casadi" if self.settings.bounds or self.settings.solver == "casadi" else "pinv"
        return "compiled"

    @property
    def objective(self) -> Objective:
        """What the plan minimises with no preview, under the present limits."""
        bounds = self.settings.bounds
        limited = bounds is not None and bounds.finite[: self.prediction.m].any()
        # The paper's settings, and a numeric `feedback`, head for the target come what may.
        pulls = self.feedback.estimates_state and not self.feedback.holds_plant
        if limited and pulls and self.settings.replan:
            return self._pulling
        return self._tracking

    @cached_property
    def _tracking(self) -> Objective:
        settings = self.settings
        norm = None
        if settings.replan:
            return Replanning(self.equations, self.terminal, self._trust, settings.move_weight)
        if settings.weights is not None:
            norm = correction_norm(
                settings.weights, self.prediction, self.terminal, self.pieces(), settings.order,
                self.exact and not (self.feedback.holds_plant or self.feedback.estimates_state),
            )  # fmt: skip
        return SmallestCorrection(self.equations, self.terminal, norm)

    @cached_property
    def _pulling(self) -> Pulling:
        return Pulling(self.equations, self.terminal, self._trust, self.settings.move_weight)

    @cached_property
    def previewing(self) -> Previewing:
        return Previewing(self.equations, self.terminal, self._trust, self.settings.move_weight)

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
