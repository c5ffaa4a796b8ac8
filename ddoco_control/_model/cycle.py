"""What unmeasured loads that repeat add to the outputs. Through any linear plant that is waves."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._base.checks import Array

_PHASES_TO_A_WAVE = 16  # that are tried, in the quickest wave
_MOST_PHASES = 4_000


class Cycle(NamedTuple):
    """At t samples after an experiment's last, the scaled outputs gain Re Σ amplitude e^(jωt)."""

    periods: Array  # in samples
    frequencies: Array  # ω of each wave, in radians a sample
    amplitudes: Array  # (output, wave), complex
    experiment: int
    foreseen: bool  # whether a controller counts on it, as it does if the user states it

    def later(self, samples: float) -> Array:
        """Return the amplitudes, with time counted from so many samples later."""
        return self.amplitudes * np.exp(1j * self.frequencies * samples)

    def outputs(self, start: float, count: int) -> Array:
        """Return what it adds at `count` samples from `start` on, as (output, time)."""
        return (self.later(start) @ np.exp(1j * np.outer(self.frequencies, range(count)))).real

    def likeliest_start(self, residuals: Array) -> float:
        """Return the start at which it best explains these residuals, which may hold NaN.

        The changes from one reading to the next are compared, since a drift would rule the values.
        """
        longest = self.periods.max()
        count = min(
            _PHASES_TO_A_WAVE * longest * self.frequencies.max() / (2 * np.pi), _MOST_PHASES
        )
        starts = np.linspace(0, longest, round(count), endpoint=False)
        along = np.zeros(len(self.frequencies), complex)
        for amplitudes, row in zip(self.amplitudes, residuals, strict=True):
            read = np.flatnonzero(np.isfinite(row))
            waves = np.exp(1j * np.outer(self.frequencies, read))
            along += amplitudes * (np.diff(waves) @ np.diff(row[read]))
        matches = (np.exp(1j * np.outer(starts, self.frequencies)) @ along).real
        return float(starts[matches.argmax()])

    def in_(self, residuals: Array) -> Array:
        """Return the part of a free run's residuals that it explains."""
        return self.outputs(self.likeliest_start(residuals), residuals.shape[1])

    def oscillators(self) -> tuple[Array, Array]:
        """Return A and C of a system whose free run it is. `as_state` gives its state."""
        cosines = np.cos(self.frequencies)
        sines = np.sin(self.frequencies)
        turns = [[[c, -s], [s, c]] for c, s in zip(cosines, sines, strict=True)]
        each = np.eye(len(self.amplitudes))
        return np.kron(each, block_diag(*turns)), np.kron(each, np.tile([1.0, 0.0], len(turns)))


class Oscillators(NamedTuple):
    """c⁺ = A c + L ν, for the innovations ν. They add C c to the outputs. All are scaled.

    The feedforward W c is added to the planned input, and in the long run moves the state by X c.
    """

    A: Array
    L: Array
    C: Array
    W: Array
    X: Array

    @classmethod
    def none(cls, m: int, p: int, n: int) -> "Oscillators":
        return cls(*map(np.zeros, [(0, 0), (0, p), (p, 0), (m, 0), (n, 0)]))


def as_state(amplitudes: Array) -> Array:
    """Return each real part and then its imaginary part, wave by wave and output by output."""
    parts = np.stack([amplitudes.real, amplitudes.imag], axis=2)
    return parts.reshape(math.prod(parts.shape[:3]), *amplitudes.shape[2:])
