"""The one reader of name=value: a serial port's capture, or a program's log among other text.

A capture's lines begin with a value's label, which may have blanks in it. In a log a name is one
word, and may stand in a group. Either way each line becomes a `Report`, and those become rows.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import starmap
from typing import Any, NamedTuple

from ...signals.layout import HEAD_ROWS
from ...tables.cells import STRAY, is_value
from ...tables.table import Table, plain
from .comments import COMMENT
from .delimiters import ALIGNED, STAMP, find_delimiter, split
from .lines import Line
from .python_logging import LEVEL

LOOKED_AT = 20_000  # lines: a program may print all its settings first
_FEWEST_LINES = 10
_USUAL = 0.1  # of the commonest kind of line, or name
_LONGEST_LINE = 5_000  # characters that are searched

# A capture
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

# A program's log
_NAME = r"(?<![\w.])[^\W\d][\w.\-]*"
_VALUE = r"(?:[^\s,;|)\]}\"=]|,(?=\d))+(?![^\s,;|)\]}])(?: [%°µA-Za-z/]{1,4}(?=[,;]|\s+\S+[=:]|$))?"
_TOKEN = re.compile(
    rf"(?P<name>{_NAME})(?:=| = |: ?(?=[+-]?\.?\d))(?P<value>{_VALUE})"
    rf"|(?P<group>{_NAME}):(?=\s+{_NAME} ?=)|\[(?P<bracketed>{_NAME})\]"
    rf"|(?P<logger>{_NAME})(?= - {LEVEL} - )"
)
_STAMP = re.compile(rf"(?<![\w.])(?:\w+=\"?)?({STAMP})")
_NUMBER = re.compile(r"(?<![\w.])\d+(?:\.\d+)?")
_PARTING = "\u203a"  # between a group and a name, in a heading


class Report(NamedTuple):
    """The labelled values of one line."""

    row: int
    stamp: str
    values: dict[str, str]
    kind: tuple[str, ...] = ()  # in a log: the words before its first value, and that value's name


def as_plain_table(
    start: list[Line], lines: Iterator[Line], wanted: Sequence[str]
) -> Iterator[Line]:
    """Return the lines, which begin with `start`, as rows. Any other text is passed on as it is."""
    head = start[:HEAD_ROWS]
    later = head[len(head) // 2 :]
    received = [line for line in later if not _SENT.match(_undressed(line[1])[1])]
    labelled = [line for line in received if _PAIR.match(_undressed(line[1])[1])]
    is_capture = 2 * len(labelled) > len(received)
    if logged := _usual_reports(start, wanted):
        names = _usual(name for one in logged for name in one.values)
        grouped = any(_PARTING in name for name in names)
        # A capture's label may have blanks, and so would take in any words before the first name.
        labels = {plain(name) for line in labelled for name in _captured(*line).values}
        prefixed = any(plain(name) in {*map(plain, names)} - labels for name in wanted)
        if grouped or prefixed or not is_capture or logged[0].row > head[-1][0]:
            kinds = {one.kind for one in logged}
            clock = "Time" * _mostly_stamped(logged)
            every = (_logged(*line) for line in lines if not COMMENT.match(line[1]))
            usual = (one for one in every if one.kind in kinds and (one.stamp or not clock))
            return _rows(usual, names, clock, len(kinds) == 1)
    if is_capture:
        reports = [_captured(*line) for line in labelled]
        common = _usual(name for one in reports for name in one.values)
        widest = max((list(one.values) for one in reports), key=len)
        widest *= len(widest) > 1
        seen = (name for line in head for name in _captured(*line).values)
        names = [name for name in dict.fromkeys([*widest, *seen]) if name in common]
        clock = _STAMP_NAME * _mostly_stamped([_captured(*line) for line in received])
        return _rows(starmap(_captured, lines), names, clock, len(widest) >= max(len(names), 1))
    if 2 * sum(bool(_MONITOR.match(line)) for _, line in later) > len(later):
        return _stamped(lines, find_delimiter([_unstamped(line)[1] for _, line in later]))
    return lines


def _usual(keys: Iterable[Any]) -> list[Any]:
    counts = Counter(keys)
    most = max(counts.values(), default=0)
    return [key for key, count in counts.items() if count >= _USUAL * most]


def _mostly_stamped(reports: list[Report]) -> bool:
    return 2 * sum(bool(one.stamp) for one in reports) > len(reports)


def _captured(number: int, line: str) -> Report:
    """A unit is dropped, unless it is one whose prefix may change."""
    stamp, text = _undressed(line)
    values = {
        name.split(STRAY)[-1].strip(): value + unit * bool(_PREFIXED.fullmatch(unit))
        for name, value, unit in _PAIR.findall(text)
    }
    return Report(number, stamp, values)


def _undressed(line: str) -> tuple[str, str]:
    """Return a line's stamp, and its labelled values with nothing before them."""
    stamp, text = _unstamped(line)
    if not stamp and (found := _BARE_STAMP.match(line)):
        stamp = found[1]
        text = line[found.end() :]
    return stamp, _OF_TARGET.sub(r"\1\2 \1_target:", _RECEIVED.sub("", text[:_LONGEST_LINE]))


