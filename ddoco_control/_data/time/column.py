"""Which column of a table is the time, and in what unit."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._base.checks import Array, quoted, warn
from ..tables import cells
from ..tables.table import Request, Table, plain
from .digits import seconds_in_digits
from .minutes import with_hours
from .stamps import kind_of, seconds_of

_UNITS = {
    "ns nanosecond": 1e-9,
    "us µs μs usec micros microsecond": 1e-6,
    "ms msec millis millisecond": 1e-3,
    "s sec second sek sekunden": 1.0,
    "min minute minuten": 60.0,
    "h hr hour std stunden": 3600.0,
    "d day": 86_400.0,
}
SECONDS_PER = {name: size for names, size in _UNITS.items() for name in names.split()}
SECONDS_PER |= {
    name + "s": size for name, size in SECONDS_PER.items() if name[-1] != "s" and name[1:]
}
_TIME_WORDS = {"time", "timestamp", "datetime", "date", "elapsed", "epoch", "runtime", "tout",
               "zeit", "temps", "tiempo", "tempo", "tijd", "datenum", "uptime"}  # fmt: skip
_FILLERS = {"t", "in", "stamp", "unix", "utc", "local", "since", "start", "sample", "relative"}
_COUNTERS = {"sample", "index", "idx", "k", "n", "i", "no", "nr", "number", "count", "counter",
             "row", "step", "scan", "sequence", "seq", "x", "record", "id", "point"}  # fmt: skip
# Days since the year 0 (MATLAB) and since 1900 (spreadsheets), for dates from about 1980 to 2100.
_DAY_COUNTS = ((723_000, 768_000), (29_000, 74_000))
# Ticks of 100 ns since 1601 (Windows) and since the year 1 (.NET), for the same dates.
_EPOCH_COUNTS = {(1.19e17, 1.58e17): 1e-7, (6.24e17, 6.63e17): 1e-7}
_WINCC = (2.9e10, 7.4e10)  # its 'Time_ms' counts millionths of a spreadsheet's days
_UNIX = (3e8, 4e9)  # seconds since 1970
_UNIT_SUFFIX = re.compile(r"(?i)(time|stamp|elapsed|(?-i:\bt(?=[UMN])))([mnuµ]s(?:ec)?|sec|min)\b")
# As the count was kept, or divided by a thousand or a million before it was logged.
_ROLLOVERS = [2**bits / part for bits in (8, 16, 24, 29, 30, 31, 32) for part in (1, 1e3, 1e6)]
_ROLLOVERS += [86_400.0, 86_400_000.0]
_STEADY = 0.95  # of its steps are alike, in a clock that has no heading to show it
_NEAR_PERIOD = 2.0  # the factors by which an uneven log's step may differ from its stated period
_FAR_PERIOD = 30.0
_ODD_PERIOD = 90.0  # seconds, from which a period is one of the next as a rule
_LONG_PERIODS = 60 * np.r_[1.5, 2, 2.5, 3:7, 10, 12, 15, 20, 30, 60 * np.r_[1:5, 6, 8, 12, 24]]


def seconds_in(unit: str | None) -> float | None:
    return SECONDS_PER.get(plain(unit))


def in_time_unit(period: Any, unit: str | None, wanted: str | None) -> Any:
    """Return a period in another unit. Unless both are known, they are taken to be the same."""
    sizes = [seconds_in(one) for one in (unit, wanted)]
    if period is True or not (sizes[0] and sizes[1]):
        return period
    return period * sizes[0] / sizes[1]


class Clock(NamedTuple):
    seconds: Array
    name: str
    unit_known: bool
    unit: float | None = None  # what the column counts, in seconds; None for dates and times
    counter: bool = False  # it numbers the samples, and so shows gaps but no period


def time_columns(table: Table, request: Request, taken: set[int]) -> list[int]:
    """Return the columns that may be the time, the likeliest first."""
    if request.time is False:
        return []
    free = [i for i in range(len(table.names)) if i not in taken]
    kinds = {i: kind_of(table.columns[i]) for i in free}
    free = [i for i in free if not (kinds[i] and _is_sparse(table.columns[i]))]
    stamp, clock, date = ([i for i in free if kinds[i] == k] for k in ("stamp", "clock", "date"))
    stamp.sort(key=lambda i: table.columns[i].iloc[:200].nunique() < 2)  # such as a query's range
    if request.time is not None:
        return [table.find(request.time)[0][0], *clock, *date]
    numeric = [i for i in free if not kinds[i]]
    ranks = {i: rank for i in numeric if (rank := _named_as_time(table, i))}
    named = sorted(ranks, key=lambda i: (table.columns[i].iloc[:200].nunique() < 2, -ranks[i]))
    unnamed = [i for i in numeric if table.names[i] in ("", "index") and i not in ranks]
    unnamed = [i for i in unnamed if i in (0, len(table.names) - 1) and _rises(table, i)]
    if unnamed and not (stamp or named or clock or date) and _numbers_rows(table, unnamed[0]):
        steady = [i for i in numeric if _rises(table, i, _STEADY) and not _numbers_rows(table, i)]
        unnamed = [*steady, *(i for i in unnamed if i not in steady)]
    return [*stamp, *named, *clock, *date, *unnamed]


def rising_columns(table: Table, taken: set[int]) -> list[int]:
    return [i for i in range(len(table.names)) if i not in taken and _rises(table, i)]


def find_clock(table: Table, request: Request, taken: set[int]) -> Clock | None:
    """Return the times in the column asked for, or else in the one that is evidently the time."""
    if request.time is False:
        return None
    if candidates := _whole(table, time_columns(table, request, taken)):
        clock = clock_in(table, candidates[0], request, candidates)
        counts = [i for i in candidates[1:] if not table.names[i] and _numbers_rows(table, i)]
        is_guess = not (clock.unit_known or _named_as_time(table, candidates[0]))
        if counts and is_guess and request.time is None and not _is_unix(clock):
            warn(
                f"Column {counts[0]} seems to count the rows, so column {clock.name!r} is taken "
                "for the time. Pass `time=` to settle it."
            )
        return clock
    counter = None
    others = []
    if table.index is not None:
        counter = Clock(table.index, "index", False, 1.0, True)
    for position in _whole(table, rising_columns(table, taken)):
        name = table.label(position)
        values = _rolled_on(table.numbers(position))
        step = abs(np.nanmedian(np.diff(values)))
        period = request.dt or table.dt or 0.0
        if set(_words(name)) <= _COUNTERS and step == 1:
            counter = Clock(values, name, False, 1.0, True)
        elif any(abs(step * unit - period) < 0.01 * period for unit in (1, 1e-3, 1e-6)):
            return Clock(values, name, False, 1.0)
        else:
            others.append(name)
    if others:
        warn(
            f"No time column was found, but {quoted(others[:5])} rises like a clock. If it is "
            f"one, pass `time={others[0]!r}`, so that the period and any gaps are seen; if not, "
            "pass `time=False`."
        )
    return counter


def clock_in(table: Table, position: int, request: Request, others: list[int]) -> Clock:
    """Read a time column. The `others` may hold its date, or show its unit."""
    name = table.label(position)
    column = table.columns[position]
    kinds = {i: kind_of(table.columns[i]) for i in (position, *others)}
    dates, clocks = ([i for i in kinds if kinds[i] == kind] for kind in ("date", "clock"))
    if not kinds[position]:
        clock = _counted(table, position, name, request.dt is not None)
        if not clock.unit_known and clocks:
            clock = _in_unit_of(table, clock, clocks[0])
        if not (clock.unit_known or clock.counter or request.dt or table.dt):
            _warn_of_odd_period(clock)
        return clock
    if kinds[position] != "stamp" and dates and clocks:
        date, time = (cells.present(table.columns[found[0]]) for found in (dates, clocks))
        column = (date.str.removesuffix(" 00:00:00") + " " + time).reindex(range(len(column)))
    elif kinds[position] == "clock":
        heading = f"{name} {table.units[position] if table.units else ''}"
        column = with_hours(column, heading, request.dt)
    return Clock(seconds_of(column, name, table.rows), name, True)


def _warn_of_odd_period(clock: Clock) -> None:
    """A bare count is taken for seconds, but few logs are taken every 500 or 20,000 of those."""
    steps = np.abs(np.diff(clock.seconds[np.isfinite(clock.seconds)]))
    step = np.median(steps) if len(steps) else 0.0
    usual = np.isclose(step, _LONG_PERIODS, rtol=0.02).any()
    if step >= _ODD_PERIOD and not usual and not _is_unix(clock):
        warn(
            f"The time column {clock.name!r} names no unit, so it is a guess that its step of "
            f"{step:g} is in seconds; it may be ms or us. Name the unit in the heading, or give "
            "`dt` in seconds."
        )


def _is_sparse(column: Any) -> bool:
    """Notes may be dates, but few rows have one. A short channel's times fill its first rows."""
    written = cells.present(column.iloc[:50]).index
    return 4 * len(written) < min(len(column), 50) and written[-1] >= len(written)


