"""Rivals that would change the sign of a single output's gain. No loop holds both."""

from collections.abc import Sequence

import numpy as np

from ..._base.checks import Array
from ..fits.criterion import DECISIVE
from ..summary import slow_gains
from .candidates import Candidate

_SLIGHT = 0.05  # of a scaled gain: a smaller one has no sign to speak of


def smaller_and_opposed(chosen: Candidate, others: Sequence[Candidate]) -> list[Candidate]:
    """Return those with fewer modes and opposite gains that are not clearly worse, best first."""
    gains = _gains(chosen)
    near = (one for one in others if one.score < chosen.score + DECISIVE)
    found = [one for one in near if 0 < _order(one) < _order(chosen) and _gains(one) @ gains < 0]
    return sorted(found, key=lambda one: one.score)


def _order(candidate: Candidate) -> int:
    return len(candidate.plant.core.A)


def _gains(candidate: Candidate) -> Array:
    """Return zero for a plant that grows, whose steady gain does not say which way it moves."""
    plant = candidate.plant.only(candidate.delay.shape[1])
    gains = slow_gains(plant)[0]
    is_clear = plant.core.integrates or np.abs(gains).max() > _SLIGHT
    return gains * (is_clear and not plant.core.grows)
