"""The step's linear maps for a known plant, with no record, no fit and no design."""

import numpy as np

from ddoco_control._design.equations import equations_for, layout_for
from ddoco_control._design.feedback.error_filter import offset_filter
from ddoco_control._design.feedback.kinds import Feedback
from ddoco_control._model.cycle import Oscillators
from ddoco_control._model.delays import Delayed
from ddoco_control._model.dynamics import Dynamics
from ddoco_control._model.model import Model
from ddoco_control._model.prediction import PredictionModel
from ddoco_control._step.grid import Grid


def model_of(plant, disturbances=0):
    """Signals are not scaled, and the plant rests at zero."""
    signals = plant.ninputs + plant.noutputs
    dynamics = Delayed.of(Dynamics(plant.A, plant.B, plant.C, plant.D))
    return Model(dynamics, np.zeros(signals), np.ones(signals), plant.ninputs - disturbances)


def feedback_of(plant, rate=0.0, disturbances=0):
    prediction = PredictionModel(model_of(plant, disturbances))
    error_filter = offset_filter(prediction, rate, None)
    return Feedback(
        prediction,
        error_filter,
        5.0,
        rate > 0,
        rate > 0,
        False,
        False,
        True,
        Oscillators.none(prediction.m, prediction.p, prediction.n),
    )


def equations_of(feedback, horizon, detector=None):
    grid = Grid(horizon)
    layout = layout_for(feedback, grid, 0, detector)
    return equations_for(feedback, grid, layout, np.zeros((feedback.prediction.m, 0)))


def state_of(equations, **parts):
    """Return a state at rest with no limits. It is read-only, so a part that writes to it fails."""
    signals = len(equations.prediction.scale)
    state = equations.layout.split(np.zeros(equations.layout.size), np.zeros((signals, signals)))
    for name, value in (
        {"one": 1, "low": -np.inf, "high": np.inf, "rates": np.inf} | parts
    ).items():
        getattr(state, name)[:] = np.ravel(value)
    return read_only(state)


def read_only(state):
    for part in state:
        part.setflags(write=False)
    return state
