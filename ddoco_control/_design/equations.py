"""The linear maps of the step, and what the plan predicts, from a model and its error filter."""

from dataclasses import fields

import numpy as np

from .._base.checks import Array
from .._base.constants import KNOTS
from .._model.dynamics import Dynamics, observability, toeplitz
from .._model.sums import Sums
from .._step.equations import Equations
from .._step.grid import Grid
from .._step.state import StateLayout
from .._step.supervision.detector import FaultDetector
from .._step.supervision.observers import Observers
from .._step.supervision.trends import Standstill, Swings
from .feedback.error_filter import ErrorFilter, Shift
from .feedback.kinds import Feedback


def layout_for(
    feedback: Feedback,
    grid: Grid,
    previous: int,
    detector: FaultDetector | None,
    gain_observers: Observers | None = None,
    **optional: int,
) -> StateLayout:
    """`optional` has the dimensions of the state's table that only some designs use."""
    prediction = feedback.prediction
    dimensions = {
        "m": prediction.m,
        "p": prediction.p,
        "q": prediction.disturbances,
        "KNOTS": KNOTS,
        "curved": len(prediction.curves.bent),
        "adapts": int(gain_observers is not None),
        "depth": grid.horizon + 1,
        "nodes": len(grid.nodes),
        "supervised": int(detector is not None),
        "suspects": prediction.m + (prediction.m > 1),
        "standstill": len(fields(Standstill)),
        "swing": len(fields(Swings)),
    }
    sizes = {
        "x": prediction.n,
        "estimate": len(feedback.error_filter.F),
        "previous": previous,
        "cycle": len(feedback.oscillators.A),
        "repeated": prediction.p * bool(feedback.cycle),
        "observers": len(detector.observers.advance) if detector else 0,
        "gain_observers": 2 * sum(gain_observers.sizes) if gain_observers else 0,
    }
    unused = dict.fromkeys(("sums", "switches", "slow", "tolerates"), 0)
    return StateLayout(dimensions | unused | optional, sizes)


def equations_for(feedback: Feedback, grid: Grid, layout: StateLayout, counted: Array) -> Equations:
    """`counted` is the feedback, on the estimate's first so many entries, that `previous` holds."""
    prediction = feedback.prediction
    error_filter = feedback.error_filter
    s = layout.split(np.eye(layout.linear))
    A, B, C, D = prediction.dynamics
    m = prediction.m
    nodes = len(grid.nodes)

    def placed(shift: Shift) -> Array:
        moved = s.x.T @ shift.x + s.estimate.T @ shift.estimate
        return moved + s.target.T @ shift.held + s.plan.T @ np.tile(shift.held, (nodes, 1))

    origin = prediction.origin[:, None] @ s.one
    turn, learn, shown, fed, moved = feedback.oscillators
    acting, resting = (
        np.vstack([w, s.disturbance]) for w in (s.plan[:m] + fed @ s.cycle, s.target)
    )
    planned = C @ s.x + D @ acting
    z = origin + planned
    previous = (planned[:m] + counted @ s.estimate[: counted.shape[1]])[: len(s.previous)]
    estimate = error_filter.F @ s.estimate + error_filter.G @ s.noise
    target = origin + prediction.rest[1] @ resting + error_filter.steady @ s.estimate
    lag = (error_filter.steady - error_filter.steady_filtered) @ s.estimate
    expected_noise = error_filter.present[m:] @ s.estimate
    scale = prediction.scale[m:, None]
    cycle = turn @ s.cycle + learn @ ((s.noise - expected_noise) / scale)
    repeated = shown @ s.cycle
    # The plan answers for its own part of the state and the input, and not for the feedforward's.
    fed_before = (C @ moved + D[:, :m] @ fed) @ turn.T @ s.cycle
    advance = A @ s.x + B @ acting, estimate, previous, cycle, repeated[: len(s.repeated)]
    return Equations(
        prediction,
        grid,
        layout,
        output=z[m:] + scale * repeated,
        input=z[:m] + error_filter.feedback @ s.estimate,
        planned_input=z[:m],
        expected_noise=expected_noise,
        advance=np.vstack(advance),
        target=target,
        z_hat=target - lag,
        load_filter_lag=lag,
        plan_error=s.plan - np.tile(s.target, (nodes, 1)),
        state_error=s.x - prediction.rest[0] @ resting - moved @ s.cycle,
        previous_error=s.previous - (prediction.rest[1] @ resting + fed_before)[: len(s.previous)],
        oscillators=feedback.oscillators,
        first_reading=[placed(shift) for shift in error_filter.first_reading],
        first_disturbance=placed(error_filter.first_disturbance),
    )


