"""The frequencies at which a loop is judged, and quick algebra on a matrix for each."""

import numpy as np

from ..._checks import Array
from ..._identify.identification import Identification

_BELOW_SLOWEST = 2e-2  # the grid begins at this share of the slowest mode's frequency
_LOWEST = 5e-4  # or here, in radians a sample
_POINTS_TO_A_DECADE = 20
_RINGING = 0.2  # a mode with less damping gets frequencies of its own
_LIKELIEST = 12  # frequencies at which a peak is found exactly


def grid(identified: Identification) -> Array:
    """Return frequencies that resolve the slowest mode, the dead time and each resonance."""
    poles = np.linalg.eigvals(identified.model.plant.core.A)
    delay = identified.statistics.delay.max()
    samples = sum(map(len, identified.records))
    slowest = np.abs(1 - poles).clip(1 / samples).min(initial=1.0)
    lowest = min(_BELOW_SLOWEST * slowest, _BELOW_SLOWEST / (delay + 1), _LOWEST)
    decades = np.geomspace(lowest, np.pi, round(_POINTS_TO_A_DECADE * np.log10(np.pi / lowest)))
    even = np.linspace(0.2, np.pi, 20 + 3 * delay)
    ringing = poles[(poles.imag > 0) & (1 - np.abs(poles) < _RINGING * np.angle(poles))]
    around = np.angle(ringing) + np.outer([-1, 0, 1], np.abs(1 - np.abs(ringing)) + 1e-4)
    return np.unique(np.r_[decades, even, around.ravel()].clip(lowest, np.pi).round(10))


def time_weights(frequencies: Array) -> Array:
    """Return the map from a transform's real part to its signal, weighted for a sum over time.

    x(t) = 2/π ∫ Re X(ω) cos(ωt) dω, with X linear between the frequencies.
    """
    times = np.unique(np.r_[np.arange(20), np.geomspace(20, 1 / frequencies[0], 90).round()])
    t = np.maximum(times, 1e-2)[:, None]
    identity = np.eye(len(frequencies))
    slopes = np.diff(identity, axis=0) / np.diff(frequencies)[:, None]
    to_time = 2 / np.pi * (np.diff(np.cos(t * frequencies), axis=1) / t**2) @ slopes
    to_time[0] = (to_time[0] + 2 * identity[-1]) / 2
    return np.gradient(times)[:, None] * to_time


def product(matrices: Array, matrix: Array) -> Array:
    """Return `matrices @ matrix` as one product, which is quicker than one for each frequency."""
    return (matrices.reshape(-1, len(matrix)) @ matrix).reshape(*matrices.shape[:-1], -1)


def inverse(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def norms(matrices: Array) -> Array:
    """Return each matrix's largest singular value."""
    if matrices.shape[-1] == 1:
        return np.abs(matrices[..., 0, 0])
    squares = matrices @ matrices.conj().swapaxes(-1, -2)
    return np.sqrt(np.linalg.eigvalsh(squares)[..., -1].clip(0))


def peaks(matrices: Array) -> Array:
    """Return the peak over frequency for each plant. Powers show cheaply where it can lie."""
    if matrices.shape[-1] == 1:
        return norms(matrices).max(axis=1)
    squares = matrices @ matrices.conj().swapaxes(-1, -2)
    powers = squares @ squares
    powers = (powers @ powers).view(float).reshape(*squares.shape[:2], -1)
    likely = np.argsort(np.einsum("pwk,pwk->pw", powers, powers), axis=1)[:, -_LIKELIEST:]
    plants = np.arange(len(squares))[:, None]
    return np.sqrt(np.linalg.eigvalsh(squares[plants, likely]).max((1, 2)))
