"""Values that a historian writes only when they change."""

import numpy as np

from ..._base.checks import Array
from ..time.period import nominal
from .readings import Readings


def logged_on_change(readings: Readings) -> Array:
    """Say of each signal whether an unwritten value means an unchanged one."""
    # Signals that only ever appear together have lost whole rows.
    if not readings.by_tag and (readings.unwritten == readings.unwritten[0]).all():
        return np.zeros(len(readings.values), bool)
    found = []
    for values, unwritten in zip(readings.values, readings.unwritten, strict=True):
        # A logger that writes every sample repeats a value now and then.
        repeats = (np.diff(values) == 0).sum() > 0.05 * (~unwritten).sum()
        runs = (np.diff(unwritten.astype(int)) > 0).sum()
        share = unwritten.mean()
        sparse = share > 0.8 or (share > 0.3 and runs > 2)
        found.append(readings.by_tag or (sparse and not repeats))
    inputs = np.array(found) & ~readings.is_output
    return inputs | (readings.is_output & inputs.any())


def grid_of(readings: Readings, dt: float | None) -> tuple[float, Array] | None:
    """Return the period that the times keep to, and the sample of each row; or None."""
    assert readings.clock
    times = readings.clock.seconds
    busiest = int((readings.unwritten.sum(axis=1) + len(times) * ~readings.is_output).argmin())
    own = times[~readings.unwritten[busiest]]
    if len(own) < 3:
        return None
    steps = np.diff(own)
    least = np.quantile(steps, 0.1)
    usual = steps[(steps < 1.5 * least) & (steps > 0.5 * least)]
    finest = np.diff(times)
    finest = np.quantile(finest[finest >= min(0.1 * least, finest.max())], 0.1)
    # An output may be logged more slowly than an input.
    fastest = np.diff(times[~readings.unwritten[readings.unwritten.sum(axis=1).argmin()]])
    slower = np.median(fastest) < 0.75 * least
    for period in (dt, *((finest,) if slower else ()), nominal(usual)):
        if period:
            counts = np.round(steps / period)
            if not counts.any() or np.quantile(np.abs(steps / period - counts), 0.95) > 0.2:
                continue
            period = nominal((steps / np.maximum(counts, 1))[counts > 0])
            marks = np.append(0, np.cumsum(counts))
            last = np.clip(np.searchsorted(own, times, "right") - 1, 0, None)
            return period, marks[last] + (times - own[last]) / period
    return None


def held(values: Array, unwritten: Array, is_output: bool) -> Array:
    """Fill in unwritten values. An output is left open where it evidently moved meanwhile."""
    last = np.maximum.accumulate(np.where(unwritten, 0, np.arange(len(values))))
    filled = values[last]
    if not is_output:
        return filled
    written = np.flatnonzero(~unwritten)
    jumps = np.abs(np.diff(values[written]))
    apart = np.diff(written)
    known = np.isfinite(jumps)
    # One that is polled repeats itself, and one on a slower clock keeps its distance.
    if not (known & (apart == 1)).any() or (jumps[apart == 1] == 0).mean() > 0.05:
        return values
    moved = np.append(jumps > 1.5 * jumps[known & (apart == 1)].max(), False)
    return np.where(unwritten & moved[np.searchsorted(written, last)], np.nan, filled)
