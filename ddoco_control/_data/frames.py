"""From a table to evenly sampled signals, with every gap kept open."""

from typing import Any

import numpy as np

from .._checks import MAX_SAMPLES, Array, check_size, number, quoted, warn
from .clock import sampling
from .table import Columns, Table
from .time_column import SECONDS_PER, Clock, find_clock


def signals_of(
    table: Table,
    inputs: Columns,
    outputs: Columns,
    disturbances: Columns,
    time: str | int | None,
    dt: float | None,
) -> dict[str, Any]:
    """Return the arguments of a `Record`."""
    groups = [table.find(columns) for columns in (inputs, outputs, disturbances)]
    chosen = [column for group in groups for column in group]
    check_size(len(table.rows), len(chosen))
    if not (groups[0] and groups[1] and len(table.rows)):
        raise ValueError("The record is empty. Name at least one input and one output with values.")
    positions, labels = [at for at, _ in chosen], [label for _, label in chosen]
    if twice := [label for at, label in chosen if positions.count(at) > 1]:
        raise ValueError(f"Column {twice[0]!r} is named twice. Give each column one role.")
    dt = None if dt is None or dt is True else number(dt, "dt")
    values = np.array([table.numbers(position) for position in positions])
    for label, row in zip(labels, values, strict=True):
        if np.isnan(row).all():
            raise ValueError(f"Column {label!r} holds no values. Leave it out, or choose another.")
        if np.isinf(row).any():
            raise ValueError(
                f"Column {label!r} is infinite at row {table.rows[np.isinf(row).argmax()]}. "
                "Correct it, or leave the cell empty."
            )
    clock = find_clock(table, time, set(positions), dt is not None)
    filled = np.isfinite(values).any(axis=0)
    if clock:
        keep = np.isfinite(clock.seconds) | filled
    else:
        keep = np.maximum.accumulate(filled) & np.maximum.accumulate(filled[::-1])[::-1]
    values, rows = values[:, keep], table.rows[keep]
    _report_missing(values, labels, rows)
    if clock:
        values, dt = _on_grid(values, rows, clock._replace(seconds=clock.seconds[keep]), dt)
    elif len(rows) > 1 and (skips := np.diff(rows) > np.median(np.diff(rows))).any():
        warn(
            "Lines without values were passed over, the first before row "
            f"{rows[skips.argmax() + 1]}. With no time column, a gap there cannot be seen: if "
            "samples were lost, split the log."
        )
    parts = np.split(values, np.cumsum([len(group) for group in groups[:2]]))
    arguments: dict[str, Any] = {"dt": dt or table.dt or True}
    for kind, part, group in zip(("input", "output", "disturbance"), parts, groups, strict=True):
        arguments |= {f"{kind}s": part, f"{kind}_labels": [label for _, label in group]}
    return arguments


def _report_missing(values: Array, labels: list[str], rows: Array) -> None:
    lost = np.isnan(values)
    if lost.any():
        names = [label for label, row in zip(labels, lost, strict=True) if row.any()]
        warn(
            f"{lost.sum()} values are missing in {quoted(names)}, the first at row "
            f"{rows[lost.any(axis=0).argmax()]}. They are kept as NaN and left out of the fit."
        )


def _on_grid(values: Array, rows: Array, clock: Clock, dt: float | None) -> tuple[Array, float]:
    """Put each sample in its place in time, with NaN where the log has a gap."""
    name, timed = f"Time (column {clock.name!r})", np.isfinite(clock.seconds)
    if np.isinf(clock.seconds).any():
        raise ValueError(
            f"{name} is infinite at row {rows[np.isinf(clock.seconds).argmax()]}. Correct it."
        )
    if not timed.all():
        warn(f"{name} is missing at row {rows[timed.argmin()]}. Rows without it are left out.")
        values, rows = values[:, timed], rows[timed]
    period, strides = sampling(clock.seconds[timed], rows, name)
    units = [1.0] if clock.unit_known else list(SECONDS_PER.values())
    if dt and not any(abs(period * unit - dt) < 0.01 * dt for unit in units):
        if clock.unit_known or period != 1:  # a step of 1 may be a mere count of samples
            warn(f"{name} steps by {period:g} s, but dt = {dt:g} was given and is used.")
    gaps = strides > 1
    if gaps.any():
        warn(
            f"{name} has {gaps.sum()} gap(s), the first before row {rows[gaps.argmax() + 1]}, with "
            f"{strides.sum() - len(strides):.0f} samples missing. They are kept as NaN, and the "
            "record is split into experiments there."
        )
        if strides.sum() >= min(MAX_SAMPLES, 10 * len(rows) + 10_000):
            strides = np.minimum(strides, 2)  # one empty sample marks a gap as well as a million
        places = np.append(0, np.cumsum(strides)).astype(int)
        spread = np.full((len(values), places[-1] + 1), np.nan)
        spread[:, places], values = values, spread
    return values, dt or period
