"""Which column of a table is the time, and in what unit."""

import re
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from . import cells
from .table import Table
from .timestamps import kind_of, seconds_of

_UNITS = {
    "ns nanosecond": 1e-9,
    "us µs μs micros microsecond": 1e-6,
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
               "zeit", "temps", "tiempo", "tempo", "tijd"}  # fmt: skip
_FILLERS = {"t", "in", "stamp", "unix", "utc", "local", "since", "start", "sample", "relative"}


class Clock(NamedTuple):
    seconds: Array
    name: str
    unit_known: bool


def find_clock(table: Table, time: Any, taken: set[int], dt_given: bool) -> Clock | None:
    """Return the times in the column asked for, or else in the one that is evidently the time."""
    if time is False:
        return None
    free = [i for i in range(len(table.names)) if i not in taken]
    kinds = {i: kind_of(table.columns[i]) for i in range(len(table.names))}
    of_kind = {kind: [i for i in free if kinds[i] == kind] for kind in ("stamp", "date", "clock")}
    if time is not None:
        position = table.find(time)[0][0]
    else:
        named = [i for i in free if not kinds[i] and _named_as_time(table, i)]
        unnamed = [i for i in free if not kinds[i] and table.names[i] in ("", "index")]
        unnamed = [i for i in unnamed if i in (0, len(table.names) - 1) and _rises(table, i)]
        candidates = [*of_kind["stamp"], *named, *of_kind["clock"], *of_kind["date"], *unnamed]
        if not candidates:
            return None
        position = candidates[0]
    name, column = table.names[position].strip() or str(position), table.columns[position]
    if not kinds[position]:
        return _counted(table, position, name, dt_given)
    if kinds[position] != "stamp" and of_kind["date"] and of_kind["clock"]:
        date, clock = (cells.present(table.columns[of_kind[k][0]]) for k in ("date", "clock"))
        column = (date.str.removesuffix(" 00:00:00") + " " + clock).reindex(range(len(column)))
    return Clock(seconds_of(column, name, table.rows), name, True)


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"([a-z])([A-Z][a-z])", r"\1 \2", text).casefold())


def _named_as_time(table: Table, position: int) -> bool:
    heading = table.names[position]
    words, bare = set(_words(heading)), set(_words(re.split(r"[(\[/]", heading)[0]))
    if bare & _TIME_WORDS and bare <= _TIME_WORDS | _FILLERS | set(SECONDS_PER):
        return True
    # 'T' may be a temperature, and 'Dead time' a setting: the values must run like a clock.
    hinted = words & _TIME_WORDS or (words and words <= {"t", "in", *SECONDS_PER})
    return bool(hinted) and not re.search(r"\d", heading) and _rises(table, position)


def _rises(table: Table, position: int) -> bool:
    try:
        steps = np.diff(table.numbers(position))
    except ValueError:
        return False
    steps = steps[np.isfinite(steps)]
    if not len(steps) or (typical := np.median(steps)) <= 0:
        return False
    return bool((np.abs(steps / typical - 1) < 0.5).mean() > 0.7)


def _counted(table: Table, position: int, name: str, dt_given: bool) -> Clock:
    """Convert a column of numbers by the unit in its heading, or under it."""
    values = table.numbers(position)
    below = table.units[position] if table.units else ""
    words = _words(f"{name} {below}")
    sizes = [SECONDS_PER[word] for word in words if word in SECONDS_PER]
    cell = cells.present(table.columns[position].iloc[:5])
    sizes += [SECONDS_PER[w] for w in _words(" ".join(cell)) if w in SECONDS_PER]
    if sizes:
        return Clock(values * sizes[0], name, True)
    unknown = (
        set(_words(" ".join([*re.findall(r"[(\[/].*", name), below]))) - _FILLERS - _TIME_WORDS
    )
    if unknown and not dt_given:
        raise ValueError(
            f"The unit of the time column {name!r} is not known ({', '.join(sorted(unknown))}). "
            "Name it ms, s, min, h or d in the heading, or give `dt` in seconds."
        )
    size = np.nanmax(np.abs(values), initial=0.0)
    for least, unit in ((1e18, 1e-9), (1e15, 1e-6), (1e12, 1e-3)):  # a count since 1970
        if least <= size < 4 * least:
            return Clock((values - np.nanmin(values)) * unit, name, True)
    if {"date", "datetime", "timestamp"} & set(words) and 30_000 < np.nanmin(values) < 80_000:
        if np.nanmedian(np.diff(values)) < 0.05 and not dt_given:
            raise ValueError(
                f"The time column {name!r} is ambiguous: it may count seconds, or days as "
                "spreadsheets do. Name the unit in the heading, or give `dt` in seconds."
            )
    return Clock(values, name, False)
