"""The search for one state-space model of all outputs, which lets them share their modes."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from ..._base.checks import Array
from ..._model.dynamics import Dynamics
from ..._numerics.normal import refine
from ..fits.kernel import truncated
from ..fits.noise import WHITE
from ..fits.state_form import Integrators, StateForm, Upsets
from ..fits.state_space import Problem, StateSpaceFit
from ..fits.subspace import Subspace
from . import state_changes as changes
from .climb import HOPELESS, best, climbed, finished, roughly

MAX_UNKNOWNS = 1_500
_ORDERS = [*range(1, 11), 12, 14, 16, 20, 24]
_READINGS_TO_AN_UNKNOWN = 3
_PATIENCE = 2  # orders tried past the best one
# A search is given up once so many more gains like its latest would not reach the score to beat.
_GAINS_TO_COME = 4
_NEAR = 0.1  # of the score for each reading: the other changes may gain this much
_CHEAP = 60  # unknowns: so small a model is always tried
_HEAVY = 5e8  # multiplications in a step, which then takes a tenth of a second
_WITHIN_REACH = 0.5  # of the score for each reading: the further steps may gain this much
_LEAST_SHARE = 0.6  # of a long ARX's error variance: a longer memory takes away no more
_LOADED_STEPS = 8
_MOST_TRIALS = 2  # of one change

_Change = Callable[[StateSpaceFit], Iterable[StateForm]]
_SIMPLER: list[_Change] = [changes.other_feedthrough, changes.more_integrators]
_OF_NOISE: list[_Change] = [changes.other_load, changes.each_load_alone, changes.other_noises]


def unknowns(order: int, inputs: int, outputs: int) -> int:
    return order * (inputs + outputs + 1) + outputs * (inputs + 1)


class StateSearch:
    """`tried` holds every fit that was finished."""

    def __init__(self, problem: Problem, lags: Array, order: int | None) -> None:
        """`lags` are first guesses of the dead times, and `order` is what the user states."""
        self._problem = problem
        self.lags = lags
        self._order = order
        self._feedthrough = problem.may_pass_through and not lags.any()
        self._readings = sum(criterion.readings for criterion in problem.criteria)
        self.guide = Subspace(problem.pieces, lags, self._feedthrough)
        self._by_order: dict[int, StateSpaceFit] = {}
        self.tried: list[StateSpaceFit] = []

    def affords(self, order: int) -> bool:
        most = min(MAX_UNKNOWNS, self._readings // _READINGS_TO_AN_UNKNOWN)
        return unknowns(order, len(self.lags), len(self._problem.criteria)) <= most

    def of_order(self, order: int) -> StateSpaceFit:
        """Start from the subspace's guesses, and from the next smaller fit with a mode added."""
        if order in self._by_order:
            return self._by_order[order]
        starts = [self._started(plant) for plant in self.guide.guesses(order)]
        if order - 1 in self._by_order or not starts:
            smaller = self.of_order(order - 1)
            larger = (smaller.of(form).solved() for form in changes.with_a_mode(smaller))
            starts.append(min(larger, key=lambda fit: fit.loss))
        fit = finished(min(map(roughly, starts), key=lambda fit: fit.loss), self.tried)
        if self._problem.free_lags:
            fit = climbed(fit, [partial(changes.other_dead_times, each=False)], self.tried)
        self._by_order[order] = fit
        return fit

    def _started(self, plant: Dynamics, loaded: bool = False) -> StateSpaceFit:
        """With noise at the inputs the predictor forgets quickly, and soon mends a poor guess."""
        sensors = np.log(self.guide.variances) / 2
        upsets = Upsets(sensors.mean() + 1, (), sensors, (WHITE,) * len(sensors))
        feedthrough = self._feedthrough
        if loaded:
            upsets = Upsets(sensors.mean(), (sensors.mean(), changes.LOAD_ANGLE), *upsets[2:])
            feedthrough = feedthrough and bool(plant.D[:, :-1].any())
        none = Integrators(0, 0, (0,) * len(sensors))
        return StateSpaceFit(self._problem, StateForm(plant, self.lags, feedthrough, none, upsets))

    def run(self, least: int, most: float, to_beat: float) -> StateSpaceFit | None:
        """Return the best fit, between these orders, unless it is far from the score to beat."""
        evident = self.guide.evident_order()
        orders = [n for n in sorted({*_ORDERS, evident}) if least <= n <= most and self.affords(n)]
        near = to_beat + _NEAR * self._readings
        fits = []
        for order in [self._order] if self._order else orders:
            costly = unknowns(order, len(self.lags), len(self._problem.criteria)) > _CHEAP
            if costly and self._hoped_for(order) > to_beat:
                break
            # A large fit takes long, so it must begin within reach, and each must end near.
            heavy = self._is_heavy(order) and not self._order
            if heavy and self._first_score(order) > to_beat + _WITHIN_REACH * self._readings:
                if order >= evident:
                    break
                continue
            fits.append(self.of_order(order))
            if heavy and order >= evident and best(fits).score > near:
                break
            scores = [fit.score for fit in fits]
            stale = len(fits) - 1 - np.argmin(scores) >= _PATIENCE
            gained = min(scores[:-2], default=np.inf) - min(scores)
            if (stale or min(scores) - _GAINS_TO_COME * gained > near) and order >= evident:
                break
        if not fits:
            return None
        # Modes can stand in for drifting loads, so the fits with fewer get those too.
        top = fits.index(best(fits))
        noisy = [self._with_noise(fits[top])]
        for fit in reversed(fits[:top]):
            noisy.append(self._with_noise(fit))
            if noisy[-1].score > best(noisy).score + HOPELESS:
                break
        return self.polished(best(noisy), to_beat)

    def static(self, plant: Dynamics) -> StateSpaceFit:
        """Return the fit with no dynamics, under loads that the outputs share."""
        fit = finished(self._started(plant, loaded=True), self.tried)
        return climbed(fit, [changes.each_load_alone], self.tried)

    def reduced(self, plant: Dynamics, to_beat: float) -> StateSpaceFit | None:
        """Start from the leading modes of another family. A subspace's may be the loads'."""
        p = len(plant.C)
        orders = [n for n in (p, p + 1) if n < len(plant.A) and self.affords(n)]
        if self._order or not orders or self._is_heavy(orders[-1]):
            return None
        of_inputs = plant._replace(B=plant.B[:, :-1], D=0 * plant.D[:, :-1])
        starts = []
        for A, B, C, D in (truncated(of_inputs, order) for order in orders):
            affine = Dynamics(A, np.pad(B, ((0, 0), (0, 1))), C, np.pad(D, ((0, 0), (0, 1))))
            starts.append(refine(self._started(affine, loaded=True), _LOADED_STEPS))
        if not best(starts).score < to_beat + _NEAR * self._readings:
            return None
        return self.polished(finished(best(starts), self.tried), to_beat)

    def _is_heavy(self, order: int) -> bool:
        count = unknowns(order, len(self.lags), len(self._problem.criteria))
        return self._readings * count**2 > _HEAVY

    def _first_score(self, order: int) -> float:
        """Return that after one step from the subspace's better guess."""
        starts = [self._started(plant) for plant in self.guide.guesses(order)]
        return refine(min(starts, key=lambda fit: fit.loss), 1).score if starts else np.inf

    def _hoped_for(self, order: int) -> float:
        """Return the score of a model of this order that predicted better than the long ARX."""
        criteria = self._problem.criteria
        share = unknowns(order, len(self.lags), len(criteria)) / len(criteria)
        return sum(
            own.score(_LEAST_SHARE * variance * own.readings, own.readings, share)
            for own, variance in zip(criteria, self.guide.variances, strict=True)
        )

    def resumed(self, form: StateForm, to_beat: float) -> StateSpaceFit:
        """Return the best fit near one that was found for much the same signals."""
        fit = finished(StateSpaceFit(self._problem, form), self.tried)
        return self.polished(self._with_noise(fit), to_beat)

    def simplified(self, fit: StateSpaceFit) -> StateSpaceFit:
        """Polish a fit that leaves only noise, and so can gain only by losing unknowns."""
        return climbed(fit, _SIMPLER, self.tried)

    def _with_noise(self, fit: StateSpaceFit) -> StateSpaceFit:
        return climbed(fit, [partial(_likeliest, one) for one in _OF_NOISE], self.tried)

    def polished(self, fit: StateSpaceFit, to_beat: float) -> StateSpaceFit:
        """Mend the plant and its noise model together, if the fit may yet win."""
        if fit.score > to_beat + _NEAR * self._readings:
            return fit
        of_plant = [*_SIMPLER]
        if not self._order:
            of_plant.append(changes.without_a_mode)
        if self._problem.free_lags:
            of_plant.append(partial(changes.other_dead_times, each=True))
        return climbed(fit, [partial(_likeliest, one) for one in of_plant + _OF_NOISE], self.tried)


def _likeliest(change: _Change, fit: StateSpaceFit) -> list[StateForm]:
    """Return the forms that score best as they are, since a step costs many times a score."""
    forms = list(change(fit))
    if len(forms) > _MOST_TRIALS:
        forms.sort(key=lambda form: fit.of(form).score)
    return forms[:_MOST_TRIALS]
