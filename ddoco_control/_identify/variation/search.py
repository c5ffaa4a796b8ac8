"""The search for a signal with which the dynamics vary, and the local plants along it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._base.progress import progress
from ..._model.delays import Delayed, one_above_another
from ..._model.model import MOST_POINTS, LocalPlant, Variation
from ..._model.times import time_constant
from ..._numerics.normal import refine
from ..fits.criterion import DECISIVE, SETTLING
from ..fits.noise import WHITE, first_order
from ..fits.pieces import Piece
from ..fits.structure import Structure
from ..fits.transfer import ProcessFit
from ..selection.candidates import Candidate, PerOutput
from ..selection.climb import best
from ..selection.process_search import ProcessSearch
from ..selection.search import Search
from .varying_fit import DEGREE, Setting, VaryingFit, VaryingModel

_UNEXPLAINED = 1.5  # times the sensor's variance: a fit that leaves less has missed nothing
_LEAST_PROMISE = 0.15  # of a free run's error, by Rao's test, for a search to be worth its time
_MOST_LEFT = 0.6  # of that error, for the variation to be kept
_MOST_INPUTS = 5  # of a plant that is searched unasked
_FELT = np.log(1.7)  # a response that changes less is within a loop's usual margins
_SPACING = np.log(1.6)  # the change of the response from one point to the next
_RARE = 0.01  # the share of samples that may lie beyond either end of the range
_LEVELS = 12  # bins over that range; a signal that fills few of them shows no bend
_TO_EITHER_SIDE = 0.25  # of the spacing: a local design holds the plants that far away
_SLOPES = (-0.6, 0.6)  # first guesses of how a dead time varies, which a fit may not find


class Scheduling(NamedTuple):
    """A signal, as ρ = (signal - middle) / half."""

    signal: int
    middle: float
    half: float
    values: list[Array]  # ρ in each piece
    degree: int


class Explanation(NamedTuple):
    scheduling: Scheduling
    fits: list[VaryingFit]  # of each output
    linear: dict[int, ProcessFit]  # for each output that varies, the fit from which it started
    score: float


class Varying(NamedTuple):
    """The local plants are at points among the search's signals."""

    variation: Variation
    linear: Candidate  # of the same structure: a freer fit mimics the variation with false modes
    gained: float  # in the score, over the search's best fit, and less the margin

    def about(self, centre: Array) -> Variation:
        plants = [one._replace(point=one.point - centre) for one in self.variation.plants]
        return self.variation._replace(plants=plants)


def find_variation(search: Search, m: int, by: int | None) -> Varying | None:
    """Return the variation that the record shows, by this signal or by any."""
    q = len(search.pieces[0].inputs)
    if by is None and search.leaves_only_noise:
        return None
    integrators = [output.fit.structure.integrators for output in search.outputs]
    if (
        search.candidates[0].plant.core.grows
        or max(integrators) > 1
        or sum(integrators) > m
        or (by is None and q > _MOST_INPUTS)
    ):
        return None
    left, of_sensor = search.free_run_variances()
    unexplained = np.flatnonzero(left > _UNEXPLAINED * of_sensor).tolist()
    suspects = {signal: unexplained for signal in range(m, q)}
    suspects |= {q + i: [i] for i in unexplained}
    if by is not None:
        suspects = {by: list(range(len(left)))}
    found = [
        _explanation(search, _scheduling(search.pieces, signal), outputs, left, by is not None)
        for signal, outputs in progress(list(suspects.items()), "Looking for varying dynamics")
    ]
    if not any(found):
        return None
    chosen = best(filter(None, found))
    if not (variation := _variation(chosen, search.pieces, m, by is not None)):
        return None
    quickest = min(time_constant(one.plant) for one in variation.plants)
    if by is None and sum(one.length for one in search.whole) < SETTLING * quickest < np.inf:
        return None  # a record that never sees the plant settle cannot tell that it varies
    fits = [chosen.linear.get(i, output.fit) for i, output in enumerate(search.outputs)]
    gained = search.candidates[0].score - chosen.score - DECISIVE
    if by is not None:  # the user's word settles it
        gained = max(gained, DECISIVE)
    return Varying(variation, PerOutput(fits), gained)


