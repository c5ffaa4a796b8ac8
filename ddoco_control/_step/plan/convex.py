"""The plan's QP where some constraints are convex functions. Each has tangents at the nodes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._base.checks import Array
from ..._model.convex import Convex
from ..._numerics.limited import Qp
from ..._numerics.qp import Solution
from ..bounds import Bounds, Side
from ..state import State
from ..tangents import ConvexSet, Tangents
from ..thresholds import AT_LIMIT, CONFLICT_ROOM
from .problem import PlanProblem

_TOLERANCE = 1e-5  # the input that is applied is projected again, and more closely


class ConvexPlan(NamedTuple):
    problem: PlanProblem
    inside: ConvexSet

    @classmethod
    def of(cls, problem: PlanProblem, convex: Convex, state: State, bounds: Bounds) -> "ConvexPlan":
        z = slice(convex.expansion.numel_in(0))
        nodes = problem.grid.nodes
        signals = problem.scale[z, None] * problem.signals[nodes, z]
        scale = problem.scale[convex.places]
        high = np.broadcast_to(bounds.high, problem.signals.shape[:2])[nodes][:, convex.places]
        excess = state.excess[convex.places] / scale
        allowed = high / scale + excess + np.minimum(excess, CONFLICT_ROOM)
        start = problem.origin[z] + signals.dot(state.linear)
        per_change = signals[..., problem.plan]
        return cls(problem, ConvexSet(convex, problem.scale[z], start, per_change, allowed))

    def change(
        self, solve: Callable[[list[Qp], Array], Solution], qps: list[Qp], room: Array
    ) -> Solution:
        """The tangents are hard, and then soft in the last form."""
        problem = self.problem

        def with_rows(tangents: Tangents) -> Solution:
            if not len(tangents.high):
                return solve(qps, room)
            forms = [Qp(qp.basis, np.vstack([qp.rows, tangents.rows @ qp.basis])) for qp in qps]
            basis, rows = forms[-1]
            size = np.median(np.linalg.norm(rows[room.shape[1] :], axis=1))
            # The tangents of one function at one node share a slack.
            keys = np.ravel_multi_index(tangents[2:], self.inside.allowed.shape)
            softness = problem.convex_softness[tangents.entries, None]
            slacks = problem.slack * size * softness * (keys[:, None] == np.unique(keys))
            rows = np.hstack([rows, block_diag(np.zeros((room.shape[1], 0)), slacks)])
            forms[-1] = Qp(np.pad(basis, ((0, 0), (0, slacks.shape[1]))), rows)
            sides = [np.full(len(tangents.high), -np.inf), tangents.high]
            return solve(forms, np.hstack([room, sides])).of_first(room.shape[1])

        return self.inside.solved(with_rows, _TOLERANCE)

    def with_active(self, active: Array, change: Array) -> Array:
        held = (self.inside.distances(change)[0] > self.inside.allowed - AT_LIMIT).any(axis=0)
        active = active.copy()
        active[self.inside.convex.places[held]] = Side.HIGH
        return active
