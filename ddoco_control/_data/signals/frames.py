"""From a table to evenly sampled signals, and the columns that this needs."""

from typing import Any

import numpy as np

from ..._base.checks import Array, warn
from ..historian.quality import quality_columns
from ..historian.tags import own_clocks, tag_column, value_column
from ..tables.table import Request, Table
from ..time.column import rising_columns, time_columns
from .readings import Readings, readings_of
from .timeline import in_time_order, on_grid


def signals_of(table: Table, request: Request) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the arguments of a `Record`, and how each signal's words or units were converted."""
    readings = readings_of(table, request)
    _check_values(readings)
    filled = np.asarray(np.isfinite(readings.values).any(axis=0))
    clock = readings.clock
    if clock is None or clock.counter:
        inside = np.maximum.accumulate(filled) & np.maximum.accumulate(filled[::-1])[::-1]
        readings = readings.take(inside)
        if table.doubt and not request.dt:
            warn(f"{table.doubt} Give `dt` to settle it.")
        request = request._replace(dt=request.dt or table.dt)
    else:
        readings = readings.take(np.isfinite(clock.seconds) | filled)
    if clock is None:
        _report_skipped_lines(readings.rows)
    values, dt = on_grid(in_time_order(readings), request)
    parts = np.split(values, np.cumsum([len(group) for group in readings.labels[:2]]))
    arguments: dict[str, Any] = {"dt": dt or True, "time_unit": "s"}
    for kind, part, labels in zip(
        ("input", "output", "disturbance"), parts, readings.labels, strict=True
    ):
        arguments |= {f"{kind}s": part, f"{kind}_labels": labels}
    notes = zip(readings.names, readings.conversions, strict=True)
    return arguments, {label: note for label, note in notes if note}


def _check_values(readings: Readings) -> None:
    for label, row in zip(readings.names, readings.values, strict=True):
        if np.isnan(row).all():
            raise ValueError(f"Column {label!r} holds no values. Leave it out, or choose another.")
        if np.isinf(row).any():
            raise ValueError(
                f"Column {label!r} is infinite at row {readings.rows[np.isinf(row).argmax()]}. "
                "Correct it, or leave the cell empty."
            )


def _report_skipped_lines(rows: Array) -> None:
    if len(rows) > 1 and (skips := np.diff(rows) > np.median(np.diff(rows))).any():
        warn(
            "Lines without values were passed over, the first before row "
            f"{rows[skips.argmax() + 1]}. With no time column, a gap there cannot be seen: if "
            "samples were lost, split the log."
        )


def needed_columns(table: Table, request: Request) -> set[int]:
    if (tags := tag_column(table, request)) is not None:
        times = time_columns(table, request, {tags})
        chosen = [value_column(table, {tags, *times})]
        return {tags, *chosen, *times[:3], *quality_columns(table, chosen)}
    chosen = [at for group in request.groups for at, _ in table.find(group)]
    times = time_columns(table, request, set(chosen))
    own = own_clocks(table, chosen, times) or []
    if not times and request.time is not False:
        times = rising_columns(table, set(chosen))
    return {*chosen, *own, *times[:3], *quality_columns(table, chosen or [0])}
