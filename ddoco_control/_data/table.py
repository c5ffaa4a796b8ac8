"""A table of named columns, whatever file it came from."""

import numbers
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._checks import Array, quoted
from . import cells

Columns = str | int | Sequence[str | int]


def plain(name: Any) -> str:
    """Return a name without the case and spacing that carry no meaning."""
    return "".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def without_unit(name: str) -> str:
    return re.sub(r"\s*(\(.*\)|\[[^\]]*[^\d\]][^\]]*\])\s*$", "", name)


def listed(columns: Any) -> list[Any]:
    if columns is None:
        return []
    return [columns] if isinstance(columns, str | numbers.Integral) else list(columns)


@dataclass
class Table:
    names: list[str]  # empty where a column has no heading
    columns: list[Any]  # pandas Series
    rows: Array  # the row numbers that the user sees
    units: list[str] = field(default_factory=list)
    dt: float | None = None  # a period that the file states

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
        # The index goes last, so that positions count the columns alone.
        if frame.index.nlevels == 1 and (frame.index.name or frame.index.dtype.kind not in "iu"):
            names.append(str(frame.index.name or "index"))
            columns.append(frame.index.to_series())
            units.append("")
        return cls(names, columns, np.arange(len(frame)), units)

    def find(self, wanted: Any) -> list[tuple[int, str]]:
        """Return the (position, label) of each column asked for."""
        return [found for key in listed(wanted) for found in self._find(key)]

    def _find(self, key: Any) -> list[tuple[int, str]]:
        if isinstance(key, numbers.Integral) and not isinstance(key, bool):
            if 0 <= int(key) < len(self.names):
                return [(int(key), self.names[int(key)].strip() or f"column {key}")]
        else:
            for simplify in (str.strip, plain, lambda name: plain(without_unit(name))):
                wanted = str(key).strip() if simplify is str.strip else plain(key)
                hits = [i for i, name in enumerate(self.names) if simplify(name) == wanted]
                if len(hits) > 1:
                    raise ValueError(
                        f"{key!r} is ambiguous: it names the columns at positions {hits}. Choose "
                        "one by its position."
                    )
                if hits:
                    return [(hits[0], str(key).strip())]
            matrix = re.compile(re.escape(plain(key)) + r"\[\d+\]")
            if parts := [(i, n) for i, n in enumerate(self.names) if matrix.fullmatch(plain(n))]:
                return parts
        known = f"The columns are {quoted([name.strip() for name in self.names])}"
        known = known if any(self.names) else "The columns have no names"
        raise ValueError(
            f"There is no column {key!r}. {known}; their positions run from 0 to "
            f"{len(self.names) - 1}."
        )

    def numbers(self, position: int) -> Array:
        name = self.names[position].strip() or str(position)
        return cells.numbers(self.columns[position], name, self.rows, self._usual_marks)

    def _usual_marks(self) -> set[str]:
        text = (c.iloc[:10_000] for c in self.columns if not pd.api.types.is_numeric_dtype(c))
        return {
            mark for marks in map(cells.decimal_marks, text) if len(marks) == 1 for mark in marks
        }
