"""A test that sizes itself.

Each input switches between a high and a low level, after holds of random length. Moves and holds
start small and grow, until a quick fit shows the plant. From then on the holds follow the plant's
own time, the moves fill half the outputs' room, and the fit's prediction turns any move that would
leave that room. That also holds an integrator.
"""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from .._checks import MAX_SAMPLES, Array, quoted, whole_number
from .._control.limits import Bounds
from .._data.record import Record, unstacked
from .._report import named
from .clock import Timer
from .guard import Guard
from .knowledge import QuickFit, is_enough, quick_fit

# Moves are to either side of the centre, and in shares of the input's range.
_FIRST_MOVE = 0.02
_LARGEST_BLIND_MOVE = 0.2  # of an input that has not been seen to act
_LARGEST_MOVE = 0.4
_GROWTH = 2.0  # of a move, from one fit to the next
_FIRST_HOLD = 4  # samples
_LONGEST_HOLD = 0.3  # of the time so far
_HOLDS = (
    0.5,
    1.6,
    0.25,
    1.0,
    2.0,
    0.7,
)  # in the plant's own time; some show the gain, some the lag
_SIZES = (1.0, 1.0, 0.55)  # a third level shows a curve, and lost motion
_ROOM = 0.55  # the share of the way to an output's limit that the test may use
_LOOK_AHEAD = 0.4  # lags, beyond the dead time
_REFIT = 1.3  # times the length at the last fit
_FIRST_FIT = 20  # samples
_LEAST_LENGTH = 8.0  # in the plant's own time; from then on the fit says whether it is enough
_PATIENCE = 7.0  # times that length, for one input, after which more samples would help little
_FEWEST_SAMPLES = 120
_MOST_UNANSWERED = 4_000  # samples
_MOST_LOST = 30  # readings in a row


class BlindError(RuntimeError):
    """The test cannot keep an output within its limits without its readings."""


