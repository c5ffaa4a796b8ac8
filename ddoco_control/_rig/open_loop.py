"""A test in open loop, which sizes itself.

Each input switches between a high and a low level, after holds of random length. Moves and holds
start small and grow, until a quick fit shows the plant. From then on the holds follow the plant's
own time, the moves fill half the outputs' room, and a guard turns any move that would leave that
room. That also holds an integrator, and a plant that coasts.
"""

from concurrent.futures import Future

import numpy as np

from .._base.checks import Array
from .._base.text import named
from .experiment import FEWEST_SAMPLES, REFIT, Experiment
from .guard import Guard
from .knowledge import QuickFit, quick_fit

# Moves are to either side of the centre, and in shares of the input's range.
_FIRST_MOVE = 0.02
_LARGEST_BLIND_MOVE = 0.2  # of an input that has not been seen to act
_LARGEST_MOVE = 0.4
_GROWTH = 2.0  # of a move, from one fit to the next
_FIRST_HOLD = 4  # samples
_LONGEST_HOLD = 0.3  # of the time so far
_HOLDS = (0.5, 1.6, 0.25, 1.0, 2.0, 0.7)  # in the plant's own time: for the gain, and for the lag
_BLIND_HOLDS = (0.6, 1.2, 0.6)  # these leave even a free mass where it was
_SIZES = (1.0, 1.0, 0.55)  # a third level shows a curve, and lost motion
_ROOM = 0.55  # the share of the way to an output's limit that the test may use
_LOOK_AHEAD = 0.4  # lags, beyond the dead time
_FIRST_FIT = 20  # samples
_LEAST_LENGTH = 8.0  # in the plant's own time; from then on the fit says whether it is enough
_PATIENCE = 7.0  # times that length, for one input, after which more samples would help little


