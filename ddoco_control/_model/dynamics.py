"""Linear dynamics as plain arrays, and runs of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import slycot
from scipy.linalg import block_diag, schur, solve_sylvester
from scipy.signal import lfilter

from .._base.checks import Array

AT_ONE = 1e-8  # a pole this near the unit circle lies on it, up to rounding
# An initial state is judged on this many numbers at most, which bounds the memory.
_MOST_REGRESSORS = 2_000_000
_NEGLIGIBLE = 1e-75  # a product of a few smaller numbers would be a denormal, which is slow
_LARGEST_GROWTH = 1e4  # of a mode over a run that is made forward


class Dynamics(NamedTuple):
    """x⁺ = A x + B u, y = C x + D u."""

    A: Array
    B: Array
    C: Array
    D: Array

    @property
    def radius(self) -> float:
        return spectral_radius(self.A)

    @property
    def integrates(self) -> bool:
        """Whether a pole lies at 1, so that `rest` has no answer."""
        sizes = np.linalg.svd(np.eye(len(self.A)) - self.A, compute_uv=False)
        return bool(sizes.min(initial=1.0) <= AT_ONE / 10)

    @property
    def grows(self) -> bool:
        """Whether a pole lies outside the unit circle, by more than a double pole's rounding."""
        return self.radius > 1 + 1e-7

    def in_units(self, inputs: Array, outputs: Array) -> "Dynamics":
        """Return the dynamics of signals that are these multiples of its own."""
        A, B, C, D = self
        return Dynamics(A.copy(), B / inputs, outputs[:, None] * C, outputs[:, None] * D / inputs)

    def rest(self) -> tuple[Array, Array]:
        """Return the steady state and the steady output for each unit input."""
        states = np.linalg.solve(np.eye(len(self.A)) - self.A, self.B)
        return states, self.C @ states + self.D


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))


def with_rates(dynamics: Dynamics) -> Dynamics:
    """Return the dynamics with each output's change to the next sample as further outputs."""
    A, B, C, D = dynamics
    return Dynamics(A, B, np.vstack([C, C @ A - C]), np.vstack([D, C @ B]))


def with_levels(dynamics: Dynamics, levels: Array) -> Dynamics:
    """Add a constant state on each marked output, which an initial state then sets."""
    if not np.any(levels):
        return dynamics
    A, B, C, D = dynamics
    added = np.eye(len(C))[:, levels]
    count = added.shape[1]
    held = block_diag(A, np.eye(count))
    return Dynamics(held, np.pad(B, ((0, count), (0, 0))), np.hstack([C, added]), D)


def integrators(dynamics: Dynamics) -> Array:
    """Return how many poles at 1, in a row, each output shows: up to two."""
    A, _, C, _ = dynamics
    if not dynamics.integrates:
        return np.zeros(len(C), int)
    left, sizes, right = np.linalg.svd(A - np.eye(len(A)))
    still = sizes <= AT_ONE / 10
    levels = right[still].T
    # A level that other states can move at a steady rate is the end of a chain of two.
    _, overlaps, mixes = np.linalg.svd(left[:, still].T @ levels)
    ends = levels @ mixes[overlaps < 10 * AT_ONE].T
    rates = right[~still].T / sizes[~still] @ left[:, ~still].T @ ends

    def shown(states: Array) -> Array:
        parts = np.linalg.norm(C @ states, axis=1)
        return parts > 1e-6 * parts.max()

    return np.where(shown(ends), 2, shown(levels) | shown(rates))


def observability(A: Array, C: Array, depth: int) -> Array:
    """Return C Aᵏ for k < depth, as a (depth, output, state) array."""
    rows = np.empty((depth * len(C), len(A)), np.result_type(A, C))
    known = min(len(C), len(rows))
    rows[:known] = C[:known]
    power = A
    while known < len(rows):
        more = min(known, len(rows) - known)
        np.matmul(rows[:more], power, out=rows[known : known + more])
        known += more
        power = power @ power
        power[np.abs(power) < _NEGLIGIBLE] = 0.0
    return rows.reshape(depth, *C.shape)


def reachability(A: Array, B: Array, depth: int) -> Array:
    """Return the map from `depth` stacked inputs to the state after them."""
    return observability(A.T, B.T, depth)[::-1].reshape(depth * B.shape[1], len(A)).T


def toeplitz(dynamics: Dynamics, depth: int) -> Array:
    """Return the map from `depth` stacked inputs to as many outputs, from a zero state."""
    A, B, C, D = dynamics
    impulse = np.concatenate([D[None], observability(A, C, depth) @ B])
    impulse[-1] = 0.0
    lag = np.subtract.outer(np.arange(depth), np.arange(depth))
    blocks = impulse[np.where(lag < 0, -1, lag)]
    return blocks.transpose(0, 2, 1, 3).reshape(depth * len(C), depth * B.shape[1])


def states_of(A: Array, B: Array, inputs: Array, start: Array) -> Array:
    """Return the states at every sample and after the last, with no Python loop over time."""
    states = np.empty((len(A), inputs.shape[1] + 1))
    if not len(A):
        return states
    triangle, basis = schur(A, output="complex")
    states[:, 0] = start
    block = 50_000
    for first in range(0, inputs.shape[1], block):
        drive = np.column_stack([states[:, first], B @ inputs[:, first : first + block]])
        modes = basis.conj().T @ drive
        for row in reversed(range(len(A))):
            modes[row, 1:] += triangle[row, row + 1 :] @ modes[row + 1 :, :-1]
            modes[row] = lfilter([1.0], [1.0, -triangle[row, row]], modes[row])
        states[:, first : first + modes.shape[1]] = (basis @ modes).real
    return states


