"""How slow a plant is, in samples."""

import numpy as np

from .._base.checks import Array
from .delays import Delayed
from .dynamics import observability
from .model import Model

_ONE_TIME_CONSTANT = 0.632  # of a step response's way


def pole_times(poles: Array) -> Array:
    """Return 1 over each pole's distance from 1: for a slow lag, its time constant."""
    return 1 / np.maximum(np.abs(1 - poles), 1e-12)


def time_constant(plant: Delayed) -> float:
    """Return the slowest time constant that shows in a step response, in samples."""
    dynamics = plant.without_dead_time().expanded()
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


def rise_time(model: Model) -> int:
    """Return the samples that a stable plant's step responses take to make 63 % of their way."""
    A, B, C, D = model.plant.without_dead_time().expanded()
    m = model.m
    settled = int(min(5 / (1 - min(model.plant.core.radius, 1 - 1e-5)), 1e6)) + 10
    stride = settled // 1000 + 1
    at_rest = np.linalg.solve(np.eye(len(A)) - A, B[:, :m])
    to_come = observability(np.linalg.matrix_power(A, stride), C, settled // stride) @ at_rest
    steps = np.abs(C @ at_rest + D[:, :m] - to_come)
    strongest = steps[:, steps.max(axis=0).argmax(axis=0), np.arange(m)]
    arrived = strongest >= _ONE_TIME_CONSTANT * strongest.max(axis=0)
    return stride * int(arrived.argmax(axis=0).max())
