"""The few operations in which NumPy's arrays and CasADi's expressions differ.

The step's formulas use only these, `@`, `+` and slices. So one text gives the Python step, its
fused matrices (by applying it to the identity), and the C code.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .qp import solve, whiten

Matrix = Any  # an array or a CasADi expression

LARGEST_FUSED = 200  # beyond this size a dense matrix is slower than the formulas


class Algebra(NamedTuple):
    stack: Callable[..., Matrix]  # one above another
    beside: Callable[..., Matrix]
    maximum: Callable[[Matrix, Matrix], Matrix]
    total: Callable[[Matrix], Matrix]  # of a vector
    outer: Callable[[Matrix, Matrix], Matrix]
    diag: Callable[[Matrix], Matrix]
    blockwise: Callable[[Matrix, Array], Matrix]  # (I ⊗ H) @ P
    whiten: Callable[[Matrix], Matrix]
    solve: Callable[[Matrix, Matrix], Matrix]  # with a positive definite matrix


def _blockwise(block: Array, rows: Array) -> Array:
    return (block @ rows.reshape(-1, len(block), rows.shape[1])).reshape(rows.shape)


NUMPY = Algebra(
    lambda *parts: np.concatenate(parts),
    lambda *parts: np.concatenate(parts, axis=1),
    np.maximum,
    np.add.reduce,
    np.multiply.outer,
    np.diag,
    _blockwise,
    whiten,
    solve,
)


def fused(linear: Callable[[Array], Array], size: int) -> Callable[[Array], Array]:
    """Return a linear function as one matrix product, where that is faster."""
    return np.ascontiguousarray(linear(np.eye(size))).dot if size <= LARGEST_FUSED else linear
