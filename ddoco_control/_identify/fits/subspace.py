"""First guesses of a state-space model, from a long ARX predictor.

This is Chiuso's predictor-based subspace method (PBSID). Feedback does not bias it, and the plant
need not be stable.
"""

from collections.abc import Sequence

import numpy as np

from ..._base.checks import Array
from ..._data.hankel import flat, windows
from ..._model.dynamics import Dynamics
from ..._numerics.normal import solve_definite
from .criterion import LEAST_VARIANCE
from .pieces import Piece

_DEPTH = 40
_MOST_REGRESSORS = 200
_SAMPLES_TO_A_REGRESSOR = 4
# A smooth input leaves the predictor open in the band that it lacks. So each guess is made as if
# every past signal had white noise, of this many times the innovations' variance.
_BLURS = (0.5, 50.0)
_SHARP_DROP = 3.0  # from one singular value to the next


class Subspace:
    """The directions in which the past predicts the next outputs, strongest first.

    A signal is a row of weights on a window: the past, oldest first; the present; and a constant.
    """

    def __init__(self, pieces: Sequence[Piece], lags: Array, feedthrough: bool) -> None:
        q = len(lags)
        self._signals = q + len(pieces[0].outputs)
        samples = sum(piece.length for piece in pieces)
        affordable = min(_MOST_REGRESSORS, samples // _SAMPLES_TO_A_REGRESSOR) // self._signals
        self._depth = max(min(_DEPTH, affordable, max(one.length for one in pieces) // 2), 1)
        past = self._depth * self._signals
        self._gram = np.zeros((past + self._signals + 1,) * 2)
        for block in windows([_bridged(piece, lags) for piece in pieces], self._depth + 1):
            rows = np.column_stack([flat(block), np.ones(len(block))])
            self._gram += rows.T @ rows
        count = self._gram[-1, -1]
        self._gram /= max(count, 1)
        picks = np.eye(len(self._gram))
        self._inputs = picks[[*range(past, past + q), -1]]
        self._direct = np.append(np.full(q, feedthrough), True)
        self._outputs = picks[past + q : -1]

        known = np.vstack([picks[:past], self._inputs[self._direct]])
        errors = self._outputs - self._regressed(self._outputs, known) @ known
        squares = count * np.sum(errors @ self._gram * errors, axis=1).clip(0)
        self.variances = squares / max(count - len(known), 1) + LEAST_VARIANCE  # of innovations
        blurs = np.multiply(_BLURS, np.exp(np.log(self.variances).mean()))
        found = [self._states(self._regressed(self._outputs, known, blur)) for blur in blurs]
        self.singular_values = found[0][0]
        self._bases = [basis for _, basis in found]
        self.largest_order = len(self.singular_values)

    def _regressed(self, wanted: Array, known: Array, blur: float = 0.0) -> Array:
        products = known @ self._gram
        normal = products @ known.T + blur * np.eye(len(known))
        return solve_definite(normal, products @ wanted.T, 1e-12).T

    def _states(self, predictor: Array) -> tuple[Array, Array]:
        """Return the singular values, and the states as weights on the past."""
        past = self._depth * self._signals
        in_noise_levels = predictor[:, :past] / np.sqrt(self.variances)[:, None]
        ahead = np.zeros((self._depth, *in_noise_levels.shape))
        for k, first in enumerate(range(0, past, self._signals)):
            ahead[k, :, first:] = in_noise_levels[:, : past - first]
        ahead = ahead.reshape(-1, past)
        means = self._gram[:past, -1]
        covariance = self._gram[:past, :past] - np.outer(means, means)
        strengths, mixes = np.linalg.eigh(ahead @ covariance @ ahead.T)
        sizes = np.sqrt(strengths[::-1].clip(1e-16 * strengths[-1] + 1e-100))
        return sizes, mixes.T[::-1] @ ahead / np.sqrt(sizes * sizes[0])[:, None]

    def guesses(self, order: int) -> list[Dynamics]:
        """Return dynamics whose last input is the constant 1."""
        return [self._guess(basis[:order]) for basis in self._bases if order <= len(basis)]

    def _guess(self, basis: Array) -> Dynamics:
        order = len(basis)
        states = np.pad(basis, ((0, 0), (0, self._signals + 1)))
        known = np.vstack([states, self._inputs[self._direct]])
        shown = self._regressed(self._outputs, known)
        D = np.zeros((len(shown), len(self._inputs)))
        D[:, self._direct] = shown[:, order:]
        innovations = self._outputs - shown @ known
        known = np.vstack([states, self._inputs, innovations])
        moved = self._regressed(np.roll(states, self._signals, axis=1), known)
        B = moved[:, order : order + len(self._inputs)]
        return Dynamics(moved[:, :order], B, shown[:, :order], D)

    def evident_order(self) -> int:
        """Return the last place where the singular values drop sharply."""
        values = self.singular_values[: self.largest_order // 2 + 1]
        return int(np.flatnonzero(np.append(True, values[:-1] > _SHARP_DROP * values[1:]))[-1])


def _bridged(piece: Piece, lags: Array) -> Array:
    """Interpolate lost readings. Only the first guess sees these values; the fit does not."""
    outputs = [gaps.bridged(row) for gaps, row in zip(piece.gaps, piece.outputs, strict=True)]
    return np.vstack([piece.late(lags), *outputs])
