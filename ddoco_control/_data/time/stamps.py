"""Dates and times of day, as seconds.

Stamps that differ only in their digits share one pattern. Each pattern is matched once, and its
fields are then read from all its stamps at a time.
"""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..._base.checks import Array
from ..tables.cells import STRAY, is_missing, present

DATE = r"\d{1,4}[./-](?:\d{1,2}|[A-Za-z]{3})[./-]\d{2,4}"
CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?"
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_NAMED_MONTH = rf"(?i:\b(?:{'|'.join(_MONTHS)})[a-z]*\b)"
_ZONES = {
    "Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2,
    "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8,
    "PDT": -7,
}  # fmt: skip
_TIME = (
    r"(?P<hour>0{1,9}):(?P<minute>00)(?::(?P<second>00))?(?:[.,:](?P<fraction>0{1,19}))?"
    rf"\s*(?P<half>[AP])?(?:(?<=[AP])\.?M\.?)?\s*(?P<zone>{'|'.join(_ZONES)})?"
    r"(?:(?P<sign>[+-])(?P<zone_hour>00?):?(?P<zone_minute>00)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_PACKED_DATE = r"(?P<year>0000)(?P<month>00)(?P<day>00)"
_YEAR = r"(?P<year>0000|00)"
_NAME = rf"(?P<named>{'|'.join(_MONTHS)})[a-z]*\.?"
_DATES = (
    r"(?P<year>0000)[./-](?P<month>00?)[./-](?P<day>00?)",
    rf"(?P<first>00?)[./-](?P<other>00?)(?:[./-]{_YEAR})?",
    rf"(?P<day>00?)[./ -]{_NAME}[./ -]{_YEAR}",
    rf"{_NAME} +(?P<day>00?),? {_YEAR}",
)
_PATTERNS = [re.compile(rf"(?i){_WEEKDAY}{date}(?:(?:T|,?\s+){_TIME})?") for date in _DATES]
_PACKED_TIME = r"(?P<hour>00):?(?P<minute>00)(?::?(?P<second>00)(?:[.,_]?(?P<fraction>0{1,9}))?)?"
_PATTERNS.append(re.compile(rf"(?i){_PACKED_DATE}[ _T-]{_PACKED_TIME}Z?"))
_PATTERNS.append(re.compile(rf"(?i)(?:(?P<days>0{{1,9}}) days?,? )?{_TIME}"))
_WORDS_OF_A_TIME = re.compile(
    rf"{_NAMED_MONTH}|\b[A-Z]{{3,4}}\b|\(.*|(?i:\b(?:mon|tue|wed|thu|fri|sat|sun|day|uhr)[a-z]*)"
)
_DAY = 86_400
_WIDEST = 64
_BLOCK = 100_000


def kind_of(column: Any) -> str | None:
    """Return "stamp", "date" or "clock" (a time of day, or a duration) for a column of times."""
    if pd.api.types.is_numeric_dtype(column):
        return None
    if pd.api.types.is_timedelta64_dtype(column):
        return "clock"
    text = present(column.iloc[:50])
    text = text[~text.str.contains(STRAY, regex=False)]
    if text.empty:
        return None
    first = text.iloc[0][:_WIDEST]
    if re.search(r"[^\W\d]{3}", _WORDS_OF_A_TIME.sub("", first)):
        return None  # a note that mentions one
    dated = re.match(rf"{DATE}|\d{{8}}[ _T-]\d\d:?\d\d|\d\d?/\d\d? +{CLOCK}", first)
    if dated or re.search(_NAMED_MONTH + r".*\d{4}", first):
        dates_only = text.str.fullmatch(rf"(?!\d{{8}}[ _-])[^:T]*|{DATE} 00:00:00").all()
        return "date" if dates_only else "stamp"
    return "clock" if re.match(rf"(\d+ days?,? )?{CLOCK}", first) else None


def seconds_of(column: Any, name: str, rows: Array) -> Array:
    """Return the seconds since the earliest time; NaN where a cell is empty."""
    if column.dtype.kind in "Mm":
        return (column - column.min()).dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)
    blocks = [_read(column.iloc[at : at + _BLOCK]) for at in range(0, len(column), _BLOCK)]
    *wholes, fraction, empty, yearless, dated = np.hstack(blocks)
    known = empty == 0
    # A bare time of day among dates is no reading, nor the reverse.
    usual = dated == (dated[known].mean() >= 0.5 if known.any() else 0)
    unread = [known & (np.isnan(whole) | ~usual) for whole in wholes]
    if all(gaps.any() for gaps in unread):
        at = min(unread, key=np.sum).argmax()
        raise ValueError(
            f"Column {name!r}, row {rows[at]}: {str(column.iloc[at]).strip()[:40]!r} is not a "
            "time like the others. Correct it or remove the row."
        )
    seconds = np.full(len(column), np.nan)
    if known.any():
        readings = [w[known] for w, gaps in zip(wholes, unread, strict=True) if not gaps.any()]
        if yearless[known].all():
            readings = [_unwrapped(_without_leap_day(one), 365 * _DAY) for one in readings]
        elif not dated[known].any() and readings[0].max() <= _DAY:
            readings = [_unwrapped(readings[0], _DAY if readings[0].max() > 3600 else 3600)]
        whole = _settle(readings, name, str(column.iloc[known.argmax()]).strip())
        seconds[known] = whole - whole.min() + fraction[known]
    return seconds


