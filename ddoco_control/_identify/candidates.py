"""The three kinds of fit to a noisy record, behind one face."""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from .._checks import Array
from .._model.delays import Delayed, one_above_another
from .._model.dynamics import Dynamics, best_states
from .._solvers.normal import refine
from .box_jenkins import BoxJenkins
from .experiments import Piece, after_dead_time, in_parts
from .noise import WHITE
from .output_error import StateSpaceFit
from .regularised import Regularised, truncated

_LONGEST_PIECE = 50_000
_TRUNCATION = 0.003


class Candidate(Protocol):
    @property
    def plant(self) -> Delayed:
        """On the scaled inputs and disturbances, and last the constant 1, which carries offsets."""

    @property
    def delay(self) -> Array: ...

    def on(self, pieces: Sequence[Piece]) -> "Candidate":
        """Return the same structure, fitted to other pieces."""

    def uncertainty(self, count: int) -> tuple[Array, list[Delayed]]:
        """Return the gains' standard deviations, and pairs of opposite draws of the plant."""


def _normals(count: int, size: int, stream: int = 0) -> Array:
    half = np.random.default_rng(stream).standard_normal((count // 2, size))
    return np.vstack([half, -half])


def as_fitted(pieces: Sequence[Piece], radius: float, delay: int) -> list[Piece]:
    """Return the pieces less their dead time, cut before an unstable run grows too far."""
    longest = (
        int(min(max(9 / np.log(radius), 15), _LONGEST_PIECE)) if radius > 1 else _LONGEST_PIECE
    )
    return in_parts(after_dead_time(pieces, delay), longest)


class PerOutput:
    """A Box-Jenkins model for each output, with a dead time for each pair."""

    def __init__(self, fits: Sequence[BoxJenkins]) -> None:
        self.fits, self.coloured = fits, any(fit.structure.noise.order for fit in fits)
        self.delay = np.maximum([fit.structure.first - 1 for fit in fits], 0)

    @cached_property
    def plant(self) -> Delayed:
        return one_above_another([fit.plant() for fit in self.fits])

    def on(self, pieces: Sequence[Piece]) -> "PerOutput":
        fits = []
        for i, fit in enumerate(self.fits):
            late = fit.structure.first.max() - 1
            own = as_fitted([piece.of_output(i) for piece in pieces], fit.slowest, late)
            fits.append(refine(BoxJenkins(fit.task._replace(pieces=own), fit.structure), 8))
        return PerOutput(fits)

    def without_noise_model(self) -> "PerOutput":
        return PerOutput([refine(fit.but(noise=WHITE), 20) for fit in self.fits])

    def uncertainty(self, count: int) -> tuple[Array, list[Delayed]]:
        deviations, draws = [], []
        for i, fit in enumerate(self.fits):
            root, _, of_gains = fit.uncertainty()
            deviations.append(np.linalg.norm(of_gains, axis=1))
            draws.append([fit.plant(root @ x) for x in _normals(count, root.shape[1], i)])
        return np.array(deviations), [
            one_above_another(parts) for parts in zip(*draws, strict=True)
        ]


class Joint:
    """One state-space model for all outputs, with a dead time for each input."""

    def __init__(self, fit: StateSpaceFit) -> None:
        self.fit, problem = fit, fit.problem
        self.coloured = any(noise.order for noise in problem.noises)
        self.delay = np.tile(np.maximum(problem.lags - problem.feedthrough, 0), (len(fit.C), 1))

    @cached_property
    def plant(self) -> Delayed:
        return Delayed.of(self.fit.affine(), np.append(self.fit.problem.lags, 0))

    def on(self, pieces: Sequence[Piece]) -> "Joint":
        pieces = as_fitted(pieces, self.fit.dynamics.radius - 1e-9, self.delay.max())
        return Joint(refine(self.fit.but(pieces=pieces), 6))

    def uncertainty(self, count: int) -> tuple[Array, list[Delayed]]:
        root, of_gains = self.fit.uncertainty()
        steps = _normals(count, root.shape[1]) @ root.T
        draws = [Delayed.of(self.fit.perturbed(step), self.fit.problem.lags) for step in steps]
        return np.linalg.norm(of_gains, axis=-1), draws


class Kernel:
    """The regularised model, alone or averaged with another."""

    def __init__(
        self,
        pieces: Sequence[Piece],
        lags: Array,
        offset: bool,
        order: int | None,
        other: Candidate | None = None,
    ) -> None:
        self._given, self._pieces, self._other, self._lags = (
            (lags, offset, order),
            pieces,
            other,
            lags,
        )
        radius = float(np.exp(-1 / sum(piece.length for piece in pieces)))
        self._fit = Regularised(after_dead_time(pieces, lags.max() - 1), lags, offset, radius)
        self.delay = np.tile(np.maximum(lags - 1, 0), (len(pieces[0].outputs), 1))

    def averaged_with(self, other: Candidate) -> "Kernel":
        return Kernel(self._pieces, *self._given, other)

    def _plant(self, coefficients: Array) -> Delayed:
        whole, lags = self._fit.dynamics(coefficients), np.append(self._lags, 0)
        late = np.minimum(lags, 1) > 0
        if (
            late.any()
        ):  # a sample of each lag goes into the dynamics, which then have no feedthrough
            whole, lags = Delayed.of(whole, late.astype(int)).expanded(), lags - late
        if self._other is not None:
            core, signals, own = self._other.plant
            A, B, C, D = Delayed(core, signals, np.maximum(own - lags[signals], 0)).expanded()
            both = block_diag(whole.A, A), np.vstack([whole.B, B]), np.hstack([whole.C, C]) / 2
            whole = Dynamics(*both, (whole.D + D) / 2)
        A, B, C, D = whole
        A, B, C, D = truncated(Dynamics(A, B[:, :-1], C, D[:, :-1]), self._given[2], _TRUNCATION)
        affine = Dynamics(
            A, np.pad(B, ((0, 0), (0, 1))), C, np.column_stack([D, whole.rest()[1][:, -1]])
        )
        return Delayed.of(affine, lags)

    @cached_property
    def plant(self) -> Delayed:
        return self._plant(self._fit.coefficients)

    def on(self, pieces: Sequence[Piece]) -> "Kernel":
        return Kernel(pieces, *self._given, self._other and self._other.on(pieces))

    def uncertainty(self, count: int) -> tuple[Array, list[Delayed]]:
        normals = [_normals(count, len(root), i) for i, root in enumerate(self._fit.roots)]
        return self._fit.gain_std(), [
            self._plant(self._fit.draw(x)) for x in zip(*normals, strict=True)
        ]


def predictions(candidate: Candidate, pieces: Sequence[Piece]) -> list[Array]:
    """Return each piece's free run, from the initial state that best fits its readings."""
    (core, signals, lags), runs = candidate.plant, []
    for piece in pieces:
        inputs = np.vstack([piece.inputs, np.ones(piece.inputs.shape[1])])
        late = np.array(
            [
                inputs[j, piece.past - lag :][: piece.length]
                for j, lag in zip(signals, lags, strict=True)
            ]
        )
        readings = piece.outputs.copy()
        if not piece.stepped and piece.length > candidate.delay.max() + 3:
            readings[:, : candidate.delay.max()] = np.nan
        runs.append(core.C @ best_states(core, late, readings)[:, :-1] + core.D @ late)
    return runs
