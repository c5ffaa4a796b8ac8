"""From the readings to the prediction: the paper's (5) to (7), as in `kernel/estimate.c`."""

from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .equations import Equations, Sample
from .state import State, cleared
from .thresholds import ABSURD, BIAS_RATE, LONGEST_GAP


class SlowSensors(NamedTuple):
    """For each output."""

    stands: Array  # the samples for which an analyser repeats its last value; 0 if it does not
    weights: Array  # the most samples that one reading stands for, in the estimator's gain


class Estimator:
    def __init__(self, equations: Equations, slow: SlowSensors | None = None) -> None:
        self.slow = slow
        self._equations = equations
        self._prediction = equations.prediction

    def screened(self, state: State, sample: Sample) -> Sample:
        """Return the sample with its readings linearised, and NaN for any that are not news."""
        prediction = self._prediction
        origin = np.append(prediction.origin[prediction.m :], prediction.disturbance_origin)
        scale = np.append(prediction.scale[prediction.m :], prediction.disturbance_scale)
        measured = prediction.output_curves.linearised(sample.measured)
        absurd = np.abs(measured - origin) > ABSURD * (scale + np.abs(state.readings - origin))
        measured = np.where(absurd, np.nan, measured)
        y, disturbance = np.split(measured, [prediction.p])
        if self.slow is None:
            return sample._replace(y=y, disturbance=disturbance)
        unchanged = (y == state.last_logged) & (state.unseen[: len(y)] == 0)
        repeated = unchanged & (state.stale < self.slow.stands)
        y = np.where(repeated, np.nan, y)
        return sample._replace(y=y, disturbance=disturbance, repeated=repeated)

    def with_readings(self, state: State, measured: Array) -> State:
        """Keep the readings that are not lost. Each signal's first one initialises the state."""
        equations = self._equations
        prediction = self._prediction
        p = prediction.p
        seen = ~np.isnan(measured)
        first = state.unseen * seen
        readings = np.where(seen, measured, state.readings)
        disturbance = (readings[p:] - prediction.disturbance_origin) / prediction.disturbance_scale
        read = state._replace(
            readings=readings, unseen=state.unseen - first, disturbance=disturbance
        )
        if self.slow:
            read = read._replace(last_logged=np.where(seen[:p], measured[:p], state.last_logged))
        if not first.any():
            return read
        jump = first[p:] * (disturbance - state.disturbance)
        linear = read.linear + equations.first_disturbance.dot(jump)
        error = readings[:p] - (equations.output + equations.expected_noise).dot(linear)
        linear += equations.first_reading[int(state.state_unknown[0])].dot(first[:p] * error)
        return equations.layout.with_linear(read, linear)

    def estimate_noise(self, state: State, y: Array) -> Array:
        """Return ê. For a lost reading it is what the error filter expects."""
        linear = state.linear
        noise = y - self._equations.output.dot(linear)
        return np.where(np.isnan(y), self._equations.expected_noise.dot(linear), noise)

    def alpha_step(self, state: State, e_hat: Array, y: Array) -> State:
        """Move on by a sample, and shift the plan. The error filter, if any, learns from ê."""
        advance = self._equations.advance
        m = self._prediction.m
        linear = state._replace(noise=e_hat).linear
        taught = linear
        if self.slow:  # an innovation counts for the samples that had none
            innovation = e_hat - self._equations.expected_noise.dot(linear)
            more = np.minimum(state.stale, self.slow.weights - 1) * innovation
            taught = state._replace(noise=e_hat + more).linear
            state = state._replace(stale=np.minimum(state.stale + 1, LONGEST_GAP) * np.isnan(y))
        linear[: len(advance)] = advance.dot(taught)
        shifted = np.append(state.plan[m:], state.plan[-m:])
        return self._equations.layout.with_linear(state, linear)._replace(plan=shifted)

    def with_forecast(self, alpha: State, sample: Sample) -> State:
        """Take a preview's disturbances, less the lasting error of the earlier ones."""
        prediction = self._prediction
        coming = sample.outlook and sample.outlook.disturbances
        if coming is None:
            return cleared(alpha, "forecast", "bias", "predicted")
        error = np.nan_to_num(sample.disturbance - alpha.predicted[:-1] - alpha.bias)
        bias = alpha.bias + BIAS_RATE * alpha.predicted[-1] * error
        scaled = (coming.T + bias - prediction.disturbance_origin) / prediction.disturbance_scale
        return alpha._replace(
            bias=bias,
            predicted=np.append(coming[:, 0], 1.0),
            disturbance=scaled[-1],
            forecast=(scaled - scaled[-1]).ravel(),
        )

    def predict_steady_state(self, alpha: State) -> Array:
        """Return ẑ^μ."""
        return self._equations.z_hat.dot(alpha.linear)

    def advanced(self, state: State, sample: Sample) -> State:
        """Return α, for a step that makes no new plan."""
        state = self.with_readings(state, sample.measured)
        alpha = self.alpha_step(state, self.estimate_noise(state, sample.y), sample.y)
        return self.with_forecast(alpha, sample)
