"""The discrete algebraic Riccati equation, quickly enough to stand inside a search."""

import numpy as np
from scipy.linalg.lapack import dgesv

from .._base.checks import Array
from . import extension


def lq_gain(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """Return K such that u = -K x minimises Σ xᵀQx + uᵀRu."""
    if not len(A):
        return B.T
    cost = lq_cost(A, B, Q, R)
    return np.linalg.solve(R + B.T @ cost @ B, B.T @ cost @ A)


def output_lq_gain(
    A: Array, B: Array, C: Array, D: Array, R: Array, weights: Array | float = 1.0
) -> Array:
    """Return K such that u = -K x minimises Σ weights·(C x + D u)² + uᵀRu."""
    R = R + D.T * weights @ D
    direct = np.linalg.solve(R, D.T * weights @ C)
    state_weight = C.T * weights @ (C - D @ direct) + 1e-12 * np.eye(len(A))
    return direct + lq_gain(A - B @ direct, B, state_weight, R)


def lq_cost(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """Return P such that xᵀPx is the least of that sum from x, by the doubling algorithm."""
    n = len(A)
    power = A
    reach = B @ np.linalg.solve(R, B.T)
    if (settled := extension.doubled(power, reach, Q)) is not None:
        return settled
    cost = Q
    identity = np.eye(n)
    with np.errstate(all="ignore"):
        for _ in range(50):
            # LAPACK is called bare, since at these sizes NumPy's checks take longer than it does.
            *_, both, failed = dgesv(identity + reach.dot(cost), np.concatenate([power, reach], 1))
            if failed:
                break
            moved = power.dot(both)
            cost = cost + power.T.dot(cost).dot(both[:, :n])
            reach = reach + moved[:, n:].dot(power.T)
            power = moved[:, :n]
            if np.abs(power).max(initial=0.0) < 1e-7:
                return cost
    raise np.linalg.LinAlgError("an unstable mode is out of reach")