def _is_unix(clock: Clock) -> bool:
    return bool(_UNIX[0] < np.nanmin(clock.seconds) < _UNIX[1])


def _numbers_rows(table: Table, position: int) -> bool:
    column = table.columns[position].iloc[:10_000]
    if kind_of(column) or not _rises(table, position):
        return False
    values = cells.numbers(column, "", table.rows, table.usual_marks, quiet=True)[0]
    return bool(np.nanmedian(np.diff(values)) == 1 and not np.nansum(values % 1))


def _rolled_on(values: Array) -> Array:
    """Count on where a counter of so many bits, or of one day, has rolled over."""
    known = np.isfinite(values)
    steps = np.diff(values[known])
    usual = np.median(steps) if len(steps) else 0.0
    way = np.sign(usual)
    back = way * steps < 0
    for span in _ROLLOVERS if back.any() else ():
        across = way * steps[back] + span
        if np.ptp(values[known]) < span and (0 < across).all() and across.max() < 3 * abs(usual):
            values = values.copy()
            values[known] += way * span * np.cumsum(np.append(False, back))
            break
    return values


def in_unit_of_period(clock: Clock, dt: float) -> Clock:
    """Take the unit of a bare count from the period that the user states."""
    steps = np.diff(np.unique(clock.seconds))
    if clock.unit_known or clock.counter or not len(steps):
        return clock
    units = np.unique(list(SECONDS_PER.values()))
    misses = np.abs(np.log(np.median(steps) * units / dt))
    if misses.min() < np.log(_NEAR_PERIOD):
        unit = float(units[misses.argmin()])
        return clock._replace(seconds=clock.seconds * unit, unit=unit)
    if misses[units == 1] > np.log(_FAR_PERIOD):
        raise ValueError(
            f"The time column {clock.name!r} names no unit, and in none is its step of "
            f"{np.median(steps):g} near dt = {dt:g}. Name the unit in the heading."
        )
    return clock


