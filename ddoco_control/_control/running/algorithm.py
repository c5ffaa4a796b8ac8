"""One step of Algorithm 1 in NumPy, as a function from state to state. Start reading here."""

import math

import numpy as np

from ..._checks import RUNAWAY, Array
from ..._costs.general import Cost, expand
from ..._costs.preview import Outlook
from ..._costs.quadratic import with_linear
from ..._runtime.thresholds import BIAS_RATE, FARTHEST, OVERRULED, STILL
from ..._solvers.qp import SolverFailure
from ..design.design import Design
from ..limits import Bounds
from ..planning.constraints import REPLANNED_TERMINAL_WEIGHT, TERMINAL_WEIGHT, Constraints, Rule
from ..planning.objectives import Pulling
from ..planning.planner import PlanGains, Planner
from ..planning.straightening import planned_changes
from ..planning.target import MARGIN, TargetOptimiser
from ..state import Parts, State
from ..supervision.supervisor import MISMATCH, OK, SENSOR_LOST

_UNSTABLE_MARGIN = 0.1  # of an input's range, kept in hand to hold an unstable plant at its target

DIVERGED = (
    "The loop has diverged: the next input would not be a usable number. Use a smaller "
    "`step_size` or `feedback`, and check the cost and the readings."
)


def _grows(design: Design) -> bool:
    return design.feedback.holds_plant and design.identified.model.dynamics.grows


def _optimiser(design: Design) -> TargetOptimiser:
    prediction = design.prediction
    input_margin = _UNSTABLE_MARGIN if _grows(design) else MARGIN
    return TargetOptimiser(
        prediction.rest[1][:, : prediction.m].copy(),
        prediction.scale,
        design.settings.step_size,
        design.settings.bounds,
        np.repeat([input_margin, MARGIN], [prediction.m, prediction.p]),
        prediction.curves,
    )


def _planner(design: Design, previews: bool) -> Planner:
    objective = design.objective(previews)
    # An unstable plant that does not end near rest may be lost.
    weight = TERMINAL_WEIGHT
    if objective.replans and not _grows(design):
        weight = 0.0 if design.briskness else REPLANNED_TERMINAL_WEIGHT
    rule = Rule(hard=not design.feedback.estimates_state, resting=not previews, previews=previews)
    bounds = design.settings.bounds
    constraints = bounds and Constraints(design.equations, design.terminal, bounds, weight, rule)
    return Planner(design.equations, design.terminal, objective, constraints, design.solver)


