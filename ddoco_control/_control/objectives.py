"""What the β-step minimises: the size of the correction, or with `replan` the plan's cost.

Both have the form ½ cᵀ hessian c + cᵀ coupling g over a change c of a base plan, subject to
terminal.rows @ c = required @ g, where g = residual @ state. So c = gain @ g.
"""

import numpy as np

from .._checks import Array
from .._model.dynamics import observability, toeplitz
from .._solvers.algebra import NUMPY, Algebra, Matrix
from .equations import Equations
from .terminal import Terminal

# With no input weight a replanned loop is deadbeat. The floors are shares of the weight that an
# input has through the steady-state outputs. A first move is about 1/√share of the target's.
_FLOOR, _CAUTIOUS_FLOOR, _NUMERICAL_FLOOR = 0.01, 0.05, 1e-8


class SmallestCorrection:
    """The paper's rule: min ‖Qβ‖, where g is the terminal residual g_t of the shifted plan."""

    replans = False

    def __init__(self, equations: Equations, terminal: Terminal, norm: Array | None) -> None:
        """`norm` is the reduced Q; None weighs each scaled input alike."""
        self.residual = terminal.of_state @ equations.state_error
        self.residual -= terminal.rows @ equations.plan_error
        self.required = np.eye(len(terminal.rows))
        gain, size = terminal.rows.T, terminal.rows.shape[1]
        hessian = np.eye(size)
        if norm is not None:
            free = terminal.free
            gain = gain - free @ np.linalg.lstsq(norm @ free, norm @ gain, rcond=1e-13)[0]
            hessian = norm.T @ norm * (size / np.sum(norm**2))
        self._gain, self._hessian = gain, hessian

    def floored(self, hessian: Matrix, algebra: Algebra = NUMPY) -> Matrix:
        return hessian

    def gain(self, floored: Matrix, algebra: Algebra = NUMPY) -> Matrix:
        return self._gain

    def quadratic(self, floored: Matrix, algebra: Algebra = NUMPY) -> tuple[Matrix, Matrix]:
        return self._hessian, np.zeros(self._gain.shape)


class Replanning:
    """min Σ ½‖z_k - zˢ‖² in the cost's Hessian, where g is the state less its value at rest."""

    replans = True

    def __init__(self, equations: Equations, terminal: Terminal, exact: bool) -> None:
        prediction, depth = equations.prediction, equations.horizon + 1
        (A, _, C, _), m = prediction.planned, prediction.m
        self.residual, self.required = equations.state_error, terminal.of_state
        self._least, self._free, self._exact = terminal.rows.T @ self.required, terminal.free, exact
        unforced = observability(A, C, depth).reshape(depth * len(C), len(A))
        forced = toeplitz(prediction.planned, depth)
        # The predicted z at each planned sample: by the change and g, or by the free part and g.
        self._predictions = np.hstack([forced, unforced])
        self._by_unknown = np.hstack([forced @ self._free, forced @ self._least + unforced])
        self._along_free = self._by_unknown[:, : self._free.shape[1]].T.copy()
        self._steady, self._inputs = prediction.rest[1][:, :m], np.eye(len(C), m)
        self._variance = prediction.scale[:m] ** 2

    def floored(self, hessian: Matrix, algebra: Algebra = NUMPY) -> Matrix:
        """Return the cost's Hessian with a floor under each input's weight."""
        m, at_least = len(self._variance), algebra.maximum
        own = algebra.diag(hessian)[:m] * self._variance
        effect = algebra.diag(self._steady.T @ hessian @ self._steady)
        effect = at_least(effect, algebra.total(effect) / m)  # an input may act only in passing
        if self._exact:
            floor = _FLOOR * effect * (own <= 0)
        else:  # a fit errs most in fast moves, so even a stated weight is not taken on trust
            floor = effect * at_least(_CAUTIOUS_FLOOR * (own <= 1e-4 * effect), _FLOOR)
        floor = at_least(floor, _NUMERICAL_FLOOR * algebra.total(at_least(effect, own)) + 1e-30)
        raised = at_least(floor - own, 0.0) / self._variance
        return hessian + self._inputs @ algebra.diag(raised) @ self._inputs.T

    def gain(self, floored: Matrix, algebra: Algebra = NUMPY) -> Matrix:
        count = self._free.shape[1]
        both = self._along_free @ algebra.blockwise(floored, self._by_unknown)
        return self._least - self._free @ algebra.solve(both[:, :count], both[:, count:])

    def quadratic(self, floored: Matrix, algebra: Algebra = NUMPY) -> tuple[Matrix, Matrix]:
        """Return the objective's Hessian, with a mean diagonal of 1, and its coupling."""
        size = len(self._free)
        both = self._predictions[:, :size].T @ algebra.blockwise(floored, self._predictions)
        both = both * (size / algebra.total(algebra.diag(both[:, :size])))
        return both[:, :size], both[:, size:]


Objective = SmallestCorrection | Replanning
