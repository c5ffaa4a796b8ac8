"""The three kinds of feedback. A design makes one, and asks it what it needs to know."""

from dataclasses import dataclass

from ..._base.checks import Array
from ..._model.cycle import Cycle, Oscillators
from ..._model.dynamics import Dynamics
from ..._model.identification import Identification
from ..._model.prediction import PredictionModel
from ..._model.times import rise_time
from ..tuning.gains import Tuning
from .cycle import oscillators_for
from .error_filter import ErrorFilter, offset_filter
from .kalman import kalman_filter

_SHORTEST_TIME = 5  # samples, as are the next two
_SHORTEST_HELD_TIME = 10  # for a plant that is not stable, which has no time constant of its own
_STABILIZER_TIME = 20


@dataclass(frozen=True, eq=False)
class Feedback:
    prediction: PredictionModel
    error_filter: ErrorFilter
    dominant_time: float  # in samples
    reads: bool  # whether any reading changes an input
    finds_offset: bool  # from a first reading
    estimates_state: bool  # and so corrects the plan at every step
    holds_plant: bool  # which is not stable without it
    starts_from_past: bool  # when it takes over a running loop
    oscillators: Oscillators
    cycle: Cycle | None = None  # the one that they foresee


def offset_feedback(identified: Identification, rate: float) -> Feedback:
    """A filter on the prediction error. With a rate of zero this is the paper."""
    prediction = PredictionModel(identified.model)
    return Feedback(
        prediction,
        offset_filter(prediction, rate, None),
        _dominant_time(identified),
        reads=rate > 0,
        finds_offset=rate > 0,
        estimates_state=False,
        holds_plant=False,
        starts_from_past=rate == 0,
        oscillators=_no_oscillators(prediction),
    )


def stabilized_feedback(identified: Identification, rate: float, stabilizer: Dynamics) -> Feedback:
    """The same filter, on the plant under the user's own stabilizer."""
    prediction = PredictionModel(identified.model, stabilizer)
    return Feedback(
        prediction,
        offset_filter(prediction, rate, stabilizer),
        _held_time(identified, _STABILIZER_TIME),
        reads=True,
        finds_offset=rate > 0,
        estimates_state=False,
        holds_plant=True,
        starts_from_past=True,
        oscillators=_no_oscillators(prediction),
    )


def tuned_feedback(
    identified: Identification, tuning: Tuning, gain: Array | None, controlled: Array
) -> Feedback:
    """The Kalman predictor. `gain` prestabilizes the prediction of a plant that is not stable."""
    model = identified.model
    prediction = PredictionModel(model, gain=gain)
    cycle = identified.statistics.cycle
    cycle = cycle if cycle and cycle.foreseen else None
    oscillators = _no_oscillators(prediction)
    if cycle:
        oscillators = oscillators_for(cycle, model, prediction, tuning, controlled)
    if gain is None:
        dominant_time = _dominant_time(identified)
    else:
        dominant_time = _held_time(identified, tuning.response_time)
    return Feedback(
        prediction,
        kalman_filter(model, prediction, tuning),
        dominant_time,
        reads=True,
        finds_offset=True,
        estimates_state=True,
        holds_plant=gain is not None,
        starts_from_past=True,
        oscillators=oscillators,
        cycle=cycle,
    )


def _no_oscillators(prediction: PredictionModel) -> Oscillators:
    return Oscillators.none(prediction.m, prediction.p, prediction.n)


def dead_time(identified: Identification) -> int:
    """Return the samples after which every input has begun to act."""
    return int(identified.statistics.delay[:, : identified.model.m].min(axis=0).max())


def _dominant_time(identified: Identification) -> float:
    return float(max(rise_time(identified.model) + dead_time(identified), _SHORTEST_TIME))


def _held_time(identified: Identification, response_time: float) -> float:
    return float(round(max(3 * (dead_time(identified) + 1), response_time, _SHORTEST_HELD_TIME)))
