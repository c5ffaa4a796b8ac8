"""The tests for a faulty actuator and for a runaway, on the innovations' mean squares."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..thresholds import (
    BEYOND_INPUTS,
    EXPLAINS,
    EXPLAINS_BETTER,
    EXPLAINS_CLEARLY,
    FAR_OFF,
    GROWTH,
    LOST_ERROR,
    LOST_TIME,
    PROOF_TIME,
    REVERSAL_HASTE,
)


class Fault(IntEnum):
    """Of several at once, the last here is reported."""

    NONE = 0
    DEAD = 1
    REVERSED = 2
    FROZEN = 3
    OSCILLATING = 4
    RUNAWAY = 5


class MeanSquares(NamedTuple):
    """Of the innovation ν, and for each suspect of ν + r and ν + 2 r. The last is all inputs."""

    healthy: float
    dead: Array
    turned: Array

    @classmethod
    def of(cls, errors: Array) -> "MeanSquares":
        return cls(errors[0], *errors[1:].reshape(2, -1))

    @property
    def faulty(self) -> Array:
        return np.minimum(self.dead, self.turned)

    @property
    def expected(self) -> float:
        """The mean square of r, for all the inputs."""
        return float(self.turned[-1] - 2 * self.dead[-1] + self.healthy) / 2


def likeliest_suspect(errors: MeanSquares, inputs: int) -> int:
    """Return an input's number or, if a fault in all explains far more, the last suspect's."""
    j = int(errors.faulty[:inputs].argmin())
    return len(errors.dead) - 1 if errors.faulty[-1] < EXPLAINS_BETTER * errors.faulty[j] else j


def judge_actuator(
    evidence: float,
    errors: MeanSquares,
    suspect: int,
    *,
    unanswered: bool,
    leaving: bool,
    significant: float,
    time: float,
) -> tuple[Fault, float]:
    """Return the suspect's fault, and the evidence so far.

    With r its share of the prediction, ν + r is noise if it is dead, and ν + 2 r if reversed. But
    a load that the loop cancels also looks like a dead input, and one twice as large as the limit
    like a reversed one. So a fault counts only while a setpoint change is `unanswered`, or while a
    reversed input has the outputs `leaving` their target.
    """
    turned = errors.turned[suspect]
    reverses = turned < errors.dead[suspect]
    explains = errors.healthy > max(significant, errors.faulty[suspect] / EXPLAINS)
    drives_off = leaving and turned < EXPLAINS_CLEARLY * errors.healthy
    if not (explains and (unanswered or drives_off)):
        return Fault.NONE, 0.0
    proof = PROOF_TIME * time
    evidence = min(evidence + (REVERSAL_HASTE if reverses else 1), proof)
    if evidence < proof:
        return Fault.NONE, evidence
    return Fault.REVERSED if reverses else Fault.DEAD, evidence


class Excursion(NamedTuple):
    """The outputs are far off, against the prediction. Distances are squared and scaled."""

    time_far_off: float = 0.0
    time_beyond: float = 0.0  # with an input on its limit, and an error that no load explains
    onset: float = 0.0  # the distance in its first samples

    def after(
        self, errors: MeanSquares, distance: float, change: float, saturated: bool, time: float
    ) -> "Excursion":
        """`change` is the size of the latest setpoint change, which excuses as large an error."""
        if errors.healthy <= LOST_ERROR**2:
            return Excursion()
        far_off = distance > FAR_OFF**2
        longest = LOST_TIME * time
        time_far_off = min(self.time_far_off + far_off, longest)
        unexplained = errors.healthy > BEYOND_INPUTS * errors.expected
        time_beyond = min(self.time_beyond + (far_off and saturated), longest) * unexplained
        onset = np.fmax(self.onset, distance if time_far_off < longest else change)
        return Excursion(time_far_off, time_beyond, onset)

    def is_runaway(self, errors: MeanSquares, distance: float, time: float) -> bool:
        """It gives the other tests time, since they can name the cause."""
        lost = self.time_beyond >= LOST_TIME * time or distance > GROWTH**2 * self.onset
        return bool(lost and errors.healthy > LOST_ERROR**2)
