"""The stability margins of the loop that a controller closes."""

from dataclasses import dataclass, field
from typing import Any

import control
import numpy as np
from scipy.optimize import minimize_scalar

from .. import _report
from .._checks import Array
from .._controller import DataDrivenOCOController
from .._costs.general import Cost
from .._model.dynamics import AT_ONE, Dynamics, response
from .._plotting import finish, literal, panels
from .loop import closed_poles, feedback_of, true_dynamics


@dataclass(frozen=True, repr=False)
class Margins:
    """The result of `check_margins`. Print it, or plot it.

    Attributes
    ----------
    stable : bool
        Whether every pole of the closed loop lies inside the unit circle.
    peak_sensitivity, peak_input_sensitivity : float
        The largest singular value, over frequency, of the sensitivity at the outputs and at the
        inputs, in your units. Infinite if the loop is not stable.
    gain_margin, phase_margin : ndarray
        As a ratio and in degrees, for the loop broken at each input in turn with the others
        closed. They are `control.stability_margins`': a gain margin below 1 is one against a fall.
    loops : list of control.FrequencyResponseData
        Those open loops, for python-control's plots.
    """

    stable: bool
    peak_sensitivity: float
    peak_input_sensitivity: float
    gain_margin: Array
    phase_margin: Array
    loops: list[Any] = field(compare=False)
    _sensitivity: Array = field(compare=False)
    _rows: tuple[_report.Row, ...]

    def plot(self, *, ax: Any = None, label: str | None = None) -> control.ControlPlot:
        """Plot each open loop's Bode diagram, and the sensitivity below it.

        Parameters
        ----------
        ax : array of matplotlib axes, optional
            Three: for the magnitude, the phase and the sensitivity.
        label : str, optional
            This design's name in the legend.

        Returns
        -------
        control.ControlPlot
        """
        axes = panels(ax, 3, "magnitude, phase and sensitivity", kind="margins")
        lines: list[list[Any]] = [[], [], []]
        for loop in self.loops:
            name = literal(", ".join(filter(None, [label, loop.name])))
            if np.abs(loop.frdata).min() > 0:
                drawn = control.bode_plot(loop, ax=axes[:2, None], title=False, legend_loc=False)
                for panel, found in zip(lines, drawn.lines[:, 0], strict=False):
                    found[0].set_label(name)
                    panel += found
        name = literal(f"{label or 'sensitivity'}: peak {self.peak_sensitivity:.2f}")
        lines[2] = axes[2].semilogx(self.loops[0].omega, self._sensitivity, label=name)
        axes[1].set_xlabel("")
        axes[2].set(xlabel="Frequency (radians per unit of dt)", ylabel="Sensitivity")
        return finish(axes, lines, (slice(2), slice(2, 3)))

    def _title(self) -> str:
        return f"Margins: the loop is {'stable' if self.stable else 'NOT STABLE'}"

    def __repr__(self) -> str:
        return _report.as_text(self._title(), self._rows)

    def _repr_html_(self) -> str:
        return _report.as_html(self._title(), self._rows)


