"""Controllers side by side on one plant."""

import html
import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

import control
import numpy as np
import pandas as pd
from scipy.linalg import solve_discrete_lyapunov

from .._base.checks import Array
from .._base.plotting import axis_label, finish, literal, time_label
from .._base.text import shown
from .._costs.general import Cost
from .._model.dynamics import Dynamics, observability
from .loop import closed_loop
from .margins import Margins, least_margins, margins_of
from .rivals import Bench, bench_for, check_controllers, linear_rival, setpoint_steps

_BLOCK = 512  # samples of a step response that are found at once
_MOST_SAMPLES = 1_000_000
_DIED_DOWN = 1e-7  # of a response's largest error
_LASTING = 1e-3  # of the same: a smaller offset is taken for none
_SHOWN = 0.02  # of the same: the plot ends some time after the last error that is larger
_FORMATS = {
    "stable": "{}",
    "peak_sensitivity": "{:.2f}",
    "gain_margin": "{:.3g}",
    "phase_margin": "{:.1f}",
    "load_error": "{:.4g}",
    "setpoint_error": "{:.4g}",
    "overshoot": "{:.1f}",
    "jitter": "{:.2g}",
}


class Contender(NamedTuple):
    """The step responses are (time, y and then u, the signal that is stepped)."""

    margins: Margins
    after_load: Array | None
    after_setpoint: Array | None


class Comparison:
    """The result of `compare`. Print it, or plot it.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each name. With several loops the margins are the worst, each error is summed over
        the steps and the outputs, and the overshoot and the jitter are the largest.

        - ``stable``, ``peak_sensitivity``, ``gain_margin``, ``phase_margin``: as in `Margins`.
          With more outputs than inputs, the peak is that at the inputs.
        - ``load_error``, ``setpoint_error``: the integral of the absolute error over time, after a
          unit step at the plant's input and in the setpoint. Infinite if an offset lasts. With more
          outputs than inputs, the setpoints stepped are the first that the inputs can hold.
        - ``overshoot``: after the setpoint step, in percent of where the output settles.
        - ``jitter``: the input's standard deviation under sensor noise. On a `Behavior` that is its
          own noise, and the result a share of the input's standard deviation in the record. On any
          other plant it is white noise of unit size.
    """

    def __init__(self, bench: Bench, contenders: dict[str, Contender], table: pd.DataFrame) -> None:
        self._bench = bench
        self._contenders = contenders
        self.table = table

    def plot(self, *, ax: Any = None, time_unit: str | None = None) -> control.ControlPlot:
        """Plot the answers to a load and to a setpoint step, and the sensitivity.

        With several loops each output is shown under a step of its own number.

        Parameters
        ----------
        ax : array of matplotlib axes, optional
            Two for each output and then for each input, and last one for the sensitivity.
        time_unit : str, optional
            The name of `dt`'s unit, for the time axis.

        Returns
        -------
        control.ControlPlot
        """
        bench = self._bench
        time_unit = time_unit or bench.time_unit
        names = bench.outputs + bench.inputs
        axes = _axes(ax, len(names))
        lines: list[list[Any]] = [[] for _ in axes]
        contenders = self._contenders.values()
        columns = [
            [one.after_load for one in contenders],
            [one.after_setpoint for one in contenders],
        ]
        counts = [_samples_to_show(column, len(bench.outputs)) for column in columns]
        for k, (name, (margins, *_)) in enumerate(self._contenders.items()):
            label = literal(name if margins.stable else f"{name} (not stable)")
            style = {"color": f"C{k}", "label": label, "lw": 1.4}
            for side, (column, count) in enumerate(zip(columns, counts, strict=True)):
                time = np.arange(count) * float(bench.dt)
                for row, values in enumerate(_own_steps(column[k], len(bench.outputs), count)):
                    lines[2 * row + side] += axes[2 * row + side].plot(time, values, **style)
            sizes = np.where(margins.stable, margins.sensitivity, np.nan)
            lines[-1] += axes[-1].semilogx(margins.loops[0].omega, sizes, **style)
        for row, name in enumerate(names):
            axes[2 * row].set_ylabel(axis_label(name))
            if row in setpoint_steps(bench)[0]:
                axes[2 * row + 1].axhline(1.0, color="k", ls="--", lw=1, label="setpoint")
        axes[0].set_title("After a unit load", fontsize="medium")
        axes[1].set_title("After a unit setpoint step", fontsize="medium")
        for axis in axes[-3:-1]:
            axis.set_xlabel("Time" if bench.continuous else time_label(bench.dt, time_unit))
        slowest = 1 / (max(counts) * float(bench.dt))
        axes[-1].set_xlim(left=slowest, right=np.pi / float(bench.dt))
        axes[-1].set(xlabel=f"Frequency (rad/{literal(time_unit or 'time')})", ylabel="Sensitivity")
        return finish(axes, lines, (slice(1, None),))

    def _notes(self) -> list[str]:
        bench = self._bench
        period = "" if bench.dt is True else f" (dt = {bench.dt:g})"
        timing = (
            f"A reading gives the input of the next sample{period}, so a design with feedthrough "
            "acts a sample late. A continuous one is sampled first."
        )
        noise = "under white sensor noise of unit size"
        if bench.input_spread is not None:
            noise = "under the record's sensor noise, as a share of its own in the record"
        return [
            "The loops are continuous." if bench.continuous else timing,
            "Errors are integrals of the absolute error over time, after a unit step at each input "
            "of the plant and in each setpoint, away from any limits.",
            "The phase margin is in degrees, and the overshoot in percent. Jitter is the input's "
            f"standard deviation {noise}.",
        ]

    def _shown(self) -> pd.DataFrame:
        columns = {key: self.table[key].map(form.format) for key, form in _FORMATS.items()}
        return pd.DataFrame(columns).rename(index=lambda name: shown(str(name)))

    def __repr__(self) -> str:
        notes = (textwrap.fill(note, 100) for note in self._notes())
        return "\n".join([self._shown().to_string(), *notes])

    def _repr_html_(self) -> str:
        # These classes stop a notebook from reading dollar signs in a name as mathematics.
        table = self._shown().to_html(border=0, classes="tex2jax_ignore mathjax_ignore")
        return f"<div>{table}<p>{html.escape(' '.join(self._notes()))}</p></div>"


