"""The wanted signals of a table, row by row, with their times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._base.checks import Array, check_size, warn
from ..historian.quality import flagged, quality_columns
from ..historian.tags import find_tags, own_clocks, tag_column, value_column
from ..tables import cells
from ..tables.table import Request, Table
from ..time.column import Clock, clock_in, find_clock, time_columns


class Readings(NamedTuple):
    values: Array  # (signal, row); NaN where lost or unwritten
    unwritten: Array  # (signal, row); nothing stands there, not even a word for a lost reading
    rows: Array
    clock: Clock | None
    labels: list[list[str]]  # of the inputs, the outputs and the disturbances
    by_tag: bool = False  # each signal came with times of its own
    conversions: tuple[str, ...] = ()  # of each signal's words or units, in words

    @property
    def names(self) -> list[str]:
        return [label for group in self.labels for label in group]

    @property
    def is_output(self) -> Array:
        return np.repeat([False, True, False], list(map(len, self.labels)))

    def take(self, which: Array) -> "Readings":
        clock = self.clock and self.clock._replace(seconds=self.clock.seconds[which])
        values = self.values[:, which]
        unwritten = self.unwritten[:, which]
        return self._replace(values=values, unwritten=unwritten, rows=self.rows[which], clock=clock)


def readings_of(table: Table, request: Request) -> Readings:
    if (tags := tag_column(table, request)) is not None:
        return _long_form(table, request, tags)
    groups = [table.find(group) for group in request.groups]
    chosen, labels = _chosen(groups, len(table.rows))
    readings = _wide_form(table, request, chosen, labels)
    return readings._replace(conversions=tuple(table.conversions[at] for at in chosen))


def _wide_form(
    table: Table, request: Request, chosen: list[int], labels: list[list[str]]
) -> Readings:
    values = _values(table, chosen)
    unwritten = np.array([cells.unwritten(table.columns[at]) for at in chosen])
    if request.time is None:
        own = own_clocks(table, chosen, time_columns(table, request, set(chosen)))
        clocks = {at: clock_in(table, at, request, []) for at in own or ()}
        if own and all(table.columns[at].equals(table.columns[own[0]]) for at in own):
            return Readings(values, unwritten, table.rows, clocks[own[0]], labels)
        if own:
            if any(clock.unit is None for clock in clocks.values()):
                clocks = _on_one_origin(table, request, list(clocks))
            parts = [(clocks[at].seconds, v, table.rows) for at, v in zip(own, values, strict=True)]
            return _merged(parts, clocks[own[0]], labels)
    return Readings(values, unwritten, table.rows, find_clock(table, request, set(chosen)), labels)


def _chosen(groups: list[list[tuple[int, str]]], rows: int) -> tuple[list[int], list[list[str]]]:
    chosen = [at for group in groups for at, _ in group]
    check_size(rows, len(chosen))
    if not (groups[0] and groups[1] and rows):
        raise ValueError("The record is empty. Name at least one input and one output with values.")
    if twice := [label for group in groups for at, label in group if chosen.count(at) > 1]:
        raise ValueError(f"Column {twice[0]!r} is named twice. Give each column one role.")
    return chosen, [[label for _, label in group] for group in groups]


def _values(table: Table, chosen: list[int]) -> Array:
    values = np.array([table.numbers(at) for at in chosen])
    for at, owners in quality_columns(table, chosen).items():
        if len(table.columns[at]) == len(table.rows) and (bad := flagged(table, at)).any():
            warn(
                f"Column {table.label(at)!r} marks {bad.sum()} rows as bad, the first at row "
                f"{table.rows[bad.argmax()]}. Their readings are taken as lost."
            )
            values[np.ix_(np.isin(chosen, owners), bad)] = np.nan
    return values


def _long_form(table: Table, request: Request, position: int) -> Readings:
    tags = cells.categories(table.columns[position])
    groups = [find_tags(list(tags.categories), group) for group in request.groups]
    chosen, labels = _chosen(groups, len(table.rows))
    times = time_columns(table, request, {position})
    if not times:
        raise ValueError(
            "The log has one row for each reading of a tag, and no time column to match them by. "
            "Name it with `time=`."
        )
    value = value_column(table, {position, *times})
    # Other tags may hold text.
    wanted = np.isin(tags.codes, chosen)
    table = _rows_of(table, wanted)
    clock = clock_in(table, times[0], request, times)
    parts = []
    conversions = []
    for tag, label in zip(chosen, sum(labels, []), strict=True):
        mask = tags.codes[wanted] == tag
        _check_one_series(table, mask, clock.seconds[mask], label, {position, value, *times})
        own = _rows_of(table, mask)  # each tag has its own unit, or its own words
        own.columns.append(table.columns[value])  # which may settle the decimal mark
        parts.append((clock.seconds[mask], _values(own, [value])[0], own.rows))
        conversions.append(own.conversions[value])
    return _merged(parts, clock, labels)._replace(conversions=tuple(conversions))


def _rows_of(table: Table, wanted: Array) -> Table:
    columns = [column[wanted] if len(column) == len(wanted) else column for column in table.columns]
    return Table(table.names, columns, table.rows[wanted], table.units)


def _check_one_series(table: Table, rows: Array, times: Array, tag: str, taken: set[int]) -> None:
    """Refuse a tag that stands for several series, as one field of two devices does."""
    if len(np.unique(times)) > 0.75 * len(times):
        return
    for at, column in enumerate(table.columns):
        if at in taken or len(column) != len(rows) or column[rows].nunique() < 2:
            continue
        if not pd.DataFrame({"time": times, "key": column[rows].to_numpy()}).duplicated().any():
            raise ValueError(
                f"The tag {tag!r} is ambiguous: it has several readings at one time, which differ "
                f"in column {table.label(at)!r}. Export one of those series only."
            )


def _on_one_origin(table: Table, request: Request, positions: list[int]) -> dict[int, Clock]:
    """Read several columns of stamps as one, since each alone counts from its own start."""
    joined = pd.concat([table.columns[at] for at in positions], ignore_index=True)
    one = Table([table.label(positions[0])], [joined], np.tile(table.rows, len(positions)))
    clock = clock_in(one, 0, request, [])
    parts = np.split(clock.seconds, len(positions))
    return {at: clock._replace(seconds=part) for at, part in zip(positions, parts, strict=True)}


def _merged(parts: Sequence[tuple[Array, ...]], clock: Clock, labels: list[list[str]]) -> Readings:
    """Put each signal's (times, values, rows) on the times of all."""
    parts = [tuple(a[np.isfinite(part[0])] for a in part) for part in parts]
    times = np.unique(np.round(np.concatenate([part[0] for part in parts]), 12))
    check_size(len(times), len(parts))
    values = np.full((len(parts), len(times)), np.nan)
    rows = np.zeros(len(times), int)
    unwritten = np.ones(values.shape, bool)
    for k, (seconds, readings, numbers) in enumerate(parts):
        at = np.searchsorted(times, np.round(seconds, 12))
        values[k, at] = readings
        unwritten[k, at] = False
        rows[at] = numbers
    return Readings(values, unwritten, rows, clock._replace(seconds=times), labels, True)
