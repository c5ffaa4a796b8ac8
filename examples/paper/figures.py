"""What the three scripts share: the day that `ddoco demo` runs, and how zones are drawn."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ddoco_control._cli.thermal_day import HOURS, OUTDOORS, ThermalDay

__all__ = ["HOURS", "ThermalDay", "panels", "plot_zones", "save", "zone_errors"]


def panels(*labels):
    figure = Figure(figsize=(8, 1.2 + 1.7 * len(labels)), layout="constrained")
    axes = figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0]
    for axis, label in zip(axes, labels, strict=True):
        axis.set(ylabel=label, xticks=range(0, 25, 3))
        axis.grid(alpha=0.3)
    axes[-1].set_xlabel("Time of day (h)")
    return figure, axes


def save(figure, name):
    """Save into the folder given on the command line, or else the current one."""
    if figure.axes[0].get_legend_handles_labels()[0]:
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3
        )
    path = Path(sys.argv[1] if len(sys.argv) > 1 else ".") / f"{name}.png"
    figure.savefig(path, dpi=90)
    print(f"Saved {path}")


def optimal_zones(day, response):
    return np.linalg.solve(np.eye(5) - day.plant.A, day.plant.B @ response.optimal_inputs)


def zone_errors(day, response):
    """Each zone's temperature less its optimal one."""
    return np.array(response.states) - optimal_zones(day, response)


def plot_zones(day, runs, zones):
    figure, axes = panels(
        *(f"Zone {z}\n{what}" for z in zones for what in ("temperature (°C)", "input (heat flow)"))
    )
    for (temperature, heat), zone in zip(axes.reshape(-1, 2), np.array(zones) - 1, strict=True):
        for label, run in runs.items():
            temperature.plot(run.time, OUTDOORS + run.states[zone], label=label)
            heat.plot(run.time, run.inputs[zone])
        temperature.plot(
            run.time,
            OUTDOORS + optimal_zones(day, run)[zone],
            "k--",
            lw=1,
            label="optimal steady state",
        )
        heat.plot(run.time, run.optimal_inputs[zone], "k--", lw=1)
    return figure
