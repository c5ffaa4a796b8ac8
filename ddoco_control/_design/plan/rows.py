"""The rows of the plan's QP: one at each node, for each signal that has a limit."""

import numpy as np

from ..._base.checks import Array
from ..._step.bounds import Bounds, UnstableModes
from ..._step.equations import Equations
from ..._step.plan.problem import Limited, PlanProblem
from .objectives import PlanCost, SmallestCorrection
from .terminal import Terminal

# The weight on not ending at rest at the target, beside that of the plan itself.
TERMINAL_WEIGHT = 1e3
REPLANNED_TERMINAL_WEIGHT = 3.0
_FIRST_SOFTNESS = 0.1  # the target has settled the ranks, so this only orders a passing conflict


def plan_problem(
    equations: Equations,
    forecast: Array,
    terminal: Terminal,
    objective: SmallestCorrection | PlanCost,
    bounds: Bounds,
    ranks: Array | None,
    guarded: tuple[UnstableModes, Array],
    terminal_weight: float,
    hard: list[Array | None],
) -> PlanProblem:
    """`forecast` is z at each planned sample, and then at rest.

    A far target would take a growing mode to the very edge of what the inputs can bring back, and
    noise would take it over. So `guarded` has such modes, and their growth after each input.
    """
    prediction = equations.prediction
    grid = equations.grid
    spans = equations.layout.spans
    m = prediction.m
    nodes = len(grid.nodes)
    modes, growth = guarded
    limited = Limited(
        np.flatnonzero(bounds.finite[:m] | np.isfinite(bounds.rates)),
        np.flatnonzero(np.isfinite(bounds.rates)),
        np.r_[m + np.flatnonzero(bounds.finite[m:]), len(bounds.finite) + modes.growing],
    )

    # A mode's row is the push that holds it still, in about the inputs' scaled units.
    origin = np.append(prediction.origin, np.zeros(len(modes.reach)))
    scale = np.append(prediction.scale, np.abs(modes.reach) @ prediction.scale[:m])
    z = np.concatenate([forecast, -growth[np.r_[: len(growth), -1]]], axis=1) / scale[:, None]
    z[..., spans.forecast] *= objective.previewed > 0
    at_rest = z[-1:]
    z = grid.at_nodes(z[:-1])
    groups = (
        z[:, limited.inputs],
        np.diff(z[:, limited.rates], axis=0) / np.diff(grid.nodes)[:, None, None],
        np.concatenate([z[:-1], at_rest])[:, limited.soft],
    )
    values = np.vstack([group.reshape(-1, z.shape[2]) for group in groups])
    softness = np.tile(_softness(limited.soft - m, ranks), nodes)
    slacks = np.eye(len(values))[:, len(values) - len(softness) :] * softness

    # How far from rest the plan ends, and how far its last input is from the target.
    settled = prediction.energy @ prediction.rest[0][:, :m]
    weight = np.sqrt(terminal_weight * m)
    weight /= np.linalg.norm(prediction.energy @ prediction.planned.B) or 1.0
    short = max(weight * np.linalg.norm(settled) / np.sqrt(m), np.sqrt(TERMINAL_WEIGHT))
    last_input = np.eye(m, m * nodes, m * nodes - m)
    end = np.vstack([weight * np.hstack([terminal.reach, -settled]), short * last_input])
    end_of_state = np.vstack([weight * prediction.energy, np.zeros((m, prediction.n))])
    return PlanProblem(
        grid, limited, modes, origin, scale, values, values[:, spans.plan], slacks,
        hard if len(limited.soft) else [], end, *objective.end_residual(end, end_of_state),
    )  # fmt: skip


def _softness(outputs: Array, ranks: Array | None) -> Array:
    """Return each row's slack over the last rank's. The modes, after the outputs, rank first."""
    if ranks is None or not len(outputs):
        return np.ones(len(outputs))
    places = np.unique(np.append(ranks, 0.0)[outputs.clip(max=len(ranks))], return_inverse=True)[1]
    return np.geomspace(1, _FIRST_SOFTNESS, places.max() + 1)[places.max() - places]
