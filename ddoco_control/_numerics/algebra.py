"""The few operations in which NumPy's arrays and CasADi's expressions differ.

The gains that depend on a cost's Hessian use only these, `@`, `+` and slices. So one text makes
them in Python, and in generated C for a cost whose Hessian varies.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array
from .qp import solve, whiten

Matrix = Any  # an array or a CasADi expression


class Algebra(NamedTuple):
    stack: Callable[..., Matrix]  # matrices end to end, each by columns
    beside: Callable[..., Matrix]
    maximum: Callable[[Matrix, Matrix], Matrix]
    total: Callable[[Matrix], Matrix]  # of a vector
    largest: Callable[[Matrix], Matrix]
    outer: Callable[[Matrix, Matrix], Matrix]
    diag: Callable[[Matrix], Matrix]
    blockwise: Callable[[Matrix, Array], Matrix]  # (I ⊗ H) @ P
    whiten: Callable[[Matrix], Matrix]
    solve: Callable[[Matrix, Matrix], Matrix]  # with a positive definite matrix


def _blockwise(block: Array, rows: Array) -> Array:
    return (block @ rows.reshape(-1, block.shape[-1], rows.shape[1])).reshape(rows.shape)


NUMPY = Algebra(
    lambda *parts: np.concatenate([np.ravel(part, "F") for part in parts]),
    lambda *parts: np.concatenate(parts, axis=1),
    np.maximum,
    np.add.reduce,
    np.max,
    np.multiply.outer,
    np.diag,
    _blockwise,
    whiten,
    solve,
)


def square_root(hessian: Array) -> Array:
    """Return R with RᵀR = hessian, made convex, and exact where the Hessian is diagonal."""
    sizes = np.sqrt(np.abs(hessian.diagonal()))
    if np.count_nonzero(hessian) == np.count_nonzero(sizes):
        return np.diag(sizes)
    divisor = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(hessian / np.outer(divisor, divisor))
    values = np.where(np.abs(values) > 1e-9, np.abs(values), 0.0)
    return np.sqrt(values)[:, None] * vectors.T * sizes
