"""The chosen fit on all the samples, and what it leaves open over its unknowns and its rivals."""

from collections.abc import Sequence

import numpy as np

from ..._base.checks import Array
from ..._model.delays import Delayed
from ..._model.dynamics import fit_percent
from ..._model.identification import FitStatistics
from ..._model.model import Model
from ..._model.steady import steady_states
from ..fits.noise import mean_square, sensor_noise
from ..fits.pieces import Gaps, Piece, in_parts
from ..screening.readings import Scaled
from ..stated import Stated
from .candidates import Candidate, PerOutput, Regularised, free_run, residuals
from .changes import latest_dead_times
from .search import Search
from .unstirred import unstirred_draws

DRAWS = 8
_CREDIBLE = 6.0  # a rival within this of the best score has odds of 1 to 20 or better
# The criterion asks more of an unknown than that it be real, so what it leaves out biases the
# gains. The error bars therefore take in rivals that score this much worse, but by so many of
# their own standard deviations at most, since a spare slow mode can have any gain.
_CONSIDERED = 50.0
_LARGEST_BIAS = 2.0
_REST_ERROR = 0.05  # of an input's logged range: the input that holds a level is known no better
_SHORTEST_RUN = 40  # samples
_FEWEST_SWINGS = 2
_ENDS = 0.05  # of a piece
_FITTED_SHARE = 2 / 3  # of each piece, for the held-out fit


def fitted_model(
    search: Search, scaled: Scaled, m: int, stated: Stated, bent: bool, varies: bool
) -> tuple[Model, FitStatistics]:
    """Where the dynamics vary, a rival only mimics that with false modes, and does not count."""
    chosen = search.candidates[0]
    final = chosen if search.pieces is search.whole else chosen.on(search.whole)
    q = final.delay.shape[1]
    searched = sum(piece.length for piece in search.pieces)
    share = searched / sum(piece.length for piece in search.whole)
    gain_std, draws = final.uncertainty(DRAWS)
    rivals = [] if varies else _rivals(search)
    if not chosen.plant.core.integrates:
        gain_std = np.sqrt(gain_std**2 + share * _variance_over(chosen, rivals, gain_std))
    freer = search.best_joint()
    if search.is_short and freer and not freer.plant.core.integrates:
        # Gains that are extrapolated owe their narrow bars to the model's form.
        gain_std = np.maximum(gain_std, freer.uncertainty(0)[0])
    if final is chosen:
        draws += [rival.plant for rival in rivals if rival.score < chosen.score + _CREDIBLE][:2]
        draws += _with_later_dead_times(chosen)

    # The errors are those of the readings as they were logged.
    pairs = zip(search.whole, scaled.pieces, strict=True)
    errors = [residuals(final, piece.with_outputs(logged[q:])) for piece, logged in pairs]
    noise = np.sqrt(mean_square(np.hstack(errors)))
    if (stretch := _longest_run(final, search.whole)) is not None:
        parts = in_parts(search.pieces, stretch)
        noise = np.sqrt(mean_square(np.hstack([residuals(final, part) for part in parts])))
    centre = stated.operating_point
    if centre is None:
        centre = _steady_state(final.plant, noise, scaled, m, bent)
    model = Model(final.plant.only(q), centre, scaled.scale, m)
    unstirred = unstirred_draws(model.plant, search.whole, errors, m)
    # At its ends a free run spends its quick modes on any drift, and that is no sensor's noise.
    inner = [
        rows[:, round(_ENDS * rows.shape[1]) : round((1 - _ENDS) * rows.shape[1])]
        for rows in errors
    ]
    held_out_fit, held_out_error = _held_out(chosen, search.pieces, stretch)
    return model, FitStatistics(
        exact=False,
        gain_std=gain_std * model.gain_units,
        noise=noise,
        held_out_fit=held_out_fit,
        held_out_error=held_out_error,
        singular_values=search.singular_values,
        sensor_noise=np.maximum(sensor_noise(inner), scaled.steps[q:] / np.sqrt(12)),
        delay=final.delay if stated.delay is None else stated.delay,
        draws=[draw.only(q) for draw in draws] + unstirred,
        outliers=[],
        regularised=isinstance(final, Regularised),
        unstirred=len(unstirred),
        levels=final.levels,
    )


def _gain(candidate: Candidate) -> Array:
    return candidate.plant.response(np.array([1e-9]))[0, :, :-1].real


def _rivals(search: Search) -> list[Candidate]:
    """Return the other candidates that are nearly as likely, and as stable, best first."""
    chosen, *others = search.candidates
    if isinstance(chosen, PerOutput):
        for i, (output, own) in enumerate(zip(search.outputs, chosen.fits, strict=True)):
            by_size = {fit.unknowns: fit for fit in sorted(output.tried, key=lambda f: -f.score)}
            by_size.pop(own.unknowns, None)
            others += [
                PerOutput([*chosen.fits[:i], fit, *chosen.fits[i + 1 :]])
                for fit in by_size.values()
            ]
    near = [one for one in others if 0 <= one.score - chosen.score < _CONSIDERED]
    near = sorted(near, key=lambda one: one.score)[:DRAWS]
    return [one for one in near if one.plant.core.integrates == chosen.plant.core.integrates]


