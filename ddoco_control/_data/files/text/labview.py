"""LabVIEW measurement files: no, one or many X columns, in one segment or several."""

import re
from collections.abc import Iterator
from datetime import datetime

from ...._base.checks import warn
from .lines import Line


def is_labview(head: list[Line]) -> bool:
    return bool(head) and head[0][1].startswith("LabVIEW Measurement")


def as_table_lines(lines: Iterator[Line]) -> Iterator[Line]:
    """Yield the headings once, then the rows, in tabs and decimal points and on one clock."""
    separator = "," if next(lines)[1].startswith("LabVIEW Measurement,") else "\t"
    header = dict[str, list[str]]()
    names = list[str]()
    special = False
    clock = _SegmentTimes()
    for number, line in lines:
        cells = line.split(separator)
        key = cells[0].strip()
        if special or key.startswith("***"):
            special = key == "***Start_Special***" or (special and key != "***End_Special***")
        elif key == "X_Value":
            these = [name for name in cells if name.strip() != "Comment"]
            if names and these != names:
                raise ValueError(
                    f"The segment at row {number} has other channels than the first. Save each "
                    "set of channels in a file of its own."
                )
            if not names:
                yield number, "\t".join(these)
            names = these
            clock.begin(header, number)
        elif re.match("[A-Za-z]", key) and key not in ("NaN", "Inf"):
            header[key] = [cell.replace(",", ".") for cell in cells[1:] if cell.strip()]
        elif names:
            cells = [cell.replace(",", ".") for cell in (cells + [""] * len(names))[: len(names)]]
            if cells[0].strip() or names.count("X_Value") == 1:
                clock.advance(cells[0], number)
                cells[0] = repr(clock.now)
            for at in range(1, len(names)):
                if names[at] == "X_Value" and cells[at].strip():
                    cells[at] = repr(_number(cells[at], number) + clock.shift)
            yield number, "\t".join(cells)


class _SegmentTimes:
    """Times across segments, each of which may count from its own start."""

    def __init__(self) -> None:
        self._first: float | None = None
        self._x0 = self._step = self._since = self.shift = 0.0
        self._count = 0
        self.now = -float("inf")
        self._warned = False

    def begin(self, header: dict[str, list[str]], row: int) -> None:
        steps = {_number(cell, row) for cell in header.get("Delta_X") or ["1"]}
        if len(steps) > 1 and header.get("X_Columns") != ["Multi"]:
            raise ValueError(
                f"The channels above row {row} have different Delta_X, and no X column each. "
                "Save the file with one X column for each channel."
            )
        self._x0 = _number((header.get("X0") or ["0"])[0], row)
        self._step = steps.pop()
        self._count = 0
        try:
            day = datetime.strptime(header["Date"][0], "%Y/%m/%d").toordinal()
            hours, minutes, seconds = map(float, header["Time"][0].split(":"))
        except (KeyError, IndexError, ValueError):
            return
        start = 86_400 * (day - 730_000) + 3600 * hours + 60 * minutes + seconds
        self._first = start if self._first is None else self._first
        self._since = start - self._first

    def advance(self, cell: str, row: int) -> None:
        x = _number(cell, row) if cell.strip() else self._x0 + self._count * self._step
        if not self._count and x + self.shift <= self.now:
            self.shift = self._since
            if x + self.shift <= self.now:
                self.shift = self.now + self._step - x
                if not self._warned:
                    warn(
                        f"The segment at row {row} states no later start, and is taken to follow "
                        "on without a break. If it is another run, split the file there."
                    )
                self._warned = True
        self._count = self._count + 1
        self.now = x + self.shift


def _number(cell: str, row: int) -> float:
    try:
        return float(cell)
    except ValueError:
        raise ValueError(
            f"At or above row {row}, the time {cell[:40]!r} is not a number. Correct it."
        ) from None
