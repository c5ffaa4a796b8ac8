"""Numbers as people spell them."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._base.checks import Array, quoted, warn
from .words import KNOWN, state_values, without_units

STRAY = "\ufffd"  # stands for bytes that are noise
_BLANKS = {"", "-", "--", "---", "na", "n/a", "nan", "<na>", "nat", "null", "none", "–", "—"}
_MISSING = _BLANKS | {
    "?", "n.a.", "-nan", "#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "bad", "err",
    "error", "missing", "ovf",
}  # fmt: skip
# What historians and instruments write in place of a reading.
_LOST = re.compile(
    rf"{STRAY}|^[#*?]{{2,}}$|^(?:\[-?\d+\])?[^\d]*(?:\bbad|fail|\berr|time[ d]*out|"
    r"\bno[ _]?(?:data|"
    r"good|sample|value|result|signal|comm)|\bnot\b|shut|scan off|off-?line|range|invalid|\bcomm\b|"
    r"created|config|out of|unknown|unavail|disconn|question|uncertain|stale|overflow|overload|"
    r"undef|\bdown\b|lost|broken|fault|suspect|inactive|burn-?out)"
)
_MOST_STATES = 12
_SWITCHES = {"true": "1", "on": "1", "false": "0", "off": "0"}
_VALUE = re.compile(r"[+\-−]?([.,]?\d|inf(inity)?$)", re.IGNORECASE)


def _spelling(decimal: str, group: str) -> str:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}' ’]\d{{3}})+|\d+)"
    return rf"[+-]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?|inf(?:inity)?)"


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}


def is_missing(cell: Any) -> bool:
    return str(cell).strip().casefold() in _MISSING


def is_lost(cell: Any) -> bool:
    """Say whether a cell says in words that there was no reading."""
    text = str(cell).strip().casefold()[:100]
    return text not in _BLANKS and (text in _MISSING or bool(_LOST.search(text)))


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


def categories(column: Any) -> Any:
    """Return a column of few different cells as a `pandas.Categorical` of tidy text."""
    codes, cells = pd.factorize(column.astype(str).mask(column.isna()))
    tidy, names = pd.factorize(np.array([cell.strip() for cell in cells], dtype=object))
    return pd.Categorical.from_codes(np.append(tidy, -1)[codes], names)


def unwritten(column: Any) -> Array:
    """Return where a column is blank."""
    if pd.api.types.is_numeric_dtype(column):
        return np.asarray(column.isna())
    words = column.map(lambda cell: isinstance(cell, str) and cell.strip().casefold() in _BLANKS)
    return np.asarray(column.isna()) | words.to_numpy(dtype=bool, na_value=False)


def decimal_marks(column: Any) -> set[str]:
    """Return the decimal marks under which the whole column reads as numbers."""
    text = without_units(_readings(column)).text.str.casefold()
    return {mark for mark, pattern in _SPELLINGS.items() if text.str.fullmatch(pattern).all()}


def numbers(
    column: Any, name: str, rows: Array, usual_marks: Callable[[], set[str]], quiet: bool = False
) -> tuple[Array, str]:
    """Read a column, and say how any words or units were converted.

    `usual_marks` gives the marks that the table's other columns settle on.
    """
    if pd.api.types.is_complex_dtype(column):
        raise ValueError(f"Column {name!r} holds complex numbers. Give real ones.")
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan), ""
    values = np.full(len(column), np.nan)
    if column.dtype == object:  # a spreadsheet mixes true numbers with numbers kept as text
        true = column.map(lambda cell: isinstance(cell, int | float | np.number)).to_numpy(bool)
        values[true] = column[true].to_numpy(dtype=float)
        column = column.mask(true)
    if np.isnan(values).all() and (states := _states(column, name)):
        words = present(column).str.casefold()
        values[words.index] = words.map(states).to_numpy(float, na_value=np.nan)
        return values, ", ".join(f"{word} = {value:g}" for word, value in states.items())
    text = _readings(column)
    # A word that comes again and again among numbers is a logger's, and no slip of the hand.
    words = text[text.str.fullmatch(r"[^\W\d][^\d]*") & ~text.str.casefold().str.startswith("inf")]
    if len(words) < 0.2 * len(column) and words.duplicated(keep=False).any():
        words = words[words.duplicated(keep=False)]
        text = text.drop(words.index)
        if not quiet:
            warn(f"In column {name!r}, {quoted(words.unique()[:5])} is taken for a lost reading.")
    text, factors, note = without_units(text)
    text = text.str.casefold()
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
    values[text.index] = plain.to_numpy(dtype=object).astype(float) * factors
    return values, note


def _states(column: Any, name: str) -> dict[str, float]:
    """Return the value of each word, if the column holds nothing but a few of them."""
    if column.iloc[:1000].map(lambda cell: bool(_VALUE.match(str(cell).strip()))).any():
        return {}
    cells = present(column).str.casefold().unique()
    words = [cell for cell in cells if cell in KNOWN or not is_lost(cell)]
    if not words or len(words) > _MOST_STATES or any(map(_VALUE.match, words)):
        return {}
    if values := state_values(words):
        return values
    raise ValueError(
        f"Column {name!r} holds the words {quoted(word[:40] for word in words)}, whose values are "
        "not evident. Give each a number with pandas, and use `Record.from_frame`."
    )


def _readings(column: Any) -> Any:
    """Return the cells that are neither missing nor lost."""
    text = present(column)
    words = text[~text.str.fullmatch(r"[\d.,+eE-]*")]
    text[words.index] = words.str.casefold().map(_SWITCHES).fillna(words)
    text = text.drop(words.index[words.isin([cell for cell in words.unique() if is_lost(cell)])])
    return text.str.replace("−", "-").str.replace("[\u00a0\u202f]", " ", regex=True)
