"""The observers that turn the signals into innovations, and each input's share of them."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._checks import Array
from ..._model.delays import lines_at_rest
from ..._model.model import Model
from ..feedback.loads import LoadModel, load_model


class Observers(NamedTuple):
    """Both matrices act on (signals, states, innovations)."""

    innovate: Array  # gives the innovation ν, and then each input's share r_j of the prediction
    advance: Array  # gives the next states: the dead time's lines, then those of each observer


def load_observer(model: Model, dominant_time: float) -> tuple[LoadModel, Array]:
    """Return the model with loads, and the Kalman gain that follows each in about that time."""
    loads = load_model(model)
    plant = model.plant.response(np.array([1 / dominant_time]))[0, :, : model.m]
    strengths = np.linalg.norm(plant @ loads.at_inputs + loads.at_outputs, axis=0).clip(1e-3)
    load_variance = 1 / (dominant_time * strengths) ** 2
    state_variance = load_variance.min() * dominant_time**2 / 4
    return loads, loads.kalman_gain(np.diag(load_variance), state_variance, np.ones(model.p))


def observers_of(model: Model, dominant_time: float) -> Observers:
    """Return x⁺ = A x + B u + L ν, ν = y - C x - D u; and the same for each input with y = 0."""
    A, B, C, D = model.dynamics
    m = model.m
    q = model.q
    core = model.order
    lines = len(A) - core
    loads, L = load_observer(model, dominant_time)
    sizes = [q + model.p, lines, (m + 1) * len(loads.A), (m + 1) * model.p]
    signals, late, states, innovations = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])

    # The taps are the inputs, now and along their dead time.
    taps = np.vstack([late, signals[:q]])
    to_state = np.block([[A[:core, core:], B[:core]], [np.zeros((model.p, len(taps)))]])
    to_output = np.hstack([C[:, core:], D])
    line_of_input = lines_at_rest(model.dynamics, core)
    own_taps = [np.append(line_of_input[:, j], np.eye(q)[j])[:, None] * taps for j in range(m)]
    pairs = list(zip(np.split(states, m + 1), [taps, *own_taps], strict=True))

    predicted, *shares = [loads.C @ x + to_output @ fed for x, fed in pairs]
    moved = np.vstack([loads.A @ x + to_state @ fed for x, fed in pairs])
    corrections = block_diag(L, *[-L] * m) @ innovations
    shifted_lines = np.hstack([A[core:, core:], B[core:]]) @ taps
    return Observers(
        innovate=np.vstack([signals[q:] - predicted, *shares]),
        advance=np.vstack([shifted_lines, moved + corrections]),
    )
