"""What one output's recent course shows: a frozen reading, or the swings of an unstable loop.

At one frequency a steady cycle of the loop and a cyclic load give the same readings. So a run of
regular swings counts only if it grows, or if a limit has stopped its growth in a telling way.
"""

from typing import NamedTuple

import numpy as np

from .._checks import Array

# `_runtime/supervision.c` has the same numbers.
_SWINGS, _ONSET, _TELLING = 5, 2, 3  # in a run; of them, for a load to set in; and at a limit
_KEPT, _UNEVEN, _GROWTH = 0.9, 0.35, 3.0  # of the peak, and of the length, a period earlier
_TOLERATED = 0.2  # a gain that is 45 % off makes this share of the inputs' mean square


class Trend(NamedTuple):
    """Where the facts of one output's recent course lie in its row."""

    last: int = 0
    repeats: int = 1
    unanswered: int = 2  # the move that was predicted during those repeats
    inherited: int = 3  # the mean square of the innovations when they began
    innovation: int = 4  # the last one, and its last change
    change: int = 5
    roughness: int = 6  # the variance of its white part, over `samples` of them
    samples: int = 7
    sign: int = 8  # of the innovation's present swing
    age: int = 9
    peak: int = 10
    limited: int = 11  # the samples of it with an input on a limit
    former: int = 12  # the peaks one and two swings ago
    earlier: int = 13
    former_age: int = 14  # and their lengths
    earlier_age: int = 15
    swings: int = 16  # in the present run
    first: int = 17  # its peak at the onset
    telling: int = 18  # how many of its latest swings look like a limit cycle
    most: int = 19  # the extremes in it of the inputs at their high limit, less those at their low
    least: int = 20


TREND = Trend()


def is_frozen(
    trend: Array, reading: float, innovation: float, healthy: float, stuck: float, pace: float
) -> bool:
    """Take one reading. `healthy` is the innovations' mean square, and `stuck` the least move."""
    at, same = TREND, reading == trend[TREND.last]
    trend[at.repeats] = min(trend[at.repeats] + 1, 2 * pace) * same
    trend[at.unanswered] = (trend[at.unanswered] + innovation / pace) * same
    # A coarse sensor may stand still while the observer is yet catching up with a load.
    trend[[at.last, at.inherited]] = reading, trend[at.inherited] if same else healthy
    moved = abs(trend[at.unanswered]) > stuck + 2 * np.sqrt(trend[at.inherited])
    return bool(trend[at.repeats] >= 2 * pace and moved)


def oscillates(
    trend: Array, innovation: float, sides: Array, errors: Array, swing: float, pace: float
) -> bool:
    """Take one sample of an output's innovation.

    `sides` is 1 for each input on its high limit, and -1 on its low. `errors` is the supervisor's,
    and `swing` the least innovation that counts.
    """
    at, level = TREND, sides.sum()
    trend[at.age] = min(trend[at.age] + 1, 4 * pace)
    # The sensor may be noisier now than in the record.
    change = innovation - trend[at.innovation]
    trend[at.samples] = min(trend[at.samples] + 1, 10 * pace)
    roughness = (change - trend[at.change]) ** 2 / 6
    trend[at.roughness] += (roughness - trend[at.roughness]) / trend[at.samples]
    trend[[at.innovation, at.change]] = innovation, change
    trend[at.limited] += sides.any()
    trend[[at.most, at.least]] = max(trend[at.most], level), min(trend[at.least], level)
    large = innovation**2 > max(swing**2, 12 * trend[at.roughness])
    if large and innovation * trend[at.sign] <= 0:
        _end_swing(trend, errors, len(sides), level, pace)
        trend[at.sign : at.former] = np.sign(innovation), 0.0, 0.0, 0.0
    if trend[at.age] >= 4 * pace:
        trend[at.sign :] = 0.0
        trend[at.age] = 4 * pace
    trend[at.peak] = max(trend[at.peak], abs(innovation))
    grown = trend[at.former] > _GROWTH * max(trend[at.first], swing)
    return bool(trend[at.swings] >= _SWINGS and (grown or trend[at.telling] >= _TELLING))


def _end_swing(trend: Array, errors: Array, m: int, level: float, pace: float) -> None:
    at, healthy, (dead, turned) = TREND, errors[0], errors[1:].reshape(2, -1)
    age, peak, before = trend[[at.age, at.peak, at.earlier_age]]
    expected = (turned - 2 * dead + healthy) / 2  # the mean square of each suspect's share r
    regular = trend[at.swings] < _ONSET or abs(age - before) <= _UNEVEN * min(age, before) + 1
    lasts = age < 4 * pace and peak >= _KEPT * trend[at.earlier] and regular
    if lasts and healthy > _TOLERATED * expected[:m].sum():
        trend[at.swings] = min(trend[at.swings] + 1, _SWINGS)
    else:
        trend[at.swings :] = 0.0, 0.0, 0.0, level, level
    if trend[at.swings] <= _ONSET:
        trend[at.first] = max(trend[at.first], peak, trend[at.former])

    # With r of all the inputs, the plant's answer is ν + r, and its gain is that over r. A gain of
    # over 20 is put down to an input that hardly moved.
    share, answer = expected[-1], dead[-1]
    along = (answer - healthy + share) / 2
    in_phase = along > 2 * share and along**2 > 0.95 * answer * share and answer < 400 * share
    to_and_fro = trend[at.most] - trend[at.least] >= 2 and 2 * trend[at.limited] > age
    telling = trend[at.limited] and (in_phase or (to_and_fro and answer > 0.8 * share))
    trend[at.telling] = min(trend[at.telling] + 1, _TELLING) if telling and trend[at.swings] else 0
    trend[at.former : at.swings] = peak, trend[at.former], age, trend[at.former_age]
