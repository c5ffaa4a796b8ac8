"""First guesses of A and C for a noisy record, by past-output MOESP."""

from collections.abc import Sequence

import numpy as np

from ..._checks import Array
from ..exact.hankel import compress, flat, window_count, windows

_MOST_ROWS = 600


class Subspace:
    """The directions in which the past predicts the next `depth` outputs, strongest first."""

    def __init__(self, pieces: Sequence[Array], inputs: int, depth: int) -> None:
        signals = len(pieces[0])
        while depth > 2 and (
            window_count(pieces, 2 * depth) < 3 * depth * signals
            or 2 * depth * signals > _MOST_ROWS
        ):
            depth -= 1
        blocks = (
            np.hstack(
                [
                    np.ones((len(w), 1)),
                    flat(w[:, depth:, :inputs]),
                    flat(w[:, :depth]),
                    flat(w[:, depth:, inputs:]),
                ]
            )
            for w in windows([_bridged(piece) for piece in pieces], 2 * depth)
        )
        triangle, columns = compress(blocks, 2 * depth * signals + 1)
        past = slice(1 + depth * inputs, 1 + depth * (inputs + signals))
        predicted = triangle[past.stop :, past] / np.sqrt(max(columns, 1))
        self._directions, self.singular_values, _ = np.linalg.svd(predicted, full_matrices=False)
        self._outputs = signals - inputs
        self.largest_order = self._outputs * (depth - 1)

    def guess(self, order: int) -> tuple[Array, Array]:
        free = self._directions[:, :order]
        p = self._outputs
        return np.linalg.lstsq(free[:-p], free[p:], rcond=None)[0], free[:p]

    def evident_order(self) -> int:
        """Return the last place where the singular values drop sharply."""
        values = self.singular_values[: self.largest_order + 1]
        return int(np.flatnonzero(np.append(True, values[:-1] > 3 * values[1:]))[-1])


def _bridged(piece: Array) -> Array:
    """Interpolate lost readings. Only the first guess sees these values; the fit does not."""
    piece, time = piece.copy(), np.arange(piece.shape[1])
    for row in piece:
        lost = np.isnan(row)
        if lost.any() and not lost.all():
            row[lost] = np.interp(time[lost], time[~lost], row[~lost])
    return piece