def planned_signals(equations: Equations, error_filter: ErrorFilter) -> Array:
    """Return z less the origin at each planned sample, and then at rest under the last input."""
    prediction = equations.prediction
    s = equations.layout.split(np.eye(equations.layout.linear))
    _, _, C, D = prediction.dynamics
    planned = _along_plan(equations, C, D, error_filter.present, error_filter.coasting)
    turn, _, shown, _, _ = equations.oscillators
    of_loads = observability(turn, prediction.scale[prediction.m :, None] * shown, len(planned))
    planned[:, prediction.m :, equations.layout.spans.cycle] += of_loads
    at_rest = prediction.rest[1] @ np.vstack([s.plan[-prediction.m :], s.disturbance])
    return np.concatenate([planned, [at_rest + error_filter.steady @ s.estimate]])


def after_each_input(equations: Equations, error_filter: ErrorFilter, rows: Array) -> Array:
    """Return what these rows will give after each planned input, as (sample, row, state)."""
    spans = equations.layout.spans
    A, B, _, _ = equations.prediction.dynamics
    of_x = rows[:, spans.x]
    of_estimate = rows[:, spans.estimate] @ error_filter.coasting
    after = _along_plan(equations, of_x @ A, of_x @ B, of_estimate, error_filter.coasting)
    after[..., spans.disturbance] += rows[:, spans.disturbance]
    return after


def _along_plan(equations: Equations, C: Array, D: Array, of_estimate: Array, F: Array) -> Array:
    """Return C x + D (input, disturbance) + of_estimate η at each planned sample, with η⁺ = F η."""
    prediction = equations.prediction
    A, B, _, _ = prediction.dynamics
    m = prediction.m
    depth = equations.grid.horizon + 1
    spans = equations.layout.spans
    forced = toeplitz(Dynamics(A, B, C, D), depth).reshape(depth, len(C), depth, B.shape[1])
    of_inputs = forced[..., :m].reshape(depth, len(C), depth * m)
    of_disturbances = forced[..., m:]
    planned = np.zeros((depth, len(C), equations.layout.linear))
    planned[..., spans.x] = observability(A, C, depth)
    turn, _, _, fed, moved = equations.oscillators
    in_the_long_run = observability(turn, C @ moved + D[:, :m] @ fed, depth)
    planned[..., spans.cycle] = in_the_long_run - planned[..., spans.x] @ moved
    planned[..., spans.estimate] = observability(F, of_estimate, depth)
    planned[..., spans.plan] = of_inputs @ equations.grid.spread(m)
    planned[..., spans.disturbance] = of_disturbances.sum(axis=2)
    planned[..., spans.forecast] = of_disturbances.reshape(planned[..., spans.forecast].shape)
    return planned


def limit_offsets(equations: Equations, sums: Sums) -> Array:
    """Return what z and its sums have at rest, beyond the z_hat that the cost sees."""
    prediction = equations.prediction
    s = equations.layout.split(np.eye(equations.layout.linear))
    loads = prediction.disturbance_origin[:, None] @ s.one
    loads += prediction.disturbance_scale[:, None] * s.disturbance
    return sums.after(equations.load_filter_lag, loads)
