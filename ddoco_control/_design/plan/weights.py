"""The paper's Q, reduced from a norm on β to a norm on the change of the plan."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ..._base.checks import Array, number
from ..._data.hankel import check_rows, compress, flat, has_full_rank, samples_needed, windows
from ..._model.dynamics import best_states, states_of, toeplitz
from ..._model.prediction import PredictionModel
from .terminal import Terminal


@dataclass(frozen=True)
class Weights:
    """The paper's ``Q = [beta·I; inputs·U; outputs·Y]``, which picks the β-step's correction.

    Parameters
    ----------
    beta : float
        The weight on the size of β, which favours trajectories that the record shows well.
    inputs, outputs : float
        The weights on the change of the planned inputs and of the predicted outputs.
    """

    beta: float = 1.0
    inputs: float = 1.0
    outputs: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, number(value, name, zero_allowed=True))
        if not any(vars(self).values()):
            raise ValueError("All weights are zero. Make `beta`, `inputs` or `outputs` positive.")


class Coefficients:
    """The trajectories H α of depth 2n + μ + 1, by their inputs and their initial state.

    These fix the outputs, so [X; U] spans the same rows as the paper's [U; Y], and has full rank.
    """

    def __init__(
        self,
        prediction: PredictionModel,
        pieces: Sequence[Array],
        order: int,
        horizon: int,
        must_excite: bool,
    ) -> None:
        """`pieces` are the record's scaled (inputs, disturbances, outputs)."""
        self._prediction = prediction
        self._order = order
        self._horizon = horizon
        self.depth = 2 * order + horizon + 1
        q = prediction.m + prediction.disturbances
        rows = prediction.n + q * self.depth
        check_rows((q + prediction.p) * self.depth)
        self._runs = [self._with_states(piece) for piece in pieces]
        self.triangle = compress(map(self._columns, windows(self._runs, self.depth)), rows)[0]
        self.recorded = has_full_rank(
            self.triangle[: -prediction.n or None, : -prediction.n or None]
        )
        self.recorded &= bool(np.abs(np.diag(self.triangle)).min() > 0)
        if self.recorded:
            return
        needed = samples_needed(q, self.depth + order)
        if must_excite:
            raise ValueError(
                f"The inputs are not persistently exciting of order {self.depth + order}, which "
                f"this order and horizon need. Record at least {needed} samples with "
                "`excitation`, or use a shorter `horizon`."
            )
        # A fitted plant can be put through any experiment.
        length = max(sum(piece.shape[1] for piece in pieces), 3 * needed)
        inputs = np.random.default_rng(0).standard_normal((q, length))
        self._runs = [
            np.vstack(
                [
                    inputs,
                    states_of(*prediction.dynamics[:2], inputs, np.zeros(prediction.n))[:, :-1],
                ]
            )
        ]
        self.triangle = compress(map(self._columns, windows(self._runs, self.depth)), rows)[0]

    def _with_states(self, piece: Array) -> Array:
        prediction = self._prediction
        q = self._prediction.m + self._prediction.disturbances
        C, D = (
            part[prediction.m :] / prediction.scale[prediction.m :, None]
            for part in prediction.dynamics[2:]
        )
        states = best_states(prediction.dynamics._replace(C=C, D=D), piece[:q], piece[q:])
        return np.vstack([piece[:q], states[:, :-1]])

    def _columns(self, block: Array) -> Array:
        q = self._prediction.m + self._prediction.disturbances
        return np.hstack([flat(block[:, :, :q]), block[:, 0, q:]])

    def _wanted(self) -> Array:
        """Return [U; X] β for each unit change of the plan: a zero past, the last input held."""
        m = self._prediction.m
        n = self._order
        size = self._prediction.m * (self._horizon + 1)
        inputs = np.zeros((self.depth, m + self._prediction.disturbances, size))
        inputs[n : n + self._horizon + 1, :m] = np.eye(size).reshape(-1, m, size)
        inputs[n + self._horizon :, :m] = np.eye(m, size, size - m)
        return np.vstack([inputs.reshape(-1, size), np.zeros((self._prediction.n, size))])

    def least(self) -> Array:
        """Return R such that ‖R change‖ is the least ‖β‖ that makes the change."""
        return solve_triangular(self.triangle, self._wanted(), lower=True)

    def under(self, Q: Array) -> Array:
        """Return β for each unit change, the shortest of those with the least ‖Qβ‖."""
        columns = np.vstack([self._columns(block) for block in windows(self._runs, self.depth)])
        if (
            Q.ndim != 2
            or Q.shape[1] != len(columns)
            or not self.recorded
            or not np.isfinite(Q).all()
        ):
            raise ValueError(
                f"`weights` has shape {Q.shape}. The paper's Q is a finite matrix with a column "
                f"for each of the N - 2n - μ = {len(columns)} columns of a persistently exciting "
                "record's Hankel matrix. Give such a matrix, or `Weights(...)`."
            )
        basis, triangle = np.linalg.qr(columns, mode="complete")
        seen, unseen = np.split(basis, [columns.shape[1]], axis=1)
        beta = seen @ solve_triangular(triangle[: columns.shape[1]], self._wanted(), trans="T")
        left, sizes, right = np.linalg.svd(Q @ unseen, full_matrices=False)
        kept = sizes > 1e-11 * np.linalg.norm(Q, 2)
        return beta - unseen @ (right[kept].T / sizes[kept]) @ (left[:, kept].T @ (Q @ beta))


def correction_norm(
    weights: Weights | Array,
    prediction: PredictionModel,
    terminal: Terminal,
    pieces: Sequence[Array],
    order: int,
    must_excite: bool,
) -> Array:
    """Return W such that the paper's β gives the change of least ‖W change‖, and no other does."""
    m = prediction.m
    horizon = terminal.rows.shape[1] // prediction.m - 1
    beta = np.zeros((0, m * (horizon + 1)))
    if isinstance(weights, Weights):
        if weights.beta or not weights.inputs:
            beta = Coefficients(prediction, pieces, order, horizon, must_excite).least()
        parts = np.repeat([weights.inputs, weights.outputs], [m, prediction.p])
        signals = np.tile(parts, horizon + 1)[:, None] * toeplitz(prediction.planned, horizon + 1)
        norm = np.vstack([weights.beta * beta, signals])
    else:
        beta = Coefficients(prediction, pieces, order, horizon, must_excite).under(weights)
        norm = weights @ beta
        norm *= np.linalg.norm(norm) > 1e-11 * np.linalg.norm(weights) * np.linalg.norm(
            beta
        )  # all rounding
    norm = norm / (np.linalg.norm(norm) or 1.0)
    if not len(beta) or not terminal.free.size or (isinstance(weights, Weights) and weights.beta):
        return norm
    # Where a semidefinite Q leaves a choice, the paper's formula takes the shortest β.
    _, sizes, directions = np.linalg.svd(np.linalg.qr(norm @ terminal.free, mode="r"))
    indifferent = terminal.free @ directions[int((sizes > 1e-10).sum()) :].T
    tie_break = np.linalg.qr(beta.T @ (beta @ indifferent))[0].T
    return np.vstack([norm, tie_break / np.sqrt(norm.shape[1])])
