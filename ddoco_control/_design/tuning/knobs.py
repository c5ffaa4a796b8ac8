"""The search for a loop's knobs: the least error after a load, within bounds on peak and jitter."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from .loop import OFFSET_TIME, Knobs, Loop
from .search import PEAK_PRICE, BoundedSearch, Outcome, peak_share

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
ROUNDING = 1e-3  # of a bound
_MOST_STEPS = 25
_MOST_DETUNING = 15.0  # in the load noise's logarithm
_CHEAP_DETUNING = 0.2  # in the error's logarithm


class Goal(NamedTuple):
    peak: float
    jitter: float
    travel_price: float
    plain: bool  # the errors' sum, by shared knobs; or each output's error alike, by its own
    peak_price: float = PEAK_PRICE


class Direction(NamedTuple):
    """Entries of one knob that a search moves together."""

    knob: str
    entries: int | slice = slice(None)


class KnobSearch(BoundedSearch[Knobs]):
    """The search for the knobs, such that these plants keep the peak."""

    def __init__(self, loop: Loop, goal: Goal, plants: Array) -> None:
        self._loop = loop
        self._goal = goal
        self._plants = plants
        slacks = np.append(np.zeros(len(plants), int), 1)  # one for the peaks, one for the jitter
        super().__init__(self._judged, slacks, np.array([goal.peak_price, _JITTER_PRICE]))

    def _judged(self, knobs: Knobs) -> Outcome:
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
        of_peak = peak_share(peaks, goal.peak) / loop.leeway[self._plants]
        return Outcome(objective, np.log(np.append(of_peak, jitter.max() / goal.jitter)))

    def improved(self, start: Knobs, directions: Sequence[Direction], tolerance: float) -> Knobs:
        first = [np.mean(getattr(start, knob)[entries]) for knob, entries in directions]

        def knobs_at(point: Array) -> Knobs:
            knobs = Knobs(*map(np.copy, start))
            for (knob, entries), change in zip(directions, point - first, strict=True):
                getattr(knobs, knob)[entries] += change
            return knobs

        ranges = [_RANGES[knob] for knob, _ in directions]
        path = self.path(knobs_at, first, ranges, tolerance, _MOST_STEPS)
        return min(path[:2] if self._goal.plain else path, key=self.merit)

    def detuned(self, knobs: Knobs) -> Knobs:
        """Return the boldest gains of this shape that keep both bounds, if that is not too dear."""

        def gentler(by: float) -> Knobs:
            return knobs._replace(load_noise=knobs.load_noise - by)

        if self.keeps_bounds(knobs, ROUNDING):
            return knobs
        too_little = 0.0
        enough = 0.02
        while not self.keeps_bounds(gentler(enough)):
            if enough > _MOST_DETUNING:
                return knobs
            too_little = enough
            enough *= 4
        while enough - too_little > 0.02 + 0.05 * enough:
            middle = (too_little + enough) / 2
            if not self.keeps_bounds(gentler(middle)):
                too_little = middle
            else:
                enough = middle
        # On a plant that is not stable, neither the peak nor the jitter need fall with the gain.
        cheap = self.merit(gentler(enough)) < self.merit(knobs) + _CHEAP_DETUNING
        return gentler(enough) if cheap else knobs
