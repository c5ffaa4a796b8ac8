"""A state-space model of all outputs, fitted by the prediction error under each one's noise model.

A is kept in blocks of two states, so that a run is one `lfilter` call for each block, and two real
poles can turn into a complex pair. Given A and C, the outputs are linear in B, D, the offsets and
each piece's initial state, so those are solved for directly, and Levenberg-Marquardt moves only A
and C. Every derivative of an output is a mix of a few filtered signals, the features, so the
normal equations follow from the features' Gram matrix.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from ..._checks import Array
from ..._model.dynamics import Dynamics
from ..._solvers.normal import FIXED, covariance_root, solve_definite
from .criterion import Criterion, dead_time_price, notch_price
from .noise import Noise
from .pieces import Piece

_CACHED_NUMBERS = 5_000_000
_MOST_QUICK_UNKNOWNS = 120  # a step of a larger fit takes long enough to be worth sparing


class Problem(NamedTuple):
    pieces: Sequence[Piece]
    criteria: Sequence[Criterion]  # of each output
    lags: Array  # of each input
    feedthrough: bool
    offset: bool  # False if zero is a known steady state
    radius: float  # no pole may lie further out
    noises: Sequence[Noise]
    weights: Array  # of each output
    integrators: int  # the last states, whose poles stay at 1
    at_rest: bool = False  # whether the experiments are known to begin at rest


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
    blocks = []
    columns = []
    for index in np.flatnonzero(poles.imag > 0):
        real = poles[index].real
        imaginary = poles[index].imag
        blocks.append([[real, imaginary], [-imaginary, real]])
        columns += [seen[:, index].real, seen[:, index].imag]
    for index in sorted(np.flatnonzero(poles.imag == 0), key=lambda i: -poles[i].real):
        blocks.append([[poles[index].real]])
        columns.append(seen[:, index].real)
    return block_diag(*blocks), np.column_stack(columns)


class StateSpaceFit:
    """The best linear unknowns for a given A (in blocks) and C.

    Parameters are ordered as initial state, B, [D, offset], A's blocks, C.
    """

    def __init__(self, problem: Problem, A: Array, C: Array) -> None:
        self.problem = problem
        self.C = C
        self.weights = problem.weights
        # An integrator's offset is in its input, so a constant joins the inputs.
        self._inputs = len(problem.lags) + (problem.offset and problem.integrators > 0)
        self._free = len(A) - problem.integrators
        self.blocks = [slice(first, min(first + 2, len(A))) for first in range(0, len(A), 2)]
        self.A = np.zeros_like(A)
        # (zI - A)⁻¹ of a block is (z⁻¹ I + z⁻² (A - trace I)) / denominator.
        self._resolvent = np.zeros((len(A),) * 3)  # state, feature, row of B
        self._denominators = []
        for block in self.blocks:
            self.A[block, block] = A[block, block]
            if block.start < self._free:
                own = slice(block.start, min(block.stop, self._free))
                self.A[own, own] = _within(A[own, own], problem.radius)
            part = self.A[block, block]
            self._resolvent[block, block.start, block] = np.eye(len(part))
            self._denominators.append([1.0, -part.trace()])
            if len(part) == 2:
                self._resolvent[block, block.start + 1, block] = part - part.trace() * np.eye(2)
                self._denominators[-1].append(_determinant(part))
        through = [problem.feedthrough] * len(problem.lags) + [False] * (
            self._inputs - len(problem.lags)
        )
        self._direct = np.flatnonzero([*through, problem.offset])
        self._cache: list[Array] | None = None
        if sum(piece.length for piece in problem.pieces) * A.size * self._inputs < _CACHED_NUMBERS:
            self._cache = list(self._linear_features())
        self._solve_linear()

    def but(self, **changes: Any) -> "StateSpaceFit":
        return StateSpaceFit(self.problem._replace(**changes), self.A, self.C)

    @property
    def dynamics(self) -> Dynamics:
        q = len(self.problem.lags)
        return Dynamics(self.A, self.B[:, :q], self.C, self.D[:, :q])

    def affine(self) -> Dynamics:
        """Return the dynamics with the constant 1 as a last input."""
        A, B, C, D = self.dynamics
        drive = self.B[:, B.shape[1] :].sum(axis=1)
        offset = self.offset + np.nanmean(np.hstack(self.residuals), axis=1) * self.problem.offset
        return Dynamics(A, np.column_stack([B, drive]), C, np.column_stack([D, offset]))

    @staticmethod
    def small(order: int, inputs: int, outputs: int) -> bool:
        return order * (inputs + outputs) <= _MOST_QUICK_UNKNOWNS

    @property
    def is_small(self) -> bool:
        return self.small(len(self.A), len(self.problem.lags), len(self.C))

    @property
    def unknowns(self) -> list[float]:
        """Each output's own, and an equal share of those that they have in common."""
        problem = self.problem
        p, n = self.C.shape
        pieces = 0 if problem.at_rest else len(problem.pieces)
        shared = n * (len(problem.lags) + p + pieces) - problem.integrators
        own = [len(self._direct) + 2 * noise.order for noise in problem.noises]
        return [shared / p + count for count in own]

    @cached_property
    def score(self) -> float:
        criteria = self.problem.criteria
        outputs = zip(criteria, self._squares, self._counts, self.unknowns, strict=True)
        score = sum(own.score(square, count, k) for own, square, count, k in outputs)
        for i, criterion in enumerate(criteria):
            score += criterion.drift_price([rows[i] for rows in self.residuals])
        score += sum(notch_price(noise) for noise in self.problem.noises)
        free = slice(self._free)
        score += criteria[0].slow_pole_price(np.linalg.eigvals(self.A[free, free]))
        if self.dynamics.grows:
            score += criteria[0].instability_price
        if self.problem.at_rest:  # the initial states, though fitted, then gain only by chance
            score += len(self.A) * len(self.problem.pieces)
        return score + float(dead_time_price(self.problem.lags).sum())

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
        q = self._inputs
        for piece in self.problem.pieces:
            length = piece.length
            drive = np.zeros((q + 1, length + 1))
            # The initial state is an impulse. The tiny floor keeps its tail out of the denormals.
            inputs = np.vstack([piece.late(self.problem.lags), np.ones((2, length))])
            drive[0] = 1e-100
            drive[0, 0] = 1.0
            drive[1:, 1:] = inputs[:q]
            parts = np.concatenate([self._filtered(drive, block) for block in self.blocks])
            direct = inputs[self._direct]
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
        factors = [(through, 1), (through, self._inputs), (own, len(self._direct))]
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
            row = row + rows
            column = column + columns
        return mixing

    def _whitened(self, piece: Piece, output: int, rows: Array) -> Array:
        return self.problem.noises[output].innovations(rows, piece.gaps[output])

    def _normal(self, features: Iterator[Array], wanted: Sequence[Array], mixing: Array) -> Normal:
        n = len(self.A)
        size = mixing.shape[2]
        total = np.zeros((size - n, size - n + 1))
        starts = []
        weighted = (mixing * self.weights[:, None, None]).reshape(-1, size).T
        coloured = any(noise.order for noise in self.problem.noises)
        for piece, rows, values in zip(self.problem.pieces, features, wanted, strict=True):
            if coloured or np.isnan(values).any():
                own = [self._whitened(piece, i, np.vstack([rows, y])) for i, y in enumerate(values)]
                both = np.array([part[:-1] @ part.T for part in own])
                gram = both[..., :-1]
                cross = both[..., -1]
            else:
                gram = rows @ rows.T
                cross = values @ rows.T
            both = weighted @ np.column_stack([(gram @ mixing).reshape(-1, size), cross.ravel()])
            starts.append(solve_definite(both[:n, :n], both[:n, n:]))
            total += both[n:, n:] - both[n:, :n] @ starts[-1]
        return Normal(total[:, :-1], total[:, -1], starts)

    def _solve_linear(self) -> None:
        p, n = self.C.shape
        q = self._inputs
        mixing = self.mixing(True)
        outputs = [piece.outputs for piece in self.problem.pieces]
        normal = self._normal(self._linear_features(), outputs, mixing)
        solution = solve_definite(normal.matrix, normal.vector)
        self.starts = [start @ np.append(-solution, 1.0) for start in normal.starts]
        self.B = solution[: n * q].reshape(n, q)
        direct = np.zeros((p, q + 1))
        direct[:, self._direct] = solution[n * q :].reshape(p, -1)
        self.D = direct[:, :q]
        self.offset = direct[:, q]
        self.runs = [
            mixing @ np.concatenate([start, solution]) @ rows
            for start, rows in zip(self.starts, self._linear_features(), strict=True)
        ]
        self.residuals = [y - guess for y, guess in zip(outputs, self.runs, strict=True)]
        self._squares = np.zeros(p)
        self._counts = np.zeros(p, int)
        for piece, residual in zip(self.problem.pieces, self.residuals, strict=True):
            for i, row in enumerate(residual):
                innovations = self._whitened(piece, i, row)
                self._squares[i] += innovations @ innovations
                self._counts[i] += piece.gaps[i].count
        self.loss = float(self.weights @ self._squares)
        self.count = int(self._counts.sum())

    @cached_property
    def _linearised(self) -> Normal:
        return self._normal(self.features(), self.residuals, self.mixing())

    @cached_property
    def _held(self) -> Array:
        """Which unknowns an integrator fixes: its row and column of A, and C's zeros."""
        n = len(self.A)
        fixed = np.arange(len(self.A) + 1) >= self._free
        fixed[-1] = False
        of_A = fixed[:n, None] | fixed[np.arange(n)[:, None] // 2 * 2 + np.arange(2)]
        held = np.append(of_A, (self.C == 0) & fixed[:n])
        return np.append(np.zeros(len(self._linearised.vector) - len(held), bool), held)

    def _changes(self, step: Array) -> Dynamics:
        """Return a step in the unknowns as changes of the matrices."""
        p, n = self.C.shape
        q = self._inputs
        B, direct, blocks, C = np.split(step, np.cumsum([n * q, p * len(self._direct), 2 * n]))
        A = np.zeros((n, n))
        D = np.zeros((p, q + 1))
        D[:, self._direct] = direct.reshape(p, -1)
        for block in self.blocks:
            A[block, block] = blocks.reshape(n, 2)[block, : block.stop - block.start]
        q = len(self.problem.lags)
        return Dynamics(A, B.reshape(n, -1)[:, :q], C.reshape(p, n), D[:, :q])

    def moved(self, damping: float) -> "StateSpaceFit":
        """Return the fit after one damped Gauss-Newton step in A and C."""
        normal = self._linearised
        ridge = np.full(len(normal.vector), 1e-13)
        ridge[-2 * len(self.A) - self.C.size :] = damping
        ridge[self._held] = FIXED
        change = self._changes(solve_definite(normal.matrix, normal.vector, ridge) * ~self._held)
        return StateSpaceFit(self.problem, self.A + change.A, self.C + change.C)

    def uncertainty(self) -> tuple[Array, Array]:
        """Return a square root of the unknowns' covariance, and of the gains'."""
        matrix = self._linearised.matrix
        free = ~self._held
        part = covariance_root(matrix[free][:, free])
        root = np.zeros((len(matrix), part.shape[1]))
        root[free] = part * np.sqrt(self.loss / max(self.count - part.shape[1], 1))
        A, B, C, _ = self.dynamics
        through = np.linalg.inv((1 + 1e-9) * np.eye(len(A)) - A)
        left = C @ through
        right = through @ B
        gains = [
            left @ (dB + dA @ right) + dC @ right + dD
            for dA, dB, dC, dD in map(self._changes, root.T)
        ]
        return root, np.stack(gains, axis=-1)

    def perturbed(self, step: Array) -> Dynamics:
        """Return the plant plus its first-order change, in which a change of basis cancels."""
        A, B, C, D = self.dynamics
        dA, dB, dC, dD = self._changes(step)
        return Dynamics(
            np.block([[A, dA], [0 * A, A]]), np.vstack([dB, B]), np.hstack([C, C + dC]), D + dD
        )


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
