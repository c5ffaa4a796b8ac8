"""The fault detector's observers, and the sizes that count for something."""

import numpy as np
from scipy.linalg import block_diag

from .._base.checks import Array
from .._model.delays import lines_at_rest
from .._model.identification import Identification
from .._model.model import Model
from .._step.supervision.detector import FaultDetector
from .._step.supervision.deviations import Band
from .._step.supervision.observers import Observers
from .._step.thresholds import SMOOTHING_TIME
from .defaults import LEAST_NOISE
from .feedback.loads import LoadModel, load_model

# In standard deviations of the record, and then of the sensor's noise.
_LEAST_SWING = 0.1
_LEAST_CHANGE = 0.05
_LEAST_ERROR = 0.03
_BREAKAWAY = 1.0  # of an input
_ABOVE_NOISE = 6.0
_STUCK_ABOVE_NOISE = 10.0  # a coarse sensor's step is 3.5 of them
_ERROR_ABOVE_NOISE = 20.0  # times the variance that smoothing leaves
_FAR = 0.5  # from the target
_STRANDED_TIME = 8.0  # of the loop's slowest


def fault_detector(identified: Identification, time: float, falls_back: bool) -> FaultDetector:
    """`time` is the plant's dominant time constant."""
    model = identified.model
    noise = np.maximum(identified.statistics.sensor_noise, LEAST_NOISE)
    gains = np.abs(model.plant.response(np.array([1 / time]))[0, :, : model.m])
    # A position stands still until the input overcomes its friction.
    stuck = _BREAKAWAY * model.integrating * gains.max(axis=1)
    return FaultDetector(
        observers_for(model, time),
        time,
        falls_back,
        significant=max(_LEAST_ERROR**2, _ERROR_ABOVE_NOISE * (float(noise @ noise) / time)),
        least_change=max(_LEAST_CHANGE, _ABOVE_NOISE * float(noise.max())),
        least_swing=np.maximum(_ABOVE_NOISE * noise, _LEAST_SWING),
        least_missed_move=np.maximum(_STUCK_ABOVE_NOISE * noise, _LEAST_SWING) + stuck,
    )


def far_band(identified: Identification, controlled: Array, time: float) -> Band:
    """Return that beyond which a loop with room to move is lost. `time` is its slowest."""
    model = identified.model
    widths = np.maximum(_FAR, _ABOVE_NOISE * identified.statistics.sensor_noise)
    widths = np.where(controlled, widths * model.scale[model.q :], np.inf)
    return Band(widths, round(_STRANDED_TIME * time))


def load_observer(model: Model, dominant_time: float) -> tuple[LoadModel, Array]:
    """Return the model with loads, and the Kalman gain that follows each in about that time."""
    loads = load_model(model)
    plant = model.plant.response(np.array([1 / dominant_time]))[0, :, : model.m]
    strengths = np.linalg.norm(plant @ loads.at_inputs + loads.at_outputs, axis=0).clip(1e-3)
    load_variance = 1 / (dominant_time * strengths) ** 2
    state_variance = load_variance.min() * dominant_time**2 / 4
    return loads, loads.kalman_gain(np.diag(load_variance), state_variance, np.ones(model.p))


def observers_for(model: Model, dominant_time: float) -> Observers:
    """Return ν = y - C x - D u and x⁺ = A x + B u + L ν, with the same for each input at y = 0.

    Both act on (signals, states, innovations). The states begin with the dead time's lines.
    """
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
    innovate = np.vstack([signals[q:] - predicted, *shares])
    smoothing = min(1 / (SMOOTHING_TIME * dominant_time), 1.0)
    return Observers(model, innovate, np.vstack([shifted_lines, moved + corrections]), smoothing)
