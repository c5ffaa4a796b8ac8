"""The feedback's gains: the least error after a load that the peak sensitivity and jitter allow."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from .._checks import Array
from .._identify.identification import Identification
from .._model.dynamics import Dynamics, response
from .._solvers.riccati import lq_gain
from .loads import cancelling_state, load_model
from .prediction import OUT_OF_REACH

LEAST_NOISE = 2e-3  # of an output's standard deviation: no real sensor is perfect
_LARGEST_DOUBT = 0.6  # of the steady-state gain: no loop holds plants of either sign
_EXCESS_PRICES = np.array([8.0, 3.0])  # on the peak and the jitter, where both cannot be met
_ROOM_FOR_COST = 0.04  # by which the target's answer to a load may raise the peak
_FAILED = 1e30
_BOX = [(-30.0, 12.0), (-9.0, 3.0), (-12.0, 3.0), (0.0, 1.0)]


class Tuning(NamedTuple):
    """The gains, on scaled signals, and what they achieve."""

    regulator: Array  # K, on the state
    observer: Array  # L, on the core's state and the loads
    target_rate: float  # of the filter through which the cost sees the loads
    response_time: float  # in samples
    peak: float  # on the fit, at the outputs or the inputs
    worst_peak: float  # and on the plants within its uncertainty
    jitter: Array  # of each input, as a share of its standard deviation in the record
    doubted: bool  # whether the record leaves even the gain's sign open


class Figures(NamedTuple):
    error: float  # integral absolute error after a unit load at each input
    peaks: Array  # for each plant
    jitter: Array


class Loop:
    """The loop u = -K x̂ - ℓ̂ in the frequency domain.

    A point x gives its gains, as logarithms: the loads' noise, the rate at which that overtakes
    the state's noise, and the LQ weight on the inputs. Last is how far, from 0 to 1, a load that
    shows weakly is followed as fast as a strong one.
    """

    def __init__(self, found: Identification) -> None:
        self.model = model = found.model
        (A, B, C, D), m, n = model.dynamics, model.m, model.order
        self.loads, self._parts = load_model(model), Dynamics(A, B[:, :m], C, D[:, :m])
        # A record of unstable growth makes every scaled gain tiny, so the search counts from that.
        self._unit = min(
            float(np.abs(model.plant.response(np.array([0.02]))[0, :, :m]).max()) + 1e-12, 1.0
        )
        self.noise = np.maximum(found.statistics.sensor_noise, LEAST_NOISE * self._unit)
        self.frequencies = w = _frequencies(found)
        self._z, self._times = np.exp(1j * w)[:, None, None], _step_weights(w)
        self._widths = np.trapezoid(np.eye(len(w)), w)
        given = np.hstack([B[:, :m], np.eye(len(A), n)])
        states = response(Dynamics(A, given, np.eye(len(A)), np.zeros(given.shape)), w)
        self._by_input, self._by_core = states[..., :m], states[..., m:]
        self._by_load = self._by_core @ self.loads.A[:n, n:]
        self._seen = np.concatenate(
            [C @ self._by_core, (C @ self._by_load + self.loads.C[:, n:]) / (self._z - 1)], axis=2
        )
        self.plant = C @ self._by_input + D[:, :m]
        shown = np.linalg.norm(self.plant[0] @ self.loads.at_inputs + self.loads.at_outputs, axis=0)
        self._weakness = (min(shown.max(), 3 * self._unit) / shown).clip(1, 1e4)
        self._cancelling, self.regulator = (
            cancelling_state(model, self.loads),
            cache(self._regulator),
        )

        errors = [draw.response(w)[..., :m] - self.plant for draw in found.statistics.draws]
        slow = int(w.searchsorted(1 / sum(map(len, found.records)))) * model.integrates
        inverse = np.linalg.pinv(self.plant[slow], 1e-6)
        sizes = [np.abs(np.linalg.eigvals(error[slow] @ inverse)).max() for error in errors]
        self.doubted = max(sizes, default=0.0) > 1
        # Only the slow part of such an error is cut back.
        bounded = []
        for error, size in zip(errors, sizes, strict=True):
            if size > _LARGEST_DOUBT:
                relative = np.abs(np.linalg.eigvals(error @ np.linalg.pinv(self.plant, 1e-6))).max(
                    axis=1
                )
                beyond = np.logical_and.accumulate(
                    (relative > _LARGEST_DOUBT) | (np.arange(len(w)) < slow)
                )
                error = (
                    error
                    * np.where(beyond, np.minimum(_LARGEST_DOUBT / relative, 1), 1.0)[:, None, None]
                )
            bounded.append(error)
        self.errors = np.array([0 * self.plant, *bounded])

    def _regulator(self, weight: float) -> tuple[Array, Array]:
        """Return K, and the input that it makes of a correction to each estimate."""
        (A, B, C, D), loads = self._parts, self.loads
        R = np.exp(weight) * self._unit**2 * np.eye(B.shape[1]) + D.T @ D
        direct = np.linalg.solve(R, D.T @ C)
        K = direct + lq_gain(A - B @ direct, B, C.T @ (C - D @ direct) + 1e-12 * np.eye(len(A)), R)
        of_loads = (K @ self._by_load - K @ self._cancelling + loads.at_inputs) / (self._z - 1)
        return (
            K,
            _inverse(np.eye(len(R)) + K @ self._by_input)
            @ np.concatenate([K @ self._by_core, of_loads], axis=2),
        )

    def observer(self, x: Array) -> Array:
        sensors = (self.noise / self.noise.min()).clip(max=10) ** 2
        noise = np.exp(x[0]) / self._unit**2
        return self.loads.kalman_gain(
            noise * self._weakness ** (2 * x[3]), noise * np.exp(-2 * x[1]), sensors
        )

    def answer(self, x: Array) -> tuple[Array, Array, Array]:
        """Return Q, with u = -Q (y - P u); the innovations for that same difference; and L."""
        corrected, L = self.regulator(x[2])[1], self.observer(x)
        innovations = _inverse(np.eye(self.model.p) + _product(self._seen, L))
        return _product(corrected, L) @ innovations, innovations, L

    def figures(self, x: Array, plants: Array) -> Figures:
        try:
            Q, _, L = self.answer(x)
        except np.linalg.LinAlgError:
            return Figures(_FAILED, np.full(len(plants), 1e3), np.full(self.model.m, 1e3))
        P, errors, (p, m) = self.plant, self.errors[plants], self.plant.shape[1:]
        S = np.eye(p) - P @ Q
        at_outputs, fed_back, turn = S[None], Q[None], np.zeros(1)
        if len(plants) > 1:
            ratios = np.eye(p) + errors @ Q
            changed = _inverse(ratios)
            at_outputs, fed_back = S @ changed, Q @ changed
            # A plant whose return difference turns away from the fit's may not be held.
            turn = np.abs(np.angle(ratios[..., 0, 0] if p == 1 else np.linalg.det(ratios))).max(1)
        peaks = _largest(at_outputs)
        if p + m > 2:
            peaks = np.maximum(peaks, _largest(np.eye(m) - fed_back @ (P + errors)))
        peaks = peaks * np.maximum(turn / 2, 1) ** 8
        loads = (S @ P / (1 - 1 / self._z)).real.reshape(len(P), -1)
        jitter = np.sqrt(self._widths @ (np.abs(Q) ** 2 @ self.noise**2) / np.pi)
        # The frequencies end somewhere, and an error that outlasts them must still count.
        slowest = np.abs(1 - np.linalg.eigvals(self.loads.A - L @ self.loads.C)).min()
        error = np.abs(self._times @ loads).sum() * (1 + self.frequencies[0] / (slowest + 1e-15))
        return Figures(error + 1e-100, peaks, jitter + 1e-12)

    def response_time(self, x: Array) -> float:
        """Return the integral absolute error after a unit offset that the inputs can cancel."""
        P, Q = self.plant, self.answer(x)[0]
        T = P @ Q
        steps = self._times @ ((T[0].real - T) / (1 - 1 / self._z)).real.reshape(len(P), -1)
        return float(max(np.abs(steps).sum(axis=0).reshape(T.shape[1:]).diagonal().max(), 1.0))

    def target_rate(self, x: Array, peak: float, held: Array) -> float:
        """Return the fastest filter on the loads whose path through the target keeps the peak.

        At worst the cost takes back all that the feedback gives; `held` is the plant's answer.
        """
        (Q, innovations, L), p = self.answer(x), self.model.p
        estimate = L[-p:] @ innovations / (self._z - 1)
        own = _sizes(np.eye(p) - self.plant @ Q)
        path = _sizes((held @ self.loads.at_inputs + self.loads.at_outputs) @ estimate)
        room = max(peak, own.max()) + _ROOM_FOR_COST - own
        rates = np.geomspace(0.5, 1e-3 / self.response_time(x), 60)[:, None]
        added = np.abs(rates / (self._z.ravel() - 1 + rates)) * path / max(path[0], 1.0)
        # Within the filter's band the steady state rules, and that is the cost's to choose.
        steady = (self.frequencies < 2 * rates) & (own < own[0] + 0.5)
        kept = np.append(((added <= room) | steady).all(axis=1)[:-1], True)
        return float(rates[kept.argmax(), 0])


def jitter_aimed_at(found: Identification, jitter: float) -> float:
    """Keep in hand what another record's noise and moves would differ by."""
    return jitter / (1 + 5 / np.sqrt(sum(map(len, found.records))))


