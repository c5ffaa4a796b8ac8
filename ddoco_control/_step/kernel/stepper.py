"""The C kernel as a `Stepper`: it loads the tables, and the gains that each cost needs."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..._base.checks import Array
from ..._costs.bill import NO_COST
from ..._costs.general import Cost, fixed_hessian
from ..._costs.outlook import Outlook
from ..._costs.quadratic import QuadraticCost
from ..._costs.symbolic import CasadiCost, CompiledCost
from ..._costs.tariff import Tariff
from ..._numerics.buffers import Buffered
from ..._numerics.qp import SolverFailure
from ..actuation import DIVERGED
from ..algorithm import Algorithm
from ..equations import Sample
from ..plan.planner import PlanGains
from ..schedule import Schedule
from ..stepper import HISTORY_LENGTH, REFUSED, SOLVER_FAILED, History, Stepper
from ..supervision.deviations import deviations
from . import packing
from .tables import planner_matrices, tables_of, target_matrices

try:
    _kernel: Any = import_module(f"{__package__}._kernel")
except ImportError:  # no compiler was found at the install
    _kernel = None


def kernel_is_built() -> bool:
    return _kernel is not None


def quick_schedule(steppers: Sequence[Stepper], schedule: Schedule) -> Callable[..., Any]:
    """Return the quick step of a whole schedule."""
    kernels = tuple(one.kernel for one in steppers if isinstance(one, KernelStepper))
    if len(kernels) < 2:
        return steppers[0].quick_step
    return partial(_kernel.scheduled_step, kernels, schedule.points.copy(), schedule.reading)


class KernelStepper(Stepper):
    """Gives what `Algorithm.step` gives, to rounding.

    Once the kernel has accepted a cost, `quick_step` goes straight to it, with that cost or another
    of its kind. It hands a step back when the planner needs new gains, or the cost is nearly flat.
    `step` then leaves the target to NumPy, as it does for any cost written in Python.
    """

    def __init__(self, algorithm: Algorithm, vector: Array, history: History) -> None:
        super().__init__(algorithm, vector)
        layout = algorithm.equations.layout
        self._tables = tables = tables_of(algorithm, for_speed=True)
        tables["span"] = self._span(tables)
        if algorithm.adaptation:
            tables["curves"] = vector[layout.spans.curves]
        self._signals = m, p = tables["m"], tables["p"]
        work = np.zeros(packing.work_size(tables, True))
        span = tables["span"]
        depth = tables["depth"]
        self._z_hat = work[packing.Z_HAT * span :][: m + p]
        self._move = work[packing.MOVE * span :][:m]
        self._multipliers = work[packing.RESIDUAL * span :][: tables["residuals"]]
        self._multipliers = self._multipliers[tables["residuals"] - tables["multipliers"] :]
        self._alpha = layout.split(work[packing.NEXT * span :])
        self._linear = np.zeros(m + p)
        rows = {"linear": m + p, "disturbances": tables["q"], "low": m + p, "high": m + p}
        self._outlook = {name: np.zeros((count, depth)) for name, count in rows.items()}
        ring = {"ring": history.ring, "marks": history.marks, "length": HISTORY_LENGTH}
        self.kernel = _kernel.Kernel()
        self.kernel.load(
            tables | ring | {f"outlook.{name}": array for name, array in self._outlook.items()}
        )
        self.kernel.load({"state": vector, "kept": vector.copy()})
        self.kernel.load({"work": work, "linear": self._linear})
        self.quick_step = self.kernel.step
        self.quick_step_ahead = self.kernel.step_ahead
        self.quick_limits = self.kernel.set_limits
        self._planned_for: Array | None = None
        self._packed: WeakKeyDictionary[PlanGains, packing.Fields] = WeakKeyDictionary()
        self._weights = self._loaded_weights = b""
        self._flat = False
        self._bound: CompiledCost | None = None

    def know(self, labels: dict[str, int]) -> None:
        """Number each of z, each sum and each disturbance, so that the kernel can read dicts."""
        self.kernel.know(labels, Tariff, NO_COST)

    def _span(self, tables: packing.Fields) -> int:
        return tables["span"]

    def forget(self) -> None:
        self.kernel.accept(None)

    def prepare(self, cost: Cost, hessian: Array) -> None:
        self.forget()
        if (latest := fixed_hessian(cost, *self._signals)) is not None:
            self._weights = latest.tobytes()
            self._load_cost(cost)
            self._load_planner(self.algorithm.planner.hessian_for(hessian, latest))

    def step(self, sample: Sample, hessian: Array) -> tuple[int, Array]:
        kernel = self.kernel
        planner = self.algorithm.planner
        cost = sample.cost
        kernel.accept(None)
        latest = self._load_cost(cost)
        if sample.outlook is not None:
            if latest is None or sample.outlook.linear is None:
                return super().step(sample, hessian)
            self._load_outlook(sample.outlook)
        if latest is None:
            kernel.estimate(*sample[:4])
            bits, planned_for = self._plan_with_numpy_target(cost, hessian)
        else:
            planned_for = self._load_planner(planner.hessian_for(hessian, latest))
            kernel.accept(cost)
            bits = kernel.checked_step(*sample[:4])
        if not bits & (SOLVER_FAILED | REFUSED):
            hessian = planned_for
        if hessian is not self._planned_for:
            kernel.accept(None)
        elif latest is None:
            self._accept_changing(cost)
        elif planner.hessian_for(hessian, latest) is not self._planned_for:
            kernel.accept(None)
        if bits & REFUSED:
            raise ValueError(DIVERGED)
        return bits, hessian

    def _plan_with_numpy_target(self, cost: Cost, hessian: Array) -> tuple[int, Array]:
        """Return the step's bits, and the Hessian for which it planned."""
        algorithm = self.algorithm
        algorithm = algorithm.in_force(algorithm.equations.layout.split(self._vector))
        alpha = self._alpha
        if algorithm.supervisor.tolerance:
            prediction = algorithm.equations.prediction
            alpha.deviations[:] = deviations(prediction, alpha, self._z_hat, cost, None)
        bounds = algorithm.bounds_ahead(alpha, None)
        try:
            target = algorithm.descent.gradient_step(alpha, self._z_hat, cost, bounds)
            latest = self._load_planner(algorithm.planner.hessian_for(hessian, target.hessian))
        except SolverFailure:
            return self.kernel.plan(False), hessian
        self._move[:] = algorithm.planner.move_per_change.dot(target.z - self._z_hat)
        self._multipliers[:] = target.multipliers
        alpha.excess[:] = target.excess
        alpha.active[:] = target.active
        alpha.unlimited_target[:] = target.unlimited[: len(alpha.unlimited_target)]
        return self.kernel.plan(True), latest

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
        self.kernel.load({"outlook.moves_inputs": 1})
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
        if self._flat and (self._tables["previewed"] or np.any(cost.input_price)):
            return None  # such a cost may have no minimum, which only NumPy's step checks
        self._linear[:] = linear
        return hessian

    def _load_target(self, hessian: Array) -> None:
        gains = self._gains("target", "target_qp", target_matrices(self.algorithm, hessian))
        flat = self.algorithm.descent.optimiser.metric(hessian).flat is not None
        self._flat = flat and not self._tables["target_qp.rows"]
        self.kernel.load(gains | packing.sparse("hessian", hessian) | {"flat": self._flat})
        self._loaded_weights = hessian.tobytes()

    def _load_planner(self, hessian: Array) -> Array:
        if hessian is not self._planned_for:
            gains = self.algorithm.planner.gains(hessian)
            if gains not in self._packed:
                fields = self._gains("planner", "plan_qp", planner_matrices(self.algorithm, gains))
                middle, reach = gains.fresh
                reach = reach + np.inf if self.algorithm.planner.objective.fixed else reach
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
