"""What one output's recent course shows: a frozen reading, or the swings of an unstable loop.

At one frequency a steady cycle of the loop and a cyclic load give the same readings. So a run of
regular swings counts only if it grows, or if a limit has stopped its growth in a telling way.
"""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

from ..._checks import Array
from ..._runtime.thresholds import (
    ABOVE_ROUGHNESS,
    FROZEN_TIME,
    FULL_ANSWER,
    GROWTH,
    IN_PHASE,
    INHERITED_DEVIATIONS,
    LEAST_GAIN,
    LONGEST_SWING,
    MOST_GAIN,
    ON_LIMITS,
    ONSET_SWINGS,
    OUT_OF_PHASE,
    ROUGHNESS_TIME,
    RUN_OF_SWINGS,
    SLOW_ANSWER,
    SLOW_SWING,
    SUSTAINED,
    TELLING_SIZE,
    TELLING_SWINGS,
    TOLERATED,
    UNEVEN,
)


class MeanSquares(NamedTuple):
    """Of the innovation ν, and for each suspect of ν + r and ν + 2 r. The last is all inputs."""

    healthy: float
    dead: Array
    turned: Array

    @classmethod
    def of(cls, errors: Array) -> "MeanSquares":
        return cls(errors[0], *errors[1:].reshape(2, -1))

    @property
    def shares(self) -> Array:
        """The mean square of each suspect's r."""
        return (self.turned - 2 * self.dead + self.healthy) / 2


@dataclass
class Trend:
    """The fields are a row of the saved state, and of C's `Trend`, in this order."""

    last_reading: float
    repeats: float
    missed_move: float  # that was predicted during those repeats
    inherited: float  # the mean square of the innovations when they began
    innovation: float  # the last one
    slope: float  # and its last change
    roughness: float  # the variance of its white part
    samples: float  # over which that is known
    sign: float  # of the innovation's present swing
    age: float
    peak: float
    limited: float  # the samples of it with an input on a limit
    former_peak: float  # one swing ago
    earlier_peak: float  # and two
    former_age: float
    earlier_age: float
    swings: float  # in the present run
    first_peak: float  # at its onset
    telling: float  # how many of its latest swings look like a limit cycle
    highest: float  # in it, of the inputs at their high limit less those at their low
    lowest: float

    def take_reading(self, reading: float, innovation: float, healthy: float, time: float) -> None:
        """`time` is the plant's dominant time constant, here and below."""
        if reading == self.last_reading:
            self.repeats = min(self.repeats + 1, FROZEN_TIME * time)
            self.missed_move += innovation / time
        else:
            self.last_reading = reading
            self.repeats = self.missed_move = 0.0
            self.inherited = healthy

    def is_frozen(self, least_move: float, time: float) -> bool:
        """A coarse sensor may stand still while the observer is yet catching up with a load."""
        excused = least_move + INHERITED_DEVIATIONS * math.sqrt(self.inherited)
        return self.repeats >= FROZEN_TIME * time and abs(self.missed_move) > excused

    def take_innovation(
        self, innovation: float, sides: Array, errors: MeanSquares, least_swing: float, time: float
    ) -> None:
        """`sides` is 1 for each input on its high limit, and -1 for each on its low."""
        self._note_roughness(innovation, time)
        level = sides.sum()
        self.age = min(self.age + 1, LONGEST_SWING * time)
        self.limited += sides.any()
        self.highest = max(self.highest, level)
        self.lowest = min(self.lowest, level)
        large = innovation**2 > max(least_swing**2, ABOVE_ROUGHNESS * self.roughness)
        if large and innovation * self.sign <= 0:
            self._end_swing(errors, sides, least_swing, time)
            self.sign = math.copysign(1.0, innovation)
            self.age = self.peak = self.limited = 0.0
        if self.age >= LONGEST_SWING * time:
            self._forget_swings()
        self.peak = max(self.peak, abs(innovation))

    def oscillates(self, least_swing: float) -> bool:
        grown = self.former_peak > GROWTH * max(self.first_peak, least_swing)
        return self.swings >= RUN_OF_SWINGS and (grown or self.telling >= TELLING_SWINGS)

    def _note_roughness(self, innovation: float, time: float) -> None:
        """The sensor may be noisier now than in the record. Second differences show it."""
        slope = innovation - self.innovation
        self.samples = min(self.samples + 1, ROUGHNESS_TIME * time)
        self.roughness += ((slope - self.slope) ** 2 / 6 - self.roughness) / self.samples
        self.innovation = innovation
        self.slope = slope

    def _forget_swings(self) -> None:
        self.sign = self.peak = self.limited = 0.0
        self.former_peak = self.earlier_peak = self.former_age = self.earlier_age = 0.0
        self.swings = self.first_peak = self.telling = self.highest = self.lowest = 0.0

    def _end_swing(
        self, errors: MeanSquares, sides: Array, least_swing: float, time: float
    ) -> None:
        beyond_model_error = errors.healthy > TOLERATED * errors.shares[: len(sides)].sum()
        if self._is_regular(time) and beyond_model_error:
            self.swings = min(self.swings + 1, RUN_OF_SWINGS)
        else:
            self.swings = self.first_peak = 0.0
            self.highest = self.lowest = sides.sum()
        if self.swings <= ONSET_SWINGS:
            self.first_peak = max(self.first_peak, self.peak, self.former_peak)
        telling = self.swings and self._looks_like_a_limit_cycle(errors, least_swing, time)
        self.telling = min(self.telling + 1, TELLING_SWINGS) if telling else 0.0
        self.earlier_peak = self.former_peak
        self.former_peak = self.peak
        self.earlier_age = self.former_age
        self.former_age = self.age

    def _is_regular(self, time: float) -> bool:
        """Say whether this swing is as high and as long as that of a period ago."""
        even = abs(self.age - self.earlier_age) <= UNEVEN * min(self.age, self.earlier_age) + 1
        sustained = self.age < LONGEST_SWING * time and self.peak >= SUSTAINED * self.earlier_peak
        return sustained and (even or self.swings < ONSET_SWINGS)

    def _looks_like_a_limit_cycle(
        self, errors: MeanSquares, least_swing: float, time: float
    ) -> bool:
        """With r of all the inputs, the plant's answer is ν + r, and its gain is that over r."""
        share = errors.shares[-1]
        answer = errors.dead[-1]
        along = (answer - errors.healthy + share) / 2  # the mean of (ν + r) r
        high_gain = along > LEAST_GAIN * share and answer < MOST_GAIN**2 * share
        in_phase = along**2 > IN_PHASE * answer * share
        large = self.peak > TELLING_SIZE * least_swing
        to_and_fro = self.highest - self.lowest >= 2 and self.limited > ON_LIMITS * self.age
        late = along < OUT_OF_PHASE * math.sqrt(abs(answer * share))
        slow = self.age > SLOW_SWING * time
        answers = answer > SLOW_ANSWER * share if slow else late and answer > FULL_ANSWER * share
        too_strong = high_gain and (to_and_fro or (in_phase and large))
        return bool(self.limited and (too_strong or (to_and_fro and answers)))


TREND_SIZE = len(fields(Trend))
