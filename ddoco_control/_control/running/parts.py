"""The parts that `algorithm_1.step` calls. With the paper's options each is the paper's formula."""

import numpy as np

from ..._checks import Array, sample
from ..._costs.general import Cost, expand
from ..._costs.preview import Outlook
from ..._costs.quadratic import QuadraticCost, with_linear
from ..._runtime.thresholds import BIAS_RATE, FARTHEST
from ..design.design import Design
from ..limits import Bounds
from ..planning.linearising import planned_changes
from ..planning.planner import PlanGains, Planner
from ..planning.target import TargetOptimiser
from ..state import Parts, State


class StepParts:
    """The parts of one step. They work on a copy of the state, and hand on what the next needs."""

    def __init__(
        self,
        design: Design,
        optimiser: TargetOptimiser,
        planner: Planner,
        state: State,
        disturbances: Array,
        outlook: Outlook | None,
    ) -> None:
        self._design = design
        self._equations = design.equations
        self._optimiser = optimiser
        self._planner = planner
        self._disturbances = disturbances
        self._outlook = outlook
        self.vector, self.hessian = state  # after the α-step, the vector is α
        self._s = design.equations.layout.split(self.vector)
        self._linear = self.vector[: design.equations.layout.linear]
        self.free_target = self._s.free_target  # what the outputs' would be with no limits
        self._multipliers: Array | None = None

    def estimate_noise(self, y: Array) -> Array:
        """A lost reading gives what the estimator expects, and a first one starts the estimator."""
        equations = self._equations
        prediction = equations.prediction
        s = self._s
        linear = self._linear
        p = prediction.p
        measured = np.append(y, self._disturbances)
        seen = ~np.isnan(measured)
        first = s.unseen * seen
        s.unseen[:] -= first
        s.readings[seen] = measured[seen]
        disturbance = s.readings[p:] - prediction.disturbance_origin
        disturbance /= prediction.disturbance_scale
        if first.any():
            linear += equations.first_disturbance.dot(first[p:] * (disturbance - s.disturbance))
        s.disturbance[:] = disturbance
        if first.any():
            error = s.readings[:p] - (equations.output + equations.expected_noise).dot(linear)
            linear += equations.first_reading[int(s.state_unknown[0])].dot(first[:p] * error)
        noise = s.readings[:p] - equations.output.dot(linear)
        return np.where(seen[:p], noise, equations.expected_noise.dot(linear))

    def alpha_step(self, e_hat: Array) -> Array:
        """The estimator, if there is one, also learns from ê."""
        s = self._s
        advance = self._equations.advance
        m = len(s.target)
        s.noise[:] = e_hat
        self._linear[: len(advance)] = advance.dot(self._linear)
        s.plan[:-m] = s.plan[m:]
        self._take_forecast()
        return self.vector

    def predict_steady_state(self, alpha: Array) -> Array:
        """Return ẑ^μ, with the loads as the cost sees them."""
        return self._equations.z_hat.dot(alpha[: len(self._linear)])

    def gradient_step(self, z_hat: Array, cost: Cost) -> Array:
        """Return zˢ, within the limits. With a preview, the cost and the limits are its last."""
        optimiser = self._optimiser
        s = self._s
        self._cost, limits = _previewed(s, cost, self._outlook)
        self._bounds = planned_bounds(self._design, limits, s.input)
        at_end = target_bounds(self._design, self._linear, self._bounds)
        if self._design.settings.gradient_step is None:
            descent = optimiser.move(z_hat, self._cost, at_end, s.drift)
        else:
            descent = optimiser.move(z_hat, self._distance_to_own_step(z_hat), at_end)
            descent = descent._replace(hessian=optimiser.expansion(self._cost, z_hat).hessian)
        s.excess[:] = descent.excess
        s.active[:] = descent.active
        self.free_target = optimiser.outputs_after(z_hat, descent.free)
        self.hessian = self._planner.hessian_for(self.hessian, descent.hessian)
        if self._planner.objective.multipliers:
            self._multipliers = optimiser.multipliers(z_hat, descent, at_end)
        return z_hat + optimiser.basis.dot(descent.move)

    def beta_step(self, alpha: Array, z_s: Array) -> Array:
        """Return the change of the target and the plan."""
        layout = self._equations.layout
        after = alpha.copy()
        move = self._optimiser.move_for(z_s - self.predict_steady_state(alpha))
        after[layout.spans.target] += move
        gains = self._planner.gains(self.hessian)
        linear_term = self._multipliers
        if self._outlook is not None:
            gains, linear_term = self._along_preview(z_s, gains, self._outlook)
        before = self._equations.prediction.curves.linearised(self._s.input)
        self._planner.steer(after, gains, self._bounds, before, linear_term)
        self._s.active[:] = after[layout.spans.active]
        beta = np.zeros(len(alpha))
        beta[: layout.linear] = after[: layout.linear] - alpha[: layout.linear]
        return beta

    def first_input(self, trajectory: Array) -> Array:
        """The feedback, if there is one, adds its share."""
        return self._equations.input.dot(trajectory[: len(self._linear)])

    def _distance_to_own_step(self, z_hat: Array) -> Cost:
        """Return the cost whose best steady state is the projection of the user's own target."""
        own_step = self._design.settings.gradient_step
        assert own_step is not None
        record = self._design.record
        m = len(record.inputs)
        z = self._equations.prediction.curves.in_user_units(z_hat).copy()
        labels = record.input_labels + record.output_labels
        wanted = sample(own_step(z, self._cost), labels, "the result of `gradient_step`")
        return QuadraticCost(output_target=wanted[m:], input_target=wanted[:m], input_weight=1.0)

    def _take_forecast(self) -> None:
        """Take a preview's disturbances, less the lasting error of the earlier ones."""
        prediction = self._equations.prediction
        s = self._s
        outlook = self._outlook
        s.forecast[:] = 0.0
        if outlook is None or outlook.disturbances is None:
            s.bias[:] = 0.0
            s.predicted[:] = 0.0
            return
        error = np.nan_to_num(self._disturbances - s.predicted[:-1] - s.bias)
        s.bias[:] += BIAS_RATE * s.predicted[-1] * error
        s.predicted[:] = *outlook.disturbances[:, 0], 1.0
        scaled = outlook.disturbances.T + s.bias - prediction.disturbance_origin
        scaled /= prediction.disturbance_scale
        s.disturbance[:] = scaled[-1]
        s.forecast[:] = (scaled - scaled[-1]).ravel()

    def _along_preview(
        self, z_s: Array, gains: PlanGains, outlook: Outlook
    ) -> tuple[PlanGains, Array]:
        """Return the planner's gains, and the gradients that make its linear term."""
        prediction = self._equations.prediction
        curves = prediction.curves
        m = prediction.m
        scale = prediction.scale
        z = curves.in_user_units(z_s)
        last, latest = expand(self._cost, z, m, scale)
        if outlook.linear is not None:
            changes = outlook.linear - outlook.linear[:, -1:]
        else:
            expansions = [expand(one, z, m, scale) for one in outlook.costs or ()]
            gradients, hessians = map(np.array, zip(*expansions, strict=True))
            changes = (gradients - last).T
            gains = gains if (hessians == latest).all() else PlanGains(self._planner, hessians)
        changes = planned_changes(curves, m, z, last, latest, changes)
        along = last / curves.slopes(z) @ self._optimiser.basis
        # Prices alone would ask for moves without end, so the floor under the weights rises.
        steepest = max(np.abs(changes[:m] * scale[:m, None]).max(), np.abs(along).max())
        return gains, np.append(changes, along) / max(gains.unit, steepest / FARTHEST)


