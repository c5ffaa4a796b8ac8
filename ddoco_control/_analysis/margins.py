"""The stability margins of the loop that a controller closes."""

from dataclasses import dataclass, field, replace
from typing import Any

import control
import numpy as np

from .._base.checks import Array
from .._base.plotting import bode_units, finish, literal, panels
from .._base.text import Row, as_html, as_text, named, shown
from .._costs.general import Cost
from .._data.record import labels_of
from .._design.tuning.frequencies import inverse, norms
from .._model.dynamics import AT_ONE, Dynamics, response
from .._runner.snapshot import Snapshot
from .loop import Designed, closed_poles, feedback_of, true_dynamics, warn_of_own_step

UNLIMITED = "unlimited"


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
    _rows: tuple[Row, ...]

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
        units = bode_units(*axes)
        style = {"Hz": units.hertz, "dB": units.decibels, "deg": units.degrees, "title": False}
        for loop in self.loops:
            name = literal(", ".join(filter(None, [label, loop.name])))
            if np.abs(loop.frdata).min() > 0:
                drawn = control.bode_plot(loop, ax=axes[:2, None], legend_loc=False, **style)
                for panel, found in zip(lines, drawn.lines[:, 0], strict=False):
                    found[0].set_label(name)
                    panel += found
        name = literal(f"{label or 'sensitivity'}: peak {self.peak_sensitivity:.2f}")
        frequencies = self.loops[0].omega * units.per_radian
        lines[2] = axes[2].semilogx(frequencies, self._sensitivity, label=name)
        axes[1].set_xlabel("")
        axes[2].set(xlabel=units.frequency_label(1.0, None), ylabel="Sensitivity")
        return finish(axes, lines, (slice(2), slice(2, 3)))

    @property
    def rows(self) -> tuple[Row, ...]:
        """For the package's own use: it may change in any release.

        :meta private:
        """
        return self._rows

    @property
    def sensitivity(self) -> Array:
        """The largest singular value of the sensitivity at the outputs, at `loops`' frequencies."""
        return self._sensitivity.copy()

    def _title(self) -> str:
        return f"Margins: the loop is {'stable' if self.stable else 'NOT STABLE'}"

    def __repr__(self) -> str:
        return as_text(self._title(), self._rows)

    def _repr_html_(self) -> str:
        return as_html(self._title(), self._rows)


def least_margins(margins: Margins) -> tuple[float, float]:
    """Return the gain margin nearest to 1 and the phase margin nearest to 0, over the loops."""
    gain = min(margins.gain_margin, key=lambda one: abs(np.log(one)))
    return gain, min(margins.phase_margin, key=abs)


def check_margins(controller: Designed, cost: Cost, plant: Any = None) -> Margins:
    """Return the margins of a controller's loop, away from its limits.

    Where the dynamics vary over the logged range, they are those of the worst point. Curves are
    linearised, and so leave the margins the same across that range.

    Parameters
    ----------
    controller : DataDrivenOCOController or ScheduledController
    cost : QuadraticCost, CasadiCost or your own
        The cost under which it runs.
    plant : control.StateSpace or control.TransferFunction, optional
        By default the recorded one. With curves, give it at the cost's best steady state. For a
        schedule, give a list with one for each point; a single one must suit every design.

    Returns
    -------
    Margins

    See Also
    --------
    compare : The margins of any controllers, side by side.

    Examples
    --------
    >>> plant = dd.plants.quadruple_tank()
    >>> controller = dd.DataDrivenOCOController(dd.collect(plant, 400, seed=0), feedback=0.05)
    >>> margins = dd.check_margins(controller, dd.QuadraticCost(), plant)
    >>> margins.stable, margins.gain_margin.shape
    (True, (2,))
    """
    if not isinstance(controller, Designed):
        raise ValueError(
            "The arguments are (controller, cost, plant): the first must be a "
            "DataDrivenOCOController. For any other, use `compare`."
        )
    warn_of_own_step(controller, "`check_margins`")
    snapshot = controller.snapshot
    record = snapshot.identified.records[0]
    found = {}
    linearised = plant is None or len(snapshot.designs) > 1
    for place, k, theirs in _points(snapshot, plant):
        model = snapshot.designs[k].identified.model
        ours = feedback_of(snapshot.designs[k], snapshot.states[k], cost, linearised)
        units = (model.scale[: model.m], model.scale[model.q :])
        found[place] = margins_of(theirs, ours, record.input_labels, record.dt, units)
    place, worst = max(found.items(), key=lambda pair: pair[1].peak_sensitivity)
    rows = [("plant", "the recorded one" if plant is None else "as given")]
    if place:
        peaks = ", ".join(f"{one.peak_sensitivity:.3g}" for one in found.values())
        rows.append(("worst point", f"{place}; along the logged range the peak is {peaks}"))
    return replace(worst, _rows=(*rows, *worst.rows))


