"""The paper's assumptions, each refused in words where it does not hold."""

from typing import Any

import numpy as np

from .._base.checks import Array, real_array, sample
from .._behavior.behavior import Behavior
from .._data.hankel import check_rows, is_exciting, samples_needed
from .._data.record import Record, stacked
from .._design.plan.weights import Weights
from .algebra import pinv, rank

_MOST_SAMPLES = 5_000  # Q may be a square matrix of about this size
_ROUNDING = 1e-6
_OURS = "`DataDrivenOCOController`"


def checked_record(record: Record, n: int, mu: int) -> Behavior:
    if not isinstance(record, Record):
        raise ValueError(f"Algorithm 1 takes one Record, not a {type(record).__name__}.")
    if len(record) > _MOST_SAMPLES:
        raise ValueError(
            f"The record is over the limit of {_MOST_SAMPLES:,} samples, as α has an entry for "
            f"each. Use `record[:{_MOST_SAMPLES}]`, or {_OURS}."
        )
    if record.disturbance_labels or np.isnan(stacked(record)).any():
        raise ValueError(f"The paper has no measured disturbance and no lost sample. Use {_OURS}.")
    m = len(record.inputs)
    depth = 2 * n + mu + 1
    check_rows((m + len(record.outputs)) * depth)
    if not is_exciting(record.inputs, depth + n):
        raise ValueError(
            f"The inputs are persistently exciting of order {record.excitation_order}, and the "
            f"paper needs 3n + μ + 1 = {depth + n}. Record at least {samples_needed(m, depth + n)} "
            "samples with `excitation`, or use a smaller `order` or `horizon`."
        )
    if (states := rank(np.vstack(record.hankel(depth))) - m * depth) > n:
        raise ValueError(
            f"The Hankel matrix shows {states} states, and `order` is {n}. If the record is free "
            f"of noise, raise `order`. If not, every sequence looks like a trajectory: use {_OURS}."
        )
    behavior = Behavior(record, order=n)
    model = behavior.identification.model
    if np.abs(model.centre / model.scale).max() > _ROUNDING:
        raise ValueError(
            "The plant does not rest at zero, as the paper's linear one does. Subtract a steady "
            f"state from the record, or use {_OURS}."
        )
    if model.integrates or model.dynamics.radius >= 1:
        raise ValueError(
            "The plant is not stable, so the noise estimate would not converge. Record it under a "
            f"stabilizing feedback, as the paper remarks, or use {_OURS}."
        )
    return behavior


def weight_matrix(weights: Any, U: Array, Y: Array, behavior: Behavior) -> Array:
    model = behavior.identification.model
    columns = U.shape[1]
    if weights is None:
        return U / np.tile(model.scale[: model.m], len(U) // model.m)[:, None]
    if isinstance(weights, Weights):
        blocks = (weights.beta, np.eye(columns)), (weights.inputs, U), (weights.outputs, Y)
        return np.vstack([weight * block for weight, block in blocks if weight])
    Q = real_array(weights, "weights")
    if Q.ndim != 2 or Q.shape[1] != columns or not np.isfinite(Q).all() or not Q.any():
        raise ValueError(
            f"`weights` has shape {Q.shape}. The paper's Q is a finite matrix that is not zero, "
            f"with N - 2n - μ = {columns} columns. Give such a matrix, or `Weights(...)`."
        )
    return Q


def check_horizon(paper: Any, steady_states: Array) -> None:
    """Equation (9) must be able to take the plant from zero to any steady state."""
    n, m = paper.order, paper.m
    u, y = np.split(steady_states, [m])
    g = np.vstack([0 * u] * n + [u] * (n + 1) + [0 * y] * n + [y] * n)
    sizes = np.linalg.norm(paper.H_beta, axis=1, keepdims=True).clip(1e-300)
    missed = paper.H_beta @ (pinv(paper.H_beta) @ g) - g
    if np.abs(missed / sizes).max() > 100 * _ROUNDING * np.abs(g / sizes).max():
        raise ValueError(
            f"No plan of {paper.horizon} steps reaches every steady state: `horizon` is below the "
            f"plant's controllability index. One of `order` = {n} or more is always enough."
        )


def check_applied(applied: Any, input: Array) -> None:
    if applied is not None and not np.allclose(np.ravel(applied), input):
        raise ValueError(f"The paper assumes that each input acts as it was given. Use {_OURS}.")


def checked_target(given: Any, paper: Any) -> Array:
    labels = paper.record.input_labels + paper.record.output_labels
    z = sample(given, labels, "gradient_step(...)")
    if np.linalg.norm(z - paper.projection @ z) > 100 * _ROUNDING * np.linalg.norm(z) + 1e-12:
        raise ValueError(
            f"`gradient_step` returned {z}, which is no steady state, so equation (9) has no "
            "solution. Multiply it by `self.projection`."
        )
    return z
