"""The trajectories of a noise-free record, read off its Hankel matrix."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.checks import MAX_HANKEL_ROWS, Array
from ..._data.hankel import compress, flat, has_full_rank, window_count, windows
from ..._data.record import Record, labels_of, stacked
from ..._model.dynamics import Dynamics, free_run, observability

_ROUNDING = 3e-13  # singular values below this, for each column, are floating-point noise
_AMPLIFIED_ROUNDING = 1e-9  # and so are those below this, after a steep drop
_CLEAR_GAP = 1e-5  # weakest mode that needs no free run to confirm the order
_RUN_TOLERANCE = 1e-7
_CLEAR_NOISE = 1e-5
_SPARE_COLUMNS = 3  # fewer could leave noise looking rank deficient by chance
_SEARCH_ROWS = 600


class Exact(NamedTuple):
    """Steady states z satisfy `relation @ z = constant`; the dynamics hold around any of them."""

    dynamics: Dynamics
    relation: Array
    constant: Array
    singular_values: Array


def find_exact(
    pieces: Sequence[Array], inputs: int, order: int | None, magnitude: float
) -> Exact | None:
    """Look for a depth at which the Hankel matrix loses rank; None if the record is noisy.

    `magnitude` is the size of the signals before centring, which sets their rounding error.
    """
    signals = len(pieces[0])
    deepest = _deepest(order, signals)
    depth = min(6, deepest)
    lowest = 2
    best = None
    while lowest <= depth <= deepest:
        rows = signals * depth + 1
        most = max(4 * rows, 2000)
        triangle, columns = _compressed(pieces, inputs, depth, most)
        known = inputs * depth + 1
        if columns < window_count(pieces, depth) and not has_full_rank(triangle[:known, :known]):
            triangle, columns = _compressed(pieces, inputs, depth, None)
        spare = columns - known - _SPARE_COLUMNS
        found = None
        if spare > 0 and has_full_rank(triangle[:known, :known]):
            found = _realise(triangle / np.sqrt(columns), inputs, depth, spare, magnitude)
            starved = found is None and spare < rows - known
        else:
            starved = True
        if found is not None:
            states = len(found.dynamics.A)
            weakest, left = np.append(1.0, found.singular_values)[states : states + 2] / magnitude
            clear = weakest > _CLEAR_GAP and left < _ROUNDING
            if clear and columns == window_count(pieces, depth):
                return found
            error = _run_error(found.dynamics, pieces)
            if error < _RUN_TOLERANCE and (best is None or error < best[0]):
                best = error, found
            if error < _RUN_TOLERANCE * 1e-4:
                break
        if starved:
            deepest = depth - 1
        else:
            lowest = depth + 1
        depth = (lowest + deepest) // 2 if starved else min(2 * depth, deepest)
    return best[1] if best else None


def shows_noise(records: Sequence[Record], order: int | None) -> bool:
    """Say quickly whether no window that `find_exact` would try explains its last outputs."""
    longest = max(records, key=len)
    signals = len(labels_of(longest))
    p = len(longest.outputs)
    depth = _deepest(order, signals)
    rows = signals * depth + 1
    start = stacked(longest[: rows + depth + 50])
    if start.shape[1] < rows + depth + 10 or not np.isfinite(start).all():
        return False
    start = start - start.mean(axis=1, keepdims=True)
    start /= start.std(axis=1, keepdims=True) + 1e-300
    hankel = np.vstack([flat(block) for block in windows([start], depth)])
    triangle = np.linalg.qr(np.hstack([np.ones((len(hankel), 1)), hankel]), mode="r")
    return bool(np.abs(np.diag(triangle)[-p:]).max() > _CLEAR_NOISE)


def _deepest(order: int | None, signals: int) -> int:
    deepest = max(order + 1, 12) if order else max(min(64, _SEARCH_ROWS // signals), 8)
    return min(deepest, (MAX_HANKEL_ROWS - 1) // signals)


def _compressed(
    pieces: Sequence[Array], inputs: int, depth: int, most: int | None
) -> tuple[Array, int]:
    """Compress [1; U; Y]. The row of ones carries the record's offsets."""
    blocks = (
        np.hstack([np.ones((len(w), 1)), flat(w[:, :, :inputs]), flat(w[:, :, inputs:])])
        for w in windows(pieces, depth, most)
    )
    return compress(blocks, len(pieces[0]) * depth + 1)


def _rank(values: Array, magnitude: float) -> int | None:
    """Return the place where the singular values drop to rounding error, if they do."""
    drop = np.append(1.0, values[:-1]) / np.maximum(values, 1e-300)
    ends = ((values < _ROUNDING * magnitude) & (drop > 10)) | (
        (values < _AMPLIFIED_ROUNDING) & (drop > 1e3)
    )
    return int(ends.argmax()) if ends.any() else None


def _realise(
    triangle: Array, inputs: int, depth: int, spare: int, magnitude: float
) -> Exact | None:
    known = inputs * depth + 1
    outputs = (len(triangle) - known) // depth
    # What the inputs leave unexplained is the free response: its rank is the order.
    directions, values, _ = np.linalg.svd(triangle[known:, known:])
    order = _rank(values, magnitude)
    if order is None or order > min(outputs * (depth - 1), spare):
        return None
    free = directions[:, :order]
    kernel = directions[:, order:].T
    A, _, _, strengths = np.linalg.lstsq(free[:-outputs], free[outputs:], rcond=None)
    if order and strengths[-1] < 1e-6:
        return None  # the window is not yet longer than the plant's lag
    C = free[:outputs]

    # Every trajectory obeys kernel @ Y = constant + forced @ U.
    explained = np.linalg.solve(triangle[:known, :known].T, (kernel @ triangle[known:, :known]).T).T
    constant = explained[:, 0]
    forced = explained[:, 1:].reshape(-1, depth, inputs)
    per_sample = kernel.reshape(-1, depth, outputs)
    powers = observability(A, C, depth).reshape(depth * outputs, order)
    regressors = [
        np.hstack(
            [kernel[:, (k + 1) * outputs :] @ powers[: (depth - 1 - k) * outputs], per_sample[:, k]]
        )
        for k in range(depth)
    ]
    wanted = forced.transpose(1, 0, 2).reshape(-1, inputs)
    solution = np.linalg.lstsq(np.vstack(regressors), wanted, rcond=None)[0]
    if np.abs(np.vstack(regressors) @ solution - wanted).max() > 1e-6 * (1 + np.abs(wanted).max()):
        return None  # the relation is not causal: a periodic input has mimicked one
    B, D = np.split(solution, [order])

    # Lemma 1: steady states are the constant trajectories. S has one row for each output.
    S = np.hstack([-forced.sum(axis=1), per_sample.sum(axis=1)])
    left, sizes, relation = np.linalg.svd(S, full_matrices=False)
    reduced = left[:, :outputs].T @ constant / sizes[:outputs]
    return Exact(Dynamics(A, B, C, D), relation[:outputs], reduced, values)


def _run_error(dynamics: Dynamics, pieces: Sequence[Array]) -> float:
    """Return the worst error of a free run, on differences, which have no offset."""
    inputs = dynamics.B.shape[1]
    worst = 0.0
    for piece in pieces:
        if piece.shape[1] > 1:
            steps = np.diff(piece)
            errors = np.abs(free_run(dynamics, steps) - steps[inputs:])
            worst = max(worst, errors[np.isfinite(steps[inputs:])].max(initial=0.0))
    return worst
