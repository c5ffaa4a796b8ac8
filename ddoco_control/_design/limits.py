"""Limits on inputs, their rates, outputs, and sums of those."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog

from .._base.checks import Array, in_order, labelled, per_signal, quoted, sample, warn
from .._costs.bill import Bill
from .._costs.general import Cost
from .._data.record import Record
from .._model.curves import Curves
from .._model.sums import HARD_RANK, Sums
from .._numerics.qp import ACCEPTED
from .._step.bounds import Bounds
from .._step.target.convex import ConvexProjection
from .constraints import Constraints, check_inputs_exist, checked_constraints, sides_of, sums_of
from .levels import (
    StatedDwell,
    StatedLevels,
    checked_dwell,
    checked_levels,
    levels_of,
    within_levels,
)

Ranges = tuple[ArrayLike, ArrayLike] | Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True, eq=False, init=False)
class Limits:
    """Limits in your own units. A number stands for all signals, and a bound may be infinite.

    Parameters
    ----------
    inputs : (low, high) or dict, optional
        Hard limits on the inputs. A dict gives (low, high) by label, and leaves the others free.
    rates : float, array_like or dict, optional
        A hard limit on each input's change from one step to the next.
    outputs : (low, high) or dict, optional
        Limits that hold on the recorded plant, and give way when a disturbance forces them to.
    confidence : float, optional
        The share of samples for which each output limit is to hold, under noise and loads like the
        record's: from 0.5 to below 1. The plan keeps back by as much as that takes. By default the
        prediction itself is limited.
    ranks : dict or array_like, optional
        Which output limits matter most, where they cannot all hold. Rank 1 holds as well as it
        could alone, and the later ones give way. An output with no rank comes last. A constraint
        takes its rank by its name.
    constraints : dict, optional
        By name: ``({"fan1": 1, "fan2": 1}, low, high)``, a sum of inputs, outputs and measured
        disturbances; a `scipy.optimize.LinearConstraint` on the stacked ``(u, y)``; or a
        `casadi.Function` of ``(u, y)``, each entry of which is convex and at most 0. A side may be
        None, and the two may be equal. One on inputs alone is hard. Any other gives way as an
        output limit does. A sum with no side only gives a `Tariff` a name.
    levels : dict, optional
        By label, the values or (low, high) ranges that an input may take: ``{"fan": [0, 35, 70,
        100], "pump": [0, (50, 100)]}``. They are hard, and the plan chooses when to switch.
    dwell : dict, optional
        By label, the least time from one change of level to the next, in the unit of the record's
        `dt`. A pair is the least time on, and off; off is the level nearest to zero. It is hard,
        and like a rate limit it holds even on the way to new limits, to manual or to a fallback.

    See Also
    --------
    DataDrivenOCOController.set_limits : Changes them in a running loop.

    Examples
    --------
    >>> limits = dd.Limits(inputs=(0, 100), rates=10)
    >>> record = dd.collect(dd.plants.heater_board(), 400, amplitude=30, seed=0)
    >>> controller = dd.DataDrivenOCOController(record, limits=limits, replan=True)
    >>> controller.step([0, 0], dd.QuadraticCost(output_target=30)).round(3).tolist()
    [10.0, 10.0]
    """

    inputs: Ranges | None = None
    rates: ArrayLike | Mapping[str, float] | None = None
    outputs: Ranges | None = None
    confidence: float | None = None
    ranks: ArrayLike | Mapping[str, float] | None = None
    constraints: Constraints | None = None
    levels: StatedLevels | None = None
    dwell: StatedDwell | None = None

    def __init__(
        self,
        inputs: Ranges | None = None,
        rates: ArrayLike | Mapping[str, float] | None = None,
        outputs: Ranges | None = None,
        confidence: float | None = None,
        ranks: ArrayLike | Mapping[str, float] | None = None,
        constraints: Constraints | None = None,
        levels: StatedLevels | None = None,
        dwell: StatedDwell | None = None,
    ) -> None:
        # A loop may make one at every step, and a frozen class's own way takes as long as the step.
        own = self.__dict__
        own["inputs"], own["rates"], own["outputs"] = inputs, rates, outputs
        own["confidence"], own["ranks"], own["constraints"] = confidence, ranks, constraints
        own["levels"], own["dwell"] = levels, dwell


def as_limits(
    bounds: Bounds,
    confidence: float | None = None,
    ranks: ArrayLike | None = None,
    named: Limits | None = None,
) -> Limits:
    """Return new limits that have a value for each signal. The bounds are of no sums."""
    m = len(bounds.rates)
    low, high, rates = map(np.copy, bounds)
    ranks = None if ranks is None else np.array(ranks)
    by_name = (named.constraints, named.levels, named.dwell) if named else ()
    return Limits((low[:m], high[:m]), rates, (low[m:], high[m:]), confidence, ranks, *by_name)


def bounds_of(
    limits: Limits | None, inputs: Sequence[str], outputs: Sequence[str]
) -> Bounds | None:
    """Check limits against the signals, for a loop that keeps each by itself."""
    for name in ("constraints", "levels", "dwell") if isinstance(limits, Limits) else ():
        if (given := getattr(limits, name)) is not None and labelled(given) != {}:
            raise ValueError(
                f"Only a DataDrivenOCOController or a ScheduledController keeps `{name}`. Leave "
                "that out of these limits."
            )
    return _each_by_itself(limits, inputs, outputs)


def _each_by_itself(limits: Any, inputs: Sequence[str], outputs: Sequence[str]) -> Bounds | None:
    if limits is None:
        return None
    if not isinstance(limits, Limits):
        raise ValueError(f"`limits` must be like Limits(inputs=(0, 100)), not {limits!r}.")
    low, high = np.hstack(
        [_range(limits.inputs, inputs, "input"), _range(limits.outputs, outputs, "output")]
    )
    rates = per_signal(
        np.inf if limits.rates is None else limits.rates, inputs, "limits.rates", np.inf
    )
    for label, rate in zip(inputs, rates, strict=True):
        if not rate > 0:
            raise ValueError(
                f"The rate limit of input {label!r} is {rate:g}, so it could never move. Give the "
                "largest change per step as a positive number."
            )
    return Bounds(low, high, rates).unless_infinite


def limits_of(limits: Any, record: Record) -> Limits | None:
    """Return them checked, with a value for each signal; None if they say nothing."""
    bounds = _each_by_itself(limits, record.input_labels, record.output_labels)
    if limits is None:
        return None
    confidence = _confidence_of(limits)
    constraints = checked_constraints(limits.constraints, record)
    ranks = _ranks_of(limits.ranks, record.output_labels, list(constraints or ()))
    levels = checked_levels(limits.levels, record) or None
    dwell = checked_dwell(limits.dwell, levels or {}, record) or None
    if all(one is None for one in (bounds, confidence, ranks, constraints, levels)):
        return None
    bounds = bounds or Bounds.none(len(record.inputs), len(record.outputs))
    stated = Limits(constraints=constraints, levels=levels, dwell=dwell)
    if levels:
        bounds = within_levels(bounds, levels_of(stated, record), record.input_labels)
    checked = as_limits(bounds, confidence, ranks, stated)
    if constraints:
        check_inputs_exist(constraints, bounds_in(checked), record)
    return checked


def bounds_in(limits: Any) -> Bounds:
    """Return the bounds of a result of `limits_of`."""
    low, high = np.hstack([limits.inputs, limits.outputs, sides_of(limits.constraints)])
    return Bounds(low, high, limits.rates)


class LimitTable(NamedTuple):
    """A row for each input, each output and each sum."""

    labels: list[str]
    bounds: Bounds
    sums: Sums
    ranks: Array  # of the rows after the inputs'
    ranked: bool  # whether the user has given any


def table_of(limits: Limits | None, record: Record) -> LimitTable:
    """`limits` is a result of `limits_of`."""
    m = len(record.inputs)
    p = len(record.outputs)
    limits = limits or as_limits(Bounds.none(m, p))
    sums = sums_of(limits.constraints, record)
    ranks = np.ones(p + len(sums.names))
    if limits.ranks is not None:
        places = [p + list(limits.constraints or ()).index(name) for name in sums.names]
        ranks = np.asarray(limits.ranks)[[*range(p), *places]]
    ranks[p:][sums.hard] = HARD_RANK
    labels = record.input_labels + record.output_labels + sums.names
    return LimitTable(labels, bounds_in(limits), sums, ranks, limits.ranks is not None)


def _confidence_of(limits: Limits | None) -> float | None:
    confidence = None if limits is None else limits.confidence
    if confidence is None:
        return None
    if not (isinstance(confidence, numbers.Real) and 0.5 <= float(confidence) < 1):
        raise ValueError(
            f"`confidence` is a share of the samples, from 0.5 to below 1, not {confidence!r}. Use "
            "0.99 for 99 %."
        )
    return float(confidence)


def _ranks_of(given: Any, outputs: list[str], constraints: list[str]) -> Array | None:
    """Return the rank of each output and each constraint, which is infinite if it has none."""
    if given is None:
        return None
    if labelled(given) is None and np.shape(given) == (len(outputs),):
        given = [*given, *[np.inf] * len(constraints)]
    ranks = per_signal(given, outputs + constraints, "limits.ranks", np.inf)
    for label, rank in zip(outputs + constraints, ranks, strict=True):
        if not (rank >= 1 and rank == np.round(rank)):
            raise ValueError(
                f"The rank of output {label!r} is {rank:g}. Give a whole number, from 1 for the "
                "limit that matters most."
            )
    return ranks


def manual_of(values: Any, inputs: Sequence[str]) -> Array | None:
    """Return each input's value in manual, which is NaN if it is automatic."""
    if values is None:
        return None
    named = labelled(values)
    if named is None:
        raise ValueError(
            f"`set_manual` takes values by label, as in {{{inputs[0]!r}: 0.0}}, or None."
        )
    manual = per_signal(values, inputs, "set_manual", np.nan)
    sample(manual[np.isin(inputs, list(named))], [one for one in inputs if one in named], "values")
    return None if np.isnan(manual).all() else manual


