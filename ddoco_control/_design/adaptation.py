"""The observers and the ranges with which a loop follows its inputs' gains."""

from typing import Any

import numpy as np

from .._base.checks import Array, in_order, labelled, real_array
from .._base.constants import KNOTS
from .._data.record import Record
from .._model.curves import Curve, Curves
from .._model.identification import Identification
from .._model.prediction import PredictionModel
from .._step.adaptation import Adaptation
from .._step.supervision.observers import Observers
from .defaults import LEAST_NOISE
from .supervision import observers_for

_RANGE = (0.2, 5.0)
_WIDEST_RANGE = 1e3
# The margins hang on the gain near the crossover, which is about twice the loop's own rate. So a
# payload, which changes a lag and no steady gain, is followed too.
_CROSSOVER = 2.0
_SHORTEST_TIME = 2.0  # samples
_LEAST_ANSWER = 0.01  # of the record's standard deviation
_ABOVE_NOISE = 2.5  # times the variance that smoothing leaves


def checked_ranges(given: Any, name: str, record: Record) -> Array | None:
    """Return each input's least and greatest ratio, (2, inputs); or None if none is followed."""
    labels = record.input_labels
    if isinstance(given, bool | np.bool_):
        given = dict.fromkeys(labels, given)
    ranges = np.zeros(0)
    if labelled(given) is not None:
        each = in_order(given, labels, name, False)
        each = [_RANGE if one is True else (1, 1) if one is False else one for one in each]
        ranges = real_array(each, name).T
    elif isinstance(given, np.ndarray):  # as it is kept
        ranges = real_array(given, name)
    widest = [[1 / _WIDEST_RANGE], [1.0]], [[1.0], [_WIDEST_RANGE]]
    if ranges.shape != (2, len(labels)) or not (ranges == ranges.clip(*widest)).all():
        raise ValueError(
            f"`{name}` must be True, or a range of the gain by label, such as "
            f"{{{labels[0]!r}: (0.5, 3)}}, not {given!r}. A range holds 1, and lies within "
            f"{1 / _WIDEST_RANGE:g} to {_WIDEST_RANGE:g}."
        )
    return None if (ranges == 1).all() else ranges


def with_input_curves(prediction: PredictionModel) -> Curves:
    """Give each input a curve for its gain to act on, if only a straight one."""
    each = prediction.curves.each or [None] * len(prediction.origin)
    spread = np.linspace(-1, 1, KNOTS)
    for j in range(prediction.m):
        knots = prediction.origin[j] + prediction.scale[j] * spread
        each = [*each[:j], each[j] or Curve(knots, np.ones(KNOTS), knots[0]), *each[j + 1 :]]
    return Curves(each)


def gain_observers(identified: Identification, response_time: float) -> Observers:
    return observers_for(identified.model, _time_for(response_time))


def _time_for(response_time: float) -> float:
    return max(response_time / _CROSSOVER, _SHORTEST_TIME)


def adaptation_for(
    identified: Identification,
    observers: Observers,
    prediction: PredictionModel,
    planned: Array,
    ranges: Array,
    response_time: float,
) -> Adaptation:
    noise = np.maximum(identified.statistics.sensor_noise, LEAST_NOISE)
    least = max(_LEAST_ANSWER**2, _ABOVE_NOISE * observers.smoothing * float(noise @ noise))
    rate = 1 / _time_for(response_time)
    return Adaptation(observers, prediction.curves, planned, ranges, rate, least)
