"""Plots, in python-control's manner: they return a `ControlPlot` and draw on `ax` if given."""

from collections.abc import Sequence
from typing import Any

import control
import numpy as np

from ._checks import Array
from ._data.record import Record
from ._report import shown

_LEGEND = {
    "loc": "upper left",
    "bbox_to_anchor": (1.01, 1.0),
    "fontsize": "small",
    "frameon": False,
}


def literal(label: str) -> str:
    """Return a name that Matplotlib draws as it is, and not as mathematics."""
    return shown(label).replace("$", r"\$")


def panels(ax: Any, count: int, what: str, *, shared: bool = True) -> Array:
    """Return a column of axes: those given, or new ones."""
    if ax is None:
        import matplotlib.pyplot as plt

        size = (9.0, min(1.0 + 1.5 * count, 40.0) if count > 1 else 3.5)
        return plt.subplots(
            count, squeeze=False, sharex=shared, figsize=size, layout="constrained"
        )[1][:, 0]
    axes = np.ravel(np.array(ax, dtype=object))
    if len(axes) != count:
        raise ValueError(f"`ax` has {len(axes)} axes, but this plot needs {count}: {what}.")
    return axes


def finish(
    axes: Array, lines: Sequence[list[Any]], legends: Sequence[int] = (0,)
) -> control.ControlPlot:
    drawn, legend = np.empty((2, len(axes), 1), dtype=object)
    for index, axis in enumerate(axes):
        axis.grid(True, alpha=0.3)
        drawn[index, 0] = lines[index]
        # Named by hand, since Matplotlib would skip a label that begins with an underscore.
        named = [line for line in axis.lines if not line.get_label().startswith("_child")]
        if index in legends and named:
            legend[index, 0] = axis.legend(named, ["?"] * len(named), **_LEGEND)
            for text, line in zip(legend[index, 0].get_texts(), named, strict=True):
                text.set_text(line.get_label())
    axes[0].figure.align_ylabels(axes)
    return control.ControlPlot(drawn, axes[:, None], axes[0].figure, legend=legend)


def time_label(dt: float | bool) -> str:
    return "Time (samples)" if dt is True else f"Time (one sample = {dt:g})"


def plot_fit(
    records: Sequence[Record],
    predicted: Sequence[Array],
    singular_values: Array,
    order: int,
    ax: Any,
) -> control.ControlPlot:
    first = records[0]
    what = "one for each output, and one for the singular values"
    axes = panels(ax, len(first.outputs) + 1, what, shared=False)
    # Experiments follow one another, with a break in the lines between them.
    pause = np.full((len(first.outputs), 1), np.nan)
    measured = np.hstack([part for record in records for part in (record.outputs, pause)])
    fitted = np.hstack([part for run in predicted for part in (run, pause)])
    time = np.arange(measured.shape[1]) * first.dt
    lines = []
    for axis, label, y, estimate in zip(axes, first.output_labels, measured, fitted, strict=False):
        lines.append(
            axis.plot(time, y, color="0.6", label="record")
            + axis.plot(time, estimate, label="fit", lw=1)
        )
        axis.set_ylabel(literal(label))
    axes[-2].set_xlabel(time_label(first.dt))
    values = np.maximum(singular_values[: 2 * order + 10], 1e-17)
    marks = axes[-1].semilogy(np.arange(1, len(values) + 1), values, "o", ms=4)
    lines.append(
        [*marks, axes[-1].axvline(order + 0.5, color="0.3", ls="--", label=f"order {order}")]
    )
    axes[-1].set(xlabel="State", ylabel="Singular value")
    axes[-1].xaxis.get_major_locator().set_params(integer=True)
    return finish(axes, lines, (0, len(axes) - 1))
