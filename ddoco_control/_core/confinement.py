"""The β-step under limits: a QP, for when the closed-form plan would break one."""

import numpy as np

from .._checks import Array
from .._identify.dynamics import observability, toeplitz
from .algebra import NUMPY, Algebra, Matrix
from .equations import Equations
from .limits import Bounds
from .objectives import Tuning
from .stages import Stage, softened
from .state import Parts
from .terminal import Terminal

# The price of not ending at rest at the target, beside that of the plan itself.
_END_PRICE = {False: 1e3, True: 3.0}  # without and with `replan`
_GIVE = 1e-2
RETURN_SLACK = 1e-7  # of the rate, so that a return at full rate leaves the QP some room


class Confinement:
    """Keeps the planned inputs, their rates and the predicted outputs within their limits.

    The plan's last input is free to stop short of the target. With output limits the first stage
    demands that the plan end at rest under it, within the limits; the shifted plan does, so on the
    recorded plant there is always an answer. The last stage only puts a price on the end and on
    the output limits, so it has an answer whatever has happened.
    """

    def __init__(self, equations: Equations, terminal: Terminal, bounds: Bounds) -> None:
        loop, horizon = equations.loop, equations.horizon
        m, size = loop.m, terminal.rows.shape[1]
        self._equations, self._terminal, self.bounds = equations, terminal, bounds
        self.inputs = np.flatnonzero(bounds.finite[:m] | np.isfinite(bounds.rates))
        self.rated, outputs = (
            np.flatnonzero(np.isfinite(bounds.rates)),
            m + np.flatnonzero(bounds.finite[m:]),
        )
        plan = np.eye(size).reshape(horizon + 1, m, size)

        # Scaled outputs at each planned sample, and then at rest under the last input.
        q, units = m + loop.loads, loop.scale[outputs, None]
        limited = loop.dynamics._replace(
            C=loop.dynamics.C[outputs] / units, D=loop.dynamics.D[outputs] / units
        )
        count = len(outputs) * (horizon + 1)
        forced = toeplitz(limited, horizon + 1).reshape(count, horizon + 1, q)
        unforced = observability(limited.A, limited.C, horizon + 1).reshape(count, loop.n)
        at_rest = slice(count - len(outputs), count)
        forced[at_rest], unforced[at_rest] = 0.0, 0.0
        forced[at_rest, -1] = loop.rest[1][outputs] / units
        offset = np.tile(np.eye(m + loop.p)[outputs] / units, (horizon + 1, 1))

        rates = np.diff(plan[:, self.rated], axis=0).reshape(-1, size)
        self.rows = np.vstack(
            [plan[:, self.inputs].reshape(-1, size), rates, forced[:, :, :m].reshape(count, size)]
        )
        others = np.hstack([unforced, forced[:, :, m:].sum(axis=1), offset])
        self._others = np.vstack([np.zeros((len(self.rows) - count, others.shape[1])), others])
        self._soft, self._at_rest = (
            np.eye(len(self.rows))[:, len(self.rows) - count :],
            len(outputs),
        )
        step = np.tile((bounds.rates / loop.scale[:m])[self.rated], horizon)
        self.low, self.high = (
            np.concatenate(
                [
                    np.tile(b[self.inputs], horizon + 1),
                    sign * step,
                    np.tile(b[outputs], horizon + 1),
                ]
            )
            for sign, b in zip(
                (-1, 1), (np.array(bounds[:2]) - loop.origin) / loop.scale, strict=True
            )
        )

        # How far from rest the plan ends, and how far its last input is from the target.
        settled, last = loop.energy @ loop.rest[0][:, :m], plan[-1]
        weight = np.sqrt(_END_PRICE[equations.objective.replans] * m)
        weight /= np.linalg.norm(loop.energy @ loop.planned.B) or 1.0
        short = max(weight * np.linalg.norm(settled) / np.sqrt(m), np.sqrt(_END_PRICE[False]))
        self._end = np.vstack([weight * np.hstack([terminal.reach, -settled]), short * last])
        self._end_of_state = np.vstack([weight * terminal.drift, np.zeros((m, loop.n))])

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """The shape of each stage's rows."""
        count, size = self.rows.shape
        strict = (
            [(count, self._terminal.free.shape[1] + self._equations.loop.m)]
            if self._at_rest
            else []
        )
        return [*strict, (count, size + self._soft.shape[1])]

    def values(self, s: Parts, algebra: Algebra = NUMPY) -> Matrix:
        """Return what `low` and `high` bound."""
        return self.rows @ s.plan + self._others @ algebra.stack(s.x, s.load, s.offset)

    def slope(self, s: Parts, gap: Matrix, tuning: Tuning, algebra: Algebra = NUMPY) -> Matrix:
        """Return the gradient of the QP's objective at the closed-form plan."""
        plan, state = self._equations.from_target(s, algebra)
        miss = self._end @ plan + self._end_of_state @ state
        return tuning.hessian @ (tuning.gain @ gap) + tuning.coupling @ gap + self._end.T @ miss

    def stages(self, tuning: Tuning, algebra: Algebra = NUMPY) -> list[Stage]:
        size = self.rows.shape[1]
        hessian = tuning.hessian + (self._end.T @ self._end + 1e-8 * np.eye(size))
        basis = algebra.whiten(hessian)
        rows = self.rows @ basis
        if not self._at_rest:
            return [Stage(basis, rows)]
        resting = np.hstack([self._terminal.free, self._terminal.rows.T @ self._terminal.of_move])
        resting = np.linalg.qr(resting)[0]
        strict = resting @ algebra.whiten(resting.T @ hessian @ resting)
        soft = softened(Stage(basis, rows), self._soft, self._at_rest, _GIVE, algebra)
        return [Stage(strict, self.rows @ strict), soft]

    def range_after(self, previous: Array) -> tuple[Array, Array]:
        """Return `low` and `high` for a plan that follows the input `previous`."""
        if not len(self.rated):
            return self.low, self.high
        loop, inputs = self._equations.loop, self.inputs
        now = (previous - loop.origin[: loop.m])[inputs] / loop.scale[inputs]
        rate = self.bounds.rates[inputs] / loop.scale[inputs]
        travel = np.outer(np.arange(1, self._equations.horizon + 2), rate * (1 - RETURN_SLACK))
        low, high, count = self.low.copy(), self.high.copy(), travel.size
        low[:count] = np.minimum(low[:count], (now + travel).ravel())
        high[:count] = np.maximum(high[:count], (now - travel).ravel())
        low[: len(now)] = np.maximum(low[: len(now)], now - rate)
        high[: len(now)] = np.minimum(high[: len(now)], now + rate)
        return low, high