class Experiment:
    def __init__(
        self, like: Record, bounds: Bounds, start: Array, most: int | None, clock: Timer
    ) -> None:
        m = len(start)
        self._ranges = (bounds.high - bounds.low)[:m]
        if free := [like.input_labels[j] for j in np.flatnonzero(~np.isfinite(self._ranges))]:
            raise ValueError(
                f"A test sizes its moves by the inputs' limits, and {quoted(free)} lacks one. Give "
                "the rig `limits` like Limits(inputs=(0, 100))."
            )
        if held := [like.input_labels[j] for j in np.flatnonzero(self._ranges == 0)]:
            raise ValueError(f"The limits of {quoted(held)} leave it no room to move. Widen them.")
        self._like = like
        self._bounds = bounds
        self._clock = clock
        self._most = MAX_SAMPLES if most is None else whole_number(most, "samples")
        self._random = np.random.default_rng(0)
        self._rows: list[Array] = []
        self._lost = np.zeros(len(like.outputs))
        self._z_hat = np.full(len(like.outputs), np.nan)  # each output's first reading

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
        self._next_verdict = _FEWEST_SAMPLES
        self._worker = ThreadPoolExecutor(2)
        self._fitting: Future[QuickFit | None] | None = None
        self._judging: Future[bool] | None = None
        self._ended_early: list[str] | None = None  # the inputs that had shown nothing by then

    def first_input(self) -> Array:
        return self._wanted.copy()

    def next_input(self, u: Array, disturbances: Array, y: Array) -> Array | None:
        """Take one sample. Return the next input, or None at the end."""
        self._rows.append(np.concatenate([u, disturbances, y]))
        self._watch(y)
        if self._guard:
            self._guard.take(u, y)
        self._refit(y)
        if self._is_over():
            return None
        now = len(self._rows)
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

    def _watch(self, y: Array) -> None:
        self._z_hat = np.where(np.isnan(self._z_hat), y, self._z_hat)
        self._lost = (self._lost + 1) * np.isnan(y)
        if self._lost.max() >= _MOST_LOST:
            raise BlindError(
                f"Output {self._like.output_labels[self._lost.argmax()]!r} gave no reading for "
                f"{_MOST_LOST} samples, so the test was stopped. Check the sensor and the link."
            )

    def _switched(self, which: Array) -> Array:
        """Return the input with these of its entries on their other side."""
        m = len(which)
        low, high = self._bounds.low[:m], self._bounds.high[:m]
        middle = np.clip(self._centre, low + self._moves, high - self._moves)
        sizes = np.array(_SIZES)[self._switches // 2 % len(_SIZES)]
        return np.where(which, middle - self._signs * sizes * self._moves, self._wanted)

    def _hold(self, j: int) -> int:
        """Count a switch of an input, and return the samples until its next."""
        pair, second = divmod(self._switches[j], 2)
        self._switches[j] += 1
        longest = _FIRST_HOLD + _LONGEST_HOLD * len(self._rows)
        if np.isfinite(self._times[j]):
            share = _HOLDS[(self._switches[j] + pair // 3 + 2 * j) % len(_HOLDS)]
            hold = min(share * self._times[j], longest)
        elif second:  # a blind move is undone, in case the plant integrates
            return int(self._blind_holds[j])
        else:
            hold = longest * self._random.uniform(0.4, 1.0)
            self._blind_holds[j] = round(hold)
        return max(round(hold * self._random.uniform(0.85, 1.15)), 1)

    @property
    def _signals(self) -> Array:
        return np.transpose(self._rows)

    def _start(self, work: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """In real time the samples go on meanwhile. A simulation waits, and so is repeatable."""
        job = self._worker.submit(work, *arguments)
        if not self._clock.is_real:
            job.result()
        return job

    def _band(self) -> tuple[Array, Array]:
        """Return the range in which to keep the outputs."""
        m = len(self._moves)
        low, high = (self._z_hat + _ROOM * (bound[m:] - self._z_hat) for bound in self._bounds[:2])
        return low, high

    def _refit(self, y: Array) -> None:
        now = len(self._rows)
        low, high = self._band()
        surprised = ((y < low) | (y > high)).any() and now >= self._next_fit / _REFIT + _FIRST_HOLD
        if self._fitting is None and (now >= self._next_fit or surprised):
            self._next_fit = round(_REFIT * now)
            self._fitting = self._start(quick_fit, self._signals, len(self._moves), len(y))
        if self._fitting and self._fitting.done():
            self._adopt(self._fitting.result())
            self._fitting = None
        elif self._guard and self._guard.is_spent:
            self._adopt(self._fit)

    def _adopt(self, fit: QuickFit | None) -> None:
        signals = self._signals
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
        window = round((delays + _LOOK_AHEAD * np.minimum(lags, 10 * (delays + 2))).max()) + 3
        # Within a dead time and a little more, no guard can turn a move.
        unturned = min(window + round(delays.max()), round((delays + lags).max()) + 1)
        effects = np.abs(fit.steps(unturned + 1)).max(axis=2) + 1e-100
        sharers = np.sqrt(fit.clear.sum(axis=1, keepdims=True).clip(1))
        allowed = ((band[1] - band[0])[:, None] / 2 / sharers / effects).min(axis=0)
        sized = np.min([allowed, grown, _LARGEST_MOVE * self._ranges], axis=0)
        self._moves = np.where(acts, sized, blind)
        self._times = np.where(acts, delays + lags + 1, np.inf)
        self._fit = fit
        self._guard = Guard(fit, signals, window, band, self._bounds, self._moves)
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
        now = len(self._rows)
        if self._judging is None and now >= max(self._next_verdict, self._least_length):
            self._next_verdict = round(_REFIT * now)
            self._judging = self._start(is_enough, unstacked(self._signals, self._like))
        if self._judging and self._judging.done():
            if self._judging.result():
                return True
            self._judging = None
        idle = [self._like.input_labels[j] for j in np.flatnonzero(np.isinf(self._times))]
        patience = _PATIENCE * max(self._least_length * np.sqrt(len(self._times)), _FEWEST_SAMPLES)
        if now < min(self._most, _MOST_UNANSWERED if idle else patience):
            return False
        self._ended_early = idle
        return True

    def shortfall(self, record: Record) -> str:
        """Say why the record is not enough, if the test ran out of samples or of patience."""
        if self._ended_early is None or is_enough(record):
            return ""
        if self._ended_early:
            return (
                f"The test ended after {len(record)} samples, in which no output clearly answered "
                f"{quoted(self._ended_early)}. Check the wiring and `start`, or allow more "
                "`samples`."
            )
        return (
            f"The test ended after {len(record)} samples, before the plant was known well enough, "
            "so a design from it may be gentle. Allow more `samples`, or wider `limits`."
        )

    def describe(self) -> str:
        now = len(self._rows)
        labels = self._like.input_labels
        text = f"Testing: sample {now:,}; moves of ± {named(labels, self._moves, '{:.3g}')}; "
        if self._fit is None:
            return text + "no clear answer yet"
        delay, lag = (times.max() * self._like.dt for times in self._fit.times(self._moves))
        left = max(self._next_verdict, self._least_length) - now
        text += f"dead time {delay:.3g} s, lag {lag:.3g} s"
        return text + (
            f"; at least {left * self._like.dt:.0f} s to go" if 0 < left < np.inf else ""
        )

    def close(self) -> None:
        self._worker.shutdown(wait=False, cancel_futures=True)
