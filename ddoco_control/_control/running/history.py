"""The loop's latest samples, in a ring."""

import numpy as np

from ..._checks import Array

LENGTH = 2_000


class History:
    """Rows of (inputs that acted, disturbances, outputs). The kernel writes to the same arrays."""

    def __init__(self, samples: Array) -> None:
        self.ring = np.zeros((LENGTH, samples.shape[1]))
        self.ring[: len(samples)] = samples
        self.marks = np.array([len(samples) % LENGTH, len(samples)], np.intc)  # next row, and count

    def append(self, sample: Array) -> None:
        self.ring[self.marks[0]] = sample
        self.marks[:] = (self.marks[0] + 1) % LENGTH, min(self.marks[1] + 1, LENGTH)

    def samples(self) -> Array:
        """Return the rows, oldest first."""
        return self.ring[(np.arange(-self.marks[1], 0) + self.marks[0]) % LENGTH]
