"""A column of free text that nobody has asked for."""

import re
from collections.abc import Iterator, Sequence

from ...tables.cells import is_number
from ...tables.table import plain, spellings
from .comments import COMMENT
from .delimiters import ALIGNED, filled_cells, split
from .lines import Line

_WORD = re.compile(r"[^\W\d]{2}")
_HEADING = re.compile(r"(?i)\b(?:note|comment|remark|message|annotation|bemerkung|kommentar)s?\b")


def is_note(cells: Sequence[str], delimiter: str) -> bool:
    """After a decimal comma that parts a value, the last number would begin the note."""
    begins_with_value = bool(cells) and is_number(cells[0]) and delimiter != ALIGNED
    return not begins_with_value and any(_WORD.search(cell) for cell in cells)


def ends_in_notes(names: list[str], rows: list[list[str]], wanted: Sequence[str]) -> bool:
    """Say whether the last heading is of such a column."""
    if len(names) < 3 or not names[-1].strip() or spellings(names[-1]) & set(map(plain, wanted)):
        return False
    tails = [row[len(names) - 1 :] for row in rows if filled_cells(row) >= len(names)]
    return bool(_HEADING.search(names[-1])) or (
        bool(tails) and all(is_note(one, "") for one in tails)
    )


def table_with_notes(
    head: list[Line], lines: Iterator[Line], wanted: Sequence[str]
) -> Iterator[Line] | None:
    """Return the lines, if one of `head` has the wanted names beside a heading of notes.

    They are then a table, whatever a note looks like: "Kp=2" is no reading, and "#3" no comment.
    """
    asked = set(map(plain, wanted))
    for number, line in head:
        if not asked or not _HEADING.search(line) or COMMENT.match(line):
            continue
        for delimiter in ",;|\t":
            names = split(line, delimiter)
            if asked <= {form for name in names for form in spellings(name)}:
                is_first = _HEADING.search(names[0])
                return _uncommented(lines, number, delimiter, len(names)) if is_first else lines
    return None


def _uncommented(lines: Iterator[Line], heading: int, delimiter: str, width: int) -> Iterator[Line]:
    for number, line in lines:
        mark = COMMENT.match(line) if number > heading else None
        cells = split(line, delimiter) if mark else []
        is_row = len(cells) == width and any(map(is_number, cells[1:]))
        yield number, line[line.index(delimiter) :] if is_row else line
