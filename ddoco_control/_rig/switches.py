"""The levels and dwell times of a rig's inputs, whatever asks for them."""

import numpy as np

from .._base.checks import Array
from .._step.levels import Levels


class Switches:
    """It lasts from one run to the next, and counts only the samples that are taken."""

    def __init__(self, levels: list[Levels], inputs: int) -> None:
        self._levels = levels
        self._present = np.full(inputs, -1)
        self._left = np.zeros(inputs)
        self._owed = np.zeros(inputs)

    def modulated(self, wanted: Array, low: Array, high: Array) -> Array:
        """Return an input that keeps them, and whose mean is what a test has wanted."""
        u = self.kept(wanted + self._owed, low, high)
        for own in self._levels:
            j = own.input
            span = own.high[-1] - own.low[0]
            owed = self._owed[j] + (wanted[j] - u[j]) / own.dwell.max()
            self._owed[j] = np.clip(owed, -span, span)
        return u

    def kept(self, wanted: Array, low: Array, high: Array) -> Array:
        """Return the nearest input that keeps them, from `low` to `high`."""
        u = np.clip(wanted, low, high)
        for own in self._levels:
            j = own.input
            k = self._present[j]
            if self._left[j] <= 0:
                k = np.lexsort([own.distances(u[j], u[j]), own.distances(low[j], high[j])])[0]
            u[j] = np.clip(u[j], own.low[k], own.high[k])
        return u

    def note(self, u: Array) -> None:
        """Take an input that has been written."""
        for own in self._levels:
            j = own.input
            k = own.nearest(u[j])
            if self._present[j] not in (k, -1):
                self._left[j] = own.dwell[k]
            self._present[j] = k
        self._left -= 1
