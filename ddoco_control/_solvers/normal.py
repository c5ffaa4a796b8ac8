"""Least squares through its normal equations."""

from typing import Protocol, Self, TypeVar

import numpy as np
from scipy.linalg import lapack

from .._checks import Array

FIXED = 1e30  # a ridge that holds an unknown where it is
_NEGLIGIBLE_GAIN = 0.2  # in -2 log likelihood, where a spare unknown gains 1
_ATTEMPTS = 5
_STIFFENING = 20.0


def solve_definite(matrix: Array, right: Array, ridge: float | Array = 1e-13) -> Array:
    """Solve normal equations, with a relative ridge for what the data leave open."""
    if not matrix.size or not right.size:
        return np.zeros(right.shape)
    diagonal = np.abs(matrix.diagonal())
    size = np.sqrt(diagonal + (1e-20 * diagonal.max() + 1e-200))
    scaled = matrix / size / size[:, None]
    scaled.flat[:: len(size) + 1] += ridge
    wanted = (right.T / size).T
    _, solution, failed = lapack.dposv(scaled, wanted)
    if failed:
        solution = np.linalg.lstsq(scaled, wanted, rcond=1e-11)[0]
    return (solution.T / size).T


def covariance_root(matrix: Array) -> Array:
    """Return R such that R Rᵀ inverts normal equations, but for directions that change nothing."""
    if not matrix.size:
        return matrix
    size = np.sqrt(np.abs(matrix.diagonal()) + 1e-200)
    values, vectors = np.linalg.eigh(matrix / size / size[:, None])
    kept = values > 1e-13 * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept]) / size[:, None]


class Improvable(Protocol):
    loss: float
    count: int

    def moved(self, damping: float) -> Self: ...


Fit = TypeVar("Fit", bound=Improvable)


def refine(fit: Fit, iterations: int) -> Fit:
    """Take Levenberg-Marquardt steps until one gains less than chance would."""
    damping = 1e-5
    for _ in range(iterations):
        for _attempt in range(_ATTEMPTS):
            trial = fit.moved(damping)
            gained = fit.count * (1 - trial.loss / (fit.loss + 1e-300))
            if gained > -_NEGLIGIBLE_GAIN:
                break
            damping = max(_STIFFENING * damping, 1e-4)
        if gained > 0:
            fit = trial
        if not gained > _NEGLIGIBLE_GAIN:
            break
        damping = max(damping / _STIFFENING, 1e-12)
    return fit