def best_states(dynamics: Dynamics, inputs: Array, outputs: Array) -> Array:
    """Return the states of the free run that is nearest to the outputs, which may hold NaN.

    A mode that would grow far is run backward from the end, since forward it amplifies rounding.
    """
    length = inputs.shape[1]
    radius = _LARGEST_GROWTH ** (1 / max(length, 1))
    forward, growing, basis = split(dynamics, lambda pole: abs(pole) <= radius)
    back = np.linalg.inv(growing.A)
    backward = growing._replace(A=back, B=-back @ growing.B)

    def states(start: Array, count: int) -> Array:
        first, last = np.split(start, [len(forward.A)])
        early = states_of(forward.A, forward.B, inputs[:, :count], first)
        late = states_of(backward.A, backward.B, inputs[:, :count][:, ::-1], last)[:, ::-1]
        return basis @ np.vstack([early, late])

    A, _, C, D = dynamics
    head = min(length, max(len(A), _MOST_REGRESSORS // max(C.size, 1)))
    head = length if len(backward.A) else head
    forced = C @ states(np.zeros(len(A)), head)[:, :-1] + D @ inputs[:, :head]
    unexplained = (outputs[:, :head] - forced).T
    from_first = observability(forward.A, forward.C, head)
    from_last = observability(backward.A, backward.C @ backward.A, head)[::-1]
    seen = np.isfinite(unexplained)
    free = np.concatenate([from_first, from_last], axis=2)[seen]
    return states(np.linalg.lstsq(free, unexplained[seen], rcond=None)[0], length)


def split(dynamics: Dynamics, first: Callable[[complex], bool]) -> tuple[Dynamics, Dynamics, Array]:
    """Return the modes whose poles are `first`, the others, and the basis of both.

    Their responses add up to the whole, and the first has the feedthrough.
    """
    A, B, C, D = dynamics
    basis = np.eye(len(A))
    kept = len(A)
    if not all(map(first, np.linalg.eigvals(A))):
        A, basis, kept = schur(A, sort=lambda real, imaginary: first(real + 1j * imaginary))
        if 0 < kept < len(A):  # a pole on the border may change sides
            apart = solve_sylvester(A[:kept, :kept], -A[kept:, kept:], -A[:kept, kept:])
            basis[:, kept:] += basis[:, :kept] @ apart
        B = np.linalg.solve(basis, B)
        C = C @ basis
    chosen = Dynamics(A[:kept, :kept], B[:kept], C[:, :kept], D)
    return chosen, Dynamics(A[kept:, kept:], B[kept:], C[:, kept:], 0 * D), basis


def free_run(dynamics: Dynamics, signals: Array) -> Array:
    """Return the outputs that the dynamics give for a piece of (inputs, outputs)."""
    inputs, outputs = np.split(signals, [dynamics.B.shape[1]])
    return dynamics.C @ best_states(dynamics, inputs, outputs)[:, :-1] + dynamics.D @ inputs


def fit_percent(measured: Array, predicted: Array) -> Array:
    """Return 100 (1 - ‖y - ŷ‖ / ‖y - mean y‖) for each row; NaN for one that never moves."""
    fits = np.full(len(measured), np.nan)
    for row, (y, estimate) in enumerate(zip(measured, predicted, strict=True)):
        seen = np.isfinite(y)
        if seen.any() and np.ptp(y[seen]) > 0:
            error = np.linalg.norm((y - estimate)[seen])
            fits[row] = 100 * (1 - error / np.linalg.norm(y[seen] - y[seen].mean()))
    return fits


def controllability_index(A: Array, B: Array, tolerance: float = 0.0) -> int:
    if not len(A):
        return 0
    # slycot overwrites its arguments.
    return int(slycot.ab01nd(len(A), B.shape[1], A.copy(), B.copy(), tol=tolerance)[3])


def minimal(dynamics: Dynamics, tolerance: float = 1e-11) -> Dynamics:
    A, B, C, D = dynamics
    if not len(A):
        return dynamics
    p, m = D.shape
    n = len(A)
    # slycot wants room for the dual system, and overwrites its arguments.
    wide = np.pad(B, ((0, 0), (0, max(p - m, 0))))
    tall = np.pad(C, ((0, max(m - p, 0)), (0, 0)))
    A, B, C, order = slycot.tb01pd(n, m, p, A.copy(), wide, tall, tol=tolerance)
    return Dynamics(A[:order, :order], B[:order, :m], C[:p, :order], D)


def response(dynamics: Dynamics, frequencies: Array) -> Array:
    """Return C (zI - A)⁻¹ B + D as (frequency, output, input), in radians a sample."""
    A, B, C, D = dynamics
    if not len(A):
        return np.tile(D.astype(complex), (len(frequencies), 1, 1))
    triangle, basis = schur(A, output="complex")
    z = np.exp(1j * frequencies)[:, None]
    modes = np.tile((basis.conj().T @ B)[:, None, :], (1, len(z), 1))
    flat = modes.reshape(len(A), -1)
    for row in reversed(range(len(A))):
        coupled = row + 1 + np.flatnonzero(triangle[row, row + 1 :])  # few, in a wide plant
        flat[row] += triangle[row, coupled] @ flat[coupled]
        modes[row] /= z - triangle[row, row]
    return (C @ basis @ flat).reshape(len(C), *modes.shape[1:]).transpose(1, 0, 2) + D


def dead_times(dynamics: Dynamics) -> Array:
    """Return how many samples of each pulse response are zero to rounding, beyond the first."""
    A, B, C, D = dynamics
    pulses = np.abs(np.concatenate([D[None], observability(A, C, len(A) + 1) @ B]))
    return np.maximum((pulses > 1e-9 * pulses.max()).argmax(axis=0) - 1, 0)
