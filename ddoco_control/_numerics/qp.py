"""The one quadratic program: the point nearest the origin within linear bounds.

Every QP here is brought to this form by whitening its Hessian beforehand. That keeps CasADi's
`daqp` away from the semidefinite Hessians on which it fails, and gives each QP a unique answer.
"""

from collections.abc import Iterable
from typing import NamedTuple

import casadi
import numpy as np
from scipy.linalg import lapack

from .._base.checks import Array
from .._base.constants import NO_INFLUENCE
from .buffers import Buffered

TOLERANCE = 1e-10
ACCEPTED = 1e-7  # largest violation, beside the size of the problem, of an answer that is used
_BALANCED = 1e-3  # the same for the forces; a point that is only feasible is no answer


class SolverFailure(ArithmeticError, RuntimeError):
    """The QP gave no usable answer."""


def whiten(matrix: Array) -> Array:
    """Return the upper triangle T with Tᵀ matrix T = I."""
    if not matrix.size:
        return matrix
    factor, failed = lapack.dpotrf(matrix)
    if failed:
        raise SolverFailure("the QP's Hessian is not positive definite")
    return lapack.dtrtri(factor)[0]


def solve(matrix: Array, right: Array) -> Array:
    if not matrix.size or not right.size:
        return right
    _, solution, failed = lapack.dposv(matrix, right)
    if failed:
        raise SolverFailure("the QP's Hessian is not positive definite")
    return solution


class Solver:
    """CasADi's QP solver for one size of problem, built once."""

    def __init__(self, constraints: int, variables: int) -> None:
        shapes = {
            "h": casadi.Sparsity.diag(variables),
            "a": casadi.Sparsity.dense(constraints, variables),
        }
        settings = {"primal_tol": TOLERANCE, "iter_limit": 100 + 20 * (constraints + variables)}
        function = casadi.conic(
            "nearest", "daqp", shapes, {"error_on_fail": False, "daqp": settings}
        )
        self._call = Buffered(function)
        self._given = dict(zip(function.name_in(), self._call.arguments, strict=True))
        self._found = dict(zip(function.name_out(), self._call.results, strict=True))
        self._given["h"][:] = 1.0
        self._given["lbx"][:] = -np.inf
        self._given["ubx"][:] = np.inf

    def solve(self, rows: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the point and the multipliers, unchecked."""
        self._given["a"][:] = rows.ravel("F")
        self._given["lba"][:] = low
        self._given["uba"][:] = high
        self._found["x"][:] = np.nan
        self._call.evaluate()
        return self._found["x"].copy(), self._found["lam_a"]


class Solution(NamedTuple):
    point: Array
    active: Array  # the rows that hold it back
    at_high: Array  # for each of those
    forces: Array  # and the size of its Lagrange multiplier
    cost: float = 0.0  # but for a constant, which no bound changes

    def of_first(self, rows: int) -> "Solution":
        """Return it with no word of any later rows."""
        kept = self.active < rows
        return self._replace(
            active=self.active[kept], at_high=self.at_high[kept], forces=self.forces[kept]
        )


class Nearest:
    """Minimise ‖s‖ subject to low ≤ rows @ s ≤ high, for fixed rows and changing bounds."""

    def __init__(self, rows: Array, solvers: "Solvers") -> None:
        sizes = np.linalg.norm(rows, axis=1)
        movable = sizes > NO_INFLUENCE * sizes.max()
        self._movable = None if movable.all() else movable
        self._sizes = np.where(movable, sizes, 1.0)
        self._rows = np.asfortranarray(rows / self._sizes[:, None])
        self._solvers = solvers
        self._active: Array | None = None
        self._sides = np.zeros(0)

    def solve(self, low: Array, high: Array, reuse: bool = True) -> Solution | None:
        """Return the nearest point, or None if there is none or the solver fails."""
        low, high = self._relative(low, high)
        if reuse and (found := self._on_last_active_set(low, high)):
            return found
        self._active = None
        # The solver's tolerance is absolute, so a far point may need a larger unit.
        far = max(low.max(), -high.min(), 1.0)
        answer = self._checked(low, high, 1.0) or (far > 1 and self._checked(low, high, far))
        if not answer:
            return None
        point, multipliers = answer
        self._active = np.flatnonzero(multipliers)
        self._sides = np.sign(multipliers[self._active])
        self._inverse: Array | None = None
        # Large multipliers leave rounding error, which one step of refinement removes.
        rows = self._rows[self._active]
        left = np.where(self._sides > 0, high[self._active], low[self._active]) - rows.dot(point)
        if TOLERANCE < np.abs(left).max(initial=0.0) < 1e-3:
            point += np.linalg.lstsq(rows, left, rcond=1e-10)[0]
        return self._solution(point, self._active, multipliers[self._active])

    def _checked(self, low: Array, high: Array, unit: float) -> tuple[Array, Array] | None:
        """The solver can report success with NaN, and returns numbers when it fails."""
        solver = self._solvers[self._rows.shape]
        try:
            point, multipliers = (
                unit * one for one in solver.solve(self._rows, low / unit, high / unit)
            )
        except RuntimeError:
            return None
        size = 1.0 + np.abs(point).max()
        if not (size < np.inf and self._excess(point, low, high) <= min(ACCEPTED * size, 1e-3)):
            return None
        imbalance = np.abs(point + multipliers.dot(self._rows)).max()
        return (point, multipliers) if imbalance <= _BALANCED * size else None

    def _relative(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the bounds of the rows at unit length. One that cannot be moved has none."""
        low = low / self._sizes
        high = high / self._sizes
        if self._movable is None:
            return low, high
        return np.where(self._movable, low, -np.inf), np.where(self._movable, high, np.inf)

    def _solution(self, point: Array, active: Array, forces: Array) -> Solution:
        return Solution(point, active, self._sides > 0, np.abs(forces) / self._sizes[active])

    def _excess(self, point: Array, low: Array, high: Array) -> float:
        values = self._rows.dot(point)
        return np.maximum(values - high, low - values).max()

    def _on_last_active_set(self, low: Array, high: Array) -> Solution | None:
        """Return the answer if the same bounds are active as last time, which they mostly are."""
        if self._active is None or not len(self._active):
            return None
        if self._inverse is None:
            self._active_rows = self._rows[self._active]
            factor, failed = lapack.dpotrf(self._active_rows.dot(self._active_rows.T))
            if failed or factor.diagonal().min() < 1e-3:
                self._active = None
                return None
            self._inverse = factor
        bounds = np.where(self._sides > 0, high[self._active], low[self._active])
        forces = lapack.dpotrs(self._inverse, bounds)[0]
        if not (forces * self._sides).max() <= 0:
            return None
        point = forces.dot(self._active_rows)
        if not self._excess(point, low, high) <= TOLERANCE:
            return None
        return self._solution(point, self._active, forces)


class Solvers(dict[tuple[int, ...], Solver]):
    """Solvers by the shape of their rows, built at design so that no step waits for one."""

    def __init__(self, shapes: Iterable[tuple[int, int]]) -> None:
        super().__init__({shape: Solver(*shape) for shape in shapes})

    def __missing__(self, shape: tuple[int, ...]) -> Solver:
        return self.setdefault(shape, Solver(*shape))

    def nearest(self, rows: Array) -> Nearest:
        return Nearest(rows, self)
