"""The target's projection onto the limits, which give way rank by rank if they conflict."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._base.constants import NO_INFLUENCE
from ..._numerics.algebra import NUMPY
from ..._numerics.kinked import KinkedProblem, Kinks
from ..._numerics.limited import LimitedProblem, Qp, feasible, softened
from ..._numerics.qp import ACCEPTED, Solution, SolverFailure, Solvers
from ..bounds import Bounds, Side
from ..thresholds import FLAT, WIDEST

_SLACK = 1e-2  # each step settles a conflict to the square of this


class Projected(NamedTuple):
    move: Array
    excess: Array  # by how much each of z is to lie above its high limit, or below its low
    active: Array  # the `Side` that holds each back
    prices: Array | None = None  # under a tariff, that of each one's last unit


class Prices(NamedTuple):
    """A tariff about the point that is moved, for each of z and each sum."""

    buy: Array
    sell: Array
    kinks: Array  # the changes at which one gives way to the other


class Projection:
    """There is a row for each limited input, and then for each limited output or sum, by rank.

    If no steady state keeps them all, each rank in turn finds its least excess, with the earlier
    ranks held and the later ones left out. That search starts from the present target and knows no
    cost, so no cost can buy an excess. The move is then projected onto the limits so widened.
    """

    def __init__(
        self,
        basis: Array,
        scale: Array,
        bounds: Bounds,
        margin: Array,
        ranks: Array | None,
        solvers: Solvers | None = None,
    ) -> None:
        signals, m = basis.shape
        order = np.append(np.zeros(m), np.ones(signals - m) if ranks is None else ranks)
        by_rank = np.argsort(order, kind="stable")
        self.limited = by_rank[bounds.finite[by_rank]]
        self.margins = margin[self.limited]
        self._scale = scale
        self._basis = basis
        self.rows = rows = (basis / scale[:, None])[self.limited]
        self._stuck = (self.limited >= m) & ~(np.abs(rows).max(axis=1) > NO_INFLUENCE)
        firsts = np.unique(order[self.limited], return_index=True)[1]
        of_inputs = rows[self.limited < m]
        if len(of_inputs) and not _are_tied(of_inputs):
            firsts = firsts[1:]
        self.yielding = [0, *(len(rows) - firsts).tolist()]  # in each form, the last so many rows
        self.shapes = [(len(rows), m + count) for count in self.yielding]
        self._solvers = Solvers(self.shapes) if solvers is None else solvers
        self._whitening: Array | None = None
        plain = self.hard(np.eye(m))
        each = np.eye(len(rows))
        self.soft = [softened(plain, each[:, -n:], n, _SLACK, NUMPY) for n in self.yielding[1:]]
        self._by_rank = [LimitedProblem([qp], self._solvers) for qp in self.soft]

    def hard(self, whitening: Array) -> Qp:
        """Project in the step's own metric; in any other the loop settles on the wrong point."""
        # The size is divided out so that the QP's tolerance does not depend on the cost's unit.
        basis = whitening / np.linalg.norm(whitening)
        return Qp(basis, self.rows @ basis)

    def with_kinks(self, whitening: Array, kinked: Array) -> KinkedProblem:
        rows = self._basis[kinked] / self._scale[kinked, None]
        return KinkedProblem([self.hard(whitening)], rows, self._solvers)

    def room(self, z_hat: Array, bounds: Bounds) -> Array:
        """Return how far each limited signal may move down and up, in standard deviations."""
        low, high = ((np.array(bounds[:2]) - z_hat) / self._scale)[:, self.limited]
        inset = self.margins * np.minimum(high - low, WIDEST)
        return np.array([low + inset, high - inset])

    def within(
        self, room: Array, move: Array, whitening: Array, prices: Prices | None = None
    ) -> Projected:
        """With `prices` this is the proximal step: the nearest move, once they are paid."""
        excess, active = np.zeros((2, len(self._scale)))
        if prices is None and feasible(*(room - self.rows.dot(move))):
            return Projected(move, excess, active)
        if whitening is not self._whitening:
            self._problem = LimitedProblem([self.hard(whitening)], self._solvers)
            self._kinked: dict[bytes, KinkedProblem] = {}
            self._whitening = whitening

        # No move changes these, so the QP leaves them out. A store's flow is one.
        stuck = self._stuck * -np.clip(0.0, *room)
        excess[self.limited] = stuck * self._scale[self.limited]

        def nearest(own: Array) -> Projected:
            if prices is None:
                return Projected(self._nearest(self._problem, own, move, active), excess, active)
            cheapest, paid = self._cheapest(own, move, whitening, prices, active)
            return Projected(cheapest, excess, active, paid)

        with suppress(SolverFailure):
            return nearest(room)
        least, beyond = self._least_excess(room, active)
        excess[self.limited] = beyond * self._scale[self.limited]
        try:
            return nearest(_widened(room, beyond))
        except SolverFailure:
            if not beyond.any():
                raise
        # The widened limits leave just that point.
        return Projected(least, excess, active, prices and prices.buy)

    def _cheapest(
        self, room: Array, move: Array, whitening: Array, prices: Prices, active: Array
    ) -> tuple[Array, Array]:
        kinked = prices.buy > prices.sell
        scale = self._scale[kinked]
        if (key := kinked.tobytes()) not in self._kinked:
            self._kinked[key] = self.with_kinks(whitening, kinked)
        rows = self._kinked[key].rows
        size = np.sum(whitening**2)  # by which `hard` scales the cost
        jumps = size * scale * (prices.buy - prices.sell)[kinked]
        kinks = Kinks(prices.kinks[kinked] / scale - rows.dot(move), jumps)
        low, high = room - self.rows.dot(move)
        gradient = size * prices.sell.dot(self._basis)
        found, paid = self._kinked[key].change(gradient, low, high, kinks)
        self._note(found, active)
        last_unit = prices.sell.copy()
        last_unit[kinked] += paid / (size * scale)
        return move + found.point, last_unit

    def is_endless(self, room: Array, move: Array) -> bool:
        """Say whether no limit lies in the way of this move, however far it went."""
        changes = self.rows.dot(move)
        moved = np.abs(changes) > FLAT * np.abs(move).max()
        return bool(np.isinf(np.where(changes > 0, room[1], room[0]))[moved].all())

    def _nearest(self, problem: LimitedProblem, room: Array, move: Array, active: Array) -> Array:
        """Return the nearest move within the room, and add the sides that hold it to `active`."""
        low, high = room - self.rows.dot(move)
        found = problem.change(np.zeros(len(move)), low, high)
        self._note(found, active)
        return move + found.point

    def _note(self, found: Solution, active: Array) -> None:
        signals = self.limited[found.active]
        active[signals] = active[signals].astype(int) | np.where(found.at_high, Side.HIGH, Side.LOW)

    def _least_excess(self, room: Array, active: Array) -> tuple[Array, Array]:
        """Return a move that has it, and each row's."""
        move = np.zeros(self.rows.shape[1])
        beyond = np.zeros(len(self.rows))
        starts = len(beyond) - np.array([*self.yielding[1:], 0])
        for problem, rank in zip(self._by_rank, map(slice, starts, starts[1:]), strict=True):
            own = _widened(room, beyond)
            own[:, rank.stop :] = [[-np.inf], [np.inf]]
            if not feasible(*(own - self.rows.dot(move))):
                move = self._nearest(problem, own, move, active)
            values = self.rows[rank].dot(move)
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
