"""The search for a loop's knobs: the least error after a load, within bounds on peak and jitter."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ..._solvers.slsqp import slsqp
from .loop import OFFSET_TIME, Knobs, Loop

_RANGES = {
    "load_noise": (-30.0, 12.0),
    "load_to_state_ratio": (-9.0, 3.0),
    "offset_noise": (-20.0, 10.0),
    "sensor_noise": (-8.0, 8.0),
    "input_weight": (-12.0, 3.0),
    "output_weight": (-10.0, 10.0),
    "damping": (-0.7, 12.0),
    "boost_exponent": (0.0, 1.0),
}
_JITTER_PRICE = 3.0  # on its excess, in the error's logarithm
_OFFSET_PRICE = 0.05  # on the time in which the estimate follows an offset
_SPARE = 0.3  # the weight on the error of an output that only helps, as a rod's angle does
_NO_TRAVEL = 1e-9
_ROUNDING = 1e-3  # of a bound
_MOST_DETUNING = 15.0  # in the load noise's logarithm
_CHEAP_DETUNING = 0.2  # in the error's logarithm


class Goal(NamedTuple):
    peak: float
    jitter: float
    travel_price: float
    plain: bool  # the errors' sum, by shared knobs; or each output's error alike, by its own
    peak_price: float = 8.0  # on its excess, where it cannot be kept


class Direction(NamedTuple):
    """Entries of one knob that a search moves together."""

    knob: str
    entries: int | slice = slice(None)


class _Outcome(NamedTuple):
    """All are logarithms."""

    objective: float
    shares: Array  # of each bound that is used: each plant's peak, and last the jitter

    @property
    def excess(self) -> Array:
        return np.maximum([self.shares[:-1].max(), self.shares[-1]], 0)


class KnobSearch:
    """The search for the knobs, such that these plants keep the peak."""

    def __init__(self, loop: Loop, goal: Goal, plants: Array) -> None:
        self._loop = loop
        self._goal = goal
        self._plants = plants
        self._prices = np.array([goal.peak_price, _JITTER_PRICE])
        self._trials: dict[bytes, _Outcome] = {}

    def _trial(self, knobs: Knobs) -> _Outcome:
        key = np.concatenate(knobs).tobytes()
        if key not in self._trials:
            loop = self._loop
            goal = self._goal
            errors, of_offsets, peaks, jitter, travel = loop.performance(knobs, self._plants)
            objective = goal.travel_price * np.log(travel.sum() + _NO_TRAVEL)
            if goal.plain:
                objective += np.log(errors.sum())
            else:
                weights = np.where(loop.offset_free, 1.0, _SPARE) * loop.held
                objective += weights @ np.log(errors) / max(weights.sum(), 1)
            if of_offsets:
                objective += _OFFSET_PRICE * np.log(of_offsets + OFFSET_TIME**2 / of_offsets)
            of_peak = np.maximum(peaks - 1, 1e-3) / (goal.peak - 1) / loop.leeway[self._plants]
            shares = np.append(of_peak, jitter.max() / goal.jitter)
            self._trials[key] = _Outcome(objective, np.log(shares))
        return self._trials[key]

    def merit(self, knobs: Knobs) -> float:
        trial = self._trial(knobs)
        return trial.objective + self._prices @ trial.excess

    def keeps_bounds(self, knobs: Knobs) -> bool:
        return bool(self._trial(knobs).shares.max() <= _ROUNDING)

    def improved(
        self, start: Knobs, directions: Sequence[Direction], tolerance: float, steps: int = 25
    ) -> Knobs:
        """Search from there. Two slacks, at a price, take up any excess over the bounds."""
        count = len(directions)
        slack_of_share = count + np.append(np.zeros(len(self._plants), int), 1)
        first = [np.mean(getattr(start, knob)[entries]) for knob, entries in directions]

        def knobs_at(point: Array) -> Knobs:
            knobs = Knobs(*map(np.copy, start))
            for (knob, entries), change in zip(directions, point[:count] - first, strict=True):
                getattr(knobs, knob)[entries] += change
            return knobs

        @cache
        def trial_at(*point: float) -> _Outcome:
            return self._trial(knobs_at(np.array(point)))

        def objective(point: Array) -> float:
            return trial_at(*point[:count]).objective + self._prices @ point[count:]

        def room(point: Array) -> Array:
            return point[slack_of_share] - trial_at(*point[:count]).shares

        # SLSQP may wander from a good point, where the peak changes its frequency.
        visited = [start]
        last = slsqp(
            objective,
            np.append(first, self._trial(start).excess),
            bounds=[_RANGES[knob] for knob, _ in directions] + [(0, None)] * 2,
            constraints={"type": "ineq", "fun": room},
            callback=lambda point: visited.append(knobs_at(point)),
            options={"maxiter": steps, "ftol": tolerance, "eps": 1e-3},
        )
        others = [start] if self._goal.plain else visited
        return min(knobs_at(last), *others, key=self.merit)

    def detuned(self, knobs: Knobs) -> Knobs:
        """Return the boldest gains of this shape that keep both bounds, if that is not too dear."""

        def gentler(by: float) -> Knobs:
            return knobs._replace(load_noise=knobs.load_noise - by)

        def breaks_a_bound(by: float) -> bool:
            return bool(self._trial(gentler(by)).shares.max() > 0)

        if self.keeps_bounds(knobs):
            return knobs
        too_little = 0.0
        enough = 0.02
        while breaks_a_bound(enough):
            if enough > _MOST_DETUNING:
                return knobs
            too_little = enough
            enough *= 4
        while enough - too_little > 0.02 + 0.05 * enough:
            middle = (too_little + enough) / 2
            if breaks_a_bound(middle):
                too_little = middle
            else:
                enough = middle
        # On a plant that is not stable, neither the peak nor the jitter need fall with the gain.
        cheap = self.merit(gentler(enough)) < self.merit(knobs) + _CHEAP_DETUNING
        return gentler(enough) if cheap else knobs
