"""The one optimiser of every fit: Levenberg-Marquardt steps, on its normal equations."""

from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np
from scipy.linalg import lapack

from .._base.checks import Array
from . import extension

FIXED = 1e30  # a ridge that holds an unknown where it is
_ROUNDING = 1e-13
_LEAST_DAMPING = 1e-10
_NEGLIGIBLE_GAIN = 0.2  # in -2 log likelihood, where a spare unknown gains 1
_ATTEMPTS = 5
_STIFFENING = 20.0


def solve_definite(matrix: Array, right: Array, ridge: float | Array = _ROUNDING) -> Array:
    """Solve normal equations, with a relative ridge for what the data leave open."""
    if not matrix.size or not right.size:
        return np.zeros(right.shape)
    if (solution := extension.solved_definite(matrix, right, ridge)) is not None:
        return solution
    diagonal = np.abs(matrix.diagonal())
    size = np.sqrt(diagonal + (1e-20 * diagonal.max() + 1e-200))
    scaled = matrix / size / size[:, None]
    scaled.flat[:: len(size) + 1] += ridge
    wanted = (right.T / size).T
    _, solution, failed = lapack.dposv(scaled, wanted)
    if failed:
        solution = np.linalg.lstsq(scaled, wanted, rcond=1e-11)[0]
    return (solution.T / size).T


class Normal(NamedTuple):
    """A fit's normal equations at its present unknowns, and the steps that it may take."""

    matrix: Array
    gradient: Array
    linear: Array  # marks the unknowns in which the fit is linear, and which need no damping
    fixed: Array | None = None  # marks those that stay as they are
    bounds: Array | None = None  # a row w for each bound that is reached: w · step ≥ 0

    @property
    def free(self) -> Array:
        return np.ones(len(self.gradient), bool) if self.fixed is None else ~self.fixed

    def step(self, damping: float) -> Array:
        return self._step_and_active_bounds(damping)[0]

    def _step_and_active_bounds(self, damping: float) -> tuple[Array, Array]:
        """Hold each bound that the step would cross, the worst first."""
        bounds = np.zeros((0, len(self.gradient))) if self.bounds is None else self.bounds
        ridge = np.where(self.free, np.where(self.linear, _ROUNDING, damping), FIXED)
        solved = solve_definite(self.matrix, np.vstack([bounds, self.gradient]).T, ridge)
        step = solved[:, -1]
        active: list[int] = []
        for _ in bounds:
            room = bounds @ step
            room[active] = 0.0
            if room.min() >= 0:
                break
            active.append(int(room.argmin()))
            held = bounds[active]
            forces = solve_definite(held @ solved[:, active], held @ solved[:, -1])
            step = solved[:, -1] - solved[:, active] @ forces
        return step, bounds[active]

    def promise(self) -> float:
        """Return by how much a full step would cut the squares, were the fit linear."""
        return float(self.gradient @ self.step(_LEAST_DAMPING))

    def of_last(self, count: int) -> tuple[Array, Array]:
        """Return the matrix and the gradient of the last unknowns, with the others solved for."""
        last = np.arange(len(self.gradient)) >= len(self.gradient) - count
        others = self.free & ~last
        whole = np.column_stack([self.matrix[:, last], self.gradient])
        solved = solve_definite(self.matrix[np.ix_(others, others)], whole[others], _LEAST_DAMPING)
        left = whole[last] - whole[others, :-1].T @ solved
        return left[:, :-1], left[:, -1]

    def covariance_root(self) -> Array:
        """Return R such that R Rᵀ inverts the matrix, but for directions that change nothing."""
        free = self.free
        matrix = self.matrix[np.ix_(free, free)]
        size = np.sqrt(np.abs(matrix.diagonal()) + 1e-200)
        values, vectors = np.linalg.eigh(matrix / size / size[:, None])
        kept = values > _ROUNDING * values.max(initial=0.0)
        root = np.zeros((len(free), kept.sum()))
        root[free] = vectors[:, kept] / np.sqrt(values[kept]) / size[:, None]
        held = self._step_and_active_bounds(_LEAST_DAMPING)[1] @ root
        return root - root @ np.linalg.pinv(held) @ held


class Improvable(Protocol):
    loss: float
    count: int  # of the innovations

    @property
    def normal(self) -> Normal: ...

    def stepped(self, step: Array) -> Self: ...


Fit = TypeVar("Fit", bound=Improvable)


def refine(fit: Fit, iterations: int) -> Fit:
    """Take Levenberg-Marquardt steps until one gains less than chance would."""
    damping = 1e-5
    for _ in range(iterations if np.isfinite(fit.loss) else 0):
        for _attempt in range(_ATTEMPTS):
            trial = fit.stepped(fit.normal.step(damping))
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
