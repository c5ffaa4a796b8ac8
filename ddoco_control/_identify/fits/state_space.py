"""A state-space model of all outputs, fitted by the errors of its own Kalman predictor."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._model.delays import Delayed
from ..._model.dynamics import Dynamics, free_run
from ..._numerics.normal import FIXED, Normal, solve_definite
from . import scoring
from .criterion import LEAST_VARIANCE, RULED_OUT, Criterion
from .pieces import Piece, after_dead_time
from .predictor import NoisyPlant, Predictor, Run
from .scoring import Errors, Evidence
from .state_form import StateForm, directions, gain_changes, noisy_plants, parts_of

_NUDGE = 1e-6  # of an unknown, for a derivative
_STIFF = 1e-3  # the damping of a correction, which then leaves the valley's own direction alone
_MOST_KEPT = 4_000_000  # numbers
_TRUST = 0.1  # the curvature added for a noise's log or angle, which the readings may hardly fix


class Problem(NamedTuple):
    pieces: Sequence[Piece]
    criteria: Sequence[Criterion]  # of each output
    offset: bool  # False if zero is a known steady state
    free_lags: bool  # False if the dead times are stated
    may_pass_through: bool
    integrators: Sequence[range]  # of each output
    unstable: bool | None
    gains: Array  # the lowest and the highest, each (output, input)


class StateSpaceFit:
    """A form, with the best initial state of each piece.

    The unknowns are ordered as B, D and the offsets; A and C; the upsets.
    """

    def __init__(
        self, problem: Problem, form: StateForm, basis: tuple[Array, Array] | None = None
    ) -> None:
        self.problem = problem
        self.form = form = form.kept_to(problem.unstable, problem.gains)
        if basis is not None:
            self._basis = basis
        self._pieces = after_dead_time(problem.pieces, form.lags.max())
        self._counts = np.sum([np.isfinite(one.outputs).sum(axis=1) for one in self._pieces], 0)
        self.count = int(self._counts.sum())
        self.loss = math.inf
        self._kept: list[Array] = []  # the Jacobians, unless the record is long
        plants = noisy_plants(form, form.matrix[None], form.upsets.vector[None])
        try:
            with np.errstate(all="ignore"):
                self._predictor = Predictor(NoisyPlant(*(part[0] for part in plants)))
                self.runs = [
                    self._predictor.run(self._inputs(one), one.outputs) for one in self._pieces
                ]
                self._squares = np.sum([(run.innovations**2).sum(axis=1) for run in self.runs], 0)
        except np.linalg.LinAlgError:  # a step to a plant with an unstable mode that is not seen
            return
        self.variances = self._squares / np.maximum(self._counts, 1) + LEAST_VARIANCE
        if np.isfinite(self.variances).all():
            self.loss = self.count * math.exp(self._counts @ np.log(self.variances) / self.count)

    def _inputs(self, piece: Piece) -> Array:
        return np.vstack([piece.late(self.form.lags), np.ones(piece.length)])

    def of(self, form: StateForm) -> "StateSpaceFit":
        same_plant = form.plant is self.form.plant and form.feedthrough == self.form.feedthrough
        return StateSpaceFit(self.problem, form, self._basis if same_plant else None)

    def rebased(self) -> "StateSpaceFit":
        return self

    def solved(self) -> "StateSpaceFit":
        """Return the fit with the best linear unknowns for its poles and its noise."""
        return self.stepped(self.normal.step(FIXED)) if math.isfinite(self.loss) else self

    @cached_property
    def _basis(self) -> tuple[Array, Array]:
        of_poles, linear = directions(self.form, self.problem.offset)
        return linear, of_poles

    @cached_property
    def _directions(self) -> Array:
        return np.concatenate(self._basis)

    def _jacobians(self) -> Iterator[Array]:
        """Yield each piece's, in standard deviations, less what its initial state would explain."""
        form = self.form
        of_plant = len(self._directions)
        vector = form.upsets.vector
        size = of_plant + len(vector)
        matrices = np.tile(form.matrix, (size, 1, 1))
        matrices[:of_plant] += _NUDGE * self._directions
        nudged = noisy_plants(
            form, matrices, vector + _NUDGE * np.eye(size, len(vector), -of_plant)
        )
        pairs = zip(nudged, self._predictor.plant, strict=True)
        changes = NoisyPlant(*((new - old) / _NUDGE for new, old in pairs))
        of_gain = self._predictor.gain_derivatives(changes)
        for run in self.runs:
            rows = self._predictor.jacobian(run, changes, of_gain)
            rows /= self._deviations[:, None]
            free = run.free.reshape(-1, *run.innovations.shape) / self._deviations
            flat = free.reshape(len(free), -1)
            shared = np.sum([own @ free[:, i].T for i, own in enumerate(rows)], axis=0)
            rows -= solve_definite(flat @ flat.T, shared.T).T @ free.transpose(1, 0, 2)
            yield rows

    @property
    def _deviations(self) -> Array:
        return np.sqrt(self.variances)[:, None]

    def _gradient(self, rows: Array, run: Run) -> Array:
        return np.sum(rows @ (run.innovations / self._deviations)[..., None], axis=0)[:, 0]

    @cached_property
    def normal(self) -> Normal:
        of_upsets = len(self.form.upsets.vector)
        matrix = np.diag(np.repeat([0.0, _TRUST], [len(self._directions), of_upsets]))
        gradient = np.zeros(len(matrix))
        for rows, run in zip(self._jacobians(), self.runs, strict=True):
            gradient += self._gradient(rows, run)
            for own in rows:
                matrix += own @ own.T
            if self.count * len(matrix) < _MOST_KEPT:
                self._kept.append(rows)
        linear = np.arange(len(matrix)) < len(self._basis[0])
        bounds = np.pad(self._bounds(), ((0, 0), (0, of_upsets)))
        return Normal(matrix, gradient, linear, None, bounds)

    def _bounds(self) -> Array:
        """Return how each gain that is on a stated bound would move away from it."""
        if np.isinf(self.problem.gains).all() or self.form.integrators.total:
            return np.zeros((0, len(self._directions)))
        changes = gain_changes(self.form.plant, parts_of(self._directions, self.form.order))
        lowest, highest = np.isclose(self.form.plant.rest()[1][:, :-1], self.problem.gains, 1e-9)
        return np.hstack([changes[:, lowest], -changes[:, highest]]).T

    def stepped(self, step: Array) -> "StateSpaceFit":
        """The valley of good fits is curved, so a step that leaves it is bent back to its floor."""
        trial = self._moved(step)
        promised = step @ (2 * self.normal.gradient - self.normal.matrix @ step)
        gained = self.count * (1 - trial.loss / self.loss)
        if gained > promised / 2 or not (self._kept and math.isfinite(trial.loss)):
            return trial
        gradient = np.sum(list(map(self._gradient, self._kept, trial.runs)), axis=0)
        back = self.normal._replace(gradient=gradient).step(_STIFF)
        return min(trial, self._moved(step + back), key=lambda one: one.loss)

    def _moved(self, step: Array) -> "StateSpaceFit":
        of_plant, of_upsets = np.split(step, [len(self._directions)])
        form = self.form.moved(np.tensordot(of_plant, self._directions, 1), of_upsets)
        return StateSpaceFit(self.problem, form, self._basis)

    @cached_property
    def residuals(self) -> list[Array]:
        """The readings less the free run."""
        return [
            piece.outputs - free_run(self.form.plant, np.vstack([run.inputs, piece.outputs]))
            for piece, run in zip(self._pieces, self.runs, strict=True)
        ]

    @cached_property
    def unknowns(self) -> Array:
        """Each output's own, and an equal share of those that they have in common."""
        upsets = self.form.upsets
        starts = len(self._predictor.F) * len(self._pieces)
        shared = len(self._directions) + 1 + len(upsets.load) + starts
        return shared / len(upsets.noises) + np.array([2 * one.order for one in upsets.noises])

    @cached_property
    def score(self) -> float:
        if not math.isfinite(self.loss):
            return math.inf
        form = self.form
        problem = self.problem
        stated = [allowed.start for allowed in problem.integrators]
        errors = [
            Errors(
                criterion, self._squares[i], self._counts[i], self.unknowns[i],
                [rows[i] for rows in self.residuals], form.upsets.noises[i], stated[i] > 0,
            )
            for i, criterion in enumerate(problem.criteria)
        ]  # fmt: skip
        A, B, C, D = form.plant
        first, second, shown = form.integrators
        second = max(second - stated.count(2), 0)
        evidence = Evidence(
            errors,
            form.free_poles,
            form.lags if problem.free_lags else np.zeros(0),
            lambda: Dynamics(A, B[:, :-1], C, D[:, :-1]),
            integrators=(max(first - sum(map(bool, stated)), 0) + second, second),
            # Beside an integrator, a lag that never settles may be one more.
            extrapolated=self.unknowns.sum() * (1 + bool(first)),
        )
        missing = np.maximum(np.subtract(stated, shown), 0).sum()
        return scoring.score(evidence) + RULED_OUT * missing

    def plant(self) -> Delayed:
        """Return the dynamics, whose last signal is 1. Its offsets take in the upsets' mean."""
        A, B, C, D = self.form.plant
        n = len(A)
        B, D = B.copy(), D.copy()
        if self.problem.offset:
            upsets = np.hstack([run.states[n:] for run in self.runs]).mean(axis=1)
            B[:, -1] += self._predictor.plant.A[:n, n:] @ upsets
            D[:, -1] += self._predictor.plant.C[:, n:] @ upsets
        return Delayed.of(Dynamics(A, B, C, D), np.append(self.form.lags, 0))

    @cached_property
    def spread(self) -> Dynamics:
        """Independent changes of the plant, each of one standard deviation, on a leading axis."""
        root = self.normal.covariance_root()[: len(self._directions)]
        root *= math.sqrt(self.count / max(self.count - root.shape[1], 1))
        return parts_of(np.tensordot(root.T, self._directions, 1), self.form.order)
