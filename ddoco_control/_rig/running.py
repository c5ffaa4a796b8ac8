"""A controller as the source of a rig's inputs."""

import itertools
from collections.abc import Iterable, Iterator, Sized
from typing import Any

import numpy as np

from .._base.checks import Array, are_unnamed, quoted, sample, warn, whole_number
from .._costs.general import Cost, check_is_cost, matched
from .._data.record import Record
from .._data.systems import check_same_period

MOST_LOST = 30  # readings in a row


class Run:
    def __init__(self, controller: Any, cost: Any, steps: int | None, like: Record) -> None:
        if not (hasattr(controller, "step") and hasattr(controller, "input")):
            raise ValueError("The arguments are (controller, cost): the first is not a controller.")
        self._controller = controller
        self._like = like
        self._measures = _check_signals(controller, like)
        self._steps = None if steps is None else whole_number(steps, "steps")
        self._costs = _costs(cost, self._steps)
        self._cost: Cost | None = None
        self._count = 0
        self._lost = np.zeros(len(like.outputs), int)
        self._wanted = sample(controller.input, like.input_labels, "controller.input")
        if not (callable(cost) or isinstance(cost, Iterator)):
            self.first_input()  # so that a bad cost is refused before anything is written

    def first_input(self) -> Array:
        if self._cost is not None:
            return self._wanted
        self._cost = self._next_cost()
        if self._cost is None:
            raise ValueError("There is no cost. Give one, or a sequence with one for each step.")
        if hasattr(self._controller, "prepare"):  # so that the first sample does not overrun
            self._controller.prepare(self._cost)
        return self._wanted

    def _next_cost(self) -> Cost | None:
        for cost in self._costs:
            check_is_cost(cost)
            return matched(cost, self._like)
        return None

    def next_input(self, u: Array, disturbances: Array, y: Array) -> Array | None:
        """Take one sample. Return the next input, or None at the end."""
        known = {"disturbance": disturbances} if self._measures else {}
        if not np.array_equal(u, self._wanted):  # the rig's limits are tighter
            known["applied"] = u
        wanted = self._controller.step(y, self._cost, **known)
        self._wanted = sample(wanted, self._like.input_labels, "the controller's input")
        if not hasattr(self._controller, "status"):
            self._tell_if_blind(y)
        self._count += 1
        self._cost = self._next_cost()
        return None if self._cost is None else self._wanted

    def under_signal(self, u: Array, added: Array, disturbances: Array, y: Array) -> Array | None:
        """The same, where a test's signal is part of the input that acted.

        The controller meets it as a load. Were it told, it would go on from there, and sum it up.
        """
        self.first_input()
        own = self._wanted if np.array_equal(u, self._wanted + added) else u - added
        wanted = self.next_input(own, disturbances, y)
        if runner := getattr(self._controller, "loop", None):
            runner.note_test(u)
        return wanted

    def _tell_if_blind(self, y: Array) -> None:
        self._lost = (self._lost + 1) * np.isnan(y)
        if blind := list(itertools.compress(self._like.output_labels, self._lost == MOST_LOST)):
            warn(
                f"Output {quoted(blind)} gave no reading for {MOST_LOST} samples. The run goes on "
                "blind, and its limits are not watched. Check the sensor and the link.",
                again=True,
            )

    def describe(self) -> str:
        total = f" of {self._steps:,}" if self._steps else ""
        status = getattr(self._controller, "status", None)
        return f"Running: sample {self._count:,}{total}" + (f"; {status}" if status else "")

    def close(self) -> None:
        """A run holds nothing."""


def _costs(cost: Any, steps: int | None) -> Iterator[Cost]:
    if hasattr(cost, "gradient") or not (callable(cost) or isinstance(cost, Iterable)):
        cost = itertools.repeat(cost)
    elif callable(cost):
        cost = map(cost, itertools.count())
    elif steps and isinstance(cost, Sized) and len(cost) < steps:
        raise ValueError(f"There are {len(cost)} costs for {steps} steps. Give one for each step.")
    return itertools.islice(cost, steps)


def _check_signals(controller: Any, rig: Record) -> bool:
    """Refuse a controller of other signals or another period. Say whether it takes disturbances."""
    behavior = getattr(controller, "behavior", None)
    own = behavior.records[0] if behavior else controller
    check_same_period(rig, own, "The rig")
    measures = bool(getattr(own, "disturbance_labels", None))
    for kind in ("input", "output", "disturbance")[: 2 + measures]:
        theirs = getattr(own, f"{kind}_labels", None)
        ours = getattr(rig, f"{kind}_labels")
        if theirs is None:
            continue
        # Names from another logger may differ, but one name must not stand in two places.
        moved = any(name in ours and ours.index(name) != k for k, name in enumerate(theirs))
        if len(theirs) != len(ours) or (moved and not are_unnamed(theirs)):
            raise ValueError(
                f"The controller has the {kind}s {quoted(theirs)}, but the rig has "
                f"{quoted(ours) or 'none'}. Give the rig the same signals, in that order."
            )
    return measures
