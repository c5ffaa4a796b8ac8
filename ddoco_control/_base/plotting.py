"""Plots, in python-control's manner: they return a `ControlPlot` and draw on `ax` if given."""

import textwrap
from collections.abc import Sequence
from typing import Any

import control
import numpy as np

from .checks import Array
from .text import shown

_LEGEND = {
    "loc": "upper left",
    "bbox_to_anchor": (1.01, 1.0),
    "fontsize": "small",
    "frameon": False,
}


def literal(label: str) -> str:
    """Return a name that Matplotlib draws as it is, and not as mathematics."""
    return shown(label).replace("$", r"\$")


def panels(
    ax: Any, count: int, what: str, *, shared: bool = True, kind: str | None = None
) -> Array:
    """Return a column of axes: those given, those of a current figure of this kind, or new ones."""
    if ax is None:
        import matplotlib.pyplot as plt  # only now, so that importing the package needs no display

        figure = plt.gcf() if plt.get_fignums() else None
        if figure and kind and figure.get_gid() == kind and len(figure.axes) == count:
            return np.array(figure.axes, dtype=object)
        if figure is None or figure.axes:
            figure = plt.figure(figsize=(9.0, min(1.0 + 1.5 * count, 60.0) if count > 1 else 3.5))
        figure.set_gid(kind)
        figure.set_layout_engine("constrained")
        return figure.subplots(count, squeeze=False, sharex=shared)[:, 0]
    axes = np.ravel(np.array(ax, dtype=object))
    if len(axes) != count:
        raise ValueError(f"`ax` has {len(axes)} axes, but this plot needs {count}: {what}.")
    return axes


def finish(
    axes: Array, lines: Sequence[list[Any]], groups: Sequence[slice] = (slice(None),)
) -> control.ControlPlot:
    """Give each group of axes one legend, beside its first."""
    drawn, legends = np.empty((2, len(axes), 1), dtype=object)
    for index, axis in enumerate(axes):
        axis.grid(True, alpha=0.3)
        drawn[index, 0] = lines[index]
    for group in groups:
        named = {line.get_label(): line for axis in axes[group] for line in axis.lines}
        named = {label: line for label, line in named.items() if not label.startswith("_child")}
        # The texts are set afterwards, since Matplotlib skips labels that begin with an underscore.
        legend = axes[group][0].legend(named.values(), ["?"] * len(named), **_LEGEND)
        for text, label in zip(legend.get_texts(), named, strict=True):
            text.set_text(label)
        legends[group][0, 0] = legend
    axes[0].figure.align_ylabels(axes)
    return control.ControlPlot(drawn, axes[:, None], axes[0].figure, legend=legends)


def time_label(dt: float | bool, unit: str | None = None) -> str:
    if dt is True:
        return "Time (samples)"
    return f"Time ({literal(unit)})" if unit else f"Time (in the unit of dt = {dt:g})"


def axis_label(label: str) -> str:
    """Return a signal's name, on two lines if one would run into the next panel."""
    return literal(label) if len(label) <= 18 else "\n".join(map(literal, textwrap.wrap(label, 18)))