def check_margins(controller: DataDrivenOCOController, cost: Cost, plant: Any = None) -> Margins:
    """Return the margins of a controller's loop, away from its limits.

    Parameters
    ----------
    controller : DataDrivenOCOController
    cost : QuadraticCost, CasadiCost or your own
        The cost under which it runs.
    plant : control.StateSpace or control.TransferFunction, optional
        By default the recorded one.

    Returns
    -------
    Margins

    See Also
    --------
    DataDrivenOCOController.to_statespace : The linear form, for any other analysis.

    Examples
    --------
    >>> plant = dd.plants.quadruple_tank()
    >>> controller = dd.DataDrivenOCOController(dd.collect(plant, 400, seed=0), feedback=0.05)
    >>> margins = dd.check_margins(controller, dd.QuadraticCost(), plant)
    >>> margins.stable, margins.gain_margin.shape
    (True, (2,))
    """
    if not isinstance(controller, DataDrivenOCOController):
        raise ValueError(
            "The arguments are (controller, cost, plant): the first must be a "
            "DataDrivenOCOController."
        )
    records, model, *_ = controller.behavior.identification
    ours = feedback_of(controller, cost, straightened=plant is None)
    m = model.m
    p = model.p
    record = records[0]
    scale = model.scale
    A, B, C, D = model.dynamics if plant is None else true_dynamics(controller.behavior, plant)
    theirs = Dynamics(A, B[:, :m], C, D[:, :m])
    poles = closed_poles(theirs, ours)
    stable = bool(np.abs(poles).max(initial=0.0) < 1 - AT_ONE)

    def sensitivity(at: Array, outputs: bool, scaled: bool = False) -> Array:
        P = response(theirs, at)
        K = response(ours, at)
        loop, units = (P @ K, scale[-p:]) if outputs else (K @ P, scale[:m])
        units = np.ones(len(units)) if scaled else units
        return units[:, None] * np.linalg.inv(np.eye(len(units)) - loop) / units

    def peak(outputs: bool, scaled: bool = False) -> tuple[Array, float]:
        def size(at: Array) -> Array:
            return np.linalg.norm(sensitivity(np.atleast_1d(at), outputs, scaled), 2, axis=(1, 2))

        sizes = size(grid)
        around = grid[np.clip(sizes.argmax() + np.array([-1, 1]), 0, len(grid) - 1)]
        top = -minimize_scalar(lambda at: -size(at)[0], bounds=around, method="bounded").fun
        return sizes, float(max(top, sizes.max())) if stable else np.inf

    # Dead time needs even spacing, and a resonance needs its own frequency.
    grid = np.r_[np.geomspace(1e-5, np.pi, 800), np.linspace(0, np.pi, 400 + 8 * len(A))]
    grid = np.unique(np.r_[grid, np.abs(np.angle(poles))].round(9).clip(1e-5, np.pi - 1e-7))
    opened = 1 / np.einsum("kii->ik", sensitivity(grid, False)) - 1
    loops = [
        control.frd(loop, grid / float(record.dt), name=name.replace(".", "_"))
        for loop, name in zip(opened, record.input_labels, strict=True)
    ]
    gains, phases = np.transpose([_classical(loop, grid) for loop in opened])
    curve, at_outputs = peak(True)
    _, at_inputs = peak(False)
    rows = [
        ("plant", "the recorded one" if plant is None else "as given"),
        ("peak sensitivity", f"{at_outputs:.3g} at the outputs, {at_inputs:.3g} at the inputs"),
        ("gain margin", _report.named(record.input_labels, gains, "{:.3g}")),
        ("phase margin", _report.named(record.input_labels, phases, "{:.3g}°")),
    ]
    if m + p > 2:  # with several signals a peak depends on their units, and the tuning must not
        scaled = (
            f"{peak(True, True)[1]:.3g} at the outputs, {peak(False, True)[1]:.3g} at the inputs"
        )
        rows.insert(2, ("on scaled signals", f"{scaled}; `peak_sensitivity` bounds these"))
    if not len(ours.A):
        rows.append(("feedback", "none at all: no reading changes an input"))
    return Margins(stable, at_outputs, at_inputs, gains, phases, loops, curve, tuple(rows))


def _classical(loop: Array, frequencies: Array) -> tuple[float, float]:
    """Return the gain and phase margins of one open loop."""
    if np.abs(loop).max() < 1e-9:
        return np.inf, np.inf
    gains, phases, *_ = control.stability_margins(control.frd(loop, frequencies), returnall=True)
    # A search between frequencies cannot see a crossing at zero, or at the Nyquist frequency.
    ends = [end for end in loop[[0, -1]] if abs(end.imag) < -0.01 * end.real and abs(end) < 1e3]
    gains = [*gains, *(1 / abs(end) for end in ends)]
    gains = [gain for gain in gains if 1e-4 < gain < np.inf]
    return (
        min(gains, key=lambda gain: abs(np.log(gain)), default=np.inf),
        min(phases, key=abs, default=np.inf),
    )
