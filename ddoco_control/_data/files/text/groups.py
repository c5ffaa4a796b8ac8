"""A program's log, in which some lines hold groups of name=value among other text."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ...signals.layout import HEAD_ROWS
from ...tables.table import Table, plain
from .comments import COMMENT
from .delimiters import STAMP
from .lines import Line
from .serial import Report, as_rows

LOOKED_AT = 20_000  # lines: a program may print all its settings first
_FEWEST_LINES = 10
_USUAL = 0.1  # of the commonest kind of line, or name
_NAME = r"(?<![\w.])[^\W\d][\w.\-]*"
_VALUE = r"(?:[^\s,;|)\]}\"=]|,(?=\d))+(?![^\s,;|)\]}])(?: [%°µA-Za-z/]{1,4}(?=[,;]|\s+\S+[=:]|$))?"
_TOKEN = re.compile(
    rf"(?P<name>{_NAME})(?:=| = |: ?(?=[+-]?\.?\d))(?P<value>{_VALUE})"
    rf"|(?P<group>{_NAME}):(?=\s+{_NAME} ?=)|\[(?P<bracketed>{_NAME})\]"
)
_STAMP = re.compile(rf"(?<![\w.])(?:\w+=\"?)?({STAMP})")
_NUMBER = re.compile(r"(?<![\w.])\d+(?:\.\d+)?")
_PARTING = "\u203a"  # between a group and a name, in a heading


class Entry(NamedTuple):
    kind: tuple[str, ...]  # the words before its first value, and that value's name
    report: Report


def _entry(number: int, line: str) -> Entry:
    line = line[:5000]
    stamp = _STAMP.search(line)
    text = line[: stamp.start()] + " " + line[stamp.end() :] if stamp else line
    values: dict[str, str] = {}
    group = ""
    before = text
    for token in _TOKEN.finditer(text):
        if token["name"] is None:
            group = (token["group"] or token["bracketed"]) + _PARTING
            continue
        if not values:
            before = text[: token.start()] + token["name"]
        values[group + token["name"]] = token["value"]
    count = _NUMBER.search(before)
    time = stamp[1] if stamp else count[0] if count else ""
    return Entry(tuple(re.findall(r"[^\W\d]+", before)), Report(number, time, values))


def _short(heading: str) -> str:
    return heading.rpartition(_PARTING)[2]


def _is_asked(heading: str, wanted: Sequence[str]) -> bool:
    return any(
        plain(re.split(r"[.:/ ]", name.strip())[-1]) == plain(_short(heading).split(".")[-1])
        for name in wanted
    )


def in_groups(
    head: list[Line], lines: Iterator[Line], wanted: Sequence[str], is_capture: bool
) -> Iterator[Line] | None:
    """Return the lines that report values as a plain table, if this is such a log.

    A plain capture of labelled values counts only if it has groups.
    """
    likely = [line for line in head if "=" in line[1] or re.search(r"[^\W\d]: ?-?\d", line[1])]
    entries = [_entry(*line) for line in likely if not COMMENT.match(line[1])]
    if wanted:
        entries = [one for one in entries if any(_is_asked(n, wanted) for n in one.report.values)]
    else:
        entries = [one for one in entries if len(one.report.values) > 1]
    kinds = _usual(Counter(one.kind for one in entries))
    reports = [one.report for one in entries if one.kind in kinds]
    names = _usual(Counter(name for one in reports for name in one.values))
    fewest = _FEWEST_LINES if wanted else len(head) / 2
    if len(reports) < fewest:
        return None
    plain_capture = is_capture and reports[0].row <= head[:HEAD_ROWS][-1][0]
    if plain_capture and not any(_PARTING in name for name in names):
        return None
    stamped = 2 * sum(bool(one.stamp) for one in reports) > len(reports)
    later = (_entry(*line) for line in lines if not COMMENT.match(line[1]))
    usual = (one.report for one in later if one.kind in kinds and (one.report.stamp or not stamped))
    return as_rows(usual, names, "Time" * stamped, len(kinds) == 1)


def _usual(counts: Counter[Any]) -> list[Any]:
    most = max(counts.values(), default=0)
    return [key for key, count in counts.items() if count >= _USUAL * most]


def name_by_groups(table: Table, wanted: Sequence[str]) -> None:
    """A value goes by its own name, or by "group.name" where several groups have that."""
    for at, heading in enumerate(table.names):
        if _PARTING in heading:
            forms = [heading.replace(_PARTING, mark) for mark in ".:/ "]
            asked = [form for form in forms if plain(form) in map(plain, wanted)]
            table.aliases[at] = (asked + forms)[0]
            table.names[at] = _short(heading)
