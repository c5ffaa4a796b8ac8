"""The linear maps of the step, derived once for NumPy, C, the block and the linear form."""

from functools import cached_property

import numpy as np

from .._checks import Array
from .._model.dynamics import Dynamics, observability, toeplitz
from .feedback.estimator import Estimator, Shift
from .grid import Grid
from .prediction import PredictionModel
from .state import StateLayout


class Equations:
    """Each attribute is a matrix, to be applied to the linear part of the state's vector.

    Attributes
    ----------
    output : Y^{n+1}(α + β), this sample's predicted reading.
    expected_noise : what the estimator expects of ê, which stands in for a lost reading.
    advance : the α-step, which gives the next `x`, `estimate` and `previous`.
    target : zˢ, which is also the next ẑ^μ, since every plan ends at rest there.
    z_hat : the same, as the cost sees it: ẑ^μ.
    unpriced : the difference, which is the loads that the cost has yet to see.
    input : u_t = U^{n+1}(α + β).
    plan_error, state_error, previous_error : those parts, less their values at rest at the target.

    With `moves`, the state keeps the last planned input. If the plan `smooths` the whole input, it
    keeps that with the feedback's share.
    """

    def __init__(
        self,
        prediction: PredictionModel,
        estimator: Estimator,
        grid: Grid,
        moves: bool,
        smooths: bool,
        watch: int,
    ) -> None:
        self.prediction = prediction
        self.estimator = estimator
        self.grid = grid
        self.horizon = grid.horizon
        self.layout = StateLayout(prediction, len(estimator.F), grid, moves or smooths, watch)
        self.parts = s = self.layout.split(np.eye(self.layout.linear))
        A, B, C, D = prediction.dynamics
        m = prediction.m
        self.origin = prediction.origin[:, None] @ s.one
        acting, resting = (np.vstack([w, s.disturbance]) for w in (s.plan[:m], s.target))
        planned = C @ s.x + D @ acting
        z = self.origin + planned
        self.output = z[m:]
        self.input = z[:m] + estimator.feedback @ s.estimate
        self.expected_noise = estimator.present[m:] @ s.estimate
        self.advance = np.vstack(
            [
                A @ s.x + B @ acting,
                estimator.F @ s.estimate + estimator.G @ s.noise,
                (planned[:m] + smooths * estimator.feedback @ s.estimate)[: len(s.previous)],
            ]
        )
        self.target = self.origin + prediction.rest[1] @ resting + estimator.steady @ s.estimate
        self.unpriced = (estimator.steady - estimator.priced) @ s.estimate
        self.z_hat = self.target - self.unpriced
        self.previous_error = s.previous - (prediction.rest[1] @ resting)[: len(s.previous)]
        self.plan_error = s.plan - np.tile(s.target, (len(grid.nodes), 1))
        self.state_error = s.x - prediction.rest[0] @ resting
        self.first_reading = [self._placed(shift) for shift in estimator.first_reading]
        self.first_disturbance = self._placed(estimator.first_disturbance)

    def _placed(self, shift: Shift) -> Array:
        """Return the change of the vector for each unit cause."""
        s = self.parts
        held = np.tile(shift.held, (len(self.grid.nodes), 1))
        moved = s.x.T @ shift.x + s.estimate.T @ shift.estimate
        return moved + s.target.T @ shift.held + s.plan.T @ held

    def after_each_input(self, rows: Array) -> Array:
        """Return what these rows will give after each planned input, as (sample, row, state)."""
        spans = self.layout.spans
        A, B, _, _ = self.prediction.dynamics
        of_x = rows[:, spans.x]
        of_estimate = rows[:, spans.estimate] @ self.estimator.coasting
        after = self._along_plan(of_x @ A, of_x @ B, of_estimate)
        after[..., spans.disturbance] += rows[:, spans.disturbance]
        return after

    @cached_property
    def forecast(self) -> Array:
        """z less the origin at each planned sample, and then at rest under the last input."""
        prediction = self.prediction
        estimator = self.estimator
        s = self.parts
        _, _, C, D = prediction.dynamics
        planned = self._along_plan(C, D, estimator.present)
        at_rest = prediction.rest[1] @ np.vstack([s.plan[-prediction.m :], s.disturbance])
        return np.concatenate([planned, [at_rest + estimator.steady @ s.estimate]])

    def _along_plan(self, C: Array, D: Array, of_estimate: Array) -> Array:
        """Return C x + D (input, disturbance) + of_estimate η, at each planned sample."""
        prediction = self.prediction
        A, B, _, _ = prediction.dynamics
        m = prediction.m
        depth = self.horizon + 1
        spans = self.layout.spans
        forced = toeplitz(Dynamics(A, B, C, D), depth).reshape(depth, len(C), depth, B.shape[1])
        of_inputs = forced[..., :m].reshape(depth, len(C), depth * m)
        planned = np.zeros((depth, len(C), self.layout.linear))
        planned[..., spans.x] = observability(A, C, depth)
        planned[..., spans.estimate] = observability(self.estimator.coasting, of_estimate, depth)
        planned[..., spans.plan] = of_inputs @ self.grid.spread(m)
        planned[..., spans.disturbance] = forced[..., m:].sum(axis=2)
        planned[..., spans.forecast] = forced[..., m:].reshape(
            depth, len(C), depth * prediction.disturbances
        )
        return planned
