"""The plan's problem under a tariff. A kink is a row at each node, and a peak is one more unknown.

The plan's cost counts all time after its end, as the target's own prices value it. So what those
prices charge is taken along the steady states, and only the difference along the plan.
"""

import numpy as np
from scipy.linalg import block_diag

from ..._base.checks import Array
from ..._costs.bill import Bill
from ..._numerics.kinked import KinkedProblem, Kinks
from ..._numerics.limited import Qp
from ..._numerics.qp import Solution, Solvers
from .problem import PlanProblem

PEAK_EASE = 10.0  # a peak needs some curvature, and gets an input's over the square of this


class PricedPlan:
    """For one Hessian, and one choice of the signals that have a kink or a peak."""

    def __init__(
        self,
        problem: PlanProblem,
        qps: list[Qp],
        kinked: Array,
        peaked: Array,
        solvers: Solvers,
        ease: float = PEAK_EASE,
    ) -> None:
        self._problem = problem
        self._kinked = kinked
        self._peaked = peaked
        self.along = problem.signals[..., problem.plan]
        at_nodes = problem.grid.at_nodes(problem.signals)
        nodes, _, states = at_nodes.shape
        self.kink_values = at_nodes[:, kinked].reshape(-1, states)
        self.peak_values = at_nodes[:, peaked].reshape(-1, states)
        peaks = np.eye(len(peaked))
        under_peaks = np.hstack([self.peak_values[:, problem.plan], -np.tile(peaks, (nodes, 1))])
        forms = []
        for qp in qps:
            basis = block_diag(qp.basis, ease * peaks)
            rows = np.pad(qp.rows, ((0, 0), (0, len(peaks))))
            forms.append(Qp(basis, np.vstack([rows, under_peaks @ basis])))
        rows = block_diag(self.kink_values[:, problem.plan], peaks)
        self.qp = KinkedProblem(forms, rows, solvers)

    def change(
        self, linear: Array, gradient: Array, room: Array, bill: Bill, of_target: Array
    ) -> Solution:
        """The bill is linearised, and it and the target's prices are in the objective's unit."""
        problem = self._problem
        grid = problem.grid
        kinked = self._kinked
        peaked = self._peaked
        scale = problem.scale[: len(of_target)]
        origin = problem.origin[: len(of_target)]
        gradient = gradient + np.tensordot((bill.sell.T - of_target) * scale, self.along)

        jumps = grid.hats.T @ ((bill.buy - bill.sell).T * scale)[:, kinked]
        places = ((bill.threshold.T - origin) / scale)[grid.nodes][:, kinked]
        kinks = Kinks(
            np.append(places.ravel() - self.kink_values.dot(linear), np.zeros(len(peaked))),
            np.append(jumps, (bill.peak * scale)[peaked]),
        )
        counts = grid.nodes[:, None] < bill.peak_samples
        free = (bill.peak_paid - problem.peak_margins - origin) / scale
        paid = np.where(counts, free[peaked], np.inf).ravel()
        low = np.append(room[0], np.full(len(paid), -np.inf))
        high = np.append(room[1], paid - self.peak_values.dot(linear))
        found, _ = self.qp.change(np.pad(gradient, (0, len(peaked))), low, high, kinks)
        return found.of_first(room.shape[1])._replace(point=found.point[: len(gradient)])
