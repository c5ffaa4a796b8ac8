"""A search made again on the signals of the linear plant within, where that predicts better."""

from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._model.curves import STRAIGHT, Curve, Curves
from ..._model.identification import FitStatistics
from ..._model.model import Model
from ..fits.criterion import DECISIVE
from ..fits.noise import mean_square
from ..fits.pieces import Piece
from ..screening.readings import Scaled
from ..selection.candidates import residuals
from ..selection.climb import best
from ..selection.search import ONLY_NOISE, Search
from .search import Distortion, Trial, improved, polished, trial_of

_MOST_LEFT = 0.75  # of a free run's mean square error, on some output, for curves to be kept
_PROMISING = 0.9  # the same, before the dynamics have been searched again


class Undone(NamedTuple):
    search: Search
    distortion: Distortion


def as_logged(search: Search) -> Undone:
    signals = len(search.whole[0].inputs) + len(search.tasks)
    return Undone(search, Distortion((), Curves([None] * signals)))


def undone(search: Search, m: int, may_bend: bool) -> tuple[Undone, float] | None:
    """Return the search with its likeliest distortion undone, if a loop would feel that one.

    The score beside it is of the readings as logged, with the margin for each distortion.
    """
    plain = as_logged(search)
    if search.candidates[0].plant.core.grows or _leaves_only_noise(search):
        return None
    straight = _trials(search, plain)
    trial = improved(straight, m, may_bend)
    if not (trial.lost_motion or (trial.fit.curves and _mends_free_run(trial, straight[0]))):
        return None
    found = _searched(search, trial)
    again = best(_trials(search, found))
    better = polished(again, m)
    if not better.distortion:
        return None
    if better.score < again.score - DECISIVE:
        found = _searched(search, better)
    score = better.score - _lead_of_best_family(found.search)
    if not found.distortion.curves:
        return found, score
    shares = _free_run_errors(search, found) / (_free_run_errors(search, plain) + 1e-100)
    is_felt = shares.min() < _MOST_LEFT and shares.prod() < 1
    return (found, score) if is_felt and not found.search.is_short else None


def _lead_of_best_family(search: Search) -> float:
    """A trial has process models only, and shared modes may do better between the same curves."""
    return sum(output.fit.score for output in search.outputs) - search.candidates[0].score


def _mends_free_run(bent: Trial, straight: Trial) -> bool:
    """Say whether curves promise enough to be worth a second search."""
    after, before = (
        np.array([np.nanvar(np.concatenate(errors)) for errors in trial.fit.errors])
        for trial in (bent, straight)
    )
    return bool((after < _PROMISING * before).any())


def _leaves_only_noise(search: Search) -> bool:
    """Say whether a plain model leaves only noise. Further modes may be a distortion's."""
    if search.leaves_only_noise:
        return True
    left, of_sensor = search.free_run_variances()
    plain_order = sum(output.plainest.structure.order for output in search.outputs)
    plain = len(search.candidates[0].plant.core.A) <= plain_order
    return plain and bool((left < ONLY_NOISE * of_sensor).all())


def _trials(logged: Search, given: Undone) -> list[Trial]:
    """Start from the best process models, and from the simplest: a distortion passes for modes."""
    outputs = given.search.outputs
    stable = [one.simplest if one.fit.structure.unstable else one.fit for one in outputs]
    starts = [stable, [output.plainest for output in outputs]]
    distinct = starts[:1] if starts[0] == starts[1] else starts
    return [trial_of(fits, logged.pieces, given.distortion) for fits in distinct]


def _searched(logged: Search, trial: Trial) -> Undone:
    distortion = Distortion(trial.lost_motion, _of_unit_spread(trial, logged))
    search = logged.on(distortion.undone)
    search.run(logged)
    return Undone(search, distortion)


def _of_unit_spread(trial: Trial, logged: Search) -> Curves:
    """Size each curve so that the linearised signal varies as much as the logged one."""
    signals = np.hstack([np.vstack([piece.late(0), piece.outputs]) for piece in logged.pieces])
    each = list(trial.fit.curves.each)
    for i, curve in trial.fit.curves.bent:
        size = np.nanstd(signals[i]) / np.nanstd(curve(signals[i]))
        # A noise model that drifts hardly sees a constant error, which shifts a sensor's curve.
        output = i - trial.fit.q
        shift = np.nanmean(np.concatenate(trial.fit.errors[output])) if output >= 0 else 0.0
        each[i] = Curve.through(curve.knots + shift, size * curve.slopes, 0.0)
    return Curves(each)


def _free_run_errors(logged: Search, found: Undone) -> Array:
    """Return each output's mean square error, in the signals as logged."""
    curves = found.distortion.curves.of(slice(len(logged.pieces[0].inputs), None))
    errors = []
    for piece, straight in zip(logged.pieces, found.search.pieces, strict=True):
        run = straight.outputs - residuals(found.search.candidates[0], straight)
        errors.append(piece.outputs - curves.in_user_units(run))
    return mean_square(np.hstack(errors))


def linearised(scaled: Scaled, distortion: Distortion, q: int) -> Scaled:
    pieces = [distortion.undone(Piece(signals[:q], signals[q:])) for signals in scaled.pieces]
    return scaled._replace(pieces=[np.vstack([one.inputs, one.outputs]) for one in pieces])


def with_distortion(
    model: Model, statistics: FitStatistics, scaled: Scaled, distortion: Distortion
) -> tuple[Model, FitStatistics]:
    """Give a model its curves in the user's units, each tangent at the operating point."""
    lost = [own._replace(width=own.width * scaled.scale[own.input]) for own in distortion[0]]
    statistics = statistics._replace(lost_motion=tuple(lost))
    centre = model.centre.copy()
    scale = model.scale.copy()
    each = list(distortion.curves.each)
    for i, curve in distortion.curves.bent:
        point = curve.inverse((centre[i] - scaled.centre[i]) / scale[i])
        centre[i] = scaled.centre[i] + scale[i] * point
        knots = scaled.centre[i] + scale[i] * curve.knots
        each[i] = Curve(knots, curve.slopes, 0.0).tangent_at(centre[i])
        scale[i] /= curve.slope(point)
    bent = Model(model.plant, centre, scale, model.m, Curves(each) or STRAIGHT)
    gain_std = statistics.gain_std / model.gain_units * bent.gain_units
    return bent, statistics._replace(gain_std=gain_std)
