"""One step of Algorithm 1 in NumPy, as a function from state to state. Start reading here."""

import math

import numpy as np

from .._checks import RUNAWAY, Array
from .._costs.general import Cost
from .._solvers.qp import SolverFailure
from .constraints import REPLANNED_TERMINAL_WEIGHT, TERMINAL_WEIGHT, Constraints
from .design import Design
from .limits import Bounds
from .planner import Planner
from .state import AugmentedState, State
from .target import TargetOptimiser

OVERRULED = (
    0.05  # an applied input this many standard deviations from the planned one ends the plan
)

DIVERGED = (
    "The loop has diverged: the next input would not be a usable number. Use a smaller "
    "`step_size` or `feedback`, and check the cost and the readings."
)


class Algorithm:
    """Estimate, then target, then plan. `_runtime/step.c` takes the same steps in C."""

    def __init__(self, design: Design) -> None:
        settings, prediction, bounds = design.settings, design.prediction, design.settings.bounds
        self.design, self.prediction = design, prediction
        self.equations, self.layout = design.equations, design.equations.layout
        self.optimiser = TargetOptimiser(
            prediction.rest[1][:, : prediction.m].copy(),
            prediction.scale,
            settings.step_size,
            bounds,
        )
        weight = REPLANNED_TERMINAL_WEIGHT if settings.replan else TERMINAL_WEIGHT
        constraints = bounds and Constraints(self.equations, design.terminal, bounds, weight)
        self.planner = Planner(
            self.equations, design.terminal, design.objective, constraints, design.solver
        )

    def step(
        self, state: State, measured: Array, cost: Cost, applied: Array | None = None
    ) -> State:
        """Return the next state. `measured` is the outputs, then the disturbances."""
        vector, hessian = state.vector.copy(), state.hessian
        s = self.layout.split(vector)
        if applied is not None:
            self._overrule(s, applied)
        self._estimate(vector, s, measured)  # ê and the α-step
        shifted, bounds = vector.copy(), Bounds(s.low, s.high, s.rates)
        try:
            anchor = self.equations.target.dot(vector[: self.layout.linear])
            move, latest = self.optimiser.move(anchor, cost, bounds, s.drift)  # the gradient step
            s.target[:] += move
            hessian = self.planner.hessian_for(hessian, latest)
            self.planner.steer(vector, hessian, bounds)  # the β-step
        except SolverFailure:
            vector[:], hessian = shifted, state.hessian
            s.failures[:] += 1
        s.drift[:] = 0.0
        self._apply(vector, s, bounds)
        return State(vector, hessian)

    def _overrule(self, s: AugmentedState, u: Array) -> None:
        """Put another input in the plan's place.

        Where it is clearly another, the plan restarts from holding it, so that nothing winds up.
        """
        plan, difference = (
            s.plan.reshape(-1, len(u)),
            (u - s.input) / self.prediction.scale[: len(u)],
        )
        plan[0] += difference
        plan[1:] = np.where(np.abs(difference) > OVERRULED, plan[0], plan[1:])
        s.input[:] = u

    def _estimate(self, vector: Array, s: AugmentedState, measured: Array) -> None:
        equations, prediction, linear = (
            self.equations,
            self.prediction,
            vector[: self.layout.linear],
        )
        m, p, seen = prediction.m, prediction.p, ~np.isnan(measured)
        first = s.unseen * seen
        s.unseen[:] -= first
        s.readings[seen] = measured[seen]
        disturbance = (
            s.readings[p:] - prediction.disturbance_origin
        ) / prediction.disturbance_scale
        if first.any():
            linear += equations.first_disturbance.dot(first[p:] * (disturbance - s.disturbance))
        s.disturbance[:] = disturbance
        if first.any():
            error = s.readings[:p] - (equations.output + equations.expected_noise).dot(linear)
            linear += equations.first_reading[int(s.state_unknown[0])].dot(first[:p] * error)
        noise = s.readings[:p] - equations.output.dot(linear)
        s.noise[:] = np.where(seen[:p], noise, equations.expected_noise.dot(linear))
        linear[: len(equations.advance)] = equations.advance.dot(linear)
        s.plan[:-m] = s.plan[m:]

    def _apply(self, vector: Array, s: AugmentedState, bounds: Bounds) -> None:
        """Take the plan's first input. It is finite and within its limits, come what may."""
        wanted = self.equations.input.dot(vector[: self.layout.linear])
        check_usable(wanted)
        low, high = bounds.after(s.input)
        s.input[:] = np.minimum(np.maximum(wanted, low), high)
        s.plan[: len(wanted)] += (s.input - wanted) / self.prediction.scale[: len(wanted)]


def check_usable(u: Array) -> None:
    if not math.hypot(*u.tolist()) < RUNAWAY:
        raise ValueError(DIVERGED)
