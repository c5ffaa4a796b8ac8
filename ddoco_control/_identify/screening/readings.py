"""A record's usable pieces, less the values that were found to be bad."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._data.experiments import known_spans
from ..._data.record import Record, labels_of, stacked
from ..._model.identification import Outlier
from ..._model.readings import repeats
from . import outliers
from .rounding import resolution

_FEWEST_IN_A_PIECE = 4  # fewer readings are used up by their own initial state
_MOST_STEPS = 6  # of each input, in a step test
_NEAR_REST = 0.1  # of an output's whole move: a step test's first reading is still this near


class _Place(NamedTuple):
    experiment: int
    first_row: int


class Scaled(NamedTuple):
    """Pieces of (inputs, disturbances, outputs), less `centre` and over `scale`."""

    pieces: list[Array]
    mean: Array
    centre: Array
    scale: Array
    steps: Array  # of each signal's rounding, scaled too
    places: list[_Place]  # of each piece


class UsableSpans:
    """The spans of the experiments in which no input is missing."""

    def __init__(self, records: Sequence[Record], pinned: Array | None) -> None:
        """`pinned` is a steady state that the user knows."""
        self._record = records[0]
        self._q = len(self._record.inputs) + len(self._record.disturbances)
        self._pinned = pinned
        self._found: list[Outlier] = []
        self._pieces: list[Array] = []
        self._places: list[_Place] = []
        for experiment, signals in enumerate(map(stacked, records)):
            for row in signals[self._q :]:
                row[repeats(row, signals[: self._q])] = np.nan
            self._leave_out_codes(signals, experiment)
            for span in known_spans(signals[: self._q]):
                self._add(signals[:, span], _Place(experiment, span.start))

    def _leave_out_codes(self, signals: Array, experiment: int) -> None:
        """A short gap in an input is bridged, since a split would lose the plant's state."""
        codes = outliers.failure_codes(signals, self._q)
        self._note(signals, codes, _Place(experiment, 0))
        signals[codes] = np.nan
        for row, marks in zip(signals[: self._q], codes, strict=False):
            filled = outliers.bridged(row, marks) if marks.any() else row
            for span in outliers.runs(marks):
                if span.stop - span.start <= outliers.LONGEST_SPIKE:
                    row[span] = filled[span]

    def _add(self, piece: Array, place: _Place) -> None:
        if np.isfinite(piece[self._q :]).any(axis=0).sum() < _FEWEST_IN_A_PIECE:
            return
        if self._pinned is not None and not place.first_row and self._steps_from_pinned(piece):
            piece = np.column_stack([self._pinned, piece])
            place = place._replace(first_row=-1)
        self._pieces.append(piece)
        self._places.append(place)

    def _steps_from_pinned(self, piece: Array) -> bool:
        """Say whether a piece is a step test that begins with a step from the operating point."""
        q = self._q
        if self._pinned is None or np.array_equal(piece[:q, 0], self._pinned[:q]):
            return False
        steps = np.count_nonzero(np.diff(piece[:q]), axis=1)
        away = np.nan_to_num(np.abs(piece[q:] - self._pinned[q:, None]))
        near = (away[:, 0] <= _NEAR_REST * away.max(axis=1)).all()
        return not steps.any() or bool(steps.max() <= _MOST_STEPS and near)

    def _note(self, signals: Array, bad: Array, place: _Place) -> None:
        labels = labels_of(self._record)
        for i, t in np.argwhere(bad).tolist():
            row = int(place.first_row + t)
            self._found.append(Outlier(labels[i], row, float(signals[i, t]), place.experiment))

    @property
    def samples(self) -> int:
        return sum(piece.shape[1] for piece in self._pieces)

    @property
    def outliers(self) -> list[Outlier]:
        return sorted(self._found, key=lambda one: (one.experiment, one.row))

    def leave_out_spikes(self, scaled: Scaled, residuals: Sequence[Array]) -> bool:
        """Mark the readings that a fit shows to be bad, and say whether there were any."""
        before = len(self._found)
        for k, piece in enumerate(self._pieces):
            bad = np.zeros(piece.shape, bool)
            for i, residual in enumerate(residuals[k], self._q):
                bad[i] = outliers.spikes(scaled.pieces[k][i], residual, scaled.steps[i])
            self._note(piece, bad, self._places[k])
            piece[bad] = np.nan
        return len(self._found) > before

    def scaled(self) -> Scaled:
        q = self._q
        mean, scale = mean_and_std(self._pieces, self._record)
        whole = np.hstack(self._pieces)
        if any(place.first_row < 0 for place in self._places):
            # The step from the operating point is the experiment's whole size.
            scale[:q] = np.maximum(scale[:q], np.ptp(whole[:q], axis=1) / 2)
        centre = mean if self._pinned is None else self._pinned
        pieces = [(piece - centre[:, None]) / scale[:, None] for piece in self._pieces]
        steps = np.array([resolution(row) for row in whole])
        return Scaled(pieces, mean, centre, scale, steps / scale, self._places)


def mean_and_std(pieces: Sequence[Array], record: Record) -> tuple[Array, Array]:
    """Return each signal's mean and standard deviation, refusing those that cannot be learned."""
    m = len(record.inputs)
    q = len(record.inputs) + len(record.disturbances)
    labels = labels_of(record)
    signals = np.hstack(pieces)
    mean, std = np.zeros((2, len(signals)))
    for index, row in enumerate(signals):
        row = row[np.isfinite(row)]
        if not len(row) or row.max() - row.min() <= 1e-13 * abs(row[0]):
            kind = "Input" if index < m else "Disturbance" if index < q else "Output"
            fault = (
                "its effect cannot be learned" if index < q else "it shows no effect of the inputs"
            )
            remedy = (
                f"record again with `excitation({m}, 400)`; for a step test, give `operating_point`"
                if index < m
                else "log a span in which it varies"
                if index < q
                else "check its sensor"
            )
            raise ValueError(
                f"{kind} {labels[index]!r} never changes in this record, so {fault}. Leave it out "
                f"of `{kind.lower()}s`, or {remedy}."
            )
        mean[index] = row.mean()
        size = np.abs(row).max()
        std[index] = size * (row / size).std()
    return mean, std