def _scheduling(pieces: Sequence[Piece], signal: int) -> Scheduling:
    q = len(pieces[0].inputs)
    if signal < q:
        rows = [piece.one_late(signal, 1) for piece in pieces]
    else:  # the last reading, so that none explains its own noise
        rows = [piece.gaps[signal - q].bridged(piece.outputs[signal - q]) for piece in pieces]
        rows = [np.append(row[0], row[:-1]) for row in rows]
    low, high = np.quantile(np.concatenate(rows), [_RARE, 1 - _RARE])
    middle = (low + high) / 2
    half = (high - low) / 2 + 1e-12
    values = [(row - middle) / half for row in rows]
    counts = np.histogram(np.concatenate(values).clip(-1, 1), _LEVELS, (-1, 1))[0]
    levels = int(np.sum(counts > _RARE * counts.sum()))
    return Scheduling(signal, middle, half, values, min(max(levels - 1, 1), DEGREE))


def _form(
    search: Search, scheduling: Scheduling, output: int, structure: Structure
) -> VaryingModel:
    q = len(structure.paths)
    # The first readings answer inputs from before the record.
    skipped = search.outputs[output].plainest.skipped
    pieces = []
    values = []
    for piece, own in zip(search.pieces, scheduling.values, strict=True):
        first = min(max(skipped - piece.start, 0), piece.length // 2)
        longest = int(search.outputs[output].fit.task.longest.max())
        pieces.append(piece.of_output(output).cut(first, piece.length).cropped(longest))
        values.append(own[first:])
    own_path = scheduling.signal if scheduling.signal < q else None
    own_range = np.array(scheduling[1:3]) if scheduling.signal == q + output else None
    task = search.tasks[output]
    known = task.criterion, task.integrators.start
    return VaryingModel(
        Setting(pieces, *known, values, structure, own_path, own_range, scheduling.degree)
    )


def _structures(output: ProcessSearch) -> list[Structure]:
    """A lag that varies passes for several modes, so the plainest fit is a start as well."""
    plain = output.plainest.structure
    if len(plain.denominators) == 1 and plain.order < 2:
        quick = np.array([1.0, -np.exp(-1 / max(plain.delays.min() / 3, 0.5))])
        plain = plain._replace(denominators=(np.convolve(plain.denominators[0], quick),))
    chosen = output.fit.structure
    return [plain] if output.fit is output.plainest or chosen.unstable else [plain, chosen]


def _explanation(
    search: Search, scheduling: Scheduling, suspects: list[int], left: Array, asked: bool
) -> Explanation | None:
    """`left` is the mean square error of each output's linear fit."""
    varying = {}
    linear = {}
    scores = [output.fit.score for output in search.outputs]
    for i in suspects:
        forms = [_form(search, scheduling, i, one) for one in _structures(search.outputs[i])]
        fixed = [VaryingFit.started(form, 0.0, WHITE) for form in forms]
        if not asked and not any(_is_promising(fit, left[i]) for fit in fixed):
            continue
        trial = best(map(_varied, fixed))
        output = search.outputs[i]
        if _mean_square(trial) > _MOST_LEFT * left[i]:
            continue
        unvaried = best(_coloured(refine(fit.but(WHITE, False), 4)) for fit in fixed)
        if unvaried.score - trial.score > DECISIVE:
            varying[i] = trial
            linear[i] = output.plainest if trial.form is forms[0] else output.fit
            scores[i] = trial.score
    if not varying:
        return None
    fits = []
    for i, output in enumerate(search.outputs):
        if i not in varying:
            form = _form(search, scheduling, i, _structures(output)[-1])
            start = VaryingFit.started(form, 0.0, output.fit.structure.noise)
            varying[i] = refine(start.but(start.noise, False), 3)
        fits.append(varying[i])
    return Explanation(scheduling, fits, linear, sum(scores))


def _mean_square(fit: VaryingFit) -> float:
    return float(np.nanvar(np.concatenate(fit.errors)))


def _is_promising(fit: VaryingFit, left: float) -> bool:
    return fit.variance * (1 - fit.normal.promise() / fit.count) < (1 - _LEAST_PROMISE) * left


def _varied(fixed: VaryingFit) -> VaryingFit:
    form = fixed.form
    starts = [fixed]
    for slope in _SLOPES:
        vector = np.zeros(form.size)
        form.split(vector).delay_profile[0] = slope
        starts.append(VaryingFit.started(form, vector[form.varying], WHITE))
    # A noise model that has been fitted to the variation hides it, so the first steps have none.
    return _coloured(refine(min(starts, key=lambda fit: fit.loss), 12))


def _coloured(fit: VaryingFit) -> VaryingFit:
    gaps = [piece.gaps[0] for piece in fit.form.setting.pieces]
    coloured = fit.but(first_order(fit.errors, gaps), fit.varies)
    return refine(min(coloured, fit, key=lambda one: one.loss), 6)


def _variation(
    found: Explanation, pieces: Sequence[Piece], m: int, asked: bool
) -> Variation | None:
    centre = np.nanmean(
        np.hstack([np.vstack([one.late(0), one.outputs]) for one in pieces]), axis=1
    )
    inputs = np.hstack([piece.late(0)[:m] for piece in pieces])
    logged = (inputs.min(axis=1), inputs.max(axis=1))

    def local(value: float, draws: Sequence[Array] | None = None) -> tuple[Array, Delayed]:
        point = _steady_state(found, value, centre, logged)
        q = len(point) - len(found.fits)
        vectors = draws or [fit.vector for fit in found.fits]
        plants = [
            fit.form.plant(vector, value, point[:q], 1 / found.scheduling.half)
            for fit, vector in zip(found.fits, vectors, strict=True)
        ]
        return point, one_above_another(plants)

    change = _change([local(value)[1] for value in np.linspace(-1, 1, MOST_POINTS)], m)
    if change < _FELT and not asked:
        return None
    count = int(np.clip(np.ceil(change / _SPACING) + 1, 2, MOST_POINTS))
    aside = _TO_EITHER_SIDE * 2 / (count - 1)
    plants = []
    for value in np.linspace(-1, 1, count).tolist():
        point, plant = local(value)
        draws = [local(near)[1] for near in (value - aside, value + aside) if abs(near) < 1]
        draws += [local(value, vectors)[1] for vectors in _draws(found.fits)]
        plants.append(LocalPlant(point, plant, draws))
    return Variation(found.scheduling.signal, plants)


def _draws(fits: Sequence[VaryingFit], pairs: int = 2) -> list[list[Array]]:
    """Return unknowns as likely as the true ones, for each output."""
    random = np.random.default_rng(0)
    roots = [
        fit.normal.covariance_root() if fit.varies else np.zeros((fit.form.size, 1)) for fit in fits
    ]
    draws = []
    for _ in range(pairs):
        steps = [root @ random.normal(size=root.shape[1]) for root in roots]
        for fit, step in zip(fits, steps, strict=True):  # the fit is linear over a short way only
            step /= max(np.abs(step[fit.form.linear :]).max() / _SPACING, 1.0)
        for sign in (1, -1):
            draws.append([fit.vector + sign * step for fit, step in zip(fits, steps, strict=True)])
    return draws


def _steady_state(
    found: Explanation, value: float, centre: Array, logged: tuple[Array, Array]
) -> Array:
    """Return the signals at rest with ρ at this value, as near to the centre as may be.

    Under a disturbance that is where a controller would take the plant: to the same outputs.
    """
    scheduling = found.scheduling
    m = len(logged[0])
    q = len(centre) - len(found.fits)
    point = centre.copy()
    point[scheduling.signal] = scheduling.middle + scheduling.half * value
    steady = [fit.form.steady(fit.vector, value) for fit in found.fits]
    offsets = np.array([offset for offset, _ in steady])
    gains = np.array([row for _, row in steady])
    integrating = np.array([fit.form.setting.structure.integrators > 0 for fit in found.fits])
    wanted = [fit.form.unbent(fit.vector, y) for fit, y in zip(found.fits, point[q:], strict=True)]
    missing = np.where(integrating, 0.0, wanted) - offsets - gains @ point[:q]
    scheduled = np.arange(q, len(point)) == scheduling.signal
    held = integrating | scheduled | (scheduling.signal < q)
    point[:m] += np.linalg.lstsq(gains[held, :m], missing[held], rcond=1e-3)[0]
    if scheduling.signal < q and not integrating.any():
        point[:m] = point[:m].clip(*logged)
    point[q:] = np.where(integrating | scheduled, point[q:], offsets + gains @ point[:q])
    return point


def _change(plants: Sequence[Delayed], m: int) -> float:
    """Return by how much the response changes along the plants, in its logarithm.

    The frequencies are those between the slowest mode and the dead time, where a loop works.
    """
    middle = plants[len(plants) // 2]
    poles = np.linalg.eigvals(middle.core.A)
    delay = middle.lags[middle.signals < m].max() + 1
    lag = min(1 / np.abs(1 - poles).clip(1e-3).min(initial=1.0), 20.0 * delay)
    frequencies = np.geomspace(0.3 / (lag + delay), 0.7 / (lag / 10 + delay), 6)
    responses = np.array([plant.response(frequencies)[..., :m] for plant in plants])
    strongest = np.abs(responses[len(plants) // 2, 0]).argmax(axis=1)
    own = responses[:, :, np.arange(len(strongest)), strongest] + 1e-100
    return float(np.abs(np.log(own[1:] / own[:-1])).sum(axis=0).max())
