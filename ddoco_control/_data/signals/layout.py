"""Where the headings and the values stand among titles, units and footers."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..._base.checks import warn
from ..tables.cells import is_lost, is_missing, is_number, is_value
from ..tables.table import Table, plain, spellings
from ..tables.words import KNOWN
from ..time.column import SECONDS_PER

HEAD_ROWS = 300
_UNIT = re.compile(r"[(\[].*[)\]]|.*[%°/].*|deg.*|[kmµ]?[vawkc]|rpm|bar|[kh]?pa|[cm]?m|hz|-?")
_TIME = re.compile(r"^\s*\d.*\d:\d\d")
_SUMMARY = re.compile(r"(?i)(totals?|sum(me)?|mean|average|avg|min(imum)?|max(imum)?|end)\b")


class Layout(NamedTuple):
    heading: int | None
    units: int | None
    first: int  # the first row of values


def find_layout(rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> Layout | None:
    """Find the parts of a table from its first rows, none of them empty."""
    later = rows[len(rows) * 2 // 3 :]
    numeric = [
        column
        for column in range(max(map(len, later), default=0))
        if _holds_values([row[column] for row in later if column < len(row)], len(later))
    ]
    if not numeric:
        return None

    def count(row: Sequence[Any], test: Any) -> int:
        return sum(test(row[column]) for column in numeric if column < len(row))

    values = [count(row, is_value) for row in rows]
    words = [count(row, lambda c: not is_value(c) and not is_missing(c)) for row in rows]
    for i, row in enumerate(rows):  # beside values, a word for a lost reading is no heading
        words[i] -= count(row, lambda c: is_lost(c) and not is_missing(c)) if values[i] else 0
    clean = [found > 0 and not text for found, text in zip(values, words, strict=True)]
    states = [any(plain(cell) in KNOWN for cell in row) for row in rows]
    starts = [i for i in range(len(rows)) if all(clean[i : i + 3]) and values[i] + states[i] > 1]
    first = min(starts, default=None)
    if first is None:
        return None
    names = {plain(name) for name in wanted}
    hits = [
        len(names & {name for cell in row for name in spellings(cell)})
        # In the long form the names stand among the values.
        * (i == first or not (clean[i] or any(_TIME.search(str(cell)) for cell in row)))
        for i, row in enumerate(rows[: first + 1])
    ]
    if list(map(plain, rows[first])) == list(map(str, range(max(len(numeric), 3)))):
        return Layout(None, None, first + 1)  # pandas' headings for unnamed columns
    if hits[first] > 1:
        return Layout(first, None, first + 1)  # headings that begin with a digit
    enough = max(len(numeric) - 1, min(len(numeric), 2))
    full = [i for i in range(first) if words[i] >= enough and words[i] > values[i]]
    if any(hits[:first]):
        heading = max(range(first), key=lambda i: (hits[i], i))
    elif full:
        heading = full[-2] if full[1:] and are_units(rows[full[-1]]) else full[-1]
    else:
        heading = None
    top = -1 if heading is None else heading
    # A row of values with a bad cell is still a row of values, and must be reported as such.
    least = 1 if heading is not None else max(len(numeric) - 1, 2)
    starts = [i for i in range(top + 1, first) if values[i] >= max(words[i], least)]
    first = min(starts, default=first)
    units = next((i for i in range(top + 1, first) if are_units(rows[i])), None)
    return Layout(heading, units if heading is not None else None, first)


def _holds_values(cells: Sequence[Any], rows: int) -> bool:
    """A value that is logged on change leaves most of its column blank."""
    written = [cell for cell in cells if not is_missing(cell)]
    sparse = bool(written) and all(is_number(str(cell)) for cell in written)
    return sparse or 2 * sum(map(is_value, written)) >= rows


def footer_rows(rows: Sequence[Sequence[Any]]) -> int:
    """Return how many of the last rows are a summary or a note, and say so if they hold numbers."""
    count = 0
    written = [[str(cell).strip() for cell in row if not is_missing(cell)] for row in rows]
    for filled in reversed(written):
        if filled and any(map(is_value, filled)):
            repeats = sum(other[:1] == filled[:1] for other in written) > 1  # a mode, or a note
            if repeats or not _SUMMARY.match(filled[0]):
                break
            warn(f"The row {filled[0][:40]!r} at the end is taken for a summary, and left out.")
        count += 1
    return count


def with_units_row_lifted(table: Table) -> Table:
    """Take a frame's first row for its units, if that is what it holds."""
    first = [column.iloc[0] for column in table.columns if len(column)]
    if any(map(is_value, first)) or all(map(is_missing, first)) or not are_units(first):
        return table
    columns = [column.iloc[1:] for column in table.columns]
    index = None if table.index is None else table.index[1:]
    return Table(table.names, columns, table.rows[1:], list(map(str, first)), index=index)


def are_units(row: Sequence[Any]) -> bool:
    units = ["" if is_missing(cell) else plain(cell) for cell in row]
    return 2 * sum(unit in SECONDS_PER or bool(_UNIT.fullmatch(unit)) for unit in units) > len(
        units
    ) or (bool(units) and units[0] in SECONDS_PER)
