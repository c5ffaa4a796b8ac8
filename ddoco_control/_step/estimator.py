"""From the readings to the prediction: the paper's (5) to (7), as in `kernel/estimate.c`."""

import numpy as np

from .._base.checks import Array
from .equations import Equations, Sample
from .state import State, cleared
from .thresholds import ABSURD, BIAS_RATE


class Estimator:
    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._prediction = equations.prediction

    def screened(self, state: State, sample: Sample) -> Sample:
        """Return the sample with its readings linearised, and NaN for any that are absurd."""
        prediction = self._prediction
        origin = np.append(prediction.origin[prediction.m :], prediction.disturbance_origin)
        scale = np.append(prediction.scale[prediction.m :], prediction.disturbance_scale)
        measured = prediction.output_curves.linearised(sample.measured)
        absurd = np.abs(measured - origin) > ABSURD * (scale + np.abs(state.readings - origin))
        measured = np.where(absurd, np.nan, measured)
        return sample._replace(y=measured[: prediction.p], disturbance=measured[prediction.p :])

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

    def alpha_step(self, state: State, e_hat: Array) -> State:
        """Move on by a sample, and shift the plan. The error filter, if any, learns from ê."""
        advance = self._equations.advance
        m = self._prediction.m
        linear = state._replace(noise=e_hat).linear
        linear[: len(advance)] = advance.dot(linear)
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
        alpha = self.alpha_step(state, self.estimate_noise(state, sample.y))
        return self.with_forecast(alpha, sample)
