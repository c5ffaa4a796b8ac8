"""Hankel matrices, compressed so that their size does not grow with the record."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack

from .._base.checks import MAX_HANKEL_ROWS, Array

_BLOCK_NUMBERS = 1_000_000
_MOST_NUMBERS = 100_000_000  # in a matrix that a user asks for
_DEPENDENT = 1e-10  # a singular value, beside the largest


def samples_needed(inputs: int, excitation_order: int) -> int:
    """Return the least length of a signal that is persistently exciting of the given order."""
    return (inputs + 1) * excitation_order - 1


def window_count(pieces: Sequence[Array], depth: int) -> int:
    return sum(max(piece.shape[1] - depth + 1, 0) for piece in pieces)


def check_rows(rows: int) -> None:
    if rows > MAX_HANKEL_ROWS:
        raise ValueError(
            f"This needs a Hankel matrix of {rows:,} rows, over the limit of {MAX_HANKEL_ROWS:,}. "
            "Use a smaller `order` or `horizon`, or fewer signals."
        )


def windows(pieces: Sequence[Array], depth: int, most: int | None = None) -> Iterator[Array]:
    """Yield the Hankel matrix's columns in blocks of shape (column, time, signal).

    Columns with a missing value are left out. With `most`, about that many are drawn from the
    whole record; at random, because a fixed stride could fall in step with a periodic input.
    """
    share = (most or np.inf) / max(window_count(pieces, depth), 1)
    for piece in pieces:
        if piece.shape[1] < depth:
            continue
        view = sliding_window_view(piece, depth, axis=1).transpose(1, 2, 0)
        chosen = np.arange(len(view))
        if share < 1:
            chosen = chosen[np.random.default_rng(0).random(len(view)) < share]
        rows = depth * len(piece)
        size = max(_BLOCK_NUMBERS // rows, 2 * rows)
        for first in range(0, len(chosen), size):
            block = view[chosen[first : first + size]]
            yield block[np.isfinite(block).all(axis=(1, 2))]


def flat(block: Array) -> Array:
    """Stack each window of a block in time order."""
    return block.reshape(len(block), block.shape[1] * block.shape[2])


def compress(blocks: Iterator[Array], rows: int) -> tuple[Array, int]:
    """Return the lower triangle L with H = L Qᵀ, and H's column count, from blocks of Hᵀ."""
    check_rows(rows)
    triangle = np.zeros((0, rows))
    count = 0
    for block in blocks:
        if len(block):
            count += len(block)
            factored = lapack.dgeqrf(np.vstack([triangle, block]), lwork=64 * rows)[0]
            triangle = np.triu(factored[:rows])
    lower = np.zeros((rows, rows))
    lower[:, : len(triangle)] = triangle.T
    return lower, count


def has_full_rank(triangle: Array) -> bool:
    """Say whether compressed rows are independent: for inputs, Definition 1's excitation."""
    pivots = np.abs(np.diag(triangle))
    return bool(pivots.min() > 1e-7 * pivots.max())


def hankel_matrix(signals: Array, depth: int) -> Array:
    """Return the matrix whose column k stacks the samples k to k + depth - 1."""
    columns = signals.shape[1] - depth + 1
    if columns < 1 or len(signals) * depth * columns > _MOST_NUMBERS:
        raise ValueError(
            f"`depth` is {depth}, but may be at most the record's {signals.shape[1]} samples, and "
            f"the matrix may have {_MOST_NUMBERS:,} entries. Use a smaller one, or cut the record."
        )
    return np.vstack([signals[:, k : k + columns] for k in range(depth)])


def is_exciting(inputs: Array, order: int) -> bool:
    """Say whether the inputs' Hankel matrix of this depth has full row rank: Definition 1."""
    rows = len(inputs) * order
    sizes = np.abs(np.nan_to_num(inputs)).max(axis=1, keepdims=True)
    scaled = inputs / np.where(sizes > 0, sizes, 1.0)
    for most in (3 * rows, None):  # a few columns mostly settle it
        triangle, count = compress(map(flat, windows([scaled], order, most)), rows)
        found = np.linalg.svd(triangle, compute_uv=False)
        if count >= rows and found[-1] > _DEPENDENT * found[0]:
            return True
    return False


def excitation_order(inputs: Array) -> int:
    m, samples = inputs.shape
    highest = min((samples + 1) // (m + 1), MAX_HANKEL_ROWS // m)
    known = 0
    while known < highest and is_exciting(inputs, trial := min(2 * known + 1, highest)):
        known = trial
    open_orders = range(known + 1, min(2 * known + 1, highest))
    return known + bisect_left(open_orders, True, key=lambda one: not is_exciting(inputs, one))
