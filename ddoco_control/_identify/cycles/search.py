"""Which waves the loads have: those of a stated period, or of one that the record shows clearly."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.signal import find_peaks

from ..._base.checks import Array
from ..fits.noise import mean_square
from .regression import OutputRegression, Span, scanned

_MOST_WAVES = 24
_MOST_HARMONICS = 12  # of the shortest period; the others' reach as far
_MOST_TRIED = 100  # waves
_SAMPLES_TO_A_WAVE = 8
_MOST_SAMPLES = 4_000  # a longer record is judged on the means of blocks
_BLOCKS_TO_A_PERIOD = 4 * _MOST_HARMONICS
_STATED_PRICE = 2.0  # of an unknown: Akaike's, since the user says that there is a cycle
FEWEST_CYCLES = 2.5  # in the record, for one that is not stated
_SHORTEST_PERIOD = 4.0  # samples or blocks
_SUSPECT = 15.0  # a scan's peak, in -2 log likelihood, from which a period is tried
_CLEAR = 20.0  # in the score
_PEAKS = 2
_HIGHEST_RULING = 3  # the harmonic that may stand out most
_REPEATING = 0.1  # of its variance: an input that changes less from cycle to cycle is the cycle


class Waves(NamedTuple):
    periods: Array  # in samples
    frequencies: Array
    evidence: float = 0.0  # by how much they lower the score
    size: float = 0.0  # their largest standard deviation in an output


class _Judge:
    def __init__(self, spans: Sequence[Span], q: int, block: int) -> None:
        self.spans = [_in_blocks(span, block) for span in spans]
        outputs = range(len(spans[0].signals) - q)
        self.outputs = [OutputRegression(self.spans, q, i) for i in outputs]
        self.count = max(output.count for output in self.outputs)
        # Of the sparsest output: a quicker wave would pass for another in its readings.
        self._spacing = block * max(_spacing(self.spans, q + i) for i in outputs)
        self._unknowns = 2 * len(outputs) * len({span.experiment for span in spans})  # of a wave

    def misfit(self, frequencies: Array) -> float:
        return sum(output.fitted(frequencies).misfit for output in self.outputs)

    def waves(self, periods: Array, price: float) -> Waves:
        """Return the harmonics that earn this price for each of their unknowns."""
        tried = self._harmonics(periods)
        gains = np.sum([output.fitted(tried).gains for output in self.outputs], axis=0)
        gains[np.isclose(tried[:, None], 2 * np.pi / periods).any(axis=1)] = np.inf
        strongest = np.argsort(-gains)[:_MOST_WAVES]
        kept = tried[np.sort(strongest[gains[strongest] > price * self._unknowns])]
        fits = [output.fitted(kept) for output in self.outputs]
        gained = self.misfit(np.zeros(0)) - sum(fit.misfit for fit in fits)
        evidence = gained - price * self._unknowns * len(kept)
        return Waves(periods, kept, evidence, max(fit.size for fit in fits))

    def _harmonics(self, periods: Array) -> Array:
        """Two that the record cannot tell apart count as one."""
        highest = min(_MOST_HARMONICS / periods.min(), 0.5 / self._spacing) + 1e-9
        rates = [
            np.arange(1, np.clip(highest * one, 1, _MOST_TRIED) // 1 + 1) / one for one in periods
        ]
        by_order = sorted((k, rate) for own in rates for k, rate in enumerate(own))
        length = max(np.ptp(span.times) for span in self.spans) + 1
        kept: list[float] = []
        for k, rate in by_order:
            if all(abs(rate - other) > (0.5 / length if k else 1e-12) for other in kept):
                kept.append(rate)
        affordable = 2 * len(self.outputs) * self.count // (_SAMPLES_TO_A_WAVE * self._unknowns)
        most = max(min(affordable, _MOST_TRIED), len(periods))
        return 2 * np.pi * np.sort(kept[:most])

    def sharpened(self, found: Waves, width: float) -> Array:
        """Return the period near this one, within `width` of frequency, that fits best."""
        reach = width / found.frequencies.min() / 2
        best = minimize_scalar(
            lambda factor: self.misfit(factor * found.frequencies),
            bounds=(1 - reach, 1 + reach),
            options={"xatol": reach / 300},
        )
        return found.periods / best.x


def _spacing(spans: Sequence[Span], signal: int) -> float:
    steps = np.concatenate(
        [np.diff(np.flatnonzero(np.isfinite(one.signals[signal]))) for one in spans]
    )
    return float(np.median(steps)) if len(steps) else 1.0


def _in_blocks(span: Span, block: int) -> Span:
    count = len(span.times) // block
    signals = span.signals[:, : count * block].reshape(len(span.signals), count, block)
    seen = np.isfinite(signals).sum(axis=2)
    means = np.where(seen, np.nansum(signals, axis=2) / np.maximum(seen, 1), np.nan)
    return Span(means, span.experiment, span.times[: count * block : block])


def _block(spans: Sequence[Span]) -> int:
    return -(-sum(len(span.times) for span in spans) // _MOST_SAMPLES)


def stated_waves(spans: Sequence[Span], q: int, periods: Array) -> Waves:
    block = max(min(_block(spans), int(periods.min() // _BLOCKS_TO_A_PERIOD)), 1)
    return _Judge(spans, q, block).waves(periods, _STATED_PRICE)


def clear_waves(spans: Sequence[Span], q: int, day: float | None) -> Waves | None:
    """Return those of the likeliest period, if it is clear. A `day` of samples is always tried."""
    longest = max(spans, key=lambda span: len(span.times))
    block = _block(spans)
    length = len(longest.times) // block
    if length < FEWEST_CYCLES * _SHORTEST_PERIOD:
        return None
    judge = _Judge([longest], q, block)
    price = np.log(judge.count + 1)
    shortest = _SHORTEST_PERIOD * block
    slowest = len(longest.times) / FEWEST_CYCLES

    def may_be(period: float) -> bool:
        return shortest <= period <= slowest and not repeating(spans, q, period).any()

    found = [judge.waves(np.array([day]), price)] if day and may_be(day) else []
    gains = np.sum([one.scan(longest.experiment, length) for one in judge.outputs], axis=0)
    frequencies = scanned(length) / block
    gains[frequencies < 2 * np.pi / slowest] = 0.0
    peaks = find_peaks(gains, _SUSPECT + 2 * len(judge.outputs))[0]
    strongest = peaks[np.argsort(-gains[peaks])[:_PEAKS]]
    periods = np.outer(2 * np.pi / frequencies[strongest], np.arange(1, _HIGHEST_RULING + 1))
    if guesses := [judge.waves(np.array([one]), price) for one in periods.ravel() if may_be(one)]:
        guess = max(guesses, key=lambda one: one.evidence)
        free = judge.waves(judge.sharpened(guess, 2 * frequencies[1]), price)
        # Its period is one more unknown, and the best of many.
        found.append(free._replace(evidence=free.evidence - 3 * price))
    best = max(found, key=lambda one: one.evidence, default=None)
    if best is None or best.evidence < _CLEAR:
        return None
    return stated_waves(spans, q, best.periods)._replace(evidence=best.evidence)


def repeating(spans: Sequence[Span], q: int, period: float) -> Array:
    """Mark the inputs and disturbances that do much the same in every cycle."""
    changes = [np.zeros((q, 0))]
    for signals, _, times in spans:
        later = times >= times[0] + period
        before = [np.interp(times[later] - period, times, row) for row in signals[:q]]
        changes.append(signals[:q, later] - before)
    whole = np.hstack(changes)
    variances = np.hstack([span.signals[:q] for span in spans]).var(axis=1)
    return (mean_square(whole) < _REPEATING * variances / 2) & bool(whole.size)
