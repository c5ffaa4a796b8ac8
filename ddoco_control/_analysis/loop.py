"""A user's plant and a controller's linear form, on the record's scaled signals."""

from typing import Any, Protocol, runtime_checkable

import control
import numpy as np

from .._behavior import Behavior
from .._checks import Array
from .._control.running.algorithm import Algorithm
from .._control.running.linear import linear_form
from .._control.running.live import Snapshot
from .._control.running.schedule import GainSchedule
from .._costs.general import Cost, matched
from .._identify.identification import Identification
from .._model.dynamics import Dynamics, minimal
from .._systems import check_signals, sampled


@runtime_checkable
class Designed(Protocol):
    """A `DataDrivenOCOController`, as the analyses see it."""

    @property
    def behavior(self) -> Behavior: ...

    @property
    def snapshot(self) -> Snapshot: ...

    @property
    def bank(self) -> GainSchedule: ...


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


def feedback_of(snapshot: Snapshot, cost: Cost, linearised: bool) -> Dynamics:
    """Return the controller from the outputs to the inputs."""
    design, state, _ = snapshot
    model = design.identified.model
    system = linear_form(Algorithm(design), state, matched(cost, design.record), linearised)
    ours = Dynamics(system.A, system.B[:, : model.p], system.C, system.D[:, : model.p])
    return minimal(ours.in_units(1 / model.scale[model.q :], 1 / model.scale[: model.m]))


def closed_loop(plant: Dynamics, controller: Dynamics) -> Dynamics:
    """Return the loop from a load at each input, and the controller's other inputs, to (y, u).

    The controller's first inputs are the readings, and it carries its own sign.
    """
    A, B, C, D = plant
    F, G, H, J = controller
    m = len(H)
    p = len(C)
    x, own, load, rest = np.split(
        np.eye(len(A) + len(F) + m + G.shape[1] - p), np.cumsum([len(A), len(F), m])
    )
    B = B[:, :m]
    D = D[:, :m]
    free = J[:, :p] @ (C @ x + D @ load) + H @ own + J[:, p:] @ rest
    u = np.linalg.solve(np.eye(m) - J[:, :p] @ D, free)
    y = C @ x + D @ (u + load)
    moved = np.vstack([A @ x + B @ (u + load), F @ own + G @ np.vstack([y, rest])])
    order = len(moved)
    return Dynamics(*np.hsplit(moved, [order]), *np.hsplit(np.vstack([y, u]), [order]))


def closed_poles(plant: Dynamics, feedback: Dynamics) -> Array:
    return np.linalg.eigvals(closed_loop(plant, feedback).A)
