"""Whether an input answered the outputs, and whether it then has a part of its own.

Under feedback with no move from outside, the old controller's inverse fits the log as well as the
plant does, and no uncertainty of a fit shows that. So this one case has a test of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from ..._base.checks import Array
from ..._data.hankel import windows
from ..._data.record import Record
from ..fits.criterion import Criterion
from ..fits.pieces import Gaps
from .rounding import of_inputs

_MOST_ROWS = 4_000
_MOST_LAGS = 4
_OWN_PAST = 3  # times as many lags of the input, so that the outputs do not stand in for its past
_ROWS_TO_AN_UNKNOWN = 2
_FEWEST_LEVELS = 5  # a quiet loop's input may take few values, and a relay's takes fewer
# The outputs drive an input if they cut the error of a prediction from its past to this share.
_DRIVEN_SHARE = 0.75
_CAUSED_SHARE = 0.75  # of what they leave; another signal that explains as much tells a cause
_RESTING = 1 / 3  # the least share of its samples at which a held input does not move
_FEW_PULSES = 0.05  # the share of its moves that may follow another at once
_CLEAR = 5.0  # standard deviations: chance gives that once in a million
_LAW_TAPS = 10
_LAW_TIME_CONSTANTS = (3.0, 10.0)  # of the filters that a controller may have
_LAW_ERROR = 1e-3  # of the input's standard deviation, since those only come near the true filters


class FeedbackEvidence(NamedTuple):
    """What the log shows of a controller behind one input."""

    answers: bool = False  # the outputs' past helps to predict it, and it may answer at once
    output: int | None = None  # the one that drives it, if the outputs make most of its moves
    sign: float = 0.0  # of its first answer to that output


def find_feedback(pieces: Sequence[Array], steps: Array, record: Record) -> list[FeedbackEvidence]:
    """Judge each input and disturbance, and refuse a loop that nothing moved from outside.

    The pieces and their rounding `steps` are scaled alike.
    """
    signals = len(steps)
    q = signals - len(record.outputs)
    samples = sum(piece.shape[1] for piece in pieces)
    lags = int(np.clip(samples // (12 * signals), 1, _MOST_LAGS))
    depth = _OWN_PAST * lags + 1
    blocks = [*windows(pieces, depth, _MOST_ROWS), np.zeros((0, depth, signals))]
    late = np.concatenate(blocks)[:, ::-1]  # sample, lag, signal
    found = [FeedbackEvidence()] * q
    if len(late) < _ROWS_TO_AN_UNKNOWN * (depth + (lags + 1) * (signals - 1)):
        return found
    roundings = of_inputs(steps, np.hstack(pieces)[:q], _FEWEST_LEVELS)
    longest = sorted(pieces, key=lambda piece: -piece.shape[1])[:_MOST_LAGS]
    for j, label in enumerate(record.input_labels):
        found[j] = _judged(late, j, q, steps[j])
        if found[j].output is not None and all(_follows_a_law(p, j, q, roundings) for p in longest):
            raise ValueError(
                f"Input {label!r} is a function of the outputs in this record, as in a loop at a "
                "constant setpoint. Such a log shows the old controller, and not the plant. Log "
                "the loop through a few setpoint changes, or step the input by hand."
            )
    return found


class _Regression(NamedTuple):
    score: float
    variance: float
    significance: Array  # each coefficient over its standard deviation, as (lag, signal)


def _regression(late: Array, j: int, used: Array) -> _Regression:
    """Predict input j from the signals that `used` marks, as (lag, signal)."""
    rows = late[:, used]
    u = late[:, 0, j]
    inverse = np.linalg.pinv(rows.T @ rows, 1e-13, hermitian=True)
    mix = inverse @ (rows.T @ u)
    square = float(np.sum((u - rows @ mix) ** 2))
    variance = square / (len(u) - len(mix)) + 1e-13
    significance = np.zeros(used.shape)
    significance[used] = mix / np.sqrt(variance * inverse.diagonal() + 1e-200)
    return _Regression(
        Criterion(len(u), 1.0).score(square, len(u), len(mix)), variance, significance
    )


def _judged(late: Array, j: int, q: int, step: float) -> FeedbackEvidence:
    """Granger's test, of whether the outputs help to predict input j."""
    held = _is_held(late[:, 0, j] - late[:, 1, j], step)
    late = late - late.mean(axis=0)
    lag, signal = np.ogrid[: late.shape[1], : late.shape[2]]
    recent = lag <= (late.shape[1] - 1) // _OWN_PAST
    own = (signal == j) & (lag > 0)
    inputs = own | (recent & (signal < q) & (signal != j))
    outputs = recent & (signal >= q)
    by_inputs = _regression(late, j, inputs)
    by_past = _regression(late, j, inputs | (outputs & (lag > 0)))
    by_all = _regression(late, j, inputs | outputs)
    # A law with no delay shows in the same sample's outputs, and so does a plant's feedthrough.
    # They count against an input unless it looks designed: white, or mostly held.
    white = _regression(late, j, np.zeros(own.shape, bool)).score <= _regression(late, j, own).score
    acts = _is_a_cause(late, j, q, inputs | outputs)
    designed = white or held or acts
    driven = (by_past if designed else by_all).variance < _DRIVEN_SHARE * by_inputs.variance
    answers = by_past.score < by_inputs.score and (driven or not held) and not acts
    if not driven:
        return FeedbackEvidence(answers)
    significance = by_all.significance[:, q:]
    output = int(np.abs(significance).max(axis=0).argmax())
    by_lag = significance[:, output]
    first = int((np.abs(by_lag) >= min(_CLEAR, np.abs(by_lag).max())).argmax())
    return FeedbackEvidence(answers, output, float(np.sign(by_lag[first])))


