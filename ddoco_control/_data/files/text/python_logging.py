"""Rows of numbers that were written through Python's `logging`."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from ...tables.cells import is_value
from ...time.stamps import DATE
from .delimiters import STAMP
from .lines import Line

LEVEL = r"\b(?:DEBUG|INFO|WARNING|WARN|ERROR|CRITICAL)\b"
_MILLISECONDS = re.compile(rf"^(\s*\[?{DATE}[ T](\d\d):(\d\d):(\d\d)),(\d{{3}})(?![\d.])")
_PREFIX = re.compile(
    rf"\s*(?:\[?(?P<stamp>{STAMP})\]?)?[^,;\t]{{0,80}}?(?P<level>{LEVEL})"
    r"(?![,;\t])(?:[\]\s:|]|- )*(?:[A-Za-z_][\w.<>:]*(?: - |:[ ]?))?"
)
_ROW = re.compile(r"[\s\d.,;|+eE-]+")
_BETTER = 0.5  # of the steps' spread without the milliseconds


def with_decimal_stamps(head: list[Line], lines: Iterator[Line]) -> Iterator[Line]:
    """Its stamps have a comma before the milliseconds, which in a CSV would part two cells."""
    if not _has_milliseconds([line for _, line in head]):
        return lines
    return ((row, _MILLISECONDS.sub(r"\1.\5", line)) for row, line in lines)


def _has_milliseconds(head: list[str]) -> bool:
    """Three digits may also be a first column. The headings settle it, or else the clock does."""
    found = {k: match for k, line in enumerate(head) if (match := _MILLISECONDS.match(line))}
    if 2 * len(found) <= len(head) or len(found) < 3:
        return False
    first = min(found)
    if head[first][found[first].end() :][:1] != ",":
        return True
    above, own = (head[k].rstrip(", ").count(",") for k in (first - 1, first))
    if first and own - above in (0, 1):
        return own > above
    fields = np.array([match.groups()[1:] for match in found.values()], float)
    whole = fields[:, :3] @ [3600, 60, 1]
    steps = np.diff([whole, whole + fields[:, 3] / 1000])
    spreads = np.abs(steps - np.median(steps, axis=1, keepdims=True)).clip(max=1).mean(axis=1)
    return bool(fields[:, 3].min() < 100 or spreads[1] < _BETTER * spreads[0])


def without_prefixes(head: list[Line], lines: Iterator[Line]) -> Iterator[Line] | None:
    """Return each row of numbers as a serial monitor would stamp it, if most messages are such."""
    prefixes = [(_PREFIX.match(line), line) for _, line in head]
    levels = [one["level"] for one, line in prefixes if one and _ROW.fullmatch(line, one.end())]
    if 2 * len(levels) <= len(head):
        return None
    return _messages(lines, Counter(levels).most_common(1)[0][0])


def _messages(lines: Iterator[Line], level: str) -> Iterator[Line]:
    begun = False
    for row, line in lines:
        if (prefix := _PREFIX.match(line)) and prefix["level"] == level:
            message = line[prefix.end() :]
            begun |= is_value(message)
            if is_value(message) or not begun:  # which may be the headings
                yield row, f"[{prefix['stamp']}] " * bool(prefix["stamp"]) + message
