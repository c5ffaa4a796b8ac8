"""What a logger does to readings: it wraps an angle."""

import numpy as np

from ..._base.checks import Array

_FASTEST = 0.2  # of a turn in a sample; a quicker one cannot be told from a jump
_MOVING_SHARE = 0.7  # of the spans between the jumps
_SHORT_OF_ENDS = 0.05  # of a turn, by which the readings may fall short of its ends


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
