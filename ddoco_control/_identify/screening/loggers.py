"""What a logger does to readings: it repeats an analyser's last, and wraps an angle."""

import numpy as np

from ..._base.checks import Array

_FEWEST_SAMPLES = 8
_STEADY_SHARE = 0.9  # of the intervals, which are then no shorter than the analyser's cycle
_SLACK = 0.15  # between two counts of changes
_JITTER_FROM = 4  # samples in a cycle, from which it may be one shorter or longer
_FASTEST = 0.2  # of a turn in a sample; a quicker one cannot be told from a jump
_MOVING_SHARE = 0.7  # of the spans between the jumps
_SHORT_OF_ENDS = 0.05  # of a turn, by which the readings may fall short of its ends


def repeats(readings: Array, inputs: Array) -> Array:
    """Mark the values that repeat the last one to the digit, if it changes at a steady interval."""
    moves = np.diff(readings, prepend=np.inf)
    new = np.flatnonzero((moves != 0) & np.isfinite(readings))
    intervals = np.diff(new[1:])  # the log may begin anywhere in a cycle
    none = np.zeros(len(readings), bool)
    if len(intervals) < _FEWEST_SAMPLES:
        return none
    cycle = int(np.median(intervals))
    jitter = int(cycle >= _JITTER_FROM)
    steady = np.mean(intervals >= cycle - jitter) > _STEADY_SHARE
    usual = np.mean(np.abs(intervals - cycle) <= jitter) > 1 / 2
    # A plant with no lag and no noise changes when its inputs do, and needs no analyser for that.
    follows_inputs = abs(np.diff(inputs).any(axis=0).sum() - len(new)) < _SLACK * len(new)
    if cycle < 2 or not (steady and usual) or follows_inputs:
        return none
    time = np.arange(len(readings))
    latest = np.searchsorted(new, time, "right") - 1
    since = time - new[latest]
    until = np.append(new[1:], len(time))[latest] - time
    # In a longer rest the analyser has found the same value again.
    found_again = (since % cycle == 0) & (until > cycle / 2)
    return (moves == 0) & ~found_again


def wraps(readings: Array) -> bool:
    """Say whether every large move is a jump from one end of the range to the other."""
    readings = readings[np.isfinite(readings)]
    if len(readings) < 3 or not np.ptp(readings):
        return False
    moves = np.abs(np.diff(readings)) / np.ptp(readings)
    jumps = moves > _FASTEST
    if jumps.all() or not jumps.any():
        return False
    whole_turns = moves[jumps] >= 1 - _SHORT_OF_ENDS - 2 * moves[~jumps].max()
    lone = jumps[1:] & jumps[:-1]  # a spike is back at once
    moving = [np.ptp(part) > 0 for part in np.split(readings, np.flatnonzero(jumps) + 1)]
    turning = np.mean(moving) > _MOVING_SHARE  # a logger's code stands still
    return bool(whole_turns.all() and 2 * lone.sum() < jumps.sum() and turning)
