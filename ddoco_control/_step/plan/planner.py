"""The β-step: steer the plan to the new target, in closed form or through CasADi's QP."""

import copy
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._base.checks import Array
from ..._costs.bill import Bill, smooth_part
from ..._costs.general import Cost, expand
from ..._costs.outlook import Outlook
from ..._numerics.algebra import NUMPY, Algebra, Matrix, square_root
from ..._numerics.limited import LimitedProblem, Qp, feasible
from ..._numerics.qp import Nearest, Solution, SolverFailure, Solvers, whiten
from ..bounds import Bounds
from ..equations import Equations, Sample
from ..levels import Levels
from ..state import State
from ..target.descent import Target
from ..target.linearising import planned_changes, planned_slope
from ..thresholds import FARTHEST, FRESH, LONGEST_MOVE, MODEST, PART_WAY
from .conflicts import Solve, reprieved, widening
from .convex import ConvexPlan
from .own_constraints import OwnConstraints
from .priced import PricedPlan
from .problem import PlanProblem
from .switching import Switching

Prices = tuple[Bill, Array]  # a bill along the plan, and the target's own prices
_REMEMBERED_GAINS = 8


class Form(NamedTuple):
    """Minimise ½ cᵀ hessian c + cᵀ coupling g over a change c of the plan. So c = gain @ g."""

    gain: Matrix
    hessian: Matrix  # with a mean diagonal of about 1
    coupling: Matrix
    unit: Matrix  # the cost that the objective counts as 1


class Objective(Protocol):
    """What the β-step minimises, subject to ends @ c = required @ g."""

    base: Array  # the plan that is changed, on the state's linear parts
    residual: Array  # the start of g, on those too
    required: Array
    ends: Array
    multipliers: int  # these two count the entries that end g
    previewed: int
    fixed: Form | None  # the form, if no cost changes it

    def floored(self, hessian: Matrix, algebra: Algebra = NUMPY) -> Matrix: ...

    def form(self, hessian: Matrix, floored: Matrix, algebra: Algebra = NUMPY) -> Form: ...


