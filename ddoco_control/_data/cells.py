"""Numbers as people spell them."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._checks import Array

_MISSING = {
    "", "-", "--", "---", "?", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "nat", "null", "none",
    "#n/a", "#nv", "#div/0!", "#value!", "#num!", "bad", "err", "error", "missing", "–", "—",
}  # fmt: skip
_SWITCHES = {"true": "1", "on": "1", "false": "0", "off": "0"}
_VALUE = re.compile(r"[+\-−]?([.,]?\d|inf(inity)?$)", re.IGNORECASE)
_UNIT = r"(?<=[\d.])\s*([%°µA-Za-z][%°µA-Za-z/]*)$"


def _spelling(decimal: str, group: str) -> str:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}' ’]\d{{3}})+|\d+)"
    return rf"[+-]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?|inf(?:inity)?)"


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}


def is_missing(cell: Any) -> bool:
    return str(cell).strip().casefold() in _MISSING


def is_value(cell: Any) -> bool:
    """Say whether a cell looks like a number or a time, and not like a name."""
    text = str(cell).strip()
    return bool(_VALUE.match(text)) or text.casefold() in _SWITCHES


def is_number(cell: str) -> bool:
    text = cell.strip().replace("−", "-").casefold()
    return any(re.fullmatch(pattern, text) for pattern in _SPELLINGS.values())


def present(column: Any) -> Any:
    """Return the cells that are not missing, as tidy text, indexed by position."""
    text = column.reset_index(drop=True).dropna().astype(str).str.strip()
    return text[~text.str.casefold().isin(_MISSING)]


def decimal_marks(column: Any) -> set[str]:
    """Return the decimal marks under which the whole column reads as numbers."""
    text = _digits(column)
    return {mark for mark, pattern in _SPELLINGS.items() if text.str.fullmatch(pattern).all()}


def numbers(column: Any, name: str, rows: Array, usual_marks: Callable[[], set[str]]) -> Array:
    """Read a column. `usual_marks` gives the marks that the table's other columns settle on."""
    if pd.api.types.is_complex_dtype(column):
        raise ValueError(f"Column {name!r} holds complex numbers. Give real ones.")
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    values = np.full(len(column), np.nan)
    if column.dtype == object:  # a spreadsheet mixes true numbers with numbers kept as text
        true = column.map(lambda cell: isinstance(cell, int | float | np.number)).to_numpy(bool)
        values[true], column = column[true].to_numpy(dtype=float), column.mask(true)
    text = _digits(column)
    fits = {mark: text.str.fullmatch(pattern) for mark, pattern in _SPELLINGS.items()}
    marks = {mark for mark in fits if fits[mark].all()}
    if not marks:
        at = max(fits.values(), key=lambda fit: fit.sum()).idxmin()
        raise ValueError(
            f"Column {name!r}, row {rows[at]}: {str(column.iloc[at])[:40]!r} is not a number, or "
            "not spelled like the rest of the column. Correct it, or leave the cell empty."
        )
    if len(marks) == 2 and (marked := text.str.contains("[.,]")).any():
        marks = usual_marks() or (marks if text.str.contains(",").any() else {"."})
        if len(marks) == 2:
            at = marked.idxmax()
            raise ValueError(
                f"Column {name!r}, row {rows[at]}: {text[at]!r} is ambiguous, since the mark may "
                "be a decimal or a thousands separator. Save the file without thousands "
                "separators, or read it with `pandas.read_csv(decimal=...)` and "
                "`Record.from_frame`."
            )
    mark = marks.pop()
    plain = text.str.replace(rf"[^\w+\-{mark}]", "", regex=True).str.replace(mark, ".")
    values[text.index] = plain.to_numpy(dtype=object).astype(float)
    return values


def _digits(column: Any) -> Any:
    text = present(column).str.casefold().replace(_SWITCHES)
    text = text.str.replace("−", "-").str.replace("[\u00a0\u202f]", " ", regex=True)
    if len(text) and (unit := re.search(_UNIT, text.iloc[0])) and text.str.endswith(unit[1]).all():
        text = text.str.removesuffix(unit[1]).str.strip()
    return text
