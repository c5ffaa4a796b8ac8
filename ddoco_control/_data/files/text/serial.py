"""Captures of a serial port: a monitor's stamp before each line, and a label before each value."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from ...tables.cells import STRAY, is_value
from .delimiters import ALIGNED, STAMP, find_delimiter, split
from .lines import Line

_MONITOR = re.compile(rf"\s*(?:\[({STAMP})\] ?|({STAMP}) -?> ?)")
_PAIR = re.compile(
    r"((?:[^\W\d]|@)[^:=,;|\t]*?)\s*[:=]\s*"
    rf"([+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?|(?i:nan|ovf|inf))(?![\d:.]|{STRAY})"
    r"( ?(?:[%°*]\w?|[a-zA-Zµ]{1,3}\b)(?![\w@]{0,12} ?[:=])|%|°[CF]\b| ?\*C\b|)"
)
_PREFIXED = re.compile(r" ?[µumckM]?(?:[AVWNgm]|Pa|Hz|Wh)")
# Before labelled values, a stamp needs no mark, and a host may say which way the line went.
_BARE_STAMP = re.compile(rf"\s*({STAMP})[\s,;|-]+")
_RECEIVED = re.compile(r"(?i)^[\s<>]*(?:(?:recv|received|read|rx):[\s<]*)?(?:ok\s+)?")
_SENT = re.compile(r"(?i)[\s>]*(?:sen[dt]|tx):")
_OF_TARGET = re.compile(r"([\w@]+)(:\s*[\d.+-]+) ?/ ?(?=[\d.+-])")  # T:201.3 /210.0
_STAMP_NAME = "Monitor"


class Report(NamedTuple):
    """The labelled values of one line."""

    row: int
    stamp: str
    values: dict[str, str]


def is_capture(head: list[Line]) -> bool:
    """Say whether most lines begin with a labelled value."""
    reports = _later_reports(head)
    return 2 * sum(bool(_PAIR.match(text)) for _, text in reports) > len(reports)


def _later_reports(head: list[Line]) -> list[tuple[str, str]]:
    reports = [_report(line) for _, line in head[len(head) // 2 :]]
    return [(stamp, text) for stamp, text in reports if not _SENT.match(text)]


def without_serial_dress(head: list[Line], lines: Iterator[Line]) -> Iterator[Line]:
    """Return the lines as a plain table. Any other text is passed on as it is."""
    if is_capture(head):
        reports = _later_reports(head)
        pairs = [_pairs(text) if _PAIR.match(text) else [] for _, text in reports]
        stamped = 2 * sum(bool(stamp) for stamp, _ in reports) > len(reports)
        counts = Counter(name for found in pairs for name, _ in found)
        usual = {name for name in counts if 10 * counts[name] >= max(counts.values())}
        seen = (name for _, line in head for name, _ in _pairs(_report(line)[1]))
        widest = [name for name, _ in max(pairs, key=len)]
        several = len(widest) > 1
        names = [n for n in dict.fromkeys([*(widest if several else ()), *seen]) if n in usual]
        line_is_row = several and len(widest) >= len(names)
        return as_rows(map(_labelled, lines), names, _STAMP_NAME * stamped, line_is_row)
    later = [line for _, line in head[len(head) // 2 :]]
    if 2 * sum(bool(_MONITOR.match(line)) for line in later) > len(later):
        return _stamped(lines, find_delimiter([_unstamped(line)[1] for line in later]))
    return lines


def _labelled(line: Line) -> Report:
    stamp, text = _report(line[1])
    return Report(line[0], stamp, dict(_pairs(text)))


def _report(line: str) -> tuple[str, str]:
    """Return a line's stamp, and its labelled values with nothing before them."""
    stamp, text = _unstamped(line)
    if not stamp and (found := _BARE_STAMP.match(line)):
        stamp = found[1]
        text = line[found.end() :]
    return stamp, _OF_TARGET.sub(r"\1\2 \1_target:", _RECEIVED.sub("", text[:5000]))


def _unstamped(line: str) -> tuple[str, str]:
    found = _MONITOR.match(line)
    return (found[1] or found[2], line[found.end() :]) if found else ("", line)


def _pairs(line: str) -> list[tuple[str, str]]:
    """A unit is dropped, unless it is one whose prefix may change."""
    return [
        (name.split(STRAY)[-1].strip(), value + unit * bool(_PREFIXED.fullmatch(unit)))
        for name, value, unit in _PAIR.findall(line[:5000])
    ]


def _stamped(lines: Iterator[Line], delimiter: str) -> Iterator[Line]:
    for number, line in lines:
        stamp, text = _unstamped(line)
        cells = split(text, delimiter)
        if cells:
            stamp = stamp if any(map(is_value, cells)) else _STAMP_NAME
            yield number, (stamp or "NaN") + ("  " if delimiter == ALIGNED else delimiter) + text


def as_rows(
    reports: Iterator[Report], names: list[str], clock: str, line_is_row: bool
) -> Iterator[Line]:
    """Yield one row for each line, or for each round of the labels where they take several.

    `clock` heads the stamps, if there are any.
    """
    stamped = bool(clock)
    yield 0, "\t".join([clock] * stamped + names)
    row = dict[str, str]()
    first = 0
    start = ""
    begun = False

    def finished() -> Line:
        return first, "\t".join([start] * stamped + [row.get(name, "NaN") for name in names])

    for number, stamp, values in reports:
        found = {name: value for name, value in values.items() if name in names}
        if row and found and (line_is_row or row.keys() & found.keys()):
            # A capture may start in the middle of a row.
            if begun or len(row) == len(names):
                yield finished()
            row = {}
            begun = True
        if found and not row:
            first = number
            start = stamp
        row |= found
    if row:
        yield finished()
