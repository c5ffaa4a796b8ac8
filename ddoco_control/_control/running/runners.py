"""The two holders of a running state: one steps it in NumPy, and the other in the C kernel.

A step returns the next input or, if something happened that the user should hear of, its bits.
"""

from typing import Any

import numpy as np

from ..._checks import Array
from ..._costs.general import Cost, fixed_hessian
from ..._costs.preview import Outlook
from ..._costs.quadratic import QuadraticCost
from ..._runtime import extension, packing
from ..._runtime.packing import CANNOT_HOLD, REFUSED, SOLVER_FAILED, STATUS_CHANGED
from ..._solvers.qp import SolverFailure
from ..limits import Bounds
from ..state import State
from .algorithm import DIVERGED, Algorithm
from .history import LENGTH, History
from .tables import planner_matrices, tables_of, target_matrices

NOT_TAKEN = -1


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

    def quick_step(self, *_unchecked: Any) -> int:
        return NOT_TAKEN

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
        return bits | CANNOT_HOLD * int(after.escape[1] > before.escape[1]) or after.input.copy()


class CompiledRunner:
    """Gives what `Algorithm.step` gives, to rounding.

    Under a quadratic cost whose weights stay as they are, the kernel takes the whole step, and
    `quick_step` goes straight to it. Under any other, it leaves the gradient step to NumPy.
    """

    def __init__(self, algorithm: Algorithm, running: Running) -> None:
        self.algorithm = algorithm
        self._running = running
        self._tables = (tables := tables_of(algorithm))
        self._signals = m, p = algorithm.prediction.m, algorithm.prediction.p
        work = np.zeros(packing.work_size(tables))
        span = tables["span"]
        depth = tables["depth"]
        self._anchor = work[packing.ANCHOR * span :][: m + p]
        self._move = work[packing.MOVE * span :][:m]
        self._pull = work[packing.RESIDUAL * span :][: tables["residuals"]][-m:]
        self._next = algorithm.layout.split(work[packing.NEXT * span :])
        self._next_linear = work[packing.NEXT * span :][: algorithm.layout.linear]
        self._bounds = Bounds(self._next.low, self._next.high, self._next.rates)
        self._linear = np.zeros(m + p)
        rows = {"linear": m + p, "disturbances": tables["q"], "low": p, "high": p}
        self._outlook = {name: np.zeros((count, depth)) for name, count in rows.items()}
        history = {"ring": running.history.ring, "marks": running.history.marks, "length": LENGTH}
        self._kernel = extension.Kernel()
        self._kernel.load(
            tables | history | {f"outlook.{name}": array for name, array in self._outlook.items()}
        )
        self._kernel.load({"state": running.vector, "work": work, "linear": self._linear})
        self.quick_step = self._kernel.step
        self._planned_for: Array | None = None
        self._weights = self._loaded_weights = b""
        self._flat = False

    def forget(self) -> None:
        """Take nothing for granted at the next step."""
        self._kernel.accept(None)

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
        kernel = self._kernel
        planner = self.algorithm.planner
        running = self._running
        kernel.accept(None)
        hessian = running.hessian
        latest = self._load_cost(cost)
        if outlook is not None:
            if latest is None or outlook.linear is None:
                return NumpyRunner(self.algorithm, running).step(
                    y, cost, disturbance, applied, outlook
                )
            self._load_outlook(outlook)
        if latest is not None:
            hessian = self._load_planner(planner.hessian_for(hessian, latest))
            kernel.accept(cost)
            outcome = kernel.step(y, cost, disturbance, applied)
        else:
            kernel.estimate(y, cost, disturbance, applied)
            optimiser = self.algorithm.optimiser
            bounds = self._bounds
            try:
                bounds = (
                    self.algorithm.target_bounds(
                        self._next_linear, self.algorithm.backed_off(bounds)
                    )
                    if optimiser.shapes
                    else bounds
                )
                self._move[:], own, free = optimiser.move(
                    self._anchor, cost, bounds, self._next.drift
                )
                self.algorithm.note_free_target(self._next, self._anchor, free)
                if self.algorithm.pulled:
                    self._pull[:] = optimiser.pull(self._anchor, self._move, free, bounds)
                hessian = self._load_planner(planner.hessian_for(hessian, own))
                outcome = kernel.plan(True)
            except SolverFailure:
                outcome = kernel.plan(False)
        bits = outcome if type(outcome) is int else 0
        if not bits & (SOLVER_FAILED | REFUSED):
            running.hessian = hessian
        if (
            latest is not None
            and planner.hessian_for(running.hessian, latest) is not self._planned_for
        ):
            kernel.accept(None)
        if bits & REFUSED:
            raise ValueError(DIVERGED)
        return outcome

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
            metric = self.algorithm.optimiser.metric(hessian)
            matrices = target_matrices(self.algorithm, metric.gain, metric.whitening)
            self._loaded_weights = self._weights
            self._flat = metric.flat is not None and not self._tables["target_qp.rows"]
            self._kernel.load(self._gains("target", "target_qp", matrices) | {"flat": self._flat})
            self._kernel.load(packing.sparse("hessian", hessian))
        if self._flat and (self.algorithm.previews or np.any(cost.input_price)):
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


def runner_for(algorithm: Algorithm, running: Running) -> Runner:
    return (CompiledRunner if algorithm.design.solver == "compiled" else NumpyRunner)(
        algorithm, running
    )
