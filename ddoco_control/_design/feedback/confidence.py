"""How far the outputs stray from their prediction, under noise and loads like the record's."""

from collections.abc import Sequence

import numpy as np

from ..._base.checks import Array
from ..._data.experiments import known_spans, pieces_of
from ..._data.hankel import windows
from ..._model.dynamics import states_of
from ..._model.identification import Identification
from ..._model.prediction import PredictionModel
from ..._model.sums import Sums
from .kinds import Feedback, dead_time

_LATEST = 20_000  # samples of each piece
_SHORTEST_SPELL = 30  # samples
_LOAD_LAGS = 8
_FIRST_ANSWER = 1  # the planned sample at which an output shows the first input
_SETTLING = 3  # time constants, after which a prediction has forgotten its start
_LEAST_TRUE_SHARE = 0.05  # of a variance: the sensor's part of it is not known better than that


def prediction_errors(
    identified: Identification, feedback: Feedback, horizon: int, region: Sequence[float] | None
) -> Array:
    """Return the true outputs' standard deviation about each planned sample, (sample, output).

    What the fit leaves of the record is played into the loop, as its loads and noise. The last
    sample stands for all time after the plan, since the target keeps back by as much. One design
    of a schedule is judged only on the spells in its `region`, since elsewhere it does not run.
    """
    model = identified.model
    error_filter = feedback.error_filter
    steps = [*range(horizon), horizon + round(_SETTLING * feedback.dominant_time)]
    predictors = [error_filter.present[model.m :]]
    for gap in np.diff(steps):
        predictors.append(predictors[-1] @ np.linalg.matrix_power(error_filter.coasting, gap))
    squares = np.zeros((len(steps), model.p))
    counts = np.zeros((len(steps), 1))
    for piece in _spells(pieces_of(identified.cleaned_records()), region):
        readings, estimates = _played(identified, feedback, model.scaled(piece)[:, -_LATEST:])
        length = readings.shape[1]
        for k, (step, predictor) in enumerate(zip(steps, predictors, strict=True)):
            ahead = min(step, length // 2)
            errors = readings[:, ahead:] - predictor @ estimates[:, : length - ahead]
            squares[k] += np.sum(errors**2, axis=1)
            counts[k] += errors.shape[1]
    variance = squares / counts
    of_sensor = (identified.statistics.sensor_noise * model.scale[model.q :]) ** 2
    true = np.maximum(variance - of_sensor, _LEAST_TRUE_SHARE * variance)
    return np.sqrt(np.maximum.accumulate(true))


def forecast_errors(identified: Identification, horizon: int) -> Array:
    """Return what the measured disturbances' surprises add to those, as (sample, output).

    Each counts until a new plan's first input can answer it.
    """
    model = identified.model
    unanswered = dead_time(identified) + _FIRST_ANSWER
    steps = model.plant.step_responses(unanswered + 1)[:, model.m :]
    effects = steps * (model.gain_units[:, model.m :] * _load_surprises(identified))[..., None]
    variances = np.cumsum(np.sum(effects**2, axis=1), axis=1).T
    return np.sqrt(variances[np.minimum(np.arange(horizon + 1), unanswered)])


def peak_errors(
    identified: Identification, prediction: PredictionModel, sums: Sums, of_outputs: Array
) -> Array:
    """Return how far each of z and each sum strays from the next sample's plan, with the loads.

    A plan that rode on a peak that is paid for would raise it with every such error, for good.
    """
    surprises = np.diag(_load_surprises(identified))
    direct = prediction.dynamics.D[:, prediction.m :] / prediction.disturbance_scale
    unforeseen = np.diag(np.r_[np.zeros(prediction.m), of_outputs])
    errors = np.hstack([sums.after(direct @ surprises, surprises), sums.after(unforeseen)])
    return np.linalg.norm(errors, axis=1)


def _load_surprises(identified: Identification) -> Array:
    """Return how far each measured disturbance strays, in a sample, from what its past foretells.

    That is about the least error of a forecast, as a standard deviation in the user's units.
    """
    model = identified.model
    pieces = [piece[model.m : model.q] for piece in pieces_of(identified.records)]
    blocks = list(windows(pieces, _LOAD_LAGS + 1, _LATEST)) if model.q > model.m else []
    surprises = np.zeros(model.q - model.m)
    for j, late in enumerate(np.concatenate(blocks).transpose(2, 0, 1) if blocks else ()):
        past = np.c_[late[:, :-1], np.ones(len(late))]
        surprises[j] = np.std(
            late[:, -1] - past @ np.linalg.lstsq(past, late[:, -1], rcond=None)[0]
        )
    return surprises


def _spells(pieces: list[Array], region: Sequence[float] | None) -> list[Array]:
    if region is None:
        return pieces
    signal, low, high = region
    spells = []
    for piece in pieces:
        values = piece[int(signal)]
        outside = np.where((values < low) | (values > high), np.nan, 0.0)
        spells += [piece[:, span] for span in known_spans(outside[None])]
    return [one for one in spells if one.shape[1] >= _SHORTEST_SPELL] or pieces


def _played(identified: Identification, feedback: Feedback, signals: Array) -> tuple[Array, Array]:
    """Return the readings and the estimates of the loop under a piece's residuals."""
    model = identified.model
    error_filter = feedback.error_filter
    scale = model.scale[model.q :, None]
    loads = scale * identified.unforeseen(signals, feedback.cycle is not None)

    A, B, C, D = model.dynamics
    inputs = error_filter.feedback / model.scale[: model.m, None]
    outputs = scale * np.hstack([C, D[:, : model.m] @ inputs])
    corrections = np.vstack([np.zeros((len(A), model.p)), error_filter.G])
    loop = np.block(
        [[A, B[:, : model.m] @ inputs], [np.zeros((len(error_filter.F), len(A))), error_filter.F]]
    )
    states = states_of(loop + corrections @ outputs, corrections, loads, np.zeros(len(loop)))[
        :, :-1
    ]
    return outputs @ states + loads, states[len(A) :]
