"""The figures by which an engineer knows a fitted plant: its gains and its time constant."""

import numpy as np

from .._checks import Array
from .._model.model import Model
from .identification import FitStatistics


def time_constant(model: Model) -> float:
    """Return the slowest time constant that shows in a step response, in samples."""
    dynamics = model.plant.undelayed()
    A, _, C, _ = dynamics
    if dynamics.radius >= 1 or dynamics.integrates:
        return np.inf
    left, gain = dynamics.rest()
    size = np.maximum(np.abs(gain).max(axis=1), np.abs(C @ left).max(axis=1)) + 1e-300
    slowest = 0.0
    step = 0
    # After three time constants a step response is within e⁻³ of its end.
    for later in np.unique(np.geomspace(1, 1e7, 240).astype(int)):
        left = np.linalg.matrix_power(A, int(later - step)) @ left
        step = later
        remaining = (np.abs(C @ left).max(axis=1) / size).max()
        if remaining > np.exp(-3):
            slowest = later / 3
        elif remaining < 1e-9:
            break
    return slowest


def gains(model: Model, statistics: FitStatistics) -> tuple[Array, Array]:
    """Return the gains and their standard deviations; for an output that integrates, its slopes."""
    if not model.integrates:
        return model.plant.undelayed().rest()[1] * model.gain_units, statistics.gain_std
    slow = np.array([1e-6])
    factor = np.where(model.integrating, 1j * slow, 1.0)[:, None] * model.gain_units
    gain, *drawn = (
        (plant.response(slow)[0] * factor).real for plant in (model.plant, *statistics.draws)
    )
    return gain, np.std([gain, *drawn], axis=0)
