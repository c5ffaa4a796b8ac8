"""How a line of text falls into cells."""

import csv
import re
from collections.abc import Sequence

import numpy as np

from ...tables.cells import is_number
from ...tables.words import KNOWN, UNIT
from ...time.stamps import CLOCK, DATE

ALIGNED = " "
STAMP = rf"(?:{DATE}[ T])?{CLOCK}(?: ?[AaPp][Mm]\b)?(?: ?(?:[+-]\d\d:\d\d|Z\b|UTC\b))?"
_UNIT_OF_A_VALUE = re.compile(rf"(?<=\d) {UNIT}(?=[,;|\t]|$)")  # its blank is no delimiter
_ALIGNED_CELL = re.compile(rf'"[^"]*"|{STAMP}(?!\S)|\S+')


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == ALIGNED:
        return [cell.strip('"') for cell in _ALIGNED_CELL.findall(line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def filled_cells(row: Sequence[str]) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)


def find_delimiter(lines: list[str]) -> str:
    """Return the delimiter that splits the later lines into the most plausible cells."""
    lines = [_UNIT_OF_A_VALUE.sub("", line) for line in lines[len(lines) // 2 :]]

    def share(delimiter: str) -> float:
        rows = [split(line, delimiter) for line in lines]
        if 2 * sum(len(row) > 1 for row in rows) <= len(rows):
            return -1.0
        cells = [cell.strip() for row in rows for cell in row if cell.strip()]
        read = [is_number(c) or bool(re.fullmatch(STAMP, c)) or c.lower() in KNOWN for c in cells]
        return float(np.mean(read or [False]))

    for delimiter in ";|\t":
        if share(delimiter) > 0:
            # Tabs that pad columns come in varying numbers.
            padded = delimiter == "\t" and len({line.count("\t") for line in lines[:-1]}) > 1
            even = len({len(split(line, ALIGNED)) for line in lines[:-1]}) == 1
            if delimiter == "\t" and any(line.count(",\t") > 1 for line in lines):
                return ","
            return ALIGNED if padded and even else delimiter
    return max((",", ALIGNED), key=share)


def headings(row: int, line: str, delimiter: str, width: int, filled: int) -> list[str]:
    readings = [split(line, delimiter)]
    if delimiter == ALIGNED:
        # Names may hold single spaces, or be followed by a number or a unit.
        readings.insert(0, re.split(r"\s{2,}|\t", line.strip()))
        readings.append(re.findall(r"\S+(?: \d+\b)?(?: [(\[][^)\]]*[)\]])?", line))
        readings.append(split(line, ","))
        if line.startswith(" "):  # the first column may be an index with no heading
            readings = [form for names in readings for form in (names, ["", *names])]
        readings = [
            [name.strip('" ') for name in names] for names in readings if len(names) == width
        ]
    if readings and len(readings[0]) >= filled:
        return readings[0] + [""] * (width - len(readings[0]))
    raise ValueError(
        f"The headings in row {row} do not match the {filled} cells of the rows below, so the "
        "columns are ambiguous. Give each column one heading; with decimal commas, separate the "
        "columns by semicolons or tabs."
    )
