"""Equation (9) as a QP for CasADi, with the user's own constraints."""

from typing import Any

import numpy as np

from .._base.checks import Array
from .._model.curves import STRAIGHT
from .._numerics.limited import LimitedProblem, Qp
from .._numerics.qp import Solution, SolverFailure, Solvers
from .._step.plan.own_constraints import OwnConstraints, PlanConstraints
from .algebra import null_space, pinv, row_space

_UNWEIGHTED = 1e-7  # of the largest weight: less may be rounding error
_TIE_BREAK = 1e-4  # the weight that such a direction gets, so that the shortest β wins


def beta_qp(paper: Any, solver: str, constraints: PlanConstraints | None) -> "BetaQp | None":
    if solver not in ("pinv", "casadi"):
        raise ValueError(f"`solver` must be 'pinv' or 'casadi', not {solver!r}.")
    if constraints is not None and not (callable(constraints) and solver == "casadi"):
        raise ValueError(
            "`plan_constraints` must be a function of the planned (u, y), and is part of the QP. "
            "Give such a function, with solver='casadi'."
        )
    return BetaQp(paper, constraints) if solver == "casadi" else None


class BetaQp:
    """Its unknowns w give β = `basis` w. That has a zero past, and ‖Qβ‖² = ‖w‖² less a constant."""

    def __init__(self, paper: Any, constraints: PlanConstraints | None) -> None:
        n, depth = paper.order, paper.horizon + 1
        no_past = null_space(np.vstack([paper.U_rows(1, n), paper.Y_rows(1, n)]))
        seen = row_space(paper.H_beta).T @ no_past
        _, sizes, directions = np.linalg.svd(seen, full_matrices=False)
        ending = directions[sizes > 0.5]  # each size is 1, or else 0 for a row of the past
        # The equalities fix `ending`, so a weight on it changes no answer.
        weights = np.vstack([paper.Q @ no_past / np.linalg.norm(paper.Q, 2), ending])
        _, found, directions = np.linalg.svd(weights)
        sizes = np.pad(found, (0, len(directions) - len(found)))
        whitened = no_past @ directions.T / np.where(sizes > _UNWEIGHTED, sizes, _TIE_BREAK)
        trajectories = row_space(np.vstack([paper.U, paper.Y])).T @ whitened
        self._basis = whitened @ np.linalg.qr(trajectories.T)[0]  # other directions only cost

        rows, triangle = np.linalg.qr((ending @ no_past.T @ self._basis).T)
        self._qp = Qp(np.eye(len(rows)), rows.T)
        self._sides = np.linalg.solve(triangle.T, ending @ no_past.T @ pinv(paper.H_beta))
        self._given = constraints
        self._scale = paper.behavior.identification.model.scale
        planned = paper.U_rows(n + 1, n + depth), paper.Y_rows(n + 1, n + depth)
        by_sample = [part.reshape(depth, -1, part.shape[1]) for part in planned]
        self._planned = np.concatenate(by_sample, axis=1) / self._scale[:, None]
        self._m = paper.m
        self._build()

    def _build(self) -> None:
        self._solvers = Solvers([])
        self._own = self._given and OwnConstraints(
            self._given, self._m, len(self._planned), 0 * self._scale, self._scale, STRAIGHT
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solvers": None, "_own": None}  # CasADi's buffers cannot be copied

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._build()

    def solve(self, g: Array, alpha: Array) -> Array:
        room = np.array([self._sides @ g] * 2)
        try:
            if self._own is None:
                return self._basis @ self._solved([self._qp], room).point
            signals = self._planned @ alpha, self._planned @ self._basis
            return self._basis @ self._own.change(*signals, self._solved, [self._qp], room).point
        except SolverFailure:
            raise ValueError(
                "No plan comes to rest at the new target within the `plan_constraints`. Use a "
                "longer `horizon` or a smaller `step_size`, and keep the target within them."
            ) from None

    def _solved(self, qps: list[Qp], room: Array) -> Solution:
        return LimitedProblem(qps, self._solvers).change(np.zeros(self._basis.shape[1]), *room)
