"""When to switch an input that has levels, by the plan's own QP. `kernel/switching.c` in C.

An input keeps its level for what is left of its dwell time. After that it switches if a plan that
holds the new level for a dwell time costs less than one that stays as long, and no more than one
that switches a sample later. Further ahead it may take any value, which stands for its mean. The
inputs are settled one after another, with at most five solves for each.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._model.curves import Curves
from ..._numerics.qp import Solution, SolverFailure
from ..levels import Levels
from ..state import State
from ..thresholds import STILL
from .problem import PlanProblem


class _Input(NamedTuple):
    """One input's rows at all nodes but the last, which is the target's. Values are scaled."""

    rows: Array
    samples: Array
    values: Array  # before the QP's change
    ends: Array  # (low or high, level)

    def locked(self, room: Array, level: int, start: float, stop: float) -> Array:
        """Return the room at one level for these samples. The limits give way to it."""
        during = (start <= self.samples) & (self.samples < stop)
        ends = self.ends[:, [level]] - self.values[during]
        room = room.copy()
        room[:, self.rows[during]] = room[:, self.rows[during]].clip(*ends)
        return room

    def held(self, room: Array | None, level: int, start: float, stop: float) -> Array | None:
        """The same, or None if the limits forbid it."""
        if room is None:
            return None
        low, high = narrower = self.locked(room, level, start, stop)
        return narrower if ((low >= room[0] - STILL) & (high <= room[1] + STILL)).all() else None


class Switching(NamedTuple):
    problem: PlanProblem
    state: State
    curves: Curves
    solve: Callable[[Array], Solution]

    def room_for(self, levels: list[Levels], room: Array) -> Array:
        """Return the rows' room, with each input's first moves at the level that it should have."""
        inputs = [self._input(own) for own in levels]
        present = self.state.level.astype(int)
        left = self.state.dwell_left
        for own, planned in zip(levels, inputs, strict=True):
            room = planned.locked(room, present[own.input], 0, left[own.input])
        for own, planned in zip(levels, inputs, strict=True):
            if not left[own.input]:
                room = self._settled(room, planned, present[own.input], own.dwell)
        return room

    def _input(self, own: Levels) -> _Input:
        problem = self.problem
        j = own.input
        limited = problem.limited.inputs
        samples = problem.grid.nodes[:-1]
        rows = limited.searchsorted(j) + len(limited) * np.arange(len(samples))
        ends = np.array([own.low, own.high])
        if self.curves and (curve := self.curves.each[j]):
            ends = curve(ends)
        values = problem.values[rows].dot(self.state.linear)
        return _Input(rows, samples, values, (ends - problem.origin[j]) / problem.scale[j])

    def _settled(self, room: Array, planned: _Input, present: int, dwell: Array) -> Array:
        try:
            change = self.solve(room).point
        except SolverFailure:  # the plan's other tries follow, and its input is then rounded
            return room
        relaxed = planned.values + self.problem.rows[planned.rows].dot(change)
        low, high = planned.ends
        if low[present] - STILL <= relaxed[0] <= high[present] + STILL:
            return planned.locked(room, present, 0, 1)
        mean = relaxed[planned.samples < dwell.max()].mean()
        below = max(np.sum(low <= mean + STILL) - 1, 0)
        above = min(np.sum(high < mean - STILL), len(low) - 1)
        switches = {k: planned.held(room, k, 0, dwell[k]) for k in (below, above) if k != present}
        staying = planned.held(room, present, 0, 1)
        best = None
        if switches:
            cost, new = min((self._cost(one), k) for k, one in switches.items())
            later = planned.held(staying, new, 1, dwell[new] + 1)
            longer = planned.held(room, present, 0, dwell[new])
            costs = [cost, self._cost(later), self._cost(longer)]
            best = (switches[new], later, longer)[np.argmin(costs)] if min(costs) < np.inf else None
        return next(one for one in (best, staying, room) if one is not None)

    def _cost(self, room: Array | None) -> float:
        try:
            return np.inf if room is None else self.solve(room).cost
        except SolverFailure:
            return np.inf