def _read(column: Any) -> Array:
    """Return whole seconds (day first, month first), the fraction, and three flags."""
    text = column.to_numpy(dtype=object, na_value="").astype(f"U{_WIDEST}")
    width = max(int(np.char.str_len(text).max()), 1)
    codes = text.astype(f"U{width}").view(np.uint32).reshape(-1, width)
    digits = codes - np.uint32(ord("0"))
    blanked = np.where(digits < 10, np.uint32(ord("0")), codes)
    which = pd.factorize(
        blanked @ np.random.default_rng(0).integers(2**63, size=width, dtype="u8")
    )[0]
    found = np.zeros((6, len(text)))
    order = np.argsort(which, kind="stable")
    for at in np.split(order, np.flatnonzero(np.diff(which[order])) + 1):
        pattern = "".join(map(chr, blanked[at[0]])).rstrip("\0")
        start = len(pattern) - len(pattern.lstrip())
        end = len(pattern.partition(" (")[0].rstrip())  # JavaScript adds its zone's name
        match = next(filter(None, (one.fullmatch(pattern, start, end) for one in _PATTERNS)), None)
        if is_missing(pattern) or STRAY in pattern:
            found[3, at] = 1
        elif match:
            found[:, at] = _fields(match, digits[at])
        else:
            found[:3, at] = _by_pandas(text[at], pattern)
            found[5, at] = 1
    return found


def _fields(match: re.Match[str], digits: Array) -> Array:
    has = {name: text for name, text in match.groupdict().items() if text}

    def field(name: str) -> Array:
        start, end = match.span(name) if name in has else (0, 0)
        return np.asarray(digits[:, start:end] @ 10.0 ** np.arange(end - start)[::-1])

    hour, minute, second = map(field, ("hour", "minute", "second"))
    dated = "day" in has or "first" in has
    valid = (
        (minute < 60) & (second <= 60) & (hour <= (12 if "half" in has else 24 if dated else 1e9))
    )
    if "half" in has:
        hour = hour % 12 + 12 * (has["half"].upper() == "P")
    clock = 3600 * hour + 60 * minute + second
    if "fraction" in has and "second" not in has:
        clock /= 60  # 12:34.5 is minutes and seconds
    zone = (3600 * field("zone_hour") + 60 * field("zone_minute")) * int(has.get("sign", "") + "1")
    clock += _DAY * field("days") - zone - 3600 * _ZONES.get(has.get("zone", "Z").upper(), 0)
    clock[~valid] = np.nan
    year = field("year") + (2000 if len(has.get("year", "")) < 4 else 0)
    month = field("month") + (_MONTHS.index(has["named"].lower()) + 1 if "named" in has else 0)
    orders = [(month, field("day"))] * 2
    if "first" in has:
        orders = [(field("other"), field("first")), (field("first"), field("other"))]
    wholes = [clock + _DAY * _days(year, *order) if dated else clock for order in orders]
    fraction = field("fraction") / 10.0 ** len(has.get("fraction", ""))
    return np.array(np.broadcast_arrays(*wholes, fraction, 0, dated and "year" not in has, dated))


def _days(year: Array, month: Array, day: Array) -> Array:
    """Return the days since 1970, or NaN where there is no such date."""
    months = (12 * (year - 1970) + month - 1).astype(np.int64).astype("datetime64[M]")
    start, end = (
        (months + np.timedelta64(k, "M")).astype("datetime64[D]").astype(float) for k in (0, 1)
    )
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= end - start)
    return np.where(valid, start + day - 1, np.nan)


def _by_pandas(text: Array, pattern: str) -> Any:
    """Read the rarer spellings. pandas would guess at a bare number, or at day and month."""
    if not re.search(rf"^\s*0000[./-]?00|{_NAMED_MONTH}", pattern):
        return np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # It would take GMT+2 for two hours behind.
        zoned = pd.Series(text).str.replace(r"(?:GMT|UTC)(?=[+-]\d)| \(.*", "", regex=True)
        times = pd.to_datetime(zoned, format="mixed", utc=True, errors="coerce")
    whole = times.dt.floor("s").dt.tz_localize(None).to_numpy(dtype="datetime64[s]")
    seconds = np.where(np.isnat(whole), np.nan, whole.astype(float))
    return seconds, seconds, times.dt.microsecond.to_numpy(dtype=float) / 1e6


def _without_leap_day(seconds: Array) -> Array:
    """Stamps with no year are read in 2000, which has a 29 February that the log may not."""
    leap = _DAY * _days(np.array(2000), np.array(2), np.array(29))
    if ((seconds > leap) & (seconds < leap + _DAY)).any():
        return seconds
    return seconds - _DAY * (seconds >= leap + _DAY)


def _unwrapped(seconds: Array, cycle: float) -> Array:
    """Count on past midnight or New Year, whichever way the rows run."""
    steps = np.diff(seconds, prepend=seconds[0])
    way = 1 if (steps > 0).sum() >= (steps < 0).sum() else -1
    return seconds + way * cycle * np.cumsum(way * steps < -0.75 * cycle)


def _settle(readings: list[Array], name: str, example: str) -> Array:
    """Choose between day first and month first: the wrong one jumps by a month at midnight."""
    steps = [np.diff(reading) for reading in readings]
    if len(readings) == 1 or np.allclose(steps[0], steps[1]):
        return readings[0]
    steps = [np.diff(np.unique(reading)) for reading in readings]
    jumps = [step.max(initial=0) for step in steps]
    if min(jumps) and np.isclose(*map(np.median, steps)) and min(jumps) < max(jumps) / 5:
        return readings[int(np.argmin(jumps))]
    raise ValueError(
        f"Column {name!r} is ambiguous: in {example!r} either the day or the month may come "
        "first. Write the dates as YYYY-MM-DD, or pass `time=False` and `dt`."
    )
