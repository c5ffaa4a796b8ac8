"""Readings that a logger repeats between an analyser's samples. The repeats are not readings."""

import numpy as np

from ..._checks import Array

_FEWEST_SAMPLES = 8
_STEADY_SHARE = 0.9  # of the intervals, which are then no shorter than the analyser's cycle
_SLACK = 0.15  # between two counts of changes
_JITTER_FROM = 4  # samples in a cycle, from which it may be one shorter or longer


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