def _points(snapshot: Snapshot, plant: Any) -> list[tuple[str, int, Dynamics]]:
    """Return each point's name, the design that acts there, and the plant on its signals."""
    identified = snapshot.identified
    variation = identified.statistics.variation
    designs = snapshot.designs
    if variation is None or (plant is not None and len(designs) == 1):
        own = designs[0].identified
        return [("", 0, own.model.dynamics if plant is None else true_dynamics(own, plant))]
    label = labels_of(identified.records[0])[variation.signal]
    values = [one.model(identified.model).centre[variation.signal] for one in variation.plants]
    names = [shown(f"{label} = {value:.4g}") for value in values]
    plants = [one.plant.expanded() for one in variation.plants]
    if plant is not None:
        given = plant if isinstance(plant, list | tuple) else [plant] * len(designs)
        if len(given) != len(designs):
            raise ValueError(
                f"There are {len(given)} plants for {len(names)} points. Give one each."
            )
        pairs = zip(designs, given, strict=True)
        plants = [true_dynamics(design.identified, one) for design, one in pairs]
    return list(
        zip(names, [*range(len(designs))] * (len(names) // len(designs)), plants, strict=True)
    )


def margins_of(
    plant: Dynamics,
    ours: Dynamics,
    labels: list[str],
    dt: float,
    units: tuple[Array, Array],
    of_outputs: bool = True,
) -> Margins:
    """`ours` carries its own sign. Both act on inputs and outputs in these units.

    Unless `of_outputs`, the sensitivity at the inputs stands for that at the outputs too.
    """
    m = len(labels)
    theirs = plant._replace(B=plant.B[:, :m], D=plant.D[:, :m])
    poles = closed_poles(theirs, ours)
    stable = bool(np.abs(poles).max(initial=0.0) < 1 - AT_ONE)
    # Dead time needs even spacing, and a resonance needs its own frequency.
    grid = np.r_[np.geomspace(1e-5, np.pi, 800), np.linspace(0, np.pi, 400 + 8 * len(plant.A))]
    grid = np.unique(np.r_[grid, np.abs(np.angle(poles))].round(9).clip(1e-5, np.pi - 1e-7))
    on_grid = response(theirs, grid), response(ours, grid)

    def sensitivity(P: Array, K: Array, outputs: bool, scaled: bool = False) -> Array:
        own = np.ones(len(units[outputs])) if scaled else units[outputs]
        return own[:, None] * inverse(np.eye(len(own)) - (P @ K if outputs else K @ P)) / own

    def peak(outputs: bool, scaled: bool = False) -> tuple[Array, float]:
        sizes = norms(sensitivity(*on_grid, outputs, scaled))
        around = grid[np.clip(sizes.argmax() + np.array([-1, 1]), 0, len(grid) - 1)]
        near = np.linspace(around[0], around[1], 41)
        top = norms(sensitivity(response(theirs, near), response(ours, near), outputs, scaled))
        return sizes, float(max(top.max(), sizes.max())) if stable else np.inf

    opened = 1 / np.einsum("kii->ik", sensitivity(*on_grid, False)) - 1
    loops = [
        control.frd(loop, grid / float(dt), name=name.replace(".", "_"))
        for loop, name in zip(opened, labels, strict=True)
    ]
    gains, phases = np.transpose([_classical(loop, grid) for loop in opened])
    curve, at_outputs = peak(of_outputs)
    several = m + len(plant.C) > 2
    at_inputs = peak(False)[1] if several else at_outputs
    rows = [
        ("peak sensitivity", f"{at_outputs:.3g} at the outputs, {at_inputs:.3g} at the inputs"),
        ("gain margin", named(labels, gains, "{:.3g}", infinite=UNLIMITED)),
        ("phase margin", named(labels, phases, "{:.3g}°", infinite=UNLIMITED)),
    ]
    if several:  # a peak then depends on the signals' units, and the tuning must not
        scaled = (
            f"{peak(True, True)[1]:.3g} at the outputs, {peak(False, True)[1]:.3g} at the inputs"
        )
        side = "at the inputs" if len(plant.C) > m else "at the outputs"
        rows.insert(1, ("on scaled signals", f"{scaled}; `peak_sensitivity` bounds that {side}"))
    if not len(ours.A) and not ours.D.any():
        rows.append(("feedback", "none at all: no reading changes an input"))
    return Margins(stable, at_outputs, at_inputs, gains, phases, loops, curve, tuple(rows))


def _classical(loop: Array, frequencies: Array) -> tuple[float, float]:
    """Return the gain and phase margins of one open loop."""
    if np.abs(loop).max() < 1e-9:
        return np.inf, np.inf
    gains, phases, *_ = control.stability_margins(_near_critical(loop, frequencies), returnall=True)
    # A search between frequencies cannot see a crossing at zero, or at the Nyquist frequency.
    ends = [end for end in loop[[0, -1]] if abs(end.imag) < -0.01 * end.real and abs(end) < 1e3]
    gains = [*gains, *(1 / abs(end) for end in ends)]
    gains = [gain for gain in gains if 1e-4 < gain < np.inf]
    return (
        min(gains, key=lambda gain: abs(np.log(gain)), default=np.inf),
        min(phases, key=abs, default=np.inf),
    )


def _near_critical(loop: Array, frequencies: Array) -> control.FrequencyResponseData:
    """Cut a loop after the crossings that can set a margin: a dead time makes hundreds more."""
    sizes = np.log(np.abs(loop) + 1e-300)
    of_gain = np.flatnonzero(sizes[1:] * sizes[:-1] <= 0)
    of_phase = np.flatnonzero((loop.imag[1:] * loop.imag[:-1] <= 0) & (loop.real[1:] < 0))
    distances = np.abs(sizes[of_phase])
    of_phase = of_phase[distances < distances.min(initial=np.inf) + 0.05]
    kept = slice(np.append(of_gain, of_phase).max(initial=0) + 10)
    return control.frd(loop[kept], frequencies[kept])
