"""Plots, in python-control's manner: they return a `ControlPlot` and draw on `ax` if given."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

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


class BodeUnits(NamedTuple):
    hertz: bool
    decibels: bool
    degrees: bool

    @property
    def per_radian(self) -> float:
        return 1 / (2 * np.pi) if self.hertz else 1.0

    @property
    def per_degree(self) -> float:
        return 1.0 if self.degrees else np.pi / 180

    def frequency_label(self, dt: float | bool, unit: str | None) -> str:
        if self.hertz and unit == "s":
            return "Frequency (Hz)"
        turn = "cycles" if self.hertz else "rad"
        if dt is True or unit:
            return f"Frequency ({turn}/{literal(unit or 'sample')})"
        return f"Frequency ({turn} per unit of dt)"


def bode_units(gain: Any, phase: Any, lowest: Any) -> BodeUnits:
    """Return those that these axes are labelled in, or else python-control's defaults."""
    labels = lowest.get_xlabel(), gain.get_ylabel(), phase.get_ylabel()
    signs = r"Hz|cycles", r"dB", r"deg|°"
    defaults = (control.config.defaults[f"freqplot.{key}"] for key in ("Hz", "dB", "deg"))
    found = zip(labels, signs, defaults, strict=True)
    return BodeUnits(
        *(bool(re.search(sign, label) if label else usual) for label, sign, usual in found)
    )
