"""The Bode plot of a fit, with its uncertainty."""

from typing import Any

import control
import numpy as np

from .._base.checks import Array
from .._base.plotting import axis_label, bode_units, literal
from .._data.record import labels_of
from .._identify.summary import response_spread
from .._identify.verdict import BARS
from .._model.identification import Identification

_POINTS = 400
_LOWEST_SHOWN = 0.02  # of the gain, where the band reaches down to zero
_TURNS_SHOWN = 2  # of the phase, which a dead time winds on without end


def plot_bode(identified: Identification, ax: Any, time_unit: str | None) -> control.ControlPlot:
    model = identified.model
    axes = _grid(ax, (2 * model.p, model.q))
    lines = draw_bode(axes, identified, time_unit)
    for axis, label in zip(axes[0], labels_of(identified.records[0]), strict=False):
        axis.set_title(literal(f"From {label}"), fontsize="medium")
    return control.ControlPlot(lines, axes, axes[0, 0].figure)


def _grid(ax: Any, shape: tuple[int, int]) -> Array:
    rows, columns = shape
    if ax is None:
        import matplotlib.pyplot as plt  # only now, so that importing the package needs no display

        size = min(3.5 + 3.0 * columns, 40.0), min(1.0 + 1.7 * rows, 60.0)
        figure = plt.figure(figsize=size, layout="constrained")
        return figure.subplots(rows, columns, squeeze=False, sharex=True)
    if np.size(ax) != rows * columns:
        raise ValueError(
            f"`ax` has {np.size(ax)} axes, but this plot needs {rows} rows of {columns}: a gain "
            "and a phase for each output, by each input and disturbance."
        )
    return np.array(ax, dtype=object).reshape(shape)


def draw_bode(axes: Array, identified: Identification, time_unit: str | None) -> Array:
    """Draw each pair's gain above its phase. Columns of `axes` may be the same ones."""
    records, model, statistics, _ = identified
    labels = labels_of(records[0])
    frequencies = np.geomspace(1 / sum(map(len, records)), 0.999 * np.pi, _POINTS)
    response, spread = response_spread(model, statistics, frequencies)
    errors = BARS * spread / (np.abs(response) + 1e-300)
    gains = np.abs(response) * model.gain_units
    # The dead time is taken out first, since it turns too far from one point to the next.
    lags = frequencies[:, None, None] * statistics.delay
    phases = np.degrees(np.unwrap(np.angle(response * np.exp(1j * lags)), axis=0) - lags)
    phases -= 360.0 * (phases[0] > 135)  # a negative gain begins at -180°, as two integrators do
    turns = np.where(errors < 1, np.degrees(np.arcsin(errors.clip(max=1))), 180.0)
    units = bode_units(axes[0, 0], axes[1, 0], axes[-1, 0])
    omega = frequencies / records[0].dt * units.per_radian
    phases, turns = (one * units.per_degree for one in (phases, turns))
    lines = np.empty(axes.shape, dtype=object)
    for i, j in np.ndindex(model.p, model.q):
        gain, error, phase, turn = (one[:, i, j] for one in (gains, errors, phases, turns))
        lowest = gain * np.maximum(1 - error, _LOWEST_SHOWN)
        sizes = np.array([gain, lowest, gain * (1 + error)])
        if units.decibels:
            sizes = 20 * np.log10(np.where(sizes > 0, sizes, np.nan))
        bands = sizes, phase + np.outer([0, -1, 1], turn)
        for row, (middle, low, high) in enumerate(bands, 2 * i):
            label = literal(f"from {labels[j]}")
            lines[row, j] = axes[row, j].semilogx(omega, middle, color=f"C{j}", label=label)
            axes[row, j].fill_between(omega, low, high, color=f"C{j}", alpha=0.2, lw=0)
            axes[row, j].grid(True, alpha=0.3)
        if gain.any() and not units.decibels:
            axes[2 * i, j].set_yscale("log")
    for i, label in enumerate(labels[model.q :]):
        axes[2 * i, 0].set_ylabel(axis_label(f"{label} per unit" + " (dB)" * units.decibels))
        axes[2 * i + 1, 0].set_ylabel("Phase (°)" if units.per_degree == 1 else "Phase (rad)")
        floor = phases[0, i].min() - 360.0 * _TURNS_SHOWN * units.per_degree
        for axis in axes[2 * i + 1]:
            if axis.dataLim.ymin < floor:
                axis.set_ylim(floor, axis.dataLim.ymax + 30.0 * units.per_degree)
    for axis in axes[-1]:
        axis.set_xlabel(units.frequency_label(records[0].dt, time_unit))
    return lines
