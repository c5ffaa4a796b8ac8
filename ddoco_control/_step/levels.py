"""The values that an input may take, and its dwell time at each. `kernel/levels.c` in C."""

from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .state import State


class Levels(NamedTuple):
    """Of one input. A level is a range, whose ends may be equal. They rise, and do not touch."""

    input: int
    low: Array
    high: Array
    dwell: Array  # in samples

    def distances(self, low: float, high: float) -> Array:
        return np.maximum(self.low - high, low - self.high).clip(0)

    def nearest(self, u: float) -> int:
        return int(self.distances(u, u).argmin())

    def next_level(self, state: State, box: Array, wanted: float) -> int:
        """Return the nearest to what is wanted, among those that are nearest to the limits.

        Like a rate limit, a dwell time is kept even on the way to new limits.
        """
        j = self.input
        present = int(state.level[j])
        if state.dwell_left[j] > 0:
            return present
        before = state.input[j]
        in_reach = self.distances(before, before) <= state.rates[j]
        in_reach[present] = True
        outside = np.where(in_reach, self.distances(*box), np.inf)
        return int(np.lexsort([self.distances(wanted, wanted), outside])[0])


def with_switches(levels: list[Levels], state: State) -> State:
    """Note the level of each input that has acted. A first one may have stood for any time."""
    if not levels:
        return state
    present = state.level.copy()
    left = state.dwell_left.copy()
    for own in levels:
        j = own.input
        present[j] = k = own.nearest(state.input[j])
        if state.level[j] not in (k, -1):
            left[j] = own.dwell[k]
    return state._replace(level=present, dwell_left=(left - 1).clip(0))


def narrowed(levels: list[Levels], state: State, box: tuple[Array, Array], wanted: Array) -> Array:
    """Return the range of the next input, within one level of each that has any."""
    ranges = np.array(box)
    for own in levels:
        j = own.input
        k = own.next_level(state, ranges[:, j], np.clip(wanted[j], *ranges[:, j]))
        ranges[:, j] = ranges[:, j].clip(own.low[k], own.high[k])
    return ranges


def at_first_levels(levels: list[Levels], u: Array, low: Array, high: Array) -> Array:
    """Return the nearest input on a level within the limits, for a start."""
    u = u.copy()
    for own in levels:
        j = own.input
        k = np.lexsort([own.distances(u[j], u[j]), own.distances(low[j], high[j])])[0]
        u[j] = np.clip(u[j], own.low[k], own.high[k])
    return u
