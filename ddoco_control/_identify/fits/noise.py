"""The noise model v = C/D e of an output: drift, unmeasured loads and the sensor's own noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._base.checks import Array
from ..._numerics.extension import lfilter
from .pieces import Gaps
from .polynomials import FLOOR

_LARGEST_ANGLE = 7.5  # its tanh is within a millionth of 1
_LONGEST_STEP = 1.5  # in an angle, over which the innovations are far from linear
_NUDGE = 1e-4  # of an angle, for a derivative
_GUESSED_POLES = (0.5, 0.9, 0.98, 0.998)
_GUESSED_ZEROS = (-0.3, 0.3, 0.7, 0.9, 0.97)


class _Transients(NamedTuple):
    """What the filter's initial state adds to a piece's innovations, and how it is found."""

    transients: Array
    estimator: Array
    scale: float


@dataclass(frozen=True, eq=False)
class Noise:
    """C and D, monic in 1/z and of one degree, by their reflection coefficients.

    Each of those is the tanh of an angle, so that any angles give a stationary noise.
    """

    angles: Array  # C's, and then D's
    _starts: dict[Gaps, _Transients] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, zeros: Sequence[float], poles: Sequence[float]) -> "Noise":
        """Return the model with these real roots."""
        return cls(np.concatenate([_angles(np.poly(zeros)), _angles(np.poly(poles))]))

    @property
    def order(self) -> int:
        return len(self.angles) // 2

    @cached_property
    def C(self) -> Array:
        return _polynomial(self.angles[: self.order])

    @cached_property
    def D(self) -> Array:
        return _polynomial(self.angles[self.order :])

    @cached_property
    def _state_root(self) -> Array:
        """A square root of the filter's stationary covariance, for innovations of unit variance."""
        n = self.order
        if n == 1:
            return np.array([[abs(self.C[1] - self.D[1]) / math.sqrt(1 - self.D[1] ** 2)]])
        A = np.eye(n, k=1)
        A[:, 0] = -self.D[1:]
        B = (self.C - self.D)[1:]
        lyapunov = np.eye(n * n) - (A[:, None, :, None] * A[None, :, None, :]).reshape(n * n, -1)
        # LAPACK is called bare, since at these sizes NumPy's checks take longer than it does.
        covariance = lapack.dgesv(lyapunov, (B[:, None] * B).ravel())[2].reshape(n, n)
        variances, directions, _ = lapack.dsyevd(covariance, lower=1)
        return directions * np.sqrt(np.maximum(variances, 0)) @ directions.T

    def innovations(self, rows: Array, gaps: Gaps) -> Array:
        """Return what makes each row's exact likelihood a plain sum of squares.

        That is its innovations at the readings that were not lost, and then its likeliest initial
        state, all scaled by the likelihood's determinant. Were the initial state free, a filter
        that is slow to forget it would explain any trend for nothing.
        """
        if not self.order:
            return gaps.kept(rows)
        filtered = gaps.kept(lfilter(self.D, self.C, gaps.bridged(rows) + FLOOR))
        if gaps not in self._starts:
            self._starts[gaps] = self._start(gaps)
        transients, estimator, scale = self._starts[gaps]
        start = filtered @ estimator
        return scale * np.concatenate([filtered - start @ transients, start], axis=-1)

    def _start(self, gaps: Gaps) -> _Transients:
        pulses = _pulses(self.order, len(gaps.seen))
        transients = self._state_root @ gaps.kept(lfilter([1.0], self.C, pulses))
        gram = transients @ transients.T
        gram.flat[:: self.order + 1] += 1.0
        factor, inverse, _ = lapack.dposv(gram, np.eye(self.order))
        estimator = inverse @ transients
        root_of_determinant = abs(math.prod(factor.diagonal().tolist()))
        return _Transients(transients, estimator.T, root_of_determinant ** (1 / max(gaps.count, 1)))

    def derivatives(self, residual: Array, innovations: Array, gaps: Gaps) -> Array:
        """Return minus the derivative of a residual's innovations by each angle."""
        nudged = (Noise(self.angles + nudge) for nudge in _NUDGE * np.eye(len(self.angles)))
        rows = [(innovations - one.innovations(residual, gaps)) / _NUDGE for one in nudged]
        return np.reshape(rows, (len(self.angles), len(innovations)))

    def moved(self, step: Array) -> "Noise":
        step = step / max(np.abs(step).max(initial=0.0) / _LONGEST_STEP, 1.0)
        return Noise((self.angles + step).clip(-_LARGEST_ANGLE, _LARGEST_ANGLE))

    def raised(self) -> list["Noise"]:
        """Return a first-order model with one more pole and zero: a fast pair, and a slow one."""
        zero = -self.C[1]
        pole = -self.D[1]
        slow = float(np.clip(zero, 0.5, 0.98))
        pairs = [(0.3, 0.4), (slow, (1 + slow) / 2)]
        return [Noise.of([zero, new], [min(pole, 0.995), other]) for new, other in pairs]


@lru_cache(8)
def _pulses(order: int, length: int) -> Array:
    return np.eye(order, length) + FLOOR


def _polynomial(angles: Array) -> Array:
    """Levinson's recursion, upward."""
    polynomial = [1.0]
    for reflection in map(math.tanh, angles.tolist()):
        longer = [*polynomial, 0.0]
        polynomial = [a - reflection * b for a, b in zip(longer, longer[::-1], strict=True)]
    return np.array(polynomial)


def polynomials_of(angles: Array) -> Array:
    """Return the polynomial of each row of angles."""
    polynomials = np.ones((len(angles), 1))
    for reflections in np.tanh(angles).T:
        longer = np.column_stack([polynomials, np.zeros(len(angles))])
        polynomials = longer - reflections[:, None] * longer[:, ::-1]
    return polynomials


def _angles(polynomial: Array) -> Array:
    """Levinson's recursion, downward."""
    reflections: list[float] = []
    while len(polynomial) > 1:
        reflections.insert(0, -polynomial[-1])
        polynomial = (polynomial - polynomial[-1] * polynomial[::-1])[:-1] / (
            1 - polynomial[-1] ** 2
        )
    largest = math.tanh(_LARGEST_ANGLE)
    return np.arctanh(np.clip(reflections, -largest, largest))


WHITE = Noise(np.zeros(0))
DRIFTING = Noise.of([0.7], [0.99])
_GUESSES = [Noise.of([c], [d]).angles for d in _GUESSED_POLES for c in _GUESSED_ZEROS if c < d]


def first_order(residuals: Sequence[Array], gaps: Sequence[Gaps]) -> Noise:
    """Return the best of a few first-order models for these residuals, as a first guess."""

    def square(noise: Noise) -> float:
        pairs = zip(residuals, gaps, strict=True)
        return sum(np.sum(noise.innovations(residual, own) ** 2) for residual, own in pairs)

    return min(map(Noise, _GUESSES), key=square)


def sensor_noise(residuals: Sequence[Array]) -> Array:
    """Return each output's white noise: what is left in second differences, which drift is not."""
    bends = np.hstack([np.diff(rows[:, np.isfinite(rows).any(axis=0)], 2) for rows in residuals])
    plain = np.sqrt(mean_square(np.hstack(residuals)))
    return np.where(np.isfinite(bends).sum(axis=1) > 10, np.sqrt(mean_square(bends) / 6), plain)


def mean_square(errors: Array) -> Array:
    return np.nansum(errors**2, axis=1) / np.maximum(np.isfinite(errors).sum(axis=1), 1)
