"""The target's projection onto the limits, which give way rank by rank if they conflict."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._base.constants import NO_INFLUENCE
from ..._numerics.algebra import NUMPY
from ..._numerics.limited import LimitedProblem, Qp, feasible, softened
from ..._numerics.qp import ACCEPTED, SolverFailure, Solvers
from ..bounds import Bounds, Side
from ..thresholds import WIDEST

_SLACK = 1e-2  # each step settles a conflict to the square of this


class Projected(NamedTuple):
    move: Array
    excess: Array  # by how much each of z is to lie above its high limit, or below its low
    active: Array  # the `Side` that holds each back


class Projection:
    """There is a row for each limited input, and then for each limited output, by its rank.

    If no steady state keeps them all, each rank in turn finds its least excess, with the earlier
    ranks held and the later ones left out. That search starts from the present target and knows no
    cost, so no cost can buy an excess. The move is then projected onto the limits so widened.
    """

    def __init__(
        self, basis: Array, scale: Array, bounds: Bounds, margin: Array, ranks: Array | None
    ) -> None:
        signals, m = basis.shape
        order = np.append(np.zeros(m), np.ones(signals - m) if ranks is None else ranks)
        by_rank = np.argsort(order, kind="stable")
        self.limited = by_rank[bounds.finite[by_rank]]
        self.margins = margin[self.limited]
        self._scale = scale
        self._rows = rows = (basis / scale[:, None])[self.limited]
        firsts = np.unique(order[self.limited], return_index=True)[1]
        of_inputs = rows[self.limited < m]
        if len(of_inputs) and not _are_tied(of_inputs):
            firsts = firsts[1:]
        self.yielding = [0, *(len(rows) - firsts).tolist()]  # in each form, the last so many rows
        self.shapes = [(len(rows), m + count) for count in self.yielding]
        self._solvers = Solvers(self.shapes)
        self._whitening: Array | None = None
        plain = self.hard(np.eye(m))
        each = np.eye(len(rows))
        self.soft = [softened(plain, each[:, -n:], n, _SLACK, NUMPY) for n in self.yielding[1:]]
        self._by_rank = [LimitedProblem([qp], self._solvers) for qp in self.soft]

    def hard(self, whitening: Array) -> Qp:
        """Project in the step's own metric; in any other the loop settles on the wrong point."""
        # The size is divided out so that the QP's tolerance does not depend on the cost's unit.
        basis = whitening / np.linalg.norm(whitening)
        return Qp(basis, self._rows @ basis)

    def room(self, z_hat: Array, bounds: Bounds) -> Array:
        """Return how far each limited signal may move down and up, in standard deviations."""
        low, high = ((np.array(bounds[:2]) - z_hat) / self._scale)[:, self.limited]
        inset = self.margins * np.minimum(high - low, WIDEST)
        return np.array([low + inset, high - inset])

    def within(self, room: Array, move: Array, whitening: Array) -> Projected:
        excess, active = np.zeros((2, len(self._scale)))
        if feasible(*(room - self._rows.dot(move))):
            return Projected(move, excess, active)
        if whitening is not self._whitening:
            self._problem = LimitedProblem([self.hard(whitening)], self._solvers)
            self._whitening = whitening
        with suppress(SolverFailure):
            return Projected(self._nearest(self._problem, room, move, active), excess, active)
        least, beyond = self._least_excess(room, active)
        excess[self.limited] = beyond * self._scale[self.limited]
        try:
            move = self._nearest(self._problem, _widened(room, beyond), move, active)
        except SolverFailure:
            if not beyond.any():
                raise
            move = least  # the widened limits leave just that point
        return Projected(move, excess, active)

    def _nearest(self, problem: LimitedProblem, room: Array, move: Array, active: Array) -> Array:
        """Return the nearest move within the room, and add the sides that hold it to `active`."""
        low, high = room - self._rows.dot(move)
        change, rows, at_high = problem.change(np.zeros(len(move)), low, high)
        signals = self.limited[rows]
        active[signals] = active[signals].astype(int) | np.where(at_high, Side.HIGH, Side.LOW)
        return move + change

    def _least_excess(self, room: Array, active: Array) -> tuple[Array, Array]:
        """Return a move that has it, and each row's."""
        move = np.zeros(self._rows.shape[1])
        beyond = np.zeros(len(self._rows))
        starts = len(beyond) - np.array([*self.yielding[1:], 0])
        for problem, rank in zip(self._by_rank, map(slice, starts, starts[1:]), strict=True):
            own = _widened(room, beyond)
            own[:, rank.stop :] = [[-np.inf], [np.inf]]
            if not feasible(*(own - self._rows.dot(move))):
                move = self._nearest(problem, own, move, active)
            values = self._rows[rank].dot(move)
            beyond[rank] = values - np.clip(values, *room[:, rank])
            beyond[rank] += ACCEPTED * np.sign(beyond[rank])  # so that rounding leaves some room
        return move, beyond


def _are_tied(rows: Array) -> bool:
    """An integrator rests under some inputs only, and a load can put those beyond their limits.

    Then the target is the nearest, and the plan stays on the limits.
    """
    moved = rows[np.abs(rows).max(axis=1) > NO_INFLUENCE]
    return bool(len(moved) > 1 and np.linalg.matrix_rank(moved, NO_INFLUENCE) < len(moved))


def _widened(room: Array, beyond: Array) -> Array:
    return room + np.array([np.minimum(beyond, 0), np.maximum(beyond, 0)])
