"""The search for one state-space model of all outputs, which lets them share their modes."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from ..._checks import Array
from ..._solvers.normal import refine
from ..fits.noise import WHITE
from ..fits.pieces import Piece
from ..fits.state_space import Problem, StateSpaceFit, in_blocks
from ..fits.subspace import Subspace
from ..fits.transfer import Task
from .process_search import noise_model

ORDERS = [*range(1, 11), 12, 14, 16, 20, 24]
_DEPTHS = (20, 8)  # of the subspace estimates that give first guesses
_PATIENCE = 2  # orders tried past the best one
# A search is given up once so many more gains like its latest would not reach the score to beat.
_GAINS_TO_COME = 4


def unknowns(order: int, inputs: int, outputs: int) -> int:
    return order * (inputs + outputs + 1) + outputs * (inputs + 1)


class JointSearch:
    """Fits of any order, with given dead times and integrators."""

    def __init__(self, problem: Problem, integrators: Array, stated_order: int | None) -> None:
        """`integrators` has a column of C for each."""
        self._problem = problem._replace(integrators=integrators.shape[1])
        self._integrators = integrators
        signals = [np.vstack([one.late(problem.lags), one.outputs]) for one in problem.pieces]
        least = 2 * (stated_order or 0) // len(problem.noises) + 2
        self.guides = [Subspace(signals, len(problem.lags), max(d, least)) for d in _DEPTHS]
        self._fits: dict[int, StateSpaceFit] = {}

    def climbed(self, orders: Sequence[int], to_beat: float) -> list[StateSpaceFit]:
        """Fit the orders in turn while that pays."""
        fits: list[StateSpaceFit] = []
        for order in (order for order in orders if order >= self._problem.integrators):
            if order not in self._fits:
                self._fits[order] = self._fitted(order, fits[-1] if fits else None, to_beat)
            fits.append(self._fits[order])
            scores = [fit.score for fit in fits]
            stale = len(fits) - 1 - np.argmin(scores) >= _PATIENCE
            hopeless = len(fits) > 2 and _is_hopeless(min(scores[:-2]), min(scores), to_beat)
            if (stale or hopeless) and order >= self.guides[0].evident_order():
                break
        return fits

    def _start(self, A: Array, C: Array) -> StateSpaceFit:
        A, C = in_blocks(A, C) if len(A) else (A, C)
        A = block_diag(A, np.eye(self._problem.integrators))
        return StateSpaceFit(self._problem, A, np.hstack([C, self._integrators]))

    def _guessed(self, guide: Subspace, order: int) -> StateSpaceFit:
        """Start from a subspace estimate, whose poles nearest to 1 give way to the integrators."""
        A, C = in_blocks(*guide.guess(order))
        by_distance = np.argsort(np.abs(A - np.eye(len(A))).sum(axis=1))
        kept = np.sort(by_distance[self._problem.integrators :])
        return self._start(A[kept][:, kept], C[:, kept])

    def _grown(self, fit: StateSpaceFit, order: int) -> StateSpaceFit:
        """Start from a smaller fit, with poles added where its residuals are largest."""
        while len(fit.A) < order:
            free = len(fit.A) - self._problem.integrators
            errors = np.nan_to_num(np.hstack(fit.residuals))
            C = np.hstack([fit.C[:, :free], np.linalg.eigh(errors @ errors.T)[1][:, -1:]])
            poles = np.exp(-1 / np.geomspace(0.7, max(errors.shape[1] / 5, 2), 4))
            starts = [self._start(block_diag(fit.A[:free, :free], pole), C) for pole in poles]
            fit = min(starts, key=lambda one: one.loss)
        return fit

    def _fitted(self, order: int, smaller: StateSpaceFit | None, to_beat: float) -> StateSpaceFit:
        starts = [self._guessed(one, order) for one in self.guides if order <= one.largest_order]
        if smaller is not None or not starts:
            starts.append(self._grown(smaller or self._fitted(order - 1, None, to_beat), order))
        fits = [_refined(start, 4, to_beat) for start in starts]
        return _refined(min(fits, key=lambda fit: fit.loss), 24, to_beat)


def _is_hopeless(before: float, now: float, to_beat: float) -> bool:
    return now - _GAINS_TO_COME * (before - now) > to_beat


def _refined(fit: StateSpaceFit, iterations: int, to_beat: float) -> StateSpaceFit:
    """Refine a fit, a few steps at a time, while it may yet win."""
    steps = 4 if fit.is_small else 1
    for _ in range(iterations // steps):
        before = fit
        fit = refine(fit, steps)
        if before.score - fit.score < 0.5 or _is_hopeless(before.score, fit.score, to_beat):
            break
    return fit


def finished(fit: StateSpaceFit, tasks: Sequence[Task]) -> StateSpaceFit:
    """Choose each output's noise model and weight, and drop a feedthrough that earns nothing."""
    starts = [fit]
    if fit.is_small and any(noise.order for noise in fit.problem.noises):
        # A drift that was borrowed from a poorer fit leaves errors that seem to confirm it.
        starts.append(refine(fit.but(noises=[WHITE] * len(tasks)), 10))
    fit = min((_with_own_noise(start, tasks) for start in starts), key=lambda one: one.score)
    if not fit.problem.feedthrough:
        return fit
    return min(refine(fit.but(feedthrough=False), 10), fit, key=lambda one: one.score)


def _with_own_noise(fit: StateSpaceFit, tasks: Sequence[Task]) -> StateSpaceFit:
    models = [
        noise_model([Piece(np.zeros((0, 1)), rows[i : i + 1]) for rows in fit.residuals], task)
        for i, task in enumerate(tasks)
    ]
    variances = np.array([model.variance for model in models]) + 1e-24
    # A poor sensor must not spoil a good one.
    weights = variances.mean() / (variances + 1e-3 * variances.mean())
    return refine(fit.but(noises=[model.structure.noise for model in models], weights=weights), 10)
