"""The last stage of a noisy record's fit: the winner on all samples, and its uncertainty."""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._model.delays import Delayed
from .candidates import Kernel, predictions
from .contest import LAST_THIRD, HeldOut, contest, gain_of
from .experiments import in_parts
from .noise import mean_square, sensor_noise
from .search import Search

DRAWS = 8


class Fitted(NamedTuple):
    plant: Delayed  # its last signal is the constant 1
    delay: Array
    gain_std: Array
    draws: list[Delayed]
    held_out_fit: Array
    held_out_error: Array  # root mean square, as are the next two
    noise: Array
    sensor_noise: Array
    singular_values: Array
    regularised: bool


def finish(search: Search) -> Fitted:
    (chosen, rivals), pieces, known = contest(search), search.pieces, search.known
    core = chosen.plant.core
    if core.radius > 1 + 1e-6:  # an unstable free run must be short
        pieces = in_parts(pieces, max(int(6 / np.log(core.radius)), 15))
    held_out = HeldOut(chosen, pieces, LAST_THIRD)
    final = chosen if search.pieces is search.whole else chosen.on(search.whole)
    gain_std, draws = final.uncertainty(DRAWS)
    if not core.integrates:
        # A gain that a rival or the last third overturns is no surer than that.
        early = sum(piece.late(0)[:, : piece.length * 2 // 3].var(axis=1) for piece in pieces)
        informed = np.all(early > 0.2 * sum(piece.late(0).var(axis=1) for piece in pieces))
        readings = sum(np.isfinite(piece.outputs).sum() for piece in search.whole)
        gain, share = gain_of(chosen), np.sqrt(search.samples * search.p / readings) / 2
        apart = np.max([np.abs(gain_of(one) - gain) for one in [chosen, *rivals]], axis=0)
        overturned = np.abs(gain_of(held_out.blind) - gain) * informed
        most = (
            1.5 * gain_std if rivals is search.rivals else np.inf
        )  # uncontested, the bars are near right
        gain_std = np.hypot(
            np.clip(share * overturned, gain_std, most), np.minimum(share * apart, most)
        )
    residuals = [p.outputs - run for p, run in zip(pieces, predictions(final, pieces), strict=True)]
    for left, piece in zip(residuals, pieces, strict=True):
        left[:, : min(final.delay.max(), piece.length // 2) * (not piece.stepped)] = np.nan
    others = [one.plant for one in rivals if one is not chosen]
    return Fitted(
        final.plant,
        final.delay if known.delay is None else known.delay,
        gain_std,
        [draw.only(search.q) for draw in draws + others],
        held_out.fit,
        held_out.errors,
        np.sqrt(mean_square(np.hstack(residuals))),
        sensor_noise(residuals),
        search.guides[0].singular_values,
        isinstance(final, Kernel),
    )
