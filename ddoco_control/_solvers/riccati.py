"""The discrete algebraic Riccati equation, quickly enough to stand inside a search."""

import numpy as np

from .._checks import Array


def lq_gain(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """Return K such that u = -K x minimises Σ xᵀQx + uᵀRu, by the doubling algorithm."""
    n, power, reach, cost = len(A), A, B @ np.linalg.solve(R, B.T), Q
    identity = np.eye(n)
    with np.errstate(all="ignore"):
        for _ in range(50):
            both = np.linalg.solve(identity + reach @ cost, np.hstack([power, reach]))
            cost = cost + power.T @ cost @ both[:, :n]
            reach, power = reach + power @ both[:, n:] @ power.T, power @ both[:, :n]
            if np.abs(power).max(initial=0.0) < 1e-7:
                return np.linalg.solve(R + B.T @ cost @ B, B.T @ cost @ A)
    raise np.linalg.LinAlgError("an unstable mode is out of reach")
