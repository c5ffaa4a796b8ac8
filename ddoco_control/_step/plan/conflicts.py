"""The plan's further tries, where its soft limits cannot all hold. `kernel/plan.c` has the same."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..._base.checks import Array
from ..._numerics.qp import Solution, SolverFailure
from ..thresholds import AT_LIMIT
from .problem import PlanProblem

Solve = Callable[[Array], Solution | None]  # from the rows' room; None if nothing need change


def widening(problem: PlanProblem, room: Array, to_shifted: Array, solve: Solve) -> Solution | None:
    """Far beyond a soft limit the forces are huge, and rounding may swamp the answer.

    The soft limits are then widened to hold the shifted plan, and at last left out. The plan still
    heads for a target within them.
    """
    if not len(problem.limited.soft):
        return solve(room)
    with suppress(SolverFailure):
        return solve(room)
    soft = np.arange(len(problem.rows))[-problem.slacks.shape[1] :]
    room = problem.widened(room, soft, to_shifted)
    with suppress(SolverFailure):
        return solve(room)
    room[:, soft] = [[-np.inf], [np.inf]]
    return solve(room)


def reprieved(
    problem: PlanProblem,
    room: Array,
    stated: Array,
    given_up: Array,
    found: Solution | None,
    solve: Solve,
) -> Solution | None:
    """A store can keep for a while a limit that no steady state keeps.

    Return the plan that keeps it at the first nodes, unless another limit would pay for that.
    """
    first = problem.soft_rows(given_up, slice(problem.reprieve))
    change = np.zeros(problem.rows.shape[1]) if found is None else found.point
    if problem.excess_of(stated, first, change) <= AT_LIMIT:
        return found
    tighter = room.copy()
    tighter[:, first] = stated[:, first]
    others = problem.soft_rows(~given_up)
    allowed = problem.excess_of(room, others, change) + AT_LIMIT
    with suppress(SolverFailure):
        keeping = solve(tighter)
        if keeping is None or problem.excess_of(room, others, keeping.point) <= allowed:
            return keeping
    return found
