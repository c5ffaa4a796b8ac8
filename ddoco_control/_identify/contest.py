"""The contest on held-out samples, for a record on which the information criterion misleads."""

from collections.abc import Sequence

import numpy as np

from .._checks import Array
from .._model.dynamics import fit_percent
from .candidates import Candidate, Kernel, predictions
from .experiments import Piece
from .noise import mean_square
from .search import Search
from .whiteness import is_falsified

LAST_THIRD = (2 / 3, 1.0)
_SPANS = ((0.2, 0.43), (0.43, 2 / 3), LAST_THIRD)
_CLEARLY, _BY_FAR = 0.88, 0.6  # shares of the held-out error


class HeldOut:
    """A candidate refitted without a span of each piece, and its free run through that span."""

    def __init__(
        self, candidate: Candidate, pieces: Sequence[Piece], span: tuple[float, float]
    ) -> None:
        spans = [slice(*(round(end * piece.length) for end in span)) for piece in pieces]
        hidden = [piece.hiding(own) for piece, own in zip(pieces, spans, strict=True)]
        self.blind = candidate.on(hidden)
        runs = predictions(self.blind, hidden)
        measured = np.hstack([p.outputs[:, own] for p, own in zip(pieces, spans, strict=True)])
        predicted = np.hstack([run[:, own] for run, own in zip(runs, spans, strict=True)])
        self.fit, self.errors = (
            fit_percent(measured, predicted),
            np.sqrt(mean_square(measured - predicted)),
        )


def contest(search: Search) -> tuple[Candidate, list[Candidate]]:
    """Return the fit to use, and rivals that the record supports nearly as well.

    The criterion takes the plant to be linear and the record to be long. Where either fails, it
    adds states that follow the flaws. Simpler and regularised fits then get their chance.
    """
    found, known, pieces = search.found, search.known, search.pieces
    core, common = found.plant.core, found.delay.min(axis=0)
    stated = known.delay is not None and (found.delay != common).any()
    if core.radius > 1 + 1e-9 or stated or (core.integrates and known.integrating is not None):
        return found, search.rivals
    stepped = all(piece.stepped for piece in pieces)
    slow = not core.integrates and core.radius > np.exp(-(2 if stepped else 8) / search.samples)
    falsified = is_falsified(found)
    if not (slow or falsified or core.integrates or (search.short and not stepped)):
        return found, search.rivals

    def error(candidate: Candidate) -> float:
        errors = [HeldOut(candidate, pieces, span).errors for span in _SPANS]
        return float(np.exp(np.log(np.add(errors, 1e-9)).mean())) * (
            1 + _undetermined(candidate, search.samples)
        )

    lags = np.where(common > 0, common + 1, known.closed_loop) if search.short else common + 1
    panel: list[Candidate] = [found, *([] if known.closed_loop.any() else search.simple(common))]
    errors = list(map(error, panel))
    kernel, best = Kernel(pieces, lags, known.offset, known.order), panel[int(np.argmin(errors))]
    panel += [kernel] if best.plant.core.integrates else [kernel, kernel.averaged_with(best)]
    errors += map(error, panel[len(errors) :])
    # The first fit stands unless clearly beaten, or the record is too short to have chosen it.
    handicaps = np.ones(len(panel))
    handicaps[-1 if search.short else 0] = _CLEARLY
    if core.integrates:  # a drift leaves much to chance; without one, the stable plant is likelier
        handicaps[0] = _BY_FAR if found.coloured and not falsified else 1 / _CLEARLY
    winner = int(np.argmin(handicaps * errors))
    close = (one for one, own in zip(panel, errors, strict=True) if own < 1.5 * errors[winner])
    return panel[winner], [one for one in close if not one.plant.core.integrates]


def _undetermined(candidate: Candidate, samples: int) -> bool:
    """A mode that follows a drift predicts a little better, and leaves the gain open."""
    if candidate.plant.core.integrates:
        return False
    errors, gains = (
        np.linalg.norm(part, axis=1) for part in (candidate.uncertainty(0)[0], gain_of(candidate))
    )
    return bool(candidate.plant.core.radius > np.exp(-1.5 / samples) or (3 * errors > gains).any())


def gain_of(candidate: Candidate) -> Array:
    return candidate.plant.response(np.array([1e-9]))[0, :, :-1].real
