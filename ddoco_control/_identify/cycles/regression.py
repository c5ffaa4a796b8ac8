"""A quick model of each output, with waves: A y = B u + a level + waves + e.

It is linear in all its unknowns, so it judges a cycle before any search. Each experiment has a
level and waves of its own, since nothing says at what hour it began.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solve_triangular
from scipy.signal import lfilter

from ..._base.checks import Array
from ..._numerics.normal import solve_definite
from ..fits.criterion import LEAST_VARIANCE

_MOST_LAGS = 16
_MOST_REGRESSORS = 120
_SAMPLES_TO_A_REGRESSOR = 8
_RIDGE = 1e-10
_CLEAR = 5.0  # standard deviations
_OVERSAMPLING = 4  # of a scan's frequencies


class Span(NamedTuple):
    """Scaled (inputs, disturbances, outputs), and when they were logged."""

    signals: Array
    experiment: int
    times: Array  # in samples after the experiment's last


def waves(frequencies: Array, times: Array) -> Array:
    """Return a constant, the cosines and then the sines, as columns."""
    angles = np.outer(times, frequencies)
    sines = np.sin(angles) * ~np.isclose(frequencies, np.pi)  # there only rounding would be left
    return np.column_stack([np.ones(len(times)), np.cos(angles), sines])


def amplitudes(weights: Array) -> Array:
    """Return each wave's complex amplitude, from the weights on the columns of `waves`."""
    cosines, sines = np.split(weights[1:], 2)
    return cosines - 1j * sines


class Fitted(NamedTuple):
    misfit: float  # -2 log likelihood, and the price of A and B
    gains: Array  # by how much each wave lowers it
    size: float  # the standard deviation of what the waves add to the output
    mix: Array  # of the columns, which gives the errors


class Rows(NamedTuple):
    """One experiment's columns: the inputs now, each signal at each lag, and last the reading."""

    columns: Array
    times: Array


