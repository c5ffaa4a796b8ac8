"""A table of named columns, whatever file it came from, and what a user asks of it."""

import numbers
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._base.checks import Array, check_size, number, quoted
from . import cells

Columns = str | int | Sequence[str | int]

_SUFFIX = re.compile(r"\s*(\(.*\)|\[[^\]]*[^\d\]][^\]]*\]|\[\](?=\(|$))\s*$")
_LISTED = 40
FORMULA_SIGNS = ("=", "+", "-", "@")  # with which a cell of a spreadsheet may begin


def plain(name: Any) -> str:
    """Return a name without the case and spacing that carry no meaning."""
    return "".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def as_text(name: str) -> str:
    """Drop the apostrophe that keeps a spreadsheet from taking a name for a formula."""
    guarded = name.startswith("'") and name.lstrip("' ").startswith(FORMULA_SIGNS)
    return name[1:] if guarded else name


def without_unit(name: str) -> str:
    return _SUFFIX.sub("", name[:500])


# From the strictest to the loosest. EnergyPlus writes 'name [unit](frequency)'.
_FORMS: tuple[Callable[[str], str], ...] = (
    plain,
    lambda name: plain(as_text(name)),
    lambda name: plain(without_unit(name)),
    lambda name: plain(re.sub(r"\s*\[[^\]]*\]\s*\(\w[\w ]*\)\s*$", "", name[:500])),
    lambda name: plain(re.sub(r"\s*\([^()]*\)\s*$", "", name[:500])),
)


def spellings(name: Any) -> set[str]:
    """Return the plain forms under which a heading can be asked for."""
    return {form(str(name)) for form in _FORMS}


def listed(columns: Any) -> list[Any]:
    if columns is None:
        return []
    return [columns] if isinstance(columns, str | numbers.Integral) else list(columns)


class Request(NamedTuple):
    """The arguments of `read_record`, checked."""

    groups: tuple[list[Any], ...]  # inputs, outputs, disturbances
    time: Any
    dt: float | None
    resample: float | None

    @classmethod
    def of(
        cls, inputs: Any, outputs: Any, disturbances: Any, time: Any, dt: Any, resample: Any
    ) -> "Request":
        groups = tuple(map(listed, (inputs, outputs, disturbances)))
        check_size(0, sum(map(len, groups)))
        dt = None if dt is None or dt is True else number(dt, "dt")
        return cls(groups, time, dt, None if resample is None else number(resample, "resample"))

    @property
    def names(self) -> list[str]:
        return [key for group in self.groups for key in group if isinstance(key, str)]


@dataclass
class Table:
    """Of a long file, the columns that nothing needs hold their first rows only."""

    names: list[str]  # empty where a column has no heading
    columns: list[Any]  # pandas Series
    rows: Array  # the row numbers that the user sees
    units: list[str] = field(default_factory=list)
    dt: float | None = None  # a period that the file states
    doubt: str = ""  # a warning that is due if neither a clock nor the user gives the period
    index: Array | None = None  # a frame's row numbers, whose jumps are gaps
    aliases: dict[int, str] = field(default_factory=dict)  # such as 'structure.field'
    clocks: dict[int, int] = field(default_factory=dict)  # a column's own time column
    conversions: dict[int, str] = field(default_factory=dict)  # of each column that was read

    @classmethod
    def of_frame(cls, frame: Any) -> "Table":
        if not isinstance(frame, pd.DataFrame):
            raise ValueError(f"`frame` must be a pandas DataFrame, not a {type(frame).__name__}.")
        headings = [name if isinstance(name, tuple) else (name,) for name in frame.columns]
        names = [
            "" if re.fullmatch(r"\d+|Unnamed: \d+", str(h[0])) else str(h[0]) for h in headings
        ]
        units = [str(heading[-1]) if len(heading) > 1 else "" for heading in headings]
        columns = [frame.iloc[:, index] for index in range(frame.shape[1])]
        table = cls(names, columns, np.arange(len(frame)), units)
        table.aliases = {at: h[0] for at, h in enumerate(headings) if isinstance(h[0], str)}
        # The index goes last, so that positions count the columns alone.
        for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
            if level.dtype.kind in "iu" and frame.index.nlevels == 1:
                table.index = level.to_numpy(dtype=float, na_value=np.nan)
            if level.name or level.dtype.kind not in "iu":
                names.append(str(level.name or "index"))
                columns.append(level.to_series())
                units.append("")
        return table

    @staticmethod
    def spells(heading: str, key: str) -> bool:
        return plain(key) in spellings(heading)

    def find(self, wanted: Any) -> list[tuple[int, str]]:
        """Return the (position, label) of each column asked for."""
        found = []
        for key in listed(wanted):
            if not (hits := self.matches(key)):
                named = [name.strip() for name in self.names if name.strip()]
                more = f" and {len(named) - _LISTED:,} more" if len(named) > _LISTED else ""
                known = f"The columns are {quoted(named[:_LISTED])}{more}"
                raise ValueError(
                    f"There is no column {key!r}. {known if named else 'The columns have no names'}"
                    f"; their positions run from 0 to {len(self.names) - 1}."
                )
            found += hits
        return found

    def matches(self, key: Any) -> list[tuple[int, str]]:
        """Return the column of this name or position, or the rows of a matrix, or nothing."""
        if isinstance(key, numbers.Integral) and not isinstance(key, bool):
            return [(int(key), self._own_name(int(key)))] if 0 <= int(key) < len(self.names) else []
        for headings in (dict(enumerate(self.names)), self.aliases):
            for form in (str.strip, *_FORMS):
                wanted = str(key).strip() if form is str.strip else plain(key)
                hits = [at for at, name in headings.items() if form(name) == wanted]
                if len(hits) > 1:
                    full = [self.aliases[at] for at in hits if at in self.aliases]
                    raise ValueError(
                        f"{key!r} is ambiguous: it names the columns at positions {hits}. Choose "
                        f"one by its position{f', or as one of {quoted(full)}' if full else ''}."
                    )
                if hits:
                    return [(hits[0], str(key).strip())]
            matrix = re.compile(re.escape(plain(key)) + r"\[\d+\]")
            if parts := [(at, n) for at, n in headings.items() if matrix.fullmatch(plain(n))]:
                return parts
        return []

    def _own_name(self, position: int) -> str:
        """A heading that several columns share, such as a unit, names none of them."""
        names = [name.strip() for name in self.names]
        unique = names[position] and names.count(names[position]) == 1
        return as_text(names[position]) if unique else f"column {position}"

    def label(self, position: int) -> str:
        return self.names[position].strip() or str(position)

    def numbers(self, position: int) -> Array:
        column = self.columns[position]
        values, note = cells.numbers(column, self.label(position), self.rows, self.usual_marks)
        self.conversions[position] = note
        return values

    def usual_marks(self) -> set[str]:
        """Return the decimal marks that some column leaves no doubt of."""
        text = (c.iloc[:10_000] for c in self.columns if not pd.api.types.is_numeric_dtype(c))
        return {
            mark for marks in map(cells.decimal_marks, text) if len(marks) == 1 for mark in marks
        }
