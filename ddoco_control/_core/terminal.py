"""The terminal condition: after μ steps the plan rests at its target. It also sets the horizon."""

from functools import cached_property

import numpy as np

from .._checks import Array
from .._identify.dynamics import reachability
from .loop import NEGLIGIBLE, Loop

GENTLE_PEAK = 2.0  # of the input, for a unit move of the target, at the default horizon
HUGE_PEAK = 25.0
_SHORTEST_DEFAULT, _LONGEST_DEFAULT, _LARGEST_DEFAULT_PLAN = 5, 200, 600


class Terminal:
    """The plan v (μ + 1 inputs) and state ξ, both less their target, must obey `rows @ change = g`.

    The gap is g = `of_plan @ v + of_state @ ξ`: the paper's g_t, with one row for each
    independent condition. A direction that the inputs reach more weakly than `doubt` is not
    chased, since its input would be huge and the fit cannot vouch for it; it decays by itself.
    """

    def __init__(self, loop: Loop, horizon: int, doubt: float) -> None:
        (A, B, _, _), m = loop.planned, loop.m
        self.reach = loop.energy @ reachability(A, B, horizon)
        self.drift = loop.energy @ np.linalg.matrix_power(A, horizon)
        left, sizes, right = np.linalg.svd(self.reach, full_matrices=False)
        count = int((sizes > max(doubt, NEGLIGIBLE) * sizes[:1]).sum())
        self.rows = np.zeros((count + m, m * (horizon + 1)))
        self.rows[:count, :-m], self.rows[count:, -m:] = right[:count], np.eye(m)
        self.of_plan, self.of_state = -self.rows, np.zeros((count + m, loop.n))
        self.of_state[:count] = -(left[:, :count] / sizes[:count]).T @ self.drift
        # The gap that opens when the target of a plant at rest moves by one unit.
        held = np.tile(np.eye(m), (horizon + 1, 1))
        self.of_move = -self.of_plan @ held - self.of_state @ loop.rest[0][:, :m]

    @cached_property
    def free(self) -> Array:
        """An orthonormal basis of the changes that leave the plan's end as it is."""
        return np.linalg.qr(self.rows.T, mode="complete")[0][:, len(self.rows) :]

    @property
    def peak(self) -> float:
        """The largest input in the least correction for a unit move of one input's target."""
        return float(np.abs(self.rows.T @ self.of_move).max())


def gentle_horizon(loop: Loop, doubt: float, longest: int | None = None) -> int:
    """Return the shortest horizon, on a coarse grid, that moves the plant without large inputs."""
    shortest = max(loop.controllability_index, 1)
    limit = min(
        _LONGEST_DEFAULT, max(_LARGEST_DEFAULT_PLAN // loop.m, 30), longest or _LONGEST_DEFAULT
    )
    limit = max(limit, shortest)
    horizon = min(max(shortest, _SHORTEST_DEFAULT), limit)
    while horizon < limit and Terminal(loop, horizon, doubt).peak > GENTLE_PEAK:
        horizon = min(round(1.25 * horizon + 0.5), limit)
    return horizon
