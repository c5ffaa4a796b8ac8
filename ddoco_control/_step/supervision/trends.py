"""The tests for a frozen reading and for the swings of an unstable loop, on one output.

Each class's fields are a row of the state, and C's struct of that name, in this order. `time` is
the plant's dominant time constant.
"""

import math
from dataclasses import dataclass

from ..._base.checks import Array
from ..thresholds import (
    ABOVE_ROUGHNESS,
    AVERAGING_TIME,
    FROZEN_TIME,
    FULL_ANSWER,
    GROWTH,
    HUGE_SWING,
    IN_PHASE,
    INHERITED_DEVIATIONS,
    LEAST_GAIN,
    LONGEST_SWING,
    ON_EACH_LIMIT,
    ONSET_SWINGS,
    RUN_OF_SWINGS,
    SWING_MEMORY,
    TELLING_SIZE,
    TOLERATED,
    UNEVEN,
)


@dataclass
class Standstill:
    """A reading is frozen if it repeats while the prediction moves on."""

    last_reading: float
    repeats: float
    missed_move: float  # that was predicted during those repeats
    inherited: float  # the mean square of the innovations when they began

    def take(self, reading: float, innovation: float, mean_square: float, time: float) -> None:
        if reading == self.last_reading:
            self.repeats = min(self.repeats + 1, FROZEN_TIME * time)
            self.missed_move += innovation / time
        else:
            self.last_reading = reading
            self.repeats = self.missed_move = 0.0
            self.inherited = mean_square

    def is_frozen(self, least_move: float, time: float) -> bool:
        """A coarse sensor may stand still while the observer is yet catching up with a load."""
        excused = least_move + INHERITED_DEVIATIONS * math.sqrt(self.inherited)
        return self.repeats >= FROZEN_TIME * time and abs(self.missed_move) > excused


@dataclass
class Swings:
    """A run of regular swings of the innovation ν.

    At one frequency a steady cycle of the loop and a cyclic load give the same readings. So a run
    counts only if it grows, or if a limit has stopped its growth. The sums compare the plant's
    answer ν + r with the answer r that the inputs should have had.
    """

    innovation: float  # the last one
    slope: float  # and its last change
    roughness: float  # the variance of its white part
    age: float  # of the present swing
    sign: float
    peak: float
    former_peak: float  # one swing ago
    former_age: float
    earlier_age: float  # and two
    count: float  # of the run's swings
    first_peak: float  # at its onset
    samples: float
    samples_high: float  # with an input on its high limit
    samples_low: float
    answered: float  # the sum of (ν + r)²
    along: float  # of (ν + r) r
    expected: float  # of r²

    def add_to_sums(self, error: float, share: float, sides: Array) -> None:
        """Take the smoothed ν and r, and 1 or -1 for each input on its high or low limit."""
        answer = error + share
        self.samples += 1
        self.samples_high += (sides > 0).any()
        self.samples_low += (sides < 0).any()
        self.answered += answer**2
        self.along += answer * share
        self.expected += share**2

    def take(self, innovation: float, least_swing: float, time: float) -> bool:
        """Follow the swing, and say whether its end shows an unstable loop."""
        self._note_roughness(innovation, time)
        self.age = min(self.age + 1, LONGEST_SWING * time)
        large = innovation**2 > max(least_swing**2, ABOVE_ROUGHNESS * self.roughness)
        oscillates = False
        if large and innovation * self.sign <= 0:
            self._count_swing(time)
            oscillates = self.count >= RUN_OF_SWINGS and self._is_unstable(least_swing)
            self._begin_swing(math.copysign(1.0, innovation))
        if self.is_quiet(time):
            self.end_run()
            self.sign = self.peak = self.former_peak = self.former_age = self.earlier_age = 0.0
        self.peak = max(self.peak, abs(innovation))
        return oscillates

    def is_building(self) -> bool:
        return ONSET_SWINGS < self.count < RUN_OF_SWINGS

    def is_quiet(self, time: float) -> bool:
        return self.age >= LONGEST_SWING * time

    def end_run(self) -> None:
        self.count = self.first_peak = 0.0
        self._fade_sums(0.0)

    def _note_roughness(self, innovation: float, time: float) -> None:
        """The sensor may be noisier now than in the record. Second differences show it."""
        slope = innovation - self.innovation
        variance = (slope - self.slope) ** 2 / 6
        self.roughness += (variance - self.roughness) / (AVERAGING_TIME * time)
        self.innovation = innovation
        self.slope = slope

    def _count_swing(self, time: float) -> None:
        even = abs(self.age - self.earlier_age) <= UNEVEN * min(self.age, self.earlier_age) + 1
        regular = not self.is_quiet(time) and (even or self.count < ONSET_SWINGS)
        unexplained = self.answered - 2 * self.along + self.expected
        if regular and unexplained > TOLERATED * self.expected:
            self.count = min(self.count + 1, RUN_OF_SWINGS)
        else:
            self.end_run()
        if self.count <= ONSET_SWINGS:
            self.first_peak = max(self.first_peak, self.peak, self.former_peak)

    def _is_unstable(self, least_swing: float) -> bool:
        if self.peak > GROWTH * max(self.first_peak, least_swing):
            return True
        # A load that the loop works against leaves less than the inputs' own answer. So does a
        # payload, but then the swings are huge.
        to_and_fro = min(self.samples_high, self.samples_low) > ON_EACH_LIMIT * self.samples
        if to_and_fro and (self.answered > FULL_ANSWER * self.expected or self.peak > HUGE_SWING):
            return True
        limited = self.samples_high + self.samples_low > 0
        in_phase = self.along**2 > IN_PHASE * self.answered * self.expected
        too_strong = in_phase and self.along > LEAST_GAIN * self.expected
        return limited and too_strong and self.peak > TELLING_SIZE * least_swing

    def _begin_swing(self, sign: float) -> None:
        self.former_peak = self.peak
        self.earlier_age = self.former_age
        self.former_age = self.age
        self.age = self.peak = 0.0
        self.sign = sign
        self._fade_sums(SWING_MEMORY)

    def _fade_sums(self, kept: float) -> None:
        self.samples *= kept
        self.samples_high *= kept
        self.samples_low *= kept
        self.answered *= kept
        self.along *= kept
        self.expected *= kept
