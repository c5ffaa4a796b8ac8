"""The result of a closed-loop run, and its plot."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import control
import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from .._base.checks import Array
from .._base.plotting import axis_label, finish, literal, panels, time_label
from .._costs.general import Cost
from .._design.limits import LimitTable


class Origin(NamedTuple):
    """What a run was made from."""

    controller: Any  # as it was at the start
    costs: Sequence[Cost]
    dt: float | bool
    previewed: bool


class ClosedLoopResponse(control.TimeResponseData):
    """A `control.TimeResponseData` of the true outputs, inputs and states, and more.

    `closed_loop_response` makes it. Time series are (signal, time), even for one signal.

    Attributes
    ----------
    measured_outputs : ndarray
        What the controller was given.
    noise_estimates : ndarray
        The controller's ê for each sample; NaN for a controller that makes none.
    costs : ndarray
        Each sample's cost, at the true outputs.
    optimal_inputs, optimal_outputs : ndarray
        The plant's best steady state within the limits, for each sample's cost.
    regret : ndarray
        The cumulative cost above that of the best steady states.
    solver_failures : int
        The steps on which the controller's QP failed.
    time_unit : str or None
        The record's, for plots.
    """

    measured_outputs: Array
    noise_estimates: Array
    costs: Array
    optimal_inputs: Array
    optimal_outputs: Array
    regret: Array
    solver_failures: int
    time_unit: str | None = None
    # Each sum's name, values, optimal values and limits: plain, since pickles hold them.
    _sums: tuple[tuple[str, Array, Array, Array], ...] = ()

    @property
    def origin(self) -> Origin:
        """For the package's own use: it may change in any release.

        :meta private:
        """
        return Origin(
            self._controller, self._cost_functions, self._dt, getattr(self, "_previewed", False)
        )

    @origin.setter
    def origin(self, origin: Origin) -> None:
        # Released pickles hold these attributes, so their names stay.
        self._controller, self._cost_functions, self._dt, self._previewed = origin

    def note_sums(self, table: LimitTable, loads: Array) -> None:
        """For the package's own use: it may change in any release.

        :meta private:
        """
        sums = table.sums
        loads = loads[: sums.of_disturbances.shape[1]]
        first = len(self.u) + len(self.y)
        values = sums.values(np.vstack([self.u, self.y]), loads)
        optimal = sums.values(np.vstack([self.optimal_inputs, self.optimal_outputs]), loads)
        sides = np.transpose(table.bounds[:2])[first:]
        self._sums = tuple(zip(sums.names, values, optimal, sides, strict=True))

    def __repr__(self) -> str:
        return (
            f"<ClosedLoopResponse: {len(self.t)} samples, inputs={self.input_labels}, "
            f"outputs={self.output_labels}, cost {self.costs.sum():.4g}, regret "
            f"{self.regret[-1]:.4g}>"
        )

    def to_pandas(self) -> pd.DataFrame:
        """Return the time, the inputs, the true outputs, the cost and the regret as columns."""
        signals = dict(zip(self.input_labels + self.output_labels, [*self.u, *self.y], strict=True))

        def unused(name: str) -> str:
            return unused(name + "_") if name in signals else name

        ours = {unused("cost"): self.costs, unused("regret"): self.regret}
        return pd.DataFrame({unused("time"): self.t} | signals | ours)

    def plot(
        self,
        *,
        ax: Any = None,
        label: str | None = None,
        time_unit: str | None = None,
        title: str | None = None,
        **style: Any,
    ) -> control.ControlPlot:
        """Plot the outputs and inputs, with the optimal steady state and the limits.

        Parameters
        ----------
        ax : array of matplotlib axes, optional
            One for each output, each input, and then each sum that the limits name. As in
            python-control, a run is drawn over the current figure if that shows the same signals.
        label : str, optional
            This run's name in the legend.
        time_unit : str, optional
            The name of `dt`'s unit, for the time axis.
        title : str, optional
            The figure's title.
        **style
            Matplotlib's line properties.

        Returns
        -------
        control.ControlPlot
        """
        if unknown := [key for key in style if not hasattr(Line2D, f"set_{key}")]:
            raise ValueError(
                f"`{unknown[0]}` is no option of this plot. Use `ax`, `label`, `time_unit`, "
                "`title` or a line property; for python-control's own plot, call "
                "`control.time_response_plot(response)`."
            )
        summed, sums, best_sums, sides = zip(*self._sums, strict=True) if self._sums else [()] * 4
        names = [*self.output_labels, *self.input_labels, *summed]
        p = len(self.y)
        axes = panels(
            ax,
            len(names),
            "one for each output, input and named sum"
            if self._sums
            else "one for each output and input",
            kind=repr(names),
        )
        runs = sum(line.get_gid() == "run" for line in axes[0].lines)
        label = label or (f"run {runs + 1}" if runs else "closed loop")
        style = (
            {"color": f"C{runs}", "lw": 1.3} | style
            if not {"c", "linewidth"} & set(style)
            else style
        )
        limits = self._controller.limits
        lines = []
        bounds = np.hstack([limits.outputs, limits.inputs]) if limits else np.zeros((0, len(names)))
        bounds = np.column_stack([bounds, *sides])
        optimal = [*self.optimal_outputs, *self.optimal_inputs, *best_sums]
        signals = [*self.y, *self.u, *sums]
        for index, (axis, values) in enumerate(zip(axes, signals, strict=True)):
            drawstyle = {"drawstyle": "default" if index < p else "steps-post"}
            lines.append(
                axis.plot(self.t, values, gid="run", label=literal(label), **drawstyle | style)
            )
            if not _is_drawn(axis, optimal[index]):
                axis.plot(
                    self.t,
                    optimal[index],
                    "k--",
                    lw=1,
                    drawstyle="steps-post",
                    label="optimal steady state",
                )
            for bound in bounds[:, index]:
                if np.isfinite(bound) and not _is_drawn(axis, np.full(2, bound)):
                    axis.axhline(bound, color="tab:red", ls=":", lw=1.2, label="limit")
            axis.set_ylabel(axis_label(names[index]))
        axes[-1].set_xlabel(time_label(self._dt, time_unit or self.time_unit))
        if title:
            axes[0].figure.suptitle(title)
        return finish(axes, lines)


def _is_drawn(axis: Any, values: Array) -> bool:
    return any(
        np.shape(line.get_ydata()) == values.shape and np.allclose(line.get_ydata(), values)
        for line in axis.lines
        if line.get_gid() != "run"
    )
