"""One design's constants, sizes and running state in C. A schedule has several."""

from contextlib import suppress

import casadi
import numpy as np

from ..._base.checks import Array
from ..._costs.bill import Bill, smooth_part
from ..._costs.general import Cost, fixed_hessian
from ..._costs.quadratic import QuadraticCost
from ..._costs.symbolic import CasadiCost
from ..._costs.tariff import TERMS
from ..._design.constraints import without_sides
from ..._design.design import Design
from ..._design.limits import Limits, limits_of
from ..._runner.starting import at_rest
from ..._step.kernel import packing
from ..._step.kernel.packing import Fields, flat
from ..._step.kernel.tables import planner_matrices, tables_of, target_matrices
from ..._step.kernel.tariffs import BILL_ARRAYS, has_minimum, tariff_span, tariff_tables
from ..._step.plan.priced import PEAK_EASE
from ..._step.state import State
from ..._step.thresholds import WIDEST
from . import symbolic
from .text import Constants

_LONGEST_IN_SINGLE = 3000.0  # of a price's pull, beside which a float must still resolve a limit
_PEAK_PULL = 300.0  # the same for a peak
_SUM_ROUNDING = 1e-6  # of its terms' sizes, in floats
Members = dict[str, tuple[str, int]]  # of a C structure: each array's type and length


class LocalCode:
    """Adds a design's constants, whose names all end in `suffix`."""

    def __init__(
        self, constants: Constants, design: Design, state: State, cost: Cost, suffix: str
    ) -> None:
        self._constants = constants
        design = design.for_preview(priced=True) if isinstance(cost, Bill) else design
        self._design = design = design.in_single_precision() if constants.single else design
        self._bill = cost if isinstance(cost, Bill) else None
        cost = smooth_part(cost)
        self._state = state
        self._suffix = suffix
        self._algorithm = design.algorithm()
        self.tables = tables_of(self._algorithm)
        if self._bill:
            self.tables["span"] = tariff_span(self.tables)
        self.planner_gains: casadi.Function | None = None  # where they vary with the cost
        if type(cost) is CasadiCost and not cost.compiled.fixed_hessian:
            self.planner_gains = symbolic.planner_gains(self._algorithm, f"kernel_gains{suffix}")
        constants.structure("Tables", f"tables{suffix}", self.tables)
        start = _inside(design, state) if constants.single else state
        constants.array(f"start_vector{suffix}", start.vector)
        self._add_gains(cost)
        self._add_rest()

        self.work_size = _work_size(self.tables, type(cost) is not QuadraticCost)
        self.planner_size = self.planner_gains.numel_out(0) if self.planner_gains else 0
        self.members: Members = {"vector": ("real", self.tables["size"])}
        self._add_members("target", self.tables, "target_qp")
        self._add_members("plan", self.tables, "plan_qp")
        if self.planner_size:
            self.members["gains"] = ("real", self.planner_size)

    @property
    def initialiser(self) -> str:
        """That of interface.c's `Local`."""
        names = (
            "&tables start_vector target_table planner_table rest_vector &rest_per_input may_rest"
        )
        gains = f"run_planner_gains{self._suffix}" if self.planner_gains else "0"
        named = ", ".join(name + self._suffix for name in names.split())
        return f"{{{named}, {gains}, {self.planner_size}}}"

    def _add_members(self, owner: str, tables: Fields, qp: str) -> None:
        integers, reals = packing.active_set_sizes(tables, qp)
        self.members[f"{owner}_factors"] = ("real", reals)
        self.members[f"{owner}_active"] = ("int", integers)

    def _add_gains(self, cost: Cost) -> None:
        """Add those that do not vary. For a planner's that do, add the Hessian to start from."""
        algorithm = self._algorithm
        planner = algorithm.planner
        former = self._state.hessian
        prediction = self._design.prediction
        hessian = fixed_hessian(cost, prediction.m, prediction.p)
        fixed = type(cost) is QuadraticCost and not prediction.curves
        of_target = np.zeros(0)
        if fixed or algorithm.descent.optimiser.step_size is not None:
            of_target = target_matrices(algorithm, 0 * former if hessian is None else hessian)
        of_planner = former
        if self.planner_gains is None:
            used = former if hessian is None else planner.hessian_for(former, hessian)
            gains = planner.gains(used)
            of_planner = flat(gains.gain) if self._bill else planner_matrices(algorithm, gains)
        self._constants.array(f"target_table{self._suffix}", of_target)
        self._constants.array(f"planner_table{self._suffix}", of_planner)

    def _add_rest(self) -> None:
        """Add the start at rest, which is affine in the linearised input."""
        limits = self._design.settings.limits
        named = limits and Limits(constraints=without_sides(limits.constraints))  # for the layout
        free = self._design.in_service(limits=limits_of(named, self._design.record), manual=None)
        prediction = free.prediction

        def rest_vector(u: Array) -> Array:
            state = self._design.with_bounds(at_rest(free, u))
            return state.vector[: self._design.layout.spans.low.start]

        m = prediction.m
        origin = prediction.origin[:m]
        scale = prediction.scale[:m]
        vector = rest_vector(origin)
        columns = np.zeros((len(vector), m))
        may_rest = np.zeros(m, np.intc)
        for j, move in enumerate(np.diag(scale)):
            u = prediction.curves.in_user_units(origin + move)
            with suppress(ValueError):  # an integrator under a stabilizer
                columns[:, j] = (rest_vector(u) - vector) / scale[j]
                may_rest[j] = 1
        constants = self._constants
        constants.array(f"rest_vector{self._suffix}", vector)
        constants.array(f"may_rest{self._suffix}", may_rest)
        constants.structure("Sparse", f"rest_per_input{self._suffix}", packing.sparse("", columns))

    def add_preview(self, cost: QuadraticCost) -> int:
        """Add the tables of the step along a preview, and return the size of its work space."""
        algorithm = self._design.for_preview().algorithm()
        planner = algorithm.planner
        m = self._design.prediction.m
        hessian = planner.hessian_for(
            self._state.hessian, cost.form(m, self._design.prediction.p)[0]
        )
        tables = tables_of(algorithm)
        constants = self._constants
        constants.structure("Tables", "preview_tables", tables)
        constants.array("preview_table", planner_matrices(algorithm, planner.gains(hessian)))
        self._add_members("preview", tables, "plan_qp")
        return _work_size(tables, False)

    def add_tariff(self, bill: Bill) -> int:
        """The same for a tariff, under which the design's own tables are a preview's."""
        algorithm = self._algorithm
        constants = self._constants
        prediction = self._design.prediction
        hessian = fixed_hessian(bill.smooth, prediction.m, prediction.p)
        assert hessian is not None
        if not has_minimum(algorithm, hessian, self._state.low, self._state.high):
            raise ValueError(
                "In C, a Tariff must have a minimum at any prices. Give every input both its "
                "limits, or a weight."
            )
        gains = algorithm.planner.gains(algorithm.planner.hessian_for(self._state.hessian, hessian))
        marked = np.array([bill.buy > bill.sell, bill.peak != 0])
        pulls = _pulls_in_single(self._design, bill, gains.unit) if constants.single else ()
        tables = tariff_tables(algorithm, hessian, gains, marked, *pulls)
        constants.structure("Tariff", "tariff_tables", tables.tariff)
        for qp, matrices in tables.matrices.items():
            constants.array(f"priced_{qp}_table", matrices)
            integers, reals = tables.sizes(qp)
            self.members[f"priced_{qp}_factors"] = ("real", reals)
            self.members[f"priced_{qp}_active"] = ("int", integers)
        for name in TERMS:
            constants.array(f"tariff_{name}", getattr(bill, name))
        self.members |= dict.fromkeys(("buy", "sell", "peak_paid"), ("real", len(bill.buy)))
        self.members["plan_factors"] = ("real", 1)
        return self.work_size + BILL_ARRAYS * self.tables["span"]