class Algorithm:
    """Estimate, then target, then plan. `_runtime/step.c` takes the same steps in C."""

    def __init__(self, design: Design, previews: bool = False) -> None:
        self.design = design
        self.previews = previews
        self.prediction = design.prediction
        self.curves = design.prediction.curves
        self.equations = design.equations
        self.layout = design.equations.layout
        self.optimiser = _optimiser(design)
        self.planner = _planner(design, previews)
        self.pulled = isinstance(self.planner.objective, Pulling)
        self.unpriced = self.equations.target - self.equations.anchor
        self.backoff = design.backoff if design.settings.confidence else None

    def step(
        self,
        state: State,
        measured: Array,
        cost: Cost,
        applied: Array | None = None,
        outlook: Outlook | None = None,
    ) -> State:
        """Return the next state. `measured` is the outputs, then the disturbances."""
        vector = state.vector.copy()
        hessian = state.hessian
        s = self.layout.split(vector)
        linear = vector[: self.layout.linear]
        measured = self._straight_readings(measured)
        if applied is not None:
            self.overrule(s, applied)
        self._estimate(vector, s, measured)  # ê and the α-step
        self._forecast(s, measured, outlook)
        anchor = self.equations.anchor.dot(linear)
        self._supervise(linear, s, measured, anchor)
        shifted = vector.copy()
        cost, bounds = self._ahead(s, cost, outlook)
        bounds = self.planned_bounds(bounds, s.input)
        try:
            at_end = self.target_bounds(linear, bounds)
            move, latest, free = self.optimiser.move(anchor, cost, at_end, s.drift)
            self.note_free_target(s, anchor, free)
            s.target[:] += move  # the projected gradient step
            hessian = self.planner.hessian_for(hessian, latest)
            gains, ahead = self._gains(linear, hessian, cost, outlook)
            if self.pulled:
                ahead = self.optimiser.pull(anchor, move, free, at_end)
            before = self.curves.straightened(s.input)
            self.planner.steer(vector, gains, bounds, before, ahead)  # the β-step
        except SolverFailure:
            vector[:] = shifted
            hessian = state.hessian
            s.failures[:] += 1
        s.drift[:] = 0.0
        self._apply(linear, s)
        return State(vector, hessian)

    def coast(self, state: State, measured: Array, applied: Array | None) -> State:
        """Return the next state of a design that is not in use: it only keeps its estimates."""
        vector = state.vector.copy()
        s = self.layout.split(vector)
        measured = self._straight_readings(measured)
        if applied is not None:
            self.overrule(s, applied)
        s.target[:] = s.plan[: len(s.target)]
        s.plan.reshape(-1, len(s.target))[:] = s.target
        self._estimate(vector, s, measured)
        self._forecast(s, measured, None)
        s.status[:] = SENSOR_LOST if self._has_lost_a_sensor(s, measured) else OK
        s.watch[:] = 0.0  # the plant is not this design's now
        s.escape[:] = s.ramp[:] = s.drift[:] = 0.0
        wanted = self.equations.input.dot(vector[: self.layout.linear])
        check_usable(wanted)
        s.input[:] = self.curves.in_user_units(wanted)
        return State(vector, state.hessian)

    def _has_lost_a_sensor(self, s: Parts, measured: Array) -> bool:
        timeout = self.design.sensor_timeout
        s.missing[:] = np.minimum(s.missing + 1, timeout) * np.isnan(measured)
        return bool(s.missing.max() >= timeout)

    def note_free_target(self, s: Parts, anchor: Array, move: Array) -> None:
        if len(s.free_target):
            s.free_target[:] = (anchor + self.optimiser.basis.dot(move))[len(move) :]

    def _straight_readings(self, measured: Array) -> Array:
        return self.prediction.output_curves.straightened(measured)

    def _straight_move(self, before: Array, after: Array) -> Array:
        change = self.curves.straightened(after) - self.curves.straightened(before)
        return change / self.prediction.scale[: len(before)]

    def planned_bounds(self, bounds: Bounds, u: Array) -> Bounds:
        """Return each planned sample's limits: straightened, and drawn in for their confidence."""
        bounds = bounds.straightened(self.curves, u)
        if self.backoff is None:
            return bounds
        inset = np.pad(self.backoff, ((0, 0), (self.prediction.m, 0)))
        inset = np.minimum(inset, (bounds.high - bounds.low) / 2)
        return Bounds(bounds.low + inset, bounds.high - inset, bounds.rates)

    def target_bounds(self, linear: Array, bounds: Bounds) -> Bounds:
        """Return the limits at the last sample, for the target as the cost sees it."""
        low, high = (np.atleast_2d(bound)[-1] - self.unpriced.dot(linear) for bound in bounds[:2])
        return Bounds(low, high, bounds.rates)

    def overrule(self, s: Parts, u: Array) -> None:
        """Put another input in the plan's place.

        Where it is clearly another, the plan restarts from holding it, so that nothing winds up.
        """
        plan = s.plan.reshape(-1, len(u))
        difference = self._straight_move(s.input, u)
        plan[0] += difference
        plan[1:] = np.where(np.abs(difference) > OVERRULED, plan[0], plan[1:])
        s.input[:] = u

    def _estimate(self, vector: Array, s: Parts, measured: Array) -> None:
        equations = self.equations
        prediction = self.prediction
        linear = vector[: self.layout.linear]
        m = prediction.m
        p = prediction.p
        seen = ~np.isnan(measured)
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

    def _forecast(self, s: Parts, measured: Array, outlook: Outlook | None) -> None:
        """Take a preview's disturbances, less the lasting error of the earlier ones."""
        prediction = self.prediction
        s.forecast[:] = 0.0
        if outlook is None or outlook.disturbances is None:
            s.bias[:] = 0.0
            s.predicted[:] = 0.0
            return
        error = np.nan_to_num(measured[prediction.p :] - s.predicted[:-1] - s.bias)
        s.bias[:] += BIAS_RATE * s.predicted[-1] * error
        s.predicted[:] = *outlook.disturbances[:, 0], 1.0
        scaled = (
            outlook.disturbances.T + s.bias - prediction.disturbance_origin
        ) / prediction.disturbance_scale
        s.disturbance[:] = scaled[-1]
        s.forecast[:] = (scaled - scaled[-1]).ravel()

    def _ahead(self, s: Parts, cost: Cost, outlook: Outlook | None) -> tuple[Cost, Bounds]:
        """Return the cost at the end of the horizon, and the limits along it."""
        if outlook is None:
            return cost, Bounds(s.low, s.high, s.rates)
        m = self.prediction.m
        low, high = (np.tile(b, (self.equations.horizon + 1, 1)) for b in (s.low, s.high))
        low[:, m:] = outlook.low.T
        high[:, m:] = outlook.high.T
        last = (
            outlook.cost
            if outlook.linear is None
            else with_linear(outlook.cost, m, outlook.linear[:, -1])
        )
        return last, Bounds(low, high, s.rates)

    def _gains(
        self, linear: Array, hessian: Array, cost: Cost, outlook: Outlook | None
    ) -> tuple[PlanGains, Array | None]:
        """Return the planner's gains, and what a preview adds to its g."""
        gains = self.planner.gains(hessian)
        m = self.prediction.m
        scale = self.prediction.scale
        if outlook is None:
            return gains, None
        z = self.curves.in_user_units(self.equations.anchor.dot(linear))
        last, latest = expand(cost, z, m, scale)
        if outlook.linear is not None:
            changes = outlook.linear - outlook.linear[:, -1:]
        else:
            gradients, hessians = map(
                np.array,
                zip(*(expand(one, z, m, scale) for one in outlook.costs or ()), strict=True),
            )
            changes = (gradients - last).T
            gains = gains if (hessians == latest).all() else PlanGains(self.planner, hessians)
        changes = planned_changes(self.curves, m, z, last, latest, changes)
        along = last / self.curves.slopes(z) @ self.optimiser.basis
        # Prices alone would ask for moves without end, so the floor under the weights rises.
        steepest = max(np.abs(changes[:m] * scale[:m, None]).max(), np.abs(along).max())
        return gains, np.append(changes, along) / max(gains.unit, steepest / FARTHEST)

    def _supervise(self, linear: Array, s: Parts, measured: Array, anchor: Array) -> None:
        design = self.design
        m = self.prediction.m
        p = self.prediction.p
        faulty = False
        if design.supervisor:
            near = STILL * self.prediction.scale[:m]
            sides = 1.0 * (s.input >= s.high[:m] - near) - (s.input <= s.low[:m] + near)
            design.supervisor.update(
                s.watch,
                np.r_[self.curves.straightened(s.input), measured[p:], measured[:p]],
                np.array([anchor[m:], s.free_target]),
                sides,
            )
            faulty = s.watch[design.supervisor.spans.fault][0] != 0
        growth, reach = design.unstable_modes
        if len(growth):
            limits = Bounds(s.low, s.high, s.rates).straightened(self.curves)
            ends = np.array(limits[:2])[:, None, :m] - self.prediction.origin[:m]
            pushes = reach * np.where(reach == 0, 0.0, ends)
            least, most = (
                growth.dot(linear) + side(pushes, axis=0).sum(axis=1) for side in (np.min, np.max)
            )
            s.escape[0] = np.clip(
                s.escape[0] + (1 if (least > 0).any() or (most < 0).any() else -1),
                0,
                design.dominant_time,
            )
            s.escape[1] = (
                s.escape[0] > 0 if s.escape[0] in (0, design.dominant_time) else s.escape[1]
            )
        lost = self._has_lost_a_sensor(s, measured)
        s.status[:] = SENSOR_LOST if lost else MISMATCH if faulty else OK

    def _apply(self, linear: Array, s: Parts) -> None:
        """Take the plan's first input. It is finite and within its limits, come what may."""
        wanted = self.equations.input.dot(linear)
        before = s.input.copy()
        fallback = self.design.settings.fallback
        check_usable(wanted)
        wanted = self.curves.in_user_units(wanted)
        low, high = Bounds(s.low, s.high, s.rates).after(before)
        s.input[:] = np.minimum(np.maximum(wanted, low), high)
        s.plan[: len(wanted)] += self._straight_move(wanted, s.input)
        if fallback is not None and s.status[0] != OK:
            s.ramp[:] = self.design.dominant_time
            self.overrule(s, np.clip(before if isinstance(fallback, str) else fallback, low, high))
        elif s.ramp[0] > 0:
            self.overrule(s, np.clip(before + (s.input - before) / s.ramp[0], low, high))
            s.ramp[:] -= 1


def check_usable(u: Array) -> None:
    if not math.hypot(*u.tolist()) < RUNAWAY:
        raise ValueError(DIVERGED)
