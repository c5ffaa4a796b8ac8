"""Constraints that couple signals: what the user states, and the rows that it gives."""

import math
import numbers
from collections.abc import Mapping
from itertools import compress
from typing import Any, TypeAlias

import casadi
import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from .._base.checks import RUNAWAY, Array, labelled, quoted
from .._data.record import Record
from .._model.convex import Convex
from .._model.curves import Curves
from .._model.sums import Sums
from .._numerics.qp import ACCEPTED, SolverFailure
from .._step.bounds import Bounds
from .._step.hard_sums import HardSums
from .._step.thresholds import MOST_SUMS
from .functions import checked_function, typical_slopes

Sum = tuple[Mapping[str, float], float | None, float | None]
Constraint: TypeAlias = Sum | LinearConstraint | casadi.Function
Constraints = Mapping[str, Constraint]


def checked_constraints(given: Any, record: Record) -> Constraints | None:
    """Return a copy, in which a `LinearConstraint` is dense and has both sides for each row."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise ValueError(
            "`constraints` must be a dict by name, as in {'supply': ({'a': 1, 'b': 1}, None, 5)}."
        )
    labels = record.input_labels + record.output_labels + record.disturbance_labels
    signals = len(record.inputs) + len(record.outputs)
    checked: dict[str, Constraint] = {}
    for name, one in given.items():
        if not isinstance(name, str) or name in labels:
            raise ValueError(
                f"The constraint {name!r} needs a name that is text, and is no signal's label."
            )
        if isinstance(one, LinearConstraint):
            checked[name] = _checked_rows(name, one, signals)
        elif isinstance(one, casadi.Function):
            checked[name] = checked_function(name, one, record)
        else:
            checked[name] = _checked_sum(name, one, labels)
    if (count := sides_of(checked).shape[1]) > MOST_SUMS:
        raise ValueError(f"The constraints have {count} rows. Give at most {MOST_SUMS}.")
    sums = sums_of(checked, record)
    for name, row, low, high in zip(sums.names, sums.of_signals, *sides_of(checked), strict=True):
        if not row.any():
            raise ValueError(f"The constraint {name!r} has no input or output in it. Give one.")
        if not (low <= high and low < np.inf and high > -np.inf):
            raise ValueError(
                f"The constraint {name!r} contradicts itself: no value lies from {low:g} to "
                f"{high:g}. Give the low side first, with None for no bound."
            )
    return checked or None


def _checked_sum(name: str, given: Any, labels: list[str]) -> Sum:
    is_triple = isinstance(given, tuple | list) and len(given) == 3
    terms = labelled(given[0]) if is_triple else None
    if terms is None:
        raise ValueError(
            f"The constraint {name!r} must be a sum such as ({{{labels[0]!r}: 1}}, low, "
            "high), a scipy.optimize.LinearConstraint, or a casadi.Function of (u, y)."
        )
    if unknown := [label for label in terms if label not in labels]:
        raise ValueError(
            f"The constraint {name!r} names {quoted(unknown)}, which the record does not have. "
            f"Choose from {quoted(labels)}."
        )
    finite = all(
        isinstance(one, numbers.Real) and math.fabs(one) < RUNAWAY for one in terms.values()
    )
    if not (finite and all(isinstance(side, numbers.Real | None) for side in given[1:])):
        raise ValueError(
            f"The constraint {name!r} needs a finite number for each coefficient, and a number or "
            "None for each side."
        )
    low, high = (None if side is None else float(side) for side in given[1:])
    return {str(label): float(one) for label, one in terms.items()}, low, high


def _checked_rows(name: str, given: LinearConstraint, signals: int) -> LinearConstraint:
    rows = sparse.csr_array(given.A, dtype=float).toarray()
    if rows.shape[1] != signals or not (np.abs(rows) < RUNAWAY).all():
        raise ValueError(
            f"The constraint {name!r} has a matrix of shape {rows.shape}. It needs a finite column "
            f"for each of the {signals} inputs and outputs, in that order."
        )
    return LinearConstraint(rows, given.lb + np.zeros(len(rows)), given.ub + np.zeros(len(rows)))


def sides_of(constraints: Constraints | None) -> Array:
    """Return the low side of each row, and under it the high one."""
    sides: list[Any] = [np.zeros((2, 0))]
    for one in (constraints or {}).values():
        if isinstance(one, LinearConstraint):
            sides.append([one.lb, one.ub])
        elif isinstance(one, casadi.Function):
            sides.append(np.tile([[-np.inf], [0.0]], one.numel_out(0)))
        else:
            _, low, high = one
            sides.append([[-np.inf if low is None else low], [np.inf if high is None else high]])
    return np.hstack(sides)


def sums_of(constraints: Constraints | None, record: Record) -> Sums:
    labels = record.input_labels + record.output_labels + record.disturbance_labels
    m = len(record.inputs)
    q = len(record.disturbances)
    names = []
    functions = {}
    blocks = [np.zeros((0, len(labels)))]
    for name, one in (constraints or {}).items():
        if isinstance(one, LinearConstraint):
            blocks.append(np.pad(one.A, ((0, 0), (0, q))))
        elif isinstance(one, casadi.Function):
            blocks.append(np.pad(typical_slopes(one, record), ((0, 0), (0, q))))
            functions[name] = one
        else:
            blocks.append(np.array([[one[0].get(label, 0.0) for label in labels]]))
        names += [name] * len(blocks[-1])
    rows = np.vstack(blocks)
    of_signals, of_disturbances = np.split(rows, [len(labels) - q], axis=1)
    hard = np.count_nonzero(rows[:, m:], axis=1) == 0
    convex = None
    if functions:
        places = len(labels) - q + np.flatnonzero([name in functions for name in names])
        convex = Convex.of(list(functions.values()), m, len(record.outputs), places)
    return Sums(names, of_signals, of_disturbances, hard, convex)


def check_inputs_exist(constraints: Constraints, bounds: Bounds, record: Record) -> None:
    """Refuse hard constraints that no input keeps, and name a least set that conflicts."""
    m = len(bounds.rates)
    z = np.vstack([record.inputs, record.outputs])
    spread = np.nanstd(z, axis=1)
    scale = np.where(spread > 0, spread, 1.0)
    box = bounds.low[:m], bounds.high[:m]
    start = np.clip(np.nanmean(record.inputs, axis=1), *box)

    def conflict(names: list[str]) -> bool:
        chosen = {name: constraints[name] for name in names}
        sums = sums_of(chosen, record)
        low, high = np.hstack([np.array(bounds[:2])[:, : len(z)], sides_of(chosen)])
        own = Bounds(low, high, bounds.rates)
        try:
            u = HardSums(sums, scale, own).projected(start, box, own)
        except SolverFailure:
            return True
        values = sums.values(np.pad(u, (0, len(z) - m))[:, None], 0 * record.disturbances[:, :1])[
            :, 0
        ]
        beyond = np.maximum(values - high[len(z) :], low[len(z) :] - values)
        return bool((beyond > ACCEPTED * sums.scale_after(scale)[len(z) :])[sums.hard].any())

    names = list(constraints)
    if not conflict(names):
        return
    for name in list(names):
        if conflict(others := [one for one in names if one != name]):
            names = others
    raise ValueError(
        f"No input within its limits keeps {quoted(names)}: they contradict each other or those "
        "limits. Widen one of them."
    )


def on_curves(sums: Sums, curves: Curves) -> list[str]:
    """Return the sums that hold a bent signal, and so are not linear in the plan."""
    bent = np.count_nonzero(sums.of_signals[:, [i for i, _ in curves.bent]], axis=1)
    return list(dict.fromkeys(compress(sums.names, bent)))


def check_straight(sums: Sums, curves: Curves, ranges: Array | None = None) -> None:
    """`curves` are the fitted ones, and `ranges` are those of `adapt`."""
    followed = np.zeros(0, int) if ranges is None else np.flatnonzero(ranges[0] < ranges[1])
    if names := list(compress(sums.names, np.count_nonzero(sums.of_signals[:, followed], axis=1))):
        raise ValueError(
            f"The sum {quoted(dict.fromkeys(names))} holds an input whose gain is followed, so it "
            "is not linear in the plan. Give `adapt` a dict that leaves that input out."
        )
    if names := on_curves(sums, curves):
        raise ValueError(
            f"The sum {quoted(names)} holds a signal for which a curve was fitted, so it is not "
            "linear in the plan. Design from `Behavior(record, curves=False)`."
        )


def without_sides(constraints: Constraints | None) -> Constraints:
    """The constraints are linear."""
    return {
        name: LinearConstraint(one.A) if isinstance(one, LinearConstraint) else (one[0], None, None)
        for name, one in (constraints or {}).items()
    }
