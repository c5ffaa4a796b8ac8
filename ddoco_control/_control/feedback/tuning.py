"""The feedback's gains: the least error after a load that the peak sensitivity and jitter allow."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..._checks import Array
from ..._identify.identification import Identification
from ..._model.dynamics import Dynamics, response
from ..._progress import progress
from ..prediction import OUT_OF_REACH
from .loop import FAILED, Knobs, Loop

_EXCESS_PRICES = np.array([8.0, 3.0])  # on the peak and the jitter, where both cannot be met
_TRAVEL_PRICE = 0.04  # half the travel is worth 0.7 times this share of the error
_LOWEST = Knobs(load_noise=-30.0, load_to_state_ratio=-9.0, input_weight=-12.0, boost_exponent=0.0)
_HIGHEST = Knobs(load_noise=12.0, load_to_state_ratio=3.0, input_weight=3.0, boost_exponent=1.0)
_STARTS = [
    Knobs(load_noise, ratio, weight, 0.3)
    for load_noise in np.arange(-16.0, 3.0, 3.0)
    for ratio, weight in ((-1.0, -7.0), (-3.0, -2.0))
]
_MOST_STATES = 80  # with more, a new regulator at each trial would take too long
_BINDING = 1.03  # times the bound: a plant with such a peak joins the search
_CHEAP_CALMING = 0.2  # in the error's logarithm
_MOST_CALMING = 15.0  # in the load noise's logarithm


class Tuning(NamedTuple):
    """The gains, on scaled signals, and what they achieve."""

    regulator: Array  # K, on the state
    observer: Array  # L, on the core's state and the loads
    target_rate: float  # of the filter through which the cost sees the loads
    response_time: float  # in samples
    peak: float  # on the fit, at the outputs or the inputs
    worst_peak: float  # and on the plants within its uncertainty
    jitter: Array  # of each input, as a share of its standard deviation in the record
    sign_open: bool  # whether the record leaves even the gain's sign open
    travel: Array | None = None  # each input's mean move in a sample, under the sensors' noise


def jitter_aimed_at(identified: Identification, jitter: float) -> float:
    """Keep in hand what another record's noise and moves would differ by."""
    return jitter / (1 + 5 / np.sqrt(sum(map(len, identified.records))))


def tune(identified: Identification, peak: float, jitter: float, planned: Dynamics) -> Tuning:
    """`planned` is the prediction model, from the planned input to the scaled (u, y)."""
    loop = Loop(identified)
    travel_price = 0.0 if identified.statistics.exact else _TRAVEL_PRICE
    goal = _Goal(peak, jitter_aimed_at(identified, jitter), travel_price)
    knobs = _best_knobs(loop, goal)
    achieved = loop.performance(knobs, np.arange(len(loop.model_errors)))
    if achieved.error >= FAILED:
        raise ValueError(OUT_OF_REACH)
    m = identified.model.m
    per_steady_input = np.linalg.pinv(planned.rest()[1][:m].round(9), 1e-9)
    held = response(planned, loop.frequencies)[:, m:] @ per_steady_input
    return Tuning(
        regulator=loop.regulator(knobs.input_weight)[0],
        observer=loop.observer_gain(knobs),
        target_rate=loop.target_rate(knobs, peak, held),
        response_time=loop.response_time(knobs),
        peak=float(achieved.peaks[0]),
        worst_peak=float(np.max(1 + (achieved.peaks - 1) / loop.leeway)),
        jitter=achieved.jitter,
        sign_open=loop.sign_open,
        travel=achieved.travel,
    )


class _Goal(NamedTuple):
    peak: float
    jitter: float
    travel_price: float


