"""All that is learned from a record: the fitted plant, and how far it can be trusted."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array
from .._data.experiments import known_spans
from .._data.record import Record, labels_of, stacked, unstacked
from .cycle import Cycle
from .delays import Delayed
from .dynamics import AT_ONE, dead_times, fit_percent, free_run, with_levels
from .lost_motion import LostMotion
from .model import LocalPlant, Model, Variation

OPEN_SIGN = "not distinguishable from zero"  # in a note; the tuning does not say it again
_STEADY = np.array([1e-9])  # a frequency
_SHOWN_SPANS = 30  # of a step response, in a record that shows it well
_FIRST_READINGS = 10
_FEWEST_SPANS = 4
_SHOWN_SAMPLES = 20


class Outlier(NamedTuple):
    """A value that was left out. `output` is its signal's label, and `row` counts from 0."""

    output: str
    row: int
    value: float
    experiment: int


class FitStatistics(NamedTuple):
    """How far a model can be trusted. Errors are in standard deviations of each output."""

    exact: bool
    gain_std: Array  # in the user's units
    noise: Array
    held_out_fit: Array
    held_out_error: Array
    singular_values: Array
    sensor_noise: Array  # the white part of `noise`
    delay: Array  # (output, input or disturbance)
    draws: list[Delayed]  # plants as likely as the true one, given the record
    outliers: list[Outlier]
    regularised: bool
    lost_motion: tuple[LostMotion, ...] = ()  # with widths in the user's units
    variation: Variation | None = None
    unstirred: int = 0  # the last so many draws only bound what the log never stirred
    stated: Mapping[str, Any] = {}  # the user's statements, as `Stated.plain` gives them
    cycle: Cycle | None = None
    levels: Array = np.zeros(0, bool)  # the outputs on which each experiment has its own load


class Identification(NamedTuple):
    records: list[Record]
    model: Model
    statistics: FitStatistics
    notes: list[str]

    def cleaned_records(self) -> list[Record]:
        """Return the experiments, with NaN for their outliers."""
        labels = labels_of(self.records[0])
        signals = [stacked(record) for record in self.records]
        for label, row, _, experiment in self.statistics.outliers:
            signals[experiment][labels.index(label), row] = np.nan
        return [unstacked(own, record) for own, record in zip(signals, self.records, strict=True)]

    def predicted(self, record: Record) -> Array:
        """Return a free run under a record's inputs, from the best initial state and phase."""
        model = self.model
        signals = model.scaled(stacked(record))
        run = np.full(record.outputs.shape, np.nan)
        for span in known_spans(signals[: model.q]):
            run[:, span] = sum(self.run_and_cycle(signals[:, span]))
        return model.readings(run)

    def fit_to(self, records: list[Record]) -> Array:
        """Return how well those runs match each output, in percent."""
        measured = np.hstack([one.outputs for one in records])
        predicted = np.hstack([self.predicted(one) for one in records])
        return fit_percent(np.where(np.isnan(predicted), np.nan, measured), predicted)

    def run_and_cycle(self, signals: Array) -> tuple[Array, Array]:
        """Return the plant's part of some scaled readings, and that of the loads that repeat."""
        dynamics = with_levels(self.model.dynamics, self.statistics.levels)
        run = free_run(dynamics, signals)
        if self.statistics.cycle is None:
            return run, np.zeros(run.shape)
        inputs, outputs = np.split(signals, [self.model.q])
        repeated = self.statistics.cycle.in_(outputs - run)
        return free_run(dynamics, np.vstack([inputs, outputs - repeated])), repeated

    def unforeseen(self, signals: Array, foresees_cycle: bool) -> Array:
        """Return what loads and noise added to some scaled readings, from their start on."""
        run, repeated = self.run_and_cycle(signals)
        residuals = signals[self.model.q :] - run - repeated * foresees_cycle
        time = np.arange(signals.shape[1])
        for row in residuals:
            seen = np.isfinite(row)
            row[:] = np.interp(time, time[seen], row[seen]) if seen.any() else 0.0
        return residuals - residuals[:, :_FIRST_READINGS].mean(axis=1, keepdims=True)

    def local(self, plant: LocalPlant) -> "Identification":
        """Return what is known of the plant about one point of its variation."""
        model = plant.model(self.model)
        gains = [draw.response(_STEADY)[0].real for draw in (plant.plant, *plant.draws)]
        statistics = self.statistics._replace(
            gain_std=np.std(gains, axis=0) * model.gain_units,
            delay=dead_times(model.dynamics),
            draws=plant.draws,
            regularised=False,
            variation=None,
            unstirred=0,
        )
        return Identification(self.records, model, statistics, [])


def well_shown(samples: int, statistics: FitStatistics) -> int:
    """Return the samples for which a record of this length shows a step response well."""
    of_short_record = min(_SHOWN_SAMPLES, samples // _FEWEST_SPANS)
    return int(statistics.delay.max()) + max(samples // _SHOWN_SPANS, of_short_record)


def instability(identified: Identification) -> str | None:
    """Say in what way the recorded plant is not stable, if it is not."""
    model = identified.model
    radius = identified.model.dynamics.radius
    margin = AT_ONE
    if not identified.statistics.exact:
        # A mode slower than the record is long counts as stable only if its gain is known.
        margin = 1 / sum(map(len, identified.records))
        if 1 - margin <= radius < 1 - margin / 20:
            error = (identified.statistics.gain_std / model.gain_units)[:, : model.m]
            if 5 * np.linalg.norm(error) < np.linalg.norm(model.dynamics.rest()[1][:, : model.m]):
                return None
    if radius < 1 - margin:
        return None
    kind = "unstable" if radius > 1 + margin else "integrating, or too slow for this record"
    return f"The recorded plant is {kind}: it has a pole of magnitude {radius:.6g}."
