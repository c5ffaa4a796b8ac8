"""The plan's limits as a QP, for when the closed-form plan would break one."""

from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ..._solvers.algebra import NUMPY, Algebra, Matrix
from ..._solvers.limited import Qp, softened
from ..equations import Equations
from ..limits import Bounds
from .terminal import Terminal

# The weight on not ending at rest at the target, beside that of the plan itself.
TERMINAL_WEIGHT = 1e3
REPLANNED_TERMINAL_WEIGHT = 3.0
_SLACK = 1e-2
RETURN_SLACK = 1e-7  # of the rate, so that a return at full rate leaves the QP some room


class Rule(NamedTuple):
    """Which QPs keep the output limits."""

    hard: bool  # whether they are first demanded outright
    resting: bool  # and that with the plan ending at rest
    previews: bool


class Constraints:
    """low ≤ values @ state ≤ high, on the planned inputs, their rates and the predicted outputs.

    The plan's last input is free to stop short of the target. With output limits the hard QP
    demands that the plan end at rest under it, within the limits; the shifted plan does, so on the
    recorded plant there is always an answer. The soft QP only puts a weight on the terminal
    residual and on the output limits, so it has an answer whatever has happened. An estimator
    moves the state at every step, so with one only the soft QP is of use.
    """

    def __init__(
        self,
        equations: Equations,
        terminal: Terminal,
        bounds: Bounds,
        terminal_weight: float,
        rule: Rule,
    ) -> None:
        prediction = equations.prediction
        horizon = equations.horizon
        m = prediction.m
        size = terminal.rows.shape[1]
        linear = equations.layout.linear
        self._prediction = prediction
        self._terminal = terminal
        self._depth = horizon + 1
        self.inputs = np.flatnonzero(bounds.finite[:m] | np.isfinite(bounds.rates))
        self.rated = np.flatnonzero(np.isfinite(bounds.rates))
        self.outputs = m + np.flatnonzero(bounds.finite[m:])
        z = equations.forecast / prediction.scale[:, None]
        z[..., equations.layout.spans.forecast] *= rule.previews
        self._hard = rule.hard and bool(len(self.outputs))
        self._resting = rule.resting
        groups = (
            z[:-1, self.inputs],
            np.diff(z[:-1, self.rated], axis=0),
            z[np.r_[:horizon, -1]][:, self.outputs],
        )
        self.values = np.vstack([group.reshape(-1, linear) for group in groups])
        self.rows = self.values[:, equations.layout.spans.plan]
        self._soft = np.eye(len(self.rows))[:, len(self.rows) - len(self.outputs) * self._depth :]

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
        """The shape of each QP's rows."""
        count, size = self.rows.shape
        resting = self._terminal.free.shape[1] + self._prediction.m
        hard = [(count, resting if self._resting else size)] * self._hard
        return [*hard, (count, size + self._soft.shape[1])]

    def qps(self, hessian: Matrix, algebra: Algebra = NUMPY) -> list[Qp]:
        """Return the QPs in the order in which they are tried."""
        hessian = hessian + (self.end.T @ self.end + 1e-8 * np.eye(self.rows.shape[1]))
        basis = algebra.whiten(hessian)
        whole = Qp(basis, self.rows @ basis)
        if not len(self.outputs):
            return [whole]
        soft = softened(whole, self._soft, len(self.outputs), _SLACK, algebra)
        if not (self._hard and self._resting):
            return [whole] * self._hard + [soft]
        resting = np.hstack([self._terminal.free, self._terminal.rows.T @ self._terminal.of_move])
        resting = np.linalg.qr(resting)[0]
        hard = resting @ algebra.whiten(resting.T @ hessian @ resting)
        return [Qp(hard, self.rows @ hard), soft]

    def range_after(self, previous: Array, bounds: Bounds) -> tuple[Array, Array]:
        """Return `low` and `high` for a plan that follows the input `previous`."""
        origin = self._prediction.origin
        scale = self._prediction.scale
        m = len(previous)
        # A preview's limits have a row for each sample.
        low, high = ((bound - origin) / scale + np.zeros((self._depth, 1)) for bound in bounds[:2])
        now = (previous - origin[:m]) / scale[:m]
        rate = bounds.rates / scale[:m]
        # Outside its limits, an input heads back at full rate.
        travel = np.outer(np.arange(1, self._depth + 1), rate * (1 - RETURN_SLACK))
        low[:, :m] = np.minimum(low[:, :m], now + travel)
        high[:, :m] = np.maximum(high[:, :m], now - travel)
        low[0, :m] = np.maximum(low[0, :m], now - rate)
        high[0, :m] = np.minimum(high[0, :m], now + rate)
        step = np.tile(rate[self.rated], self._depth - 1)
        return (
            np.concatenate([low[:, self.inputs].ravel(), -step, low[:, self.outputs].ravel()]),
            np.concatenate([high[:, self.inputs].ravel(), step, high[:, self.outputs].ravel()]),
        )