def _work_size(tables: Fields, is_symbolic: bool) -> int:
    return packing.work_size(tables, bool(is_symbolic or tables["curved"] or tables["tolerates"]))


def _pulls_in_single(design: Design, bill: Bill, unit: float) -> tuple[float, float]:
    """Return how far a price may pull, and the ease that keeps a peak's pull as short."""
    scale = bill.sums.scale_after(design.prediction.scale)
    prices = np.abs([bill.buy, bill.sell, bill.peak / (design.settings.horizon + 1)]) * scale
    pull = (bill.peak * scale).max() / max(unit, prices.max() / _LONGEST_IN_SINGLE)
    return _LONGEST_IN_SINGLE, np.sqrt(_PEAK_PULL / max(pull, _PEAK_PULL / PEAK_EASE**2))


def _inside(design: Design, state: State) -> State:
    """Round the limits to floats inward, so that no input passes the stated ones."""
    prediction = design.prediction
    sums = design.table.sums
    sizes = np.abs(sums.of_signals) @ (np.abs(prediction.origin) + WIDEST * prediction.scale)
    inset = np.append(0 * prediction.scale, _SUM_ROUNDING * sizes * sums.hard)
    inset = np.minimum(inset, (state.high - state.low) / 2)
    low = _rounded(state.low + inset, np.inf)
    high = _rounded(state.high - inset, -np.inf)
    # An input held by hand has no float between its limits, so it takes the nearest.
    crossed = low > high
    low[crossed] = high[crossed] = state.low[crossed].astype(np.float32)
    return state._replace(low=low, high=high, rates=_rounded(state.rates, -np.inf))


def _rounded(limits: Array, inward: float) -> Array:
    near = np.where(np.abs(limits) > 1e30, np.copysign(np.inf, limits), limits).astype(np.float32)
    outside = near < limits if inward > 0 else near > limits
    return np.where(outside & np.isfinite(near), np.nextafter(near, np.float32(inward)), near)
