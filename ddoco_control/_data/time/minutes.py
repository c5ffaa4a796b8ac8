"""Times of two fields, such as 12:34, which may be hours and minutes or minutes and seconds."""

import re
from typing import Any

import numpy as np

from ..._base.checks import warn
from ..tables.cells import present

_SAYS_MINUTES = re.compile(r"(?i)(?<![:a-z])(?:mm?|min\w*) ?: ?s")
_SAYS_HOURS = re.compile(r"(?i)(?<![a-z])(?:hh?|hours?|hrs?) ?: ?m")
_SAYS_ELAPSED = re.compile(r"(?i)elapsed|run ?time|duration")
_TWO_FIELDS = r"^(\d+):(\d\d)([.,]\d+)?$"


def with_hours(column: Any, heading: str, dt: float | None) -> Any:
    """Return the column with every time in minutes and seconds written as h:mm:ss."""
    if column.dtype.kind == "m" or not present(column.iloc[:50]).str.match(_TWO_FIELDS).any():
        return column
    text = present(column)
    fields = text.str.extract(_TWO_FIELDS).dropna(subset=[0])
    first = fields[0].astype(int).to_numpy()
    counts = 60 * first + fields[1].astype(int).to_numpy()
    has_more = len(fields) < len(text) or fields[2].notna().any()
    if not _counts_seconds(counts, has_more, heading, dt):
        return column
    # A clock with no hours may start again after 59:59.
    steps = np.diff(counts, prepend=counts[0])
    first = first + 60 * np.cumsum(steps < -2700) * (first.max() < 60 and np.median(steps) >= 0)
    minutes = (first % 60).astype(str)
    hours = [f"{hour}:{minute:0>2}:" for hour, minute in zip(first // 60, minutes, strict=True)]
    text.loc[fields.index] = np.array(hours, object) + fields[1] + fields[2].fillna("")
    return text.reindex(range(len(column)))


def _counts_seconds(counts: Any, has_more: bool, heading: str, dt: float | None) -> bool:
    """`counts` are in the second field's unit. `has_more` is a fraction, or a third field."""
    if _SAYS_MINUTES.search(heading):
        return True
    steps = np.diff(counts)
    wraps = -steps[steps < 0].min(initial=0)
    if has_more:  # 59:55 is followed by 1:00:00, but 23:59 by 23:59:30
        return bool(counts.max() > 25 * 60 or not _SAYS_HOURS.search(heading) and counts[0] < 60)
    if _SAYS_HOURS.search(heading) or 20 * 60 < wraps <= 24 * 60 or not steps.any():
        return False
    step = np.median(np.abs(steps[steps != 0]))
    if dt or wraps > 50 * 60:
        return bool(dt < 8 * step if dt else True)
    elapsed = bool(_SAYS_ELAPSED.search(heading)) or counts.max() > 25 * 60
    # Quarters of an hour from midnight are a day's log, and nothing else is usual for one.
    if elapsed or (counts[0] == 0 and step < 15):
        read = "minutes and seconds" if elapsed else "hours and minutes"
        warn(
            f"The time column {heading.strip()!r} is read as {read}, which is a guess. Write "
            "mm:ss or hh:mm in its heading, or give `dt` in seconds."
        )
    return elapsed
