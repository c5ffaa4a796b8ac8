"""Dry friction on a position. Left in, it passes for damping, and the fit is too sluggish."""

import numpy as np
from scipy.signal import lfilter, savgol_coeffs

from ..._checks import Array
from ..._model.dynamics import integrators
from ..fits.pieces import Piece
from ..selection.candidates import residuals
from ..selection.search import Search
from ..selection.unstirred import stirred_up_to
from ..summary import slow_gains

_LEVELS = np.geomspace(0.015, 1.5, 13)  # in standard deviations of the input
_FULL_FROM = 0.1  # of the top speed; below it a speed's sign is lost in the noise
_EVIDENT = 10.0  # in the score, for its one unknown
_SPEED_WINDOW = 9  # samples


def without_friction(search: Search, m: int) -> Search | None:
    """Return the search with friction taken off its one input, if that predicts far better."""
    chosen = search.candidates[0]
    positions = np.flatnonzero(integrators(chosen.plant.core))
    if m > 1 or not len(positions):
        return None
    output = int(positions[0])
    direction = np.sign(slow_gains(chosen.plant)[output, 0])
    speeds = [_speed(piece, output) for piece in search.pieces]
    full = _FULL_FROM * np.quantile(np.abs(np.concatenate(speeds)), 0.99) + 1e-100

    def freed(piece: Piece, level: float) -> Piece:
        inputs = piece.inputs.copy()
        own = slice(piece.start, piece.start + piece.length)
        inputs[0, own] -= direction * level * np.tanh(_speed(piece, output) / full)
        return Piece(inputs, piece.outputs, piece.start)

    found = 0.0
    best = chosen
    for level in _LEVELS:
        trial = best.on([freed(piece, level) for piece in search.pieces])
        if not trial.score < best.score:
            break
        found = level
        best = trial
    if best.score > chosen.score - _EVIDENT:
        return None
    again = search.on(lambda piece: freed(piece, found))
    again.run(search)
    return again


def _speed(piece: Piece, output: int) -> Array:
    """Take it from past readings alone, or the input would give the next ones away."""
    position = piece.gaps[output].bridged(piece.outputs[output])
    weights = savgol_coeffs(_SPEED_WINDOW, 2, deriv=1, pos=_SPEED_WINDOW - 1.5)
    return lfilter(weights, 1.0, position - position[0])


def friction_doubts(logged: Search, label: str) -> list[str]:
    """Under smooth moves friction is hard to tell from damping and from inertia."""
    chosen = logged.candidates[0]
    piece = max(logged.pieces, key=lambda one: one.length)
    plant = chosen.plant.only(len(piece.inputs))
    if stirred_up_to(plant, piece, residuals(chosen, piece))[0] == np.pi:
        return []
    return [
        f"Dry friction takes a part of {label!r}, and the record has no quick moves, so the "
        "response to those is uncertain. Record again with large steps."
    ]
