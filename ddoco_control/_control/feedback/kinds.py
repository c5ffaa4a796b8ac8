"""The three kinds of feedback. A design makes one, and asks it what it needs to know."""

from dataclasses import dataclass

import numpy as np

from ..._checks import Array
from ..._identify.identification import Identification
from ..._model.dynamics import Dynamics, observability
from ..._model.model import Model
from ..prediction import PredictionModel
from .estimator import Estimator, offset_estimator
from .kalman import kalman_estimator
from .tuning import Tuning

_ONE_TIME_CONSTANT = 0.632  # of a step response's way
_SHORTEST_TIME = 5  # samples, as are the next two
_SHORTEST_HELD_TIME = 10  # for a plant that is not stable, which has no time constant of its own
_STABILIZER_TIME = 20


@dataclass(frozen=True, eq=False)
class Feedback:
    prediction: PredictionModel
    estimator: Estimator
    dominant_time: float  # in samples
    reads: bool  # whether any reading changes an input
    finds_offset: bool  # from a first reading
    estimates_state: bool  # and so corrects the plan at every step
    holds_plant: bool  # which is not stable without it
    starts_from_past: bool  # when it takes over a running loop


def offset_feedback(identified: Identification, rate: float) -> Feedback:
    """A filter on the prediction error. With a rate of zero this is the paper."""
    prediction = PredictionModel(identified.model)
    return Feedback(
        prediction,
        offset_estimator(prediction, rate, None),
        dominant_time_of(identified.model, dead_time(identified)),
        reads=rate > 0,
        finds_offset=rate > 0,
        estimates_state=False,
        holds_plant=False,
        starts_from_past=rate == 0,
    )


def stabilized_feedback(identified: Identification, rate: float, stabilizer: Dynamics) -> Feedback:
    """The same filter, on the plant under the user's own stabilizer."""
    prediction = PredictionModel(identified.model, stabilizer)
    return Feedback(
        prediction,
        offset_estimator(prediction, rate, stabilizer),
        _held_time(identified, _STABILIZER_TIME),
        reads=True,
        finds_offset=rate > 0,
        estimates_state=False,
        holds_plant=True,
        starts_from_past=True,
    )


def tuned_feedback(identified: Identification, tuning: Tuning, gain: Array | None) -> Feedback:
    """The Kalman predictor. `gain` prestabilizes the prediction of a plant that is not stable."""
    model = identified.model
    prediction = PredictionModel(model, gain=gain)
    if gain is None:
        dominant_time = dominant_time_of(model, dead_time(identified))
    else:
        dominant_time = _held_time(identified, tuning.response_time)
    return Feedback(
        prediction,
        kalman_estimator(model, prediction, tuning),
        dominant_time,
        reads=True,
        finds_offset=True,
        estimates_state=True,
        holds_plant=gain is not None,
        starts_from_past=True,
    )


def dead_time(identified: Identification) -> int:
    """Return the samples after which every input has begun to act."""
    return int(identified.statistics.delay[:, : identified.model.m].min(axis=0).max())


def _held_time(identified: Identification, response_time: float) -> float:
    return float(round(max(3 * (dead_time(identified) + 1), response_time, _SHORTEST_HELD_TIME)))


def dominant_time_of(model: Model, delay: int) -> float:
    """Return the samples that a stable plant's step responses take to make 63 % of their way."""
    A, B, C, D = model.plant.without_dead_time().expanded()
    m = model.m
    settled = int(min(5 / (1 - min(model.plant.core.radius, 1 - 1e-5)), 1e6)) + 10
    stride = settled // 1000 + 1
    at_rest = np.linalg.solve(np.eye(len(A)) - A, B[:, :m])
    to_come = observability(np.linalg.matrix_power(A, stride), C, settled // stride) @ at_rest
    steps = np.abs(C @ at_rest + D[:, :m] - to_come)
    strongest = steps[:, steps.max(axis=0).argmax(axis=0), np.arange(m)]
    arrived = strongest >= _ONE_TIME_CONSTANT * strongest.max(axis=0)
    return float(max(stride * int(arrived.argmax(axis=0).max()) + delay, _SHORTEST_TIME))