class OpenLoopTest:
    def __init__(self, test: Experiment, start: Array) -> None:
        m = len(start)
        self._test = test
        self._ranges = test.ranges
        self._bounds = test.bounds
        self._random = np.random.default_rng(0)
        self._first_readings = np.full(len(test.like.outputs), np.nan)

        self._centre = start.copy()
        self._wanted = start.copy()
        self._moves = _FIRST_MOVE * self._ranges
        self._signs = -np.ones(m)
        self._blind_holds = np.full(m, _FIRST_HOLD)
        self._switches = np.zeros(m, int)
        self._next_switch = _FIRST_HOLD + np.arange(m)

        self._fit: QuickFit | None = None
        self._guard: Guard | None = None
        self._times = np.full(m, np.inf)  # each input's dead time and lag
        self._next_fit = _FIRST_FIT
        self._fitting: Future[QuickFit | None] | None = None

    def first_input(self) -> Array:
        return self._wanted.copy()

    def next_input(self, u: Array, disturbances: Array, y: Array) -> Array | None:
        """Take one sample. Return the next input, or None at the end."""
        self._test.take(u, disturbances, y)
        np.copyto(self._first_readings, y, where=np.isnan(self._first_readings))
        if self._guard:
            self._guard.take(u, y)
        self._refit(y)
        if self._is_over():
            return None
        now = len(self._test.rows)
        due = self._next_switch <= now
        proposed = self._switched(due)
        self._wanted = self._guard.safest(proposed, self._switched) if self._guard else proposed
        # An input that the guard has turned begins a new hold, on its new side.
        turned = self._wanted != proposed
        self._signs = np.where(due, -self._signs, self._signs)
        self._signs[turned] = np.where(self._wanted > self._centre, 1.0, -1.0)[turned]
        for j in np.flatnonzero(due | turned).tolist():
            self._next_switch[j] = now + self._hold(j)
        return self._wanted.copy()

    def _switched(self, which: Array) -> Array:
        """Return the input with these of its entries on their other side."""
        m = len(which)
        low, high = self._bounds.low[:m], self._bounds.high[:m]
        middle = np.clip(self._centre, low + self._moves, high - self._moves)
        sizes = np.array(_SIZES)[self._switches // 2 % len(_SIZES)]
        return np.where(which, middle - self._signs * sizes * self._moves, self._wanted)

    def _hold(self, j: int) -> int:
        """Count a switch of an input, and return the samples until its next."""
        switch = self._switches[j]
        self._switches[j] += 1
        longest = _FIRST_HOLD + _LONGEST_HOLD * len(self._test.rows)
        if np.isinf(self._times[j]):
            if not switch % len(_BLIND_HOLDS):
                self._blind_holds[j] = round(longest * self._random.uniform(0.4, 1.0))
            return round(_BLIND_HOLDS[switch % len(_BLIND_HOLDS)] * self._blind_holds[j])
        share = _HOLDS[(switch + 1 + switch // 6 + 2 * j) % len(_HOLDS)]
        hold = min(share * self._times[j], longest)
        return max(round(hold * self._random.uniform(0.85, 1.15)), 1)

    def _band(self) -> tuple[Array, Array]:
        """Return the range in which to keep the outputs."""
        m = len(self._moves)
        first = self._first_readings
        low, high = (first + _ROOM * (bound[m:] - first) for bound in self._bounds[:2])
        return low, high

    def _refit(self, y: Array) -> None:
        now = len(self._test.rows)
        low, high = self._band()
        surprised = ((y < low) | (y > high)).any() and now >= self._next_fit / REFIT + _FIRST_HOLD
        if self._fitting is None and (now >= self._next_fit or surprised):
            self._next_fit = round(REFIT * now)
            self._fitting = self._test.start(
                quick_fit, self._test.signals, len(self._moves), len(y)
            )
        if self._fitting and self._fitting.done():
            self._adopt(self._fitting.result())
            self._fitting = None
        elif self._guard and self._guard.is_spent:
            self._adopt(self._fit)

    def _adopt(self, fit: QuickFit | None) -> None:
        signals = self._test.signals
        m = len(self._moves)
        band = self._band()
        grown = self._moves * self._growth(signals[-len(band[0]) :], band[1] - band[0])
        # Dead time hides a move that is already too large, so a blind one grows slowly.
        share = _FIRST_MOVE * np.sqrt(signals.shape[1] / (2 * _FIRST_HOLD))
        blind = np.minimum(grown, self._ranges * min(share, _LARGEST_BLIND_MOVE))
        if fit is None or not fit.clear.any():
            self._moves = blind
            self._fit = self._guard = None
            self._times[:] = np.inf
            return
        acts = fit.clear.any(axis=0)
        delays, lags = fit.times(self._moves)
        hold = round(_LOOK_AHEAD * np.minimum(lags, 10 * (delays + 2)).max()) + 3
        # Within a dead time and a little more, no guard can turn a move.
        unturned = min(hold + 2 * round(delays.max()), round((delays + lags).max()) + 1)
        steps = np.abs(fit.steps(2 * unturned + 1))
        reached = steps[..., : unturned + 1].max(axis=2)
        effects = np.maximum(reached, steps.max(axis=2) - reached) + 1e-100  # if it coasts on
        sharers = np.sqrt(fit.clear.sum(axis=1, keepdims=True).clip(1))
        allowed = ((band[1] - band[0])[:, None] / 2 / sharers / effects).min(axis=0)
        sized = np.min([allowed, grown, _LARGEST_MOVE * self._ranges], axis=0)
        self._moves = np.where(acts, sized, blind)
        self._times = np.where(acts, delays + lags + 1, np.inf)
        self._fit = fit
        self._guard = Guard(fit, signals, hold, band, self._bounds, self._moves)
        self._centre = self._guard.centre(self._centre, signals[:m].mean(axis=1))

    def _growth(self, outputs: Array, room: Array) -> float:
        """Return by how much the moves may grow, for the swings that they have lately made."""
        recent = np.ma.masked_invalid(outputs[:, -max(outputs.shape[1] // 3, 2 * _FIRST_HOLD) :])
        used = np.nan_to_num(recent.ptp(axis=1).filled(0.0) / room).max()
        return float(np.clip(1 / (used + 1e-100), 1 / _GROWTH, _GROWTH))

    @property
    def _least_length(self) -> float:
        """An input that shows nothing to the quick fit may yet show to the full one, but later."""
        known = self._times[np.isfinite(self._times)]
        if not len(known):
            return np.inf
        unclear = len(known) < len(self._times)
        return _LEAST_LENGTH * known.max() * (1 + unclear)

    def _is_over(self) -> bool:
        least = self._least_length
        most = _PATIENCE * max(least * np.sqrt(len(self._times)), FEWEST_SAMPLES)
        return self._test.is_over(least, most, np.isinf(self._times))

    def describe(self) -> str:
        now = len(self._test.rows)
        labels = self._test.like.input_labels
        text = f"Testing: sample {now:,}; moves of ± {named(labels, self._moves, '{:.3g}')}; "
        if self._fit is None:
            return text + "no clear answer yet"
        delay, lag = (times.max() * self._test.like.dt for times in self._fit.times(self._moves))
        left = max(self._test.next_verdict, self._least_length) - now
        text += f"dead time {delay:.3g} s, lag {lag:.3g} s"
        return text + (
            f"; at least {left * self._test.like.dt:.0f} s to go" if 0 < left < np.inf else ""
        )

    def close(self) -> None:
        self._test.close()
