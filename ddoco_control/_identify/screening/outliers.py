"""Bad readings: a logger's codes, dropouts and spikes. Rounding and lasting steps are not."""

from collections.abc import Iterator

import numpy as np

from ..._base.checks import Array
from ..fits import scan
from ..fits.noise import WHITE
from ..fits.pieces import Gaps, Piece

LONGEST_SPIKE = 5  # samples
_LONGEST_SPELL = 0.03  # of the readings
_SUDDEN = 2.0  # times the move before it: a quick but smooth swing is the plant's
_FEWEST_READINGS = 12
_SPIKE_DEVIATIONS = 6.0  # chance gives one such jump in five hundred million
_LEAST_SPIKE = 0.15  # of the output's standard deviation: a smaller one does a fit no harm
_LARGE_MOVES = 0.97  # a quantile
_JUDGED_SAMPLES = 4_000  # about the first suspect
_CODE_DISTANCE = 5.0  # times the range of the other values: a logger's code lies further off
_BENEFIT_OF_DOUBT = 2.0  # an input's levels are real unless they double what a rough fit leaves


def runs(marks: Array) -> Iterator[slice]:
    """Yield each span of marked samples."""
    edges = np.flatnonzero(np.diff(marks, prepend=False, append=False))
    return (slice(start, stop) for start, stop in edges.reshape(-1, 2))


def far_from_the_rest(values: Array) -> Array:
    """Mark the brief or constant values that a gap as wide as the rest's whole range cuts off."""
    levels = np.unique(values[np.isfinite(values)])  # a code counts once, however often it comes
    if len(levels) < 3 or np.isfinite(values).sum() < _FEWEST_READINGS:
        return np.zeros(len(values), bool)
    # The rest begins as the densest half of the levels, and takes in all that lies near.
    half = max(len(levels) // 2, 1)
    first = int((levels[half:] - levels[:-half]).argmin())
    low = levels[first]
    high = levels[first + half]
    while True:
        width = high - low
        near = levels[(levels >= low - width) & (levels <= high + width)]
        if near[-1] - near[0] == width:
            break
        low = near[0]
        high = near[-1]
    far = (values < low) | (values > high)
    for span in runs(far):
        far[span] = span.stop - span.start <= LONGEST_SPIKE or len(set(values[span])) <= 2
    return far


def bridged(values: Array, marks: Array) -> Array:
    """Return the values with a line drawn across the marked ones, and any that are lost."""
    hidden = np.where(marks, np.nan, values)
    return Gaps(hidden).bridged(hidden)


def failure_codes(signals: Array, inputs: int) -> Array:
    """Mark the values far from the rest that the other signals do not bear out.

    A real move of an input is answered by the outputs, and one of an output answers the inputs.
    """
    marks = np.array([far_from_the_rest(row) for row in signals])
    suspects = np.flatnonzero(marks.any(axis=1)).tolist()
    trusted = [i for i in suspects if i < inputs and _may_be_levels(signals[i], marks[i])]
    as_logged = np.array([bridged(row, np.array(False)) for row in signals])
    repaired = np.array([bridged(row, own) for row, own in zip(signals, marks, strict=True)])
    believed = repaired.copy()
    believed[trusted] = as_logged[trusted]
    for index in suspects:
        earliest = int(index >= inputs)  # an initial state would bear out any first reading
        first = max(int(marks[index].argmax()) - _JUDGED_SAMPLES // 2, earliest)
        judged = slice(first, first + _JUDGED_SAMPLES)
        logged = believed[:, judged].copy()
        without = logged.copy()
        logged[index] = as_logged[index, judged]
        without[index] = repaired[index, judged]
        outputs = range(inputs, len(signals)) if index < inputs else [index]
        with_them = _unexplained(logged, inputs, outputs)
        without_them = _unexplained(without, inputs, outputs)
        if index < inputs:
            benefit = _BENEFIT_OF_DOUBT if index in trusted else 1.0
            real = np.log(with_them / without_them).mean() < np.log(benefit)
        else:
            real = with_them - without_them < np.sum((logged - without) ** 2) / 2
        believed[index] = as_logged[index] if real else repaired[index]
        marks[index] &= not real
    return marks


def _may_be_levels(values: Array, marks: Array) -> bool:
    """Say whether marked values last, and lie no further off than the levels of a test may."""
    rest = values[~marks & np.isfinite(values)]
    distance = np.abs(values[marks] - np.median(rest)).max()
    lasting = any(span.stop - span.start > LONGEST_SPIKE for span in runs(marks))
    return lasting and bool(distance < _CODE_DISTANCE * np.ptp(rest))


def _unexplained(signals: Array, inputs: int, outputs: range | list[int]) -> Array:
    """Return each output's sum of squares that a lag and a dead time for each input leave."""
    length = signals.shape[1]
    sizes = np.ptp(signals[:inputs], axis=1, keepdims=True)
    moves = signals[:inputs] / np.where(sizes > 0, sizes, 1.0)
    shortest = np.full(inputs, -1)
    longest = np.full(inputs, scan.longest_delay(length))
    pieces = (Piece(moves, signals[i : i + 1]) for i in outputs)
    guesses = (scan.scan(piece, WHITE, scan.lags(length), shortest, longest) for piece in pieces)
    return np.array([guess.residual @ guess.residual + 1e-200 for guess in guesses])


def spikes(y: Array, residual: Array, step: float) -> Array:
    """Mark the scaled readings that jump away from a fit and then back, alone or in a spell.

    `step` is the sensor's. A spell at one value may be of any length.
    """
    bad = np.zeros(len(y), bool)
    seen = np.flatnonzero(np.isfinite(y))
    if np.isfinite(residual).sum() < _FEWEST_READINGS:
        return bad
    # A fit says nothing of the readings within its dead time, and is taken to rest there.
    run = bridged(y - residual, np.array(False))
    errors = _with_typical_ends((y - run)[seen])
    jumps = np.diff(errors)
    moves = np.diff(_with_typical_ends(y[seen]))
    deviation = np.quantile(np.abs(jumps), 0.8) / 1.28  # as for a normal distribution
    least = max(_SPIKE_DEVIATIONS * max(deviation, step / np.sqrt(6)), _LEAST_SPIKE)
    own = moves * np.sign(jumps) > np.abs(jumps) / 2  # the reading jumps, and not only the fit
    sudden = np.abs(jumps) > _SUDDEN * np.abs(np.append(0.0, jumps[:-1]))
    returns = np.flatnonzero(own & (np.abs(jumps) > least / 2))
    longest = max(LONGEST_SPIKE, _LONGEST_SPELL * len(seen))
    usual_move = np.quantile(np.abs(moves), _LARGE_MOVES)
    last_bad = -1
    for at in np.flatnonzero(own & (np.abs(jumps) > least)):
        starts = at > last_bad and (sudden[at] or at == last_bad + 1)
        for back in returns[returns > at] if starts else ():
            if back - at > longest and moves[at + 1 : back].any():
                break
            if at == 0 and abs(moves[back]) < _SUDDEN * usual_move:
                break  # a log may well begin with a transient
            if abs(errors[back + 1] - errors[at]) < min(abs(jumps[at]), abs(jumps[back])) / 2:
                bad[seen[at:back]] = True
                last_bad = back
                break
    return bad


def _with_typical_ends(values: Array) -> Array:
    """Add a value before the first and after the last, so that those too can jump and return."""
    return np.pad(values, 1, mode="median", stat_length=LONGEST_SPIKE)
