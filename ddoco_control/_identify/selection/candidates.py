"""The three kinds of fit to a noisy record, behind one face."""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from ..._base.checks import Array
from ..._model.delays import Delayed, one_above_another
from ..._model.dynamics import Dynamics, best_states, with_levels
from ..._numerics.normal import refine
from ..fits.criterion import Criterion
from ..fits.kernel import KernelFit
from ..fits.pieces import Piece, after_dead_time, in_parts
from ..fits.scoring import score
from ..fits.state_form import gain_changes
from ..fits.state_space import StateSpaceFit
from ..fits.transfer import ProcessFit

_LONGEST_RUN = 50_000
_LONGEST_PREDICTION = 10_000  # a state-space fit keeps a row of this length for each unknown


class Candidate(Protocol):
    @property
    def plant(self) -> Delayed:
        """On the scaled inputs and disturbances, and last the constant 1, which carries offsets."""

    @property
    def delay(self) -> Array:
        """In whole samples, (output, input or disturbance)."""

    @property
    def levels(self) -> Array:
        """Whether each piece has a load of its own on each output."""

    @property
    def score(self) -> float:
        """The criterion, summed over the outputs."""

    def on(self, pieces: Sequence[Piece]) -> "Candidate":
        """Return the same structure, fitted to other pieces."""

    def uncertainty(self, count: int) -> tuple[Array, list[Delayed]]:
        """Return the gains' standard deviations, and pairs of opposite draws of the plant."""


def _normals(count: int, size: int, stream: int = 0) -> Array:
    half = np.random.default_rng(stream).standard_normal((count // 2, size))
    return np.vstack([half, -half])


class PerOutput:
    """A process model for each output, with a dead time for each pair."""

    def __init__(self, fits: Sequence[ProcessFit]) -> None:
        self.fits = fits
        self.delay = np.floor([fit.structure.delays for fit in fits]).clip(0).astype(int)
        self.levels = np.array([fit.structure.levels for fit in fits])
        self.score = sum(fit.score for fit in fits)
        self.order = sum(fit.structure.order for fit in fits)

    @cached_property
    def plant(self) -> Delayed:
        return one_above_another([fit.plant() for fit in self.fits])

    def on(self, pieces: Sequence[Piece]) -> "PerOutput":
        fits = []
        for i, fit in enumerate(self.fits):
            own = in_parts([piece.of_output(i) for piece in pieces], _LONGEST_RUN)
            fits.append(refine(ProcessFit(fit.task._replace(pieces=own), fit.structure), 8))
        return PerOutput(fits)

    def uncertainty(self, count: int) -> tuple[Array, list[Delayed]]:
        draws = []
        for i, fit in enumerate(self.fits):
            root = fit.covariance_root
            draws.append(
                [fit.plant(fit.shortened(root @ x)) for x in _normals(count, root.shape[1], i)]
            )
        deviations = np.array([fit.gains()[1] for fit in self.fits])
        return deviations, [one_above_another(parts) for parts in zip(*draws, strict=True)]


class Joint:
    """One state-space model for all outputs, with a dead time for each input."""

    def __init__(self, fit: StateSpaceFit) -> None:
        self.fit = fit
        self.delay = np.tile(fit.form.lags, (len(fit.problem.criteria), 1))
        self.levels = np.zeros(len(self.delay), bool)
        self.score = fit.score

    @cached_property
    def plant(self) -> Delayed:
        return self.fit.plant()

    def on(self, pieces: Sequence[Piece]) -> "Joint":
        problem = self.fit.problem._replace(pieces=in_parts(pieces, _LONGEST_PREDICTION))
        return Joint(refine(StateSpaceFit(problem, self.fit.form), 6))

    def uncertainty(self, count: int) -> tuple[Array, list[Delayed]]:
        A, B, C, D = self.plant.core
        spread = self.fit.spread
        draws = []
        for normal in _normals(count, len(spread.A)):
            dA, dB, dC, dD = (np.tensordot(normal, part, 1) for part in spread)
            # The change is of first order, since only then is the likelihood's curvature true.
            twice = np.block([[A, dA], [0 * A, A]])
            core = Dynamics(twice, np.vstack([dB, B]), np.hstack([C, C + dC]), D + dD)
            draws.append(self.plant._replace(core=core))
        return np.linalg.norm(gain_changes(self.plant.core, spread), axis=0), draws


class Regularised:
    """A long ARX model under a kernel, reduced to `order` states or to those that matter."""

    def __init__(
        self,
        pieces: Sequence[Piece],
        criteria: Sequence[Criterion],
        lags: Array,
        offset: bool,
        order: int | None,
    ) -> None:
        """`lags` is each input's first: 0 for feedthrough, and 1 with no dead time."""
        self._criteria = criteria
        self._lags = lags
        self._offset = offset
        self._order = order
        self.delay = np.tile(np.maximum(lags - 1, 0), (len(criteria), 1))
        self.levels = np.zeros(len(criteria), bool)
        self._fit = KernelFit(after_dead_time(pieces, self.delay.max()), lags, offset)
        errors = np.hstack([residuals(self, piece) for piece in pieces])
        self.score = score(self._fit.evidence(criteria, self.plant.only(len(lags)).core, errors))

    @cached_property
    def plant(self) -> Delayed:
        return self._fit.plant(self._fit.coefficients, self._order)

    def on(self, pieces: Sequence[Piece]) -> "Regularised":
        return Regularised(pieces, self._criteria, self._lags, self._offset, self._order)

    def uncertainty(self, count: int) -> tuple[Array, list[Delayed]]:
        normals = [_normals(count, len(root), i) for i, root in enumerate(self._fit.roots)]
        draws = [self._fit.draw(x) for x in zip(*normals, strict=True)]
        # A stated order may drop modes that matter, and the record then shows those as errors.
        whole = self._fit.plant(self._fit.coefficients, None)
        dropped = (whole.undelayed().rest()[1] - self.plant.undelayed().rest()[1])[:, :-1]
        deviations = np.hypot(self._fit.gain_std(), dropped)
        return deviations, [self._fit.plant(draw, None) for draw in draws]


def free_run(candidate: Candidate, piece: Piece) -> Array:
    """Return the outputs from the initial state that best fits the readings.

    They are NaN while they answer inputs from before the record.
    """
    core, signals, lags = candidate.plant
    core = with_levels(core, candidate.levels)
    constant = len(piece.inputs)
    late = np.array(
        [
            np.ones(piece.length) if j == constant else piece.one_late(j, lag)
            for j, lag in zip(signals, lags, strict=True)
        ]
    )
    first = after_dead_time([piece], candidate.delay.max())[0].start - piece.start
    late = late[:, first:]
    run = np.full(piece.outputs.shape, np.nan)
    run[:, first:] = core.C @ best_states(core, late, piece.outputs[:, first:])[:, :-1]
    run[:, first:] += core.D @ late
    return run


def residuals(candidate: Candidate, piece: Piece) -> Array:
    return piece.outputs - free_run(candidate, piece)
