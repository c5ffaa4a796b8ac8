"""The form of a process model of one output, and its state-space realisation."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._base.checks import Array
from ..._model.delays import Delayed
from ..._model.dynamics import Dynamics
from .noise import Noise
from .polynomials import roots


class Path(NamedTuple):
    """From one input: z^-(1 + delay) B / F, where B has `taps` coefficients."""

    delay: float  # -1 is feedthrough; a fraction is a blend of two samples
    taps: int = 1
    fractional: bool = False  # whether the fit may move the dead time

    @property
    def first_lag(self) -> int:
        return math.floor(self.delay) + 1

    @property
    def fraction(self) -> float:
        return self.delay - math.floor(self.delay)


class Structure(NamedTuple):
    """y = Σ paths, through so many integrators, + an offset + noise."""

    denominators: tuple[Array, ...]  # F: one for all the paths, or one for each
    paths: tuple[Path, ...]
    noise: Noise
    integrators: int = 0
    at_rest: bool = False  # whether each experiment begins at rest under its first input
    unstable: bool = False  # whether F may have roots outside the unit circle
    levels: bool = False  # whether each piece has a load of its own; the offset is the last one's
    pinned: bool = False  # whether each F(1), and with it the slowest lag, stays as it is

    @property
    def order(self) -> int:
        return sum(len(F) - 1 for F in self.denominators) + self.integrators

    @property
    def delays(self) -> Array:
        return np.array([path.delay for path in self.paths])

    @property
    def poles(self) -> Array:
        """All but the integrators'."""
        return np.concatenate([roots(F) for F in self.denominators])

    @property
    def radius(self) -> float:
        return float(np.abs(self.poles).max(initial=0.0))

    @property
    def at_one(self) -> Array:
        """Each path's F(1)."""
        sums = [F.sum() or 1e-12 for F in self.denominators]
        return np.array([sums[self.denominator_of(j)] for j in range(len(self.paths))])

    def denominator_of(self, path: int) -> int:
        return path if len(self.denominators) > 1 else 0

    def with_path(self, index: int, path: Path) -> "Structure":
        return self._replace(paths=(*self.paths[:index], path, *self.paths[index + 1 :]))


def realised(structure: Structure, numerators: Sequence[Array], offset: float) -> Delayed:
    """Return the dynamics, whose last signal is 1. An integrator's offset is a ramp."""
    # The last integrator takes up the sample of lag that every path has.
    lags = [path.first_lag - bool(structure.integrators) for path in structure.paths]
    blends = [
        np.convolve(B, [1 - path.fraction, path.fraction]) if path.fraction else B
        for B, path in zip(numerators, structure.paths, strict=True)
    ]
    parts = []
    for k, F in enumerate(structure.denominators):
        own = [j for j in range(len(lags)) if structure.denominator_of(j) == k]
        parts.append(_over_one_denominator(F, {j: (blends[j], lags[j]) for j in own}))
    A = block_diag(*(part.core.A for part in parts))
    B = np.pad(block_diag(*(part.core.B for part in parts)), ((0, 0), (0, 1)))
    C = np.hstack([part.core.C for part in parts])
    D = np.hstack([*(part.core.D for part in parts), [[offset]]])
    for _ in range(structure.integrators):
        A = np.block([[A, np.zeros((len(A), 1))], [C, np.ones((1, 1))]])
        B = np.vstack([B, D])
        C = A[-1:]
    if structure.integrators:
        C = np.eye(1, len(A), len(A) - 1)
        D = np.zeros_like(D)
    signals = np.concatenate([*(part.signals for part in parts), [len(lags)]])
    late = np.concatenate([*(part.lags for part in parts), [0]])
    return Delayed(Dynamics(A, B, C, D), signals, late)


def _about_one(polynomial: Array) -> Array:
    """Return the coefficients in powers of z - 1."""
    shifted = np.array(polynomial, dtype=float)
    for end in range(len(shifted), 1, -1):
        shifted[:end] = np.cumsum(shifted[:end])
    return shifted


def _over_one_denominator(F: Array, paths: dict[int, tuple[Array, int]]) -> Delayed:
    """Return Σ z^-lag B / F in observer form, in powers of z - 1, which keeps slow poles apart."""
    order = len(F) - 1
    columns = []
    taps = []
    for signal, (numerator, first_lag) in paths.items():
        # A numerator that is longer than F is fed from further along the dead time.
        for start in range(0, len(numerator), max(order, 1)):
            part = numerator[start : start + max(order, 1)]
            lag = first_lag + start
            if lag and order:
                part = np.append(0.0, part)
                lag -= 1
            columns.append(_about_one(np.pad(part, (0, order + 1 - len(part)))))
            taps.append((signal, lag))
    a = _about_one(F)
    b = np.array(columns).T
    change = np.eye(order, k=1)
    change[:, :1] = -a[1:, None]
    # Each state is scaled by the faster poles' distances from 1, which balances the matrix.
    distances = np.sort(np.abs(roots(F) - 1).clip(1e-6))[::-1]
    sizes = np.cumprod(np.append(1.0, distances))[:order]
    A = np.eye(order) + change * sizes / sizes[:, None]
    B = (b[1:] - np.outer(a[1:], b[0])) / sizes[:, None]
    return Delayed(Dynamics(A, B, np.eye(1, order), b[:1].copy()), *np.array(taps).T)
