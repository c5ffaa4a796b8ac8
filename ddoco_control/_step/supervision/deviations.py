"""The two tests behind "off target". `kernel/deviations.c` does the same."""

from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._costs.bill import smooth_part
from ..._costs.general import Cost, expand
from ..._costs.outlook import Outlook
from ..._model.prediction import PredictionModel
from ..state import State
from ..thresholds import SWEEPS


class Band(NamedTuple):
    """Each output may be so far off, and further for so many samples. A width may be infinite."""

    widths: Array
    samples: float

    def counted(self, counts: Array, errors: Array) -> Array:
        return np.minimum(counts + 1, self.samples + 1) * (np.abs(errors) > self.widths)

    def is_passed(self, counts: Array) -> Array:
        return np.abs(counts) > self.samples


def with_stranded(band: Band, state: State, before: State, errors: Array) -> State:
    """Count how long each output has been far to one side of its target, with no limit to blame."""
    sides = np.sign(errors)
    counts = band.counted(np.maximum(sides * state.stranded, 0), errors)
    return state._replace(stranded=sides * counts * (not before.active.any()))


def deviations(
    prediction: PredictionModel, state: State, z_hat: Array, cost: Cost, outlook: Outlook | None
) -> Array:
    """Return each latest reading less the cost's setpoint; or 0 where the cost has none.

    The setpoint is where the cost is least in the outputs, by its expansion at the target.
    """
    m = prediction.m
    p = prediction.p
    z = prediction.curves.in_user_units(z_hat)
    cost = outlook.costs[0] if outlook and outlook.costs else cost
    gradient, hessian = expand(smooth_part(cost), z, m, prediction.scale)
    if outlook and outlook.linear is not None:
        gradient = gradient + outlook.linear[:, 0] - outlook.linear[:, -1]
    weights = hessian[m:, m:]
    weighed = weights.diagonal() > 0
    way = np.zeros(p)
    for i in np.tile(np.flatnonzero(weighed), SWEEPS).tolist():
        way[i] -= (gradient[m + i] + weights[i] @ way) / weights[i, i]
    readings = prediction.output_curves.in_user_units(state.readings[:p])
    return np.where(weighed, readings - z[m:] - way, 0.0)
