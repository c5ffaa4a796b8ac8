"""The controller as a python-control block."""

from typing import Any

import control
import numpy as np

from .._checks import Array, measurement
from .._control.running.algorithm import Algorithm
from .._control.running.schedule import GainSchedule, scheduled_step
from .._control.state import Parts, State
from .._costs.general import Cost, expand, fixed_hessian, parametrised
from .._data.record import Record
from .._systems import system_names, timebase


def signal_names(record: Record, parameters: int) -> dict[str, list[str]]:
    """Return the controller's inputs and outputs, as python-control's systems take them."""
    given = [*record.output_labels, *record.disturbance_labels]
    names = system_names([*record.input_labels, *given, *(f"r[{i}]" for i in range(parameters))])
    return {"inputs": names[len(record.inputs) :], "outputs": names[: len(record.inputs)]}


class _Pure:
    """A block's functions change nothing, so the copies of a system share it."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Pure":
        return self


class Block(_Pure):
    """The step as a function of the state's change since the block was made.

    `control.linearize` perturbs every state, and must find the running law even in a block that
    has not started. So flags are no states. The first update follows the running law, and what
    starting adds to that is kept in states of its own, which count once `started` is set.
    """

    def __init__(self, algorithm: Algorithm, state: State, cost: Cost) -> None:
        prediction = algorithm.prediction
        spans = algorithm.layout.spans
        record = algorithm.design.record
        self._algorithm = algorithm
        self.parameters, self._cost_at = parametrised(cost, prediction.p)
        if not self.parameters:  # fail here, and not in the middle of a simulation
            expand(cost, prediction.origin, prediction.m, prediction.scale)
        self._labels = record.output_labels + record.disturbance_labels
        self._running = state.vector.copy()
        self._hessian = fixed_hessian(cost, prediction.m, prediction.p)
        self._running[spans.unseen] = 0.0
        self._running[spans.drift] = 0.0
        self._running[spans.forecast] = 0.0
        falls_back = algorithm.design.settings.fallback is not None
        self._first = State(
            np.where(
                np.isin(np.arange(len(state.vector)), np.r_[spans.unseen, spans.drift]),
                state.vector,
                self._running,
            ),
            state.hessian,
        )
        # Supervision changes no input without a fallback, and then needs no states.
        watching = (
            np.r_[spans.status.start : spans.watch.stop]
            if falls_back
            else np.r_[spans.ramp][: int(state.vector[spans.ramp][0] > 0)]
        )
        self._starts = not np.array_equal(self._running, self._first.vector)
        self._live = np.r_[
            : spans.disturbance.start, spans.target.start : spans.plan.stop, watching, spans.input
        ]
        self._origin = self._running[self._live]
        if self._hessian is not None or not algorithm.planner.objective.replans:
            latest = state.hessian if self._hessian is None else self._hessian
            self._hessian = algorithm.planner.hessian_for(state.hessian, latest)
        else:
            self._origin = np.append(self._origin, state.hessian)
        self.size = len(self._origin) + self._starts * (len(self._origin) + 1)

    def _now(self, x: Array) -> tuple[Array, bool]:
        """Return the values of the live states, and whether the block has started."""
        count = len(self._origin)
        started = not self._starts or x[-1] > 0.5
        return self._origin + x[:count] + (x[count:-1] if self._starts and started else 0), started

    def _step(self, values: Array, rest: Array, given: Array) -> Array:
        vector = rest.copy()
        count = len(self._live)
        readings = len(self._labels)
        vector[self._live] = values[:count]
        hessian = self._hessian
        if hessian is None:
            hessian = values[count:].reshape(self._first.hessian.shape)
        measured = measurement(given[:readings], self._labels, "y")
        cost = self._cost_at(given[readings:])
        after = self._algorithm.step(State(vector, hessian), measured, cost)
        return np.append(after.vector[self._live], after.hessian)[: len(values)] - self._origin

    # python-control calls these at will, so both are pure, and the output reads the state alone.
    def update(self, _time: float, x: Array, given: Array, _parameters: Any) -> Array:
        values, started = self._now(x)
        running = self._step(values, self._running, given)
        if not self._starts:
            return running
        first = running if started else self._step(values, self._first.vector, given)
        return np.concatenate([running, first - running, [1.0]])

    def output(self, _time: float, x: Array, _given: Array, _parameters: Any) -> Array:
        s = self._algorithm.layout.split(self._running)
        m = self._algorithm.prediction.m
        return _rounded_inward(self._algorithm, s, self._now(x)[0][: len(self._live)][-m:])


class ScheduledBlock(_Pure):
    """A schedule's step, as a function of the change in all its designs' states."""

    def __init__(self, bank: GainSchedule, cost: Cost) -> None:
        assert bank.schedule
        self._schedule = bank.schedule
        self._algorithms = [Algorithm(snapshot.design) for snapshot in bank.snapshots]
        self._states = [snapshot.state for snapshot in bank.snapshots]
        record = bank.identified.records[0]
        self._labels = record.output_labels + record.disturbance_labels
        self.parameters, self._cost_at = parametrised(cost, len(record.outputs))
        self._origin = self._joined(self._states)
        self.size = len(self._origin)

    def _joined(self, states: list[State]) -> Array:
        """The limits do not change, and may be infinite, so they are left out."""
        ends = [algorithm.layout.spans.low.start for algorithm in self._algorithms]
        pairs = zip(states, ends, strict=True)
        return np.concatenate([np.append(one.vector[:end], one.hessian) for one, end in pairs])

    def _split(self, x: Array) -> list[State]:
        values = self._origin + x
        states = []
        for algorithm, (vector, hessian) in zip(self._algorithms, self._states, strict=True):
            end = algorithm.layout.spans.low.start
            own, weights, values = np.split(values, [end, end + hessian.size])
            states.append(State(np.append(own, vector[end:]), weights.reshape(hessian.shape)))
        return states

    def update(self, _time: float, x: Array, given: Array, _parameters: Any) -> Array:
        measured = measurement(given[: len(self._labels)], self._labels, "y")
        cost = self._cost_at(given[len(self._labels) :])
        after = scheduled_step(self._algorithms, self._schedule, self._split(x), measured, cost)
        return self._joined(after) - self._origin

    def output(self, _time: float, x: Array, _given: Array, _parameters: Any) -> Array:
        algorithm = self._algorithms[0]
        s = algorithm.layout.split(self._split(x)[0].vector)
        return _rounded_inward(algorithm, s, s.input)


def _rounded_inward(algorithm: Algorithm, s: Parts, u: Array) -> Array:
    """A state that is kept as a change can miss a limit by rounding."""
    m = len(u)
    inside = np.clip(u, s.low[:m], s.high[:m])
    return np.where(np.abs(inside - u) < 1e-12 * algorithm.prediction.scale[:m], inside, u)


def block(bank: GainSchedule, cost: Cost, name: str | None) -> control.NonlinearIOSystem:
    design, state, _ = bank.snapshots[0]
    ours = ScheduledBlock(bank, cost) if bank.schedule else Block(Algorithm(design), state, cost)
    names = signal_names(design.record, ours.parameters)
    dt = timebase(design.record.dt)
    return control.nlsys(ours.update, ours.output, states=ours.size, dt=dt, name=name, **names)
