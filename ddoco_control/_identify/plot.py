"""The plot of a fit: the record, the residuals, and the step responses with their uncertainty."""

from collections.abc import Sequence
from typing import Any

import control
import numpy as np

from .._checks import Array
from .._data.record import labels_of
from .._plotting import axis_label, finish, literal, panels, time_label
from .identification import Identification
from .summary import time_constant

_MOST_NAMED = 8  # lines in a legend


def panel_count(outputs: int) -> int:
    return 2 * outputs + 3


def plot_fit(
    identified: Identification, predicted: Sequence[Array], ax: Any, time_unit: str | None
) -> control.ControlPlot:
    records, model, statistics, _ = identified
    p = identified.model.p
    labels = labels_of(records[0])
    dt = records[0].dt
    brief = ax is not None and np.size(ax) == p + 1
    what = f"see `Behavior.plot`, which also takes {p + 1}"
    axes = panels(ax, p + 1 if brief else panel_count(p), what, shared=False)

    def joined(parts: Sequence[Array]) -> Array:  # with a break between experiments
        return np.hstack([np.pad(part, ((0, 0), (0, 1)), constant_values=np.nan) for part in parts])

    def named(label: str) -> str | None:
        return literal(label) if len(labels) <= _MOST_NAMED else None

    measured = joined([record.outputs for record in records])
    fitted = joined(predicted)
    starts = np.cumsum([0, *(len(record) + 1 for record in records)])
    time = np.arange(measured.shape[1]) * dt
    lines = []
    for axis, label, y, run in zip(axes, labels[-p:], measured, fitted, strict=False):
        left_out = [
            starts[bad.experiment] + bad.row for bad in statistics.outliers if bad.output == label
        ]
        y[left_out] = np.nan
        lines.append(
            axis.plot(time, y, color="0.6", label="record")
            + axis.plot(time, run, label="fit", lw=1)
        )
        if left_out:
            axis.plot(time[left_out], run[left_out], "x", color="tab:red", label="bad reading")
        axis.set_ylabel(axis_label(label))
    groups = [slice(p)]
    if not brief:
        inputs = joined([np.vstack([record.inputs, record.disturbances]) for record in records])
        for k, rows, names, title in (
            (p, inputs, labels, "Inputs"),
            (p + 1, measured - fitted, labels[-p:], "Residuals"),
        ):
            style = {"lw": 0.8, "drawstyle": "steps-post"}
            lines.append(
                [
                    axes[k].plot(time, row, label=named(name), **style)[0]
                    for row, name in zip(rows, names, strict=False)
                ]
            )
            axes[k].set_ylabel(title)
        slowest = time_constant(model)
        count = int(
            min(statistics.delay.max() + (4 * slowest + 5 if slowest < np.inf else 40), 5_000)
        )
        steps = [
            plant.step_responses(count) * model.gain_units[..., None]
            for plant in (model.plant, *statistics.draws)
        ]
        band = 2 * np.sqrt(np.mean((np.array(steps[1:] or steps) - steps[0]) ** 2, axis=0))
        later = np.arange(count) * dt
        for i, axis in enumerate(axes[p + 2 : -1]):
            lines.append(
                [
                    axis.plot(later, y, label=named(f"step in {name}"))[0]
                    for y, name in zip(steps[0][i], labels, strict=False)
                ]
            )
            for line, y, width in zip(lines[-1], steps[0][i], band[i], strict=True):
                axis.fill_between(
                    later, y - width, y + width, color=line.get_color(), alpha=0.2, lw=0
                )
            axis.set_ylabel(axis_label(f"{labels[model.q + i]} per unit"))
        axes[p + 1].set_xlabel(time_label(dt, time_unit))
        groups += [slice(p, p + 1), slice(p + 1, p + 2), slice(p + 2, -1)]
    axes[-2].set_xlabel(time_label(dt, time_unit))
    values = np.maximum(statistics.singular_values[: 2 * model.order + 10], 1e-17)
    marks = axes[-1].semilogy(np.arange(1, len(values) + 1), values, "o", ms=4)
    order = axes[-1].axvline(model.order + 0.5, color="0.3", ls="--", label=f"order {model.order}")
    axes[-1].set(xlabel="State", ylabel="Singular value")
    axes[-1].xaxis.get_major_locator().set_params(integer=True)
    return finish(axes, [*lines, [*marks, order]], [*groups, slice(-1, None)])
