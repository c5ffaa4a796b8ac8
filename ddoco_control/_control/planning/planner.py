"""The β-step: steer the plan to the new target, in closed form or through CasADi's QP."""

from functools import cached_property

import numpy as np

from ..._checks import Array
from ..._runtime.thresholds import FRESH, MODEST, PART_WAY
from ..._solvers.algebra import NUMPY, Algebra, Matrix, square_root
from ..._solvers.limited import LimitedProblem, Qp, feasible
from ..._solvers.qp import Nearest, SolverFailure, Solvers, whiten
from ..equations import Equations
from ..limits import Bounds
from .objectives import Objective, PlanCost
from .problem import PlanProblem
from .terminal import Terminal

_REMEMBERED_GAINS = 8


class Planner:
    """plan = base + gain @ g, where g = `residual` @ state; then a QP, if that breaks a limit.

    The base is the shifted plan, as in the paper, or with `replan` the target's input held.
    """

    def __init__(
        self,
        equations: Equations,
        terminal: Terminal,
        objective: Objective,
        problem: PlanProblem | None,
        solver: str,
    ) -> None:
        self.terminal = terminal
        self.objective = objective
        self.problem = problem
        self._layout = equations.layout
        self.residual = objective.residual
        self.required = objective.required
        self.width = self.required.shape[1]  # of g
        if problem is not None and isinstance(objective, PlanCost):
            self.end = problem.end_of_state @ objective.end_state  # the QP's terminal residual
        elif problem is not None:  # that of the shifted plan joins g
            end = problem.end @ equations.plan_error
            end += problem.end_of_state @ terminal.power @ equations.state_error
            self.residual = np.vstack([self.residual, end])
            self.width = self.width + len(end)
            self.end = np.eye(self.width)[-len(end) :]
        self._by_qp = solver == "casadi" and problem is None
        shapes = problem.shapes if problem else [terminal.rows.shape]
        self.solvers = Solvers(shapes if solver == "casadi" else [])
        self._gains: dict[bytes, PlanGains] = {}
        self._fresh_enough: tuple[bytes, Array | None] = b"", None

    def steer(
        self,
        vector: Array,
        gains: "PlanGains",
        bounds: Bounds,
        before: Array,
        linear_term: Array | None,
    ) -> None:
        """Change the plan in a state whose target has moved.

        `before` is the last input, linearised as the bounds are. Any `linear_term` ends g.
        """
        spans = self._layout.spans
        s = vector[: self._layout.linear]
        plan = vector[spans.plan]
        g = self.residual.dot(s)
        g = g if linear_term is None else np.append(g, linear_term)
        if self.objective.replans:
            target = s[spans.target]
            plan.reshape(-1, len(target))[:] = target
        plan += gains.solve(g) if self._by_qp else gains.gain.dot(g)
        if self.problem is not None:
            values = self.problem.values.dot(s)
            low, high = self.problem.range_after(before, bounds, vector[spans.excess])
            if not feasible(low - values, high - values):
                change = gains.limited.change(gains.gradient.dot(g), low - values, high - values)
                plan += change.values
                self.problem.note_active(vector[spans.active], change)

    def hessian_for(self, former: Array, latest: Array) -> Array:
        """Keep the former Hessian of the cost until the latest is half or double it.

        Stale gains cost a little optimality in a transient, and never the steady state. A modest
        change is met part of the way, so that a weight that jitters soon needs no new gains.
        """
        if not self.objective.replans:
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
        end = problem.end @ self.gain + self._planner.end
        return hessian @ self.gain + coupling + problem.end.T @ end

    @cached_property
    def limited(self) -> LimitedProblem:
        return LimitedProblem(self.qps, self._planner.solvers)

    @cached_property
    def _equality_problem(self) -> tuple[Array, Array, Nearest]:
        # The terminal rows are constant on the feasible set, and make the Hessian definite.
        rows = self._planner.terminal.rows
        basis = whiten(self._quadratic[0] + rows.T @ rows)
        conditions, mixing = np.linalg.qr((rows @ basis).T)
        return basis, np.linalg.inv(mixing.T), self._planner.solvers.nearest(conditions.T)

    def solve(self, g: Array) -> Array:
        """Return the change of the plan from the QP with the terminal condition alone."""
        basis, unmix, problem = self._equality_problem
        unconstrained = -basis @ (basis.T @ (self._quadratic[1] @ g))
        wanted = unmix @ (self._planner.required @ g - self._planner.terminal.rows @ unconstrained)
        size = np.abs(wanted).max() or 1.0  # the solver's tolerance is absolute
        point = problem.solve(wanted / size, wanted / size, reuse=False)
        if point is None:
            raise SolverFailure("the QP for the correction has no answer")
        return unconstrained + size * (basis @ point)