def _is_a_cause(late: Array, j: int, q: int, used: Array) -> bool:
    """Say whether the outputs follow input j within the sample, and not the other way round.

    Another input or a measured disturbance that moves them at once would then move a law's input
    too. If it tells little of this one until the outputs are known, they are the effect of both.
    """
    lag, signal = np.ogrid[: late.shape[1], : late.shape[2]]
    others = (lag == 0) & (signal < q)
    outputs = (lag == 0) & (signal >= q)
    by_past, with_others, with_outputs, with_both = (
        _regression(late, j, used & ~left_out)
        for left_out in (others | outputs, outputs, others, np.zeros_like(used))
    )
    alone = by_past.variance - with_others.variance
    beside_outputs = with_outputs.variance - with_both.variance
    return beside_outputs > _CAUSED_SHARE * with_outputs.variance and beside_outputs > 2 * alone


def _is_held(moves: Array, step: float) -> bool:
    """Say whether an input rests between its moves, and does not merely flicker in its rounding."""
    at = np.flatnonzero(moves)
    if len(at) < 2 or len(at) > (1 - _RESTING) * len(moves):
        return len(at) < 2
    return bool(np.mean(np.diff(at) == 1) < _FEW_PULSES or np.median(np.abs(moves[at])) > 2 * step)


def _law_terms(measured: Array) -> Array:
    """Return what a linear controller is made of: the latest readings, lags of them, their sum."""
    rows = [np.roll(measured, lag, axis=1) for lag in range(_LAW_TAPS)]
    rows += [lfilter([1.0], [1.0, -np.exp(-1 / time)], measured) for time in _LAW_TIME_CONSTANTS]
    return np.vstack([*rows, np.cumsum(measured, axis=1)])[:, _LAW_TAPS:]


def _follows_a_law(piece: Array, j: int, q: int, steps: Array) -> bool:
    """Say whether a linear law on the outputs leaves no more of input j than rounding would.

    A setpoint step, a saturation and a relay stand out at once, and a ramp does on average.
    """
    piece = piece[:, : 5 * _MOST_ROWS]
    outputs = np.array([Gaps(row).bridged(row) for row in piece[q:]])
    terms = _law_terms(outputs)
    time = np.arange(terms.shape[1])
    starts = [np.exp(-time / own) for own in _LAW_TIME_CONSTANTS]
    rows = np.vstack([terms, time / len(time), np.ones(len(time)), *starts]).T
    # A lost reading, and what follows it within the law's memory, tells nothing.
    lost = np.isnan(piece[q:]).any(axis=0)
    known = np.convolve(lost, np.ones(_LAW_TAPS))[_LAW_TAPS : piece.shape[1]] == 0
    if known.sum() < _ROWS_TO_AN_UNKNOWN * len(terms):
        return False
    rows = rows[known]
    inverse = np.linalg.pinv(rows, 1e-10)
    u = piece[j, _LAW_TAPS:][known]
    law = inverse @ u
    residual = u - rows @ law

    # The same law, applied to errors of the size of the log's rounding.
    errors = np.random.default_rng(0).uniform(-0.5, 0.5, piece.shape) * steps[:, None]
    expected = (errors[j, _LAW_TAPS:] - law[: len(terms)] @ _law_terms(errors[q:]))[known]
    expected -= rows @ (inverse @ expected)
    for span in (1, max(len(u) // 50, 1)):
        deviation = np.hypot(uniform_filter1d(expected, span).std(), _LAW_ERROR)
        if np.abs(uniform_filter1d(residual, span)).max() > _CLEAR * deviation:
            return False
    return True
