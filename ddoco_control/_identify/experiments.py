"""A record's pieces as the fits take them: each with the inputs that came before it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._checks import Array

LONGEST_DELAY = 500
_FEW_STEPS = 6
_SEARCH_SAMPLES, _SEARCH_PIECES = 8_000, 12


class Piece:
    """Scaled inputs and outputs. The inputs begin `past` samples earlier, held if not recorded."""

    def __init__(self, inputs: Array, outputs: Array, stepped: bool) -> None:
        self.inputs, self.outputs, self.length = inputs, outputs, outputs.shape[1]
        self.past = inputs.shape[1] - self.length
        self.stepped = stepped  # a step test, before which the plant may well have been at rest

    @classmethod
    def of(cls, signals: Array, inputs: int, past: int) -> "Piece":
        held = np.pad(signals[:inputs], ((0, 0), (past, 0)), mode="edge")
        return cls(held, signals[inputs:], is_step_test(signals[:inputs]))

    def late(self, lags: Array | int, before: int = 0) -> Array:
        """Return each input so many samples late, from `before` samples before the piece."""
        stops = self.inputs.shape[1] - np.broadcast_to(lags, len(self.inputs))
        span = self.length + before
        return np.array(
            [row[stop - span : stop] for row, stop in zip(self.inputs, stops, strict=True)]
        )

    def cut(self, start: int, stop: int) -> "Piece":
        inputs = self.inputs[:, start : stop + self.past]
        return Piece(inputs, self.outputs[:, start:stop], self.stepped and not start)

    def of_output(self, index: int) -> "Piece":
        return Piece(self.inputs, self.outputs[index : index + 1], self.stepped)

    def hiding(self, span: slice) -> "Piece":
        outputs = self.outputs.copy()
        outputs[:, span] = np.nan
        return Piece(self.inputs, outputs, self.stepped)

    @cached_property
    def gaps(self) -> list["Gaps"]:
        return [Gaps(row) for row in self.outputs]


class Gaps:
    """Where an output's readings are lost."""

    def __init__(self, readings: Array) -> None:
        self.seen = np.isfinite(readings)
        self.count, self._lost = int(self.seen.sum()), np.flatnonzero(~self.seen)
        known = np.flatnonzero(self.seen) if self.count else np.zeros(1, int)
        after = np.searchsorted(known, self._lost)
        self._left, self._right = known[(after - 1).clip(0)], known[after.clip(0, len(known) - 1)]
        self._share = (self._lost - self._left) / np.maximum(self._right - self._left, 1)

    def bridged(self, rows: Array) -> Array:
        """Draw a line across each gap. Done alike to readings and regressors, it adds no bias."""
        if not len(self._lost):
            return rows
        rows = rows.copy()
        left, right = rows[..., self._left], rows[..., self._right]
        rows[..., self._lost] = np.nan_to_num(left + self._share * (right - left))
        return rows

    def kept(self, rows: Array) -> Array:
        return rows[..., self.seen] if len(self._lost) else rows


def is_step_test(inputs: Array) -> bool:
    return bool((np.count_nonzero(np.diff(inputs), axis=1) <= _FEW_STEPS).all())


def after_dead_time(pieces: Sequence[Piece], delay: int) -> list[Piece]:
    """Drop the first readings, which answer inputs from before the record."""
    delay = max(delay, 0)
    kept = [
        p if p.stepped else p.cut(delay, p.length)
        for p in pieces
        if p.stepped or p.length > delay + 3
    ]
    return kept or list(pieces)


def in_parts(pieces: Sequence[Piece], longest: int) -> list[Piece]:
    """Return the pieces, each cut evenly into parts of at most `longest` samples."""
    parts = []
    for piece in pieces:
        edges = np.linspace(0, piece.length, -(-piece.length // longest) + 1).astype(int)
        parts += [piece.cut(*ends) for ends in zip(edges, edges[1:], strict=False)]
    return parts


def most_exciting(pieces: list[Piece]) -> list[Piece]:
    """Return the part of a long record on which to search: where the inputs move most."""
    if len(pieces) <= _SEARCH_PIECES and sum(piece.length for piece in pieces) <= _SEARCH_SAMPLES:
        return pieces
    parts = in_parts(pieces, _SEARCH_SAMPLES)
    motion = np.array([p.late(0).var(axis=1) * np.isfinite(p.outputs).sum() for p in parts])
    chosen: list[int] = []
    while len(chosen) < len(parts):
        gathered = motion[chosen].sum(axis=0)
        enough = sum(parts[i].length for i in chosen) > _SEARCH_SAMPLES / 2
        if (enough or len(chosen) >= _SEARCH_PIECES) and (gathered >= motion.max(axis=0) / 4).all():
            break
        merit = np.log(gathered + motion + 1e-9).sum(axis=1)
        merit[chosen] = -np.inf
        chosen.append(int(merit.argmax()))
    return [parts[index] for index in chosen]
