"""Each input's gain, followed while the loop runs. `kernel/adaptation.c` does the same.

A gain is the slope of its input's curve, so the rest of the step needs no word of it. It is
regressed on a short window, and believed only while that input explains the readings. A load, a
stuck valve and a lost sensor all leave them unexplained, and a quiet spell has nothing to explain.
"""

from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._base.constants import KNOTS
from .._model.curves import Curve, Curves
from .state import State
from .supervision.observers import Observers, Watch
from .thresholds import (
    CLEAR,
    FALLING,
    FARTHEST,
    GAIN_WINDOW,
    INSIDE_RANGE,
    INVITED,
    LEAST_PLANNED,
    RINGING_GAIN,
    RINGING_SIZE,
    RINGING_TIME,
    SETTLED_TIME,
    STUCK,
    SWINGING_SIZE,
)


def as_table(curves: Curves) -> Array:
    """Return the knots, the values and the slopes of each curve."""
    return np.ravel([(one.knots, one.values, one.slopes) for _, one in curves.bent])


def curves_in(state: State, recorded: Curves) -> Curves:
    """Return the curves in force. They are in the state only if the gains are followed."""
    if not len(state.curves):
        return recorded
    each = list(recorded.each)
    tables = state.curves.reshape(-1, 3, KNOTS)
    for (i, _), (knots, values, slopes) in zip(recorded.bent, tables, strict=True):
        each[i] = Curve(knots, slopes, values[0])
    return Curves(each)


class Adaptation(NamedTuple):
    observers: Observers  # on the inputs as the record has them
    curves: Curves  # of the record; every input has one
    planned: Array  # the input less the feedback's share, on the state's linear parts
    ranges: Array  # the least and the greatest ratio of each input
    rate: float  # about the loop's bandwidth, in radians a sample
    noise: float  # the least mean square of an answer that counts

    def updated(self, state: State, before: State, measured: Array) -> State:
        """Learn from these linearised readings. `before` is the state in which they were taken."""
        model = self.observers.model
        m = model.m
        p = model.p
        ratios = state.gain_ratio
        inputs = self.curves.linearised(before.input), self.planned.dot(before.linear)
        watch, of_plan = (
            self._watched(own, np.r_[u, measured[p:], measured[:p]], state.repeated)
            for own, u in zip(state.gain_observers.reshape(2, -1), inputs, strict=True)
        )
        error, *shares = watch.smoothed.reshape(m + 1, p)
        terms = np.array([*shares, error + sum(shares)])
        products = self._averaged(state.gain_products, terms @ terms.T)
        trial, is_clear, answers = self._regressed(products, state.gain_trial, ratios)

        # Under feedback alone a regression finds the controller's inverse. So the plan must have
        # asked for the move, or else the loop must ring.
        planned = of_plan.smoothed.reshape(m + 1, p)[1:]
        plan_products = self._averaged(state.plan_products, np.sum(planned * [planned, shares], 2))
        asked, along = plan_products.reshape(2, m)
        powers = products[:: m + 2][:m]
        # A load that the loop cancels looks like a lower gain, which would make the loop bolder.
        invited = (trial > ratios) | (along * np.abs(along) > INVITED * asked * powers)
        invited &= (asked > LEAST_PLANNED * ratios**2 * powers) & (state.gain_age >= SETTLED_TIME)
        means = state.input_means + self.rate * (watch.observed[:m] - state.input_means)
        # Evidence lasts for as long as another gain stays clear, as it does in a loop that rings.
        differs = np.maximum(trial, ratios) > RINGING_GAIN * np.minimum(trial, ratios)
        is_large = answers > np.where(trial > ratios, RINGING_SIZE, SWINGING_SIZE) ** 2
        ringing = np.minimum(state.ringing + self.rate * is_large, RINGING_TIME)
        ringing = np.where(invited, RINGING_TIME, ringing) * (is_clear & differs)
        learns = is_clear & (invited | (ringing >= RINGING_TIME))

        aim = np.where(learns, trial, ratios)
        rates = self.rate * np.where(aim < ratios, FALLING, 1.0)
        factors = 1 + rates * (aim - ratios) / np.maximum(aim, ratios)
        learned = np.clip(ratios * factors, *self.ranges)
        at_end = (learned != ratios * factors) | (state.at_range_end != 0)
        inside = (learned > INSIDE_RANGE * self.ranges[0]) & (
            INSIDE_RANGE * learned < self.ranges[1]
        )
        pivots = model.centre[:m] + model.scale[:m] * (watch.baseline[:m] + means)
        return state._replace(
            gain_ratio=learned,
            curves=self._turned(state.curves, ratios, learned, pivots),
            gain_observers=np.concatenate([*watch, *of_plan]),
            gain_products=products,
            gain_trial=trial,
            plan_products=plan_products,
            input_means=means,
            gain_age=np.minimum(state.gain_age + self.rate, SETTLED_TIME),
            ringing=ringing,
            at_range_end=1.0 * (at_end & ~inside & (self.ranges[0] < self.ranges[1])),
        )

    def _watched(self, part: Array, signals: Array, repeated: Array) -> Watch:
        watch = Watch(*np.split(part, np.cumsum(self.observers.sizes)[:-1]))
        return self.observers.after(watch, signals, repeated)

    def _averaged(self, means: Array, latest: Array) -> Array:
        return means + self.rate / GAIN_WINDOW * (latest.ravel() - means)

    def _regressed(self, products: Array, trial: Array, ratios: Array) -> tuple[Array, ...]:
        """Return the best gains, whether each is clear, and the mean square of each one's answer.

        One Gauss-Seidel sweep goes on from the last. What the window leaves open stays as it is.
        """
        m = len(ratios)
        moments = products.reshape(m + 1, m + 1)
        powers = moments.diagonal()[:m]
        errors = np.append(trial, -1.0)
        for j in range(m):
            pull = self.noise * (ratios[j] - errors[j]) - moments[j] @ errors * CLEAR
            errors[j] += pull / (self.noise + powers[j] * CLEAR)
        trial = errors[:m]
        answers = trial**2 * powers
        stands_out = answers > CLEAR * (errors @ moments @ errors) + self.noise
        return trial, stands_out & (trial > STUCK * self.ranges[0]), answers

    def _turned(self, table: Array, ratios: Array, learned: Array, pivots: Array) -> Array:
        """Turn each curve about its input's recent mean, under which the loads were estimated."""
        table = table.reshape(-1, 3, KNOTS).copy()
        scale = self.observers.model.scale
        for j in np.flatnonzero(learned != ratios).tolist():
            _, values, slopes = table[j]
            first = self.curves.bent[j][1].first_value
            start = values[0] + (ratios[j] - learned[j]) * (pivots[j] - first)
            start = np.clip(start, first - FARTHEST * scale[j], first + FARTHEST * scale[j])
            values[:] = start + (values - values[0]) * learned[j] / ratios[j]
            slopes *= learned[j] / ratios[j]
        return table.ravel()
