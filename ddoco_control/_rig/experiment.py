"""What every test has: its samples, the fits beside them, and the verdict that ends it."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from .._base.checks import MAX_SAMPLES, Array, quoted, whole_number
from .._data.record import Record, unstacked
from .._step.bounds import Bounds
from .clock import Timer
from .knowledge import is_enough
from .running import MOST_LOST

REFIT = 1.3  # times the length at the last fit
FEWEST_SAMPLES = 120
MOST_UNANSWERED = 4_000  # samples


class BlindError(RuntimeError):
    """The test cannot keep an output within its limits without its readings."""


class Experiment:
    def __init__(self, like: Record, bounds: Bounds, most: int | None, clock: Timer) -> None:
        self.ranges = (bounds.high - bounds.low)[: len(like.inputs)]
        if free := [like.input_labels[j] for j in np.flatnonzero(~np.isfinite(self.ranges))]:
            raise ValueError(
                f"A test sizes its moves by the inputs' limits, and {quoted(free)} lacks one. Give "
                "the rig `limits` like Limits(inputs=(0, 100))."
            )
        if held := [like.input_labels[j] for j in np.flatnonzero(self.ranges == 0)]:
            raise ValueError(f"The limits of {quoted(held)} leave it no room to move. Widen them.")
        self.like = like
        self.bounds = bounds
        self.rows: list[Array] = []  # of (inputs, disturbances, outputs)
        self.next_verdict = FEWEST_SAMPLES
        self._clock = clock
        self._most = MAX_SAMPLES if most is None else whole_number(most, "samples")
        self._lost = np.zeros(len(like.outputs))
        self._worker = ThreadPoolExecutor(2)
        self._judging: Future[bool] | None = None
        self._ended_early: list[str] | None = None  # the inputs that had shown nothing by then

    def take(self, u: Array, disturbances: Array, y: Array) -> None:
        self.rows.append(np.concatenate([u, disturbances, y]))
        self._lost = (self._lost + 1) * np.isnan(y)
        if self._lost.max() >= MOST_LOST:
            raise BlindError(
                f"Output {self.like.output_labels[self._lost.argmax()]!r} gave no reading for "
                f"{MOST_LOST} samples, so the test was stopped. Check the sensor and the link."
            )

    @property
    def signals(self) -> Array:
        return np.transpose(self.rows)

    def start(self, work: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """In real time the samples go on meanwhile. A simulation waits, and so is repeatable."""
        job = self._worker.submit(work, *arguments)
        if not self._clock.is_real:
            job.result()
        return job

    def is_over(self, least: float, most: float, idle: Array) -> bool:
        """Between those lengths a full fit decides. `idle` marks the inputs that show nothing."""
        now = len(self.rows)
        if self._judging is None and now >= max(self.next_verdict, least):
            self.next_verdict = round(REFIT * now)
            self._judging = self.start(is_enough, unstacked(self.signals, self.like))
        if self._judging and self._judging.done():
            if self._judging.result():
                return True
            self._judging = None
        if now < min(self._most, MOST_UNANSWERED if idle.any() else most):
            return False
        self._ended_early = [self.like.input_labels[j] for j in np.flatnonzero(idle)]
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

    def close(self) -> None:
        self._worker.shutdown(wait=False, cancel_futures=True)
