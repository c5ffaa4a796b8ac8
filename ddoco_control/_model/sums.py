"""Named sums of signals. Every table of limits has a row for each, after those of z = (u, y)."""

from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .convex import Convex

HARD_RANK = 0.5  # after the inputs' own limits, and before every output's


class Sums(NamedTuple):
    names: list[str]  # the rows of one constraint share its name
    of_signals: Array  # (sum, z)
    of_disturbances: Array
    hard: Array  # whether each is of inputs alone
    convex: Convex | None = None  # those that only stand in for a function

    @classmethod
    def none(cls, signals: int, disturbances: int = 0) -> "Sums":
        return cls([], np.zeros((0, signals)), np.zeros((0, disturbances)), np.zeros(0, bool))

    def after(self, z: Array, disturbances: Array | None = None) -> Array:
        """Return z and then the sums. Signals run along the first axis."""
        if not self.names:
            return z
        sums = np.tensordot(self.of_signals, z, axes=1)
        if disturbances is not None:
            sums += np.tensordot(self.of_disturbances, disturbances, axes=1)
        return np.concatenate([z, sums])

    def values(self, z: Array, disturbances: Array) -> Array:
        """Return the sums alone, and each function's own value, as (sum, time)."""
        values = self.after(z, disturbances)
        if self.convex:
            values[self.convex.places] = self.convex.at(z.T)[0].T
        return values[len(z) :]

    def scale_after(self, scale: Array) -> Array:
        return np.append(scale, np.linalg.norm(self.of_signals * scale, axis=1))

    @property
    def pattern(self) -> tuple[bytes, bytes, str | None]:
        functions = self.convex and self.convex.text
        return self.of_signals.tobytes(), self.of_disturbances.tobytes(), functions
