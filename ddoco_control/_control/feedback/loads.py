"""The model on which the state and the unmeasured loads are estimated."""

from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ..._model.delays import lines_at_rest
from ..._model.model import Model
from ..._solvers.riccati import lq_gain


class LoadModel(NamedTuple):
    """(x, ℓ)⁺ = A (x, ℓ) + the inputs' part, y = C (x, ℓ) + theirs, with a constant load ℓ.

    There is a load for each output. As many as the inputs can cancel act at the inputs, through
    `at_inputs`, and the rest are offsets, through `at_outputs`. A constant is the same before and
    after a dead time, so loads act after it, and x is the model's core alone.
    """

    A: Array
    C: Array
    B: Array  # of the inputs, without dead time
    at_inputs: Array
    at_outputs: Array
    head_start: Array  # what a new load has done to x before the last of its taps acts

    def kalman_gain(self, load_noise: float | Array, state_noise: float, sensors: Array) -> Array:
        """Return the steady predictor's gain, for these variances of the noises."""
        driven = self.B @ self.B.T
        driven = state_noise * driven + 1e-9 * state_noise * np.trace(driven) * np.eye(len(driven))
        by_load = np.vstack([self.head_start, np.eye(len(self.C))])
        noise = load_noise * by_load @ by_load.T
        noise[: len(driven), : len(driven)] += driven
        return lq_gain(self.A.T, self.C.T, noise, np.diag(sensors)).T


def load_model(model: Model) -> LoadModel:
    A, B, C, D = model.plant.undelayed()
    m = model.m
    p = model.p
    B = B[:, :m]
    D = D[:, :m]
    n = len(A)
    # Just off z = 1 an integrator's gain is finite, and with unit rows it hides no other.
    gain = C @ np.linalg.solve((1 + 1e-3 * model.integrates) * np.eye(n) - A, B) + D
    sizes = np.maximum(np.linalg.norm(gain, axis=1, keepdims=True), 1.0)
    left, strengths, right = np.linalg.svd(gain / sizes)
    rank = int((strengths > 1e-6).sum())
    at_inputs = np.hstack([right[:rank].T, np.zeros((m, p - rank))])
    at_outputs = np.hstack([np.zeros((p, rank)), np.linalg.qr(left[:, rank:] / sizes)[0]])
    head_start = _head_start(model)
    return LoadModel(
        np.block([[A, B @ at_inputs], [np.zeros((p, n)), np.eye(p)]]),
        np.hstack([C, D @ at_inputs + at_outputs]),
        B - (np.eye(n) - A) @ head_start,
        at_inputs,
        at_outputs,
        head_start @ at_inputs,
    )


def _head_start(model: Model) -> Array:
    """Return the core's state after a unit step of each input, once it has reached every tap."""
    prompt = model.plant.only(model.m).without_dead_time()
    A, B, _, _ = prompt.core
    state = np.zeros((len(A), model.m))
    for sample in range(prompt.lags.max()):
        state = A @ state + B * (prompt.lags <= sample) @ prompt.taps
    return state


def cancelling_state(model: Model, loads: LoadModel) -> Array:
    """Return the state at rest when each unit load is cancelled: that of the dead time alone."""
    lines = lines_at_rest(model.dynamics, model.order)[:, : model.m] @ -loads.at_inputs
    return np.vstack([np.zeros((model.order, model.p)), lines])
