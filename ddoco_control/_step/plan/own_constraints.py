"""The user's own CasADi constraints on the whole plan, as rows of its QP.

A constraint that the answer breaks adds its tangent there, and the QP is solved again. A linear one
is then met at once. The tangents of a convex one close in on it from outside.
"""

from collections.abc import Callable, Iterable
from typing import Any

import casadi
import numpy as np

from ..._base.checks import Array
from ..._base.constants import NO_INFLUENCE
from ..._model.curves import Curves
from ..._numerics.limited import Qp
from ..._numerics.qp import ACCEPTED, Solution, SolverFailure

PlanConstraints = Callable[[Any, Any], Iterable[Any]]
_MOST_ROUNDS = 100


class OwnConstraints:
    def __init__(
        self,
        given: PlanConstraints,
        m: int,
        depth: int,
        origin: Array,
        scale: Array,
        curves: Curves,
    ) -> None:
        self._curves = curves
        self._origin = origin[:, None]
        self._scale = scale[:, None]
        z = casadi.SX.sym("z", len(scale), depth)
        excess, self._is_equality = _excesses(given(z[:m, :], z[m:, :]))
        self._expansion = casadi.Function("own", [z], [excess, casadi.jacobian(excess, z)])

    def change(
        self,
        unchanged: Array,
        per_change: Array,
        solve: Callable[[list[Qp], Array], Solution],
        qps: list[Qp],
        room: Array,
    ) -> Solution:
        """Return the change of a plan whose scaled signals are `unchanged`, (time, signal).

        `solve` takes the QP's forms and its room.
        """
        limits = room.shape[1]
        for _ in range(_MOST_ROUNDS):
            found = solve(qps, room)
            tangents, sides = self._broken(unchanged + per_change.dot(found.point), per_change)
            if not len(tangents):
                return found.of_first(limits)
            qps = [Qp(qp.basis, np.vstack([qp.rows, tangents @ qp.basis])) for qp in qps]
            room = np.hstack([room, sides + tangents.dot(found.point)])
        raise SolverFailure("it did not settle within the `plan_constraints`")

    def _broken(self, scaled: Array, per_change: Array) -> tuple[Array, Array]:
        """Return a unit row for each constraint that this plan breaks, and how far it must move."""
        z = self._curves.in_user_units(self._origin + self._scale * scaled.T)
        excess, slopes = (np.array(one) for one in self._expansion(z))
        if not (np.isfinite(excess).all() and np.isfinite(slopes).all()):
            raise SolverFailure("the `plan_constraints` are not finite along the plan")
        slopes *= (self._scale / self._curves.slopes(z)).ravel("F")
        rows = slopes @ per_change.reshape(z.size, -1)
        lengths = np.linalg.norm(rows, axis=1)
        excess = excess.ravel()
        beyond = np.where(self._is_equality, np.abs(excess), excess)
        # As with an output limit, what no input can reach any more is left as it is.
        movable = lengths > NO_INFLUENCE * np.linalg.norm(slopes, axis=1)
        broken = movable & (beyond > ACCEPTED * lengths)
        high = -excess[broken] / lengths[broken]
        low = np.where(self._is_equality[broken], high, -np.inf)
        return rows[broken] / lengths[broken, None], np.array([low, high])


def _excesses(constraints: Any) -> tuple[casadi.SX, Array]:
    """Return each comparison's left side less its right, and whether it is an equality."""
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    kinds = casadi.OP_LE, casadi.OP_LT, casadi.OP_EQ
    symbolic = all(isinstance(one, casadi.SX) for one in listed)
    entries = [entry for one in listed for entry in one.nonzeros()] if symbolic else []
    entries = [entry for entry in map(casadi.SX, entries) if not entry.is_one()]
    if not symbolic or any(entry.op() not in kinds for entry in entries):
        raise ValueError(
            "`plan_constraints` must return a list of comparisons of its `u` and `y`, such as "
            "[y[:, -1] <= 1, casadi.sum2(u) == 0]."
        )
    excess = casadi.vertcat(casadi.SX(0, 1), *(entry.dep(0) - entry.dep(1) for entry in entries))
    return excess, np.array([entry.op() == casadi.OP_EQ for entry in entries], bool)
