"""The search for one state-space model of all outputs, which lets them share their modes."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from .._checks import Array
from .._model.dynamics import observability
from .._solvers.normal import refine
from .noise import WHITE, first_order, information
from .output_error import Problem, StateSpaceFit, in_blocks
from .subspace import Subspace

ORDERS = [*range(1, 11), 12, 14, 16, 20, 24]
_PATIENCE = 2


def guides_for(problem: Problem, order: int | None) -> list[Subspace]:
    pieces = [np.vstack([piece.late(problem.lags), piece.outputs]) for piece in problem.pieces]
    least = 2 * (order or 0) // len(problem.noises) + 2
    return [Subspace(pieces, len(problem.lags), max(depth, least)) for depth in (20, 8)]


def search(
    problem: Problem, guides: list[Subspace], orders: Sequence[int], integrators: Array
) -> list[StateSpaceFit]:
    """Fit the orders in turn while that pays. `integrators` has a column of C for each."""
    fits: list[StateSpaceFit] = []
    problem = problem._replace(integrators=integrators.shape[1])
    for order in (order for order in orders if order >= problem.integrators):
        behind = len(fits) - 1 - int(np.argmin([fit.score for fit in fits])) if fits else 0
        if behind >= _PATIENCE and order > guides[0].evident_order():
            break
        fits.append(_fit_order(problem, guides, order, fits[-1] if fits else None, integrators))
    return fits


def _fit_order(
    problem: Problem,
    guides: list[Subspace],
    order: int,
    smaller: StateSpaceFit | None,
    integrators: Array,
) -> StateSpaceFit:
    """Fit from each first guess, and from a smaller fit with poles added; keep the best."""
    count = problem.integrators

    def start(A: Array, C: Array) -> StateSpaceFit:
        A, C = in_blocks(A, C) if len(A) else (A, C)
        return StateSpaceFit(problem, block_diag(A, np.eye(count)), np.hstack([C, integrators]))

    def without_integrators(A: Array, C: Array) -> tuple[Array, Array]:
        A, C = in_blocks(A, C)
        kept = np.sort(np.argsort(np.abs(A - np.eye(len(A))).sum(axis=1))[count:])
        return A[kept][:, kept], C[:, kept]

    starts = [
        start(*without_integrators(*g.guess(order))) for g in guides if order <= g.largest_order
    ]
    if smaller is not None or not starts:
        fit = smaller or _fit_order(problem, guides, order - 1, None, integrators)
        while (n := len(fit.A) - count) < order - count:
            residuals = np.nan_to_num(np.hstack(fit.residuals))
            C = np.hstack([fit.C[:, :n], np.linalg.eigh(residuals @ residuals.T)[1][:, -1:]])
            poles = np.exp(-1 / np.geomspace(0.7, max(residuals.shape[1] / 5, 2), 4))
            fit = min(
                (start(block_diag(fit.A[:n, :n], pole), C) for pole in poles),
                key=lambda one: one.loss,
            )
        starts.append(fit)
    return refine(min((refine(one, 4) for one in starts), key=lambda one: one.loss), 25)


def finished(fit: StateSpaceFit, may_feed_through: bool) -> StateSpaceFit:
    """Choose each output's noise model and weight, and drop a feedthrough that earns nothing."""
    noises, variances = [], []
    for i, former in enumerate(fit.problem.noises):
        residuals, gaps = (
            [v[i] for v in fit.residuals],
            [piece.gaps[i] for piece in fit.problem.pieces],
        )
        count, scored = sum(one.count for one in gaps), []
        for noise in (WHITE, former, first_order(residuals, gaps)):
            parts = (noise.innovations(v, g) for v, g in zip(residuals, gaps, strict=True))
            variance = np.mean(np.concatenate(list(parts)) ** 2)
            scored.append(
                (
                    information(count * variance, count, (2 + len(gaps)) * noise.order),
                    variance,
                    noise,
                )
            )
        _, variance, noise = min(scored, key=lambda one: one[0])
        noises.append(noise)
        variances.append(variance + 1e-24)
    # A poor sensor must not spoil a good one.
    weights = np.mean(variances) / (variances + 1e-3 * np.mean(variances))
    fit = refine(fit.but(noises=noises, weights=weights), 10)
    if fit.problem.feedthrough and not fit.problem.lags.any():
        plain = refine(fit.but(feedthrough=False), 10)
        return plain if plain.score < fit.score or not may_feed_through else fit
    return fit


def hides_dead_time(fit: StateSpaceFit) -> bool:
    """Say whether some pulse response stays flat and then leaps, as poles mimicking a delay do."""
    A, B, C, D = fit.dynamics
    pulses = np.abs(observability(A, C, 100) @ B)
    peaks = np.maximum(pulses.max(axis=0), np.abs(D))
    matter = (peaks > 0.1 * peaks.max(axis=1, keepdims=True)) & (np.abs(D) < 0.15 * peaks)
    flat, leapt = ((pulses > share * peaks).argmax(axis=0) for share in (0.2, 0.6))
    least = 1 if D.size <= 16 else 3  # among many pairs, some first samples are small by chance
    return bool((matter & (flat >= least) & (leapt - flat <= flat // 3)).any())