def _best_knobs(loop: Loop, goal: _Goal) -> Knobs:
    """With several signals each plant takes long, so only those that bind join the search."""
    every = np.arange(len(loop.model_errors))
    single_loop = loop.plant[0].size == 1
    search = _KnobSearch(loop, goal, every if single_loop else every[:1])
    knobs = search.improved(min(progress(_STARTS, "Tuning"), key=search.merit))
    on_all = _KnobSearch(loop, goal, every)
    if single_loop or len(every) == 1:
        return on_all.calmed(knobs)
    peaks = 1 + (loop.performance(knobs, every).peaks - 1) / loop.leeway
    if peaks.max() <= _BINDING * goal.peak:
        calm = on_all.calmed(knobs)
        # A peak need not fall with the gain, and then even a slight excess is dear to calm.
        if on_all.merit(calm) < search.merit(knobs) + _CHEAP_CALMING:
            return calm
    binding = _KnobSearch(loop, goal, np.unique([0, *np.argsort(peaks)[-2:]]))
    start = min(binding.calmed(knobs), knobs, key=binding.merit)
    return on_all.calmed(binding.improved(start))


class _Outcome(NamedTuple):
    """All are logarithms."""

    objective: float
    shares: Array  # of each bound that is used: each plant's peak, and last the jitter

    @property
    def excess(self) -> Array:
        return np.maximum([self.shares[:-1].max(), self.shares[-1]], 0)


class _KnobSearch:
    """The search for the knobs, such that these plants keep the peak."""

    def __init__(self, loop: Loop, goal: _Goal, plants: Array) -> None:
        self._loop = loop
        self._goal = goal
        self._plants = plants
        self._trials: dict[Knobs, _Outcome] = {}

    def _trial(self, knobs: Knobs) -> _Outcome:
        if knobs not in self._trials:
            goal = self._goal
            error, peaks, jitter, travel = self._loop.performance(knobs, self._plants)
            of_peak = (
                np.maximum(peaks - 1, 1e-3) / (goal.peak - 1) / self._loop.leeway[self._plants]
            )
            of_jitter = jitter.max() / goal.jitter
            objective = np.log(error) + goal.travel_price * np.log(travel.sum() + 1e-100)
            self._trials[knobs] = _Outcome(objective, np.log(np.append(of_peak, of_jitter)))
        return self._trials[knobs]

    def merit(self, knobs: Knobs) -> float:
        trial = self._trial(knobs)
        return trial.objective + _EXCESS_PRICES @ trial.excess

    def improved(self, start: Knobs) -> Knobs:
        """Search from there. Two slacks, at a price, take up any excess over the bounds."""
        model = self._loop.model
        free = np.flatnonzero([True, True, len(model.dynamics.A) < _MOST_STATES, model.p > 1])
        slack_of_share = len(free) + np.append(np.zeros(len(self._plants), int), 1)

        def knobs_at(point: Array) -> Knobs:
            values = np.array(start)
            values[free] = point[: len(free)]
            return Knobs(*values)

        def objective(point: Array) -> float:
            return self._trial(knobs_at(point)).objective + _EXCESS_PRICES @ point[len(free) :]

        def room(point: Array) -> Array:
            return point[slack_of_share] - self._trial(knobs_at(point)).shares

        result = minimize(
            objective,
            np.append(np.array(start)[free], self._trial(start).excess),
            method="SLSQP",
            bounds=[(_LOWEST[k], _HIGHEST[k]) for k in free] + [(0, None)] * 2,
            constraints={"type": "ineq", "fun": room},
            options={"maxiter": 25, "ftol": 2e-3 if model.m * model.p > 1 else 2e-4, "eps": 1e-3},
        )
        return min(knobs_at(result.x), start, key=self.merit)

    def calmed(self, knobs: Knobs) -> Knobs:
        """Return the boldest gains of this shape that keep both bounds, if any do, by bisection."""

        def calmer(by: float) -> Knobs:
            return knobs._replace(load_noise=knobs.load_noise - by)

        def breaks_a_bound(by: float) -> bool:
            return bool(self._trial(calmer(by)).shares.max() > 0)

        if self._trial(knobs).shares.max() <= 1e-3:
            return knobs
        too_little = 0.0
        enough = 0.02
        while breaks_a_bound(enough):
            if enough > _MOST_CALMING:
                return knobs
            too_little = enough
            enough *= 4
        while enough - too_little > 0.02 + 0.05 * enough:
            middle = (too_little + enough) / 2
            if breaks_a_bound(middle):
                too_little = middle
            else:
                enough = middle
        return calmer(enough)
