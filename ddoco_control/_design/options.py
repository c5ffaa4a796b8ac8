"""The one table of a controller's settings. Their checks, saved keys and report follow from it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np

from .._base.checks import (
    MAX_SAMPLES,
    Array,
    in_order,
    number,
    per_signal,
    quoted,
    real_array,
    sample,
    whole_number,
)
from .._base.text import named, shown
from .._data.record import Record, duration, samples_in
from .._model.dynamics import Dynamics
from .._step.bounds import Bounds
from .._step.plan.own_constraints import PlanConstraints
from .._step.target.descent import GradientStep
from .adaptation import checked_ranges
from .feedback.stabilizing import stabilizer_dynamics
from .limits import Limits, bounds_in, limits_of
from .plan.weights import Weights

SOLVERS = ("compiled", "numpy", "pinv", "casadi")
Check = Callable[[Any, str, Record], Any]  # of a value, its name and the record


def _setting(check: Check, words: Callable[[Any, Record], str] | None = None, **kind: Any) -> Any:
    """Return an entry of the table.

    `check` gets a user's value or a saved one, unless that is None, and returns what is kept.
    `words` gives its row in the report. A value that has fields of its own names its `type`.
    """
    return field(default=None, metadata={"check": check, "shown": words, **kind})


def _plain(check: Callable[..., Any], **bounds: Any) -> Check:
    return lambda value, name, _record: check(value, name, **bounds)


def _weights(weights: Any, name: str, _record: Record) -> Weights | Array:
    return weights if isinstance(weights, Weights) else real_array(weights, name)


def _solver(solver: Any, _name: str, _record: Record) -> str:
    if solver not in SOLVERS:
        raise ValueError(f"`solver` must be one of {quoted(SOLVERS)}, or None, not {solver!r}.")
    return solver


def _truth(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def checked_peak(peak: Any, name: str = "peak_sensitivity") -> float:
    if number(peak, name) <= 1:
        raise ValueError(f"`{name}` must be above 1, not {peak:g}. From 1.3 to 2 is usual.")
    return float(peak)


def _rule(rule: Any, name: str, form: str) -> Any:
    if not callable(rule):
        raise ValueError(f"`{name}` must be a function of {form}.")
    return rule


def _manual(values: Any, name: str, record: Record) -> Array:
    return sample(values, record.input_labels, name, lost=True)


def _tuple(values: Any, _name: str) -> tuple[Any, ...]:
    return tuple(values)


def _controlled(given: Any, _name: str, record: Record) -> list[str]:
    labels = record.output_labels
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for name in names:
        if not isinstance(name, str) or name not in labels:
            raise ValueError(
                f"`controlled` names {name!r}, which is not an output's label. Choose from "
                f"{quoted(labels)}."
            )
    return [label for label in labels if label in names]


def _move_weight(weight: Any, _name: str, record: Record) -> Array:
    labels = record.input_labels
    matrix = real_array(in_order(weight, labels, "move_weight", 0.0), "move_weight")
    matrix = matrix if matrix.ndim == 2 else np.diag(per_signal(matrix, labels, "move_weight"))
    square = matrix.shape == (len(labels),) * 2 and np.isfinite(matrix).all()
    if not square or np.linalg.eigvalsh(matrix + matrix.T)[0] < -1e-12 * np.abs(matrix).max():
        raise ValueError(
            "`move_weight` must be finite and not negative: a number, one for each input, or a "
            "positive semidefinite matrix."
        )
    return (matrix + matrix.T) / 2


def _fallback(fallback: Any, _name: str, record: Record) -> Array | str:
    labels = record.input_labels
    if isinstance(fallback, str) and fallback != "hold":
        raise ValueError(f"`fallback` must be an input, 'hold' or None, not {fallback!r}.")
    if isinstance(fallback, str):
        return fallback
    return sample(per_signal(fallback, labels, "fallback"), labels, "fallback")


def _fallback_in_words(fallback: Array | str, record: Record) -> str:
    return fallback if isinstance(fallback, str) else named(record.input_labels, fallback)


def _ranges_in_words(ranges: Array, record: Record) -> str:
    pairs = zip(record.input_labels, ranges.T, strict=True)
    each = [f"{shown(label)}: {low:g} to {high:g}" for label, (low, high) in pairs if low < high]
    return f"{', '.join(each)} times the recorded gain"


def _tolerance(given: Any, name: str, record: Record) -> tuple[Array, float]:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError(f"`{name}` must be a pair (deviation, time), not {given!r}.")
    widths = per_signal(given[0], record.output_labels, name, np.inf)
    if not (widths > 0).all():
        raise ValueError(f"The deviation of `{name}` must be above 0, not {given[0]!r}.")
    return widths, samples_in(given[1], record, f"{name}[1]") * record.dt


def _tolerance_in_words(tolerance: tuple[Array, float], record: Record) -> str:
    widths = named(record.output_labels, tolerance[0], "{:g}")
    return f"{widths}, for {duration(tolerance[1] / record.dt, record)}"


def _habits(habits: Any, name: str, record: Record) -> Array:
    habits = real_array(habits, name)
    shape = 3, len(record.outputs) + len(record.disturbances)
    if habits.shape != shape or not ((habits >= [[1], [1], [0]]) & (habits < MAX_SAMPLES)).all():
        raise ValueError("its sensors' gaps are out of range")
    return habits


@dataclass(frozen=True, eq=False)
class Settings:
    """None is what the user has left open. A design fills in those that it needs."""

    # The arguments of `DataDrivenOCOController`.
    order: int = _setting(_plain(whole_number))
    horizon: int = _setting(_plain(whole_number))
    step_size: float | None = _setting(_plain(number))
    weights: Weights | Array | None = _setting(_weights, type=Weights)
    solver: str | None = _setting(_solver)  # None is the fastest that is installed
    feedback: float = _setting(_plain(number, most=1.0, zero_allowed=True))
    limits: Limits | None = _setting(lambda one, _, record: limits_of(one, record), type=Limits)
    replan: bool = _setting(_plain(_truth))
    peak_sensitivity: float | None = _setting(_plain(checked_peak))  # None unless it is tuned
    jitter: float | None = _setting(_plain(number))
    sensor_timeout: int | None = _setting(_plain(whole_number))
    controlled: list[str] | None = _setting(_controlled)  # None is all the outputs
    gradient_step: GradientStep | None = _setting(
        _plain(_rule, form="(z, cost) that returns a new z")
    )
    plan_constraints: PlanConstraints | None = _setting(
        _plain(_rule, form="(u, y) that returns a list of constraints")
    )
    stabilizer: Dynamics | None = _setting(
        lambda system, _, record: stabilizer_dynamics(system, record),
        lambda system, _: f"{len(system.A)} states",
        type=Dynamics,
    )
    move_weight: Array | None = _setting(
        _move_weight, lambda weight, record: named(record.input_labels, weight.diagonal())
    )
    fallback: Array | str | None = _setting(_fallback, _fallback_in_words)
    adapt: Array | None = _setting(checked_ranges, _ranges_in_words)
    tolerance: tuple[Array, float] | None = _setting(_tolerance, _tolerance_in_words)

    # What the design or an operator adds.
    chosen: tuple[str, ...] = _setting(_plain(_tuple))  # the arguments that were left open
    longest_horizon: int | None = _setting(_plain(whole_number))  # that a preview may ask for
    blocked_after: int | None = _setting(_plain(whole_number, least=0))  # the grid's dead time
    eases: bool | None = _setting(_plain(_truth))  # whether the plan allows for a fit: see rows.py
    region: tuple[float, ...] | None = _setting(_plain(_tuple))  # a schedule's signal, and a range
    habits: Array | None = _setting(_habits)  # of the slow sensors: see `habits_of`
    manual: Array | None = _setting(_manual)  # each input's value, or NaN if it is automatic

    @cached_property
    def bounds(self) -> Bounds | None:
        return bounds_in(self.limits).unless_infinite if self.limits else None

    @property
    def confidence(self) -> float | None:
        return self.limits.confidence if self.limits else None

    @property
    def switches(self) -> bool:
        return bool(self.limits and self.limits.levels)

    @property
    def ranks(self) -> Any:
        return self.limits.ranks if self.limits else None

    def controlled_among(self, outputs: list[str]) -> Array:
        """Mark the outputs that will have setpoints."""
        return np.isin(outputs, outputs if self.controlled is None else self.controlled)

    def as_stated(self) -> dict[str, Any]:
        """Return the arguments that would give this design again."""
        return {name: None if name in self.chosen else getattr(self, name) for name in ARGUMENTS}


TABLE = {entry.name: entry.metadata for entry in fields(Settings)}
USERS_RULES = "gradient_step", "plan_constraints"
ARGUMENTS = list(takewhile(lambda name: name != "chosen", TABLE))


def checked(values: Mapping[str, Any], record: Record) -> Settings:
    """Return the settings, each checked by itself."""
    given = {name: value for name, value in values.items() if value is not None}
    return Settings(**{name: TABLE[name]["check"](given[name], name, record) for name in given})
