"""The nearest exact trajectory to a noisy record: an output-error fit.

A is kept in blocks of two states, so that a run is one `lfilter` call for each block, and two real
poles can turn into a complex pair. Given A and C, the outputs are linear in B, D, the offsets and
each piece's initial state, so those are solved for directly, and Levenberg-Marquardt moves only A
and C. Every derivative of an output is a mix of a few filtered signals, the features, so the
normal equations follow from the features' Gram matrix.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack
from scipy.signal import lfilter

from .._checks import Array
from .._model.dynamics import Dynamics
from .._progress import progress

_CACHED_NUMBERS = 5_000_000


class Problem(NamedTuple):
    """What to fit. Pieces are scaled (inputs, outputs); NaN outputs do not count."""

    pieces: Sequence[Array]
    inputs: int
    feedthrough: bool
    offset: bool
    radius: float  # no pole may lie further out


class Normal(NamedTuple):
    """Normal equations with the initial states eliminated."""

    matrix: Array
    vector: Array
    starts: list[Array]  # a piece's initial state is `start @ [-parameters, 1]`


def in_blocks(A: Array, C: Array) -> tuple[Array, Array]:
    """Change coordinates so that A has 2-by-2 blocks, and at most one single state at the end."""
    poles, vectors = np.linalg.eig(A)
    seen = C @ vectors
    seen = seen / np.maximum(np.linalg.norm(seen, axis=0), 1e-12)
    blocks, columns = [], []
    for index in np.flatnonzero(poles.imag > 0):
        real, imaginary = poles[index].real, poles[index].imag
        blocks.append([[real, imaginary], [-imaginary, real]])
        columns += [seen[:, index].real, seen[:, index].imag]
    for index in sorted(np.flatnonzero(poles.imag == 0), key=lambda i: -poles[i].real):
        blocks.append([[poles[index].real]])
        columns.append(seen[:, index].real)
    return block_diag(*blocks), np.column_stack(columns)


def solve_definite(matrix: Array, right: Array, ridge: float | Array = 1e-13) -> Array:
    """Solve normal equations, with a relative ridge for what the data leave open."""
    diagonal = np.abs(np.diag(matrix))
    size = np.sqrt(diagonal + 1e-20 * diagonal.max() + 1e-200)
    scaled = matrix / np.outer(size, size) + np.diag(np.broadcast_to(ridge, len(size)))
    wanted = (right.T / size).T
    _, solution, failed = lapack.dposv(scaled, wanted)
    if failed:
        solution = np.linalg.lstsq(scaled, wanted, rcond=1e-11)[0]
    return (solution.T / size).T


class Fit:
    """The best linear unknowns for a given A (in blocks) and C.

    Parameters are ordered as initial state, B, [D, offset], A's blocks, C.
    """

    def __init__(self, problem: Problem, A: Array, C: Array, weights: Array) -> None:
        self.problem, self.C, self.weights = problem, C, weights
        self.blocks = [slice(first, min(first + 2, len(A))) for first in range(0, len(A), 2)]
        self.A = np.zeros_like(A)
        # (zI - A)⁻¹ of a block is (z⁻¹ I + z⁻² (A - trace I)) / denominator.
        self._resolvent = np.zeros((len(A),) * 3)  # state, feature, row of B
        self._denominators = []
        for block in self.blocks:
            self.A[block, block] = part = _within(A[block, block], problem.radius)
            self._resolvent[block, block.start, block] = np.eye(len(part))
            self._denominators.append([1.0, -part.trace()])
            if len(part) == 2:
                self._resolvent[block, block.start + 1, block] = part - part.trace() * np.eye(2)
                self._denominators[-1].append(_determinant(part))
        self._direct = np.flatnonzero([problem.feedthrough] * problem.inputs + [problem.offset])
        self._cache: list[Array] | None = None
        if (
            sum(piece.shape[1] for piece in problem.pieces) * A.size * problem.inputs
            < _CACHED_NUMBERS
        ):
            self._cache = list(self._linear_features())
        self._solve_linear()

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.A, self.B, self.C, self.D)

    @property
    def loss(self) -> float:
        return float(self.weights @ self.errors)

    def _filtered(self, signals: Array, block: slice) -> Array:
        """Return a block's features of signals that begin one sample before the piece."""
        once = lfilter([1.0], self._denominators[block.start // 2], signals)
        features = np.zeros((block.stop - block.start, len(signals), signals.shape[1] - 1))
        features[0] = once[:, :-1]
        features[1:, :, 1:] = once[:, :-2]
        return features

    def _linear_features(self) -> Iterator[Array]:
        if self._cache is not None:
            yield from self._cache
            return
        q = self.problem.inputs
        for piece in self.problem.pieces:
            length = piece.shape[1]
            drive = np.zeros((q + 1, length + 1))
            # The initial state is an impulse. The tiny floor keeps its tail out of the denormals.
            drive[0], drive[0, 0], drive[1:, 1:] = 1e-100, 1.0, piece[:q]
            parts = np.concatenate([self._filtered(drive, block) for block in self.blocks])
            direct = np.vstack([piece[:q], np.ones(length)])[self._direct]
            yield np.vstack([parts[:, 0], parts[:, 1:].reshape(-1, length), direct])

    def features(self) -> Iterator[Array]:
        """Yield each piece's features for all parameters."""
        n, q = self.B.shape
        from_inputs = np.tensordot(self._resolvent, self.B, 1).reshape(n, n * q)
        for linear, start in zip(self._linear_features(), self.starts, strict=True):
            states = self._resolvent @ start @ linear[:n] + from_inputs @ linear[n : n + n * q]
            padded = np.zeros((n + n % 2, states.shape[1] + 1))
            padded[:n, 1:] = states
            again = [self._filtered(padded[b.start : b.start + 2], b) for b in self.blocks]
            yield np.vstack([linear, np.concatenate(again).reshape(2 * n, -1), states])

    def mixing(self, linear_only: bool = False) -> Array:
        """Return (output, feature, parameter): each output's derivatives in terms of features."""
        p, n = self.C.shape
        through = np.tensordot(self.C, self._resolvent, 1)
        own = np.eye(p)[:, None, :]
        factors = [(through, 1), (through, self.problem.inputs), (own, len(self._direct))]
        if not linear_only:
            factors += [(through, 2), (own, n)]
        shapes = [(part.shape[1] * width, part.shape[2] * width) for part, width in factors]
        mixing = np.zeros((p, *np.sum(shapes, axis=0)))
        row = column = 0
        for (part, width), (rows, columns) in zip(factors, shapes, strict=True):
            for k in range(width):
                mixing[:, row + k : row + rows : width, column + k : column + columns : width] = (
                    part
                )
            row, column = row + rows, column + columns
        return mixing

    def _normal(self, features: Iterator[Array], wanted: Sequence[Array], mixing: Array) -> Normal:
        n, size = len(self.A), mixing.shape[2]
        total, starts = np.zeros((size - n, size - n + 1)), []
        weighted = (mixing * self.weights[:, None, None]).reshape(-1, size).T
        for rows, values in zip(features, wanted, strict=True):
            lost = np.isnan(values)
            if not lost.any():
                gram = rows @ rows.T
            elif (lost == lost[0]).all():
                gram = (kept := rows[:, ~lost[0]]) @ kept.T
            else:
                gram = np.array([(kept := rows[:, ~gone]) @ kept.T for gone in lost])
            cross = np.where(lost, 0.0, values) @ rows.T
            both = weighted @ np.column_stack([(gram @ mixing).reshape(-1, size), cross.ravel()])
            starts.append(solve_definite(both[:n, :n], both[:n, n:]))
            total += both[n:, n:] - both[n:, :n] @ starts[-1]
        return Normal(total[:, :-1], total[:, -1], starts)

    def _solve_linear(self) -> None:
        (p, n), q = self.C.shape, self.problem.inputs
        mixing, outputs = self.mixing(True), [piece[q:] for piece in self.problem.pieces]
        normal = self._normal(self._linear_features(), outputs, mixing)
        solution = solve_definite(normal.matrix, normal.vector)
        self.starts = [start @ np.append(-solution, 1.0) for start in normal.starts]
        self.B, direct = solution[: n * q].reshape(n, q), np.zeros((p, q + 1))
        direct[:, self._direct] = solution[n * q :].reshape(p, -1)
        self.D, self.offset = direct[:, :q], direct[:, q]
        self.predictions = [
            mixing @ np.concatenate([start, solution]) @ rows
            for start, rows in zip(self.starts, self._linear_features(), strict=True)
        ]
        self.residuals = [y - guess for y, guess in zip(outputs, self.predictions, strict=True)]
        lost = np.isnan(np.hstack(outputs))
        self.counts = np.maximum((~lost).sum(axis=1), 1)
        self.errors = (np.where(lost, 0.0, np.hstack(self.residuals)) ** 2).sum(axis=1)

    def linearise(self) -> Normal:
        return self._normal(self.features(), self.residuals, self.mixing())

    def moved(self, normal: Normal, damping: float) -> "Fit":
        """Return the fit after one damped Gauss-Newton step in A and C."""
        n, moving = len(self.A), 2 * len(self.A) + self.C.size
        ridge = np.full(len(normal.vector), 1e-13)
        ridge[-moving:] = damping
        step = solve_definite(normal.matrix, normal.vector, ridge)[-moving:]
        A, change = self.A.copy(), step[: 2 * n].reshape(n, 2)
        for block in self.blocks:
            A[block, block] += change[block, : block.stop - block.start]
        return Fit(self.problem, A, self.C + step[2 * n :].reshape(self.C.shape), self.weights)

    def gain_derivative(self) -> Array:
        """Return d(gain)/d(parameters after the initial state), one row for each entry."""
        (p, n), q = self.C.shape, self.problem.inputs
        left, right = np.linalg.solve((np.eye(n) - self.A).T, self.C.T).T, self.dynamics.rest()[0]
        partner = np.vstack([right, np.zeros((n % 2, q))]).reshape(-1, 2, q)[np.arange(n) // 2]
        parts = [
            np.kron(left, np.eye(q)),
            np.kron(np.eye(p), np.eye(q, q + 1)[:, self._direct]),
            np.einsum("ka,abj->kjab", left, partner).reshape(p * q, 2 * n),
            np.kron(np.eye(p), right.T),
        ]
        return np.hstack(parts)


def refine(fit: Fit, iterations: int) -> Fit:
    """Improve a fit until a step gains less than chance would."""
    damping = 1e-4
    for _ in progress(range(iterations), "Refining the fit"):
        normal = fit.linearise()
        for _attempt in range(8):
            trial = fit.moved(normal, damping)
            if trial.loss < fit.loss:
                break
            damping *= 10
        else:
            break
        gained = fit.counts.sum() * (1 - trial.loss / fit.loss)
        fit, damping = trial, max(damping / 10, 1e-11)
        if gained < 0.05:
            break
    return fit


def _determinant(block: Array) -> float:
    return block[0, 0] * block[1, 1] - block[0, 1] * block[1, 0]


def _within(block: Array, radius: float) -> Array:
    """Pull a block's poles back to the radius."""
    if len(block) == 1:
        return np.clip(block, -radius, radius)
    middle = block.trace() / 2
    spread = np.sqrt(complex(middle**2 - _determinant(block)))
    if max(abs(middle + spread), abs(middle - spread)) <= radius:
        return block
    if spread.imag or abs(spread) < 1e-9:
        return block * radius / max(abs(middle + spread), abs(middle - spread))
    low, high = np.clip([middle - spread.real, middle + spread.real], -radius, radius)
    stretch = (high - low) / (2 * spread.real)
    return (low + high) / 2 * np.eye(2) + stretch * (block - middle * np.eye(2))
