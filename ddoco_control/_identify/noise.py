"""The noise model v = C/D e of an output: drift, unmeasured loads and the sensor's own noise."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from .._checks import Array
from .._solvers.normal import solve_definite
from .experiments import Gaps

LEAST_VARIANCE = 1e-13  # of an innovation: below it, a fit's own rounding would choose the model
_FIRST_GUESSES = [(c, d) for d in (0.5, 0.9, 0.98, 1.0) for c in (-0.3, 0.3, 0.7, 0.9) if c < d]


class Noise(NamedTuple):
    """Two monic polynomials in 1/z, of one degree."""

    C: Array
    D: Array

    @property
    def order(self) -> int:
        return len(self.C) - 1

    def whitened(self, rows: Array, gaps: Gaps) -> Array:
        """Return the innovations of each row, at the readings that were not lost."""
        return gaps.kept(lfilter(self.D, self.C, gaps.bridged(rows)) if self.order else rows)

    def innovations(self, rows: Array, gaps: Gaps) -> Array:
        """Return the same, less what the filter's initial state explains."""
        rows, starts = self.whitened(rows, gaps), self.transients(gaps)
        return (
            rows - solve_definite(starts @ starts.T, starts @ rows.T).T @ starts
            if self.order
            else rows
        )

    def transients(self, gaps: Gaps) -> Array:
        """Return how the filter's unknown initial state shows in the innovations."""
        pulses = np.eye(self.order, len(gaps.seen)) + 1e-100  # keeps the tail out of the denormals
        return gaps.kept(lfilter([1.0], self.C, pulses) if self.order else pulses)

    def derivatives(self, residual: Array, innovations: Array, gaps: Gaps) -> Array:
        """Return minus the innovations' derivatives with respect to C and then D."""
        both = np.zeros((2, self.order + len(residual)))
        both[0, self.order :][gaps.seen], both[1, self.order :] = (
            innovations,
            -gaps.bridged(residual),
        )
        both, rows = lfilter([1.0], self.C, both), np.zeros((2, self.order, len(residual)))
        for lag in range(1, self.order + 1):
            rows[:, lag - 1] = both[:, self.order - lag : -lag]
        return gaps.kept(rows.reshape(2 * self.order, len(residual)))

    def moved(self, step: Array) -> "Noise":
        C, D = (
            np.append(1.0, old[1:] + by) for old, by in zip(self, np.split(step, 2), strict=True)
        )
        return Noise(within(C, 0.99), within(D, 1.0))

    def raised(self) -> "Noise":
        """Return nearly the same model, with one more pole and zero."""
        return Noise(np.convolve(self.C, [1, -0.3]), np.convolve(self.D, [1, -0.4]))


WHITE = Noise(np.ones(1), np.ones(1))
DRIFTING = Noise(np.array([1.0, -0.7]), np.array([1.0, -0.99]))


def roots(polynomial: Array) -> Array:
    if len(polynomial) <= 2:
        return -polynomial[1:]
    companion = np.eye(len(polynomial) - 1, k=-1)
    companion[0] = -polynomial[1:]
    return np.linalg.eigvals(companion)


def within(polynomial: Array, radius: float) -> Array:
    """Pull a polynomial's roots back to the radius."""
    found = roots(polynomial)
    sizes = np.abs(found)
    if sizes.max(initial=0.0) <= radius:
        return polynomial
    return np.poly(found * radius / np.maximum(sizes, radius)).real


def information(square: float, count: int, unknowns: float) -> float:
    """Return the Bayesian information criterion of innovations with this sum of squares."""
    count = max(count, 2)
    few = 2 * unknowns * (unknowns + 1) / max(count - unknowns - 1, 1)  # as in the corrected AIC
    return count * math.log(square / count + LEAST_VARIANCE) + unknowns * math.log(count) + few


def first_order(residuals: Sequence[Array], gaps: Sequence[Gaps]) -> Noise:
    """Return the best of a few first-order models for these residuals."""

    def square(noise: Noise) -> float:
        pairs = zip(residuals, gaps, strict=True)
        return sum(np.sum(noise.innovations(v, g) ** 2) for v, g in pairs)

    return min((Noise(np.array([1, -c]), np.array([1, -d])) for c, d in _FIRST_GUESSES), key=square)


def sensor_noise(residuals: Sequence[Array]) -> Array:
    """Return each output's white noise: what is left in second differences, which drift is not."""
    bends = np.hstack([np.diff(rows[:, np.isfinite(rows).any(axis=0)], 2) for rows in residuals])
    plain = np.sqrt(mean_square(np.hstack(residuals)))
    return np.where(np.isfinite(bends).sum(axis=1) > 10, np.sqrt(mean_square(bends) / 6), plain)


def mean_square(errors: Array) -> Array:
    return np.nansum(errors**2, axis=1) / np.maximum(np.isfinite(errors).sum(axis=1), 1)