def _axes(ax: Any, signals: int) -> Array:
    if ax is None:
        import matplotlib.pyplot as plt  # only now, so that importing the package needs no display

        return comparison_axes(plt.figure(layout="constrained"), signals)
    axes = np.ravel(np.array(ax, dtype=object))
    if len(axes) != 2 * signals + 1:
        raise ValueError(
            f"`ax` has {len(axes)} axes, but this plot needs {2 * signals + 1}: two for each "
            "signal, and one for the sensitivity."
        )
    return axes


def comparison_axes(figure: Any, signals: int) -> Array:
    figure.set_size_inches(9.0, min(2.6 + 1.5 * signals, 60.0))
    grid = figure.add_gridspec(signals + 1, 2)
    axes = [figure.add_subplot(grid[row, column]) for row in range(signals) for column in (0, 1)]
    for index, axis in enumerate(axes[:-2]):
        axis.sharex(axes[index % 2 - 2])
        axis.tick_params(labelbottom=False)
    return np.array([*axes, figure.add_subplot(grid[-1, :])], dtype=object)


def _own_steps(steps: Array | None, p: int, count: int) -> list[Array]:
    """Return each output and input under the step of its own number."""
    if steps is None:
        return []
    numbers = np.r_[:p, : steps.shape[1] - p] % steps.shape[2]
    return [
        np.pad(steps[:, row, own], (0, count), "edge")[:count] for row, own in enumerate(numbers)
    ]


def _samples_to_show(responses: list[Array | None], p: int) -> int:
    lengths = [20]
    for steps in (one for one in responses if one is not None):
        errors = np.abs(steps - steps[-1])[:, :p].max(axis=(1, 2))
        lengths.append(round(1.4 * np.flatnonzero(errors >= _SHOWN * errors.max())[-1]))
    return int(min(max(lengths), 5 * np.median(lengths[1:] or lengths) + 20))


def compare(plant: Any, controllers: Mapping[str, Any], cost: Cost | None = None) -> Comparison:
    """Put controllers side by side on one plant, with the same timing and the same tests.

    A reading gives the input of the next sample. So a python-control design with feedthrough acts a
    sample late, after Tustin's rule if it is continuous; one without is taken as it is, or sampled
    with a hold. Feedthrough from a setpoint alone delays only that setpoint. If the plant and all
    the controllers are continuous, so are the loops.

    Parameters
    ----------
    plant : Behavior, control.StateSpace or control.TransferFunction
        Any inputs beyond the controllers' are left at rest.
    controllers : dict
        By name: any object with ``input`` and ``step(y, cost)``, or a python-control system to
        ``u``. Its inputs are the errors ``r - y``; or the setpoints and then the readings; or named
        as those of `DataDrivenOCOController.to_statespace` are. The linear form of your own class
        or of a nonlinear system is found from a copy's answers to small pulses, about its present
        input. A loop that is not stable is a row like any other.
    cost : cost, optional
        That under which our controllers run; by default a setpoint at the operating point.

    Returns
    -------
    Comparison

    See Also
    --------
    tune_pid : A fair rival.
    closed_loop_response : A run with limits, curves and noise.

    Examples
    --------
    >>> import control
    >>> plant = control.tf(0.2, [1, -0.9, 0, 0], 1.0)
    >>> rivals = {"PI": dd.PidController(0.5, 8, dt=1), "too bold": control.tf(9, 1)}
    >>> dd.compare(plant, rivals).table[["stable", "load_error"]].round()
              stable  load_error
    PI          True        16.0
    too bold   False         inf
    """
    check_controllers(controllers)
    bench = bench_for(plant, controllers, cost)
    contenders = {}
    rows = {}
    for name, controller in controllers.items():
        contenders[name], rows[name] = _tested(linear_rival(name, controller, bench, cost), bench)
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), tupleize_cols=False))
    return Comparison(bench, {str(name): one for name, one in contenders.items()}, table)


