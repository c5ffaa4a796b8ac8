"""A user's plant and a controller's linear form, on the record's scaled signals."""

from typing import Any

import control
import numpy as np

from .._behavior import Behavior
from .._checks import Array
from .._control.running.algorithm import Algorithm
from .._control.running.linear import linear_form
from .._controller import DataDrivenOCOController
from .._costs.general import Cost, matched
from .._model.dynamics import Dynamics, minimal
from .._systems import check_signals, sampled


def true_dynamics(behavior: Behavior, plant: Any) -> Dynamics:
    """Return a linear plant, sampled."""
    record = behavior.records[0]
    plant = sampled(plant, record.dt)
    if not isinstance(plant, control.StateSpace):
        raise ValueError(
            "The plant must be linear here. Use `plant.linearize(x, u)` at the operating point."
        )
    check_signals(plant, record)
    return behavior.identification.model.scaled_dynamics(Dynamics(*control.ssdata(plant)))


def feedback_of(controller: DataDrivenOCOController, cost: Cost, straightened: bool) -> Dynamics:
    """Return the controller from the outputs to the inputs."""
    design, state, _ = controller.snapshot
    model = design.identified.model
    system = linear_form(Algorithm(design), state, matched(cost, design.record), straightened)
    ours = Dynamics(system.A, system.B[:, : model.p], system.C, system.D[:, : model.p])
    return minimal(ours.in_units(1 / model.scale[model.q :], 1 / model.scale[: model.m]))


def closed_poles(plant: Dynamics, feedback: Dynamics) -> Array:
    A, B, C, D = plant
    F, G, H, _ = feedback
    return np.linalg.eigvals(
        np.block([[A, B[:, : len(H)] @ H], [G @ C, F + G @ D[:, : len(H)] @ H]])
    )
