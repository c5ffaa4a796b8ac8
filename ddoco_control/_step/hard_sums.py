"""The last word on a constraint of inputs alone: the nearest input that keeps it."""

import numpy as np

from .._base.checks import Array
from .._model.sums import Sums
from .._numerics.algebra import NUMPY
from .._numerics.limited import LimitedProblem, Qp, feasible, softened
from .._numerics.qp import SolverFailure, Solvers
from .bounds import Bounds
from .tangents import ConvexSet, Tangents

_SLACK = 1e-2
_INSET = 1e-8  # from a convex function's edge, since its tangents close in from outside


class HardSums:
    """The rows are the inputs, and then the hard sums that have a limit.

    A sum gives way only to the inputs' own limits and rates, and then as little as it can.
    """

    def __init__(self, sums: Sums, scale: Array, bounds: Bounds) -> None:
        m = len(bounds.rates)
        kept = np.flatnonzero(sums.hard & bounds.of_linear(sums).finite[len(scale) :])
        self.signals = len(scale) + kept
        self._of_inputs = sums.of_signals[kept, :m]
        self._scale = sums.scale_after(scale)[np.r_[:m, self.signals]]
        rows = np.vstack([np.eye(m), self._of_inputs]) * scale[:m] / self._scale[:, None]
        self.qps = _forms(rows)
        self._rows = rows
        self._solvers = Solvers([])
        self._problem = LimitedProblem(self.qps, self._solvers)
        self._sums = sums
        self._of_z = scale

    def nearest(
        self, wanted: Array, box: tuple[Array, Array], bounds: Bounds, safe: Array
    ) -> Array:
        """Return an input within the box. If the QP fails, it is the nearest to `safe`."""
        try:
            return self.projected(np.clip(wanted, *box), box, bounds)
        except SolverFailure:
            return np.clip(safe, *box)

    def projected(self, u: Array, box: tuple[Array, Array], bounds: Bounds) -> Array:
        if not (self.qps or self._sums.convex):
            return u
        values = np.append(u, self._of_inputs.dot(u))
        low = (np.append(box[0], bounds.low[self.signals]) - values) / self._scale
        high = (np.append(box[1], bounds.high[self.signals]) - values) / self._scale

        def solve(tangents: Tangents | None) -> tuple[Array]:
            room = np.array([low, high])
            problem = self._problem
            if tangents and len(tangents.high):
                room = np.hstack([room, [np.full(len(tangents.high), -np.inf), tangents.high]])
                problem = LimitedProblem(
                    _forms(np.vstack([self._rows, tangents.rows])), self._solvers
                )
            return (0 * u,) if feasible(*room) else problem.change(0 * u, *room)[:1]

        (change,) = self._inside(u).solved(solve, _INSET / 2) if self._sums.convex else solve(None)
        return np.clip(u + self._scale[: len(u)] * change, *box)

    def _inside(self, u: Array) -> ConvexSet:
        convex = self._sums.convex
        assert convex is not None
        signals = len(self._of_z)
        allowed = np.where(self._sums.hard[convex.places - signals], -_INSET, np.inf)
        z = np.pad(u, (0, signals - len(u)))
        per_change = np.diag(self._of_z)[:, : len(u)]
        return ConvexSet(convex, self._of_z, z[None], per_change[None], allowed[None])


def _forms(rows: Array) -> list[Qp]:
    """All but the inputs' own rows are soft in the second."""
    count, m = rows.shape
    hard = Qp(np.eye(m), rows)
    return (
        [hard, softened(hard, np.eye(count)[:, m:], count - m, _SLACK, NUMPY)] if count > m else []
    )
