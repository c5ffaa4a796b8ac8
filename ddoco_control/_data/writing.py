"""Samples as lines of CSV, which `read_record` reads back to the bit."""

import csv
import io
import math
from collections.abc import Iterable, Sequence

from .._base.text import shown
from .tables.table import FORMULA_SIGNS, plain
from .time.column import SECONDS_PER


def time_heading(labels: Sequence[str], dt: float | bool) -> str:
    """Return a name for the clock that no signal has."""
    names = ("sample", "index", "row") if dt is True else ("time", "timestamp", "elapsed")
    taken = {plain(label) for label in labels}
    return next((name for name in names if name not in taken), names[0] + "_" * len(str(labels)))


def heading_line(labels: Sequence[str], dt: float | bool, time_unit: str | None) -> str:
    """A spreadsheet takes a cell that begins with an apostrophe for text, whatever follows."""
    names = [shown(label) for label in labels]
    names = ["'" * name.lstrip("' ").startswith(FORMULA_SIGNS) + name for name in names]
    line = io.StringIO()
    writer = csv.writer(line, lineterminator="\n", quoting=csv.QUOTE_ALL)
    not_seconds = SECONDS_PER.get(plain(time_unit), 1.0) != 1.0
    writer.writerow([time_heading(labels, dt) + f" ({time_unit})" * not_seconds, *names])
    return line.getvalue()


def sample_line(number: int, dt: float | bool, values: Iterable[float]) -> str:
    cells = ("NaN" if math.isnan(value) else repr(value) for value in values)
    return f"{number * dt!r},{','.join(cells)}\n"
