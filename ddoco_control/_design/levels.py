"""The `levels` and `dwell` of `Limits`, checked."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from .._base.checks import RUNAWAY, in_order, labelled
from .._data.record import Record, samples_in
from .._step.bounds import Bounds
from .._step.levels import Levels

Level = float | tuple[float, float]
Time = float | timedelta
StatedLevels = Mapping[str, Sequence[Level]] | Sequence[Level]
StatedDwell = Mapping[str, Time | tuple[Time, Time]] | Time | tuple[Time, Time]

_MOST_LEVELS = 100
_ROUNDING = 1e-9  # of a sample: 0.3 s at 0.1 s is 3 samples, and not 4


def _by_label(given: Any, labels: Sequence[str], everyone: Iterable[str], name: str) -> Any:
    if given is None or labelled(given) is None:
        return {} if given is None else dict.fromkeys(everyone, given)
    values = in_order(given, labels, f"limits.{name}", ...)
    pairs = zip(labels, values, strict=True)
    return {label: value for label, value in pairs if value is not ... and value is not None}


def checked_levels(given: Any, record: Record) -> dict[str, list[Level]]:
    labels = record.input_labels
    stated = _by_label(given, labels, labels, "levels")
    return {label: _rising(levels, label) for label, levels in stated.items()}


def _rising(given: Any, label: str) -> list[Level]:
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    pairs = [tuple(one) if isinstance(one, Iterable) else (one, one) for one in listed]
    ends = [end for pair in pairs for end in pair]
    usable = all(isinstance(end, numbers.Real) and abs(float(end)) < RUNAWAY for end in ends)
    if not (usable and 0 < len(pairs) <= _MOST_LEVELS and all(len(pair) == 2 for pair in pairs)):
        raise ValueError(
            f"The `levels` of {label!r} must be a list of up to {_MOST_LEVELS} finite values or "
            f"ranges, such as [0, (50, 100)], not {given!r}."
        )
    ranges = np.array(sorted(set(pairs)), float)
    if (ranges[:, 0] > ranges[:, 1]).any() or (ranges[1:, 0] <= ranges[:-1, 1]).any():
        raise ValueError(
            f"The `levels` of {label!r} overlap, or a range falls: {given!r}. Give each range as "
            "(low, high), with a gap to the next."
        )
    return [low if low == high else (low, high) for low, high in ranges.tolist()]


def checked_dwell(given: Any, levels: Mapping[str, Any], record: Record) -> dict[str, Any]:
    """Return the least time on and off, in the record's unit."""
    checked = {}
    everyone = levels or record.input_labels
    for label, times in _by_label(given, record.input_labels, everyone, "dwell").items():
        if label not in levels:
            raise ValueError(
                f"{label!r} has a `dwell`, but no `levels` to dwell at. Give them, as in "
                f"levels={{{label!r}: [0, 100]}}."
            )
        pair = times if isinstance(times, tuple | list | np.ndarray) else [times] * 2
        if len(pair) != 2:
            raise ValueError(
                f"The `dwell` of {label!r} must be a time, or a pair of the least time on and "
                f"off, not {times!r}."
            )
        name = f"dwell[{label!r}]"
        checked[label] = tuple(samples_in(time, record, name) * record.dt for time in pair)
    return checked


def levels_of(limits: Any, record: Record) -> list[Levels]:
    """`limits` has been checked. An input is off at the level that is nearest to zero."""
    found = []
    for label, stated in ((limits and limits.levels) or {}).items():
        low, high = np.array([np.broadcast_to(level, 2) for level in stated], float).T
        times = (limits.dwell or {}).get(label, (0, 0))
        on, off = (max(math.ceil(time / record.dt - _ROUNDING), 1) for time in times)
        own = Levels(record.input_labels.index(label), low, high, np.full(len(low), float(on)))
        own.dwell[own.nearest(0.0)] = off
        found.append(own)
    return found


def within_levels(bounds: Bounds, levels: list[Levels], labels: Sequence[str]) -> Bounds:
    """Draw each input's limits in to its outermost levels within them."""
    low = bounds.low.copy()
    high = bounds.high.copy()
    for own in levels:
        j = own.input
        inside = own.distances(low[j], high[j]) == 0
        if not inside.any():
            raise ValueError(
                f"None of the `levels` of {labels[j]!r} lies within its limits, {low[j]:g} to "
                f"{high[j]:g}. Widen them."
            )
        if (gap := (own.low[1:] - own.high[:-1]).max(initial=0.0)) > bounds.rates[j]:
            raise ValueError(
                f"Two `levels` of {labels[j]!r} are {gap:g} apart, but its rate limit is "
                f"{bounds.rates[j]:g}, so it could never switch. Raise that limit, or leave it out."
            )
        low[j] = max(low[j], own.low[inside][0])
        high[j] = min(high[j], own.high[inside][-1])
    return Bounds(low, high, bounds.rates)
