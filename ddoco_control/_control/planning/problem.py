"""The plan's problem under limits, as data. It is solved when the closed form would break one:

    minimise  the objective  +  ½‖end @ change + its residual‖²  +  ½‖slack‖² at its price
    such that low ≤ values @ state + rows @ change + slack ≤ high.

The matrices are fixed by the design. The bounds come with each step: limits, rates, a confidence
and a preview's limits are all values of them. A signal with no finite limit has no rows.
"""

from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ..._runtime.thresholds import CONFLICT_ROOM, MODE_MARGIN
from ..._solvers.algebra import NUMPY, Algebra, Matrix
from ..._solvers.limited import Change, Qp, softened
from ..equations import Equations
from ..limits import Bounds, Side
from ..modes import UnstableModes
from .terminal import Terminal

# The weight on not ending at rest at the target, beside that of the plan itself.
TERMINAL_WEIGHT = 1e3
REPLANNED_TERMINAL_WEIGHT = 3.0
_SLACK = 1e-2
_FIRST_SOFTNESS = 0.1  # the target has settled the ranks, so this only orders a passing conflict
RETURN_SLACK = 1e-7  # of the rate, so that a return at full rate leaves the QP some room


class Limited(NamedTuple):
    """The numbers of the signals that have a row at each node, in the rows' order."""

    inputs: Array
    rates: Array
    soft: Array  # the outputs, by their place in z, and then the growing modes, after z


