"""The two holders of a running state: one steps it in NumPy, and the other in the C kernel.

A step returns the next input or, if something happened that the user should hear of, its bits.
"""

from typing import Any

import numpy as np

from .._checks import Array
from .._costs.general import Cost
from .._costs.quadratic import QuadraticCost
from .._runtime import extension, packing
from .._runtime.packing import REFUSED, SOLVER_FAILED
from .._solvers.qp import SolverFailure
from .algorithm import DIVERGED, Algorithm
from .limits import Bounds
from .state import State
from .tables import planner_matrices, tables_of, target_matrices

NOT_TAKEN = -1


class NumpyRunner:
    def __init__(self, algorithm: Algorithm, state: State) -> None:
        self.algorithm, self.state = algorithm, state

    def quick_step(self, *_unchecked: Any) -> int:
        return NOT_TAKEN

    def step(self, measured: Array, cost: Cost, applied: Array | None) -> Array | int:
        before, self.state = self.state, self.algorithm.step(self.state, measured, cost, applied)
        spans, vector = self.algorithm.layout.spans, self.state.vector
        failed = vector[spans.failures] != before.vector[spans.failures]
        return SOLVER_FAILED if failed else vector[spans.input].copy()


class CompiledRunner:
    """Gives what `Algorithm.step` gives, to rounding.

    Under a quadratic cost whose weights stay as they are, the kernel takes the whole step, and
    `quick_step` goes straight to it. Under any other, it leaves the gradient step to NumPy.
    """

    def __init__(self, algorithm: Algorithm, state: State) -> None:
        self.algorithm, self._tables = algorithm, tables_of(algorithm)
        self._signals = algorithm.prediction.m, algorithm.prediction.p
        self._vector, self._linear = state.vector.copy(), np.zeros(sum(self._signals))
        work = np.zeros((packing.ARRAYS, self._tables["span"]))
        self._next = algorithm.layout.split(work[packing.NEXT])
        self._bounds = Bounds(self._next.low, self._next.high, self._next.rates)
        self._anchor = work[packing.ANCHOR, : len(self._linear)]
        self._move = work[packing.MOVE, : self._signals[0]]
        self._kernel = extension.Kernel()
        self._kernel.load(
            self._tables | {"state": self._vector, "work": work, "linear": self._linear}
        )
        self.quick_step, self._hessian = self._kernel.step, state.hessian
        self._planned_for: Array | None = None
        self._weights = self._loaded_weights = b""
        self._flat = False

    @property
    def state(self) -> State:
        return State(self._vector.copy(), self._hessian)

    @state.setter
    def state(self, state: State) -> None:
        self._vector[:], self._hessian = state
        self._kernel.accept(None)

    def step(self, measured: Array, cost: Cost, applied: Array | None) -> Array | int:
        kernel, planner, p = self._kernel, self.algorithm.planner, self._signals[1]
        kernel.accept(None)
        hessian, latest = self._hessian, self._load_cost(cost)
        if latest is not None:
            hessian = self._load_planner(planner.hessian_for(hessian, latest))
            kernel.accept(cost)
            outcome = kernel.step(
                measured[:p], cost, measured[p:] if len(measured) > p else None, applied
            )
        else:
            kernel.estimate(measured, applied)
            try:
                self._move[:], latest = self.algorithm.optimiser.move(
                    self._anchor, cost, self._bounds, self._next.drift
                )
                hessian = self._load_planner(planner.hessian_for(hessian, latest))
                outcome = kernel.plan(True)
            except SolverFailure:
                outcome = kernel.plan(False)
        if type(outcome) is not int or not outcome & (SOLVER_FAILED | REFUSED):
            self._hessian = hessian
        if latest is None or planner.hessian_for(self._hessian, latest) is not self._planned_for:
            kernel.accept(None)
        if type(outcome) is int and outcome & REFUSED:
            raise ValueError(DIVERGED)
        return outcome

    def _load_cost(self, cost: Cost) -> Array | None:
        """Give the kernel a quadratic cost and return its Hessian, unless its weights are new."""
        if type(cost) is not QuadraticCost:
            return None
        hessian, linear = cost.form(*self._signals)
        former, self._weights = self._weights, hessian.tobytes()
        if self._weights != self._loaded_weights:
            if former not in (b"", self._weights):
                return None  # weights that change at every step would not repay their tables
            metric = self.algorithm.optimiser.metric(hessian)
            matrices = target_matrices(self.algorithm, metric.gain, metric.whitening)
            self._kernel.load(
                self._gains("target", "target_qp", matrices) | packing.sparse("hessian", hessian)
            )
            self._loaded_weights, self._flat = self._weights, metric.flat is not None
        if self._flat and not self._tables["target_qp.rows"] and np.any(cost.input_price):
            return None  # such a cost may have no minimum, which only NumPy's step checks
        self._linear[:] = linear
        return hessian

    def _load_planner(self, hessian: Array) -> Array:
        if hessian is not self._planned_for:
            matrices = planner_matrices(self.algorithm, self.algorithm.planner.gains(hessian))
            self._kernel.load(self._gains("planner", "plan_qp", matrices))
            self._planned_for = hessian
        return hessian

    def _gains(self, name: str, qp: str, matrices: Array) -> packing.Fields:
        integers, reals = packing.active_set_sizes(self._tables, qp)
        return {
            f"{name}.matrices": matrices,
            f"{name}.active": np.zeros(integers, np.intc),
            f"{name}.factors": np.empty(reals),
        }


Runner = NumpyRunner | CompiledRunner


def runner_for(algorithm: Algorithm, state: State) -> Runner:
    return (CompiledRunner if algorithm.design.solver == "compiled" else NumpyRunner)(
        algorithm, state
    )
