"""Bad readings: a logger's codes, dropouts and spikes. A step that lasts is not one."""

from typing import NamedTuple

import numpy as np

from .._checks import Array

_CODES = (
    -127.0,
    -999.0,
    -999.9,
    -9999.0,
    -99999.0,
    999.9,
    9999.0,
    99999.0,
    -32768.0,
    32767.0,
    65535.0,
)
_LONGEST_SPIKE = 5
_DEVIATIONS = 6.0


class Outlier(NamedTuple):
    """A reading that was left out. `row` counts its experiment's samples from 0."""

    output: str
    row: int
    value: float
    experiment: int


def gross(y: Array, stepped: bool) -> Array:
    """Mark the readings far outside all others: codes, lone ones, and runs of one value."""
    bad, seen = np.zeros(len(y), bool), np.flatnonzero(np.isfinite(y))
    if len(seen) < 12:
        return bad
    values = y[seen]
    starts = np.flatnonzero(np.diff(values, prepend=np.nan))
    levels, lengths = values[starts], np.diff(starts, append=len(values))
    coded = np.isin(levels, _CODES)
    if (~coded).sum() < 8:
        return bad
    # A run counts once, so that a long dropout does not widen the range.
    low, high = np.quantile(levels[~coded], [0.1, 0.9])
    outside = np.maximum(low - levels, levels - high)
    padded, far = np.pad(levels, 1, mode="reflect"), outside > 1.5 * (high - low)
    jumps = np.minimum(np.abs(levels - padded[:-2]), np.abs(levels - padded[2:]))
    peak = (levels - padded[:-2]) * (levels - padded[2:]) > 0
    lone = far & peak & (jumps > 0.8 * outside) & (jumps > 15 * np.median(np.abs(np.diff(levels))))
    wide = np.abs(np.diff(np.pad(levels, 2, mode="reflect")))
    lone &= jumps > 4 * np.minimum(
        wide[:-3], wide[3:]
    )  # an unstable plant's last swings are large too
    # The first may be the rest before a step, and a last run may be a step that lasts.
    lone[0] &= not stepped
    lone[-1] &= lengths[-1] == 1 or levels[-1] == 0
    bad[seen] = np.repeat(lone | coded & (outside > 0.5 * (high - low)), lengths)
    return bad if bad.sum() < len(seen) / 2 else np.zeros(len(y), bool)


def against_fit(y: Array, residual: Array) -> Array:
    """Mark the readings that jump away from a fit and soon, or all at one value, jump back."""
    bad, seen = np.zeros(len(y), bool), np.flatnonzero(np.isfinite(residual))
    if len(seen) < 12:
        return bad
    values, v = y[seen], residual[seen]
    jumps, own = np.diff(v), np.diff(values)
    least = max(_DEVIATIONS * np.quantile(np.abs(jumps), 0.8) / 1.28, 0.15)
    # The reading itself must jump, and not only the fit.
    sharp = (np.abs(jumps) > least) & (own * np.sign(jumps) > 0.5 * np.abs(jumps))
    large, end = np.flatnonzero(np.abs(jumps) > 0.6 * least), -1
    for at in np.flatnonzero(sharp):
        if at <= end:
            continue
        for back in large[np.searchsorted(large, at, "right") :][:20]:
            stuck = not own[at + 1 : back].any()
            if back - at > _LONGEST_SPIKE and not stuck:
                break
            returned = abs(v[back + 1] - v[at]) < 0.5 * min(abs(jumps[at]), abs(jumps[back]))
            if returned and own[back] * np.sign(jumps[back]) > 0.5 * abs(jumps[back]):
                bad[seen[at + 1 : back + 1]], end = True, back
                break
    for edge, inner in ((0, 1), (-1, -2)):  # a dropout at either end has only one side
        bad[seen[edge]] |= sharp[edge] and abs(v[edge]) > 5 * abs(v[inner]) + 3 * least
    return bad
