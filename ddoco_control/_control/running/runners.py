"""The two holders of a running state: one steps it in NumPy, and the other in the C kernel.

A step returns the next input or, if something happened that the user should hear of, its bits.
"""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..._checks import Array
from ..._costs.general import Cost, fixed_hessian
from ..._costs.preview import Outlook
from ..._costs.quadratic import QuadraticCost
from ..._costs.symbolic import CasadiCost, CompiledCost
from ..._runtime import extension, packing
from ..._runtime.packing import CANNOT_HOLD, REFUSED, SOLVER_FAILED, STATUS_CHANGED
from ..._solvers.buffers import Buffered
from ..._solvers.qp import SolverFailure
from ..limits import Bounds
from ..planning.planner import PlanGains
from ..state import State
from .algorithm import DIVERGED, Algorithm
from .history import LENGTH, History
from .parts import planned_bounds, target_bounds
from .tables import planner_matrices, tables_of, target_matrices

NOT_TAKEN = -1


def not_taken(*_unchecked: Any) -> int:
    """The quick step where there is none."""
    return NOT_TAKEN


class Running:
    """The state and the history of one controller, which its runners share."""

    def __init__(self, state: State, history: Array) -> None:
        self.vector = state.vector.copy()
        self.hessian = state.hessian
        self.history = History(history)

    @property
    def state(self) -> State:
        return State(self.vector.copy(), self.hessian)


class NumpyRunner:
    def __init__(self, algorithm: Algorithm, running: Running) -> None:
        self.algorithm = algorithm
        self._running = running

    quick_step = step_ahead = staticmethod(not_taken)

    def forget(self) -> None:
        """Take nothing for granted at the next step."""

    def prepare(self, cost: Cost) -> None:
        prediction = self.algorithm.prediction
        planner = self.algorithm.planner
        if (hessian := fixed_hessian(cost, prediction.m, prediction.p)) is not None:
            planner.gains(planner.hessian_for(self._running.hessian, hessian))

    def step(
        self,
        y: Array,
        cost: Cost,
        disturbance: Array | None,
        applied: Array | None,
        outlook: Outlook | None = None,
    ) -> Array | int:
        running = self._running
        split = self.algorithm.layout.split
        state = running.state
        known = np.zeros(0) if disturbance is None else disturbance
        running.vector[:], running.hessian = self.algorithm.step(
            state, np.append(y, known), cost, applied, outlook
        )
        before = split(state.vector)
        after = split(running.vector)
        running.history.append(np.r_[before.input if applied is None else applied, known, y])
        bits = SOLVER_FAILED * int(after.failures[0] != before.failures[0])
        bits |= STATUS_CHANGED * int(after.status[0] != before.status[0])
        return (
            bits | CANNOT_HOLD * int(after.divergence[1] > before.divergence[1])
            or after.input.copy()
        )


