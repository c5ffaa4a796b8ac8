"""The target's projection where some constraints are convex functions."""

from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._model.sums import Sums
from ..._numerics.qp import ACCEPTED, Solvers
from ..bounds import Bounds
from ..tangents import ConvexSet, Tangents
from ..thresholds import WIDEST
from .projection import Prices, Projected, Projection


class Room(NamedTuple):
    z_hat: Array  # with its sums
    bounds: Bounds


class ConvexProjection:
    """As a `Projection`, to which each tangent is one more signal, with its function's rank."""

    def __init__(
        self, basis: Array, scale: Array, margin: Array, ranks: Array | None, sums: Sums
    ) -> None:
        assert sums.convex is not None
        self._convex = sums.convex
        self._sums = sums
        self._basis = basis
        self._scale = scale
        self._margin = margin
        self._ranks = np.ones(len(basis) - basis.shape[1]) if ranks is None else ranks
        self._solvers = Solvers([])

    def room(self, z_hat: Array, bounds: Bounds) -> Room:
        return Room(z_hat, bounds)

    def within(
        self, room: Room, move: Array, whitening: Array, prices: Prices | None = None
    ) -> Projected:
        places = self._convex.places
        count = len(self._basis)
        z = slice(self._sums.of_signals.shape[1])
        allowed = (room.bounds.high / self._scale - WIDEST * self._margin)[None, places]
        inside = ConvexSet(
            self._convex, self._scale[z], room.z_hat[None, z], self._basis[None, z], allowed
        )

        def solve(tangents: Tangents) -> Projected:
            projection, own = self._with(tangents, room)
            more = len(tangents.high)
            paid = prices and Prices._make(np.pad(one, (0, more)) for one in prices)
            found = projection.within(own, move, whitening, paid)
            owners = places[tangents.entries]
            np.maximum.at(found.excess, owners, found.excess[count:] * self._scale[owners])
            np.maximum.at(found.active, owners, found.active[count:])
            last_unit = None if found.prices is None else found.prices[:count]
            return Projected(found.move, found.excess[:count], found.active[:count], last_unit)

        return inside.solved(solve, ACCEPTED)

    def is_endless(self, room: Room, move: Array) -> bool:
        """Say whether no limit lies in the way of this move, or of one that is twice as long."""
        none = Tangents(np.zeros((0, len(move))), *np.zeros((3, 0), int))
        projection, own = self._with(none, room)
        further = (room.z_hat + 2 * self._basis.dot(move))[None, : self._sums.of_signals.shape[1]]
        return projection.is_endless(own, move) and bool((self._convex.at(further)[0] <= 0).all())

    def _with(self, tangents: Tangents, room: Room) -> tuple[Projection, Array]:
        more = len(tangents.high)
        low, high, rates = room.bounds.of_linear(self._sums)
        bounds = Bounds(
            np.append(low, np.full(more, -np.inf)), np.append(high, tangents.high), rates
        )
        ranks = self._ranks[self._convex.places[tangents.entries] - len(rates)]
        projection = Projection(
            np.vstack([self._basis, tangents.rows]), np.append(self._scale, np.ones(more)),
            bounds.with_some_row(), np.pad(self._margin, (0, more)), np.append(self._ranks, ranks),
            self._solvers,
        )  # fmt: skip
        return projection, projection.room(np.pad(room.z_hat, (0, more)), bounds)
