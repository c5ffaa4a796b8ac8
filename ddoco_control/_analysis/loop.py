"""A user's plant and a controller's linear form, on the record's scaled signals."""

from typing import Any, Protocol, runtime_checkable

import control
import numpy as np

from .._base.checks import Array, warn
from .._behavior.behavior import Behavior
from .._costs.general import Cost, matched
from .._data.systems import check_signals, sampled
from .._design.design import Design
from .._model.dynamics import Dynamics, minimal
from .._model.identification import Identification
from .._runner.snapshot import Snapshot
from .._step.linear import linear_form
from .._step.state import State


@runtime_checkable
class Designed(Protocol):
    """A `DataDrivenOCOController`, as the analyses see it."""

    @property
    def behavior(self) -> Behavior: ...

    @property
    def snapshot(self) -> Snapshot: ...


def has_own_step(controller: Any) -> bool:
    """Say whether a user's code has taken the place of a `step` of this package."""
    return not getattr(controller.step, "__module__", "").startswith("ddoco_control.")


def warn_of_own_step(controller: Any, result: str) -> None:
    if has_own_step(controller):
        warn(
            f"{result} leaves out whatever {type(controller).__name__} changes in `step`. "
            "`closed_loop_response` and `compare` run that method itself."
        )


def linear_plant(plant: Any, dt: float | bool) -> control.StateSpace:
    plant = sampled(plant, dt)
    if not isinstance(plant, control.StateSpace):
        raise ValueError(
            "The plant must be linear here. Use `plant.linearize(x, u)` at the operating point."
        )
    return plant


def true_dynamics(identified: Identification, plant: Any) -> Dynamics:
    """Return a linear plant, sampled."""
    record = identified.records[0]
    plant = linear_plant(plant, record.dt)
    check_signals(plant, record)
    return identified.model.scaled_dynamics(Dynamics(*control.ssdata(plant)))


def feedback_of(design: Design, state: State, cost: Cost, linearised: bool) -> Dynamics:
    """Return the controller from the outputs to the inputs."""
    design.check_step_is_ours("linearised")
    model = design.identified.model
    system = linear_form(design.algorithm(), state, matched(cost, design.record), linearised)
    ours = Dynamics(system.A, system.B[:, : model.p], system.C, system.D[:, : model.p])
    return minimal(ours.in_units(1 / model.scale[model.q :], 1 / model.scale[: model.m]))


def closed_loop(plant: Dynamics, controller: Dynamics) -> Dynamics:
    """Return the loop from a load at each input, and the controller's other inputs, to (y, u).

    The controller's first inputs are the readings, and it carries its own sign.
    """
    A, B, C, D = plant
    m = len(controller.C)
    p = len(C)
    # From (load, u) to (y, u, y). The controller closes the last of each.
    load, u = np.split(np.eye(2 * m), 2)
    through = D[:, :m] @ (load + u)
    outputs = np.vstack([C, np.zeros((m, len(A))), C]), np.vstack([through, u, through])
    opened = control.ss(A, B[:, :m] @ (load + u), *outputs, True)
    return Dynamics(*control.ssdata(opened.lft(control.ss(*controller, True), m, p)))


def closed_poles(plant: Dynamics, feedback: Dynamics) -> Array:
    return np.linalg.eigvals(closed_loop(plant, feedback).A)
