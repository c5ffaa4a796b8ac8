"""A QP under limits whose cost also has kinks: Σ jump · max(row @ change - kink, 0).

Held to one side of its kink, a row has a plain price. If the force that holds it there is more than
the jump, the other side is better. Each such turn lowers the cost, so the search ends, at the exact
answer.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .limited import Qp
from .qp import ACCEPTED, Nearest, Solution, SolverFailure, Solvers


class Kinks(NamedTuple):
    places: Array  # each row's value at its kink, relative to the point
    jumps: Array  # of its price there


class KinkedProblem:
    def __init__(self, qps: Sequence[Qp], rows: Array, solvers: Solvers) -> None:
        """`rows` have the kinks, and act on the unknowns."""
        self.rows = rows
        self.qps = [Qp(qp.basis, np.vstack([qp.rows, rows @ qp.basis])) for qp in qps]
        self._solvers = solvers
        self._above: Array | None = None  # the last answer's sides, which save time if they serve

    @cached_property
    def _qps(self) -> list[tuple[Qp, Nearest]]:
        return [(qp, self._solvers.nearest(qp.rows)) for qp in self.qps]

    def change(
        self, gradient: Array, low: Array, high: Array, kinks: Kinks
    ) -> tuple[Solution, Array]:
        """As `LimitedProblem`'s, and the part of each jump that is paid on the last unit."""
        for qp, problem in self._qps:
            if found := self._search(qp, problem, gradient, np.array([low, high]), kinks):
                return found
        raise SolverFailure("it found no point within the limits")

    def _search(
        self, qp: Qp, problem: Nearest, gradient: Array, room: Array, kinks: Kinks
    ) -> tuple[Solution, Array] | None:
        places, jumps = kinks
        limits = room.shape[1]

        def solve(paid: Array, sides: Array) -> Solution | None:
            unlimited = -(gradient + paid.dot(self.rows)).dot(qp.basis)
            found = problem.solve(*np.hstack([room, sides]) - qp.rows.dot(unlimited))
            if found is None:
                return None
            point = unlimited + found.point
            cost = point @ (point / 2 - unlimited) - paid @ places
            return found._replace(point=qp.basis.dot(point), cost=cost)

        def on_sides(above: Array) -> Solution | None:
            sides = np.array([np.where(above, places, -np.inf), np.where(above, np.inf, places)])
            return solve(above * jumps, sides)

        above = self._above
        if above is None or (found := on_sides(above)) is None:
            # Any point within the limits shows sides that leave some room.
            found = solve(jumps / 2, np.outer([-np.inf, np.inf], np.ones(len(jumps))))
            if found is None:
                return None
            above = self.rows.dot(found.point) > places
            found = on_sides(above)
        tried = set()
        while found:
            tried.add(above.tobytes())
            forces = np.bincount(found.active, found.forces, len(qp.rows))[limits:]
            turned = above ^ (forces > jumps * (1 + ACCEPTED))
            if turned.tobytes() in tried:  # none turned, or rows that depend on each other, in vain
                self._above = above
                paid = np.clip(np.where(above, jumps - forces, forces), 0, jumps)
                return found.of_first(limits), paid
            above = turned
            found = on_sides(above)
        return None
