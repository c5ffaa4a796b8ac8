"""The estimator of a loop that holds no output. It only serves the plan, so it should predict."""

from itertools import product

import numpy as np

from ..._base.checks import Array
from ..._data.experiments import pieces_of
from ..._model.dynamics import states_of
from ..._model.identification import Identification
from .loop import Knobs, Loop

_BOLDER = np.arange(0.0, 11.0, 2.0)  # in the logarithm of the loads' noise
_OF_STATE = (0.0, -2.0, -4.0)  # in that of its ratio to the state's
_AS_GOOD = 0.3  # in the logarithm of the errors' variance
_JUDGED_SAMPLES = 4_000
_START = 20  # samples, in which the estimate settles


def foretelling(identified: Identification, loop: Loop, knobs: Knobs) -> Knobs:
    """Return the gentlest knobs, from these on, that predict the record as well as any do."""
    signals = max(pieces_of(identified.cleaned_records()), key=lambda piece: piece.shape[1])
    cycle = identified.statistics.cycle
    scaled = identified.model.scaled(signals)[:, -_JUDGED_SAMPLES:]
    loads = identified.unforeseen(scaled, bool(cycle and cycle.foreseen))
    ahead = int(identified.statistics.delay[:, : identified.model.m].max()) + 1
    trials = [
        knobs._replace(
            load_noise=knobs.load_noise + bolder,
            load_to_state_ratio=knobs.load_to_state_ratio + ratio,
        )
        for bolder, ratio in product(_BOLDER, _OF_STATE)
    ]
    errors = np.array([_error(loop, one, loads, ahead) for one in trials])
    return trials[int(np.argmax(errors <= errors.min() + _AS_GOOD))]


def _error(loop: Loop, knobs: Knobs, loads: Array, ahead: int) -> float:
    """Return the mean logarithm of the errors' variances, so many samples after the next."""
    try:
        L = loop.responses(knobs).observer
    except np.linalg.LinAlgError:
        return np.inf
    A, C = loop.loads[:2]
    estimates = states_of(A - L @ C, L, loads, np.zeros(len(A)))[:, : -ahead - 1]
    errors = loads[:, ahead:] - C @ np.linalg.matrix_power(A, ahead) @ estimates
    settled = errors[:, min(_START, errors.shape[1] // 2) :]
    return float(np.mean(np.log(np.mean(settled**2, axis=1) + 1e-100)))