class Planner:
    """plan = base + gain @ g, where g = `residual` @ state; then a QP, if that breaks a limit."""

    def __init__(
        self,
        equations: Equations,
        objective: Objective,
        problem: PlanProblem | None,
        solver: str,
        solvers: Solvers | None = None,
        own: OwnConstraints | None = None,
        by_qp: bool = False,
        levels: Sequence[Levels] = (),
    ) -> None:
        self._levels = list(levels)
        prediction = equations.prediction
        self.objective = objective
        self.problem = problem
        self._own = own
        self._equations = equations
        self.residual = problem.residual if problem else objective.residual
        self.width = len(self.residual) + objective.multipliers + objective.previewed  # of g
        scaled_basis = prediction.basis / prediction.scale[:, None]
        self.move_per_change = np.linalg.pinv(scaled_basis) / prediction.scale  # of z
        self._by_qp = by_qp or (solver == "casadi" and problem is None)
        shapes = [objective.ends.shape] * self._by_qp + (problem.shapes if problem else [])
        self.solvers = Solvers(shapes if solver == "casadi" else []) if solvers is None else solvers
        self._gains: dict[bytes, PlanGains] = {}
        self._fresh_enough: tuple[bytes, Array | None] = b"", None

    def on(self, equations: Equations) -> "Planner":
        """Return it for the same matrices with other curves. The two share their gains."""
        other = copy.copy(self)
        other._equations = equations  # noqa: SLF001
        return other

    def beta_step(self, alpha: State, target: Target, sample: Sample, bounds: Bounds) -> State:
        """Return α + β: the state with this target, and the plan that leads there.

        If the QP fails, β is zero and the failure is counted.
        """
        alpha = alpha._replace(excess=target.excess, active=target.active)
        try:
            return self._steered(alpha, target, sample, bounds)
        except SolverFailure:
            return alpha._replace(failures=alpha.failures + 1)

    def _steered(self, alpha: State, target: Target, sample: Sample, bounds: Bounds) -> State:
        change = target.z - self._equations.z_hat.dot(alpha.linear)
        state = alpha._replace(
            target=alpha.target + self.move_per_change.dot(change),
            unlimited_target=target.unlimited[: len(alpha.unlimited_target)],
            hessian=self.hessian_for(alpha.hessian, target.hessian),
        )
        gains = self.gains(state.hessian)
        linear_term = target.multipliers
        if outlook := sample.outlook:
            gains, linear_term, unit = self._along_preview(target, gains, sample.cost, outlook)
        linear = state.linear
        g = np.append(self.residual.dot(linear), linear_term)
        correction = gains.solve(g) if self._by_qp else gains.gain.dot(g)
        state = state._replace(plan=self.objective.base.dot(linear) + correction)
        if self.problem is None:
            return state
        prices = None
        if outlook and outlook.bill is not None and target.prices is not None:
            prices = self._as_planned(outlook.bill, target.z, unit), target.prices / unit
        problem = self.problem
        solve: Any = partial(gains.change, state.linear, gains.gradient.dot(g), prices)
        if self._own:
            signals = problem.signals[:, : len(self._equations.prediction.scale)]
            along = signals.dot(state.linear), signals[..., problem.plan]
            solve = partial(self._own.change, *along, solve)
        if convex := problem.convex and ConvexPlan.of(problem, problem.convex, state, bounds):
            solve = partial(convex.change, solve)
        may_skip = not (prices or convex or self._own)

        def within(room: Array) -> Solution | None:
            if self._levels:
                curves = self._equations.prediction.curves
                switching = Switching(problem, state, curves, partial(solve, gains.qps))
                room = switching.room_for(self._levels, room)
            return None if may_skip and feasible(*room) else solve(gains.qps, room)

        found = self._within_limits(problem, state, alpha.plan, bounds, within)
        if found is None:
            return state
        active = problem.with_active(state.active, found)
        if convex:
            active = convex.with_active(active, found.point)
        return state._replace(plan=state.plan + found.point, active=active)

    def _within_limits(
        self, problem: PlanProblem, state: State, shifted: Array, bounds: Bounds, solve: Solve
    ) -> Solution | None:
        before = self._equations.prediction.curves.linearised(state.input)
        values = problem.values.dot(state.linear)
        room = np.array(problem.range_after(before, bounds, state.excess)) - values
        given_up = state.excess != 0
        if not (problem.eases and given_up.any()):
            return widening(problem, room, shifted - state.plan, solve)
        stated = np.array(problem.range_after(before, bounds, 0 * state.excess)) - values
        if not problem.reprieve:
            # The way to the target may first lead further out, and no plan would then set off. A
            # price would go as far out as it may, so along a preview that way alone is allowed.
            held = self.objective.base.dot(state.linear) - state.plan
            room = stated if self.objective.previewed else room
            room = problem.widened(room, problem.soft_rows(given_up), held)
            return widening(problem, room, shifted - state.plan, solve)
        found = widening(problem, room, shifted - state.plan, solve)
        return reprieved(problem, room, stated, given_up, found, solve)

    def _as_planned(self, bill: Bill, z_s: Array, unit: float) -> Bill:
        """Return it for the linearised signals, at the target's slopes, and in this unit."""
        curves = self._equations.prediction.curves
        per_unit = unit * curves.slopes(bill.sums.after(curves.in_user_units(z_s)))
        return bill._replace(
            buy=bill.buy / per_unit[:, None],
            sell=bill.sell / per_unit[:, None],
            threshold=curves.linearised(bill.threshold),
            peak=bill.peak / per_unit,
            peak_paid=curves.linearised(bill.peak_paid),
        )

    def _along_preview(
        self, target: Target, gains: "PlanGains", cost: Cost, outlook: Outlook
    ) -> tuple["PlanGains", Array, float]:
        """Return the gains, the gradients that end g, and their unit. `cost` is the last one."""
        prediction = self._equations.prediction
        curves = prediction.curves
        m = prediction.m
        scale = prediction.scale
        z = curves.in_user_units(target.z)
        last, latest = expand(smooth_part(cost), z, m, scale)
        if outlook.linear is not None:
            changes = outlook.linear - outlook.linear[:, -1:]
        else:
            expansions = [expand(one, z, m, scale) for one in outlook.costs or ()]
            gradients, hessians = map(np.array, zip(*expansions, strict=True))
            changes = (gradients - last).T
            gains = gains if (hessians == latest).all() else PlanGains(self, hessians)
        changes = planned_changes(curves, m, z, last, latest, changes)
        along = planned_slope(curves, prediction.basis, z, last, latest)
        # Prices alone would ask for moves without end, so the floor under the weights rises. It
        # pulls towards the target, so it must not rise for an output's error, which ends the move.
        is_price = (np.arange(len(z)) < m) | (latest.diagonal() <= 0)
        of_prices = (is_price * last / curves.slopes(z)) @ prediction.basis
        pulls = np.minimum(np.abs(along), np.abs(of_prices))
        steepest = max(np.abs(changes[:m] * scale[:m, None]).max(), pulls.max())
        farthest = FARTHEST
        if (bill := outlook.bill) is not None and target.prices is not None:
            along += target.prices @ bill.sums.after(prediction.basis)
            farthest = LONGEST_MOVE  # a bill has little else to pull against
            # A peak is paid once, and so counts as if it were spread over the plan.
            prices = np.abs(np.c_[bill.buy, bill.sell, bill.peak / changes.shape[1]]).max(axis=1)
            steepest = max(steepest, (prices * bill.sums.scale_after(scale)).max())
        unit = max(gains.unit, steepest / farthest)
        return gains, np.append(changes, along) / unit, unit

    def hessian_for(self, former: Array, latest: Array) -> Array:
        """Keep the former Hessian of the cost until the latest is half or double it.

        Stale gains cost a little optimality in a transient, and never the steady state. A modest
        change is met part of the way, so that a weight that jitters soon needs no new gains.
        """
        if self.objective.fixed:
            return former
        key = latest.tobytes()
        seen, served = self._fresh_enough
        if served is former and seen == key:
            return former
        if served is not former and not former.any() and latest.any():  # the first step
            self._fresh_enough = key, (former := latest.copy())
            return former
        gains = self.gains(former)
        if _within(latest, *gains.fresh):
            self._fresh_enough = key, former
            return former
        if _within(latest, *gains.band(MODEST)):
            return former + PART_WAY * (latest - former)
        return latest.copy()

    def gains(self, hessian: Array) -> "PlanGains":
        key = hessian.tobytes()
        if key not in self._gains:
            if len(self._gains) >= _REMEMBERED_GAINS:
                del self._gains[next(iter(self._gains))]
            self._gains[key] = PlanGains(self, hessian)
        return self._gains[key]


