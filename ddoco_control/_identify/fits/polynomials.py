"""Polynomials in 1/z, lowest power first, as `lfilter` takes them."""

import numpy as np

from ..._base.checks import Array
from ..._numerics.extension import lfilter

_RINGING = 2.0  # a mode's frequency over its rate of decay
FLOOR = 1e-100  # added to what a filter takes, to keep its tail out of the slow denormals


def roots(polynomial: Array) -> Array:
    if len(polynomial) <= 2:
        return -polynomial[1:]
    companion = np.eye(len(polynomial) - 1, k=-1)
    companion[0] = -polynomial[1:]
    return np.linalg.eigvals(companion)


def rings(poles: Array) -> Array:
    return np.abs(poles.imag) > _RINGING * np.abs(1 - np.abs(poles))


def from_roots(poles: Array) -> Array:
    return np.atleast_1d(np.poly(poles).real)


def _pair_is_within(polynomial: Array, radius: float) -> bool:
    """Jury's test, which spares most steps of a fit their eigenvalues."""
    _, first, second = polynomial.tolist()
    return abs(second) < radius**2 and abs(first) * radius < radius**2 + second


def within(polynomial: Array, radius: float) -> Array:
    """Pull a polynomial's roots back to the radius."""
    if len(polynomial) == 3 and _pair_is_within(polynomial, radius):
        return polynomial
    found = roots(polynomial)
    sizes = np.abs(found)
    if sizes.max(initial=0.0) <= radius:
        return polynomial
    return from_roots(found * radius / np.maximum(sizes, radius))


def from_differences(coefficients: Array) -> Array:
    """Return the polynomial Σ c_k (1 - 1/z)^k. Slow poles are better conditioned in that basis."""
    polynomial = np.zeros(len(coefficients))
    for value in coefficients[::-1]:
        polynomial[1:] -= polynomial[:-1].copy()
        polynomial[0] += value
    return polynomial


def differences(signal: Array, count: int, length: int) -> Array:
    """Return the last `length` samples of (1 - 1/z)^k signal, for each k < count."""
    rows = np.empty((count, length))
    for k in range(count):
        rows[k] = signal[-length:]
        signal = signal[1:] - signal[:-1]
    return rows


class Denominator:
    """The filter 1/F. Its unstable part runs backward in time, where it decays."""

    def __init__(self, F: Array, unstable: bool) -> None:
        self._forward = F
        self._backward = np.ones(1)
        if unstable:
            poles = roots(F)
            self._forward = from_roots(poles[np.abs(poles) <= 1])
            self._backward = from_roots(poles[np.abs(poles) > 1])

    @property
    def growth(self) -> float:
        """The product of the unstable poles, by which innovations exceed such a run's errors."""
        return abs(float(self._backward[-1]))

    def filtered(self, signal: Array) -> Array:
        """Return signal / F, from a rest at its first value."""
        signal = _from_rest(self._forward, signal)
        order = len(self._backward) - 1
        if not order:
            return signal
        ahead = np.pad(signal, (0, order), mode="edge")[order:]
        return _from_rest(self._backward[::-1], ahead[::-1])[::-1]

    def free_responses(self, length: int) -> Array:
        """Return a basis of what an unknown state adds to a run."""
        decaying = _decaying(self._forward, length)
        if len(self._backward) == 1:
            return decaying
        growing = _decaying(self._backward[::-1], length)[:, ::-1]
        return np.vstack([decaying, growing])


def _from_rest(F: Array, signal: Array) -> Array:
    first = signal[0]
    return lfilter([1.0], F, signal - first + FLOOR) + first / (F.sum() or 1e-12)


def _decaying(F: Array, length: int) -> Array:
    order = len(F) - 1
    if not order:
        return np.zeros((0, length))
    pulse = np.full(length + order, FLOOR)
    pulse[0] = 1.0
    return differences(lfilter([1.0], F, pulse), order, length)