class OutputRegression:
    def __init__(self, spans: Sequence[Span], q: int, output: int) -> None:
        self._q = q
        self._output = output
        samples = sum(len(span.times) for span in spans)
        affordable = min(_MOST_REGRESSORS, samples // _SAMPLES_TO_A_REGRESSOR) // (q + 1) - 1
        self._depth = int(np.clip(affordable, 1, _MOST_LAGS))
        self._spans = [span for span in spans if len(span.times) > self._depth]
        self._experiments = self._rows(np.zeros(q, int))
        self.count = sum(len(rows.times) for rows in self._experiments.values())
        if self.count and (delays := self._dead_times()).any():
            prompt = self._experiments
            misfit = self.fitted(np.zeros(0)).misfit
            self._experiments = self._rows(delays)
            if self.fitted(np.zeros(0)).misfit > misfit:
                self._experiments = prompt

    def _rows(self, delays: Array) -> dict[int, Rows]:
        parts: dict[int, list[Rows]] = {}
        for span in self._spans:
            readings, latest, seen = self._readings(span)
            late = (np.arange(len(readings)) - delays[:, None]).clip(0)
            signals = np.vstack(
                [readings[latest], np.take_along_axis(span.signals[: self._q], late, 1)]
            )
            lagged = sliding_window_view(signals, self._depth + 1, axis=1)[..., ::-1]
            columns = np.roll(lagged.transpose(1, 2, 0).reshape(lagged.shape[1], -1), -1, axis=1)
            rows = Rows(columns[seen], span.times[self._depth :][seen])
            parts.setdefault(span.experiment, []).append(rows)
        return {
            number: Rows(*map(np.concatenate, zip(*own, strict=True)))
            for number, own in parts.items()
        }

    def _readings(self, span: Span) -> tuple[Array, Array, Array]:
        """Return them, where the latest one is at each sample, and which rows have their own.

        A lost one is held. A line across the gap would give the next one away.
        """
        readings = span.signals[self._q + self._output]
        seen = np.isfinite(readings)
        latest = np.maximum.accumulate(np.where(seen, np.arange(len(seen)), seen.argmax()))
        return np.nan_to_num(readings), latest, seen[self._depth :]

    def _dead_times(self) -> Array:
        """Return those that are beyond B's reach, from where the errors follow an input's moves."""
        span = max(self._spans, key=lambda one: len(one.times))
        columns, times = self._experiments[span.experiment]
        own = (times >= span.times[0]) & (times <= span.times[-1])
        errors = np.zeros(len(span.times))
        if own.sum() > 1:
            found = columns[own] @ self.fitted(np.zeros(0)).mix
            errors[np.searchsorted(span.times, times[own])] = found - found.mean()
        moves = np.diff(span.signals[: self._q], prepend=span.signals[: self._q, :1])
        size = 2 * len(errors)
        along = np.fft.irfft(np.fft.rfft(errors, size) * np.fft.rfft(moves, size).conj(), size)
        along = np.abs(along[:, : len(errors) // 4 + 1])
        is_clear = along.max(axis=1) > _CLEAR * errors.std() * np.linalg.norm(moves, axis=1)
        peaks = along.argmax(axis=1)
        return np.where(is_clear & (peaks > self._depth), peaks - self._depth // 2, 0)

    def fitted(self, frequencies: Array) -> Fitted:
        """Return the fit with these waves, and with the best number of lags."""
        q = self._q
        size = (q + 1) * (self._depth + 1)
        gram = np.zeros((size, size))
        shares = {}
        for number, (columns, times) in self._experiments.items():
            basis = waves(frequencies, times)
            shares[number] = solve_definite(basis.T @ basis, basis.T @ columns, _RIDGE)
            left = columns - basis @ shares[number]
            gram += left.T @ left
        used, weights, square = self._best_lags(gram)
        variance = square / max(self.count, 1) + LEAST_VARIANCE
        mix = np.r_[-weights, np.zeros(size - 1 - used), 1.0]
        A = self._denominator(mix)
        through = np.abs(np.exp(-1j * np.outer(frequencies, range(len(A)))) @ A)
        gains = np.zeros(len(frequencies))
        power = 0.0
        for number, own in shares.items():
            squares = np.abs(amplitudes(own @ mix)) ** 2 / 2
            gains += squares * len(self._experiments[number].times) / variance
            power = max(power, np.sum(squares / through**2))
        misfit = self.count * np.log(variance) + used * np.log(self.count + 1)
        return Fitted(misfit, gains, np.sqrt(power), mix)

    def _denominator(self, mix: Array) -> Array:
        return np.roll(mix, 1)[:: self._q + 1]

    def amplitudes(self, frequencies: Array) -> dict[int, Array]:
        """Return the waves in each experiment's readings, beyond the answer to these inputs."""
        mix = self.fitted(frequencies).mix
        found = {}
        for number, (columns, _) in self._experiments.items():
            parts = []
            for span in (one for one in self._spans if one.experiment == number):
                _, latest, seen = self._readings(span)
                held = waves(frequencies, span.times[latest])
                parts.append(
                    lfilter(self._denominator(mix), 1.0, held, axis=0)[self._depth :][seen]
                )
            basis = np.vstack(parts)
            basis[:, 0] = 1.0  # an integrator's A passes no level, and its ramp shows as one
            found[number] = amplitudes(
                solve_definite(basis.T @ basis, columns @ mix @ basis, _RIDGE)
            )
        return found

    def _best_lags(self, gram: Array) -> tuple[int, Array, float]:
        """Return how many columns are worth their price, their weights, and what they leave."""
        ridge = _RIDGE * (gram.diagonal() + 1.0)
        root = np.linalg.cholesky(gram + np.diag(ridge))
        squares = np.cumsum(root[-1, ::-1] ** 2)[::-1]
        choices = np.arange(self._q, len(gram), self._q + 1)
        scores = self.count * np.log(squares[choices]) + choices * np.log(self.count + 1)
        used = int(choices[scores.argmin()])
        mix = solve_triangular(root[:used, :used], root[-1, :used], trans="T", lower=True)
        return used, mix, float(squares[used])

    def scan(self, experiment: int, length: int) -> Array:
        """Return by how much one wave would lower -2 log likelihood, at `scanned(length)`.

        A long A can mimic a wave, so what the other columns explain of each is taken from it.
        """
        size = _OVERSAMPLING * length
        columns, times = self._experiments.get(experiment, Rows(np.zeros((0, 1)), np.zeros(0)))
        if len(times) < 2 * columns.shape[1]:
            return np.zeros(size // 2 + 1)
        placed = np.zeros((size, columns.shape[1]))
        places = np.round((times - times[0]) / np.diff(times).min()).astype(int)
        placed[places] = np.linalg.qr(columns - columns.mean(axis=0))[0]
        powers = np.abs(np.fft.rfft(placed, axis=0)) ** 2
        own = np.maximum(len(times) - powers[:, :-1].sum(axis=1), 1e-3 * len(times))
        return -len(times) * np.log1p(-np.minimum(2 * powers[:, -1] / own, 0.99))


def scanned(length: int) -> Array:
    """Return the frequencies of a scan of so many samples."""
    return 2 * np.pi * np.fft.rfftfreq(_OVERSAMPLING * length)
