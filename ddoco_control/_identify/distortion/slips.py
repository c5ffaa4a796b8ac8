"""The slips of a sticking valve under a smooth command, found by a matched filter.

The valve's position less its command is a sawtooth. It lines up with the readings only at nearly
the true width and the true dead time, which a smooth command hardly shows. So both are scanned.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._base.checks import Array
from ..._model.lost_motion import positions
from ..fits.transfer import ProcessFit

# How many slips cross the command's range. From one to the next, the last shifts by a quarter.
_SLIPS = np.arange(6.5, 50, 0.25)
_LEAST_SAMPLES = 3  # from slip to slip; with fewer, the command moves in steps


class Slips(NamedTuple):
    width: float
    delay: float


def likeliest_slips(fit: ProcessFit, j: int, commands: Sequence[Array]) -> Slips | None:
    """Return those of input j that explain most of the innovations, if it moves smoothly."""
    whole = np.concatenate(commands)
    moves = np.abs(np.diff(whole))
    widths = np.ptp(whole) / _SLIPS
    widths = widths[widths > _LEAST_SAMPLES * np.median(moves[moves > 0])]
    if not len(widths):
        return None
    present = fit.structure.delays[j]
    shifts = np.arange(-int(max(present, 0)), max(int(fit.task.longest[j] - present), 0) + 1)
    products = np.zeros((len(widths), len(shifts)))
    squares = np.full((len(widths), 1), 1e-100)
    for part, command in zip(fit.parts, commands, strict=True):
        sawtooth = positions(command, "stiction", widths) - command
        answers = part.as_innovations(part.answer(j, fit.numerators()[j], sawtooth))
        size = fft.next_fast_len(answers.shape[1] + len(shifts), real=True)
        spectrum = fft.rfft(part.innovations, size) * fft.rfft(answers, size).conj()
        products += fft.irfft(spectrum, size)[:, shifts]
        squares += np.sum(answers**2, axis=1, keepdims=True)
    matches = products / np.sqrt(squares)
    width, shift = np.unravel_index(matches.argmax(), matches.shape)
    return Slips(float(widths[width]), float(present + shifts[shift]))
