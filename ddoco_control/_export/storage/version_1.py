"""The migration of a file of format version 1."""

from typing import Any

import numpy as np

from ..._control.design.design import Design, Settings
from ..._control.running.starting import blank
from ..._control.state import State
from ..._identify.identification import Groups


def settings(saved: Settings) -> Settings:
    """Version 1 wrote out the default solver, where None now leaves the choice to the reader."""
    default = "pinv" if saved.bounds is None else "casadi"
    return saved._replace(
        solver=None if saved.solver == default else saved.solver, chosen=("order",)
    )


def state(design: Design, header: dict[str, Any], groups: Groups) -> State:
    saved = groups["state"]
    start = groups["start"]
    prediction = design.prediction
    s = design.equations.layout.split(vector := blank(design))
    s.x[:] = saved["x"]
    s.plan[:] = saved["plan"]
    s.target[:] = saved["target"]
    s.disturbance[:] = saved["load"]
    s.noise[:] = saved["noise"]
    s.input[:] = saved["input"]
    s.readings[prediction.p :] += prediction.disturbance_scale * saved["load"]
    # It kept every offset, and the stabilizer's whole state.
    offsets = len(s.estimate) - len(saved["stabilizer"])
    predicted = s.x[len(s.x) - len(saved["stabilizer"]) :]
    s.estimate[:] = np.append(
        saved["offset"][len(saved["offset"]) - offsets :], saved["stabilizer"] - predicted
    )
    s.unseen[:] = start["unseen"]
    s.state_unknown[:] = start["state_unknown"]
    s.drift[:] = start["lead"]
    s.failures[:] = header["solver_failures"]
    return State(vector, saved["curvature"])
