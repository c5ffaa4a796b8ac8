"""One step in NumPy, from state to state: Algorithm 1, and what we add around it."""

import math

import numpy as np

from ..._checks import RUNAWAY, Array
from ..._costs.general import Cost
from ..._costs.preview import Outlook
from ..._runtime.thresholds import ABSURD, OVERRULED, STILL
from ..._solvers.qp import TOLERANCE, SolverFailure
from .. import algorithm_1
from ..design.design import Design
from ..limits import Bounds, Side
from ..state import Parts, State
from ..supervision.supervisor import MISMATCH, OK, SENSOR_LOST
from .parts import StepParts

DIVERGED = (
    "The loop has diverged: the next input would not be a usable number. Use a smaller "
    "`step_size` or `feedback`, and check the cost and the readings."
)


class Algorithm:
    """`_runtime/step.c` takes the same steps in C."""

    def __init__(self, design: Design, previews: bool = False) -> None:
        self.design = design
        self.previews = previews
        self.prediction = design.prediction
        self.curves = design.prediction.curves
        self.equations = design.equations
        self.layout = design.equations.layout
        self.optimiser = design.target_optimiser()
        self.planner = design.planner(previews)

    def step(
        self,
        state: State,
        measured: Array,
        cost: Cost,
        applied: Array | None = None,
        outlook: Outlook | None = None,
    ) -> State:
        """Return the next state. `measured` is the outputs, then the disturbances."""
        measured = self._usable(state, measured)
        parts = self._parts(state, measured, applied, outlook)
        try:
            vector, wanted = algorithm_1.step(parts, measured[: self.prediction.p], cost)
            after = State(vector, parts.hessian)
        except SolverFailure:  # the shifted plan is followed
            after = State(parts.vector, state.hessian)
            wanted = parts.first_input(parts.vector)
        s = self.layout.split(after.vector)
        self._supervise(after.vector, measured, parts.predict_steady_state(parts.vector))
        if after.vector is parts.vector:
            s.failures[:] += 1
        elif len(s.free_target):
            s.free_target[:] = parts.free_target
        s.drift[:] = 0.0
        self._apply(s, wanted)
        return after

    def coast(self, state: State, measured: Array, applied: Array | None) -> State:
        """Return the next state of a design that is not in use: it only keeps its estimates."""
        measured = self._usable(state, measured)
        parts = self._parts(state, measured, applied, None)
        s = self.layout.split(parts.vector)
        s.target[:] = s.plan[: len(s.target)]
        s.plan.reshape(-1, len(s.target))[:] = s.target
        alpha = parts.alpha_step(parts.estimate_noise(measured[: self.prediction.p]))
        s.status[:] = SENSOR_LOST if self._has_lost_a_sensor(s, measured) else OK
        s.watch[:] = 0.0  # the plant is not this design's now
        s.divergence[:] = s.ramp[:] = s.drift[:] = s.excess[:] = s.active[:] = 0.0
        wanted = parts.first_input(alpha)
        check_usable(wanted)
        s.input[:] = self.curves.in_user_units(wanted)
        return State(alpha, state.hessian)

    def _usable(self, state: State, measured: Array) -> Array:
        """Return the linearised readings, with NaN for any that are absurd."""
        prediction = self.prediction
        origin = np.append(prediction.origin[prediction.m :], prediction.disturbance_origin)
        scale = np.append(prediction.scale[prediction.m :], prediction.disturbance_scale)
        last = state.vector[self.layout.spans.readings]
        measured = prediction.output_curves.linearised(measured)
        absurd = np.abs(measured - origin) > ABSURD * (scale + np.abs(last - origin))
        return np.where(absurd, np.nan, measured)

    def _parts(
        self, state: State, measured: Array, applied: Array | None, outlook: Outlook | None
    ) -> StepParts:
        own = State(state.vector.copy(), state.hessian)
        if applied is not None:
            self.overrule(self.layout.split(own.vector), applied)
        disturbances = measured[self.prediction.p :]
        return StepParts(self.design, self.optimiser, self.planner, own, disturbances, outlook)

    def _has_lost_a_sensor(self, s: Parts, measured: Array) -> bool:
        timeout = self.design.sensor_timeout
        s.missing[:] = np.minimum(s.missing + 1, timeout) * np.isnan(measured)
        return bool(s.missing.max() >= timeout)

    def _straight_move(self, before: Array, after: Array) -> Array:
        change = self.curves.linearised(after) - self.curves.linearised(before)
        return change / self.prediction.scale[: len(before)]

    def overrule(self, s: Parts, u: Array) -> None:
        """Put another input in the plan's place.

        Where it is clearly another, the plan restarts from holding it, so that nothing winds up.
        """
        plan = s.plan.reshape(-1, len(u))
        difference = self._straight_move(s.input, u)
        plan[0] += difference
        plan[1:] = np.where(np.abs(difference) > OVERRULED, plan[0], plan[1:])
        s.input[:] = u

    def _supervise(self, vector: Array, measured: Array, z_hat: Array) -> None:
        design = self.design
        s = self.layout.split(vector)
        m = self.prediction.m
        p = self.prediction.p
        limits = Bounds(s.low, s.high, s.rates).linearised(self.curves)
        faulty = False
        if design.supervisor:
            near = STILL * self.prediction.scale[:m]
            sides = 1.0 * (s.input >= s.high[:m] - near) - (s.input <= s.low[:m] + near)
            design.supervisor.update(
                s.watch,
                np.r_[self.curves.linearised(s.input), measured[p:], measured[:p]],
                np.array([z_hat[m:], np.clip(s.free_target, limits.low[m:], limits.high[m:])]),
                sides,
                bool(s.divergence[1]),
            )
            faulty = s.watch[design.supervisor.spans.fault][0] != 0
        if len(design.modes.growth):
            self._watch_divergence(s, design.modes.growth.dot(vector[: self.layout.linear]), limits)
        lost = self._has_lost_a_sensor(s, measured)
        s.status[:] = SENSOR_LOST if lost else MISMATCH if faulty else OK

    def _watch_divergence(self, s: Parts, growth: Array, limits: Bounds) -> None:
        """Count the samples in which a mode grows under any input within the limits."""
        prediction = self.prediction
        least, most = growth + self.design.modes.pushes(limits, prediction.origin, prediction.scale)
        in_manual = (least == most).all()
        diverges = ((least > 0) | (most < 0)).any() and not in_manual
        longest = self.design.dominant_time
        s.divergence[0] = np.clip(s.divergence[0] + (1 if diverges else -1), 0, longest)
        if s.divergence[0] in (0, longest):
            s.divergence[1] = s.divergence[0] > 0

    def _onto_limits(self, s: Parts, u: Array) -> Array:
        """An input that the solver cannot tell from a limit is that limit: a shut valve gets 0."""
        m = len(u)
        near = TOLERANCE * self.prediction.scale[:m]
        for limit in (s.high[:m], s.low[:m]):
            u = np.where(np.abs(u - limit) <= near, limit, u)
        return u

    def _apply(self, s: Parts, wanted: Array) -> None:
        """Take the plan's first input. It is finite and within its limits, come what may."""
        before = s.input.copy()
        fallback = self.design.settings.fallback
        check_usable(wanted)
        wanted = self._onto_limits(s, self.curves.in_user_units(wanted))
        low, high = Bounds(s.low, s.high, s.rates).after(before)
        s.input[:] = np.minimum(np.maximum(wanted, low), high)
        s.plan[: len(wanted)] += self._straight_move(wanted, s.input)
        if fallback is not None and s.status[0] != OK:
            s.ramp[:] = self.design.dominant_time
            self.overrule(s, np.clip(before if isinstance(fallback, str) else fallback, low, high))
        elif s.ramp[0] > 0:
            self.overrule(s, np.clip(before + (s.input - before) / s.ramp[0], low, high))
            s.ramp[:] -= 1
        if self.planner.problem:
            self._note_active_inputs(s, before)

    def _note_active_inputs(self, s: Parts, before: Array) -> None:
        m = len(before)
        near = STILL * self.prediction.scale[:m]
        sides = Side.LOW * (s.input <= s.low[:m] + near) + Side.HIGH * (
            s.input >= s.high[:m] - near
        )
        sides += Side.RATE * (np.abs(s.input - before) >= s.rates * (1 - STILL))
        s.active[:m] = s.active[:m].astype(int) | sides


def check_usable(u: Array) -> None:
    if not math.hypot(*u.tolist()) < RUNAWAY:
        raise ValueError(DIVERGED)
