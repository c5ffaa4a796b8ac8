"""The kernel's QP solver in the place of CasADi's. It starts from its last active set."""

from importlib import import_module

import numpy as np

from ..._base.checks import Array
from ..._numerics.qp import ACCEPTED, Nearest, Solution, Solvers

_PADDING = 8  # of each array of the work space, as in nearest_module.c


class WarmNearest(Nearest):
    """CasADi's solver is the second try, where this one's answer is not accurate."""

    def __init__(self, rows: Array, solvers: Solvers) -> None:
        super().__init__(rows, solvers)
        count, variables = rows.shape
        capacity = min(count, variables) + 1
        self._nearest = import_module(f"{__package__}._kernel").nearest
        self._gram = np.ascontiguousarray(self._rows @ self._rows.T)
        self._signed = np.zeros(capacity + 1, np.intc)  # a count, and then the active rows
        self._factors = np.zeros(capacity * (capacity + 3) // 2)
        self._work = np.zeros(3 * (count + _PADDING))

    def solve(self, low: Array, high: Array, reuse: bool = True) -> Solution | None:
        bounds = np.array(self._relative(low, high))
        if not self._nearest(self._gram, bounds, self._signed, self._factors, self._work):
            return None
        signed = self._signed[1 : 1 + self._signed[0]]
        active = np.abs(signed) - 1
        forces = self._factors[: len(active)]
        point = np.bincount(active, forces, len(low)).dot(self._rows)
        if self._excess(point, *bounds) <= min(ACCEPTED * (1 + np.abs(point).max()), 1e-3):
            return Solution(point, active, signed < 0, np.abs(forces) / self._sizes[active])
        self._signed[0] = 0
        return super().solve(low, high, reuse=False)


class WarmSolvers(Solvers):
    def nearest(self, rows: Array) -> Nearest:
        return WarmNearest(rows, self)