class PlanProblem:
    """The plan's last input is free to stop short of the target.

    The slack is on the outputs and the modes, so there is an answer whatever has happened. Unless
    an estimator moves the state at every step, no slack is allowed at the first try. With no
    preview, that try also demands that the plan end at rest: the shifted plan then does so too, and
    on the recorded plant every limit holds at every step.

    A far target would take a growing mode to the very edge of what the inputs can bring back, and
    noise would take it over. So `guarded` modes keep a margin from that edge.
    """

    def __init__(
        self,
        equations: Equations,
        terminal: Terminal,
        bounds: Bounds,
        ranks: Array | None,
        guarded: UnstableModes,
        terminal_weight: float,
        *,
        estimated: bool,
        previews: bool,
    ) -> None:
        prediction = equations.prediction
        grid = equations.grid
        m = prediction.m
        size = terminal.rows.shape[1]
        self._prediction = prediction
        self._terminal = terminal
        self._grid = grid
        self._depth = len(grid.nodes)
        self._modes = guarded
        self.limited = Limited(
            np.flatnonzero(bounds.finite[:m] | np.isfinite(bounds.rates)),
            np.flatnonzero(np.isfinite(bounds.rates)),
            np.r_[m + np.flatnonzero(bounds.finite[m:]), len(bounds.finite) + guarded.growing],
        )
        self._tries_hard = not estimated and bool(len(self.limited.soft))
        self._rests = self._tries_hard and not previews

        # A mode's row is the push that holds it still, in about the inputs' scaled units.
        self.origin = np.append(prediction.origin, np.zeros(len(guarded.reach)))
        self.scale = np.append(prediction.scale, np.abs(guarded.reach) @ prediction.scale[:m])
        z = equations.forecast
        of_modes = equations.after_each_input(-guarded.growth)
        z = np.concatenate([z, of_modes[np.r_[: len(of_modes), -1]]], axis=1) / self.scale[:, None]
        z[..., equations.layout.spans.forecast] *= previews
        at_rest = z[-1:]
        z = grid.at_nodes(z[:-1])
        groups = (
            z[:, self.limited.inputs],
            np.diff(z[:, self.limited.rates], axis=0) / np.diff(grid.nodes)[:, None, None],
            np.concatenate([z[:-1], at_rest])[:, self.limited.soft],
        )
        self.values = np.vstack([group.reshape(-1, z.shape[2]) for group in groups])
        self.rows = self.values[:, equations.layout.spans.plan]
        hard_rows = len(self.rows) - len(self.limited.soft) * self._depth
        softness = np.tile(_softness(self.limited.soft - m, ranks), self._depth)
        self._slacks = np.eye(len(self.rows))[:, hard_rows:] * softness

        # How far from rest the plan ends, and how far its last input is from the target.
        settled = prediction.energy @ prediction.rest[0][:, :m]
        weight = np.sqrt(terminal_weight * m)
        weight /= np.linalg.norm(prediction.energy @ prediction.planned.B) or 1.0
        short = max(weight * np.linalg.norm(settled) / np.sqrt(m), np.sqrt(TERMINAL_WEIGHT))
        self.end = np.vstack(
            [weight * np.hstack([terminal.reach, -settled]), short * np.eye(m, size, size - m)]
        )
        self.end_of_state = np.vstack([weight * prediction.energy, np.zeros((m, prediction.n))])

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """The shape of the rows at each try."""
        count, size = self.rows.shape
        resting = self._terminal.free.shape[1] + self._prediction.m
        hard = [(count, resting if self._rests else size)] * self._tries_hard
        return [*hard, (count, size + self._slacks.shape[1])]

    def qps(self, hessian: Matrix, algebra: Algebra = NUMPY) -> list[Qp]:
        """Return the problem at each try, in the solver's form."""
        hessian = hessian + (self.end.T @ self.end + 1e-8 * np.eye(self.rows.shape[1]))
        basis = algebra.whiten(hessian)
        whole = Qp(basis, self.rows @ basis)
        if not len(self.limited.soft):
            return [whole]
        soft = softened(whole, self._slacks, len(self.limited.soft), _SLACK, algebra)
        if not self._rests:
            return [whole] * self._tries_hard + [soft]
        resting = np.hstack([self._terminal.free, self._terminal.rows.T @ self._terminal.of_move])
        resting = np.linalg.qr(resting)[0]
        hard = resting @ algebra.whiten(resting.T @ hessian @ resting)
        return [Qp(hard, self.rows @ hard), soft]

    def range_after(self, previous: Array, bounds: Bounds, excess: Array) -> tuple[Array, Array]:
        """Return `low` and `high` for a plan that follows the input `previous`.

        An output's limit is widened by the `excess` that the target has over it, and some room.
        """
        inputs, rates, soft = self.limited
        origin = self.origin
        scale = self.scale
        m = len(previous)
        pushes = self._modes.pushes(bounds, origin, scale, MODE_MARGIN)
        excess = np.append(np.zeros(m), excess[m:])
        room = CONFLICT_ROOM * self._prediction.scale
        excess += np.clip(excess, -room, room)
        widened = bounds.low + np.minimum(excess, 0), bounds.high + np.maximum(excess, 0)
        # A preview's limits have a row for each sample.
        each = np.zeros((self._grid.horizon + 1, 1))
        low, high = (
            (np.hstack([bound + each, push + each]) - origin) / scale
            for bound, push in zip(widened, pushes, strict=True)
        )
        low, high = self._grid.tightest(low, high)
        now = (previous - origin[:m]) / scale[:m]
        rate = bounds.rates / scale[:m]
        # Outside its limits, an input heads back at full rate.
        travel = np.outer(self._grid.nodes + 1, rate * (1 - RETURN_SLACK))
        low[:, :m] = np.minimum(low[:, :m], now + travel)
        high[:, :m] = np.maximum(high[:, :m], now - travel)
        low[0, :m] = np.maximum(low[0, :m], now - rate)
        high[0, :m] = np.minimum(high[0, :m], now + rate)
        step = np.tile(rate[rates], self._depth - 1)
        return (
            np.concatenate([low[:, inputs].ravel(), -step, low[:, soft].ravel()]),
            np.concatenate([high[:, inputs].ravel(), step, high[:, soft].ravel()]),
        )

    def note_active(self, active: Array, change: Change) -> None:
        """Add the sides that hold this plan back. Its first input is judged as it is applied."""
        inputs, rates, soft = self.limited
        signals = np.concatenate(
            [
                np.tile(inputs, self._depth),
                np.tile(rates, self._depth - 1),
                np.tile(soft, self._depth),
            ]
        )
        of_rates = len(inputs) * self._depth + np.arange(len(rates) * (self._depth - 1))
        sides = np.where(change.at_high, Side.HIGH, Side.LOW)
        sides[np.isin(change.rows, of_rates)] = Side.RATE
        for row, side in zip(change.rows, sides, strict=True):
            if row >= len(inputs) and signals[row] < len(active):
                active[signals[row]] = int(active[signals[row]]) | side


def _softness(outputs: Array, ranks: Array | None) -> Array:
    """Return each row's slack over the last rank's. The modes, after the outputs, rank first."""
    if ranks is None or not len(outputs):
        return np.ones(len(outputs))
    places = np.unique(np.append(ranks, 0.0)[outputs.clip(max=len(ranks))], return_inverse=True)[1]
    return np.geomspace(1, _FIRST_SOFTNESS, places.max() + 1)[places.max() - places]
