"""The state in which a controller starts: at rest, or from the latest samples."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import brentq

from .._base.checks import Array, number, start_input
from .._data.record import Record, stacked
from .._design.design import Design
from .._design.feedback.kalman import filtered
from .._design.plan.weights import Coefficients
from .._model.dynamics import best_states, observability, states_of
from .._step.adaptation import as_table
from .._step.bounds import Bounds
from .._step.grid import Grid
from .._step.levels import at_first_levels, with_switches
from .._step.schedule import Schedule
from .._step.state import PARTS, State
from .._step.supervision.supervisor import OK, SENSOR_LOST
from .phase import carried_over, start_after, with_phase, without_cycle

_FILTERED = 1_000  # the most samples of the past that the estimator is run on


def first_states(
    designs: list[Design],
    schedule: Schedule,
    u: Any = None,
    past: Record | None = None,
    regularization: float | None = None,
    start: float | None = None,
) -> list[State]:
    """Return each design's state for the arguments of `reset`. `start` is the cycle's phase."""
    if schedule.reading is None or any(one is not None for one in (u, past, regularization)):
        states = [_start_of(design, u, past, regularization, start) for design in designs]
    else:  # local designs have no common operating point
        middle = designs[len(designs) // 2].prediction
        states = [_near(design, middle.origin[: middle.m]) for design in designs]
    return [with_phase(design, one, start) for design, one in zip(designs, states, strict=True)]


def _start_of(
    design: Design, u: Any, past: Record | None, regularization: float | None, start: float | None
) -> State:
    if past is None:
        if regularization is not None:
            raise ValueError("`regularization` applies to a start from `past`. Give that too.")
        return at_rest(design, None if u is None else start_input(u, design.record.input_labels))
    if u is not None:
        raise ValueError("Give `input` for a plant at rest, or `past` for a moving one, not both.")
    if regularization is not None:
        regularization = number(regularization, "regularization", zero_allowed=True)
    return from_past(design, past, regularization, start)


def at_rest(design: Design, u: Array | None) -> State:
    """Start at rest under `u`. None is the operating point, with no word of the plant's state."""
    prediction = design.prediction
    m = design.prediction.m
    resting, steady = (part[:, :m] for part in prediction.rest)
    held = np.zeros(m)
    error_filter = design.feedback.error_filter
    loads = np.zeros(error_filter.at_rest.shape[1])
    if u is not None:
        wanted = (prediction.curves.linearised(u) - prediction.origin[:m]) / prediction.scale[:m]
        per_unit = steady[:m] / prediction.scale[:m, None]
        left, sizes, right = np.linalg.svd(per_unit)
        held = right.T @ (
            np.divide(1, sizes, where=sizes > 1e-8, out=np.zeros(m)) * (left.T @ wanted)
        )
        # An integrator that rests under another input than the recorded one has a load on it.
        per_load = (error_filter.steady @ error_filter.at_rest)[:m] / prediction.scale[:m, None]
        loads = np.linalg.lstsq(per_load, wanted - per_unit @ held, rcond=1e-9)[0]
        if np.abs(per_unit @ held + per_load @ loads - wanted).max() > 1e-6 * (
            1 + np.abs(wanted).max()
        ) and not len(loads):
            raise ValueError(
                f"The plant integrates, so it cannot rest under the input {u}. Start with "
                "`reset()`, or from `past`."
            )
    s = _holding(design, resting @ held, held, np.zeros(prediction.disturbances))
    s.unseen[:] = np.repeat(
        [design.feedback.finds_offset, True], [prediction.p, len(s.disturbance)]
    )
    s.state_unknown[:] = u is None
    s.estimate[:] = error_filter.at_rest @ loads
    return _starting_from(
        design, s, prediction.origin[:m] if u is None else u, stated=u is not None
    )


def _near(design: Design, u: Array) -> State:
    """Start under `u`, with no word of the plant's state."""
    bounds = design.bounds
    m = len(u)
    state = at_rest(design, np.clip(u, bounds.low[:m], bounds.high[:m]) if bounds else u)
    state.state_unknown[:] = 1.0
    return state


