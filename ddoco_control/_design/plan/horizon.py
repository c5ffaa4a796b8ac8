"""The horizon, where the user leaves it open."""

import numpy as np

from ..._base.checks import Array
from ..._base.constants import NO_INFLUENCE
from ..._model.identification import Identification
from ..._model.model import Model
from ..._model.prediction import PredictionModel
from ..._step.bounds import Bounds
from ..._step.grid import Grid
from ..._step.levels import Levels
from .bandwidth import SetpointResponses
from .terminal import Terminal, rank_tolerance

_GENTLE_PEAK = 2.0  # of the input, for a unit move of the target
_BRISK_PEAK = 4.0  # the same for a replanned loop with feedback, whose first move is as large
_SHORTEST = 5
_LONGEST = 200
_LARGEST_PLAN = 600
_SMOOTHED_TIMES = 3
_SHORTEST_SMOOTHED = 25
_LONGEST_BRAKING = 100
_PLAN_TIMES = 2.5  # after as many, a plan has left its limits and the terminal cost is true
_BRAKING_TIMES = 4.0  # a plan that sees less of its braking overshoots
_DWELL_TIMES = 3
_SHORTEST_OPEN = 10
_SHORTEST_STATIC = 1  # a plant with no dynamics has nothing to plan for
_QUICK_PLAN = 50  # free inputs
_WEAK_PATH = 0.05  # of the strongest to the same output
_HALF_RANGE = 2.0  # standard deviations, of a signal in the record


def open_horizon(
    model: Model, responses: SetpointResponses, plan_time: float, bounds: Bounds | None
) -> int:
    """Return the horizon of a plan that has a terminal cost: it need only see its limits."""
    braking = responses.braking_time(_reach(model, bounds).min())
    limited = max(_stroke_time(model, bounds), _gentle_stop(model, bounds))
    wanted = round(max(_PLAN_TIMES * plan_time, _BRAKING_TIMES * braking, limited))
    if _is_wide_and_forgiving(model, bounds):
        wanted = min(wanted, _QUICK_PLAN // model.m)
    shortest = _SHORTEST_OPEN if model.order else _SHORTEST_STATIC
    return min(int(model.plant.lags.max()) + max(wanted, shortest), longest_horizon(model))


def _is_wide_and_forgiving(model: Model, bounds: Bounds | None) -> bool:
    """A stable plant with limits on its inputs alone loses little by a short plan.

    With several inputs, a long one would cost the step most of its time.
    """
    is_stable = not (model.integrates or model.dynamics.grows)
    has_others = bounds is not None and (
        bounds.finite[model.m :].any() or bounds.rates.min() < np.inf
    )
    return model.m > 2 and is_stable and not has_others


def dwelling_horizon(model: Model, levels: list[Levels]) -> int:
    """Return the horizon that sees a switch out, and what follows it."""
    if not levels:
        return 0
    longest = max(own.dwell.max() for own in levels)
    return int(model.plant.lags.max() + min(_DWELL_TIMES * longest, _LARGEST_PLAN // model.m))


def priced_horizon(model: Model) -> int:
    """Return the horizon that a price needs: twice the time at which a pulse has most effect.

    A plan pays only for what it sees. In a shorter one the first input is the most effective, so
    the loop would keep on spending it, and settle well inside an output's limit.
    """
    longest = longest_horizon(model)
    if model.integrates or model.dynamics.grows:
        return 0
    steps = model.plant.only(model.m).step_responses(longest)
    pulses = np.abs(np.diff(steps, prepend=0.0))
    matters = pulses.max(axis=2) >= _WEAK_PATH * pulses.max(axis=(1, 2))[:, None]
    return min(2 * int(pulses.argmax(axis=2)[matters].max()), longest)


def longest_horizon(model: Model) -> int:
    """Return the longest that keeps a step quick."""
    affordable = min(_LONGEST, _LARGEST_PLAN // (2 * model.m))
    return int(model.plant.lags.max()) + max(affordable, _SHORTEST_OPEN)


def default_horizon(
    identified: Identification,
    prediction: PredictionModel,
    longest: int | None,
    *,
    brisk: bool,
    smoothed: bool,
    least: int,
) -> int:
    """Return the shortest horizon, on a coarse grid, that moves the plant without large inputs."""
    delay = int(identified.model.plant.lags.max())
    tolerance = rank_tolerance(identified)
    shortest = max(prediction.controllability_index - delay, 1)
    limit = min(_LONGEST, max(_LARGEST_PLAN // prediction.m, 30), longest or _LONGEST)
    limit = max(limit, shortest)
    peak = _BRISK_PEAK if brisk else _GENTLE_PEAK
    horizon = min(max(shortest, _SHORTEST), limit)
    while horizon < limit and Terminal(prediction, Grid(delay + horizon), tolerance).peak > peak:
        horizon = min(round(1.25 * horizon + 0.5), limit)
    if smoothed:  # a move weight can do little to a plan that must end soon
        least = max(least, _SMOOTHED_TIMES * horizon, _SHORTEST_SMOOTHED)
    return delay + max(horizon, min(least, limit))


def braking_horizon(model: Model, bounds: Bounds | None) -> int:
    """Return half the samples that the slowest input takes to come back from its limit.

    An integrator goes on moving for all of them, so a plan that sees much less overshoots. Any
    other plant needs none, or cannot bear so long a plan.
    """
    if not model.integrates or model.dynamics.grows:
        return 0
    return max(_stroke_time(model, bounds), _gentle_stop(model, bounds))


def _gentle_stop(model: Model, bounds: Bounds | None) -> int:
    """Return the samples that a long move takes to stop, where output limits allow little force.

    A crane's swing limit is one. The stop takes as long as that force takes to go half the way.
    """
    if bounds is None or not model.integrates or model.dynamics.grows:
        return 0
    m = model.m
    halves = (bounds.high - bounds.low)[m : m + model.p] / model.scale[model.q :] / 2
    steps = np.abs(model.plant.only(m).step_responses(_LONGEST_BRAKING))
    travels = model.integrating
    peaks = steps[~travels].max(axis=2) + NO_INFLUENCE
    forces = (halves[~travels, None] / peaks).min(axis=0, initial=np.inf)
    gentle = (0 < forces) & (forces < _reach(model, bounds))
    ways = np.where(np.isfinite(halves), halves, _HALF_RANGE)[travels, None, None]
    moved = np.maximum.accumulate(steps[travels][:, gentle], axis=2) * forces[gentle, None]
    # Each output is stopped by the input that is quickest for it.
    return int((moved < ways).sum(axis=2).min(axis=1).max(initial=0)) if gentle.any() else 0


def _stroke_time(model: Model, bounds: Bounds | None) -> int:
    if bounds is None:
        return 0
    reach = _reach(model, bounds) * model.scale[: model.m]
    return round(min((reach / bounds.rates).max() / 2, _LONGEST_BRAKING))


def _reach(model: Model, bounds: Bounds | None) -> Array:
    """Return half of each input's range, scaled: within its limits, or else in the record."""
    ranges = (bounds.high - bounds.low)[: model.m] if bounds else np.full(model.m, np.inf)
    return np.where(
        np.isfinite(ranges) & (ranges > 0), ranges / model.scale[: model.m] / 2, _HALF_RANGE
    )
