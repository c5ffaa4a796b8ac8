"""All that makes a controller, at one moment, and what users read from that."""

from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._data.record import Record, unstacked
from .._design.design import Design
from .._model.identification import Identification
from .._step.bounds import Side
from .._step.schedule import ONE_DESIGN, Schedule, worst_status
from .._step.state import State
from .._step.thresholds import AT_LIMIT


class Snapshot(NamedTuple):
    """A plain controller is a schedule of one design."""

    identified: Identification  # of the whole record
    schedule: Schedule
    designs: list[Design]
    states: list[State]
    history: Array  # rows of (inputs that acted, disturbances, outputs), oldest first

    @classmethod
    def of(cls, design: Design, state: State, history: Array) -> "Snapshot":
        return cls(design.identified, ONE_DESIGN, [design], [state], history)

    @property
    def design(self) -> Design:
        """That which `leading` names."""
        return self.designs[leading(self.schedule, self.designs, self.states)]

    @property
    def state(self) -> State:
        return self.states[leading(self.schedule, self.designs, self.states)]


def shares_of(
    schedule: Schedule, designs: list[Design], states: list[State], measured: Array | None = None
) -> Array:
    middle = len(designs) // 2
    return schedule.shares(designs[middle].prediction.output_curves, states[middle], measured)


def leading(schedule: Schedule, designs: list[Design], states: list[State]) -> int:
    """Return the design with the worst status or, while all is well, that which is most in use."""
    if len(designs) == 1:
        return 0
    worst, status = worst_status(states)
    return worst if status else int(shares_of(schedule, designs, states).argmax())


def named_limits(design: Design, state: State, broken: bool) -> list[tuple[str, str]]:
    """Return the limits that the last step's target gave up, or those that held it back."""
    labels, _, sums, _, _ = design.table
    m = design.prediction.m
    if broken:
        excess = state.excess / sums.scale_after(design.prediction.scale)
        sides = Side.LOW * (excess < -AT_LIMIT) + Side.HIGH * (excess > AT_LIMIT)
        sides[:m] = 0
    else:
        sides = state.active.astype(int)
        sides[:m] *= ~design.in_manual
    pairs = zip(labels, sides.tolist(), strict=True)
    found = [(label, str(side.name).lower()) for label, own in pairs for side in Side(own)]
    return list(dict.fromkeys(found))  # the rows of one constraint share its name


def noise_in_user_units(design: Design, state: State) -> Array:
    curves = design.prediction.output_curves
    if not curves:
        return state.noise.copy()
    readings = state.readings[: len(state.noise)]
    return curves.in_user_units(readings) - curves.in_user_units(readings - state.noise)


def plan_as_record(design: Design, state: State) -> Record:
    prediction = design.prediction
    m = prediction.m
    z = prediction.origin + design.planned_signals[:-1] @ state.linear
    z = design.curves_in(state).in_user_units(z.T).T
    z[0, :m] = state.input
    scaled = state.disturbance + state.forecast.reshape(len(z), len(state.disturbance))
    disturbances = prediction.disturbance_origin + prediction.disturbance_scale * scaled
    return unstacked(np.hstack([z[:, :m], disturbances, z[:, m:]]).T, design.record)
