"""The β-step: steer the plan to the new target, in closed form or through CasADi's QP."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._checks import Array
from .algebra import fused
from .confinement import Confinement
from .descent import square_root
from .equations import Equations
from .limits import Bounds
from .objectives import Tuning, yardstick
from .qp import Nearest, SolverFailure, Solvers, whiten
from .stages import StagedProblem, admitted
from .terminal import Terminal

FRESH, MODEST, PART_WAY = 2.0, 3.0, 0.6  # see `Planner.curvature`
_REMEMBERED_GAINS = 8


class Planner:
    def __init__(
        self, equations: Equations, terminal: Terminal, solver: str, bounds: Bounds | None
    ) -> None:
        self.equations, self.terminal = equations, terminal
        self.objective, self._layout = equations.objective, equations.layout
        self.confinement = None
        if bounds is not None:
            self.confinement = Confinement(equations, terminal, bounds)
            confinement, split = self.confinement, self._layout.split
            self._values = fused(
                lambda vector: confinement.values(split(vector)), self._layout.size
            )
        self.closed_form = bounds is None and solver == "pinv"
        shapes = self.confinement.shapes if self.confinement else [terminal.rows.shape]
        self.solvers = Solvers([] if self.closed_form else shapes)
        self.aim = fused(self._aim_stacked, self._layout.size + equations.loop.m)
        self._gains: dict[bytes, Gains] = {}
        self._fresh_enough: tuple[bytes, Array | None] = b"", None

    def _aim_stacked(self, stacked: Array) -> Array:
        size = self._layout.size
        parts, gap = self.equations.aim(self._layout.split(stacked[:size]), stacked[size:])
        return np.concatenate([*parts, gap])

    def curvature(self, former: Array, latest: Array) -> Array:
        """Keep the former curvature until the latest is half or double it.

        Stale gains cost a little optimality in a transient, and never the steady state. A modest
        change is met part of the way, so that a weight that jitters soon needs no new gains.
        """
        if not self.objective.replans:
            return former
        key, (seen, served) = latest.tobytes(), self._fresh_enough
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

    def gains(self, curvature: Array) -> "Gains":
        key = curvature.tobytes()
        if key not in self._gains:
            if len(self._gains) >= _REMEMBERED_GAINS:
                del self._gains[next(iter(self._gains))]
            self._gains[key] = Gains(self, curvature)
        return self._gains[key]

    def steer(self, vector: Array, move: Array, curvature: Array, previous: Array) -> Array:
        """Return the state's vector with the new target and plan; `previous` is the last input."""
        gains, plan = self.gains(curvature), self._layout.spans.plan
        aimed = self.aim(np.concatenate((vector, move)))
        vector, gap = aimed[: self._layout.size], aimed[self._layout.size :]
        if self.confinement is None and not self.closed_form:
            vector[plan] += gains.solve(gap)
            return vector
        vector[plan] += gains.gain.dot(gap)
        if self.confinement is not None:
            values, (low, high) = self._values(vector), self.confinement.range_after(previous)
            low, high = low - values, high - values
            if not admitted(low, high):
                vector[plan] += gains.limited_problem.change(gains.slope(aimed), low, high)
        return vector


def _within(curvature: Array, middle: Array, reach: Array) -> bool:
    return not (abs(curvature - middle) > reach).any()


class Gains:
    """Everything in the β-step that depends on the cost's curvature, made when first needed."""

    def __init__(self, planner: Planner, curvature: Array) -> None:
        self._planner, self._curvature = planner, curvature
        self._floored = planner.objective.floored(curvature)

    @cached_property
    def gain(self) -> Array:
        try:
            return self._planner.objective.gain(self._floored)
        except SolverFailure:  # the cost is not convex here
            root = square_root(self._floored)
            self._floored = self._planner.objective.floored(root.T @ root)
            return self._planner.objective.gain(self._floored)

    @cached_property
    def tuning(self) -> Tuning:
        return Tuning(self.gain, *self._planner.objective.quadratic(self._floored))

    def band(self, factor: float) -> tuple[Array, Array]:
        """Return the middle and the reach of the curvatures within a factor of this one."""
        return (factor + 1 / factor) / 2 * self._curvature, (factor - 1 / factor) / 2 * yardstick(
            self._floored
        )

    @cached_property
    def fresh(self) -> tuple[Array, Array]:
        return self.band(FRESH)

    @cached_property
    def limited_problem(self) -> StagedProblem:
        assert self._planner.confinement is not None
        return StagedProblem(self._planner.confinement.stages(self.tuning), self._planner.solvers)

    @cached_property
    def slope(self) -> Callable[[Array], Array]:
        confinement, layout = self._planner.confinement, self._planner.equations.layout
        assert confinement is not None

        def of_stacked(aimed: Array) -> Array:
            return confinement.slope(layout.split(aimed), aimed[layout.size :], self.tuning)

        return fused(of_stacked, layout.size + self.gain.shape[1])

    @cached_property
    def _equality_problem(self) -> tuple[Array, Array, Nearest]:
        # The terminal rows are constant on the feasible set, and make the Hessian definite.
        rows = self._planner.terminal.rows
        basis = whiten(self.tuning.hessian + rows.T @ rows)
        conditions, mixing = np.linalg.qr((rows @ basis).T)
        return basis, np.linalg.inv(mixing.T), self._planner.solvers.nearest(conditions.T)

    def solve(self, gap: Array) -> Array:
        """Return the change of the plan from the QP with the terminal condition alone."""
        basis, unmix, problem = self._equality_problem
        unconstrained = -basis @ (basis.T @ (self.tuning.coupling @ gap))
        wanted = unmix @ (
            self._planner.objective.required @ gap - self._planner.terminal.rows @ unconstrained
        )
        size = np.abs(wanted).max() or 1.0  # the solver's tolerance is absolute
        point = problem.solve(wanted / size, wanted / size, reuse=False)
        if point is None:
            raise SolverFailure("the QP for the correction has no answer")
        return unconstrained + size * (basis @ point)