def _tested(controller: Dynamics, bench: Bench) -> tuple[Contender, dict[str, Any]]:
    m = len(bench.inputs)
    p = len(bench.outputs)
    A, B, C, D = controller
    feedback = Dynamics(A, B[:, :p], C, D[:, :p])
    margins = margins_of(
        bench.plant, feedback, bench.inputs, bench.dt, (np.ones(m), np.ones(p)), p <= m
    )
    gain_margin, phase_margin = least_margins(margins)
    row = dict.fromkeys(_FORMATS, np.inf) | {
        "stable": margins.stable,
        "peak_sensitivity": margins.peak_sensitivity,
        "gain_margin": gain_margin,
        "phase_margin": phase_margin,
    }
    if not margins.stable:
        return Contender(margins, None, None), row
    # The readings come once more at the end, as the way in for the sensors' noise.
    noisy = Dynamics(A, np.hstack([B, B[:, :p]]), C, np.hstack([D, D[:, :p]]))
    loop = closed_loop(bench.plant, noisy)
    steps = _step_responses(loop._replace(B=loop.B[:, :-p], D=loop.D[:, :-p]), p)
    after_load, after_setpoint = np.split(steps, [m], axis=2)
    row["load_error"] = _integral(after_load[:, :p]) * bench.dt
    row["jitter"] = _jitter(loop, bench)
    if not after_setpoint.size:
        return Contender(margins, after_load, None), row | {
            "setpoint_error": np.nan,
            "overshoot": np.nan,
        }
    held, setpoints = setpoint_steps(bench)
    after_setpoint = after_setpoint @ setpoints
    errors = setpoints - after_setpoint[:, :p]
    spare = np.setdiff1d(range(p), held)
    errors[:, spare] -= errors[-1, spare]  # where they rest is the plant's doing
    row["setpoint_error"] = _integral(errors) * bench.dt
    own = np.einsum("tii->ti", after_setpoint[:, held])
    settled = np.where(np.abs(own[-1]) > 1e-9, own[-1], np.inf)
    row["overshoot"] = max(100 * float((own / settled).max() - 1), 0.0)
    return Contender(margins, after_load, after_setpoint), row


def _step_responses(loop: Dynamics, p: int) -> Array:
    """Return them as (time, output, input), until they have died down; the last is at rest."""
    A, _, C, _ = loop
    to_come, settled = loop.rest()
    powers = observability(A, C, _BLOCK)
    leap = np.linalg.matrix_power(A, _BLOCK)
    blocks: list[Array] = []
    largest = 0.0
    while len(blocks) * _BLOCK * settled.size < 4 * _MOST_SAMPLES:
        blocks.append(powers @ to_come)
        size = np.abs(blocks[-1][:, :p]).max()
        largest = max(largest, size)
        if size <= _DIED_DOWN * largest:
            break
        to_come = leap @ to_come
    return settled - np.concatenate([*blocks, np.zeros((1, *settled.shape))])


def _integral(errors: Array) -> float:
    sizes = np.abs(errors)
    if (sizes[-1] > _LASTING * sizes.max(axis=(0, 1))).any():
        return np.inf
    return float(np.abs(errors - errors[-1]).sum())


def _jitter(loop: Dynamics, bench: Bench) -> float:
    p = len(bench.outputs)
    B = loop.B[:, -p:] * bench.noise
    C = loop.C[p:]
    D = loop.D[p:, -p:] * bench.noise
    covariance = solve_discrete_lyapunov(loop.A, B @ B.T, "bilinear") if len(B) else B @ B.T
    sizes = np.sqrt(np.abs(np.diag(C @ covariance @ C.T + D @ D.T)))
    return float((sizes if bench.input_spread is None else sizes / bench.input_spread).max())
