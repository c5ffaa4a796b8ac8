"""What a record says about the plant."""

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from functools import cached_property
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Array, warn, whole_number
from .._base.text import Row, as_html, as_text
from .._data.experiments import check_alike, experiments
from .._data.record import Record, labels_of
from .._data.systems import system_names, timebase
from .._identify.pipeline import identify
from .._identify.stated import Stated
from .._model.identification import Identification, Outlier
from .._model.plain import from_first_pickle, from_plain, to_plain
from .bode import plot_bode
from .description import describe
from .manifold import SteadyStateManifold
from .plot import plot_fit


class Behavior:
    """The trajectories of a plant, as a record shows them.

    A noise-free record is used as it is, through its Hankel matrix. A noisy one is fitted, with a
    model of its noise, so that drift and a running loop do not bias the result.

    Parameters
    ----------
    record : Record or list of Record
        One experiment, or several, each from its own initial state.
    order : int, optional
        For an exact record, an upper bound on the order. For a noisy one, the order to fit, dead
        time aside. 0 is a plant with no dynamics.
    operating_point : (inputs, outputs), optional
        A steady state that you know. With measured disturbances, give their values third. A record
        whose input never changes is a step test from there.
    delay : int or array_like, optional
        The dead time in samples, beyond the one that sampling brings: a number, one for each
        input, or (outputs, inputs). Disturbances may follow the inputs, and else have none.
    integrating : bool or int, or a list of them, optional
        Whether each output integrates, as a level does. 2 is a plant like a free mass.
    curves : bool, optional
        By default each input and output gets a monotone curve where the record shows one, and the
        controller straightens it. False keeps the fit linear.
    gains : dict, optional
        Steady gains that you know, in your units: ``{("room", "heat"): 0.9, ("room", "cool"):
        (-2, 0)}``. A key is (output, input or disturbance). A value is the gain or its bounds,
        which may be infinite. 0 says that the input does not reach that output at all. A stated
        size keeps the fit linear.
    unstable : bool, optional
        Whether the plant has a pole outside the unit circle.
    cycle : float or timedelta, or a list of them, optional
        The period with which unmeasured loads repeat, in the unit of the record's `dt`: a day, or
        a day and a week. They are fitted with the plant. A controller foresees them, and goes on
        learning them. Without it a clear cycle is kept out of the fit, and is not foreseen.

    Raises
    ------
    ValueError
        If the record cannot show the plant: a loop at a constant setpoint, one sine, or inputs
        that move together.

    Warns
    -----
    DesignWarning
        For each reason to doubt the result, and each statement that the record contradicts.
        `notes` keeps them.

    See Also
    --------
    DataDrivenOCOController : Takes a Behavior in place of a record.
    check_against_model : Compares it with a model of yours.

    Examples
    --------
    >>> record = dd.collect(dd.plants.wood_berry(), 1000, hold=10, noise=0.1, seed=0)
    >>> dd.Behavior(record).delay.tolist()
    [[1, 3], [7, 3]]
    """

    _identified: Identification

    def __init__(
        self,
        record: Record | Sequence[Record],
        *,
        order: int | None = None,
        operating_point: Sequence[Any] | None = None,
        delay: ArrayLike | None = None,
        integrating: ArrayLike | None = None,
        curves: bool | None = None,
        gains: Mapping[tuple[str, str], float | tuple[float, float]] | None = None,
        unstable: bool | None = None,
        cycle: float | timedelta | Sequence[float | timedelta] | None = None,
    ) -> None:
        order = None if order is None else whole_number(order, "order", least=0)
        if not isinstance(curves, bool | np.bool_ | None):
            raise ValueError(f"`curves` must be None or False, not {curves!r}.")
        if not isinstance(unstable, bool | np.bool_ | None):
            raise ValueError(f"`unstable` must be True, False or None, not {unstable!r}.")
        may_bend = curves is None or bool(curves)
        records = experiments(record)
        stated: Any = order, operating_point, delay, integrating, may_bend
        further: Any = {"gains": gains, "unstable": unstable, "cycle": cycle}
        self._identified = identify(records, Stated(*stated, **further))
        for note in self._identified.notes:
            warn(note)

    def __getstate__(self) -> tuple[Any, ...]:
        return to_plain(self._identified)  # the saved file's keys, so that later releases open it

    def __setstate__(self, state: Any) -> None:
        self._identified = (
            from_first_pickle(state) if isinstance(state, dict) else from_plain(*state)
        )

    @property
    def identification(self) -> Identification:
        """For the package's own use: it may change in any release.

        :meta private:
        """
        return self._identified

    @property
    def records(self) -> list[Record]:
        """The experiments."""
        return list(self._identified.records)

    @property
    def order(self) -> int:
        """The number of states found, or fitted. A fit's dead time is not among them."""
        return self._identified.model.order

    @property
    def delay(self) -> Array:
        """The dead time in samples, beyond the one that sampling brings, (outputs, inputs)."""
        return self._identified.statistics.delay[:, : self._identified.model.m].copy()

    @property
    def integrating(self) -> Array:
        """Whether each output integrates."""
        return self._identified.model.integrating.copy()

    @property
    def integrators(self) -> Array:
        """For each output, the number of integrators between it and the inputs: 0, 1 or 2."""
        return self._identified.model.integrators.copy()

    @property
    def input_curves(self) -> list[Callable[[ArrayLike], Array] | None]:
        """For each input None, or the function from your value to its linearised one.

        At the operating point the two have the same value and slope. Beyond the logged range the
        function goes on straight.
        """
        model = self._identified.model
        return [*(model.curves.each[: model.m] or [None] * model.m)]

    @property
    def output_curves(self) -> list[Callable[[ArrayLike], Array] | None]:
        """The same for each output."""
        model = self._identified.model
        return [*(model.curves.each[model.q :] or [None] * model.p)]

    @property
    def outliers(self) -> list[Outlier]:
        """The values left out of the fit: named tuples (output, row, value, experiment).

        `output` is the signal's label, which may be an input's or a disturbance's.
        """
        return list(self._identified.statistics.outliers)

    @property
    def exact(self) -> bool:
        """Whether the record is noise-free."""
        return self._identified.statistics.exact

    @property
    def notes(self) -> list[str]:
        """The reasons to doubt the result."""
        return list(self._identified.notes)

    @property
    def held_out_fit(self) -> Array:
        """Each output's fit in percent on the last third, from a fit to the first two thirds."""
        return self._identified.statistics.held_out_fit.copy()

    @cached_property
    def manifold(self) -> SteadyStateManifold:
        """The plant's steady states."""
        return SteadyStateManifold(
            self._identified.model,
            self._identified.statistics.gain_std,
            self._identified.records[0],
        )

    def fit(self, record: Record | Sequence[Record] | None = None) -> Array:
        """Return how well a free run from the best initial state matches each output.

        Parameters
        ----------
        record : Record or list of Record, optional
            By default the behavior's own.

        Returns
        -------
        ndarray
            ``100 (1 - ‖y - ŷ‖ / ‖y - mean y‖)`` for each output.
        """
        records = self._identified.cleaned_records() if record is None else experiments(record)
        check_alike(records[0], self._identified.records[0], "The record to compare with")
        return self._identified.fit_to(records)

    def to_statespace(self) -> control.StateSpace:
        """Return the plant that the record implies, for what-if runs and cross-checks.

        Returns
        -------
        control.StateSpace
            In deviations from the operating point. Its inputs are the record's inputs, then its
            disturbances. A dot in a name becomes an underscore, as python-control demands.
        """
        record = self._identified.records[0]
        model = self._identified.model
        names = system_names(labels_of(record))
        return control.ss(
            *model.unscaled_dynamics(),
            timebase(record.dt),
            inputs=names[: model.q],
            outputs=names[model.q :],
        )

    def to_iosys(self) -> control.NonlinearIOSystem:
        """Return the plant that the record implies, in your units, for what-if runs.

        Returns
        -------
        control.NonlinearIOSystem
            With the signals of `to_statespace`. Its zero state is the operating point.
        """
        record = self._identified.records[0]
        model = self._identified.model
        names = system_names(labels_of(record))
        return control.nlsys(
            model.next_state,
            model.outputs,
            dt=timebase(record.dt),
            inputs=names[: model.q],
            outputs=names[model.q :],
            states=len(model.dynamics.A),
        )

    def plot(self, *, ax: Any = None, time_unit: str | None = None) -> control.ControlPlot:
        """Plot the fit, the inputs, the residuals, the step responses, the order and any curves.

        A step response's band is two standard deviations.

        Parameters
        ----------
        ax : array of matplotlib axes, optional
            For p outputs, 2 p + 3 in that order, and one more for each curve that is to be shown;
            or p + 1, for the fit and the singular values.
        time_unit : str, optional
            The name of `dt`'s unit, for the time axis.

        Returns
        -------
        control.ControlPlot
        """
        return plot_fit(self._identified, ax, time_unit or self.records[0].time_unit)

    def plot_bode(self, *, ax: Any = None, time_unit: str | None = None) -> control.ControlPlot:
        """Plot the fit's gain and phase for each pair, with a band of two standard deviations.

        The band widens where the record's inputs had no power.

        Parameters
        ----------
        ax : array of matplotlib axes, optional
            Two rows for each output, and a column for each input and disturbance.
        time_unit : str, optional
            The name of `dt`'s unit, for the frequency axis.

        Returns
        -------
        control.ControlPlot
        """
        return plot_bode(self._identified, ax, time_unit or self.records[0].time_unit)

    def _rows(self) -> list[Row]:
        return describe(self._identified) + [("warning", note) for note in self._identified.notes]

    def __str__(self) -> str:
        return as_text("Behavior", self._rows())

    def __repr__(self) -> str:
        return f"<Behavior: order {self.order}, {'exact' if self.exact else 'fitted'}>"

    def _repr_html_(self) -> str:
        return as_html("Behavior", self._rows())


def behavior_of(identified: Identification) -> Behavior:
    """Return the behavior of a fit that has been made."""
    behavior = Behavior.__new__(Behavior)
    behavior._identified = identified  # noqa: SLF001
    return behavior


Source = Record | Sequence[Record] | Behavior


def first_record(source: Source) -> Record:
    """Return a record that has the source's signals and period."""
    return source.records[0] if isinstance(source, Behavior) else experiments(source)[0]