def from_past(
    design: Design, past: Record, regularization: float | None, start: float | None
) -> State:
    """Start on a moving plant, holding its last input."""
    prediction = design.prediction
    m = design.prediction.m
    A, _, C, D = prediction.dynamics
    settings = design.settings
    model = design.identified.model
    tuning = design.gains.tuning
    needed = max(min(model.lag, model.order) if regularization is None else settings.order, 1)
    if len(past) < needed:
        raise ValueError(
            f"`past` is too short to fix the plant's state: it has {len(past)} samples. Give at "
            f"least {needed}."
        )
    past = past if regularization is None else past[-needed:]
    whole = regularization is not None or settings.stabilizer is not None
    if (
        np.isnan(past.inputs).any()
        or np.isnan(past.disturbances).any()
        or whole
        and np.isnan(past.outputs).any()
    ):
        raise ValueError(
            "`past` has missing values that it cannot do without. Cut it to the samples after them."
        )
    if tuning and regularization is None:
        signals = without_cycle(design, model.scaled(stacked(past[-_FILTERED:])), start)
        x, loads = filtered(model, tuning, signals)
        estimate = design.feedback.error_filter.at_rest @ loads
        x = x - estimate[: len(x)]
        held = (
            signals[:m, -1]
            - (design.feedback.error_filter.feedback @ estimate + C[:m] @ x) / prediction.scale[:m]
        )
        s = _holding(design, x, held, signals[m : model.q, -1])
        s.estimate[:] = estimate
        return _moving(design, s, past.inputs)
    z = prediction.curves.linearised(np.vstack([past.inputs, past.outputs]))
    z = z - prediction.origin[:, None]
    # With a stabilizer, the plan is what the input holds beyond the stabilizer's share.
    planned = np.column_stack([z[:m], z[:m, -1]])
    if own := settings.stabilizer:
        stabilizer = states_of(own.A, own.B, z[m:], np.zeros(len(own.A)))
        planned -= own.C @ stabilizer
    planned /= prediction.scale[:m, None]
    measured = design.identified.model.scaled(stacked(past))[m : -prediction.p]
    drive = np.vstack([planned[:, :-1], measured])
    if regularization is None:
        units = prediction.scale[:, None]
        seen = observability(A, C / units, len(past))[np.isfinite(z.T)]
        if np.isnan(z).any() and np.linalg.matrix_rank(seen) < prediction.n:
            raise ValueError(
                "Too many readings in `past` are lost to fix the plant's state. Give more samples."
            )
        states = best_states(
            prediction.dynamics._replace(C=C / units, D=D / units), drive, z / units
        )
    else:
        states = _regularized(design, drive, z[m:], regularization)
    s = _holding(design, states[:, -1], planned[:, -1], measured[:, -1])
    s.noise[:] = np.nan_to_num(z - C @ states[:, :-1] - D @ drive)[m:, -1]
    if own:
        s.estimate[-len(own.A) :] = stabilizer[:, -1] - s.x[-len(own.A) :]
    return _moving(design, s, past.inputs)


def _moving(design: Design, s: State, inputs: Array) -> State:
    A, _, C, _ = design.prediction.dynamics
    settings = design.settings
    if settings.step_size is not None:  # the first step's ẑ^μ lies μ + 1 samples ahead
        error = design.equations.state_error @ s.linear
        s.drift[:] = C @ np.linalg.matrix_power(A, settings.horizon + 1) @ error
    longest = int(max((own.dwell.max() for own in design.levels), default=0))
    for u in inputs.T[-longest - 1 :]:
        s = with_switches(design.levels, s._replace(input=u.copy()))
    return _starting_from(design, s, inputs[:, -1])


def taking_over(design: Design, past: Record | None, former: Design, running: State) -> State:
    """Start a new design in a running loop: the input stays `u`, then eases to the new plan."""
    u = running.input.copy()
    start = start_after(design, past)
    state = None
    if past is not None and design.feedback.starts_from_past:
        with suppress(ValueError):
            state = from_past(design, past, None, start)
    s = state or at_rest(design, u)
    _shift_plan(design, s, s.input, u)
    s.input[:] = u
    # A new design mends a mismatch, but no sensor.
    lost = running.missing >= former.timeouts
    s.missing[:] = np.where(lost, design.timeouts, running.missing.clip(0, design.timeouts))
    s.level[:] = running.level
    s.dwell_left[:] = running.dwell_left
    s.status[:] = SENSOR_LOST if lost.any() else OK
    last = former.prediction.output_curves.in_user_units(running.readings)
    last = design.prediction.output_curves.linearised(last)
    s.readings[running.missing > 0] = last[running.missing > 0]
    # A plant that is not stable needs all its feedback at once.
    s.ramp[:] = 0 if design.feedback.holds_plant else design.dominant_time
    return (
        carried_over(design, s, former, running) if start is None else with_phase(design, s, start)
    )


def lengthened(s: State, grid: Grid, longer: Grid) -> State:
    """Return the state for a longer horizon, over which the plan's last input is held."""
    samples = grid.hats @ s.plan.reshape(len(grid.nodes), -1)
    plan = samples[longer.nodes.clip(max=grid.horizon)].ravel()
    more = longer.horizon - grid.horizon
    forecast = np.append(s.forecast, np.zeros(more * len(s.disturbance)))
    return s._replace(plan=plan, forecast=forecast)