def holds_inputs(bounds: Bounds | None) -> bool:
    """Say whether every input has both its limits."""
    m = len(bounds.rates) if bounds else 0
    return bounds is not None and bool(np.isfinite((bounds.high - bounds.low)[:m]).all())


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list | np.ndarray) and np.shape(np.array(value, object)) == (
        2,
    )


def _low_and_high(given: Any, labels: Sequence[str], name: str) -> tuple[Any, Any]:
    """Return the two sides of (low, high), of a pair for each label, or of a list of pairs."""
    by_label = labelled(given) is not None
    parts = in_order(given, labels, name, (None, None))
    parts = list(parts) if isinstance(parts, Iterable) and not isinstance(parts, str) else []
    pair_for_each = len(parts) == len(labels) and all(map(_is_pair, parts))
    if pair_for_each and (by_label or len(parts) != 2):
        lows = [-np.inf if low is None else low for low, _ in parts]
        return lows, [np.inf if high is None else high for _, high in parts]
    if by_label or len(parts) != 2:
        raise ValueError(
            f"`{name}` must be a pair (low, high), each a number or one value for each of "
            f"{list(labels)}; or a dict of such pairs by label. It is {given!r}."
        )
    # The documented form is a tuple of two lists or arrays.
    written_as_pairs = isinstance(given, list) or isinstance(parts[0], tuple)
    if pair_for_each and written_as_pairs and all(None in one or one[0] < one[1] for one in parts):
        by_name = dict(zip(labels, map(tuple, parts), strict=True))
        warn(
            f"`{name}` is read as (low, high): the lows are {list(parts[0])} and the highs "
            f"{list(parts[1])}. For a pair for each signal, write {by_name}."
        )
    return parts[0], parts[1]