def _within(hessian: Array, middle: Array, reach: Array) -> bool:
    return not (abs(hessian - middle) > reach).any()


class PlanGains:
    """All in the β-step that depends on the cost's Hessian, which may be a CasADi symbol."""

    def __init__(self, planner: Planner, hessian: Matrix, algebra: Algebra = NUMPY) -> None:
        self._planner = planner
        self.hessian = hessian
        self.algebra = algebra
        self._priced: dict[tuple[bytes, bytes], PricedPlan] = {}
        objective = planner.objective
        self._floored = objective.floored(hessian, algebra)
        try:
            form = objective.form(hessian, self._floored, algebra)
        except SolverFailure:  # the cost is not convex here
            roots = np.reshape(
                [square_root(one) for one in hessian.reshape(-1, *hessian.shape[-2:])],
                hessian.shape,
            )
            convex = roots.swapaxes(-1, -2) @ roots
            self._floored = objective.floored(convex)
            form = objective.form(convex, self._floored)
        self.gain = self._widened(form.gain)
        self.unit = form.unit
        self._quadratic = form.hessian, self._widened(form.coupling)

    def _widened(self, matrix: Matrix) -> Matrix:
        """Add zeros for the entries of g that only the QP reads."""
        more = self._planner.width - matrix.shape[1]
        return self.algebra.beside(matrix, np.zeros((matrix.shape[0], more))) if more else matrix

    @cached_property
    def sizes(self) -> Matrix:
        """The size against which a change in each entry of the Hessian is judged."""
        roots = self.algebra.maximum(self.algebra.diag(self._floored), 0.0) ** 0.5
        return self.algebra.outer(roots, roots)

    def band(self, factor: float) -> tuple[Array, Array]:
        """Return the middle and the reach of the Hessians within a factor of this one."""
        return (factor + 1 / factor) / 2 * self.hessian, (factor - 1 / factor) / 2 * self.sizes

    @cached_property
    def fresh(self) -> tuple[Array, Array]:
        return self.band(FRESH)

    @cached_property
    def qps(self) -> list[Qp]:
        problem = self._planner.problem
        return problem.qps(self._quadratic[0], self.algebra) if problem else []

    @cached_property
    def gradient(self) -> Matrix:
        """The gradient of the QP's objective at the closed-form plan, for each unit of g."""
        hessian, coupling = self._quadratic
        problem = self._planner.problem
        assert problem is not None
        end = problem.end @ self.gain + problem.end_residual
        return hessian @ self.gain + coupling + problem.end.T @ end

    @cached_property
    def limited(self) -> LimitedProblem:
        return LimitedProblem(self.qps, self._planner.solvers)

    def change(
        self,
        linear: Array,
        gradient: Array,
        prices: Prices | None,
        qps: list[Qp],
        room: Array,
    ) -> Solution:
        """Solve these forms of the QP. The solvers of `self.qps` are kept from step to step."""
        problem = self._planner.problem
        solvers = self._planner.solvers
        assert problem is not None
        kept = qps is self.qps
        if prices is None:
            return (self.limited if kept else LimitedProblem(qps, solvers)).change(gradient, *room)
        bill, of_target = prices
        kinked = np.flatnonzero((bill.buy > bill.sell).any(axis=1))
        peaked = np.flatnonzero(bill.peak)
        plans = self._priced if kept else {}
        if (key := (kinked.tobytes(), peaked.tobytes())) not in plans:
            plans[key] = PricedPlan(problem, qps, kinked, peaked, solvers)
        return plans[key].change(linear, gradient, room, bill, of_target)

    @cached_property
    def _equality_problem(self) -> tuple[Array, Array, Nearest]:
        # The terminal rows are constant on the feasible set, and make the Hessian definite.
        rows = self._planner.objective.ends
        basis = whiten(self._quadratic[0] + rows.T @ rows)
        conditions, mixing = np.linalg.qr((rows @ basis).T)
        return basis, np.linalg.inv(mixing.T), self._planner.solvers.nearest(conditions.T)

    def solve(self, g: Array) -> Array:
        """Return the change of the plan from the QP with the terminal condition alone."""
        basis, unmix, problem = self._equality_problem
        unconstrained = -basis @ (basis.T @ (self._quadratic[1] @ g))
        objective = self._planner.objective
        wanted = unmix @ (
            objective.required @ g[: objective.required.shape[1]] - objective.ends @ unconstrained
        )
        size = np.abs(wanted).max() or 1.0  # the solver's tolerance is absolute
        found = problem.solve(wanted / size, wanted / size, reuse=False)
        if found is None:
            raise SolverFailure("the QP for the correction has no answer")
        return unconstrained + size * (basis @ found.point)
