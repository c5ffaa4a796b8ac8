"""Steps taken in place, on one vector, and the loop's latest samples."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.checks import Array
from .._costs.general import Cost, fixed_hessian
from .algorithm import Algorithm
from .equations import Sample

# What a step has to report, as bits. `kernel/kernel.h` has the same.
SOLVER_FAILED = 1
REFUSED = 2
STATUS_CHANGED = 4
CANNOT_HOLD = 8
AT_RANGE_END = 16
NOT_TAKEN = -1
HISTORY_LENGTH = 2_000  # samples


class History:
    """Rows of (inputs that acted, disturbances, outputs). The kernel writes to the same arrays."""

    def __init__(self, samples: Array) -> None:
        self.ring = np.zeros((HISTORY_LENGTH, samples.shape[1]))
        self.ring[: len(samples)] = samples
        self.marks = np.array(
            [len(samples) % HISTORY_LENGTH, len(samples)], np.intc
        )  # next row, and count

    def append(self, sample: Array) -> None:
        self.ring[self.marks[0]] = sample
        self.marks[:] = (self.marks[0] + 1) % HISTORY_LENGTH, min(self.marks[1] + 1, HISTORY_LENGTH)

    def samples(self) -> Array:
        """Return the rows, oldest first."""
        return self.ring[(np.arange(-self.marks[1], 0) + self.marks[0]) % HISTORY_LENGTH]


def not_taken(*_unchecked: Any) -> int:
    """The quick step, where there is none."""
    return NOT_TAKEN


class Stepper:
    """Runs an algorithm in NumPy. `KernelStepper` does the same in C."""

    # These take a user's arguments unchecked. They return the next input, or else bits.
    quick_step: Callable[..., Any] = staticmethod(not_taken)
    quick_step_ahead: Callable[..., Any] = staticmethod(not_taken)
    quick_limits: Callable[..., bool] | None = None  # says whether it has put them into the state

    def __init__(self, algorithm: Algorithm, vector: Array) -> None:
        self.algorithm = algorithm
        self._vector = vector

    def forget(self) -> None:
        """Take nothing for granted at the next step."""

    def prepare(self, cost: Cost, hessian: Array) -> None:
        """Make the gains for a cost's weights. `hessian` is the state's, here and below."""
        prediction = self.algorithm.equations.prediction
        planner = self.algorithm.planner
        if (latest := fixed_hessian(cost, prediction.m, prediction.p)) is not None:
            planner.gains(planner.hessian_for(hessian, latest))

    def step(self, sample: Sample, hessian: Array) -> tuple[int, Array]:
        """Change the vector, unless the step is refused. Return its bits, and the new Hessian."""
        before = self.algorithm.equations.layout.split(self._vector, hessian)
        after = self.algorithm.step(before, sample)
        bits = SOLVER_FAILED * int(after.failures[0] != before.failures[0])
        bits |= CANNOT_HOLD * int(after.divergence[1] > before.divergence[1])
        bits |= AT_RANGE_END * int((after.at_range_end > before.at_range_end).any())
        self._vector[:] = after.vector
        return bits, after.hessian
