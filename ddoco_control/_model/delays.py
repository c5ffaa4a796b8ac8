"""Dynamics with dead time kept as dead time."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from .._base.checks import Array
from .dynamics import Dynamics, response, states_of


class Delayed(NamedTuple):
    """Dynamics whose k-th input is the signal `signals[k]`, `lags[k]` samples late."""

    core: Dynamics
    signals: Array
    lags: Array

    @classmethod
    def of(cls, dynamics: Dynamics, lags: Array | int = 0) -> "Delayed":
        inputs = dynamics.B.shape[1]
        return cls(dynamics, np.arange(inputs), np.zeros(inputs, int) + lags)

    @property
    def taps(self) -> Array:
        """The core's inputs at rest, for each unit signal."""
        return np.eye(self.signals.max() + 1)[self.signals]

    def undelayed(self) -> Dynamics:
        """Return the core with all taps at once. It has the same steady states, but other zeros."""
        A, B, C, D = self.core
        return Dynamics(A, B @ self.taps, C, D @ self.taps)

    def without_dead_time(self) -> "Delayed":
        """Return the same responses, each moved earlier until its first tap has no lag."""
        A, B, C, D = self.core
        coupling = np.pad(np.vstack([A, C]), ((0, 0), (0, len(C))))
        count, parts = connected_components(coupling != 0, directed=False)
        fed = np.vstack([B, D])
        columns = []
        for part, signal in product(range(count), np.unique(self.signals)):
            own = fed * (parts == part)[:, None] * (self.signals == signal)
            used = np.flatnonzero(own.any(axis=0))
            columns += [(own[:, k], signal, self.lags[k] - self.lags[used].min()) for k in used]
        # A signal with no effect keeps its place.
        columns += [(0 * fed[:, 0], signal, 0) for signal in np.unique(self.signals)]
        fed, signals, lags = (np.array(one).T for one in zip(*columns, strict=True))
        return Delayed(Dynamics(A, fed[: len(A)], C, fed[len(A) :]), signals, lags)

    def expanded(self) -> Dynamics:
        """Return plain dynamics: the core's states, then a line of past values for each signal."""
        A, B, C, D = self.core
        taps = self.taps
        lengths = (taps * self.lags[:, None]).max(axis=0).astype(int)
        starts = np.cumsum(lengths) - lengths
        late = self.lags > 0
        lines = np.zeros((lengths.sum(), lengths.sum() + len(lengths)))
        for signal, (start, length) in enumerate(zip(starts, lengths, strict=True)):
            feeds = np.r_[len(lines) + signal, start : start + length - 1][:length]
            lines[start + np.arange(length), feeds] = 1.0
        read = np.where(late, starts[self.signals] + self.lags - 1, len(lines) + self.signals)
        picked = np.eye(lines.shape[1])[read]
        n = len(A) + len(lines)
        top = np.block([[A, B @ picked], [np.zeros((len(lines), len(A))), lines]])
        bottom = np.hstack([C, D @ picked])
        return Dynamics(*(part.copy() for rows in (top, bottom) for part in np.hsplit(rows, [n])))

    def response(self, frequencies: Array) -> Array:
        late = np.exp(-1j * np.outer(frequencies, self.lags))[:, None]
        return (response(self.core, frequencies) * late) @ self.taps

    def step_responses(self, count: int) -> Array:
        """Return them as (output, signal, time)."""
        A, B, C, D = self.core
        late = np.arange(count) >= self.lags[:, None]
        inputs = (taps[:, None] * late for taps in self.taps.T)
        runs = [C @ states_of(A, B, u, np.zeros(len(A)))[:, :-1] + D @ u for u in inputs]
        return np.stack(runs, axis=1)

    def only(self, signals: int) -> "Delayed":
        """Return the dynamics of the first so many signals."""
        A, B, C, D = self.core
        kept = self.signals < signals
        return Delayed(Dynamics(A, B[:, kept], C, D[:, kept]), self.signals[kept], self.lags[kept])


def one_above_another(parts: Sequence[Delayed]) -> Delayed:
    """Return the dynamics that give each part's outputs in turn."""
    core = Dynamics(
        *(block_diag(*matrices) for matrices in zip(*(p.core for p in parts), strict=True))
    )
    pairs = np.hstack([[part.signals, part.lags] for part in parts])
    (signals, lags), place = np.unique(pairs, axis=1, return_inverse=True)
    shared = np.eye(len(signals))[place.ravel()]
    return Delayed(core._replace(B=core.B @ shared, D=core.D @ shared), signals, lags)


def lines_at_rest(expanded: Dynamics, order: int) -> Array:
    """Return the states after the core's `order`, which are past values, for each unit signal."""
    A, B, _, _ = expanded
    return np.linalg.solve(np.eye(len(A) - order) - A[order:, order:], B[order:])
