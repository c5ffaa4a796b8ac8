"""What the controller makes of its readings: a linear filter on the paper's noise estimate."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._base.checks import Array
from ..._model.dynamics import Dynamics
from ..._model.prediction import PredictionModel

_WEAKEST_GAIN = 0.02  # a direction of the gain this weak would turn noise into a large state


class Shift(NamedTuple):
    """A change of the predicted state, the estimate and the planned input, for unit causes."""

    x: Array
    estimate: Array
    held: Array


class ErrorFilter(NamedTuple):
    """η⁺ = F η + G ê, where ê is the reading less the prediction model's output.

    The estimate η says how the plant's z = (u, y) differs from the prediction model's: by
    `present @ η` now, `present @ coasting^k @ η` in k samples, and `steady @ η` at rest.
    """

    F: Array
    G: Array
    present: Array
    coasting: Array
    steady: Array
    steady_filtered: Array  # `steady`, with the loads filtered, as the cost sees it
    feedback: Array  # what η adds to the input
    at_rest: Array  # η at rest under each unit load, if it estimates loads
    first_reading: tuple[Shift, Shift]  # for a plant known to be at rest, and for any other
    first_disturbance: Shift  # the plant is taken to have been resting under it


def offset_filter(
    prediction: PredictionModel, feedback: float, stabilizer: Dynamics | None
) -> ErrorFilter:
    """Return the filter d̂⁺ = d̂ + feedback (ê - d̂). With no feedback it is the paper: no state.

    Under a stabilizer, η also holds its state less the predicted one, and d̂ covers the input.
    """
    m = prediction.m
    p = prediction.p
    n = prediction.n
    A, B, C, _ = stabilizer or Dynamics(*map(np.zeros, [(0, 0), (0, p), (m, 0), (m, p)]))
    offsets = np.eye(m + p)[(0 if stabilizer else m) if feedback else m + p :]
    count = len(offsets)
    states = len(A)
    F = block_diag((1 - feedback) * np.eye(count), A)
    F[:count, count:] = feedback * offsets[:, :m] @ C
    steady = np.hstack([offsets.T, np.zeros((m + p, states))])

    def shift(x: Array, error: Array) -> Shift:
        estimate = np.vstack([offsets[:, m:] @ error, -x[n - states :]])
        return Shift(x, estimate, np.zeros((m, x.shape[1])))

    # A first reading's error is put down to a rest under another input, or else to an offset.
    x = prediction.rest[0][:, :m] @ input_per_error(prediction)
    return ErrorFilter(
        F=F,
        G=np.vstack([feedback * offsets[:, m:], B]),
        present=steady,
        coasting=np.eye(len(F)),
        steady=steady,
        steady_filtered=steady,
        at_rest=np.zeros((len(F), 0)),
        feedback=np.hstack([np.zeros((m, count)), C]),
        first_reading=(
            shift(0 * x, np.eye(p)),
            shift(x, np.eye(p) - prediction.dynamics.C[m:] @ x),
        ),
        first_disturbance=shift(prediction.rest[0][:, m:], np.zeros((p, prediction.disturbances))),
    )


def input_per_error(prediction: PredictionModel) -> Array:
    """Return the steady planned input whose state best explains a unit error of each reading."""
    m = prediction.m
    scale = prediction.scale[prediction.m :]
    effect = prediction.dynamics.C[m:] @ prediction.rest[0][:, :m] / scale[:, None]
    return np.linalg.pinv(effect, rcond=_WEAKEST_GAIN) / scale