def _with_later_dead_times(chosen: Candidate) -> list[Delayed]:
    """Return the plant with dead time in place of lag, if the record cannot tell them apart.

    The criterion then takes the shortest dead time, which is the least safe for a loop.
    """
    if not isinstance(chosen, PerOutput):
        return []
    fits = [latest_dead_times(fit) for fit in chosen.fits]
    return [] if fits == list(chosen.fits) else [PerOutput(fits).plant]


def _variance_over(chosen: Candidate, rivals: Sequence[Candidate], deviation: Array) -> Array:
    """Return the gains' mean square error that the rivals imply."""
    candidates = [chosen, *rivals]
    odds = np.exp([(chosen.score - one.score) / 2 for one in candidates])
    gains = np.array([_gain(one) for one in candidates])
    squares = (gains - gains[0]) ** 2
    larger = [len(one.plant.core.A) > len(chosen.plant.core.A) for one in candidates]
    bias = np.minimum(squares[np.argmax(larger)], (_LARGEST_BIAS * deviation) ** 2)
    return np.average(squares, axis=0, weights=odds) + bias


def _longest_run(candidate: Candidate, pieces: Sequence[Piece]) -> int | None:
    """Return the samples over which to judge the free run of a plant that integrates, if not all.

    The least drift takes such a run far off. So it is judged over one of the outputs' own swings.
    """
    if not candidate.plant.core.integrates:
        return None
    piece = max(pieces, key=lambda one: one.length)
    rows = np.array(list(map(Gaps.bridged, piece.gaps, piece.outputs)))
    powers = np.abs(np.fft.rfft(rows)[:, 1:]) ** 2
    cycles = 1 + np.argmax(powers.cumsum(axis=1) >= powers.sum(axis=1)[:, None] / 2, axis=1).min()
    stretch = max(piece.length // cycles, _SHORTEST_RUN + 4 * candidate.delay.max())
    return int(stretch) if stretch < piece.length / _FEWEST_SWINGS else None


def _held_out(
    candidate: Candidate, pieces: Sequence[Piece], stretch: int | None
) -> tuple[Array, Array]:
    """Return the fit in percent and the RMS error on each piece's end, from a fit to its start."""
    splits = [round(_FITTED_SHARE * piece.length) for piece in pieces]
    blind = candidate.on([piece.cut(0, at) for piece, at in zip(pieces, splits, strict=True)])
    measured = []
    predicted = []
    for piece, at in zip(pieces, splits, strict=True):
        if stretch:
            parts = in_parts([piece.cut(at, piece.length)], stretch)
            predicted.append(np.hstack([free_run(blind, part) for part in parts]))
        else:  # a mode that grows is fixed by the last readings, and not by the first
            known = piece.length if blind.plant.core.grows else at
            hidden = np.where(np.arange(piece.length) < known, piece.outputs, np.nan)
            predicted.append(free_run(blind, piece.with_outputs(hidden))[:, at:])
        measured.append(np.where(np.isnan(predicted[-1]), np.nan, piece.outputs[:, at:]))
    y = np.hstack(measured)
    run = np.hstack(predicted)
    return fit_percent(y, run), np.sqrt(mean_square(y - run))


def _steady_state(plant: Delayed, noise: Array, scaled: Scaled, m: int, bent: bool) -> Array:
    """Return the steady state at the mean input, or at zero if the record lies around that."""
    affine = plant.undelayed()
    mean = scaled.mean
    scale = scaled.scale
    q = len(mean) - len(noise)
    nearest = steady_states(affine, m).signals[:, -1]
    centre = mean + scale * np.insert(nearest, [m] * (q - m), 0.0)
    if affine.integrates:
        return _within_logged_inputs(centre, scaled, m)
    if bent:
        return centre
    at_zero = mean[q:] + scale[q:] * (affine.rest()[1] @ np.append(-(mean / scale)[:q], 1.0))
    no_offset = (np.abs(at_zero) < 2 * noise * scale[q:]).all()
    around_zero = (np.abs(mean) < scale)[:q].all()
    return np.append(np.zeros(q), at_zero) if around_zero or no_offset else centre


def _within_logged_inputs(centre: Array, scaled: Scaled, m: int) -> Array:
    """A log that begins with an input at its limit must not be given a rest just beyond it."""
    inputs = np.hstack(scaled.pieces)[:m] * scaled.scale[:m, None] + scaled.centre[:m, None]
    nearest = centre[:m].clip(inputs.min(axis=1), inputs.max(axis=1))
    near = np.abs(nearest - centre[:m]) < _REST_ERROR * np.ptp(inputs, axis=1)
    return np.append(np.where(near, nearest, centre[:m]), centre[m:])
