"""From logged times to a sampling period, and the place of each sample."""

import numpy as np

from ..._base.checks import Array, warn

_TICKS = (1.0, 0.1, 0.01, 1e-3, 1e-4, 1e-5, 1e-6)
RESAMPLE = "Pass `resample=` with a period in seconds to lay the log on one"


def sampling(times: Array, rows: Array, name: str) -> tuple[float, Array]:
    """Return the period, and the number of periods from each sample to the next."""
    steps = np.diff(times)
    if not steps.all():
        raise ValueError(
            f"{name} stands still at row {rows[steps.argmin() + 1]}. Remove the repeated rows, or "
            "split the log there; to ignore the clock, pass `time=False` and `dt`."
        )
    typical = np.sort(steps)[(len(steps) - 1) // 2]
    typical = steps[np.abs(steps / typical - 1) < 0.5].mean()
    periods = steps / typical
    # A late sample is followed by an early one; a gap is not.
    beside = np.minimum(np.append(periods[1:], 1), np.append(1, periods[:-1]))
    gaps = (periods > 1.5) & (periods + np.minimum(beside, 1) > 2.5)
    regular = periods[~gaps]
    span = min(len(regular), 25)
    pace = np.convolve(regular, np.ones(span) / span, "valid")
    if gaps.mean() > 0.3 or np.abs(pace / regular.mean() - 1).max() > 0.12:
        at = int(np.abs(periods - 1).argmax())
        raise ValueError(
            f"{name} is not evenly spaced: the step is {typical:g} as a rule, and {steps[at]:g} "
            f"at row {rows[at + 1]}. {RESAMPLE}, or use a part of it."
        )
    if (extra := periods[1:] + periods[:-1] < 1.1).any():
        warn(
            f"{name} has a row between two samples, row {rows[extra.argmax() + 1]}, which counts "
            f"as a sample. {RESAMPLE} by its times."
        )
    period = nominal(steps[~gaps])
    return period, np.where(gaps, np.maximum(np.round(steps / period), 2), 1)


def coarse_sampling(times: Array, unit: float | None) -> tuple[float, Array] | None:
    """Return the same for stamps that are too coarse to show single steps, or None.

    Such stamps round an even clock, so any number of rows always spans the same time, to a tick.
    Samples lost at random do not.
    """
    steps = np.diff(times)
    if len(steps) < 8 or not steps.any():
        return None
    tick = _tick(times, unit)
    long = float(np.quantile(steps, 0.95))
    # A serial monitor stamps lines as they arrive, several at a time.
    bunched = bool((steps <= 0.15 * long).mean() > 0.1)
    tick = max(tick, long) if bunched else tick
    if not tick:
        return None
    gaps = steps > max(np.median(steps), tick * bunched) + (2.5 if bunched else 1.5) * tick
    period = float(steps[~gaps].mean())
    odd = int((np.abs(steps[~gaps] - np.median(steps)) > 0.5 * tick).sum())
    if odd < 3 or gaps.mean() > 0.05 or not 0 < period < 2.5 * tick:
        return None
    elapsed = np.append(0, np.cumsum(np.where(gaps, period, steps)))
    window = min(max(8 * len(steps) // odd, 25), len(steps) // 2)
    spans = elapsed[window:] - elapsed[:-window]
    allowed = (
        tick * (1 + (odd >= 16) + bunched + min(gaps.sum(), 1)) + bunched * 0.05 * spans.mean()
    )
    if np.ptp(spans) > 1.001 * allowed:
        return None
    # A row on which the stamp has just moved is nearest to its true time.
    moved = np.append(False, (steps > 0.5 * tick) | (period > tick)) & ~np.append(False, gaps)
    runs = np.append(0, np.cumsum(gaps))[moved]
    index = np.flatnonzero(moved)
    index = index - (np.bincount(runs, index) / np.maximum(np.bincount(runs), 1))[runs]
    if not index.any():
        return None
    slope = float(index @ times[moved] / (index @ index))
    period = _rounded(slope, 2 * tick / len(steps), 0.01, (2, 3))
    # The runs either side of a gap tell its length better than its two stamps do.
    runs = np.append(0, np.cumsum(gaps))
    strides = np.ones(len(steps))
    starts = np.bincount(runs, times - period * np.arange(len(times))) / np.bincount(runs)
    strides[gaps] += np.maximum(np.round(np.diff(starts) / period), 1)
    return period, strides


def period_of(times: Array) -> float:
    """Return the period of a simulation's time points, which must have no gap."""
    steps = np.diff(times)
    if not len(steps) or np.ptp(steps) > 1e-6 * steps.mean():
        raise ValueError("The response's times are not evenly spaced. Simulate on an even grid.")
    return nominal(steps)


def nominal(steps: Array) -> float:
    """Return the mean step, or the round figure that an unsteady clock was aiming at."""
    return _rounded(float(steps.mean()), float(np.ptp(steps)), 0.003)


def _rounded(mean: float, doubt: float, share: float, digits: tuple[int, ...] = (2,)) -> float:
    for rounded in (float(f"{mean:.{count}g}") for count in digits):
        if abs(rounded - mean) <= min(share * mean, doubt):
            return rounded
    return float(f"{mean:.12g}")


def _tick(times: Array, unit: float | None) -> float:
    """Return the last digit in which the times are written, or 0."""
    elapsed = times[:100_000] - times[0]
    for tick in (60.0, *_TICKS) if unit is None else (unit * tick for tick in _TICKS):
        if np.abs(elapsed / tick - np.round(elapsed / tick)).max() < 1e-3:
            return tick
    return 0.0
