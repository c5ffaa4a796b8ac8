"""A record's pieces as the fits take them: readings, and the inputs up to and before them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._base.checks import Array

_MOST_SEARCHED_PIECES = 12


class Gaps:
    """Where an output's readings are lost."""

    def __init__(self, readings: Array) -> None:
        self.seen = np.isfinite(readings)
        self.count = int(self.seen.sum())
        self._lost = np.flatnonzero(~self.seen)
        if not len(self._lost):
            return
        known = np.flatnonzero(self.seen) if self.count else np.zeros(1, int)
        after = np.searchsorted(known, self._lost)
        self._left = known[(after - 1).clip(0)]
        self._right = known[after.clip(0, len(known) - 1)]
        self._share = (self._lost - self._left) / np.maximum(self._right - self._left, 1)

    def bridged(self, rows: Array) -> Array:
        """Draw a line across each gap. Done alike to readings and regressors, it adds no bias."""
        if not len(self._lost):
            return rows
        rows = rows.copy()
        left = rows[..., self._left]
        right = rows[..., self._right]
        rows[..., self._lost] = np.nan_to_num(left + self._share * (right - left))
        return rows

    def kept(self, rows: Array) -> Array:
        return rows[..., self.seen] if len(self._lost) else rows


class Piece:
    """Scaled readings, which begin at sample `start` of an experiment's scaled inputs."""

    def __init__(
        self, inputs: Array, outputs: Array, start: int = 0, weights: Array | None = None
    ) -> None:
        """A process model's error in each reading counts by its entry of `weights`."""
        self.weights = weights
        self.inputs = inputs
        self.outputs = outputs
        self.start = start
        self.length = outputs.shape[1]
        self._shorter: dict[int, Piece] = {}

    def one_late(self, index: int, lag: int, before: int = 0) -> Array:
        """Return an input `lag` samples late, from `before` samples before the readings.

        Before the experiment it is taken to have been at its first value.
        """
        first = self.start - lag - before
        count = self.length + before
        held = min(max(-first, 0), count)
        recorded = self.inputs[index, max(first, 0) :][: count - held]
        late = np.empty(held + len(recorded))
        late[:held] = self.inputs[index, 0]
        late[held:] = recorded
        return late

    def late(self, lags: Array | int, before: int = 0) -> Array:
        """Return `one_late` for every input."""
        each = np.broadcast_to(lags, len(self.inputs))
        rows = [self.one_late(index, lag, before) for index, lag in enumerate(each)]
        return np.reshape(rows, (len(each), self.length + before))

    def cut(self, start: int, stop: int) -> "Piece":
        weights = None if self.weights is None else self.weights[start:stop]
        return Piece(self.inputs, self.outputs[:, start:stop], self.start + start, weights)

    def without_first(self, count: int) -> "Piece":
        """A search asks for the same few again and again, so they are kept with their gaps."""
        if count and count not in self._shorter:
            self._shorter[count] = self.cut(count, self.length)
        return self._shorter[count] if count else self

    def cropped(self, before: int) -> "Piece":
        """Return the piece with only its own inputs, and so many before them."""
        first = max(self.start - before, 0)
        inputs = self.inputs[:, first : self.start + self.length]
        return Piece(inputs, self.outputs, self.start - first)

    def weighted(self, rows: Array) -> Array:
        return rows if self.weights is None else rows * self.weights

    def with_outputs(self, outputs: Array) -> "Piece":
        return Piece(self.inputs, outputs, self.start)

    def of_output(self, index: int) -> "Piece":
        return self.with_outputs(self.outputs[index : index + 1])

    @cached_property
    def gaps(self) -> list[Gaps]:
        return [Gaps(row) for row in self.outputs]


def after_dead_time(pieces: Sequence[Piece], delay: int) -> list[Piece]:
    """Drop the first readings, which answer inputs from before the record."""
    fewest = 3  # readings that a piece must keep
    cut = [piece.without_first(max(delay - piece.start, 0)) for piece in pieces]
    return [piece for piece in cut if piece.length > fewest] or list(pieces)


def in_parts(pieces: Sequence[Piece], longest: int) -> list[Piece]:
    """Return the pieces, each cut evenly into parts of at most `longest` samples."""
    parts = []
    for piece in pieces:
        edges = np.linspace(0, piece.length, -(-piece.length // longest) + 1).astype(int)
        parts += [piece.cut(*ends) for ends in zip(edges, edges[1:], strict=False)]
    return parts


def most_exciting(pieces: list[Piece], samples: int) -> list[Piece]:
    """Return about so many samples of a long record: those in which the inputs move most."""
    if len(pieces) <= _MOST_SEARCHED_PIECES and sum(one.length for one in pieces) <= samples:
        return pieces
    parts = in_parts(pieces, samples)
    motion = np.array([one.late(0).var(axis=1) * np.isfinite(one.outputs).sum() for one in parts])
    chosen: list[int] = []
    while len(chosen) < len(parts):
        gathered = motion[chosen].sum(axis=0)
        long_enough = sum(parts[i].length for i in chosen) > samples / 2
        every_input_moves = (gathered >= motion.max(axis=0) / 4).all()
        if every_input_moves and (long_enough or len(chosen) >= _MOST_SEARCHED_PIECES):
            break
        merit = np.log(gathered + motion + 1e-9).sum(axis=1)
        merit[chosen] = -np.inf
        chosen.append(int(merit.argmax()))
    return [parts[index] for index in chosen]
