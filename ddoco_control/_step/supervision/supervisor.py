"""The status of a loop: lost sensors, limits that cannot hold the plant, and detected faults."""

from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._model.prediction import PredictionModel
from ..bounds import Bounds, UnstableModes
from ..state import Role, State, cleared, names_of
from ..thresholds import STILL
from .detector import FaultDetector

OK, SENSOR_LOST, MISMATCH = range(3)
STATUSES = ("ok", "sensor lost", "mismatch")


class Supervisor(NamedTuple):
    prediction: PredictionModel
    sensor_timeout: int
    time: float  # the plant's dominant time constant, in samples
    modes: UnstableModes
    detector: FaultDetector | None

    def judged(self, state: State, measured: Array, z_hat: Array, unlimited: Array) -> State:
        """Return the state with its new status.

        The readings are linearised. `z_hat` is the target under which they were taken, and
        `unlimited` its outputs, had there been no limits.
        """
        prediction = self.prediction
        m = prediction.m
        p = prediction.p
        limits = Bounds(state.low, state.high, state.rates).linearised(prediction.curves)
        if self.detector:
            u = state.input
            near = STILL * prediction.scale[:m]
            sides = 1.0 * (u >= state.high[:m] - near) - (u <= state.low[:m] + near)
            signals = np.concatenate([prediction.curves.linearised(u), measured[p:], measured[:p]])
            within = np.clip(unlimited, limits.low[m : m + p], limits.high[m : m + p])
            targets = np.array([z_hat[m:], within])
            state = self.detector.updated(state, signals, targets, sides, bool(state.divergence[1]))
        if len(self.modes.growth):
            state = state._replace(divergence=self._divergence(state, limits))
        return self._with_status(state, measured)

    def off_duty(self, state: State, measured: Array) -> State:
        """The same for a design that is not in use, and so is not that of the present plant."""
        return self._with_status(cleared(state, "divergence", *names_of(Role.DETECTOR)), measured)

    def _with_status(self, state: State, measured: Array) -> State:
        missing = np.minimum(state.missing + 1, self.sensor_timeout) * np.isnan(measured)
        status = MISMATCH if state.fault[:1].any() else OK
        status = SENSOR_LOST if missing.max() >= self.sensor_timeout else status
        return state._replace(missing=missing, status=np.array([status], float))

    def _divergence(self, state: State, limits: Bounds) -> Array:
        """Count the samples in which a mode grows under any input within the limits."""
        pushes = self.modes.pushes(limits, self.prediction.origin, self.prediction.scale)
        least, most = self.modes.growth.dot(state.linear) + pushes
        in_manual = (least == most).all()
        diverges = ((least > 0) | (most < 0)).any() and not in_manual
        count = np.clip(state.divergence[0] + (1 if diverges else -1), 0, self.time)
        return np.array([count, count > 0 if count in (0, self.time) else state.divergence[1]])
