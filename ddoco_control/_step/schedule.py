"""Local designs as one controller. `kernel/schedule.c` takes the same steps in C.

The two designs on either side of the scheduling signal take a whole step, and the input is a blend
of theirs. The others only keep their estimates. All are told of the input that acts, so each asks
for that same input once the loop is at rest, and one takes over from another with no bump.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._model.curves import Curves
from .algorithm import Algorithm
from .equations import Sample
from .state import State
from .supervision.supervisor import FALLS_BACK, OK


class Schedule(NamedTuple):
    reading: int | None  # the scheduling signal, among the outputs and then the disturbances
    points: Array  # its value at each design, rising

    def shares(self, curves: Curves, state: State, measured: Array | None = None) -> Array:
        """Return each design's share at this reading or, if that is lost, at the last one.

        The state and the outputs' `curves` are the middle design's.
        """
        if self.reading is None:
            return _WHOLE
        value = np.nan if measured is None else measured[self.reading]
        if np.isnan(value):
            value = curves.in_user_units(state.readings)[self.reading]
        return np.array([np.interp(value, self.points, own) for own in np.eye(len(self.points))])


_WHOLE = np.ones(1)
ONE_DESIGN = Schedule(None, np.zeros(1))  # the schedule of a plain controller


def worst_status(states: Sequence[State]) -> tuple[int, int]:
    """Return the first design with the worst status, and that status. A lost sensor comes first."""
    statuses = [int(state.status[0]) for state in states]
    status = min(set(statuses) - {OK}, default=OK)
    return statuses.index(status), status


def blended(algorithms: Sequence[Algorithm], states: Sequence[State], shares: Array) -> list[State]:
    """Give every design the blend of their inputs, or the input of one that falls back."""
    if len(states) == 1:
        return list(states)
    first, last = np.flatnonzero(shares)[[0, -1]]
    worst, status = worst_status(states)
    share = shares[last]
    if algorithms[0].actuation.levels:  # no blend of two levels is one
        share = float(share > 1 / 2)
    if status in FALLS_BACK and shares[worst] and algorithms[0].actuation.fallback is not None:
        share = float(worst == last)
    ends = np.array([states[first].input, states[last].input])
    u = np.clip(ends[0] + share * (ends[1] - ends[0]), ends.min(axis=0), ends.max(axis=0))
    u = ends[1] if share == 1 else u
    pairs = zip(algorithms, states, strict=True)
    return [one.in_force(s).actuation.overruled(s, u) for one, s in pairs]


def scheduled_step(
    algorithms: Sequence[Algorithm], schedule: Schedule, states: Sequence[State], sample: Sample
) -> list[State]:
    """The step as a function from states to states."""
    middle = len(states) // 2
    curves = algorithms[middle].equations.prediction.output_curves
    shares = schedule.shares(curves, states[middle], sample.measured)
    after = [
        algorithm.step(state, sample) if share else algorithm.coast(state, sample)
        for algorithm, state, share in zip(algorithms, states, shares, strict=True)
    ]
    return blended(algorithms, after, shares)
