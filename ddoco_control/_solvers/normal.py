"""Least squares through its normal equations."""

from typing import Protocol, Self, TypeVar

import numpy as np
from scipy.linalg import lapack

from .._checks import Array

FIXED = 1e30  # a ridge that holds an unknown where it is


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
        for _attempt in range(6):
            trial = fit.moved(damping)
            if trial.loss < fit.loss:
                break
            damping *= 20
        else:
            break
        gained = fit.count * (1 - trial.loss / fit.loss)
        fit, damping = trial, max(damping / 20, 1e-12)
        if gained < 0.1:
            break
    return fit
