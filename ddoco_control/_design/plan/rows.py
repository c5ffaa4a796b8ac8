"""The rows of the plan's QP: one at each node, for each signal that has a limit."""

import numpy as np

from ..._base.checks import Array
from ..._model.sums import HARD_RANK
from ..._step.bounds import UnstableModes
from ..._step.equations import Equations
from ..._step.plan.problem import Limited, PlanProblem
from ..limits import LimitTable
from .objectives import PlanCost, SmallestCorrection
from .terminal import Terminal

# The weight on not ending at rest at the target, beside that of the plan itself.
TERMINAL_WEIGHT = 1e3
REPLANNED_TERMINAL_WEIGHT = 3.0
SLACK = 1e-2
PRICED_SLACK = 1e-3  # a tariff pulls a hundred times as far
_SLIGHT = 0.02  # of the largest answer to a pulse
_FIRST_SOFTNESS = 0.1  # the target has settled the ranks, so this only orders a passing conflict
_HARD_SOFTNESS = 0.03  # of a sum of inputs; `HardSums` takes out what little it then yields


def plan_problem(
    equations: Equations,
    forecast: Array,
    terminal: Terminal,
    objective: SmallestCorrection | PlanCost,
    table: LimitTable,
    guarded: tuple[UnstableModes, Array],
    terminal_weight: float,
    hard: list[Array | None],
    slack: float,
    reprieve: int | None,
    peak_margins: Array,
) -> PlanProblem:
    """`forecast` is z at each planned sample, and then at rest.

    A far target would take a growing mode to the very edge of what the inputs can bring back, and
    noise would take it over. So `guarded` has such modes, and their growth after each input.

    With no `reprieve`, as for an exact record or a file before version 5, a limit that the target
    gives up is only widened by its excess.
    """
    prediction = equations.prediction
    grid = equations.grid
    spans = equations.layout.spans
    m = prediction.m
    nodes = len(grid.nodes)
    modes, growth = guarded
    _, bounds, sums, ranks, _ = table
    convex = sums.convex.places if sums.convex else np.zeros(0, int)
    bounds = bounds.of_linear(sums).with_some_row() if sums.convex else bounds
    limited = Limited(
        np.flatnonzero(bounds.finite[:m] | np.isfinite(bounds.rates)),
        np.flatnonzero(np.isfinite(bounds.rates)),
        np.r_[m + np.flatnonzero(bounds.finite[m:]), len(bounds.finite) + modes.growing],
    )

    # A mode's row is the push that holds it still, in about the inputs' scaled units.
    origin = sums.after(prediction.origin, prediction.disturbance_origin)
    origin = np.append(origin, np.zeros(len(modes.reach)))
    scale = np.append(
        sums.scale_after(prediction.scale), np.abs(modes.reach) @ prediction.scale[:m]
    )
    forecast = sums.after(forecast.swapaxes(0, 1), _disturbances(equations)).swapaxes(0, 1)
    z = np.concatenate([forecast, -growth[np.r_[: len(growth), -1]]], axis=1) / scale[:, None]
    z[..., spans.forecast] *= objective.previewed > 0
    signals = z[:-1, : len(bounds.low)]
    at_rest = z[-1:]
    z = grid.at_nodes(z[:-1])
    pulses = np.abs(signals[:, :, spans.plan.start :][..., :m])
    direct = pulses[0].max(axis=1) >= _SLIGHT * pulses.max(axis=(0, 2))
    eases = reprieve is not None
    if eases and not hard:  # a fit's slight direct term would answer noise with a huge move
        z[0, np.flatnonzero(~direct), spans.plan] = 0.0
    groups = (
        z[:, limited.inputs],
        np.diff(z[:, limited.rates], axis=0) / np.diff(grid.nodes)[:, None, None],
        np.concatenate([z[:-1], at_rest])[:, limited.soft],
    )
    values = np.vstack([group.reshape(-1, z.shape[2]) for group in groups])
    softness = _softness(np.r_[limited.soft, convex] - m, ranks, table.ranked)
    softness, of_convex = np.split(softness, [len(limited.soft)])
    softness = np.tile(softness, nodes)
    if reprieve:  # a store's plan is smooth, and would rather pass a limit than move at once
        softness[np.flatnonzero(np.isin(limited.soft, np.flatnonzero(direct)))] *= _FIRST_SOFTNESS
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
        grid, limited, modes, origin, scale, signals, spans.plan, values, values[:, spans.plan],
        slacks, slack, hard if len(limited.soft) else [], end,
        *objective.end_residual(end, end_of_state), eases, reprieve or 0,
        peak_margins, sums.convex, of_convex,
    )  # fmt: skip


def _disturbances(equations: Equations) -> Array:
    """Return them, less their origin, at each planned sample and at rest: (signal, time, state)."""
    s = equations.layout.split(np.eye(equations.layout.linear))
    depth = equations.grid.horizon + 1
    changes = s.forecast.reshape(depth, *s.disturbance.shape)
    scaled = s.disturbance + np.pad(changes, ((0, 1), (0, 0), (0, 0)))
    return (equations.prediction.disturbance_scale[:, None] * scaled).swapaxes(0, 1)


def _softness(rows: Array, ranks: Array, ranked: bool) -> Array:
    """Return each row's slack over the last rank's. The modes, after the sums, rank first."""
    own = np.append(ranks, 0.0 if ranked else 1.0)[rows.clip(max=len(ranks))]
    yields = own != HARD_RANK
    softness = np.full(len(rows), _HARD_SOFTNESS)
    if yields.any():
        places = np.unique(own[yields], return_inverse=True)[1]
        softness[yields] = np.geomspace(1, _FIRST_SOFTNESS, places.max() + 1)[places.max() - places]
    return softness
