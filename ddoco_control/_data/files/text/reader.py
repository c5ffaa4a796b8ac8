"""Delimited and aligned text, read in blocks so that only the needed columns are kept."""

import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...._base.checks import warn
from ...signals.frames import needed_columns
from ...signals.layout import HEAD_ROWS, Layout, find_layout, footer_rows
from ...tables.cells import STRAY
from ...tables.table import Request, Table
from ...time.column import SECONDS_PER
from .comments import COMMENT, with_commented_headings
from .delimiters import ALIGNED, filled_cells, find_delimiter, headings, split
from .labelled import LOOKED_AT, as_plain_table, name_by_groups
from .labview import as_table_lines, is_labview
from .lines import Line, ends_a_line, lines_of
from .notes import ends_in_notes, is_note, table_with_notes
from .python_logging import with_decimal_stamps, without_prefixes
from .scope import channels_of, stated_period

_BLOCK_CELLS = 500_000
_FOOTER_ROWS = 20
# Before 3.1, pandas gave up the last digit for speed unless told not to.
_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _VERSION < (3, 1) else {}


class Shape(NamedTuple):
    delimiter: str
    width: int
    filled: int  # the cells up to the last that ever holds something
    ends_in_notes: bool = False  # which may be absent, or hold the delimiter with no quotes


