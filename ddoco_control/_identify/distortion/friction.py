"""Dry friction on a position. Left in, it passes for damping, and the fit is too sluggish."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter, savgol_coeffs

from ..._base.checks import Array
from ..._model.dynamics import integrators
from ..fits.criterion import DECISIVE
from ..fits.pieces import Piece
from ..fits.polynomials import rings
from ..selection.candidates import residuals
from ..selection.search import Search
from ..selection.unstirred import stirred_up_to
from ..summary import slow_gains

_LEVELS = np.geomspace(0.015, 1.5, 13)  # in standard deviations of the input
_FULL_FROM = 0.1  # of the top speed; below it a speed's sign is lost in the noise
_RULING = 0.08  # from this level on the fit hangs on friction's law, which is only guessed
_SPEED_WINDOW = 9  # samples


class Freed(NamedTuple):
    search: Search
    level: float  # of the friction, in standard deviations of the input


def without_friction(search: Search, m: int) -> Freed | None:
    """Return the search with friction taken off its one input, if that predicts better."""
    chosen = search.candidates[0]
    core = chosen.plant.core
    if m > 1 or not (core.integrates or rings(np.linalg.eigvals(core.A)).any()):
        return None  # it is no mechanism
    gains = slow_gains(chosen.plant)[:, 0]
    output = int(np.lexsort([np.abs(gains), integrators(core)])[-1])
    direction = np.sign(gains[output])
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
    if best.score > chosen.score - DECISIVE:
        return None
    again = search.on(lambda piece: freed(piece, found))
    again.run(search)
    return Freed(again, found)


def _speed(piece: Piece, output: int) -> Array:
    """Take it from past readings alone, or the input would give the next ones away."""
    position = piece.gaps[output].bridged(piece.outputs[output])
    weights = savgol_coeffs(_SPEED_WINDOW, 2, deriv=1, pos=_SPEED_WINDOW - 1.5)
    return lfilter(weights, 1.0, position - position[0])


def friction_doubts(logged: Search, level: float, label: str) -> list[str]:
    """Under small or smooth moves friction is hard to tell from damping and from inertia."""
    chosen = logged.candidates[0]
    piece = max(logged.pieces, key=lambda one: one.length)
    plant = chosen.plant.only(len(piece.inputs))
    if level < _RULING and stirred_up_to(plant, piece, residuals(chosen, piece))[0] == np.pi:
        return []
    return [
        f"Dry friction takes a part of {label!r}, and the record has no large, quick moves, so the "
        "response to those is uncertain. Record again with larger steps."
    ]
