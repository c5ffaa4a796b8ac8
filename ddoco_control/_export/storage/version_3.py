"""The migration of a file of format version 3."""

import numpy as np

from ..._checks import Array
from ..._control.planning.bandwidth import Bandwidth
from ..._model.model import Model


def bandwidths(saved: Array, model: Model) -> tuple[Bandwidth, Bandwidth]:
    """Version 3 had one share and one time for all signals, and damped the outputs' own rates."""
    free, limited = (
        Bandwidth(np.zeros((model.m, model.p)), share, np.full(model.p, time), time, follows=False)
        for share, time in saved.tolist()
    )
    return free, limited


def state(saved: dict[str, Array]) -> dict[str, Array]:
    """Versions 2 and 3 kept no word of which limits held or gave way. The next step finds both."""
    return saved | dict.fromkeys(("excess", "active"), np.zeros(np.shape(saved["low"])))
