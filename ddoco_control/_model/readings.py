"""How often a sensor gave a new reading, and which logged values are only its last again."""

import numpy as np

from .._base.checks import Array
from .._data.record import stacked
from .identification import Identification

_OUTAGE = 4  # times the median gap: a longer one is no sensor's habit
_SLOW = 1.5  # samples from one reading to the next, on average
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


def habits_of(identified: Identification) -> Array | None:
    """Return three rows, for the outputs and then the disturbances; or None if none is slow.

    They are the mean and the longest gap in samples, and 1 if the last value stood in between.
    """
    model = identified.model
    gaps: list[list[int]] = [[] for _ in model.scale]
    held = np.zeros(len(model.scale))
    for signals in map(stacked, identified.records):
        for i in range(model.m, len(signals)):
            repeated = repeats(signals[i], signals[: model.q]) & (i >= model.q)
            gaps[i] += np.diff(np.flatnonzero(np.isfinite(signals[i]) & ~repeated)).tolist()
            held[i] = held[i] or repeated.any()
    habits = np.array([[*_usual(np.array(own or [1])), 0] for own in gaps], float).T
    habits[2] = held
    habits = habits[:, np.r_[model.q : len(held), model.m : model.q]]
    return habits if (habits[0] > 1).any() else None


def _usual(gaps: Array) -> tuple[float, int]:
    usual = gaps[gaps <= _OUTAGE * np.median(gaps)]
    return (usual.mean(), usual.max()) if usual.mean() >= _SLOW else (1.0, 1)
