"""Holds the running state, and takes the usual step of a controller without limits quickly.

That step is linear but for the target's move, so applying it to the identity gives a matrix on
either side of the move. Under a quadratic cost the move is linear too, and all is one product.

The matrices act on a work vector [readings, drive, live state, input, check]. The drive is the
target's move or, under a fused quadratic cost, that cost's slope, which the product carries on.
"""

from dataclasses import dataclass
from math import hypot

import numpy as np

from .._checks import RUNAWAY, Array
from .._costs.general import Cost
from .._costs.quadratic import QuadraticCost, quadratic_form
from .algebra import LARGEST_FUSED
from .algorithm import Algorithm
from .state import State

_NO_COST = object()


@dataclass(slots=True)
class _Step:
    to_work: Array
    to_state: Array  # from the same work vector to the state's whole vector
    curvature: Array


class Runner:
    """Gives what `Algorithm.step` gives, to rounding."""

    _state: State
    _work: Array
    _last_work: Array
    _last_step: _Step | None  # set while the work vector is newer than `_state`
    _cost: object  # the cost whose slope is in the work vector

    def __init__(self, algorithm: Algorithm, state: State) -> None:
        self._algorithm, self._signals = algorithm, (algorithm.loop.m, algorithm.loop.p)
        self._usable = algorithm.planner.closed_form and algorithm.layout.size <= LARGEST_FUSED
        self._steering: _Step | None = None
        self._weights = self._fused_weights = b""
        if self._usable:
            self._linearise()
        self.state = state

    def _linearise(self) -> None:
        algorithm, (m, p) = self._algorithm, self._signals
        size, readings = algorithm.layout.size, p + algorithm.loop.loads
        first = readings + m + p
        given = np.eye(first + size)
        observed = algorithm.observe(np.vstack([given[first:], given[:readings]]))
        aimed = algorithm.planner.aim(np.vstack([observed[:size], given[readings : readings + m]]))
        linear = np.vstack([aimed, observed[size:]])
        # With `replan` most of the plan is never read again, so it need not be kept up.
        read = np.array(linear[:, first:].any(axis=0))
        read[algorithm.layout.spans.offset] &= algorithm.design.settings.feedback > 0  # else zero
        self._live = np.flatnonzero(read)
        linear = np.hstack(
            [linear[:, :first], linear[:, first + self._live], np.zeros((len(linear), m + 1))]
        )
        self._aimed, self._ahead = np.split(linear, [len(aimed)])
        # The check mixes the inputs, so that one comparison sees any of them run away.
        check = np.sqrt(np.arange(2.0, 2 + m)) @ algorithm.input_of
        self._work_of = np.vstack(
            [np.zeros((first, size)), np.eye(size)[self._live], algorithm.input_of, check]
        )
        self._move, self._slope = slice(readings, readings + m), slice(readings, first)
        self._kept, self._input = slice(first, -m - 1), slice(-m - 1, -1)
        self._readings = slice(0, readings)

    @property
    def state(self) -> State:
        if (step := self._last_step) is not None:
            vector, u = step.to_state.dot(self._last_work), self._work[self._input].copy()
            vector[self._live] = self._work[self._kept]
            self._state, self._last_step = (
                State(vector, u, step.curvature, None, self._state.failures),
                None,
            )
        return self._state

    @state.setter
    def state(self, state: State) -> None:
        self._state, self._cost = state, _NO_COST
        self._last_step = None
        self._expected = -1  # the number of readings that the quick step takes; none for now
        if self._usable and state.start is None:
            self._expected = self._readings.stop
            self._work = self._last_work = self._work_of.dot(state.vector)

    def step(self, measured: Array, cost: Cost, applied: Array | None = None) -> Array:
        """Take any step, and return the next input."""
        self.state = self._algorithm.step(self.state, measured, cost, applied)
        return self._state.input.copy()

    def quick_step(self, measured: Array, cost: Cost) -> Array | None:
        """Take the usual step, and return the next input; or do nothing, and return None."""
        values = measured.tolist()
        try:  # one call finds lost, infinite, complex and nested readings
            if len(values) != self._expected or not hypot(*values) < RUNAWAY:
                return None
        except TypeError:
            return None
        work = self._work
        work[self._readings] = measured
        step = self._fused if cost is self._cost or self._fuse(cost) else self._descend(cost)
        after = step.to_work.dot(work)
        if not abs(after.item(-1)) < RUNAWAY:
            return None
        self._work, self._last_work, self._last_step = after, work, step
        return after[self._input].copy()

    def _descend(self, cost: Cost) -> _Step:
        """Put the target's move in the work vector, and return the rest of the step."""
        descent, planner = self._algorithm.descent, self._algorithm.planner
        self._work[self._move], hessian = descent.move(self._ahead.dot(self._work), cost)
        curvature = planner.curvature((self._last_step or self._state).curvature, hessian)
        if self._steering is None or curvature is not self._steering.curvature:
            layout = self._algorithm.layout
            to_state = self._aimed[: layout.size].copy()
            to_state[layout.spans.plan] += planner.gains(curvature).gain.dot(
                self._aimed[layout.size :]
            )
            self._steering = _Step(self._work_of.dot(to_state), to_state, curvature)
            self._fused_weights = b""
        return self._steering

    def _fuse(self, cost: Cost) -> bool:
        """Get ready for one product, if the cost is quadratic with the last one's weights."""
        self._cost = _NO_COST
        if type(cost) is not QuadraticCost:
            return False
        hessian, slope = quadratic_form(cost, *self._signals)
        self._weights, former = hessian.tobytes(), self._weights
        steering, curvature = self._steering, (self._last_step or self._state).curvature
        if self._weights != former or steering is None or steering.curvature is not curvature:
            return False
        if self._weights != self._fused_weights:
            if self._algorithm.planner.curvature(curvature, hessian) is not curvature:
                return False
            self._substitute_move(steering, hessian)
        if self._has_flat_directions and np.any(cost.input_price):
            return False  # such a cost may have no minimum, which only the gradient step checks
        self._work[self._slope], self._cost = slope, cost
        return True

    def _substitute_move(self, steering: _Step, hessian: Array) -> None:
        metric, identity = self._algorithm.descent.metric(hessian), np.eye(len(self._work))
        move = metric.gain.dot(hessian.dot(self._ahead) + identity[self._slope])
        substitute = identity.copy()
        substitute[self._move] = move
        to_state = steering.to_state.dot(substitute)
        to_work = self._work_of.dot(to_state)
        to_work[self._slope] = identity[self._slope]
        self._fused = _Step(np.asfortranarray(to_work), to_state, steering.curvature)
        self._fused_weights, self._has_flat_directions = self._weights, metric.flat is not None
