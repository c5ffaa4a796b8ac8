"""The band that a log of smooth moves never stirred, where the fit is only extrapolated.

A fit's own error bars are narrow there, since it knows of no mode that it has not seen. Steps would
have made any resonance ring, so a log of steps has no such band.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import butter, get_window, tf2ss

from ..._base.checks import Array
from ..._model.delays import Delayed
from ..._model.dynamics import Dynamics
from ..fits.pieces import Gaps, Piece

_FAINT = 1e-3  # of the power that steps as large as the log's moves would have
_AUDIBLE = 1.0  # the response's power over the errors', at which it still shows
_BAND = 1.4  # its highest frequency over its lowest
_BINS_TO_AN_OUTPUT = 6  # in the narrowest band
_ERROR_AT_EDGE = 0.3  # relative; it grows as the square of the frequency
_LARGEST_ERROR = 25.0  # the peak of a resonance with a damping of 2 %


def unstirred_draws(
    plant: Delayed, pieces: Sequence[Piece], errors: Sequence[Array], m: int
) -> list[Delayed]:
    """Return the plant with either sign of a relative error that grows beyond the stirred band."""
    longest = int(np.argmax([piece.length for piece in pieces]))
    edges = stirred_up_to(plant, pieces[longest], errors[longest])[:m]
    if (edges == np.pi).all():
        return []
    return [_with_relative_error(plant, edges, sign) for sign in (1.0, -1.0)]


def stirred_up_to(plant: Delayed, piece: Piece, errors: Array) -> Array:
    """Return each input's highest stirred frequency. `errors` are what the free run leaves."""
    window = get_window(("tukey", 0.05), piece.length - 1)
    moves = np.fft.rfft(np.diff(piece.late(0)) * window)
    noise = np.fft.rfft(np.diff([Gaps(row).bridged(row) for row in errors]) * window)
    bands = _bands(moves.shape[1], _BINS_TO_AN_OUTPUT * len(errors))
    tops = np.pi * np.array([band.stop for band in bands]) / moves.shape[1]
    powers = np.array([_own_power(moves[:, band], noise[:, band]) for band in bands])
    of_noise = np.array([np.mean(np.abs(noise[:, band]) ** 2, axis=1) for band in bands])
    responses = np.abs(plant.response(tops)) ** 2 * powers[:, None]
    audible = (responses > _AUDIBLE * of_noise[..., None]).any(axis=1)
    stirred = audible | (powers >= _FAINT * powers.max(axis=0))
    return np.where(stirred, tops[:, None], 0.0).max(axis=0)


def _bands(bins: int, narrowest: int) -> list[slice]:
    edges = [bins]
    while edges[-1] >= 2 * narrowest:
        edges.append(min(int(edges[-1] / _BAND), edges[-1] - narrowest))
    return [slice(low, high) for high, low in zip(edges, [*edges[1:], 0], strict=True)]


def _own_power(moves: Array, noise: Array) -> Array:
    """Return the power that is not noise fed back, by a law that is smooth within the band."""
    across = np.linspace(-1, 1, noise.shape[1])
    fed_back = np.vstack([noise, noise * across, noise * across**2]).T
    own = moves.T - fed_back @ np.linalg.lstsq(fed_back, moves.T, rcond=None)[0]
    return np.sum(np.abs(own) ** 2, axis=0) / max(len(own) - fed_back.shape[1], 1)


def _with_relative_error(plant: Delayed, edges: Array, sign: float) -> Delayed:
    """Put 1 ± W before each input, for a high-pass W."""
    filters = [_error_filter(edges[j] if j < len(edges) else np.pi) for j in plant.signals]
    F, G, H, J = (block_diag(*matrices) for matrices in zip(*filters, strict=True))
    A, B, C, D = plant.core
    through = np.eye(len(J)) + sign * J
    states = np.block([[A, sign * B @ H], [np.zeros((len(F), len(A))), F]])
    core = Dynamics(states, np.vstack([B @ through, G]), np.hstack([C, sign * D @ H]), D @ through)
    return plant._replace(core=core)


def _error_filter(edge: float) -> Dynamics:
    if edge == np.pi:
        return Dynamics(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.zeros((1, 1)))
    corner = min(edge * np.sqrt(_LARGEST_ERROR / _ERROR_AT_EDGE), np.pi / 2)
    A, B, C, D = tf2ss(*butter(2, corner / np.pi, "highpass"))
    size = _ERROR_AT_EDGE * (corner / edge) ** 2
    return Dynamics(A, B, size * C, size * D)