def _range(given: Any, labels: Sequence[str], kind: str) -> Array:
    name = f"limits.{kind}s"
    low, high = (None, None) if given is None else _low_and_high(given, labels, name)
    lows = per_signal(-np.inf if low is None else low, labels, name, -np.inf)
    highs = per_signal(np.inf if high is None else high, labels, name, np.inf)
    for label, least, most in zip(labels, lows, highs, strict=True):
        if not (least <= most and least < np.inf and most > -np.inf):
            raise ValueError(
                f"The limits of {kind} {label!r} contradict each other: no value lies from "
                f"{least:g} to {most:g}. Give them as (low, high), with an infinity for no bound."
            )
    return np.array([lows, highs])


def check_reach(
    table: LimitTable, curves: Curves, point: Array, basis: Array, scale: Array, loads: Array
) -> None:
    """Refuse limits that leave no steady state z = point + basis @ w, naming those at fault."""
    labels, bounds, sums, _, ranked = table
    if ranked:  # then they say what gives way
        return
    m = basis.shape[1]
    p = len(labels) - m
    outputs = labels[m:]
    bounds = bounds.of_linear(sums)
    point = sums.after(point, loads)
    basis = sums.after(basis)
    scale = sums.scale_after(scale)
    integrates = np.linalg.matrix_rank(basis[:m] / scale[:m, None], 1e-9) < m
    if not (table.bounds.finite[m:].any() or (integrates and bounds.finite.any())):
        return
    bounds = bounds.linearised(curves)
    basis = basis / scale[:, None]
    yielding = np.eye(m + p)[:, m:]
    rows = np.block([[basis, -yielding], [-basis, -yielding]])
    room = np.append(bounds.high - point, point - bounds.low) / np.tile(scale, 2)
    finite = np.isfinite(room)
    free: Any = [(None, None)] * m + [(0, None)] * p
    least = linprog(np.r_[np.zeros(m), np.ones(p)], rows[finite], room[finite], bounds=free)
    if integrates and not least.success:
        raise ValueError(
            f"The limits of {quoted(labels[:m])} cannot hold the plant: by the record it "
            f"integrates, and rests only under inputs near {point[:m].round(4).tolist()}. Widen "
            "the limits or, if it does rest within them, log it at rest too."
        )
    excess = least.x[m:] if least.success else bounds.finite[m:]
    if sums.convex and not (excess > ACCEPTED).any():
        projection = ConvexProjection(basis * scale[:, None], scale, 0 * scale, table.ranks, sums)
        room = projection.room(point, table.bounds.linearised(curves))
        excess = np.abs(projection.within(room, np.zeros(m), np.eye(m)).excess / scale)[m:]
    if names := list(dict.fromkeys(compress(outputs, excess > ACCEPTED))):
        kind = "" if set(names) & set(sums.names) else "output "
        raise ValueError(
            f"The limits leave no steady state: {kind}{quoted(names)} cannot rest within its "
            "limits while the other signals keep theirs. Widen the limits, or give them `ranks`."
        )


def under_loads(cost: Cost, table: LimitTable, loads: Array) -> tuple[Cost, Bounds]:
    """Return the cost and the bounds, with the sums' measured disturbances taken out."""
    sums = table.sums
    offsets = sums.after(np.zeros(sums.of_signals.shape[1]), loads[: sums.of_disturbances.shape[1]])
    if isinstance(cost, Bill):
        cost = cost._replace(threshold=cost.threshold - offsets)
    low, high, rates = table.bounds
    return cost, Bounds(low - offsets, high - offsets, rates)
