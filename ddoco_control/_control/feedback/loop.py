"""The loop u = -K x̂ - ℓ̂ in the frequency domain, on the fit and on plants like it."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ..._identify.identification import Identification
from ..._model.dynamics import Dynamics, response
from ..._solvers.riccati import lq_gain
from .frequencies import grid, inverse, norms, peaks, product, time_weights
from .loads import cancelling_state, load_model

LEAST_NOISE = 2e-3  # of an output's standard deviation: no real sensor is perfect
FAILED = 1e30  # the error of gains that cannot be made
# At the very ends of a range over which the dynamics vary, a bound of 1.6 becomes one of 2.
LEEWAY_AT_ENDS = 5 / 3
_LARGEST_GAIN_ERROR = 0.6  # of the steady-state gain: no loop holds plants of either sign
_ROOM_FOR_COST = 0.04  # by which the target's answer to a load may raise the peak
_NOISIEST_SENSOR = 10.0  # times the quietest; the estimator does not give up on a worse one
_WIDEST_TURN = 2.0  # radians by which a plant's return difference may turn from the fit's
_TYPICAL_FREQUENCY = np.array([0.02])


class Knobs(NamedTuple):
    """The four numbers that give the gains. The first three are logarithms."""

    load_noise: float  # its variance
    load_to_state_ratio: float  # the frequency at which it overtakes the state's noise
    input_weight: float  # of the LQ regulator
    boost_exponent: float  # 0 to 1: how nearly a weak load is followed as fast as a strong one


class Performance(NamedTuple):
    error: float  # integral absolute error after a unit load at each input
    peaks: Array  # of the sensitivity, for each plant
    jitter: Array  # each input's standard deviation under the sensors' noise
    travel: Array  # and its mean move in a sample


class Responses(NamedTuple):
    """Per unit of y - P u, at each frequency."""

    youla: Array  # Q, with u = -Q (y - P u)
    innovations: Array
    observer: Array  # L, which gives them


def drawn_errors(identified: Identification, frequencies: Array, fit: Array) -> tuple[Array, bool]:
    """Return each likely plant less the fit, which is first; and whether any has the other sign."""
    model = identified.model
    samples = sum(map(len, identified.records))
    steady = int(frequencies.searchsorted(1 / samples)) * model.integrates
    per_gain = np.linalg.pinv(fit[steady], 1e-6)
    errors = [0 * fit]
    sign_open = False
    for draw in identified.statistics.draws:
        error = draw.response(frequencies)[..., : model.m] - fit
        gain_error = np.abs(np.linalg.eigvals(error[steady] @ per_gain)).max()
        sign_open |= bool(gain_error > 1)
        too_large = gain_error > _LARGEST_GAIN_ERROR
        errors.append(_cut_back(error, fit, steady) if too_large else error)
    return np.array(errors), sign_open


def _cut_back(error: Array, fit: Array, steady: int) -> Array:
    """Limit the slow part of a model error to what a loop can hold."""
    relative = np.abs(np.linalg.eigvals(error @ np.linalg.pinv(fit, 1e-6))).max(axis=1)
    beyond = (relative > _LARGEST_GAIN_ERROR) | (np.arange(len(relative)) < steady)
    shrunk = np.minimum(_LARGEST_GAIN_ERROR / relative, 1)
    return error * np.where(np.logical_and.accumulate(beyond), shrunk, 1.0)[:, None, None]


class Loop:
    def __init__(self, identified: Identification) -> None:
        model = identified.model
        A, B, C, D = model.dynamics
        m = model.m
        core = model.order
        self.model = model
        self.loads = load_model(model)
        self._dynamics = Dynamics(A, B[:, :m], C, D[:, :m])
        # A record of unstable growth makes every scaled gain tiny, so the search counts from that.
        typical_gain = np.abs(model.plant.response(_TYPICAL_FREQUENCY)[0, :, :m]).max()
        self._unit = min(float(typical_gain) + 1e-12, 1.0)
        self.noise = np.maximum(identified.statistics.sensor_noise, LEAST_NOISE * self._unit)

        self.frequencies = grid(identified)
        self._z = np.exp(1j * self.frequencies)[:, None, None]
        self._times = time_weights(self.frequencies)
        self._widths = np.trapezoid(np.eye(len(self.frequencies)), self.frequencies)

        # How the state answers the inputs, a correction of the core, and the loads.
        pushes = np.hstack([B[:, :m], np.eye(len(A), core)])
        to_state = Dynamics(A, pushes, np.eye(len(A)), np.zeros(pushes.shape))
        states = response(to_state, self.frequencies)
        self._by_input = states[..., :m]
        self._by_core = states[..., m:]
        self._by_load = self._by_core @ self.loads.A[:core, core:]
        of_loads = (C @ self._by_load + self.loads.C[:, core:]) / (self._z - 1)
        self._outputs_by_correction = np.concatenate([C @ self._by_core, of_loads], axis=2)
        self.plant = C @ self._by_input + D[:, :m]

        effects = self.plant[0] @ self.loads.at_inputs + self.loads.at_outputs
        strengths = np.linalg.norm(effects, axis=0)
        self._weak_load_boost = (min(strengths.max(), 3 * self._unit) / strengths).clip(1, 1e4)
        self._cancelling = cancelling_state(model, self.loads)
        self.regulator = cache(self._regulator)
        self.model_errors, self.sign_open = drawn_errors(identified, self.frequencies, self.plant)
        self.leeway = np.ones(len(self.model_errors))  # on each plant's peak, less one
        if variation := identified.statistics.variation:
            local = [one.plant.response(self.frequencies)[..., :m] for one in variation.plants]
            self.model_errors = np.vstack([self.model_errors, local - self.plant])
            self.leeway = np.r_[self.leeway, LEEWAY_AT_ENDS, [1.0] * len(local[2:]), LEEWAY_AT_ENDS]

    def _regulator(self, input_weight: float) -> tuple[Array, Array]:
        """Return K, and the input that it makes of a correction to each estimate."""
        A, B, C, D = self._dynamics
        R = np.exp(input_weight) * self._unit**2 * np.eye(B.shape[1]) + D.T @ D
        direct = np.linalg.solve(R, D.T @ C)
        state_weight = C.T @ (C - D @ direct) + 1e-12 * np.eye(len(A))
        K = direct + lq_gain(A - B @ direct, B, state_weight, R)
        of_loads = (K @ self._by_load - K @ self._cancelling + self.loads.at_inputs) / (self._z - 1)
        corrections = np.concatenate([K @ self._by_core, of_loads], axis=2)
        return K, inverse(np.eye(len(R)) + K @ self._by_input) @ corrections

    def observer_gain(self, knobs: Knobs) -> Array:
        """Return the steady Kalman gain for the state and the loads."""
        variance = np.exp(knobs.load_noise) / self._unit**2
        load_variance = variance * self._weak_load_boost ** (2 * knobs.boost_exponent)
        state_variance = variance * np.exp(-2 * knobs.load_to_state_ratio)
        sensor_variance = (self.noise / self.noise.min()).clip(max=_NOISIEST_SENSOR) ** 2
        return self.loads.kalman_gain(load_variance, state_variance, sensor_variance)

    def _responses(self, knobs: Knobs) -> Responses:
        _, inputs_by_correction = self.regulator(knobs.input_weight)
        L = self.observer_gain(knobs)
        innovations = inverse(np.eye(self.model.p) + product(self._outputs_by_correction, L))
        return Responses(product(inputs_by_correction, L) @ innovations, innovations, L)

    def performance(self, knobs: Knobs, plants: Array) -> Performance:
        """`plants` says for which of `model_errors` the peak is wanted."""
        try:
            Q, _, L = self._responses(knobs)
        except np.linalg.LinAlgError:
            huge = np.full(self.model.m, 1e3)
            return Performance(FAILED, np.full(len(plants), 1e3), huge, huge)
        S = np.eye(self.model.p) - self.plant @ Q
        input_spectrum = np.abs(Q) ** 2 @ self.noise**2
        move_spectrum = input_spectrum * np.abs(1 - self._z[:, 0]) ** 2
        jitter = np.sqrt(self._widths @ input_spectrum / np.pi)
        travel = np.sqrt(2 * self._widths @ move_spectrum) / np.pi  # √(2/π) standard deviations
        # The frequencies end somewhere, and an error that outlasts them must still count.
        slowest = np.abs(1 - np.linalg.eigvals(self.loads.A - L @ self.loads.C)).min()
        beyond_grid = 1 + self.frequencies[0] / (slowest + 1e-15)
        error = np.abs(self._step_responses(S @ self.plant)).sum() * beyond_grid
        return Performance(error + 1e-100, self._peaks(S, Q, plants), jitter + 1e-12, travel)

    def _step_responses(self, transfer: Array) -> Array:
        """Return each entry's step response, weighted so that a sum over time is its integral."""
        return self._times @ (transfer / (1 - 1 / self._z)).real.reshape(len(transfer), -1)

    def _peaks(self, S: Array, Q: Array, plants: Array) -> Array:
        """Return the larger peak, at the outputs or the inputs, with S (I + ΔQ)⁻¹ for each Δ."""
        p, m = self.plant.shape[1:]
        errors = self.model_errors[plants]
        at_outputs = S[None]
        fed_back = Q[None]
        turn = np.zeros(1)
        if len(plants) > 1:
            ratios = np.eye(p) + errors @ Q
            changed = inverse(ratios)
            at_outputs = S @ changed
            fed_back = Q @ changed
            turn = np.abs(np.angle(ratios[..., 0, 0] if p == 1 else np.linalg.det(ratios))).max(1)
        largest = peaks(at_outputs)
        if p + m > 2:
            largest = np.maximum(largest, peaks(np.eye(m) - fed_back @ (self.plant + errors)))
        # A plant whose return difference turns away from the fit's may not be held at all.
        return largest * np.maximum(turn / _WIDEST_TURN, 1) ** 8

    def response_time(self, knobs: Knobs) -> float:
        """Return the integral absolute error after a unit offset that the inputs can cancel."""
        T = self.plant @ self._responses(knobs).youla
        errors = np.abs(self._step_responses(T[0].real - T)).sum(axis=0)
        return float(max(errors.reshape(T.shape[1:]).diagonal().max(), 1.0))

    def target_rate(self, knobs: Knobs, peak: float, held: Array) -> float:
        """Return the fastest filter on the loads whose path through the target keeps the peak.

        At worst the cost takes back all that the feedback gives; `held` is the plant's answer.
        """
        Q, innovations, L = self._responses(knobs)
        p = self.model.p
        load_estimate = L[-p:] @ innovations / (self._z - 1)
        sensitivity = norms(np.eye(p) - self.plant @ Q)
        path = norms((held @ self.loads.at_inputs + self.loads.at_outputs) @ load_estimate)
        room = max(peak, sensitivity.max()) + _ROOM_FOR_COST - sensitivity
        rates = np.geomspace(0.5, 1e-3 / self.response_time(knobs), 60)[:, None]
        added = np.abs(rates / (self._z.ravel() - 1 + rates)) * path / max(path[0], 1.0)
        # Within the filter's band the steady state rules, and that is the cost's to choose.
        steady = (self.frequencies < 2 * rates) & (sensitivity < sensitivity[0] + 0.5)
        keeps_peak = np.append(((added <= room) | steady).all(axis=1)[:-1], True)
        return float(rates[keeps_peak.argmax(), 0])
