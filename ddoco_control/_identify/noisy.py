"""The choices in fitting a noisy record: order, feedthrough and stability."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._checks import Array
from .._model.dynamics import Dynamics, fit_percent
from .._progress import progress
from .output_error import Fit, Problem, in_blocks, refine
from .subspace import Subspace
from .uncertainty import gain_std, independent_samples

MAX_UNKNOWNS = 1_500
_ORDERS = [*range(1, 11), 12, 14, 16, 20, 24]
_PATIENCE = 3  # orders tried past the best one
_SEARCH_SAMPLES, _SEARCH_PIECES = 8_000, 12
_LONGEST_PIECE = 50_000
_FOLDS = 5
_FORECAST = (2 / 3, 1.0, 20)  # the span held out, and the iterations of its refit
_TWOFOLD = np.log(4.0)  # twice the error, as the logarithm of a mean square


class Fitted(NamedTuple):
    dynamics: Dynamics
    offset: Array  # the steady output under a zero input
    gain_std: Array
    held_out_fit: Array
    held_out_error: Array  # root mean square, as is `noise`
    noise: Array
    singular_values: Array


def unknowns(order: int, inputs: int, outputs: int) -> int:
    return order * (inputs + outputs + 1) + outputs * (inputs + 1)


def fit_noisy(
    pieces: Sequence[Array], inputs: int, order: int | None, largest: int, offset: bool
) -> Fitted:
    """Fit the given order, or else the one up to `largest` that best predicts held-out samples."""
    pieces = _cut(pieces, _LONGEST_PIECE)
    whole = Problem(pieces, inputs, True, offset, _stable_radius(pieces))
    problem = whole._replace(pieces=_most_exciting(pieces, inputs))
    outputs = len(pieces[0]) - inputs
    guides = [
        Subspace(problem.pieces, inputs, max(depth, 2 * (order or 0) // outputs + 2))
        for depth in (20, 8)
    ]
    if order is None:
        fit, rival = _choose_order(problem, guides, largest)
    else:
        fit = rival = _settled(_fit_order(problem, guides, order, None), guides)
    bias = _gain_change(fit, rival)
    fit = _reweighted(fit)
    earlier, measured, predicted = _held_out(fit, *_FORECAST)
    # A gain that the last third overturns is no surer than that, whatever the residuals say.
    overturned = _gain_change(fit, earlier) / 2
    if problem.pieces is not pieces:
        radius = min(max(fit.problem.radius, whole.radius), _loose_radius(pieces))
        searched = fit.counts.sum()
        fit = _refit(fit, 8, pieces=pieces, radius=radius)
        overturned *= np.sqrt(searched / fit.counts.sum())
    std = np.full(fit.D.shape, np.inf)
    if fit.dynamics.radius < 1:
        std = np.hypot(np.maximum(gain_std(fit), overturned), bias / 2)
    return Fitted(
        fit.dynamics,
        fit.offset,
        std,
        fit_percent(measured, predicted),
        np.sqrt(_mean_square(measured - predicted)),
        np.sqrt(fit.errors / fit.counts),
        guides[0].singular_values,
    )


def _gain_change(fit: Fit, other: Fit) -> Array:
    return np.abs(fit.dynamics.rest()[1] - other.dynamics.rest()[1])


def _stable_radius(pieces: Sequence[Array]) -> float:
    """A time constant beyond twice the record's length cannot be told from a drift."""
    return float(np.exp(-0.5 / sum(piece.shape[1] for piece in pieces)))


def _loose_radius(pieces: Sequence[Array]) -> float:
    """Faster growth over a piece would leave its first samples lost in rounding."""
    return float(np.exp(30 / max(piece.shape[1] for piece in pieces)))