class CompiledRunner:
    """Gives what `Algorithm.step` gives, to rounding.

    Once the kernel has accepted a cost, `quick_step` goes straight to it, with that cost or another
    of its kind. It hands a step back when the planner needs new gains, or the cost is nearly flat.
    `step` then leaves the target to NumPy, as it does for any cost written in Python.
    """

    def __init__(self, algorithm: Algorithm, running: Running) -> None:
        self.algorithm = algorithm
        self._running = running
        self._tables = (tables := tables_of(algorithm, for_speed=True))
        self._signals = m, p = algorithm.prediction.m, algorithm.prediction.p
        work = np.zeros(packing.work_size(tables, True))
        span = tables["span"]
        depth = tables["depth"]
        self._z_hat = work[packing.Z_HAT * span :][: m + p]
        self._move = work[packing.MOVE * span :][:m]
        self._multipliers = work[packing.RESIDUAL * span :][: tables["residuals"]][-m:]
        self._next = algorithm.layout.split(work[packing.NEXT * span :])
        self._next_linear = work[packing.NEXT * span :][: algorithm.layout.linear]
        self._bounds = Bounds(self._next.low, self._next.high, self._next.rates)
        self._linear = np.zeros(m + p)
        rows = {"linear": m + p, "disturbances": tables["q"], "low": p, "high": p}
        self._outlook = {name: np.zeros((count, depth)) for name, count in rows.items()}
        history = {"ring": running.history.ring, "marks": running.history.marks, "length": LENGTH}
        self.kernel = extension.Kernel()
        self.kernel.load(
            tables | history | {f"outlook.{name}": array for name, array in self._outlook.items()}
        )
        self.kernel.load({"state": running.vector, "kept": running.vector.copy()})
        self.kernel.load({"work": work, "linear": self._linear})
        self.quick_step = self.kernel.step
        self.step_ahead = self.kernel.step_ahead
        self._planned_for: Array | None = None
        self._packed: WeakKeyDictionary[PlanGains, packing.Fields] = WeakKeyDictionary()
        self._weights = self._loaded_weights = b""
        self._flat = False
        self._bound: CompiledCost | None = None

    def forget(self) -> None:
        """Take nothing for granted at the next step."""
        self.kernel.accept(None)

    def prepare(self, cost: Cost) -> None:
        self.forget()
        if (hessian := fixed_hessian(cost, *self._signals)) is not None:
            self._weights = hessian.tobytes()
            self._load_cost(cost)
            self._load_planner(self.algorithm.planner.hessian_for(self._running.hessian, hessian))

    def step(
        self,
        y: Array,
        cost: Cost,
        disturbance: Array | None,
        applied: Array | None,
        outlook: Outlook | None = None,
    ) -> Array | int:
        kernel = self.kernel
        planner = self.algorithm.planner
        running = self._running
        kernel.accept(None)
        latest = self._load_cost(cost)
        if outlook is not None:
            if latest is None or outlook.linear is None:
                numpy = NumpyRunner(self.algorithm, running)
                return numpy.step(y, cost, disturbance, applied, outlook)
            self._load_outlook(outlook)
        if latest is None:
            kernel.estimate(y, cost, disturbance, applied)
            outcome, hessian = self._plan_with_numpy_target(cost)
        else:
            hessian = self._load_planner(planner.hessian_for(running.hessian, latest))
            kernel.accept(cost)
            outcome = kernel.step(y, cost, disturbance, applied)
        bits = outcome if type(outcome) is int else 0
        if not bits & (SOLVER_FAILED | REFUSED):
            running.hessian = hessian
        if running.hessian is not self._planned_for:
            kernel.accept(None)
        elif latest is None:
            self._accept_changing(cost)
        elif planner.hessian_for(running.hessian, latest) is not self._planned_for:
            kernel.accept(None)
        if bits & REFUSED:
            raise ValueError(DIVERGED)
        return outcome

    def _plan_with_numpy_target(self, cost: Cost) -> tuple[Array | int, Array]:
        """Return the step's outcome, and the Hessian for which it planned."""
        algorithm = self.algorithm
        optimiser = algorithm.optimiser
        bounds = self._bounds
        s = self._next
        if optimiser.limits:
            planned = planned_bounds(algorithm.design, bounds, s.input)
            bounds = target_bounds(algorithm.design, self._next_linear, planned)
        try:
            descent = optimiser.move(self._z_hat, cost, bounds, s.drift)
            self._move[:], s.excess[:], s.active[:] = descent[:3]
            if len(s.free_target):
                s.free_target[:] = optimiser.outputs_after(self._z_hat, descent.free)
            if algorithm.planner.objective.multipliers:
                self._multipliers[:] = optimiser.multipliers(self._z_hat, descent, bounds)
            hessian = algorithm.planner.hessian_for(self._running.hessian, descent.hessian)
            self._load_planner(hessian)
        except SolverFailure:
            return self.kernel.plan(False), self._running.hessian
        return self.kernel.plan(True), hessian

    def _accept_changing(self, cost: Cost) -> None:
        if type(cost) is CasadiCost and cost.compiled is not self._bound:
            self._bound = cost.compiled
            own = Buffered(cost.compiled.expansion)  # the cost may serve loops in other threads
            z, parameters = own.arguments
            fields = {"z": z, "parameters": parameters, "expansion": own.results[0]}
            sizes = {"count": len(parameters), "quadratic": int(cost.compiled.quadratic)}
            self.kernel.load({f"casadi.{name}": value for name, value in (fields | sizes).items()})
            self.kernel.bind(cost.compiled, own.evaluate)
            self._buffers = own
        if type(cost) in (CasadiCost, QuadraticCost):
            if not self._loaded_weights:  # the kernel needs room for the target's active sets
                self._load_target(np.eye(sum(self._signals)))
            self.kernel.accept_changing(cost)

    def _load_outlook(self, outlook: Outlook) -> None:
        arrays = self._outlook
        arrays["linear"][:] = outlook.linear
        arrays["low"][:] = outlook.low
        arrays["high"][:] = outlook.high
        arrays["disturbances"][:] = np.nan if outlook.disturbances is None else outlook.disturbances
        self._linear[:] = arrays["linear"][:, -1]

    def _load_cost(self, cost: Cost) -> Array | None:
        """Give the kernel a quadratic cost and return its Hessian, unless its weights are new."""
        if type(cost) is not QuadraticCost:
            return None
        hessian, linear = cost.form(*self._signals)
        former = self._weights
        self._weights = hessian.tobytes()
        if self._weights != self._loaded_weights:
            if former not in (b"", self._weights):
                return None  # weights that change at every step would not repay their tables
            self._load_target(hessian)
        if self._flat and (self.algorithm.previews or np.any(cost.input_price)):
            return None  # such a cost may have no minimum, which only NumPy's step checks
        self._linear[:] = linear
        return hessian

    def _load_target(self, hessian: Array) -> None:
        gains = self._gains("target", "target_qp", target_matrices(self.algorithm, hessian))
        flat = self.algorithm.optimiser.metric(hessian).flat is not None
        self._flat = flat and not self._tables["target_qp.rows"]
        self.kernel.load(gains | packing.sparse("hessian", hessian) | {"flat": self._flat})
        self._loaded_weights = hessian.tobytes()

    def _load_planner(self, hessian: Array) -> Array:
        if hessian is not self._planned_for:
            gains = self.algorithm.planner.gains(hessian)
            if gains not in self._packed:
                fields = self._gains("planner", "plan_qp", planner_matrices(self.algorithm, gains))
                middle, reach = gains.fresh
                reach = reach if self.algorithm.planner.objective.replans else reach + np.inf
                self._packed[gains] = fields | {"fresh": np.append(middle, reach)}
            self.kernel.load(self._packed[gains])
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


def runner_for(algorithm: Algorithm, running: Running) -> Runner:
    return (CompiledRunner if algorithm.design.solver == "compiled" else NumpyRunner)(
        algorithm, running
    )