def _whole(table: Table, positions: list[int]) -> list[int]:
    return [i for i in positions if len(table.columns[i]) == len(table.rows)]


def _words(text: str) -> list[str]:
    spaced = _UNIT_SUFFIX.sub(r"\1 \2", re.sub(r"([a-z])([A-Z][a-z])", r"\1 \2", text))
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def is_time_heading(heading: str) -> bool:
    return bool(_named_as_time(Table([heading], [pd.Series([0.0, 1.0, 2.0])], np.arange(3)), 0))


def _named_as_time(table: Table, position: int) -> int:
    """Return 3 for a heading that leaves no doubt, less for a hint that the values bear out."""
    heading = table.names[position]
    words = set(_words(heading))
    bare = set(_words(re.split(r"[(\[/]", heading)[0]))
    if bare & _TIME_WORDS and bare <= _TIME_WORDS | _FILLERS | set(SECONDS_PER):
        return 3
    if re.fullmatch(r"X_Value(\.\d+)?", heading):
        return 3
    # 'T' may be a temperature, and 'Dead time' a setting: the values must run like a clock.
    if heading.strip() == "t" and _rises(table, position, 0.0):
        return 2
    hinted = words & _TIME_WORDS or (words and words <= {"t", "in", *SECONDS_PER})
    if hinted and not re.search(r"\d", heading) and _rises(table, position):
        return 2
    below = _words(table.units[position]) if table.units else []
    units = set(below) | (words - {"d", "h", "min", "day", "days"})
    faint = re.search(r"(?i:time|clock)|(?<![A-Za-z])t(?![a-z])", heading) or units & {*SECONDS_PER}
    return int(bool(faint) and "/" not in heading + "".join(below) and _rises(table, position))


def _rises(table: Table, position: int, evenly: float = 0.7) -> bool:
    """Say whether a column runs one way, with at least this share of its steps alike."""
    column = table.columns[position].iloc[:10_000]
    try:
        values = cells.numbers(column, "", table.rows, table.usual_marks, quiet=True)[0]
    except ValueError:
        return False
    steps = np.diff(values[np.abs(values) < 1e100])
    moves = steps[steps != 0]
    if 10 * len(moves) < max(len(steps), 1):
        return False
    shares = moves / (np.median(moves) or 1.0)
    return bool((shares > 0).mean() > 0.9 and (np.abs(shares - 1) < 0.5).mean() >= evenly)