def _cut(pieces: Sequence[Array], longest: int) -> list[Array]:
    """Return the pieces, each cut evenly into parts of at most `longest` samples."""
    return [
        part
        for piece in pieces
        for part in np.array_split(piece, -(-piece.shape[1] // longest), axis=1)
    ]


def _most_exciting(pieces: list[Array], inputs: int) -> list[Array]:
    """Return the part of a long record on which to search: where the inputs move most."""
    if len(pieces) <= _SEARCH_PIECES and sum(p.shape[1] for p in pieces) <= _SEARCH_SAMPLES:
        return pieces
    parts = _cut(pieces, _SEARCH_SAMPLES)
    motion = np.array([part[:inputs].var(axis=1) * part.shape[1] for part in parts])
    motion *= np.array([np.isfinite(part[inputs:]).mean() for part in parts])[:, None]
    chosen: list[int] = []
    while len(chosen) < len(parts):
        gathered = motion[chosen].sum(axis=0)
        enough = sum(parts[i].shape[1] for i in chosen) > _SEARCH_SAMPLES / 2
        if (enough or len(chosen) >= _SEARCH_PIECES) and (gathered >= motion.max(axis=0) / 4).all():
            break
        merit = np.log(gathered + motion + 1e-9).sum(axis=1)
        merit[chosen] = -np.inf
        chosen.append(int(merit.argmax()))
    return [parts[index] for index in chosen]


def _refit(fit: Fit, iterations: int, **changes: object) -> Fit:
    problem = fit.problem._replace(**changes)  # type: ignore[arg-type]
    return refine(Fit(problem, fit.A, fit.C, fit.weights), iterations)


def _fit_order(problem: Problem, guides: list[Subspace], order: int, smaller: Fit | None) -> Fit:
    """Fit from each first guess, and from a smaller fit with poles added; keep the best."""
    weights = np.ones(len(problem.pieces[0]) - problem.inputs)
    starts = [
        Fit(problem, *in_blocks(*guide.guess(order)), weights)
        for guide in guides
        if order <= guide.largest_order
    ]
    if smaller is None and not starts:
        smaller = _fit_order(problem, guides, order - 1, None)
    if smaller is not None:
        smaller = Fit(problem, smaller.A, smaller.C, weights)
        while len(smaller.A) < order:
            smaller = _with_another_pole(smaller)
        starts.append(smaller)
    best = min((refine(start, 5) for start in starts), key=lambda fit: fit.loss)
    return refine(best, 30)


def _with_another_pole(fit: Fit) -> Fit:
    residuals = np.nan_to_num(np.hstack(fit.residuals))
    direction = np.linalg.eigh(residuals @ residuals.T)[1][:, -1:]
    time_constants = np.geomspace(0.7, max(residuals.shape[1] / 5, 2), 5)
    trials = (
        Fit(
            fit.problem,
            *in_blocks(block_diag(fit.A, pole), np.hstack([fit.C, direction])),
            fit.weights,
        )
        for pole in np.exp(-1 / time_constants)
    )
    return min(trials, key=lambda trial: trial.loss)


def _choose_order(problem: Problem, guides: list[Subspace], largest: int) -> tuple[Fit, Fit]:
    """Return the smallest fit that none beats on held-out samples beyond chance, and the best."""
    evident = min(guides[0].evident_order(), largest)
    orders = sorted({order for order in [*_ORDERS, evident] if 1 <= order <= largest})
    if guides[0].is_clear():
        orders = [evident]
    fits: list[Fit] = []
    scores: list[Array] = []
    forecasts: list[float] = []
    chosen = 0
    for order in progress(orders, "Fitting orders"):
        if len(fits) - chosen > _PATIENCE and order > evident:
            break
        fits.append(
            _settled(_fit_order(problem, guides, order, fits[-1] if fits else None), guides)
        )
        # A short block has samples on both sides to hold a fit in place, which flatters high
        # orders. One that forecasts the last third far worse than a smaller one pays for it.
        forecasts.append(_log_error(fits[-1], *_FORECAST))
        overfitting = max(forecasts[-1] - min(forecasts) - _TWOFOLD, 0.0)
        scores.append(_held_out_scores(fits[-1]) + overfitting)
        losses = np.array(scores)[:, None] - np.array(scores)  # order, rival, block
        chance = 2 * losses.std(axis=2, ddof=1) / np.sqrt(losses.shape[2])
        chosen = int((losses.mean(axis=2) <= np.minimum(chance, _TWOFOLD)).all(axis=1).argmax())
    return fits[chosen], fits[int(np.mean(scores, axis=1).argmin())]


def _held_out_scores(fit: Fit) -> Array:
    """Return the log error on each block held out in turn, bar the one with the initial state."""
    errors = [_log_error(fit, k / _FOLDS, (k + 1) / _FOLDS, 8) for k in range(1, _FOLDS)]
    # A mode that follows a drift predicts a little better, and leaves the gain undetermined.
    drifts = fit.problem.radius < 1 and _undetermined(fit)
    return np.array(errors) + _TWOFOLD * drifts


def _log_error(fit: Fit, start: float, stop: float, iterations: int) -> float:
    _, measured, predicted = _held_out(fit, start, stop, iterations)
    return float(np.log(_mean_square(measured - predicted) + 1e-18).mean())


def _held_out(fit: Fit, start: float, stop: float, iterations: int) -> tuple[Fit, Array, Array]:
    """Refit without a span of each piece; return that fit, and the span measured and predicted."""
    q, pieces = fit.problem.inputs, fit.problem.pieces
    spans = [slice(round(start * p.shape[1]), round(stop * p.shape[1])) for p in pieces]
    hidden = [piece.copy() for piece in pieces]
    for piece, span in zip(hidden, spans, strict=True):
        piece[q:, span] = np.nan
    blind = _refit(fit, iterations, pieces=hidden)
    measured = np.hstack([piece[q:, span] for piece, span in zip(pieces, spans, strict=True)])
    predicted = np.hstack(
        [run[:, span] for run, span in zip(blind.predictions, spans, strict=True)]
    )
    return blind, measured, predicted


def _mean_square(errors: Array) -> Array:
    return np.nansum(errors**2, axis=1) / np.maximum(np.isfinite(errors).sum(axis=1), 1)


def _reweighted(fit: Fit) -> Fit:
    """Weigh each output by its noise, so that a poor sensor does not spoil a good one."""
    variance = fit.errors / fit.counts + 1e-24
    weights = variance.mean() / (variance + 1e-3 * variance.mean())
    return refine(Fit(fit.problem, fit.A, fit.C, weights), 10)


def _settled(fit: Fit, guides: list[Subspace]) -> Fit:
    """Drop the feedthrough, and a mode as slow as the record, unless they earn their place."""
    fit, stable = _better(fit, _refit(fit, 10, feedthrough=False), fit.D.size), fit.problem.radius
    if fit.dynamics.radius < stable**6:
        return fit
    quick = _refit(fit, 20, radius=stable**24)
    only_a_drift = _undetermined(fit) and quick.loss < 1.5 * fit.loss
    if only_a_drift or _better(fit, quick, sum(fit.D.shape)) is quick:
        return quick
    if fit.dynamics.radius < stable**2:
        return fit
    # A spare state can follow a nonlinearity out of the stable region. That is no unstable plant.
    free, slow = _released(fit, guides), _refit(fit, 20, radius=stable**4)
    return slow if slow.loss < 1.5 * free.loss else free


def _undetermined(fit: Fit) -> bool:
    if fit.dynamics.radius >= 1:
        return True
    return bool(3 * np.linalg.norm(gain_std(fit)) > np.linalg.norm(fit.dynamics.rest()[1]))


def _better(full: Fit, simple: Fit, extra_unknowns: int) -> Fit:
    """Choose by the Bayesian information criterion, counting only independent samples."""
    samples = max(independent_samples(full), 8.0)
    earned = samples * np.log((simple.loss + 1e-300) / (full.loss + 1e-300))
    return full if earned > extra_unknowns * np.log(samples) else simple


def _released(fit: Fit, guides: list[Subspace]) -> Fit:
    """Let a pole that presses against the stable radius go where it will."""
    loose = fit.problem._replace(radius=_loose_radius(fit.problem.pieces))
    guesses = [in_blocks(*g.guess(len(fit.A))) for g in guides if len(fit.A) <= g.largest_order]
    fits = (refine(Fit(loose, *start, fit.weights), 30) for start in [(fit.A, fit.C), *guesses])
    return min(fits, key=lambda free: free.loss)
