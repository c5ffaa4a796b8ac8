"""Dates and times of day that are written as one run of digits, such as 20260314153000."""

from typing import Any

import numpy as np
import pandas as pd

from ..._base.checks import Array

# By the number of digits: the fields, and whether a count of seconds could look the same.
_FORMATS = {
    17: [("%Y%m%d%H%M%S%f", False)],
    14: [("%Y%m%d%H%M%S", False)],
    12: [("%Y%m%d%H%M", False), ("%y%m%d%H%M%S", False)],
    10: [("%Y%m%d%H", True)],
    8: [("%Y%m%d", True)],
    6: [("%H%M%S", True)],
}
_YEARS = (1900, 2100)
_DAY = 86_400
_TRIED = 2_000  # rows, on which a format is chosen


def seconds_in_digits(column: Any, values: Array) -> Array | None:
    """Return the seconds since the earliest time, if these numbers spell times."""
    known = np.isfinite(values)
    if known.sum() < 3 or values[known].min() < 0:
        return None
    exact = pd.api.types.is_integer_dtype(column) and known.all()  # a float has too few digits
    whole = column.to_numpy(np.int64) if exact else np.floor(values[known].clip(max=1e18))
    whole = whole.astype(np.int64)
    fraction = 0.0 if exact else values[known] % 1
    width = max(len(str(whole.max())), 6)
    for form, may_count in _FORMATS.get(width, ()):
        first = _parsed(whole[:_TRIED], width, form)
        if first is None or (may_count and _unevenness(first) >= _unevenness(whole[:_TRIED]) / 2):
            continue
        if (times := _parsed(whole, width, form)) is not None:
            seconds = np.full(len(values), np.nan)
            seconds[known] = times - times.min() + fraction
            return seconds
    return None


def _parsed(whole: Array, width: int, form: str) -> Array | None:
    text = pd.Series(whole).astype(str).str.zfill(width)
    times = pd.to_datetime(text, format=form, errors="coerce")
    # The parser takes fields of one digit too, so the text must come back as it was.
    if times.isna().any() or not times.dt.year.between(*_YEARS).all():
        return None
    if (times.iloc[:_TRIED].dt.strftime(form).str[:width] != text.iloc[:_TRIED]).any():
        return None
    seconds = (times - times.iloc[0]).dt.total_seconds().to_numpy()
    if "%d" in form:
        return seconds
    return seconds + _DAY * np.cumsum(np.diff(seconds, prepend=0) < -0.75 * _DAY)


def _unevenness(times: Array) -> float:
    steps = np.diff(times).astype(float)
    return float(np.mean(np.abs(steps - np.median(steps)) > np.abs(np.median(steps)) / 2))
