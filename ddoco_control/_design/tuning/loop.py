"""The loop u = -K x̂ - ℓ̂ in the frequency domain, on the fit and on plants like it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._model.dynamics import Dynamics, response, spectral_radius, with_rates
from ..._model.identification import Identification
from ..._model.readings import habits_of
from ..._numerics.riccati import output_lq_gain
from ..feedback.loads import cancelling_state, held_outputs, load_model, offset_free_outputs
from .frequencies import grid, inverse, norms, peaks, product, time_weights, times
from .plants import UncertainPlants, noise_to_tune_for

OFFSET_TIME = 10.0  # samples: to follow an offset sooner would only pass noise
_OFFSET_SIZE = 0.03  # of the offset that counts beside a unit load at each input
FAILED = 1e30  # the error of gains that cannot be made
_ROOM_FOR_COST = 0.04  # by which the target's answer to a load may raise the peak
_NOISIEST_SENSOR = 10.0  # times the quietest; the estimator does not give up on a worse one
_WIDEST_TURN = 2.0  # radians by which a plant's return difference may turn from the fit's
_LARGEST_GAIN = 1e5  # times the typical: several integrators would leave only rounding beyond it
_MOST_CANCELLED = 0.77  # of the cost, by negative weights on the rates; with more it would ring
_LATE = 1.5  # times its mean gap, at which a slow sensor must still serve
_REMEMBERED = 64  # gains: a search changes the regulator or the observer, and keeps the other
_TYPICAL_FREQUENCY = np.array([0.02])


class Knobs(NamedTuple):
    """The numbers that give the gains. All but the last two are logarithms."""

    load_noise: Array  # its variance, at each input
    load_to_state_ratio: Array  # the frequency at which it overtakes the state's noise there
    offset_noise: Array  # the variance of each output's offset, over the loads'
    sensor_noise: Array  # each sensor's variance, over that in the record
    input_weight: Array  # of the LQ regulator, as are the next two
    output_weight: Array
    damping: Array  # arsinh of the weight on each output's rate; below 0 the roll-off is sharper
    boost_exponent: Array  # 0 to 1: how nearly a weak load is followed as fast as a strong one


class Performance(NamedTuple):
    errors: Array  # each output's integral absolute error, after each load
    offset_error: float  # that of the estimates, after each unit offset
    peaks: Array  # of the sensitivity, for each plant
    jitter: Array  # each input's standard deviation under the sensors' noise
    travel: Array  # and its mean move in a sample


class Responses(NamedTuple):
    """Per unit of y - P u, at each frequency."""

    youla: Array  # Q, with u = -Q (y - P u)
    innovations: Array
    regulator: Array  # K
    observer: Array  # L
    slowest: float  # the least distance of its poles from 1


class Loop:
    """With `plain` gains, the peak is taken at both the inputs and the outputs."""

    def __init__(self, identified: Identification, controlled: Array | None, plain: bool) -> None:
        model = identified.model
        A, B, C, D = model.dynamics
        m = model.m
        core = model.order
        self.model = model
        self.held = held_outputs(model, controlled)
        self.offset_free = self.held if plain else offset_free_outputs(model, self.held)
        self.loads = load_model(model, self.offset_free)
        self._reduced, self._lift = self.loads.reduced()
        self._plain = plain
        self._with_rates = with_rates(Dynamics(A, B[:, :m], C, D[:, :m]))
        # A record of unstable growth makes every scaled gain tiny, so the search counts from that.
        typical_gain = np.abs(model.plant.response(_TYPICAL_FREQUENCY)[0, :, :m]).max()
        self._unit = min(float(typical_gain) + 1e-12, 1.0)
        habits = habits_of(identified)
        self._gaps = np.ones(model.p, int) if habits is None else habits[0, : model.p].round()
        self._gaps = self._gaps.astype(int)
        # Fewer readings average less of their noise away.
        self.noise = noise_to_tune_for(identified, self._unit) * np.sqrt(self._gaps)

        self.frequencies = grid(identified)
        if not plain:
            gains = np.abs(model.plant.response(self.frequencies)[..., :m]).max(axis=(1, 2))
            self.frequencies = self.frequencies[np.argmax(gains < _LARGEST_GAIN * typical_gain) :]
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
        self._sampled_by_correction = self._as_sampled(self._outputs_by_correction)
        self.plant = C @ self._by_input + D[:, :m]
        self._rates = (self._z - 1) * (C @ self._by_input)

        effects = self.plant[0] @ self.loads.at_inputs + self.loads.at_outputs
        strengths = np.linalg.norm(effects, axis=0)
        self._weak_load_boost = (min(strengths.max(), 3 * self._unit) / strengths).clip(1, 1e4)
        self._cancelling = cancelling_state(model, self.loads)
        self._regulator = lru_cache(_REMEMBERED)(self._regulator_for)
        self._observer = lru_cache(_REMEMBERED)(self._observer_for)
        plants = UncertainPlants.of(identified, self.frequencies, self.plant)
        self.model_errors, self.leeway, self.sign_open = plants

    def _regulator_for(self, *weights: tuple[float, ...]) -> tuple[Array, Array]:
        """Return K, and the input that it makes of a correction to each estimate."""
        of_inputs, of_outputs, damping = map(np.array, weights)
        of_outputs = np.exp(of_outputs) * self.held
        R = np.diag(np.exp(of_inputs) * self._unit**2)
        of_rates = self._rate_weights(damping, R, of_outputs) if damping.any() else damping
        K = output_lq_gain(*self._with_rates, R, np.append(of_outputs, of_rates))
        A, B, _, _ = self._with_rates
        if damping.min() < 0 and spectral_radius(A - B @ K) >= 1:
            raise np.linalg.LinAlgError("the weights have no minimum")
        of_loads = (K @ self._by_load - K @ self._cancelling + self.loads.at_inputs) / (self._z - 1)
        corrections = np.concatenate([K @ self._by_core, of_loads], axis=2)
        return K, times(inverse(np.eye(len(K)) + K @ self._by_input), corrections)

    def _rate_weights(self, damping: Array, R: Array, of_outputs: Array) -> Array:
        """Their unit is the weight that matches the rest of the cost at some frequency.

        So a damping means the same at any time scale, and a negative one never cancels that cost.
        """
        cost = times(self.plant.conj().swapaxes(1, 2) * of_outputs, self.plant) + R
        per_cost = np.sum(times(self._rates, inverse(cost)) * self._rates.conj(), axis=2).real
        weights = np.sinh(damping) * self.held / (per_cost.max(axis=0) + 1e-100)
        cancelled = -(per_cost @ weights.clip(max=0)).min()
        return np.where(weights < 0, weights / max(cancelled / _MOST_CANCELLED, 1), weights)

    def _observer_for(self, *noises: tuple[float, ...]) -> tuple[Array, Array, float]:
        """Return the steady Kalman gain, the innovations, and the slowest pole's distance to 1."""
        of_loads, ratio, of_offsets, of_sensors, boost_exponent = map(np.array, noises)
        loads = self.loads
        deviations = np.exp(of_loads / 2) / self._unit
        root = loads.at_inputs.T * deviations @ loads.at_inputs
        root[loads.offsets, loads.offsets] = np.exp((of_loads.mean() + of_offsets) / 2) / self._unit
        root *= self._weak_load_boost**boost_exponent
        sensors = (self.noise / self.noise.min()).clip(max=_NOISIEST_SENSOR) ** 2
        state_noise = (deviations * np.exp(-ratio)) ** 2
        reduced = self._reduced
        gain = reduced.kalman_gain(root @ root.T, state_noise, sensors * np.exp(of_sensors))
        L = self._lift @ gain
        fed_back = product(self._outputs_by_correction, L)
        if self._gaps.max() == 1:
            innovations = inverse(np.eye(self.model.p) + fed_back)
            return L, innovations, np.abs(1 - np.linalg.eigvals(reduced.A - gain @ reduced.C)).min()
        # A reading corrects the estimate by its weight, once in so many samples.
        shares = self.reading_weights(L) / self._gaps
        in_step = self._gaps[:, None] == self._gaps
        fed_back = np.where(in_step, product(self._sampled_by_correction, L), fed_back)
        innovations = shares[:, None] * inverse(np.eye(self.model.p) + fed_back * shares)
        self._check_sampled(L)
        mean_loop = loads.A - L * shares @ loads.C
        return L, innovations, np.abs(1 - np.linalg.eigvals(mean_loop)).min()

    def reading_weights(self, L: Array) -> Array:
        """Return the samples that a reading stands for: it corrects as much as they would."""
        corrected = np.diag(self.loads.C @ L).clip(1e-9, 1.0)
        weights = (1 - (1 - corrected) ** self._gaps) / corrected
        return np.where(self._gaps > 1, weights.clip(1.0), 1.0)

    def _as_sampled(self, by_correction: Array) -> Array:
        """Return each output's answer to a correction, with the aliases that its sampling adds."""
        A, C = self.loads[:2]
        sampled = by_correction.copy()
        for i in np.flatnonzero(self._gaps > 1).tolist():
            gap = self._gaps[i]
            before = np.linalg.matrix_power(A, gap - 1)
            lifted = Dynamics(before @ A, gap * before, C[[i]], np.zeros((1, len(A))))
            sampled[:, [i]] = response(lifted, gap * self.frequencies)
        return sampled

    def _check_sampled(self, L: Array) -> None:
        """No frequency response shows whether the estimator is stable with late readings."""
        A, C = self.loads[:2]
        weighed = L * self.reading_weights(L)
        gaps = np.where(self._gaps > 1, np.ceil(_LATE * self._gaps), 1)
        period = int(gaps.max())
        quick = A - weighed * (gaps == 1) @ C
        between = np.linalg.matrix_power(quick, period - 1)
        if spectral_radius(between @ (A - weighed @ C)) >= 1:
            raise np.linalg.LinAlgError("the readings are too few for this gain")

    def responses(self, knobs: Knobs) -> Responses:
        K, inputs_by_correction = self._regulator(*map(tuple, knobs[4:7]))
        L, innovations, slowest = self._observer(*map(tuple, knobs[:4] + knobs[7:]))
        youla = times(product(inputs_by_correction, L), innovations)
        return Responses(youla, innovations, K, L, slowest)

    def performance(self, knobs: Knobs, plants: Array) -> Performance:
        """`plants` says for which of `model_errors` the peak is wanted."""
        p, m = self.plant.shape[1:]
        try:
            Q, innovations, _, L, slowest = self.responses(knobs)
        except np.linalg.LinAlgError:
            huge = np.full(m, 1e3)
            return Performance(np.full(p, FAILED), FAILED, np.full(len(plants), 1e3), huge, huge)
        S = np.eye(p) - times(self.plant, Q)
        input_spectrum = np.abs(Q) ** 2 @ self.noise**2
        move_spectrum = input_spectrum * np.abs(1 - self._z[:, 0]) ** 2
        jitter = np.sqrt(self._widths @ input_spectrum / np.pi)
        travel = np.sqrt(2 * self._widths @ move_spectrum) / np.pi  # √(2/π) standard deviations
        # The frequencies end somewhere, and an error that outlasts them must still count.
        beyond_grid = 1 + self.frequencies[0] / (slowest + 1e-15)
        errors = self._integral_errors(times(S, self.plant)).sum(axis=1)
        offset_error = 0.0
        if self.loads.offsets.any() and not self._plain:
            offsets = self.loads.at_outputs[:, self.loads.offsets]
            passing = self._integral_errors(product(S - S[0].real, offsets)).sum(axis=1)
            errors += _OFFSET_SIZE * passing
            # The innovations would not do: the state's estimate can hide an offset for long.
            found = L[-p:][self.loads.offsets] @ product(innovations, offsets) / (self._z - 1)
            missed = np.eye(offsets.shape[1]) - found
            offset_error = self._integral_errors(missed).sum() * beyond_grid
        errors = errors * beyond_grid + 1e-100
        return Performance(errors, offset_error, self._peaks(S, Q, plants), jitter + 1e-12, travel)

    def _integral_errors(self, transfer: Array) -> Array:
        """Return the integral of each entry's absolute step response."""
        steps = self._times @ (transfer / (1 - 1 / self._z)).real.reshape(len(transfer), -1)
        return np.abs(steps).sum(axis=0).reshape(transfer.shape[1:])

    def _peaks(self, S: Array, Q: Array, plants: Array) -> Array:
        """Return the peak with each model error Δ: of S (I + ΔQ)⁻¹ at the outputs.

        With more outputs than inputs that is large for any useful loop, so it is taken at the
        inputs. Otherwise it is taken at the held outputs, and each input's own loop, with
        the others closed, must keep it too.
        """
        p, m = self.plant.shape[1:]
        errors = self.model_errors[plants]
        at_outputs = S[None]
        fed_back = Q[None]
        turn = np.zeros(1)
        if len(plants) > 1:
            ratios = np.eye(p) + times(errors, Q)
            changed = inverse(ratios)
            at_outputs = times(S, changed)
            fed_back = times(Q, changed)
            turn = np.abs(np.angle(ratios[..., 0, 0] if p == 1 else np.linalg.det(ratios))).max(1)
        largest = np.ones(len(plants))
        if self._plain or (p <= m and self.held.any()):
            largest = peaks(at_outputs[..., self.held, :][..., self.held])
        if p + m > 2:
            at_inputs = np.eye(m) - times(fed_back, self.plant + errors)
            if p > m or self._plain:
                largest = np.maximum(largest, peaks(at_inputs))
            else:
                largest = np.maximum(largest, np.abs(at_inputs.diagonal(0, 2, 3)).max((1, 2)))
        # A plant whose return difference turns away from the fit's may not be held at all.
        return largest * np.maximum(turn / _WIDEST_TURN, 1) ** 8

    def response_times(self, knobs: Knobs) -> Array:
        """Return each output's integral error after a unit offset that the inputs can cancel."""
        p, m = self.plant.shape[1:]
        Q = self.responses(knobs).youla
        at_inputs = p > m and not self._plain
        T = Q @ self.plant if at_inputs else self.plant @ Q
        each = np.maximum(self._integral_errors(T[0].real - T).diagonal(), 1.0)
        slowest = each.max() if self.held.any() else OFFSET_TIME
        return np.full(p, slowest) if at_inputs else np.where(self.held, each, slowest)

    def target_rate(self, knobs: Knobs, peak: float, held: Array) -> float:
        """Return the fastest filter on the loads whose path through the target keeps the peak.

        At worst the cost takes back all that the feedback gives; `held` is the plant's answer.
        """
        Q, innovations, _, L, _ = self.responses(knobs)
        p = self.model.p
        load_estimate = L[-p:] @ innovations / (self._z - 1)
        sensitivity = norms(np.eye(p) - self.plant @ Q)
        path = norms((held @ self.loads.at_inputs + self.loads.at_outputs) @ load_estimate)
        room = max(peak, sensitivity.max()) + _ROOM_FOR_COST - sensitivity
        rates = np.geomspace(0.5, 1e-3 / self.response_times(knobs).max(), 60)[:, None]
        added = np.abs(rates / (self._z.ravel() - 1 + rates)) * path / max(path[0], 1.0)
        # Within the filter's band the steady state rules, and that is the cost's to choose.
        steady = (self.frequencies < 2 * rates) & (sensitivity < sensitivity[0] + 0.5)
        keeps_peak = np.append(((added <= room) | steady).all(axis=1)[:-1], True)
        return float(rates[keeps_peak.argmax(), 0])
