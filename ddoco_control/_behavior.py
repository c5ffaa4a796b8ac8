"""What a record says about the plant."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import control
import numpy as np

from . import _report
from ._checks import Array, warn, whole_number
from ._data.record import Record, labels_of, stacked
from ._identify.doubts import doubts, missing_values, time_constant
from ._identify.dynamics import Model, fit_percent, free_run
from ._identify.learning import Evidence, learn
from ._identify.screening import check_alike, experiments, known_spans
from ._manifold import SteadyStateManifold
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
        records = experiments(record)
        order = None if order is None else whole_number(order, "order")
        model, evidence, notes = learn(records, order, operating_point)
        self._keep(
            records,
            model,
            evidence,
            missing_values(records) + notes + doubts(records, model, evidence),
        )
        for note in self._notes:
            warn(note)

    def _keep(
        self, records: list[Record], model: Model, evidence: Evidence, notes: list[str]
    ) -> None:
        self._records, self._model, self._evidence, self._notes = records, model, evidence, notes

    @property
    def records(self) -> list[Record]:
        """The experiments."""
        return list(self._records)

    @property
    def order(self) -> int:
        """The number of states found, or fitted."""
        return len(self._model.dynamics.A)

    @property
    def exact(self) -> bool:
        """Whether the record is noise-free."""
        return self._evidence.exact

    @property
    def notes(self) -> list[str]:
        """The reasons to doubt the result."""
        return list(self._notes)

    @property
    def held_out_fit(self) -> Array:
        """Each output's fit in percent on the last third, from a fit to the first two thirds."""
        return self._evidence.held_out_fit.copy()

    @cached_property
    def manifold(self) -> SteadyStateManifold:
        """The plant's steady states."""
        return SteadyStateManifold(self._model, self._evidence.gain_std, self._records[0])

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
        records = self._records if record is None else experiments(record)
        check_alike(records[0], self._records[0], "The record to compare with")
        measured = np.hstack([one.outputs for one in records])
        predicted = np.hstack([self._predict(one) for one in records])
        return fit_percent(np.where(np.isnan(predicted), np.nan, measured), predicted)

    def _predict(self, record: Record) -> Array:
        dynamics, centre, scale, _ = self._model
        q = dynamics.B.shape[1]
        signals = (stacked(record) - centre[:, None]) / scale[:, None]
        predicted = np.full(record.outputs.shape, np.nan)
        for span in known_spans(signals[:q]):
            predicted[:, span] = free_run(dynamics, signals[:, span])
        return centre[q:, None] + scale[q:, None] * predicted

    def to_statespace(self) -> control.StateSpace:
        """Return the plant that the record implies, for what-if runs and cross-checks.

        Returns
        -------
        control.StateSpace
            In deviations from the operating point. Its inputs are the record's inputs, then its
            disturbances. A dot in a name becomes an underscore, as python-control demands.
        """
        (A, B, C, D), _, scale, _ = self._model
        record, q = self._records[0], B.shape[1]
        names, into, out = system_names(labels_of(record)), scale[:q], scale[q:, None]
        return control.ss(
            A.copy(),
            B / into,
            out * C,
            out * D / into,
            record.dt,
            inputs=names[:q],
            outputs=names[q:],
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
        predicted = [self._predict(record) for record in self._records]
        return plot_fit(
            self._records, predicted, self._evidence.singular_values, self.order, ax, time_unit
        )

    def _rows(self) -> list[_report.Row]:
        record, manifold = self._records[0], self.manifold
        inputs, outputs, loads = (
            record.input_labels,
            record.output_labels,
            record.disturbance_labels,
        )
        several = f" in {len(self._records)} experiments" if len(self._records) > 1 else ""
        period = "dt not given" if record.dt is True else f"dt = {record.dt:g}"
        kind = "exact (noise-free)" if self.exact else "noisy, so fitted"
        rows = [
            ("record", f"{sum(map(len, self._records))} samples{several}, {period}; {kind}"),
            ("plant order", str(self.order)),
            ("fit", _report.named(outputs, self.fit(), "{:.1f} %")),
        ]
        if not self.exact:
            rows.append(("held-out fit", _report.named(outputs, self.held_out_fit, "{:.1f} %")))
        if manifold._integrating:
            rows.append(("gain", "infinite: the plant integrates"))
        else:
            slowest = time_constant(self._model)
            rows.append(
                ("time constant", f"{slowest:.3g} samples" if slowest < np.inf else "unstable")
            )
            gain = np.hstack([manifold.gain, manifold.disturbance_gain])
            rows.append(
                ("gain", _report.gain_table(outputs, inputs + loads, gain, self._evidence.gain_std))
            )
        rows.append(("operating point", _report.named(labels_of(record), self._model.centre)))
        return rows + [("warning", note) for note in self._notes]

    def __str__(self) -> str:
        return _report.as_text("Behavior", self._rows())

    def __repr__(self) -> str:
        return f"<Behavior: order {self.order}, {'exact' if self.exact else 'fitted'}>"

    def _repr_html_(self) -> str:
        return _report.as_html("Behavior", self._rows())
