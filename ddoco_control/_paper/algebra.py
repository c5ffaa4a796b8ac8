"""Pseudoinverses that work in floating point, where a zero singular value is rounding error."""

import numpy as np

from .._base.checks import Array

_ROUNDING = 1e-11  # of the largest singular value
_EPSILONS = 100 * np.finfo(float).eps


def _row_sizes(matrix: Array) -> Array:
    """Rows are brought to one size, so that a rank does not hang on the signals' units."""
    sizes = np.linalg.norm(matrix, axis=1, keepdims=True)
    return np.where(sizes > 0, sizes, 1.0)


def rank(matrix: Array) -> int:
    sizes = np.linalg.svd(matrix / _row_sizes(matrix), compute_uv=False)
    return int(np.sum(sizes > _ROUNDING * sizes[0]))


def pinv(matrix: Array) -> Array:
    """Return what gives the shortest x with matrix x = b, for each b that has one."""
    sizes = _row_sizes(matrix)
    return np.linalg.pinv(matrix / sizes, _ROUNDING) / sizes.T


def row_space(matrix: Array) -> Array:
    """Return orthonormal columns that span the rows."""
    return np.linalg.svd(matrix / _row_sizes(matrix), full_matrices=False)[2][: rank(matrix)].T


def null_space(matrix: Array, dimension: int | None = None) -> Array:
    """Return orthonormal columns that the matrix takes to zero: so many, if that is known."""
    if dimension is None:
        dimension = matrix.shape[1] - rank(matrix)
        matrix = matrix / _row_sizes(matrix)
    return np.linalg.svd(matrix)[2][matrix.shape[1] - dimension :].T


def range_projector(matrix: Array) -> Array:
    """Return H H†."""
    basis = np.linalg.qr(matrix @ row_space(matrix))[0]
    return basis @ basis.T


def weighted_pinv(H: Array, Q: Array) -> Array:
    """Return the paper's (I - (Q (I - H†H))† Q) H†."""
    free = null_space(H)
    left, sizes, right = np.linalg.svd(Q @ free, full_matrices=False)
    shortest = pinv(H)
    condition = np.linalg.norm(shortest * _row_sizes(H).T, 2)  # magnifies the error of `free`
    kept = sizes > max(_ROUNDING, _EPSILONS * condition) * np.linalg.norm(Q, 2)
    return shortest - free @ (right[kept].T / sizes[kept]) @ (left[:, kept].T @ (Q @ shortest))
