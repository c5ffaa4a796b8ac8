"""The controller as a python-control block."""

from typing import Any

import control
import numpy as np

from .._checks import Array, measurement
from .._control.running.algorithm import Algorithm
from .._control.state import State
from .._costs.general import Cost, expand, fixed_hessian, parametrised
from .._data.record import Record
from .._systems import system_names, timebase


def signal_names(record: Record, parameters: int) -> dict[str, list[str]]:
    """Return the controller's inputs and outputs, as python-control's systems take them."""
    given = [*record.output_labels, *record.disturbance_labels]
    names = system_names([*record.input_labels, *given, *(f"r[{i}]" for i in range(parameters))])
    return {"inputs": names[len(record.inputs) :], "outputs": names[: len(record.inputs)]}


class Block:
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
        u = self._now(x)[0][: len(self._live)][-m:]
        inside = np.clip(u, s.low[:m], s.high[:m])
        rounding = 1e-12 * self._algorithm.prediction.scale[:m]
        return np.where(np.abs(inside - u) < rounding, inside, u)


def block(
    algorithm: Algorithm, state: State, cost: Cost, name: str | None
) -> control.NonlinearIOSystem:
    ours = Block(algorithm, state, cost)
    record = algorithm.design.record
    names = signal_names(record, ours.parameters)
    return control.nlsys(
        ours.update, ours.output, states=ours.size, dt=timebase(record.dt), name=name, **names
    )
