"""A record's model under some settings: all that a controller's gains are made from."""

import copy
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._identify.identification import Identification
from .._identify.screening.records import pieces_of
from .._model.dynamics import Dynamics
from .._runtime import extension
from .equations import Equations
from .estimator import offset_estimator
from .kalman import kalman_estimator
from .limits import Bounds
from .loads import load_model
from .objectives import Objective, Previewing, Pulling, Replanning, SmallestCorrection, Trust
from .prediction import PredictionModel
from .supervision import Supervisor, pace_of
from .terminal import Terminal, rank_tolerance
from .tuning import Tuning
from .weights import Weights, correction_norm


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


class Gains(NamedTuple):
    """What takes a search to find, and is therefore saved."""

    tuning: Tuning | None = None
    prestabilizing: Array | None = None


class Design:
    """It never changes, so copies of a controller share it."""

    def __init__(self, found: Identification, settings: Settings, gains: Gains) -> None:
        self.found, self.settings, self.record = found, settings, found.records[0]
        self.exact, self.gains, model, tuning = (
            found.statistics.exact,
            gains,
            found.model,
            gains.tuning,
        )
        self.prediction = PredictionModel(model, settings.stabilizer, gains.prestabilizing)
        if tuning:
            self.estimator = kalman_estimator(model, self.prediction, tuning)
        else:
            self.estimator = offset_estimator(
                self.prediction, settings.feedback, settings.stabilizer
            )
        delay = int(found.statistics.delay[:, : model.m].min(axis=0).max())
        if gains.prestabilizing is None and settings.stabilizer is None:
            self.pace = pace_of(model, delay)
        else:
            self.pace = float(
                round(max(3 * (delay + 1), tuning.response_time if tuning else 20, 10))
            )
        self.sensor_timeout = settings.sensor_timeout or max(round(self.pace), 10)
        self.supervisor = None
        if settings.feedback or settings.stabilizer or settings.fallback is not None:
            with suppress(np.linalg.LinAlgError):  # an unstable mode that no input moves
                self.supervisor = Supervisor(found, self.pace, settings.fallback is not None)
        self.equations = Equations(
            self.prediction, self.estimator, settings.horizon, settings.move_weight is not None,
            self.supervisor.size if self.supervisor else 0,
        )  # fmt: skip
        self.terminal = Terminal(self.prediction, settings.horizon, rank_tolerance(found))

    @property
    def _trust(self) -> Trust:
        return Trust.EXACT if self.exact else Trust.CORRECTED if self.gains.tuning else Trust.FITTED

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
        bounds, (tuning, prestabilizing) = self.settings.bounds, self.gains
        limited = bounds is not None and bounds.finite[: self.prediction.m].any()
        # The paper's settings, and a numeric `feedback`, head for the target come what may.
        if limited and tuning and prestabilizing is None and self.settings.replan:
            return self._pulling
        return self._tracking

    @cached_property
    def _tracking(self) -> Objective:
        settings, norm = self.settings, None
        if settings.replan:
            return Replanning(self.equations, self.terminal, self._trust, settings.move_weight)
        if settings.weights is not None:
            norm = correction_norm(
                settings.weights, self.prediction, self.terminal, self.pieces(), settings.order,
                self.exact and not (settings.stabilizer or self.gains.tuning),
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
        model, s = self.found.model, self.equations.parts
        if self.gains.prestabilizing is None:
            return s.x[:0], np.zeros((0, model.m))
        (A, B, _, _), n = model.dynamics, len(s.x)
        poles, vectors = np.linalg.eig(A.T)
        kept = (np.abs(poles) > 1 - 1e-7) & (poles.imag >= 0)
        poles, modes = poles[kept, None], vectors.T[kept]
        loads = load_model(model).A[: model.order, model.order :] @ s.estimate[n : n + model.p]
        pushed = modes @ B[:, model.m :] @ s.disturbance + modes[:, : model.order] @ loads
        growth, reach = (
            modes @ (s.x + s.estimate[:n]),
            modes @ B[:, : model.m] / model.scale[: model.m],
        )
        real = poles.imag == 0  # of a mode that turns, only the size can be held down
        growth = np.where(real, (poles - 1) * growth + pushed, (np.abs(poles) - 1) * growth).real
        return growth, np.where(real, reach.real, np.abs(reach))

    def pieces(self) -> list[Array]:
        """Return the record as scaled deviations from the operating point."""
        return [self.found.model.scaled(piece) for piece in pieces_of(self.found.cleaned_records())]
