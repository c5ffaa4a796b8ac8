"""The controller as a python-control block."""

from typing import Any

import control
import numpy as np

from .._base.checks import Array, measurement
from .._costs.bill import NO_COST, Bill, smooth_part
from .._costs.general import Cost, expand, fixed_hessian, parametrised
from .._data.record import Record
from .._data.systems import system_names, timebase
from .._runner.snapshot import Snapshot
from .._step.equations import Sample
from .._step.levels import at_first_levels
from .._step.schedule import scheduled_step
from .._step.state import Role, State, cleared, names_of


def signal_names(record: Record, parameters: int) -> dict[str, list[str]]:
    """Return the controller's inputs and outputs, as python-control's systems take them."""
    given = [*record.output_labels, *record.disturbance_labels]
    names = system_names([*record.input_labels, *given, *(f"r[{i}]" for i in range(parameters))])
    return {"inputs": names[len(record.inputs) :], "outputs": names[: len(record.inputs)]}


class Block:
    """The step as a function of the states' change since the block was made.

    `control.linearize` perturbs every state, and must find the running law even in a block that
    has not started. So flags are no states. The first update follows the running law, and what
    starting adds to that is kept in states of its own, which count once `started` is set.
    """

    def __init__(self, snapshot: Snapshot, cost: Cost) -> None:
        design = snapshot.designs[0]
        prediction = design.prediction
        self._schedule = snapshot.schedule
        designs = snapshot.designs
        if isinstance(cost, Bill):
            designs = [one.for_preview(priced=True) for one in designs]
        self._algorithms = [one.algorithm() for one in designs]
        self._labels = design.record.output_labels + design.record.disturbance_labels
        self._cost = cost
        cost = smooth_part(cost)
        self.parameters, self._smooth_at = parametrised(cost, prediction.p * (cost is not NO_COST))
        if not self.parameters:  # fail here, and not in the middle of a simulation
            expand(cost, prediction.origin, prediction.m, prediction.scale)

        self._first = snapshot.states
        self._running = snapshot.states
        self._carried = [*names_of(*set(Role) - {Role.LIMIT}), "hessian"]
        if snapshot.schedule.reading is None:
            self._leave_out_what_changes_no_input(cost)
        self._origin = self._values(self._running)
        self._starts = not np.array_equal(self._running[0].vector, self._first[0].vector)
        self.size = len(self._origin) + self._starts * (len(self._origin) + 1)

    def _leave_out_what_changes_no_input(self, cost: Cost) -> None:
        (algorithm,) = self._algorithms
        (state,) = self._first
        prediction = algorithm.equations.prediction
        self._carried = names_of(Role.MEMORY)
        if algorithm.actuation.fallback is not None:
            self._carried += names_of(Role.ALARM, Role.DETECTOR)
        elif state.ramp[0] > 0:
            self._carried.append("ramp")
        if (hessian := fixed_hessian(cost, prediction.m, prediction.p)) is not None:
            state = state._replace(hessian=algorithm.planner.hessian_for(state.hessian, hessian))
        elif not algorithm.planner.objective.fixed:
            self._carried.append("hessian")
        self._first = [cleared(state, "forecast")]
        self._running = [cleared(state, "forecast", "unseen", "drift")]

    def _cost_at(self, parameters: Array) -> Cost:
        if not self.parameters:
            return self._cost
        smooth = self._smooth_at(parameters)
        return self._cost._replace(smooth=smooth) if isinstance(self._cost, Bill) else smooth

    def __deepcopy__(self, memo: dict[int, Any]) -> "Block":
        return self  # its functions change nothing, so the copies of a system share it

    def _values(self, states: list[State]) -> Array:
        parts = [getattr(state, name) for state in states for name in self._carried]
        return np.concatenate(parts, axis=None)

    def _states(self, values: Array, rest: list[State]) -> list[State]:
        """Return the states that have these values, and else the parts of `rest`."""
        states = []
        for state in rest:
            parts = {}
            for name in self._carried:
                former = getattr(state, name)
                parts[name] = values[: former.size].reshape(former.shape)
                values = values[former.size :]
            states.append(state._replace(**parts))
        return states

    def _now(self, x: Array) -> tuple[Array, bool]:
        """Return the carried values, and whether the block has started."""
        count = len(self._origin)
        started = not self._starts or x[-1] > 0.5
        return self._origin + x[:count] + (x[count:-1] if self._starts and started else 0), started

    def _step(self, values: Array, rest: list[State], given: Array) -> Array:
        p = len(rest[0].noise)
        measured = measurement(given[: len(self._labels)], self._labels, "y")
        now = Sample(measured[:p], self._cost_at(given[len(measured) :]), measured[p:])
        after = scheduled_step(self._algorithms, self._schedule, self._states(values, rest), now)
        return self._values(after) - self._origin

    # python-control calls these at will, so both are pure, and the output reads the state alone.
    def update(self, _time: float, x: Array, given: Array, _parameters: Any) -> Array:
        values, started = self._now(x)
        running = self._step(values, self._running, given)
        if not self._starts:
            return running
        first = running if started else self._step(values, self._first, given)
        return np.concatenate([running, first - running, [1.0]])

    def output(self, _time: float, x: Array, _given: Array, _parameters: Any) -> Array:
        """A state that is kept as a change can miss a limit by rounding."""
        (state,) = self._states(self._now(x)[0], self._running[:1])
        m = len(state.input)
        inside = np.clip(state.input, state.low[:m], state.high[:m])
        near = 1e-12 * self._algorithms[0].equations.prediction.scale[:m]
        inside = at_first_levels(
            self._algorithms[0].actuation.levels, inside, state.low, state.high
        )
        return np.where(np.abs(inside - state.input) < near, inside, state.input)


def block(snapshot: Snapshot, cost: Cost, name: str | None) -> control.NonlinearIOSystem:
    ours = Block(snapshot, cost)
    record = snapshot.designs[0].record
    names = signal_names(record, ours.parameters)
    dt = timebase(record.dt)
    return control.nlsys(ours.update, ours.output, states=ours.size, dt=dt, name=name, **names)
