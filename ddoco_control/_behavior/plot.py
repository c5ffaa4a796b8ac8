"""The plot of a fit: the record, the residuals, the step responses and any curves."""

from collections.abc import Sequence
from typing import Any

import control
import numpy as np

from .._base.checks import Array
from .._base.plotting import axis_label, finish, literal, panels, time_label
from .._data.record import labels_of, stacked
from .._model.identification import Identification
from .._model.times import time_constant

_MOST_NAMED = 8  # lines in a legend
_LONGEST_STEP = 5_000  # samples
_BEYOND = 0.1  # of a curve's logged range: so much of its straight continuation is shown

Lines = list[list[Any]]  # those of each panel


def panel_count(identified: Identification) -> int:
    return 2 * identified.model.p + 3 + len(identified.model.curves.bent)


def plot_fit(identified: Identification, ax: Any, time_unit: str | None) -> control.ControlPlot:
    p = identified.model.p
    brief = ax is not None and np.size(ax) == p + 1
    plain = ax is not None and np.size(ax) == 2 * p + 3
    what = f"see `Behavior.plot`, which also takes {p + 1}"
    count = np.size(ax) if brief or plain else panel_count(identified)
    axes = panels(ax, count, what, shared=False)
    last = p if brief else 2 * p + 2
    lines = draw_fit(axes[: p + 2 * (not brief)], identified, time_unit)
    groups = [slice(p), slice(last, last + 1), slice(last + 1, None)]
    if not brief:
        lines += draw_steps(axes[p + 2 : last], identified, time_unit)
        groups += [slice(p, p + 1), slice(p + 1, p + 2), slice(p + 2, last)]
    lines.append(_draw_singular_values(axes[last], identified))
    lines += draw_curves(axes[last + 1 :], identified)
    return finish(axes, lines, [group for group in groups if len(axes[group])])


def _named(label: str, identified: Identification) -> str | None:
    return literal(label) if len(identified.model.scale) <= _MOST_NAMED else None


def _joined(parts: Sequence[Array]) -> Array:
    """Put the experiments end to end, with a break after each."""
    return np.hstack([np.pad(part, ((0, 0), (0, 1)), constant_values=np.nan) for part in parts])


def draw_fit(axes: Array, identified: Identification, time_unit: str | None) -> Lines:
    """Draw each output and its fit; and on two more axes, the inputs and the residuals."""
    records, model, _, _ = identified
    labels = labels_of(records[0])
    q = model.q
    logged = _joined([stacked(record) for record in records])
    cleaned = _joined([stacked(record) for record in identified.cleaned_records()])
    bad = np.isnan(cleaned) & ~np.isnan(logged)
    fitted = _joined([identified.predicted(record) for record in identified.cleaned_records()])
    time = np.arange(logged.shape[1]) * records[0].dt
    lines = []
    for axis, label, y, run, marks in zip(
        axes, labels[q:], cleaned[q:], fitted, bad[q:], strict=False
    ):
        lines.append(axis.plot(time, y, color="0.6", label="record"))
        lines[-1] += axis.plot(time, run, label="fit", lw=1)
        _mark(axis, time[marks], run[marks])
        axis.set_ylabel(axis_label(label))
    others = [("Inputs", cleaned[:q], labels[:q]), ("Residuals", cleaned[q:] - fitted, labels[q:])]
    for axis, (title, rows, names) in zip(axes[model.p :], others, strict=False):
        lines.append([])
        for row, name in zip(rows, names, strict=True):
            style = {"lw": 0.8, "drawstyle": "steps-post", "label": _named(name, identified)}
            lines[-1] += axis.plot(time, row, **style)
        axis.set_ylabel(title)
    for row, marks in zip(cleaned[:q] if len(axes) > model.p else (), bad, strict=False):
        known = np.isfinite(row)
        _mark(axes[model.p], time[marks], np.interp(time[marks], time[known], row[known]))
    axes[-1].set_xlabel(time_label(records[0].dt, time_unit))
    return lines


def _mark(axis: Any, times: Array, values: Array) -> None:
    if len(times):
        axis.plot(times, values, "x", color="tab:red", label="bad reading")


def draw_steps(axes: Array, identified: Identification, time_unit: str | None) -> Lines:
    """Draw each output's step responses with their uncertainty, and their range if they vary."""
    records, model, statistics, _ = identified
    labels = labels_of(records[0])
    ends = [statistics.variation.plants[k] for k in (0, -1)] if statistics.variation else []
    slowest = max(time_constant(one.plant) for one in (model, *(end.model(model) for end in ends)))
    delay = statistics.delay.max()
    count = int(min(delay + (4 * slowest + 5 if slowest < np.inf else 40), _LONGEST_STEP))
    units = model.gain_units[..., None]
    steps, *drawn = (one.step_responses(count) * units for one in (model.plant, *statistics.draws))
    band = 2 * np.sqrt(np.mean((np.array(drawn or [steps]) - steps) ** 2, axis=0))
    time = np.arange(count) * records[0].dt
    at_ends = [end.plant.step_responses(count) * units for end in ends]
    lines: Lines = []
    for i, axis in enumerate(axes):
        lines.append([])
        for j, (y, width) in enumerate(zip(steps[i], band[i], strict=True)):
            (line,) = axis.plot(time, y, label=_named(f"step in {labels[j]}", identified))
            axis.fill_between(time, y - width, y + width, color=line.get_color(), alpha=0.2, lw=0)
            for own in at_ends:
                axis.plot(
                    time, own[i, j], ":", color=line.get_color(), label="at an end of the range"
                )
            lines[-1].append(line)
        axis.set_ylabel(axis_label(f"{labels[model.q + i]} per unit"))
    axes[-1].set_xlabel(time_label(records[0].dt, time_unit))
    return lines


def draw_curves(axes: Array, identified: Identification) -> Lines:
    labels = labels_of(identified.records[0])
    lines = []
    for axis, (signal, curve) in zip(axes, identified.model.curves.bent, strict=False):
        low, high = curve.knots[[0, -1]]
        logged = np.linspace(low, high, 100)
        wider = np.linspace(low - _BEYOND * (high - low), high + _BEYOND * (high - low), 100)
        axis.plot(wider, curve(wider), ":", color="C0", label="taken as straight")
        lines.append(axis.plot(logged, curve(logged), color="C0", label="curve, as logged"))
        axis.set(xlabel=literal(labels[signal]), ylabel="Linearised")
    return lines


def _draw_singular_values(axis: Any, identified: Identification) -> list[Any]:
    order = identified.model.order
    values = np.maximum(identified.statistics.singular_values[: 2 * order + 10], 1e-17)
    marks = axis.semilogy(np.arange(1, len(values) + 1), values, "o", ms=4)
    line = axis.axvline(order + 0.5, color="0.3", ls="--", label=f"order {order}")
    axis.set(xlabel="State", ylabel="Singular value")
    axis.xaxis.get_major_locator().set_params(integer=True)
    return [*marks, line]
