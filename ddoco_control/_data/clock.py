"""From logged times to a sampling period, and the place of each sample."""

import numpy as np

from .._checks import Array


def sampling(times: Array, rows: Array, name: str) -> tuple[float, Array]:
    """Return the period, and the number of periods from each sample to the next."""
    if len(times) < 2:
        raise ValueError(f"{name} has fewer than two samples. Record for longer.")
    steps = np.diff(times)
    if (steps <= 0).any():
        at = int((steps < 0 if (steps < 0).any() else steps == 0).argmax())
        fault = "runs backward" if steps[at] < 0 else "stands still"
        raise ValueError(
            f"{name} {fault} at row {rows[at + 1]}. Sort the rows or remove the repeated ones, or "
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
            f"at row {rows[at + 1]}. Resample the log at one rate, or use a part of it."
        )
    period = _nominal(steps[~gaps])
    return period, np.where(gaps, np.maximum(np.round(steps / period), 2), 1)


def period_of(times: Array) -> float:
    """Return the period of a simulation's time points, which must have no gap."""
    steps = np.diff(times)
    if not len(steps) or np.ptp(steps) > 1e-6 * steps.mean():
        raise ValueError("The response's times are not evenly spaced. Simulate on an even grid.")
    return _nominal(steps)


def _nominal(steps: Array) -> float:
    """Return the mean step, or the round figure that a jittering clock was aiming at."""
    mean = float(steps.mean())
    rounded = float(f"{mean:.2g}")
    if abs(rounded - mean) <= min(0.003 * mean, np.ptp(steps)):
        return rounded
    return float(f"{mean:.12g}")
