"""A first guess at each input's dead time and pace: every dead time is tried, by correlation."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from ..._base.checks import Array
from ..._numerics.extension import lfilter
from ..._numerics.normal import solve_definite
from .criterion import dead_time_price
from .noise import Noise
from .pieces import Piece
from .polynomials import FLOOR

_ROUNDS = 3  # in which several inputs take turns
_SUSPECT_DELAY = 0.03  # of the piece: a longer dead time may be another input's move, repeated
_GUESSED_DAMPING = 0.25
_FEWEST_ANSWERING = 8  # readings after the dead time


class Guess(NamedTuple):
    denominators: list[Array]  # for each input
    delays: Array
    strengths: Array  # the standard deviation of each input's share of the output
    residual: Array


def lags(length: int) -> list[Array]:
    """Return first-order denominators, from half a sample to so slow that they integrate."""
    return [np.array([1, -np.exp(-1 / time)]) for time in np.geomspace(0.5, max(length, 10), 10)]


def resonances(length: int) -> list[Array]:
    frequencies = np.geomspace(min(25 / length, 1.0), 2.5, 14)
    poles = np.exp(frequencies * (1j - _GUESSED_DAMPING))
    return [np.array([1, -2 * pole.real, abs(pole) ** 2]) for pole in poles]


def longest_delay(length: int) -> int:
    """Return the longest dead time that so many readings can show."""
    return max(length - _FEWEST_ANSWERING, 0)


class _Regressors:
    """One input through each denominator, ready to be correlated with readings at any lag.

    A constant and the denominator's own transient are projected out, since the start is unknown.
    """

    def __init__(self, moves: Array, denominators: Sequence[Array], nuisances: Array) -> None:
        self._length = len(moves)
        self._size = next_fast_len(2 * self._length, real=True)
        self._nuisances = nuisances  # (denominator, 2, time), orthonormal
        self._runs = np.array([lfilter([1.0], F, moves + FLOOR) for F in denominators])
        self._spectra = rfft(self._runs, self._size).conj()
        whole = np.cumsum(self._runs**2, axis=1)[:, ::-1]
        self._along = np.stack([self._by_lag(nuisances[:, k]) for k in range(2)], axis=1)
        energy = whole - np.sum(self._along**2, axis=1)
        self._energy = np.maximum(energy, 1e-3 * energy.max(axis=1, keepdims=True) + 1e-200)

    def _by_lag(self, rows: Array) -> Array:
        return irfft(self._spectra * rfft(rows, self._size), self._size)[:, : self._length]

    def left(self, readings: Array) -> Array:
        """Return the sum of squares that is left, for each denominator and lag."""
        taken = self._nuisances @ readings
        whole = readings @ readings
        squares = whole - np.sum(taken**2, axis=1, keepdims=True)
        correlations = self._by_lag(readings) - (taken[:, None] @ self._along)[:, 0]
        return np.maximum(squares - correlations**2 / self._energy, 1e-9 * whole + 1e-200)

    def rows(self, denominator: int, lag: int) -> Array:
        """Return that response and its transient."""
        late = np.append(np.zeros(lag), self._runs[denominator])[: self._length]
        return np.array([late, self._nuisances[denominator, 1]])


def _nuisances(denominators: Sequence[Array], length: int) -> Array:
    pulse = np.eye(1, length)[0] + FLOOR
    transients = np.array([lfilter([1.0], F, pulse) for F in denominators])
    transients -= transients.mean(axis=1, keepdims=True)
    transients /= np.linalg.norm(transients, axis=1, keepdims=True)
    return np.stack([np.full(transients.shape, length**-0.5), transients], axis=1)


def scan(
    piece: Piece, noise: Noise, denominators: Sequence[Array], shortest: Array, longest: Array
) -> Guess:
    """Return the best denominator and dead time for each input, under this noise model.

    The inputs take turns to explain what the others leave.
    """
    length = piece.length
    count = len(piece.inputs)
    y = piece.gaps[0].bridged(piece.outputs[0])
    y = lfilter(noise.D, noise.C, y - y[:5].mean())
    y -= y.mean()
    inputs = piece.late(0)
    moves = lfilter(noise.D, noise.C, inputs - inputs[:, :1])
    nuisances = _nuisances(denominators, length)
    responses = [_Regressors(row, denominators, nuisances) for row in moves]
    delays = np.arange(length) - 1
    prices = dead_time_price(delays)

    def in_turns(longest_of_rounds: list[Array]) -> Guess:
        chosen, lag = np.zeros((2, count), int)
        rows = np.zeros((count, 2, length))
        flat = rows.reshape(-1, length)
        gram = np.zeros((count, 2, len(flat)))
        weights = np.zeros((count, 2))
        for most, j in itertools.product(longest_of_rounds, range(count)):
            others = weights.ravel() @ flat - weights[j] @ rows[j]
            left = responses[j].left(y - others)
            scores = length * np.log(left.min(axis=0)) + prices
            scores[(delays < min(shortest[j], delays[-1])) | (delays > most[j])] = np.inf
            lag[j] = scores.argmin()
            chosen[j] = left[:, lag[j]].argmin()
            rows[j] = responses[j].rows(chosen[j], lag[j])
            rows[j] -= rows[j].mean(axis=1, keepdims=True)
            gram[j] = rows[j] @ flat.T
            products = gram.reshape(len(flat), -1)
            products[:, 2 * j : 2 * j + 2] = gram[j].T
            weights = solve_definite(products, flat @ y, 1e-9).reshape(count, 2)
        strengths = np.abs(weights[:, 0]) * rows[:, 0].std(axis=1)
        found = np.clip(lag - 1, shortest, longest)
        return Guess(
            [denominators[k] for k in chosen], found, strengths, y - weights.ravel() @ flat
        )

    def score(guess: Guess) -> float:
        squares = guess.residual @ guess.residual + 1e-200
        return length * np.log(squares) + dead_time_price(guess.delays).sum()

    if count == 1:
        return in_turns([longest])
    guess = in_turns([longest] * _ROUNDS)
    if guess.delays.max() <= _SUSPECT_DELAY * length:
        return guess
    prompt_first = in_turns([np.maximum(shortest, 0)] + [longest] * _ROUNDS)
    return min(guess, prompt_first, key=score)
