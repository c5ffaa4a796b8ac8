"""The migration of a file of format version 3."""

import numpy as np

from ..._checks import Array
from ..._control.planning.bandwidth import Bandwidth
from ..._control.supervision.supervisor import Supervisor
from ..._model.model import Model

# Of the numbers that were kept for each output, those that are a `Standstill` and begin `Swings`.
_TREND_SIZE = 21
_STANDSTILL = [0, 1, 2, 3]
_SWINGS = [4, 5, 6, 9, 8, 10, 12, 14, 15, 16, 17]


def bandwidths(saved: Array, model: Model) -> tuple[Bandwidth, Bandwidth]:
    """Version 3 had one share and one time for all signals, and damped the outputs' own rates."""
    free, limited = (
        Bandwidth(np.zeros((model.m, model.p)), share, np.full(model.p, time), time, follows=False)
        for share, time in saved.tolist()
    )
    return free, limited


def state(saved: dict[str, Array], supervisor: Supervisor | None) -> dict[str, Array]:
    """Versions 2 and 3 kept no word of which limits held or gave way. The next step finds both."""
    state = saved | dict.fromkeys(("excess", "active"), np.zeros(np.shape(saved["low"])))
    return state | {"watch": _watch(saved["watch"], supervisor)} if supervisor else state


def _watch(saved: Array, supervisor: Supervisor) -> Array:
    """They had evidence for each suspect, and no sums over the swings. An alarm stays raised."""
    spans = supervisor.spans
    p = supervisor.model.p
    setpoints = spans.standstills.start - spans.pending.start
    ends = np.cumsum([spans.evidence.start, supervisor.suspects, setpoints, p * _TREND_SIZE])
    observed, evidence, changes, outputs, fault = np.split(saved, ends)
    trends = outputs.reshape(p, _TREND_SIZE)
    swings = np.zeros(spans.swings.stop - spans.swings.start).reshape(p, -1)
    swings[:, : len(_SWINGS)] = trends[:, _SWINGS]
    standstills = trends[:, _STANDSTILL]
    excursion = np.zeros(spans.excursion.stop - spans.excursion.start)
    parts = observed, evidence.max(), changes, standstills, swings, excursion, fault
    return np.concatenate(parts, axis=None)