def _unstamped(line: str) -> tuple[str, str]:
    found = _MONITOR.match(line)
    return (found[1] or found[2], line[found.end() :]) if found else ("", line)


def _stamped(lines: Iterator[Line], delimiter: str) -> Iterator[Line]:
    for number, line in lines:
        stamp, text = _unstamped(line)
        cells = split(text, delimiter)
        if cells:
            stamp = stamp if any(map(is_value, cells)) else _STAMP_NAME
            yield number, (stamp or "NaN") + ("  " if delimiter == ALIGNED else delimiter) + text


def _logged(number: int, line: str) -> Report:
    line = line[:_LONGEST_LINE]
    stamp = _STAMP.search(line)
    text = line[: stamp.start()] + " " + line[stamp.end() :] if stamp else line
    values: dict[str, str] = {}
    group = ""
    before = text
    for token in _TOKEN.finditer(text):
        if token["name"] is None:
            group = (token["group"] or token["bracketed"] or token["logger"]) + _PARTING
            continue
        if not values:
            before = text[: token.start()] + token["name"]
        values[group + token["name"]] = token["value"]
    count = _NUMBER.search(before)
    time = stamp[1] if stamp else count[0] if count else ""
    return Report(number, time, values, tuple(re.findall(r"[^\W\d]+", before)))


def _usual_reports(start: list[Line], wanted: Sequence[str]) -> list[Report]:
    """Return the lines of a log that report values, or none if they are too few."""
    likely = [line for line in start if "=" in line[1] or re.search(r"[^\W\d]: ?-?\d", line[1])]
    reports = [_logged(*line) for line in likely if not COMMENT.match(line[1])]
    if wanted:
        reports = [one for one in reports if any(_is_asked(name, wanted) for name in one.values)]
    else:
        reports = [one for one in reports if len(one.values) > 1]
    kinds = _usual(one.kind for one in reports)
    reports = [one for one in reports if one.kind in kinds]
    return reports if len(reports) >= (_FEWEST_LINES if wanted else len(start) / 2) else []


def _short(heading: str) -> str:
    return heading.rpartition(_PARTING)[2]


def _is_asked(heading: str, wanted: Sequence[str]) -> bool:
    return any(
        plain(re.split(r"[.:/ ]", name.strip())[-1]) == plain(_short(heading).split(".")[-1])
        for name in wanted
    )


def _rows(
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

    for number, stamp, values, _ in reports:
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


def name_by_groups(table: Table, wanted: Sequence[str]) -> None:
    """A value goes by its own name, or by "group.name" where several groups have that."""
    for at, heading in enumerate(table.names):
        if _PARTING in heading:
            forms = [heading.replace(_PARTING, mark) for mark in ".:/ "]
            asked = [form for form in forms if plain(form) in map(plain, wanted)]
            table.aliases[at] = (asked + forms)[0]
            table.names[at] = _short(heading)
