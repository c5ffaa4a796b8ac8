"""Headings that stand in the comments above a table."""

import re
from collections import Counter
from collections.abc import Sequence

from ...signals.layout import are_units
from ...tables.cells import is_missing, is_value
from ...tables.table import plain, spellings
from ...time.column import is_time_heading
from .delimiters import ALIGNED, filled_cells, find_delimiter, split
from .lines import EMPTY, Line

# WinCC notes the stops of its runtime in rows that begin with $RT_.
COMMENT = re.compile(r'\s*(#+(?!N/A|NV|DIV|VALUE|NUM|REF)|%+|//|"?\$RT_)\s*')
_LABEL = re.compile(r"[^\W\d][\w ]{0,30}?\s*[:=]\s*")
_OF_NAMES = re.compile(r"(?i)\W*(?:\w+ )?(?:col(?:umn)?|field|name|head|format|variable|spalte)")
_NAME_AND_UNIT = r"[^\s,;|]+(?: [(\[][^)\]]*[)\]])?"
_NUMBERED = re.compile(
    r"(?i)(?:^|[\s,;])(?:col(?:umn)?\.? ?|\$|\[|\()?(\d+)"
    r"(?:[:=.)\]]|\s*[:=]|\s+-\s|(?<=^\d)\s)\s*(?=[^\W\d])"
)


def with_commented_headings(head: list[Line], wanted: Sequence[str]) -> list[Line]:
    """Drop the comments, but for names and units above the values if no headings stand there."""
    body = [(n, line) for n, line in head if not COMMENT.match(line)]
    if not body or not _begins_with_a_reading(body[0][1]):
        return body
    above = [(n, COMMENT.sub("", line[:5000], 1)) for n, line in head if n < body[0][0]]
    above = [(n, line) for n, line in above if line.strip(EMPTY)]
    delimiter = find_delimiter([line for _, line in body])
    width = Counter(filled_cells(split(line, delimiter)) for _, line in body).most_common(1)[0][0]
    if names := _numbered_names([line for _, line in above], width):
        return [(above[-1][0], _joined(names, delimiter)), *body]
    headings = []
    for number, line in above:
        if cells := _cells(line, width, wanted):
            headings.append((number, _joined(cells, delimiter)))
        elif not is_value(line) and _may_be_headings(split(line, delimiter), width, wanted):
            headings.append((number, line))
    return headings + body


def _begins_with_a_reading(line: str) -> bool:
    first = re.split(r"[\s,;|]", line.strip(EMPTY), maxsplit=1)[0]
    return is_value(first) or is_missing(first)


def _joined(cells: Sequence[str], delimiter: str) -> str:
    quoted = ['"' + cell.replace('"', "") + '"' for cell in cells]
    return ("  " if delimiter == ALIGNED else delimiter).join(quoted)


def _has_wanted(cells: Sequence[str], wanted: Sequence[str]) -> bool:
    return any(plain(name) in spellings(cell) for cell in cells for name in wanted)


def _may_be_headings(cells: Sequence[str], width: int, wanted: Sequence[str]) -> bool:
    return filled_cells(cells) == width or (len(cells) > 1 and _has_wanted(cells, wanted))


def _cells(line: str, width: int, wanted: Sequence[str]) -> list[str]:
    """Return a name or a unit for each column, however they are parted, unless it is prose."""
    label = _LABEL.match(line)
    for text in [line[label.end() :], line] if label else [line]:
        parted = [
            re.split(mark, text.strip(" \t|")) for mark in ("\t+", ";", r"\|", ",", r"\s{2,}")
        ]
        for cells in [*parted, re.findall(_NAME_AND_UNIT, text), text.split()]:
            cells = [cell.strip() for cell in cells]
            if len(cells) != width or not all(cells) or any(map(is_value, cells)):
                continue
            announced = text is not line and _OF_NAMES.match(line)
            asked = bool(wanted) and all(_has_wanted(cells, [name]) for name in wanted)
            if asked or announced or are_units(cells) or is_time_heading(cells[0]):
                return cells
    return []


def _numbered_names(lines: Sequence[str], width: int) -> list[str]:
    """Return names like "column 2: pump", on one line or on several, if each column has one."""
    found: dict[int, str] = {}
    for line in lines:
        _, *parts = _NUMBERED.split(line)
        found |= dict(zip(map(int, parts[::2]), parts[1::2], strict=True))
    first = min(found, default=2)
    whole = first < 2 and sorted(found) == list(range(first, first + width))
    return [found[first + k].strip(" ,;") for k in range(width)] if whole else []
