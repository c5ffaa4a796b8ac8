"""What a record says about the plant."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import control
import numpy as np

from . import _report
from ._checks import Array, warn, whole_number
from ._data.record import Record, labels_of, stacked
from ._identify.diagnostics import time_constant
from ._identify.identification import Identification, from_first_pickle, from_plain, to_plain
from ._identify.pipeline import identify
from ._identify.screening import check_alike, experiments, known_spans
from ._manifold import SteadyStateManifold
from ._model.dynamics import fit_percent, free_run
from ._plotting import plot_fit
from ._systems import system_names


class Behavior:
    """The trajectories of a plant, as a record shows them.

    A noise-free record is used as it is, through its Hankel matrix. A noisy one is first replaced
    by the nearest exact trajectory of a linear plant, which amounts to identifying a model.

    Parameters
    ----------
    record : Record or list of Record
        One experiment, or several, each from its own initial state.
    order : int, optional
        For an exact record, an upper bound on the order. For a noisy one, the order to fit; by
        default the one that best predicts held-out samples.
    operating_point : (inputs, outputs), optional
        A steady state that you know. With measured disturbances, give their values third.

    Warns
    -----
    DesignWarning
        For each reason to doubt the result. `notes` keeps them.
    """

    def __init__(
        self,
        record: Record | Sequence[Record],
        *,
        order: int | None = None,
        operating_point: Sequence[Any] | None = None,
    ) -> None:
        if isinstance(record, Identification):  # from a saved controller
            self._found = record
            return
        order = None if order is None else whole_number(order, "order")
        self._found = identify(experiments(record), order, operating_point)
        for note in self._found.notes:
            warn(note)

    def __getstate__(self) -> tuple[Any, ...]:
        return to_plain(self._found)  # the saved file's keys, so that later releases open it

    def __setstate__(self, state: Any) -> None:
        self._found = from_first_pickle(state) if isinstance(state, dict) else from_plain(*state)

    @property
    def identification(self) -> Identification:
        """For the package's own use: it may change in any release.

        :meta private:
        """
        return self._found

    @property
    def records(self) -> list[Record]:
        """The experiments."""
        return list(self._found.records)

    @property
    def order(self) -> int:
        """The number of states found, or fitted."""
        return len(self._found.model.dynamics.A)

    @property
    def exact(self) -> bool:
        """Whether the record is noise-free."""
        return self._found.statistics.exact

    @property
    def notes(self) -> list[str]:
        """The reasons to doubt the result."""
        return list(self._found.notes)

    @property
    def held_out_fit(self) -> Array:
        """Each output's fit in percent on the last third, from a fit to the first two thirds."""
        return self._found.statistics.held_out_fit.copy()

    @cached_property
    def manifold(self) -> SteadyStateManifold:
        """The plant's steady states."""
        return SteadyStateManifold(
            self._found.model, self._found.statistics.gain_std, self._found.records[0]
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
        records = self._found.records if record is None else experiments(record)
        check_alike(records[0], self._found.records[0], "The record to compare with")
        measured = np.hstack([one.outputs for one in records])
        predicted = np.hstack([self._predict(one) for one in records])
        return fit_percent(np.where(np.isnan(predicted), np.nan, measured), predicted)

    def _predict(self, record: Record) -> Array:
        model, q = self._found.model, self._found.model.q
        signals, predicted = model.scaled(stacked(record)), np.full(record.outputs.shape, np.nan)
        for span in known_spans(signals[:q]):
            predicted[:, span] = free_run(model.dynamics, signals[:, span])
        return model.centre[q:, None] + model.scale[q:, None] * predicted

    def to_statespace(self) -> control.StateSpace:
        """Return the plant that the record implies, for what-if runs and cross-checks.

        Returns
        -------
        control.StateSpace
            In deviations from the operating point. Its inputs are the record's inputs, then its
            disturbances. A dot in a name becomes an underscore, as python-control demands.
        """
        record, model = self._found.records[0], self._found.model
        names = system_names(labels_of(record))
        return control.ss(
            *model.unscaled_dynamics(), record.dt, inputs=names[: model.q], outputs=names[model.q :]
        )

    def plot(self, *, ax: Any = None, time_unit: str | None = None) -> control.ControlPlot:
        """Plot each output against its fit, and the singular values behind the order.

        Parameters
        ----------
        ax : array of matplotlib axes, optional
            One for each output, and one for the singular values.
        time_unit : str, optional
            The name of `dt`'s unit, for the time axis.

        Returns
        -------
        control.ControlPlot
        """
        predicted = [self._predict(record) for record in self._found.records]
        return plot_fit(
            self._found.records,
            predicted,
            self._found.statistics.singular_values,
            self.order,
            ax,
            time_unit,
        )

    def _rows(self) -> list[_report.Row]:
        return describe(self) + [("warning", note) for note in self._found.notes]

    def __str__(self) -> str:
        return _report.as_text("Behavior", self._rows())

    def __repr__(self) -> str:
        return f"<Behavior: order {self.order}, {'exact' if self.exact else 'fitted'}>"

    def _repr_html_(self) -> str:
        return _report.as_html("Behavior", self._rows())


def describe(behavior: Behavior) -> list[_report.Row]:
    """Return the report's rows on the record and the plant."""
    (records, model, statistics, _), record = behavior.identification, behavior.records[0]
    labels, outputs = labels_of(record), record.output_labels
    several = f" in {len(records)} experiments" if len(records) > 1 else ""
    period = "dt not given" if record.dt is True else f"dt = {record.dt:g}"
    kind = "exact (noise-free)" if behavior.exact else "noisy, so fitted"
    rows = [
        ("record", f"{sum(map(len, records))} samples{several}, {period}; {kind}"),
        ("plant order", str(behavior.order)),
        ("fit", _report.named(outputs, behavior.fit(), "{:.1f} %")),
    ]
    if not behavior.exact:
        rows.append(("held-out fit", _report.named(outputs, behavior.held_out_fit, "{:.1f} %")))
    if model.dynamics.integrates:
        rows.append(("gain", "infinite: the plant integrates"))
    else:
        slowest, gain = time_constant(model), model.dynamics.rest()[1] * model.gain_units
        rows.append(("time constant", f"{slowest:.3g} samples" if slowest < np.inf else "unstable"))
        table = _report.gain_table(outputs, labels[: model.q], gain, statistics.gain_std)
        rows.append(("gain", table))
    return [*rows, ("operating point", _report.named(labels, model.centre))]
