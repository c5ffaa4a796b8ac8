"""The plan's problem under limits, as data. It is solved when the closed form would break one:

    minimise  the objective  +  ½‖end @ change + its residual‖²  +  ½‖slack‖² at its price
    such that low ≤ values @ state + rows @ change + slack ≤ high.

The matrices are fixed by the design. The bounds come with each step: limits, rates, a confidence
and a preview's limits are all values of them. A signal with no finite limit has no rows.
"""

from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._model.convex import Convex
from ..._numerics.algebra import NUMPY, Algebra, Matrix
from ..._numerics.limited import Qp, softened
from ..._numerics.qp import Solution
from ..bounds import Bounds, Side, UnstableModes
from ..grid import Grid
from ..thresholds import CONFLICT_ROOM, MODE_MARGIN

RETURN_SLACK = 1e-7  # of the rate, so that a return at full rate leaves the QP some room


class Limited(NamedTuple):
    """The numbers of the signals that have a row at each node, in the rows' order."""

    inputs: Array
    rates: Array
    soft: Array  # the outputs and the sums, by their place in the limits; after those, the modes


class PlanProblem(NamedTuple):
    """The plan's last input is free to stop short of the target.

    The slack is on the outputs, the sums and the modes, so there is an answer whatever has
    happened. The forms in `hard` are tried first, with no slack.
    """

    grid: Grid
    limited: Limited
    modes: UnstableModes  # that keep a margin from the edge of what the inputs can bring back
    origin: Array  # of z, of the sums, and then of those modes
    scale: Array
    signals: Array  # z and the sums at each sample, scaled, on the state's linear parts
    plan: slice  # among those parts
    values: Array  # of the rows, on the state's linear parts
    rows: Array  # the same, on the plan alone
    slacks: Array
    slack: float  # a soft row yields by about its square, for each unit of the pull on it
    hard: list[Array | None]  # for each form, a basis of the changes that it allows; None for all
    end: Array
    end_residual: Array  # for each unit of g
    residual: Array  # the objective's, and any more of g that `end_residual` needs
    eases: bool  # whether a limit that is given up makes way for the target's input
    reprieve: int  # the first nodes, at which a store may yet keep such a limit
    peak_margins: Array  # by which each of z and each sum keeps below a peak that is paid for
    convex: Convex | None
    convex_softness: Array  # of each of its entries, by its rank
    least_slack: float = 0.0  # of a row's own size, so that rounding does not lose it

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """The shape of the rows at each try."""
        count, size = self.rows.shape
        hard = [(count, size if allowed is None else allowed.shape[1]) for allowed in self.hard]
        return [*hard, (count, size + self.slacks.shape[1])]

    def qps(self, hessian: Matrix, algebra: Algebra = NUMPY) -> list[Qp]:
        """Return the problem at each try, in the solver's form."""
        hessian = hessian + (self.end.T @ self.end + 1e-8 * np.eye(self.rows.shape[1]))
        basis = algebra.whiten(hessian)
        whole = Qp(basis, self.rows @ basis)
        if not len(self.limited.soft):
            return [whole]

        def within(allowed: Array) -> Qp:
            own = allowed @ algebra.whiten(allowed.T @ hessian @ allowed)
            return Qp(own, self.rows @ own)

        hard = [whole if allowed is None else within(allowed) for allowed in self.hard]
        judged = len(self.limited.soft)
        return [*hard, softened(whole, self.slacks, judged, self.slack, algebra, self.least_slack)]

    def range_after(self, previous: Array, bounds: Bounds, excess: Array) -> tuple[Array, Array]:
        """Return `low` and `high` for a plan that follows the input `previous`.

        An output's limit is widened by the `excess` that the target has over it, and some room.
        """
        inputs, rates, soft = self.limited
        origin = self.origin
        scale = self.scale
        m = len(previous)
        pushes = self.modes.pushes(bounds, origin, scale, MODE_MARGIN)
        excess = np.append(np.zeros(m), excess[m:])
        room = CONFLICT_ROOM * scale[: len(excess)]
        excess += np.clip(excess, -room, room)
        widened = bounds.low + np.minimum(excess, 0), bounds.high + np.maximum(excess, 0)
        # A preview's limits have a row for each sample.
        each = np.zeros((self.grid.horizon + 1, 1))
        low, high = (
            (np.hstack([bound + each, push + each]) - origin) / scale
            for bound, push in zip(widened, pushes, strict=True)
        )
        low, high = self.grid.tightest(low, high)
        now = (previous - origin[:m]) / scale[:m]
        rate = bounds.rates / scale[:m]
        # Outside its limits, an input heads back at full rate.
        travel = np.outer(self.grid.nodes + 1, rate * (1 - RETURN_SLACK))
        low[:, :m] = np.minimum(low[:, :m], now + travel)
        high[:, :m] = np.maximum(high[:, :m], now - travel)
        low[0, :m] = np.maximum(low[0, :m], now - rate)
        high[0, :m] = np.minimum(high[0, :m], now + rate)
        step = np.tile(rate[rates], len(self.grid.nodes) - 1)
        return (
            np.concatenate([low[:, inputs].ravel(), -step, low[:, soft].ravel()]),
            np.concatenate([high[:, inputs].ravel(), step, high[:, soft].ravel()]),
        )

    def soft_rows(self, signals: Array, nodes: slice = slice(None)) -> Array:
        """Return the numbers of the soft rows at these nodes, for the signals that are marked."""
        soft = self.limited.soft
        count = len(self.grid.nodes) * len(soft)
        rows = np.arange(len(self.rows))[len(self.rows) - count :].reshape(-1, len(soft) or 1)
        return rows[
            nodes, np.flatnonzero(np.pad(signals, (0, len(self.modes.reach)))[soft])
        ].ravel()

    def widened(self, room: Array, rows: Array, change: Array) -> Array:
        """Return the room, in which these rows also allow this change of the plan."""
        values = self.rows[rows].dot(change)
        wider = room.copy()
        wider[:, rows] = np.minimum(room[0, rows], values), np.maximum(room[1, rows], values)
        return wider

    def excess_of(self, room: Array, rows: Array, change: Array) -> float:
        """Return by how much these rows pass their limits in all, after this change."""
        values = self.rows[rows].dot(change)
        return float(np.maximum(room[0, rows] - values, values - room[1, rows]).clip(0).sum())

    def with_active(self, active: Array, found: Solution) -> Array:
        """Add the sides that hold this plan back. Its first input is judged as it is applied."""
        nodes = len(self.grid.nodes)
        active = active.copy()
        inputs, rates, soft = self.limited
        signals = np.r_[np.tile(inputs, nodes), np.tile(rates, nodes - 1), np.tile(soft, nodes)]
        of_rates = len(inputs) * nodes + np.arange(len(rates) * (nodes - 1))
        sides = np.where(found.at_high, Side.HIGH, Side.LOW)
        sides[np.isin(found.active, of_rates)] = Side.RATE
        for row, side in zip(found.active, sides, strict=True):
            if row >= len(inputs) and signals[row] < len(active):
                active[signals[row]] = int(active[signals[row]]) | side
        return active
