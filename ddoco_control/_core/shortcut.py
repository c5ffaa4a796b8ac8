"""The free step under a quadratic cost is linear, so it is one matrix product."""

import math

import numpy as np

from .._checks import Array
from .._costs.general import Cost
from .._costs.quadratic import QuadraticCost, quadratic_form
from .algebra import LARGEST_FUSED
from .algorithm import RUNAWAY, Algorithm
from .state import State

_PATIENCE = 3  # steps with the same weights before the matrix is worth making


class Shortcut:
    """Gives what `Algorithm.step` would, or None where it does not apply."""

    def __init__(self, algorithm: Algorithm) -> None:
        self._algorithm, loop = algorithm, algorithm.loop
        self._size, self._signals = algorithm.layout.size, (loop.m, loop.p)
        self._usable = algorithm.planner.closed_form and self._size <= LARGEST_FUSED
        self._cost: Cost | None = None
        self._curvature: Array | None = None
        self._weights, self._repeats = b"", 0

    def step(self, state: State, measured: Array, cost: Cost) -> State | None:
        vector, _, curvature, start, failures = state
        if start or not math.isfinite(sum(measured.tolist())):
            return None
        if (cost is not self._cost or curvature is not self._curvature) and not self._adopt(
            cost, curvature
        ):
            return None
        result = self._product(np.concatenate((vector, measured, self._slope)))
        u = result[self._size :]
        if not abs(sum(u.tolist())) < RUNAWAY:
            return None
        return tuple.__new__(State, (result[: self._size], u, curvature, None, failures))

    def _adopt(self, cost: Cost, curvature: Array) -> bool:
        if not self._usable or type(cost) is not QuadraticCost:
            return False
        hessian, slope = quadratic_form(cost, *self._signals)
        weights, self._cost = hessian.tobytes(), None
        if weights != self._weights or curvature is not self._curvature:
            self._weights, self._curvature, self._repeats = weights, curvature, 0
        self._repeats += 1
        if self._repeats < _PATIENCE:
            return False
        if self._repeats == _PATIENCE and not self._fuse(hessian, curvature):
            self._repeats = 0
            return False
        if self._has_flat_directions and np.any(cost.input_price):
            return False  # such a cost may have no minimum, which the full step checks
        self._cost, self._slope = cost, slope
        return True

    def _fuse(self, hessian: Array, curvature: Array) -> bool:
        """Apply the step's own stages to the identity."""
        algorithm, signals = self._algorithm, len(hessian)
        if algorithm.planner.curvature(curvature, hessian) is not curvature:
            return False
        metric = algorithm.descent.metric(hessian)
        given = np.eye(self._size + algorithm.loop.p + algorithm.loop.loads + signals)
        vector, ahead = np.split(algorithm.observe(given[:-signals]), [self._size])
        move = -metric.gain @ (hessian @ ahead + given[-signals:])
        vector = algorithm.planner.steer(vector, move, curvature, np.zeros(0))
        self._product = np.asfortranarray(np.vstack([vector, algorithm.input_of @ vector])).dot
        self._has_flat_directions = metric.flat is not None
        return True
