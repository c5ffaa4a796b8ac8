"""The last word on a constraint of inputs alone: the nearest input that keeps it."""

import numpy as np

from .._base.checks import Array
from .._model.sums import Sums
from .._numerics.algebra import NUMPY
from .._numerics.limited import LimitedProblem, Qp, feasible, softened
from .._numerics.qp import SolverFailure, Solvers
from .bounds import Bounds

_SLACK = 1e-2


class HardSums:
    """The rows are the inputs, and then the hard sums that have a limit.

    A sum gives way only to the inputs' own limits and rates, and then as little as it can.
    """

    def __init__(self, sums: Sums, scale: Array, bounds: Bounds) -> None:
        m = len(bounds.rates)
        kept = np.flatnonzero(sums.hard & bounds.finite[len(scale) :])
        self.signals = len(scale) + kept
        self._of_inputs = sums.of_signals[kept, :m]
        self._scale = sums.scale_after(scale)[np.r_[:m, self.signals]]
        rows = np.vstack([np.eye(m), self._of_inputs]) * scale[:m] / self._scale[:, None]
        self.qps = []
        if count := len(kept):
            hard = Qp(np.eye(m), rows)
            self.qps = [hard, softened(hard, np.eye(len(rows))[:, m:], count, _SLACK, NUMPY)]
        self._problem = LimitedProblem(self.qps, Solvers([]))

    def nearest(
        self, wanted: Array, box: tuple[Array, Array], bounds: Bounds, safe: Array
    ) -> Array:
        """Return an input within the box. If the QP fails, it is the nearest to `safe`."""
        u = np.clip(wanted, *box)
        if not self.qps:
            return u
        values = np.append(u, self._of_inputs.dot(u))
        low = (np.append(box[0], bounds.low[self.signals]) - values) / self._scale
        high = (np.append(box[1], bounds.high[self.signals]) - values) / self._scale
        if feasible(low, high):
            return u
        try:
            change = self._problem.change(np.zeros(len(u)), low, high).point
        except SolverFailure:
            return np.clip(safe, *box)
        return np.clip(u + self._scale[: len(u)] * change, *box)