def tune(found: Identification, peak: float, jitter: float, planned: Dynamics) -> Tuning:
    """`planned` is the prediction model, from the planned input to the scaled (u, y)."""
    loop, m, jitter = Loop(found), found.model.m, jitter_aimed_at(found, jitter)
    every = np.arange(len(loop.errors))
    plants = every if loop.plant[0].size == 1 else every[:1]

    @cache
    def measured(*x: float) -> tuple[float, Array]:
        """Return the logarithms of the error, and of each bound's share that is used."""
        figures = loop.figures(np.array(x), plants)
        used = (
            np.maximum(figures.peaks - 1, 1e-3) / (peak - 1),
            figures.jitter.max(keepdims=True) / jitter,
        )
        return np.log(figures.error), np.log(np.concatenate(used))

    def merit(x: Array) -> float:
        error, used = measured(*x)
        return error + _EXCESS_PRICES @ np.maximum([used[:-1].max(), used[-1]], 0)

    def improved(x: Array) -> Array:
        # A new K takes long with a long dead time.
        moving = [0, 1] + [2] * (len(found.model.dynamics.A) < 80) + [3] * (found.model.p > 1)
        free = len(moving)
        kinds = np.append(np.zeros(len(plants), int), 1)

        def whole(v: Array) -> Array:
            point = x.copy()
            point[moving] = v[:free]
            return point

        used = measured(*x)[1]
        result = minimize(
            lambda v: measured(*whole(v))[0] + _EXCESS_PRICES @ v[free:],
            np.append(x[moving], np.maximum([used[:-1].max(), used[-1]], 0)),
            method="SLSQP",
            bounds=[_BOX[k] for k in moving] + [(0, None)] * 2,
            constraints={"type": "ineq", "fun": lambda v: v[free:][kinds] - measured(*whole(v))[1]},
            options={"maxiter": 25, "ftol": 2e-3 if loop.plant[0].size > 1 else 2e-4, "eps": 1e-3},
        )
        return min(whole(result.x), x, key=merit)

    def calmed(x: Array) -> Array:
        """Return the boldest gains of this shape that keep both bounds, if any do."""
        calmer = np.eye(4)[0]
        low, high = 0.0, 0.02
        if measured(*x)[1].max() <= 1e-3:
            return x
        while measured(*x - high * calmer)[1].max() > 0:
            if high > 15:
                return x
            low, high = high, 4 * high
        while high - low > 0.02 + 0.05 * high:
            middle = (low + high) / 2
            low, high = (
                (middle, high) if measured(*x - middle * calmer)[1].max() > 0 else (low, middle)
            )
        return x - high * calmer

    starts = [
        np.array([noise, rate, weight, 0.3])
        for noise in np.arange(-16.0, 3.0, 3.0)
        for rate, weight in ((-1.0, -7.0), (-3.0, -2.0))
    ]
    x = improved(min(starts, key=merit))
    for last in (False, True)[len(plants) == len(every) :]:
        peaks = loop.figures(x, every).peaks
        if peaks.max() > 1.03 * peak and not last:  # only the plants that bind join the search
            plants = np.unique([0, *np.argsort(peaks)[-2:]])
            measured.cache_clear()
            x = improved(calmed(x))
    plants = every
    measured.cache_clear()
    x = calmed(x)
    if (figures := loop.figures(x, every)).error >= _FAILED:
        raise ValueError(OUT_OF_REACH)
    moved = response(planned, loop.frequencies)
    held = moved[:, m:] @ np.linalg.pinv(planned.rest()[1][:m].round(9), 1e-9)
    return Tuning(
        loop.regulator(x[2])[0], loop.observer(x), loop.target_rate(x, peak, held),
        loop.response_time(x),
        float(figures.peaks[0]), float(figures.peaks.max()), figures.jitter, loop.doubted,
    )  # fmt: skip


