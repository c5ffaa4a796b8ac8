"""The frequencies at which a loop is judged, and quick algebra on a matrix for each."""

from functools import reduce

import numpy as np

from ..._base.checks import Array
from ..._model.identification import Identification

_BELOW_SLOWEST = 2e-2  # the grid begins at this share of the slowest mode's frequency
_LOWEST = 5e-4  # or here, in radians a sample
_POINTS_TO_A_DECADE = 20
_RINGING = 0.2  # a mode with less damping gets frequencies of its own
_TINY_PRODUCT = 9  # multiplications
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


def times(left: Array, right: Array) -> Array:
    """Return `left @ right`. For tiny matrices a sum is quicker than a library call for each."""
    inner = left.shape[-1]
    if not inner or left.shape[-2] * inner * right.shape[-1] > _TINY_PRODUCT:
        return left @ right
    return reduce(np.add, [left[..., k, None] * right[..., k, None, :] for k in range(inner)])


def inverse(matrices: Array) -> Array:
    if matrices.shape[-1] == 1:
        return 1 / matrices
    if matrices.shape[-1] > 2:
        return np.linalg.inv(matrices)
    a, b, c, d = (matrices[..., i, j] for i in range(2) for j in range(2))
    determinant = a * d - b * c
    if not determinant.all():
        raise np.linalg.LinAlgError("Singular matrix")
    return (np.stack([d, -b, -c, a], -1) / determinant[..., None]).reshape(matrices.shape)


def norms(matrices: Array) -> Array:
    """Return each matrix's largest singular value."""
    if matrices.shape[-2:] == (1, 1):
        return np.abs(matrices[..., 0, 0])
    if matrices.shape[-2] == 2:  # the larger eigenvalue of the rows' Gram matrix
        first, second = matrices[..., 0, :], matrices[..., 1, :]
        a, d = (np.einsum("...k,...k", row, row.conj()).real for row in (first, second))
        b = np.abs(np.einsum("...k,...k", first, second.conj()))
        return np.sqrt((a + d) / 2 + np.hypot((a - d) / 2, b))
    squares = matrices @ matrices.conj().swapaxes(-1, -2)
    return np.sqrt(np.linalg.eigvalsh(squares)[..., -1].clip(0))


def peaks(matrices: Array) -> Array:
    """Return the peak over frequency for each plant. Powers show cheaply where it can lie."""
    if matrices.shape[-1] <= 2:
        return norms(matrices).max(axis=1)
    squares = matrices @ matrices.conj().swapaxes(-1, -2)
    powers = squares @ squares
    powers = (powers @ powers).view(float).reshape(*squares.shape[:2], -1)
    likely = np.argsort(np.einsum("pwk,pwk->pw", powers, powers), axis=1)[:, -_LIKELIEST:]
    plants = np.arange(len(squares))[:, None]
    return np.sqrt(np.linalg.eigvalsh(squares[plants, likely]).max((1, 2)))
