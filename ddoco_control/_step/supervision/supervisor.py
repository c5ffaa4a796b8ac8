"""The status of a loop: lost sensors, limits that cannot hold the plant, and detected faults."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._model.prediction import PredictionModel
from ..bounds import Bounds, UnstableModes
from ..equations import Sample
from ..state import Role, State, cleared, names_of
from ..thresholds import STILL
from .detector import FaultDetector
from .deviations import Band, deviations, with_stranded

OK, SENSOR_LOST, MISMATCH, OFF_TARGET = range(4)  # of two faults, the first here is reported
STATUSES = ("ok", "sensor lost", "mismatch", "off target")
# A fallback would keep a loop off its target for good, so that status is an alarm alone.
FALLS_BACK = SENSOR_LOST, MISMATCH


class Supervisor(NamedTuple):
    prediction: PredictionModel
    timeouts: Array  # of each output and disturbance, in samples
    time: float  # the plant's dominant time constant, in samples
    modes: UnstableModes
    detector: FaultDetector | None
    far: Band | None = None  # from the target; it comes with the detector
    tolerance: Band | None = None  # about the cost's setpoints
    switched: Sequence[int] = ()  # the inputs that have levels, and so are mostly on a limit

    def judged(self, state: State, before: State, sample: Sample, z_hat: Array) -> State:
        """Return the state with its new status.

        The readings are linearised. They were taken in the state `before`, under `z_hat`.
        """
        measured = sample.measured
        prediction = self.prediction
        m = prediction.m
        p = prediction.p
        limits = Bounds(state.low, state.high, state.rates).linearised(prediction.curves)
        if self.detector:
            u = state.input
            near = STILL * prediction.scale[:m]
            sides = 1.0 * (u >= state.high[:m] - near) - (u <= state.low[:m] + near)
            sides[list(self.switched)] = 0.0
            signals = np.concatenate([prediction.curves.linearised(u), measured[p:], measured[:p]])
            within = np.clip(before.unlimited_target, limits.low[m : m + p], limits.high[m : m + p])
            targets = np.array([z_hat[m:], within])
            state = self.detector.updated(state, signals, targets, sides, bool(state.divergence[1]))
        if len(self.modes.growth):
            state = state._replace(divergence=self._divergence(state, limits))
        state = self._with_status(state, sample.logged)
        return self._with_deviations(state, before, sample, z_hat)

    def _with_deviations(self, state: State, before: State, sample: Sample, z_hat: Array) -> State:
        prediction = self.prediction
        is_off = False
        if self.far:
            errors = state.readings[: prediction.p] - z_hat[prediction.m :]
            if sample.outlook:  # the target then lies at the preview's end
                errors = np.where(np.abs(state.noise) < np.abs(errors), state.noise, errors)
            state = with_stranded(self.far, state, before, errors)
            is_off = bool(self.far.is_passed(state.stranded).any())
        if self.tolerance:
            errors = deviations(prediction, state, z_hat, sample.cost, sample.outlook)
            counts = self.tolerance.counted(state.deviating, errors)
            state = state._replace(deviations=errors, deviating=counts)
            is_off |= bool(self.tolerance.is_passed(counts).any())
        if is_off and state.status[0] == OK:
            return state._replace(status=np.array([OFF_TARGET], float))
        return state

    def off_duty(self, state: State, measured: Array) -> State:
        """The same for a design that is not in use, and so is not that of the present plant."""
        idle = "divergence", "stranded", "deviating", *names_of(Role.DETECTOR)
        return self._with_status(cleared(state, *idle), measured)

    def _with_status(self, state: State, measured: Array) -> State:
        missing = np.minimum(state.missing + 1, self.timeouts) * np.isnan(measured)
        status = MISMATCH if state.fault[:1].any() else OK
        status = SENSOR_LOST if (missing >= self.timeouts).any() else status
        return state._replace(missing=missing, status=np.array([status], float))

    def _divergence(self, state: State, limits: Bounds) -> Array:
        """Count the samples in which a mode grows under any input within the limits."""
        pushes = self.modes.pushes(limits, self.prediction.origin, self.prediction.scale)
        least, most = self.modes.growth.dot(state.linear) + pushes
        in_manual = (least == most).all()
        diverges = ((least > 0) | (most < 0)).any() and not in_manual
        count = np.clip(state.divergence[0] + (1 if diverges else -1), 0, self.time)
        return np.array([count, count > 0 if count in (0, self.time) else state.divergence[1]])