def _frequencies(found: Identification) -> Array:
    poles, delay = np.linalg.eigvals(found.model.plant.core.A), found.statistics.delay.max()
    slowest = np.abs(1 - poles).clip(1 / sum(map(len, found.records))).min(initial=1.0)
    lowest = min(2e-2 * slowest, 2e-2 / (delay + 1), 5e-4)
    ringing = poles[(poles.imag > 0) & (1 - np.abs(poles) < 0.2 * np.angle(poles))]
    around = np.angle(ringing) + np.outer([-1, 0, 1], np.abs(1 - np.abs(ringing)) + 1e-4)
    decades = np.geomspace(lowest, np.pi, round(20 * np.log10(np.pi / lowest)))
    return np.unique(
        np.r_[decades, np.linspace(0.2, np.pi, 20 + 3 * delay), around.ravel()]
        .clip(lowest, np.pi)
        .round(10)
    )


def _step_weights(w: Array) -> Array:
    """Return the map from a transform's real part to its signal, weighted for a sum over time."""
    times = np.unique(np.r_[np.arange(20), np.geomspace(20, 1 / w[0], 90).round()])
    t, slopes = (
        np.maximum(times, 1e-2)[:, None],
        np.diff(np.eye(len(w)), axis=0) / np.diff(w)[:, None],
    )
    inverse = 2 / np.pi * (np.diff(np.cos(t * w), axis=1) / t**2) @ slopes
    inverse[0] = (inverse[0] + 2 * np.eye(len(w))[-1]) / 2
    return np.gradient(times)[:, None] * inverse


def _product(matrices: Array, matrix: Array) -> Array:
    """Return `matrices @ matrix` as one product, which is quicker than one for each frequency."""
    return (matrices.reshape(-1, len(matrix)) @ matrix).reshape(*matrices.shape[:-1], -1)


def _inverse(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def _sizes(matrices: Array) -> Array:
    """Return each matrix's largest singular value."""
    if matrices.shape[-1] == 1:
        return np.abs(matrices[..., 0, 0])
    return np.sqrt(np.linalg.eigvalsh(matrices @ matrices.conj().swapaxes(-1, -2))[..., -1].clip(0))


def _largest(matrices: Array) -> Array:
    """Return the peak over frequency for each plant. Powers show cheaply where it can lie."""
    if matrices.shape[-1] == 1:
        return _sizes(matrices).max(axis=1)
    squares = matrices @ matrices.conj().swapaxes(-1, -2)
    powers = squares @ squares
    powers = (powers @ powers).view(float).reshape(*squares.shape[:2], -1)
    likely = np.argsort(np.einsum("pwk,pwk->pw", powers, powers), axis=1)[:, -12:]
    return np.sqrt(
        np.linalg.eigvalsh(squares[np.arange(len(squares))[:, None], likely]).max((1, 2))
    )
