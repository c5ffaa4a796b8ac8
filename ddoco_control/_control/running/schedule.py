"""Local designs as one controller. `_runtime/schedule.c` takes the same steps in C.

The two designs on either side of the scheduling signal take a whole step, and the input is a blend
of theirs. The others only keep their estimates. All are told of the input that acts, so each asks
for that same input once the loop is at rest, and one takes over from another with no bump.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array
from ..._costs.general import Cost
from ..._costs.preview import Preview
from ..._identify.identification import Identification
from ..._runtime import extension
from ..._runtime.packing import STATUS_CHANGED
from ..design.design import Design
from ..state import State
from ..supervision.supervisor import OK, SENSOR_LOST
from .algorithm import Algorithm
from .live import LiveLoop, Sample, Snapshot
from .runners import CompiledRunner


class Schedule(NamedTuple):
    reading: int  # the scheduling signal, among the outputs and then the disturbances
    points: Array  # its value at each design, rising

    def shares(self, design: Design, vector: Array, measured: Array | None = None) -> Array:
        """Return each design's share at this reading or, if that is lost, at the last one."""
        value = np.nan if measured is None else measured[self.reading]
        if np.isnan(value):
            readings = design.equations.layout.split(vector).readings
            value = design.prediction.output_curves.in_user_units(readings)[self.reading]
        return np.array([np.interp(value, self.points, own) for own in np.eye(len(self.points))])


class GainSchedule(NamedTuple):
    """All that makes a controller: one design and its state, or one for each point."""

    snapshots: list[Snapshot]
    identified: Identification  # of the whole record
    schedule: Schedule | None = None


def worst_status(designs: Sequence[Design], vectors: Sequence[Array]) -> tuple[int, int]:
    """Return the first design with the worst status, and that status. A lost sensor comes first."""
    pairs = zip(designs, vectors, strict=True)
    statuses = [int(vector[design.equations.layout.spans.status][0]) for design, vector in pairs]
    status = SENSOR_LOST if SENSOR_LOST in statuses else max(statuses)
    return statuses.index(status), status


def blend(algorithms: Sequence[Algorithm], vectors: Sequence[Array], shares: Array) -> None:
    """Give every design the blend of their inputs, or the input of one that falls back."""
    parts = [one.layout.split(vector) for one, vector in zip(algorithms, vectors, strict=True)]
    first, last = np.flatnonzero(shares)[[0, -1]]
    worst, status = worst_status([one.design for one in algorithms], vectors)
    share = shares[last]
    if status != OK and shares[worst] and algorithms[0].design.settings.fallback is not None:
        share = float(worst == last)
    ends = np.array([parts[first].input, parts[last].input])
    u = np.clip(ends[0] + share * (ends[1] - ends[0]), ends.min(axis=0), ends.max(axis=0))
    for algorithm, s in zip(algorithms, parts, strict=True):
        algorithm.overrule(s, u)


def scheduled_step(
    algorithms: Sequence[Algorithm],
    schedule: Schedule,
    states: Sequence[State],
    measured: Array,
    cost: Cost,
) -> list[State]:
    """The step as a function from states to states."""
    middle = len(states) // 2
    shares = schedule.shares(algorithms[middle].design, states[middle].vector, measured)
    after = [
        algorithm.step(state, measured, cost) if share else algorithm.coast(state, measured, None)
        for algorithm, state, share in zip(algorithms, states, shares, strict=True)
    ]
    blend(algorithms, [state.vector for state in after], shares)
    return after


class LiveSchedule:
    """Steps running loops together. Its steps return what a single loop's do.

    The first loop keeps the history of all.
    """

    def __init__(self, loops: Sequence[LiveLoop], schedule: Schedule) -> None:
        self.loops = list(loops)
        self.schedule = schedule
        self.quick_step: Callable[..., Any] = loops[0].runner.quick_step
        runners = [loop.runner for loop in loops]
        if kernels := tuple(one.kernel for one in runners if isinstance(one, CompiledRunner)):
            points = np.array(schedule.points, float)
            self.quick_step = partial(extension.scheduled_step, kernels, points, schedule.reading)

    def shares(self, measured: Array | None = None) -> Array:
        middle = self.loops[len(self.loops) // 2]
        return self.schedule.shares(middle.design, middle.running.vector, measured)

    @property
    def status(self) -> tuple[int, int]:
        vectors = [loop.running.vector for loop in self.loops]
        return worst_status([loop.design for loop in self.loops], vectors)

    def step(self, given: Sample, preview: Preview | None) -> Array | int:
        running = [loop.running for loop in self.loops]
        kept = [(own.state, own.history.marks.copy()) for own in running]
        before = self.status[1]
        try:
            bits = self._step(given, preview) & ~STATUS_CHANGED
        except BaseException:
            for loop, (state, marks) in zip(self.loops, kept, strict=True):
                loop.restart(state)
                loop.running.history.marks[:] = marks
            raise
        bits |= STATUS_CHANGED * (self.status[1] != before)
        return bits or self.loops[0].parts.input.copy()

    def _step(self, given: Sample, preview: Preview | None) -> int:
        known = np.zeros(0) if given.disturbance is None else given.disturbance
        measured = np.append(given.y, known)
        shares = self.shares(measured)
        acted = self.loops[0].parts.input.copy() if given.applied is None else given.applied
        bits = 0
        for loop, share in zip(self.loops, shares, strict=True):
            running = loop.running
            if share:
                outcome = loop.step(given, preview)
                bits |= outcome if isinstance(outcome, int) else 0
            else:
                coasted = loop.runner.algorithm.coast(running.state, measured, given.applied)
                running.vector[:] = coasted.vector
        if not shares[0]:
            self.loops[0].running.history.append(np.r_[acted, known, given.y])
        for loop in self.loops[1:]:
            loop.running.history.marks[:] = 0
        algorithms = [loop.runner.algorithm for loop in self.loops]
        blend(algorithms, [loop.running.vector for loop in self.loops], shares)
        return bits
