"""One step of Algorithm 1, as a function from state to state."""

import math

import numpy as np

from .._checks import RUNAWAY, Array, warn
from .._costs.general import Cost
from .algebra import fused
from .descent import Descent
from .design import Design
from .equations import Equations
from .objectives import Objective, Replanning, SmallestCorrection
from .planner import Planner
from .qp import SolverFailure
from .state import Start, State, start_of
from .weights import correction_norm

_OVERRULED = 0.05  # an applied input this many spreads from the planned one ends the plan


class Algorithm:
    def __init__(self, design: Design) -> None:
        loop, settings = design.loop, design.settings
        self.design, self.loop, self.bounds = design, loop, settings.bounds
        self.equations = Equations(loop, settings.horizon, settings.feedback, _objective(design))
        self.layout = self.equations.layout
        self.descent = Descent(
            loop.rest[1][:, : loop.m].copy(), loop.scale, settings.step_size, self.bounds
        )
        self.planner = Planner(self.equations, design.terminal, settings.solver, self.bounds)
        self.observe = fused(self._observe_stacked, self.layout.size + loop.p + loop.loads)
        self.input_of = self.equations.input(self.layout.split(np.eye(self.layout.size)))

    def step(
        self, state: State, measured: Array, cost: Cost, applied: Array | None = None
    ) -> State:
        """Return the next state. `measured` is the outputs, then the disturbances."""
        start = state.start
        lead = start.lead if start and start.lead.any() else None
        if applied is not None:
            state = self._overruled(state, applied)
        if start or math.isnan(sum(measured.tolist())):
            state, measured = self._admit(state, measured)

        observed = self.observe(np.concatenate((state.vector, measured)))  # ê and the α-step
        vector, ahead = observed[: self.layout.size], observed[self.layout.size :]
        try:
            move, hessian = self.descent.move(ahead, cost, lead)  # the projected gradient step
            curvature, failures = self.planner.curvature(state.curvature, hessian), state.failures
            vector = self.planner.steer(vector, move, curvature, state.input)  # the β-step
        except SolverFailure as failure:
            curvature, failures = state.curvature, state.failures + 1
            warn(
                f"The QP solver failed ({failure}), so the controller follows its last feasible "
                "plan. `controller.solver_failures` counts these steps."
            )
        return State(
            vector, self._safe_input(vector, state.input), curvature, state.start, failures
        )

    def _observe_stacked(self, stacked: Array) -> Array:
        y, disturbance = np.split(stacked[self.layout.size :], [self.loop.p])
        parts = self.equations.observe(self.layout.split(stacked), y, disturbance)
        return np.concatenate([*parts, self.equations.target(parts)])

    def _safe_input(self, vector: Array, previous: Array) -> Array:
        """Return the plan's first input. It is finite and within its limits, come what may."""
        wanted = self.input_of.dot(vector)
        check_usable(wanted)
        if self.bounds is None:
            return wanted
        low, high = self.bounds.after(previous)
        safe, first = np.minimum(np.maximum(wanted, low), high), self.layout.spans.plan.start
        vector[first : first + len(safe)] += (safe - wanted) / self.loop.scale[: len(safe)]
        return safe

    def _overruled(self, state: State, applied: Array) -> State:
        """Put the input that really acted in the plan's place.

        Where it is clearly another, the plan restarts from holding it, so that nothing winds up.
        """
        vector, m = state.vector.copy(), self.loop.m
        plan = vector[self.layout.spans.plan].reshape(-1, m)
        difference = (applied - state.input) / self.loop.scale[:m]
        plan[0] += difference
        plan[1:] = np.where(np.abs(difference) > _OVERRULED, plan[0], plan[1:])
        return state._replace(vector=vector, input=applied)

    def _admit(self, state: State, measured: Array) -> tuple[State, Array]:
        start, seen = start_of(state, self.loop), 1.0 - np.isnan(measured)
        first, known = start.unseen * seen, np.where(seen, measured, 0.0)
        parts, measured = self.equations.admit(
            self.layout.split(state.vector), known, seen, first, start.state_unknown
        )
        left = Start(start.unseen - first, start.state_unknown, 0 * start.lead)
        return state._replace(vector=self.layout.join(parts), start=left.pending()), measured


def check_usable(u: Array) -> None:
    if not math.hypot(*u.tolist()) < RUNAWAY:
        raise ValueError(
            "The loop has diverged: the next input would not be a usable number. Use a smaller "
            "`step_size` or `feedback`, and check the cost and the readings."
        )


def _objective(design: Design) -> Objective:
    settings, terminal = design.settings, design.terminal
    if settings.replan:
        return Replanning(terminal, design.loop, design.exact)
    norm = None
    if settings.weights is not None:
        pieces = design.pieces()
        norm = correction_norm(
            settings.weights, design.loop, terminal, pieces, settings.order, design.exact
        )
    return SmallestCorrection(terminal, norm)
