"""From a workspace of named arrays and structures to a table."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...._base.checks import MAX_SAMPLES, Array, check_size, quoted
from ...tables.table import Request, Table, plain

_CLOCKS = ("time", "t", "tout")
_MOST_COLUMNS = 100_000


class Unread(NamedTuple):
    """Stands for a variable that was passed over. It is an error only to ask for it."""

    reason: str


TOO_LONG = Unread(
    f"has more samples than the limit of {MAX_SAMPLES:,} (2 million). Save a part of it."
)
OBJECT = Unread("is an object. Save its time and its values as plain vectors.")


class Variable(NamedTuple):
    name: str
    path: str  # its name with those of the structures round it
    value: Any
    time: Array | None = None  # the clock of its own structure


def is_too_long(shape: tuple[int, ...]) -> bool:
    return max(shape, default=0) > MAX_SAMPLES


def array_table(content: Mapping[str, Any], request: Request, file: str) -> Table:
    """Tabulate the arrays that are as long as those asked for."""
    variables = list(_variables(content, ""))
    series = [one for one in variables if _is_series(one.value)]
    texts = [_texts(one.value) for one in variables if _is_text(one.value)]
    headings = {id(one): _headings(one, series, texts, request) for one in series}
    wanted = [
        one
        for one in series
        if any(_is_asked(name, request) for name in (one.name, one.path, *headings[id(one)]))
    ]
    for one in variables:
        if isinstance(one.value, Unread) and not any(one.name == other.name for other in wanted):
            if not series or _is_asked(one.name, request):
                raise ValueError(f"In {file}, {one.path!r} {one.value.reason}")
    if not series:
        raise ValueError(f"{file} holds no numeric arrays. Save each signal as a vector.")
    length = _length(wanted, series, file)
    chosen = set(map(id, wanted))
    kept = [one for one in series if length in one.value.shape or id(one) in chosen]
    longest = max([length, *(max(one.value.shape) for one in wanted)])
    check_size(longest, 1)
    table = Table([], [], np.arange(longest))
    clocks = {}
    table.dt, table.doubt = _stated_period(variables)
    for one in kept:
        own = max(one.value.shape) if id(one) in chosen else length
        rows = np.atleast_2d(one.value if one.value.shape[-1] == own else one.value.T)
        if len(rows) > _MOST_COLUMNS:
            continue
        parts = [f"[{i}]" if one.value.ndim == 2 else "" for i in range(len(rows))]
        names = [one.name + part for part in parts]
        if len(headings[id(one)]) == len(rows):
            names = headings[id(one)]
        elif len(kept) == 1 and not wanted:  # one matrix is the whole table
            names = [""] * len(rows)
        for name, part, row in zip(names, parts, rows, strict=True):
            if one.time is not None and len(one.time) == len(row):
                clocks[len(table.names)] = one.time
            _append(table, name, one.path + part, row)
    places = dict[int, int]()
    for position, time in clocks.items():
        if id(time) not in places:
            places[id(time)] = len(table.names)
            _append(table, "", "", time)
        table.clocks[position] = places[id(time)]
    for one in series:
        if plain(one.name) in _CLOCKS and length not in one.value.shape and not table.dt:
            table.doubt = f"{one.path!r} is not used as the time: it has another length."
    return table


def _append(table: Table, name: str, alias: str, row: Array) -> None:
    column = pd.Series(row if row.dtype.isnative else row.astype(row.dtype.newbyteorder()))
    table.aliases[len(table.names)] = alias
    table.names.append(name)
    table.columns.append(column.reindex(table.rows) if len(row) < len(table.rows) else column)


def _is_series(value: Any) -> bool:
    if not isinstance(value, np.ndarray) or value.ndim not in (1, 2) or not value.size:
        return False
    # A long vector of text is a column of stamps, and a short one a list of names.
    stamps = value.dtype.kind == "U" and value.ndim == 1 and bool(re.search(r"\d:\d\d", value[0]))
    return value.dtype.kind in "biufcMm" or stamps


def _is_text(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "USO"


def _texts(value: Array) -> list[str]:
    cells = (c.decode("latin-1") if isinstance(c, bytes) else str(c) for c in value[:_MOST_COLUMNS])
    return [cell.split("\0")[0].strip() for cell in cells]


def _is_asked(name: str, request: Request) -> bool:
    return any(Table.spells(name, re.sub(r"\[\d+\]$", "", key)) or Table.spells(name, key)
               for key in request.names)  # fmt: skip


def _headings(
    one: Variable, series: list[Variable], texts: list[list[str]], request: Request
) -> list[str]:
    """Return the list of names that goes with a matrix, unless the matrix is asked for itself."""
    if one.value.ndim == 1 or _is_asked(one.name, request):
        return []
    fitting = [text for text in texts if len(text) == min(one.value.shape)]
    asked = [text for text in fitting if any(_is_asked(name, request) for name in text)]
    rivals = [v for v in series if v.value.ndim == 2 and v.value.size > one.value.size]
    if any(min(v.value.shape) == min(one.value.shape) for v in rivals):
        return []
    return (asked or (fitting if len(series) == 1 else []) or [[]])[0]


def _length(wanted: list[Variable], series: list[Variable], file: str) -> int:
    lengths = Counter(max(one.value.shape) for one in wanted or series)
    length = max(lengths, key=lambda size: size * lengths[size])
    odd = [one for one in wanted or series if length not in one.value.shape]
    if not wanted:  # positions would shift silently if a signal of nearly this length dropped out
        odd = [one for one in odd if 0.9 * length < max(one.value.shape) < 1.1 * length]
    if odd and not (wanted and all(one.time is not None for one in wanted)):
        raise ValueError(
            f"In {file}, {quoted([one.path for one in odd])} has another length than the other "
            f"signals' {length} samples. Cut them to the same span."
        )
    return length


def _variables(content: Mapping[str, Any], prefix: str) -> Iterator[Variable]:
    """Yield every array, with the fields of structures under their own names."""
    clocks = [np.squeeze(v) for k, v in content.items() if plain(k) in _CLOCKS and _is_series(v)]
    time = clocks[0] if prefix and clocks and clocks[0].ndim == 1 else None
    for name, value in content.items():
        path = prefix + name
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, Unread):
            yield Variable(name, path, value)
        elif isinstance(value, Mapping):
            yield from _simulink(name, path, value) or _variables(value, f"{path}.")
        elif isinstance(value, list):
            for index, item in enumerate(value):
                yield from _variables({f"{name}({index + 1})": item}, prefix)
        elif isinstance(value, np.ndarray | np.generic | int | float):
            yield Variable(name, path, np.squeeze(np.asarray(value)), time)


def _simulink(name: str, path: str, structure: Mapping[str, Any]) -> list[Variable]:
    """Return the signals of a Simulink structure, with or without time."""
    signals = structure.get("signals")
    signals = signals if isinstance(signals, list) else [signals]
    if not all(isinstance(one, Mapping) and _is_series(_values(one)) for one in signals):
        return []
    time = np.squeeze(np.asarray(structure.get("time", ())))
    clock = time if _is_series(time) and time.ndim == 1 else None
    found = []
    for index, signal in enumerate(signals):
        labels = [signal.get(key) for key in ("label", "title")]
        label = next((text.strip("<> ") for text in labels if isinstance(text, str) and text), "")
        part = f"[{index}]" if signals[1:] else ""
        own = f"{path}.{label}" if label and part else path + part
        found.append(Variable(label or name + part, own, _values(signal), clock))
    return found


def _values(signal: Mapping[str, Any]) -> Any:
    values = signal.get("values")
    return np.squeeze(values) if isinstance(values, np.ndarray) else None


def _stated_period(variables: list[Variable]) -> tuple[float | None, str]:
    """Return `dt`, `Ts` or 1 / `Fs`, and any doubt of it. MATLAB's -1 states no period."""
    stated = {}
    for name, _, value, _ in variables:
        if isinstance(value, np.ndarray) and value.ndim == 0 and value.dtype.kind in "iufm":
            seconds = value / np.timedelta64(1, "s") if value.dtype.kind == "m" else value
            if plain(name) in ("dt", "ts", "fs") and 1e-300 < seconds < 1e300:
                stated[name] = 1 / float(seconds) if plain(name) == "fs" else float(seconds)
    order = sorted(stated, key=lambda name: (plain(name) != "dt", name == "ts", name != "Ts"))
    if not order:
        return None, ""
    rivals = [n for n in order[1:] if n != "ts" and abs(stated[n] / stated[order[0]] - 1) > 0.01]
    if rivals or order[0] == "ts":
        doubt = f"{quoted(rivals)} gives another" if rivals else "it may be a settling time"
        return stated[order[0]], f"The period is taken from {order[0]!r}, but {doubt}."
    return stated[order[0]], ""
