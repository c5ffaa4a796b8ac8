"""Captures of a serial port: a monitor's stamp before each line, and a label before each value."""

import re
from collections import Counter
from collections.abc import Iterator

from ...tables.cells import STRAY, is_value
from .delimiters import ALIGNED, STAMP, find_delimiter, split
from .lines import Line

_MONITOR = re.compile(rf"\s*(?:\[({STAMP})\] ?|({STAMP}) -?> ?)")
_PAIR = re.compile(
    r"((?:[^\W\d]|@)[^:=,;|\t]*?)\s*[:=]\s*"
    rf"([+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?|(?i:nan|ovf|inf))(?![\d:.]|{STRAY})"
    r"(?: ?(?:[%°*]\w?|[a-zA-Zµ]{1,3}\b)(?![\w @]{0,12}[:=])|%|°[CF]\b| ?\*C\b)?"
)
# Before labelled values, a stamp needs no mark, and a host may say which way the line went.
_BARE_STAMP = re.compile(rf"\s*({STAMP})[\s,;|-]+")
_RECEIVED = re.compile(r"(?i)^[\s<>]*(?:(?:recv|received|read|rx):[\s<]*)?(?:ok\s+)?")
_SENT = re.compile(r"(?i)[\s>]*(?:sen[dt]|tx):")
_OF_TARGET = re.compile(r"([\w@]+)(:\s*[\d.+-]+) ?/ ?(?=[\d.+-])")  # T:201.3 /210.0
_STAMP_NAME = "Monitor"


def without_serial_dress(head: list[Line], lines: Iterator[Line]) -> Iterator[Line]:
    """Return the lines as a plain table. Any other text is passed on as it is."""
    later = [line for _, line in head[len(head) // 2 :]]
    reports = [_report(line) for line in later]
    reports = [(stamp, text) for stamp, text in reports if not _SENT.match(text)]
    pairs = [_pairs(text) if _PAIR.match(text) else [] for _, text in reports]
    if 2 * sum(map(bool, pairs)) > len(pairs):
        stamped = 2 * sum(bool(stamp) for stamp, _ in reports) > len(reports)
        counts = Counter(name for found in pairs for name, _ in found)
        usual = {name for name in counts if 10 * counts[name] >= max(counts.values())}
        seen = (name for _, line in head for name, _ in _pairs(_report(line)[1]))
        widest = [name for name, _ in max(pairs, key=len)]
        several = len(widest) > 1
        names = [n for n in dict.fromkeys([*(widest if several else ()), *seen]) if n in usual]
        return _labelled(lines, names, stamped, several and len(widest) >= len(names))
    if 2 * sum(bool(_MONITOR.match(line)) for line in later) > len(later):
        return _stamped(lines, find_delimiter([_unstamped(line)[1] for line in later]))
    return lines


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
    return [(name.split(STRAY)[-1].strip(), value) for name, value in _PAIR.findall(line[:5000])]


def _stamped(lines: Iterator[Line], delimiter: str) -> Iterator[Line]:
    for number, line in lines:
        stamp, text = _unstamped(line)
        cells = split(text, delimiter)
        if cells:
            stamp = stamp if any(map(is_value, cells)) else _STAMP_NAME
            yield number, (stamp or "NaN") + ("  " if delimiter == ALIGNED else delimiter) + text


def _labelled(
    lines: Iterator[Line], names: list[str], stamped: bool, line_is_row: bool
) -> Iterator[Line]:
    """Yield one row for each line, or for each round of the labels where they take several."""
    yield 0, "\t".join([_STAMP_NAME] * stamped + names)
    row = dict[str, str]()
    first = 0
    start = ""
    begun = False

    def finished() -> Line:
        return first, "\t".join([start] * stamped + [row.get(name, "NaN") for name in names])

    for number, line in lines:
        stamp, text = _report(line)
        found = {name: value for name, value in _pairs(text) if name in names}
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
