"""Signals at any times, laid on an even grid: inputs averaged, outputs filtered."""

import numpy as np

from ..._base.checks import Array, check_size


def resampled(times: Array, values: Array, is_output: Array, dt: float, gaps: Array) -> Array:
    """Return the (signal, time) `values` at the period `dt`. `gaps` marks steps with no data."""
    count = (times[-1] - times[0]) / dt
    check_size(int(min(count, 1e18)) + 1, len(values))
    grid = np.arange(int(count + 1e-6) + 1.0)
    at = (times - times[0]) / dt
    at = np.where(np.abs(at - np.round(at)) < 1e-6, np.round(at), at)
    return np.array(
        [
            (_filtered if output else _averaged)(at, row, grid, gaps)
            for row, output in zip(values, is_output, strict=True)
        ]
    )


def _averaged(at: Array, values: Array, grid: Array, gaps: Array) -> Array:
    """The mean of the held signal over each period; NaN if most of it is not known."""
    known = np.isfinite(values) & ~np.append(gaps, False)
    edges = np.append(at, at[-1] + min(max(at[-1] - at[-2], 1e-3), 1.0))
    bounds = np.append(grid, len(grid))
    level = np.nanmedian(values) if known.any() else 0.0
    area, weight, whole = (
        np.diff(np.interp(bounds, edges, np.append(0, np.cumsum(np.diff(edges) * row))))
        for row in (np.where(known, values - level, 0), known, 1.0)
    )
    mean = np.where(weight > whole / 2, level + area / np.maximum(weight, 1e-300), np.nan)
    # A value that held throughout stays exact.
    first = np.searchsorted(at, grid, "right") - 1
    last = np.maximum(np.searchsorted(at, grid + 1, "left") - 1, first)
    changes = np.cumsum(np.diff(values, prepend=values[0]) != 0)
    return np.where((changes[first] == changes[last]) & np.isfinite(mean), values[first], mean)


def _filtered(at: Array, values: Array, grid: Array, gaps: Array) -> Array:
    """A straight line through the readings within a period either side, weighted by nearness.

    That is a triangular filter, with no lag, and with zeros at the frequencies that would alias
    onto the steady state. Where there are too few readings for it, they are interpolated.
    """
    steps = np.where(gaps, 0, np.diff(at))
    known = np.isfinite(values)
    spans = np.append(steps, steps[-1]) + np.append(steps[0], steps) + 1e-12
    below = np.floor(at).astype(int)
    where = np.append(below, below + 1)
    offset = np.append(at - below, at - below - 1)
    near = (1 - np.abs(offset)) * np.tile(spans, 2)
    weight = near * np.tile(known, 2)
    y = np.tile(np.nan_to_num(values), 2)

    def total(terms: Array) -> Array:
        return np.bincount(where, terms, len(grid))[: len(grid)]

    s0, s1, s2 = (total(weight * offset**k) for k in range(3))
    t0 = total(weight * y)
    t1 = total(weight * offset * y)
    determinant = s0 * s2 - s1**2
    # The readings must surround the point, or else reach it.
    enough = (total(weight > 0) > 2) & (s0 >= total(near) / 2) & (s1**2 <= 0.8 * s0 * s2)
    fitted = (s2 * t0 - s1 * t1) / np.where(enough & (determinant > 0), determinant, np.nan)
    left = np.clip(np.searchsorted(at, grid, "right") - 1, 0, len(at) - 2)
    between = np.where(gaps[left], np.nan, np.interp(grid, at, values))
    between = np.where(
        at[left] == grid, values[left], np.where(grid == at[-1], values[-1], between)
    )
    return np.where(np.isfinite(fitted), fitted, between)
