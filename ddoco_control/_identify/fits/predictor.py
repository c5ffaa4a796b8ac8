"""A steady Kalman predictor: its innovations, and how they change with the model behind it.

The predictor is stable even where the plant is not, so its errors can score any linear plant.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._base.checks import Array
from ..._model.dynamics import observability
from ..._numerics.extension import lfilter
from ..._numerics.normal import solve_definite
from ..._numerics.riccati import lq_cost

_FLOOR = 1e-100  # keeps a decaying state out of the slow denormals
_REWEIGHTINGS = 3


class NoisyPlant(NamedTuple):
    """x⁺ = A x + B u + E v + w, y = C x + D u + v, for white w and v of covariance Q and R.

    A leading axis holds several of them.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    E: Array
    Q: Array
    R: Array


class Run(NamedTuple):
    """The predictor's pass through one piece, from the initial state that suits it best."""

    inputs: Array
    seen: Array  # (output, time)
    states: Array
    innovations: Array  # 0 where a reading is lost
    free: Array  # (state, output and time): what an initial state adds to the predictions


class Predictor:
    """x̂⁺ = A x̂ + B u + K e, for the innovations e = y - C x̂ - D u."""

    def __init__(self, plant: NoisyPlant) -> None:
        self.plant = plant
        A, _, C, _, E, Q, R = plant
        uncorrelated = A - E @ C
        self._covariance = lq_cost(uncorrelated.T, C.T, Q, R)
        self._precision = np.linalg.inv(C @ self._covariance @ C.T + R)
        self._correction = uncorrelated @ self._covariance @ C.T @ self._precision
        self.K = E + self._correction
        self.F = A - self.K @ C

    def run(self, inputs: Array, readings: Array) -> Run:
        """A lost reading corrects nothing."""
        A, B, C, D, *_ = self.plant
        n = len(A)
        length = inputs.shape[1]
        seen = np.isfinite(readings)
        unexplained = np.where(seen, readings - D @ inputs, 0.0)
        drive = np.zeros((1, length, n))
        drive[0, 1:] = (B @ inputs + self.K @ unexplained).T[:-1]
        if seen.all():
            forced = recursion(self.F, drive)[0]
            powers = observability(self.F, np.eye(n), length).transpose(2, 0, 1)
        else:
            pulses = np.zeros((n, length, n))
            pulses[:, 0] = np.eye(n)
            both = recursion(A - self.K * seen.T[:, None] @ C, np.concatenate([drive, pulses]))
            forced, powers = both[0], both[1:]
        free = (C @ powers.transpose(0, 2, 1) * seen).reshape(n, -1)
        errors = (unexplained - C @ forced.T) * seen
        start = _likeliest_start(free.reshape(n, *errors.shape).transpose(1, 0, 2), errors)
        states = forced.T + np.einsum("i,itj->jt", start, powers)
        return Run(inputs, seen, states, errors - (start @ free).reshape(errors.shape), free)

    def gain_derivatives(self, changes: NoisyPlant) -> Array:
        """Return the change of K for each change of the plant, from the Riccati equation's own."""
        C, E = self.plant.C, self.plant.E
        F, P, L = self.F, self._covariance, self._correction
        n = len(F)
        dF = changes.A - changes.E @ C - (E + L) @ changes.C
        half = dF @ (P @ F.T)
        source = half + half.transpose(0, 2, 1) + changes.Q + L @ changes.R @ L.T
        stein = np.eye(n * n) - (F[:, None, :, None] * F[None, :, None, :]).reshape(n * n, -1)
        sources = source.reshape(-1, n * n).T
        try:
            dP = np.linalg.solve(stein, sources).T.reshape(-1, n, n)
        except np.linalg.LinAlgError:  # a mode on the unit circle that no reading corrects
            dP = np.linalg.lstsq(stein, sources, rcond=None)[0].T.reshape(-1, n, n)
        moved = (dF @ P + F @ dP) @ C.T + F @ P @ changes.C.transpose(0, 2, 1) - L @ changes.R
        return changes.E + moved @ self._precision

    def jacobian(self, run: Run, changes: NoisyPlant, dK: Array) -> Array:
        """Return the predictions' change for each change of the plant: (output, change, time).

        Where readings are lost it is that of the mean predictor, which is near enough for a step.
        """
        A, _, C, *_ = self.plant
        count, n, p = dK.shape
        K = self.K * run.seen.mean(axis=1)
        signals = np.vstack([run.states, run.inputs, run.innovations])
        direct = np.concatenate([changes.C, changes.D, np.zeros((count, p, p))], axis=2)
        driven = np.concatenate([changes.A, changes.B, dK], axis=2) - K @ direct
        rows = direct.transpose(1, 0, 2).reshape(p * count, -1) @ signals
        for weights, filtered in _resolvent(A - K @ C, C, signals):
            rows += (weights @ driven).transpose(1, 0, 2).reshape(p * count, -1) @ filtered
        return rows.reshape(p, count, -1) * run.seen[:, None]


def _likeliest_start(free: Array, errors: Array) -> Array:
    """Weigh each output by the variance that is left of it, as the likelihood does."""
    grams = free @ free.transpose(0, 2, 1)
    shared = free @ errors[..., None]
    weights = np.ones((len(errors), 1, 1))
    for _ in range(_REWEIGHTINGS if len(errors) > 1 else 1):
        start = solve_definite(np.sum(weights * grams, 0), np.sum(weights * shared, 0)[:, 0])
        weights[:, 0, 0] = 1 / (np.sum((errors - start @ free) ** 2, axis=1) + _FLOOR)
    return start


def recursion(transitions: Array, drives: Array) -> Array:
    """Return x_t = F_{t-1} x_{t-1} + drive_t, for drives as (run, time, state).

    That is a banded triangular system, so LAPACK does the loop over time.
    """
    runs, length, n = drives.shape
    band = np.zeros((length, n, 2 * n))
    for column in range(n):
        band[:, column, n - column : 2 * n - column] = -transitions[..., column]
    right = drives.reshape(runs, -1).T + _FLOOR
    states, _ = lapack.dtbtrs(band.reshape(-1, 2 * n).T, right, uplo="L", diag="U")
    return states.T.reshape(drives.shape)


def _resolvent(F: Array, C: Array, signals: Array) -> Iterator[tuple[Array, Array]]:
    """Yield matrices M and filtered signals φ(z) s such that C (zI - F)⁻¹ = Σ M φ(z).

    This is Newton's form of the resolvent, two poles at a time, which holds for repeated poles too.
    The slowest come last, so that no term is much larger than the sum.
    """
    poles = np.linalg.eigvals(F)
    real = np.sort(poles[poles.imag == 0].real)
    real = np.append(np.zeros(len(real) % 2), real)
    pairs = [*real.reshape(-1, 2), *([pole, pole.conjugate()] for pole in poles[poles.imag > 0])]
    for first, second in sorted(pairs, key=lambda pair: abs(pair[1])):
        total = (first + second).real
        product = (first * second).real
        once = lfilter([0.0, 1.0], [1.0, -total, product], signals + _FLOOR)
        signals = np.zeros_like(once)
        signals[:, 1:] = once[:, :-1]
        later = C @ F - total * C
        yield C, once
        yield later, signals
        C = later @ F + product * C
