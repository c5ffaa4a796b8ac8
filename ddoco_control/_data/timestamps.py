"""Dates and times of day, as seconds."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._checks import Array
from .cells import present

DATE = r"\d{1,4}[./-](?:\d{1,2}|[A-Za-z]{3})[./-]\d{2,4}"
CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?"
_NAMED_MONTH = r"(?i:\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b)"
_YEAR_LAST = r"^(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d\d)\b,?(.*)$"
_ZONES = {
    "UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3,
    "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
}  # fmt: skip
_DAY = 86_400.0


def kind_of(column: Any) -> str | None:
    """Return "stamp", "date" or "clock" (a time of day, or a duration) for a column of times."""
    if pd.api.types.is_numeric_dtype(column):
        return None
    if pd.api.types.is_timedelta64_dtype(column):
        return "clock"
    text = present(column.iloc[:50])
    if text.empty:
        return None
    first = text.iloc[0]
    if re.match(rf"{DATE}|\d{{8}}T\d", first) or re.search(_NAMED_MONTH + r".*\d{4}", first):
        dates_only = text.str.fullmatch(rf"[^:T]*|{DATE} 00:00:00").all()
        return "date" if dates_only else "stamp"
    return "clock" if re.match(rf"(\d+ days?,? )?{CLOCK}", first) else None


def seconds_of(column: Any, name: str, rows: Array) -> Array:
    """Return the seconds since the first time; NaN where a cell is empty."""
    if column.dtype.kind in "Mm":
        return _elapsed(column)
    text = present(column)
    if kind_of(column) == "clock":
        readings = [_clock_seconds(text)]
    else:
        text = text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
        text = text.str.replace(rf"\s*({'|'.join(_ZONES)})$", _offset, regex=True)
        readings = [_stamp_seconds(spelling) for spelling in _year_first(text)]
    unread = [np.isnan(reading) for reading in readings]
    if all(gaps.any() for gaps in unread):
        at = text.index[min(unread, key=np.sum).argmax()]
        raise ValueError(
            f"Column {name!r}, row {rows[at]}: {text[at][:40]!r} is not a time like the others. "
            "Correct it or remove the row."
        )
    readings = [reading for reading, gaps in zip(readings, unread, strict=True) if not gaps.any()]
    seconds = np.full(len(column), np.nan)
    seconds[text.index] = _settle(readings, name, text.iloc[0])
    return seconds


def _offset(zone: re.Match[str]) -> str:
    return f"{_ZONES[zone[1]]:+03d}:00"


def _elapsed(times: Any) -> Array:
    return (times - times.min()).dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)


def _year_first(text: Any) -> list[Any]:
    """Return the column with the year first: once, or read as day first and as month first."""
    if not re.match(_YEAR_LAST, text.iloc[0]):
        return [text]
    first, second, year, rest = (part for _, part in text.str.extract(_YEAR_LAST).items())
    year = year.where(year.str.len() == 4, "20" + year)
    return [
        year + "-" + month + "-" + day + rest for day, month in ((first, second), (second, first))
    ]


def _stamp_seconds(text: Any) -> Array:
    times = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    odd = times.isna() & text.str.contains(rf"^\d{{4}}[./-]|{_NAMED_MONTH}", na=False)
    if odd.any():  # twelve-hour clocks and named months; a month past 12 must stay unread
        odd &= ~text.str.contains(r"^\d{4}[./-](?:1[3-9]|[2-9]\d)", na=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rest = pd.to_datetime(text[odd], format="mixed", utc=True, errors="coerce")
        times = pd.concat([times[~odd].dt.as_unit("ns"), rest.dt.as_unit("ns")]).sort_index()
    return _elapsed(times)


def _clock_seconds(text: Any) -> Array:
    pattern = r"(?i)^(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d))?([.,]\d+)?\s*([ap]m)?$"
    days, first, second, third, fraction, half = (c for _, c in text.str.extract(pattern).items())
    hours = first.astype(float)
    hours = hours.where(half.isna(), hours % 12 + 12 * (half.str.casefold() == "pm"))
    seconds = 3600 * hours + 60 * second.astype(float) + third.astype(float).fillna(0)
    if third.isna().all() and fraction.notna().any():
        seconds /= 60  # 12:34.5 is minutes and seconds
    seconds += fraction.fillna("0").str.replace(",", ".").astype(float)
    values = (seconds + _DAY * days.astype(float).fillna(0)).to_numpy(dtype=float)
    midnights = np.cumsum(np.diff(values, prepend=values[0]) < -0.75 * _DAY)
    return values + _DAY * midnights


def _settle(readings: list[Array], name: str, example: str) -> Array:
    """Choose between day first and month first: the wrong one jumps by a month at midnight."""
    steps = [np.diff(reading) for reading in readings]
    if len(readings) == 1 or np.allclose(steps[0], steps[1]):
        return readings[0]
    jumps = [np.abs(step).max() for step in steps]
    if np.isclose(*map(np.median, steps)) and min(jumps) < max(jumps) / 5:
        return readings[int(np.argmin(jumps))]
    raise ValueError(
        f"Column {name!r} is ambiguous: in {example!r} either the day or the month may come "
        "first. Write the dates as YYYY-MM-DD, or pass `time=False` and `dt`."
    )