def _previewed(s: Parts, cost: Cost, outlook: Outlook | None) -> tuple[Cost, Bounds]:
    """Return the cost at the end of the horizon, and the limits along it."""
    if outlook is None:
        return cost, Bounds(s.low, s.high, s.rates)
    m = len(s.rates)
    low, high = (np.tile(bound, (outlook.low.shape[1], 1)) for bound in (s.low, s.high))
    low[:, m:] = outlook.low.T
    high[:, m:] = outlook.high.T
    last = outlook.cost
    if outlook.linear is not None:
        last = with_linear(last, m, outlook.linear[:, -1])
    return last, Bounds(low, high, s.rates)


def planned_bounds(design: Design, bounds: Bounds, u: Array) -> Bounds:
    """Return each planned sample's limits: linearised, and drawn in for their confidence."""
    bounds = bounds.linearised(design.prediction.curves, u)
    if design.settings.confidence is None and not design.smooths:
        return bounds
    inset = np.pad(design.backoff, ((0, 0), (len(u), 0)))
    inset = np.minimum(inset, (bounds.high - bounds.low) / 2)
    return Bounds(bounds.low + inset, bounds.high - inset, bounds.rates)


def target_bounds(design: Design, linear: Array, bounds: Bounds) -> Bounds:
    """Return the limits at the last sample, for the target as the cost sees it."""
    unpriced = design.equations.unpriced.dot(linear)
    low, high = (np.atleast_2d(bound)[-1] - unpriced for bound in bounds[:2])
    return Bounds(low, high, bounds.rates)
