"""The terminal cost: what is still to pay after the horizon, with the best inputs there.

Those inputs are a mix of a few decaying modes. So the cost stays linear in the Hessian, and one
small solve finds the mix for any weights, where a Riccati equation would need a search.
"""

import numpy as np
from scipy.linalg import block_diag

from ..._base.checks import Array
from ..._model.prediction import PredictionModel

MODES = 5
_MOST_DOUBLINGS = 24
_NEGLIGIBLE = 1e-13  # of a square


def _modes(quickest: float, slowest: float) -> tuple[Array, Array]:
    """Return F and h such that the signals h Fᵏ are orthonormal: Kautz's basis."""
    poles = np.exp(-1 / np.geomspace(quickest, slowest, MODES))
    F = np.zeros((0, 0))
    into = np.zeros(0)
    out = np.zeros(0)
    through = 1.0
    for pole in poles:  # each is an all-pass section, in series
        gain = np.sqrt(1 - pole**2)
        F = np.block([[F, np.zeros((len(F), 1))], [gain * out, pole]])
        into = np.append(into, gain * through)
        out = np.append(-pole * out, gain)
        through *= -pole
    return F.T, into


def tail_samples(prediction: PredictionModel, plan_time: float, damping: Array) -> Array:
    """Return a few samples of z that cost as much as all the time to come, for any Hessian.

    They are (sample, z, unknown), where the unknowns are the modes' mix and then the state.
    `damping` is the time by which each signal's rate is weighed.
    """
    A, B, C, D = prediction.planned
    m = prediction.m
    quickest = max(plan_time / 3, 0.5)
    slowest = max(1 / (1 - min(prediction.planned.radius, 1 - 1e-5)), 10 * quickest)
    F, h = _modes(quickest, slowest)
    inputs = np.kron(np.eye(m), h)
    whole = block_diag(np.kron(np.eye(m), F), A)
    whole[m * MODES :, : m * MODES] = B @ inputs
    z = np.hstack([D @ inputs, C])
    rates = damping[:, None] * z @ (whole - np.eye(len(whole)))
    scale = prediction.scale[:, None]
    return scale * _summed(whole, np.array([z, rates]) / scale)


def _summed(A: Array, C: Array) -> Array:
    """Return samples with the same sums of products as C Aᵏ has over all k, by doubling."""
    power = A
    samples = C
    for _ in range(_MOST_DOUBLINGS):
        later = (samples.reshape(-1, len(power)) @ power).reshape(samples.shape)
        if np.sum(later**2) < _NEGLIGIBLE * np.sum(samples**2):
            break
        rows = np.concatenate([samples, later]).reshape(2 * len(samples), -1)
        sizes, mixes = np.linalg.eigh(rows @ rows.T)
        kept = mixes[:, sizes > _NEGLIGIBLE * sizes[-1]]
        samples = (kept.T @ rows).reshape(-1, *samples.shape[1:])
        power = power @ power
    return samples