def _counted(table: Table, position: int, name: str, dt_given: bool) -> Clock:
    """Convert a column of numbers by the unit in its heading, or under it."""
    values = table.numbers(position)
    if not (np.abs(values) < 1e100).any() or (np.abs(values) >= 1e100).any():
        at = table.rows[(np.abs(values) >= 1e100).argmax()]
        raise ValueError(f"Time (column {name!r}) is empty or infinite at row {at}. Correct it.")
    if (spelled := seconds_in_digits(table.columns[position], values)) is not None:
        return Clock(spelled, name, True)
    values = _rolled_on(values)
    least = np.nanmin(values)
    most = np.nanmax(values)
    for (low, high), unit in _EPOCH_COUNTS.items():
        if low <= least and most < high:
            return Clock((values - least) * unit, name, True, unit)
    if plain(name) == "time_ms" and _WINCC[0] < least < _WINCC[1] and (values % 1).any():
        return Clock((values - least) * 0.0864, name, True, 0.0864)
    below = table.units[position] if table.units else ""
    words = _words(f"{name} {below}") + ["s"] * name.startswith("X_Value")
    words += _words(" ".join(cells.present(table.columns[position].iloc[:5])))
    if sizes := [SECONDS_PER[word] for word in words if word in SECONDS_PER]:
        return Clock(values * sizes[0], name, True, sizes[0])
    unknown = set(_words(" ".join([*re.findall(r"[(\[/].*", name), below])))
    unknown -= _FILLERS | _TIME_WORDS | _COUNTERS
    if unknown and not dt_given:
        raise ValueError(
            f"The unit of the time column {name!r} is not known ({', '.join(sorted(unknown))}). "
            "Name it ms, s, min, h or d in the heading, or give `dt` in seconds."
        )
    for size, unit in ((1e18, 1e-9), (1e15, 1e-6), (1e12, 1e-3)):  # a count since 1970
        if size <= most < 4 * size:
            return Clock((values - least) * unit, name, True, unit)
    dated = any(low < least and most < high for low, high in _DAY_COUNTS)
    if dated and _counts_days(values, name, dt_given):
        return Clock((values - least) * 86_400.0, name, True, 86_400.0)
    steps = np.diff(values[np.isfinite(values)])
    numbered = bool(table.dt) and len(steps) > 0 and np.median(steps) == 1
    return Clock(values, name, False, 1.0, numbered and not table.doubt)


def _counts_days(values: Array, name: str, dt_given: bool) -> bool:
    """A period is a round figure in seconds, and so seldom one in days."""
    steps = np.diff(np.unique(values[np.isfinite(values)]))
    if not len(steps) or np.median(steps) > 1:
        return False
    step = steps[steps < 2.5 * np.median(steps)].mean()

    def off_round(seconds: float) -> float:
        sizes = [seconds / unit for unit in (1, 60, 3600) if unit == 1 or seconds >= 0.99 * unit]
        return min(abs(float(f"{size:.2g}") / size - 1) for size in sizes) + 1e-6

    as_days = off_round(86_400 * step)
    as_seconds = off_round(step)
    if "datenum" in plain(name) or (as_days < 0.002 and as_days < as_seconds / 3):
        return True
    if not dt_given and not (as_seconds < as_days / 3 and as_seconds < 1e-4):
        doubt = (
            f"The time column {name!r} is ambiguous: it may count seconds, or days as MATLAB and "
            "spreadsheets do. Name the unit in the heading, or give `dt` in seconds."
        )
        if as_seconds > 1e-4 or "date" in plain(name):
            raise ValueError(doubt)
        warn(f"{doubt} It is read as seconds.")
    return False


def _in_unit_of(table: Table, clock: Clock, position: int) -> Clock:
    """Take a count's unit from a time of day beside it, such as a serial monitor's."""
    try:
        span = np.nanmax(times := seconds_of(table.columns[position], "", table.rows), initial=0)
    except ValueError:
        return clock
    span -= np.nanmin(times, initial=span)
    counted = np.nanmax(clock.seconds) - np.nanmin(clock.seconds)
    for unit in set(SECONDS_PER.values()):
        if abs(counted * unit - span) < 0.2 * span:
            return Clock(clock.seconds * unit, clock.name, True, unit)
    return clock