def read_text(path: Path, request: Request) -> Table:
    lines = _as_table(lines_of(path), request)
    head = list(islice(lines, HEAD_ROWS))
    rest = (line for line in lines if not COMMENT.match(line[1]))
    body = with_commented_headings(head, request.names)
    body += islice(rest, HEAD_ROWS - len(body))
    delimiter = find_delimiter([line for _, line in body])
    rows = [split(line, delimiter) for _, line in body]
    layout = find_layout(rows, request.names)
    if channels := layout and channels_of(rows[: 2 * len(rows) // 3]):
        layout = Layout(None, None, channels.last_row + 1)
    if layout is None or len(rows) - layout.first < 2:
        raise ValueError(
            f"{path.name} holds no table of numbers in its first {HEAD_ROWS} lines. A log needs "
            "one row for each sample, and at least two columns."
        )
    first = layout.first
    width = Counter(map(len, rows[first:])).most_common(1)[0][0]
    filled = max(filled_cells(row) for row in rows[first:] if len(row) == width)
    names = [""] * width
    units = [""] * width
    titles = [] if layout.heading is None else rows[layout.heading]
    if notes := not channels and ends_in_notes(titles, rows[first:], request.names):
        names = titles
        width = len(names)
        filled = min(filled, width - 1)
    elif channels:
        names = channels.names + [""] * (width - len(channels.names))
        width = len(names)
        filled = 2  # a slower channel ends sooner
    elif layout.heading is not None:
        names = headings(*body[layout.heading], delimiter, width, filled)
        width = len(names)
    elif len(rows[first]) < filled:  # a capture may start in the middle of a line
        warn(f"The first line, row {body[first][0]}, is cut short, and is left out.")
        first += 1
    if layout.units is not None:
        units = rows[layout.units]
        if delimiter == ALIGNED and len(units) != width:
            # Blanks hide which unit is whose, but only the time's is ever used.
            units = [unit for unit in units if unit.strip("[]()") in SECONDS_PER][:1] * width
    table = Table(names, [], np.empty(0), (units + [""] * width)[:width])
    name_by_groups(table, request.names)
    if channels:
        table.aliases = channels.aliases
        table.clocks = channels.clocks
    table.dt = stated_period([line for n, line in head if n < body[first][0]], delimiter)
    shape = Shape(delimiter, width, filled, notes)
    repeats = {line for _, line in body[:first]}
    values = (line for line in chain(body[first:], rest) if line[1] not in repeats)
    _fill(table, _blocks(values, shape, ends_a_line(path)), shape, request)
    return table


def _as_table(lines: Iterator[Line], request: Request) -> Iterator[Line]:
    start = list(islice(lines, LOOKED_AT))
    lines = chain(start, lines)
    if is_labview(start[:HEAD_ROWS]):
        return as_table_lines(lines)
    lines = with_decimal_stamps(start[:HEAD_ROWS], lines)
    start = list(islice(lines, LOOKED_AT))
    lines = chain(start, lines)
    if messages := without_prefixes(start[:HEAD_ROWS], lines):
        start = list(islice(messages, LOOKED_AT))
        lines = chain(start, messages)
    table = table_with_notes(start[:HEAD_ROWS], lines, request.names)
    return table or as_plain_table(start, lines, request.names)


def _blocks(lines: Iterator[Line], shape: Shape, complete: bool) -> Iterator[list[Line]]:
    size = max(_BLOCK_CELLS // shape.width, HEAD_ROWS)
    block = list(islice(lines, size + _FOOTER_ROWS))
    while more := list(islice(lines, size)):
        yield block[:-_FOOTER_ROWS]
        block = block[-_FOOTER_ROWS:] + more
    last = [split(line, shape.delimiter) for _, line in block[-_FOOTER_ROWS:]]
    del block[len(block) - footer_rows(last) :]
    if block[1:] and not complete and len(split(block[-1][1], shape.delimiter)) < shape.filled:
        warn(f"The last line, row {block.pop()[0]}, is cut short, and is left out.")
    if block:
        yield block


def _fill(table: Table, blocks: Iterator[list[Line]], shape: Shape, request: Request) -> None:
    """Read every column of the first block, and from then on only those that are needed."""
    needed = list(range(shape.width))
    marks = set[str]()
    parts = list[pd.DataFrame]()
    numbers = []
    for block in blocks:
        if len(parts) == 1:
            needed = sorted(needed_columns(table, request))
            marks = table.usual_marks()
        parts.append(_parse(block, shape, needed, marks))
        numbers.append(np.array([n for n, _ in block]))
        if len(parts) == 1:
            table.columns = [parts[0][at] for at in needed]
            table.rows = numbers[0]
    if not parts:
        raise ValueError("The table has headings and no values. Export the log again.")
    for at in needed if parts[1:] else ():
        table.columns[at] = pd.concat([part.pop(at) for part in parts], ignore_index=True)
    table.rows = np.concatenate(numbers)


def _parse(block: list[Line], shape: Shape, needed: list[int], marks: set[str]) -> pd.DataFrame:
    delimiter, width, filled, _ = shape
    lines = [line for _, line in block]
    aligned = delimiter == ALIGNED
    for index, line in enumerate(lines):
        count = line.count(delimiter) + 1
        if aligned or '"' in line or not filled <= count <= width:
            lines[index] = _evened(block[index], shape)
        elif count < width:
            lines[index] += delimiter * (width - count)
    text = "\n".join(lines)
    commas = text.count(",") > (len(lines) * (width - 1) if delimiter == "," else 0)
    return pd.read_csv(
        io.StringIO(text + "\n"),
        sep="\t" if aligned else delimiter,
        header=None,
        names=range(width),
        usecols=needed,
        dtype=str if commas and len(marks) != 1 else None,
        decimal="," if marks == {","} else ".",
        skip_blank_lines=False,
        low_memory=False,
        **_EXACT,
    )


def _evened(line: Line, shape: Shape) -> str:
    """Return a row with just the table's number of cells, each in quotes."""
    number, text = line
    delimiter, width, filled, _ = shape
    cells = split(text, delimiter)
    if shape.ends_in_notes and is_note(cells[width - 1 :], delimiter):
        cells = [*cells[: width - 1], " ".join(cells[width - 1 :])]
    if len(cells) != width:
        cells = split(re.sub(r"\s+#.*", "", text), delimiter)
    # Nothing shows which cell of a short row is the absent one.
    if filled_cells(cells) > width or len(cells) < filled:
        if STRAY not in text:
            raise ValueError(
                f"Row {number} has {len(cells)} cells, where the others have {filled}: "
                f"{text[:60]!r}. Correct the row; write NaN for a missing value."
            )
        cells = [STRAY] * filled
    cells = [cell.replace('"', "") for cell in (cells + [""] * width)[:width]]
    return '"' + ('"\t"' if delimiter == ALIGNED else f'"{delimiter}"').join(cells) + '"'