def blank(design: Design) -> State:
    """Return a new state, with each part's initial value and the design's limits."""
    prediction = design.prediction
    signals = len(prediction.scale)
    s = design.layout.split(np.zeros(design.layout.size), np.zeros((signals, signals)))
    for name, part in PARTS.items():
        getattr(s, name)[:] = part.initial
    s.readings[:] = np.append(prediction.origin[prediction.m :], prediction.disturbance_origin)
    s.unlimited_target[:] = prediction.origin[prediction.m :][: len(s.unlimited_target)]
    s.curves[:] = as_table(prediction.curves)[: len(s.curves)]
    return design.with_bounds(s)


def _holding(design: Design, x: Array, held: Array, disturbance: Array) -> State:
    """Return the state of a controller that plans to hold one input."""
    prediction = design.prediction
    s = blank(design)
    s.x[:] = x
    s.target[:] = held
    s.disturbance[:] = disturbance
    s.plan.reshape(-1, len(held))[:] = held
    s.readings[prediction.p :] += prediction.disturbance_scale * disturbance
    return s


def _starting_from(design: Design, s: State, u: Array, stated: bool = True) -> State:
    """Only a `stated` input is where the plant really is, and so may lie beyond the limits."""
    bounds = Bounds(s.low, s.high, s.rates if stated else np.inf + s.rates)
    s.input[:] = design.hard_sums().nearest(u, bounds.at_start(u), bounds, u)
    s.input[:] = at_first_levels(design.levels, s.input, s.low, s.high)
    _shift_plan(design, s, u, s.input)
    if stated and design.detector and (s.input != u).any():  # that first move is a move too
        model = design.detector.model
        m = len(u)
        s.baseline[:m] = (design.prediction.curves.linearised(u) - model.centre[:m]) / model.scale[
            :m
        ]
        s.has_baseline[:m] = 1.0
    return s


def _shift_plan(design: Design, s: State, before: Array, after: Array) -> None:
    linearised = design.prediction.curves.linearised
    m = len(before)
    change = (linearised(after) - linearised(before)) / design.prediction.scale[:m]
    s.plan.reshape(-1, m)[:] += change


def _regularized(design: Design, drive: Array, y: Array, weight: float) -> Array:
    """Return the states of the paper's second initialisation.

    It minimises ‖Y^{1:n} α - (ỹ - ê)‖ + λ ‖[α; ê]‖ with U α given. The inputs fix all of α that
    matters but a part `a`, which sets the initial state.
    """
    prediction = design.prediction
    A, B, C, D = prediction.dynamics
    m = prediction.m
    if design.feedback.holds_plant:
        raise ValueError(
            "`regularization` needs a stable plant, and no `stabilizer`. Leave it out."
        )
    settings = design.settings
    hankel = Coefficients(
        prediction, design.pieces(), settings.order, settings.horizon, design.defaults.on_hankel
    )
    inputs = np.column_stack(
        [drive, np.tile(drive[:, -1:], hankel.depth - drive.shape[1])]
    ).T.ravel()
    known = len(inputs)
    fixed = solve_triangular(hankel.triangle[:known, :known], inputs, lower=True)
    x_fixed = hankel.triangle[known:, :known] @ fixed
    x_per_a = hankel.triangle[known:, known:]
    unexplained = (y - C[m:] @ states_of(A, B, drive, x_fixed)[:, :-1] - D[m:] @ drive).T.ravel()
    effect = observability(A, C[m:], y.shape[1]).reshape(y.size, prediction.n) @ x_per_a
    left, sizes, right = np.linalg.svd(np.hstack([effect, np.eye(y.size)]), full_matrices=False)
    along = left.T @ unexplained

    # A sum of two norms has its minimum on the path of ridge solutions, where the ridge is
    # λ ‖residual‖ / ‖[α; ê]‖, or at the path's start.
    def imbalance(ridge: float) -> float:
        shrunk = along / (sizes**2 + ridge)
        return float(
            np.hypot(np.linalg.norm(fixed), np.linalg.norm(sizes * shrunk))
            - weight * np.linalg.norm(shrunk)
        )

    ridge = 0.0
    largest = 1e12 * sizes[0] ** 2
    if imbalance(0.0) < 0:
        ridge = largest
        if imbalance(largest) > 0:
            ridge = np.expm1(
                brentq(lambda t: imbalance(np.expm1(t)), 0.0, np.log1p(largest), xtol=1e-14)
            )
    a = (right.T @ (sizes * along / (sizes**2 + ridge)))[: prediction.n]
    return states_of(A, B, drive, x_fixed + x_per_a @ a)
