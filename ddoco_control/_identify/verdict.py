"""What a fit leaves open, in words. One cause gives one note."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Array, quoted
from .._data.record import Record, duration, labels_of, stacked
from .._model.delays import Delayed
from .._model.identification import FitStatistics, Identification, well_shown
from .._model.model import Model
from .._model.times import pole_times, time_constant
from .fits.criterion import SETTLING, turns_back
from .screening.feedback import FeedbackEvidence
from .screening.loggers import wraps
from .summary import gains, response_spread, slow_gains, variation_in_words

VARIES = "The dynamics vary with"  # a schedule does not say this

BARS = 2.0  # standard deviations, within which the truth lies 19 times in 20
_MATTERS = 0.1  # beside the largest effect on the same output
_WIDE = 0.5  # of the largest effect: a loop with the default margins holds no more error than that
_WELL_KNOWN = 0.35  # of that effect
_MANY_MOVES = 30  # of each input: a drift can mimic the answer to fewer, with narrow bars
_DROWNED = 0.5  # of an output's variance: if a fit leaves more, the columns may be wrong
_POOR_FIT = 50.0  # percent
_POOR_ERROR = 0.2  # a low percentage alone may only mean that the output was nearly still
_FAILED_ERROR = 0.5  # with this much, a fit that is no better than a constant has failed its check
_OVERFIT = 2.5  # the held-out error over the fit's own: a drift alone seldom gives as much
_MISSED = 0.1  # of an output's standard deviation, left by a fit that does not follow its jumps
_PROMPT = 10  # samples, within which a law's inverse has made half of its answer to a step
_STEP_JUDGED = 100  # samples
_LAG_IF_UNSETTLED = 20.0  # samples beyond the dead time, for a plant that has no time constant
_INTEGRATES = 1e-6  # a pole's distance from 1, with a double pole's rounding
_SEEN_SHARE = 0.5  # of a record: no step in it is followed for much longer
_LISTED = 6


def missing_values(records: Sequence[Record]) -> list[str]:
    lost = np.sum([np.isnan(stacked(record)).sum(axis=1) for record in records], axis=0)
    names = [label for label, count in zip(labels_of(records[0]), lost, strict=True) if count]
    if not names:
        return []
    return [
        f"{np.sum(lost)} values are missing (NaN) in {quoted(names)}. Missing outputs are left out "
        "of the fit, and the record is split into experiments where an input is missing."
    ]


def verdict(
    records: Sequence[Record],
    model: Model,
    statistics: FitStatistics,
    loops: Sequence[FeedbackEvidence],
) -> tuple[list[str], list[str]]:
    """Return the notes that doubt the fit, which are told first, and the other notes."""
    remarks = _bad_readings(records, statistics)
    if statistics.exact:
        return _no_gain(records[0], model), remarks
    _check_sign(records, model)
    if model.plant.core.grows:
        remarks.append(
            "The plant is unstable: the fit has a pole of magnitude "
            f"{model.plant.core.radius:.4g}. If you know it to be stable, give `unstable=False`, "
            "or record for longer within a range where it is linear."
        )
    if statistics.variation:
        remarks += _varies(Identification(list(records), model, statistics, []))
    causes = _wrapping(records, statistics) + _inverse_loop(records[0], model, loops)
    return causes + doubts(records, model, statistics), remarks


def _check_sign(records: Sequence[Record], model: Model) -> None:
    """Refuse a fit that ends with a sign which nothing in the record can have shown."""
    samples = sum(map(len, records))
    turning = turns_back(model.plant.only(model.m).undelayed(), samples * _SEEN_SHARE)
    if names := _named(records[0].output_labels, turning):
        raise ValueError(
            f"The record leaves the sign of the gain to {quoted(names)} open: its best fit first "
            "moves one way, and turns back only after most of the record. A ramp or a drift can "
            "look like that. Log some steps up and down, and let each settle; or state the sign "
            "with `gains`. If you have stated `integrating`, check that too."
        )


def _wrapping(records: Sequence[Record], statistics: FitStatistics) -> list[str]:
    """A plant with no lag also jumps across its range, but then the fit follows it."""
    notes = []
    for i, label in enumerate(records[0].output_labels):
        missed = statistics.noise[i] > _MISSED or any(
            one[0] == label for one in statistics.outliers
        )
        if missed and any(wraps(record.outputs[i]) for record in records):
            readings = np.concatenate([record.outputs[i] for record in records])
            notes.append(
                f"Output {label!r} seems to wrap round between {np.nanmin(readings):.4g} and "
                f"{np.nanmax(readings):.4g}, as an angle does, so the fit is poor. Unwrap it, in "
                "the record and in the loop: `numpy.unwrap(angle, period=one_turn)`."
            )
    return notes


def _varies(identified: Identification) -> list[str]:
    assert identified.statistics.variation
    label = labels_of(identified.records[0])[identified.statistics.variation.signal]
    return [
        f"{VARIES} {label!r}: {variation_in_words(identified)}. One design must be gentle enough "
        f"for all of that range; `ScheduledController(record, by={label!r})` follows it."
    ]


def _listed(items: Sequence[str], joint: str) -> str:
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return joint.join(items[:_LISTED]) + more


def _bad_readings(records: Sequence[Record], statistics: FitStatistics) -> list[str]:
    notes = []
    for label in labels_of(records[0]):
        rows = [
            f"{one.row} ({one.value:g})" + f" of experiment {one.experiment}" * (len(records) > 1)
            for one in statistics.outliers
            if one.output == label
        ]
        if rows:
            notes.append(
                f"Bad readings of {label!r} are left out of the fit: row {_listed(rows, ', row ')}"
                ", counting samples from 0. `.outliers` lists them; check the sensor."
            )
    return notes


def _no_gain(record: Record, model: Model) -> list[str]:
    if model.integrates:
        return []
    still = np.abs(model.dynamics.rest()[1][:, : model.m]).max(axis=1) < 1e-7
    if not still.any():
        return []
    names = [label for label, unmoved in zip(record.output_labels, still, strict=True) if unmoved]
    return [
        f"The steady-state gain to {quoted(names)} is zero, so no input can hold it at a setpoint. "
        "Check that inputs and outputs are not swapped, and that the log is not of a loop at a "
        "constant setpoint."
    ]


def _inverse_loop(record: Record, model: Model, loops: Sequence[FeedbackEvidence]) -> list[str]:
    """A law's inverse answers at once, as a controller does, and makes the feedback positive."""
    if all(loop.output is None for loop in loops):
        return []
    steps = model.plant.step_responses(_STEP_JUDGED)
    names = []
    for j, (label, loop) in enumerate(zip(record.input_labels, loops, strict=False)):
        if loop.output is not None:
            step = loop.sign * steps[loop.output, j]
            # With no sign of a loop in the past samples, only a feedthrough can be its inverse.
            prompt = step[: _PROMPT if loop.answers else 1].max()
            names += [label] * bool(prompt > np.abs(step).max() / 2)
    if not names:
        return []
    return [
        f"Input {quoted(names)} seems to answer the outputs, and the fit looks like the inverse of "
        "that controller, and not like the plant: even its sign may be wrong. If the setpoint was "
        "constant, log the loop through a few setpoint changes."
    ]


def doubts(records: Sequence[Record], model: Model, statistics: FitStatistics) -> list[str]:
    """Return one note that says what is open, why, and what to do."""
    labels = labels_of(records[0])
    samples = sum(map(len, records))
    slowest = _slowest_lag(model) if model.integrates else time_constant(model.plant)
    spread = _spread(model, statistics, samples)
    open_parts = _open_gains(labels, model, statistics, samples) or _wide_response(
        labels[model.q :], spread
    )
    short = samples < SETTLING * slowest < np.inf
    causes = _poor_fit(labels[model.q :], statistics)
    fails = (statistics.held_out_fit < 0) & (statistics.held_out_error > _FAILED_ERROR)
    # Loads can rule a free run, and yet leave the response well known.
    is_doubtful = (spread > _WELL_KNOWN) | (statistics.held_out_error > _OVERFIT * statistics.noise)
    moves = np.sum([np.count_nonzero(np.diff(one.inputs), axis=1) for one in records], axis=0)
    is_doubtful |= moves.min() < _MANY_MOVES
    poor = (fails | (statistics.noise**2 > _DROWNED)) & is_doubtful
    poor |= statistics.sensor_noise**2 > _DROWNED
    if not (open_parts or short or poor.any()):
        return []
    remedy = "Record for longer, with larger moves and longer holds, or give `operating_point`."
    if causes:
        remedy = (
            "Noise, an unmeasured disturbance or a nonlinearity is large beside the inputs' "
            "effect: check the columns, record with larger moves, or measure the disturbance."
        )
    if short:
        causes.insert(
            0,
            f"The record is short: it spans {samples / slowest:.1f} of the slowest time constant "
            f"of {duration(slowest, records[0])}, so the gains are extrapolated.",
        )
        wanted = 2 * SETTLING * slowest
        remedy = f"Record for at least {duration(wanted, records[0])}, or give `operating_point`."
    if model.integrates:
        remedy += " If the output settles, give `integrating=False`."
    return [" ".join([*causes, *open_parts, remedy])]


def _slowest_lag(model: Model) -> float:
    """Return the slowest time constant beside the integrators."""
    times = pole_times(np.linalg.eigvals(model.plant.core.A))
    return float(times[times < 1 / _INTEGRATES].max(initial=1.0))


def _open_gains(
    labels: list[str], model: Model, statistics: FitStatistics, samples: int
) -> list[str]:
    """Name the gains whose sign is open and must be known; or else a combination of them.

    A slow mode leaves the size of all an output's gains open long after their signs are clear. So a
    sign must also be open beside the other gains, or in the step response that the record shows.
    """
    m = model.m
    gain, deviation = gains(model, statistics)
    size = gain / model.gain_units
    error = BARS * deviation / model.gain_units
    draws = statistics.draws[: len(statistics.draws) - statistics.unstirred]
    shown = well_shown(samples, statistics)
    step, *drawn = (plant.step_responses(shown)[..., -1] for plant in (model.plant, *draws))
    step_error = _bars(np.array(drawn) - step)
    in_passing = (np.abs(step) < step_error) | (step * size < 0)
    beside_others = np.abs(size) < _bars([_turn(size, model, draw) for draw in draws])
    is_open = (np.abs(size) < error) & (in_passing | beside_others)
    # A spare output may well have no gain, like a crane's angle, so its swings are the measure.
    swings = (model.p > m) & ~model.integrating[:, None]
    largest = np.maximum(np.abs(size).max(axis=1, keepdims=True), swings) + 1e-200
    matters = np.abs(size) + error >= _MATTERS * largest
    # A coupling may have either sign, if each output has an input that is known, and the reverse.
    known = matters & ~is_open
    needed = ~known[:, :m].any(axis=1, keepdims=True) | ~known.any(axis=0)
    pairs = [
        f"{labels[j]!r} to {labels[model.q + i]!r} ({gain[i, j]:.3g} ± {deviation[i, j]:.2g})"
        for i, j in np.argwhere(is_open & matters & needed)
    ]
    if pairs:
        return [
            f"The gain from {_listed(pairs, ', from ')} is not distinguishable from zero: even its "
            "sign is uncertain."
        ]
    rows = np.maximum(np.abs(step).max(axis=1, keepdims=True), swings) + 1e-200
    views = (size / largest, error / largest), (step / rows, step_error / rows)
    if all(_may_be_singular(effect[:, :m], bars[:, :m]) for effect, bars in views):
        return [
            "The effect of one combination of the inputs is not distinguishable from zero, so "
            "holding every output at a setpoint may take huge inputs; give the cost an "
            "`input_weight`, or use `limits`."
        ]
    return []


def _bars(errors: ArrayLike) -> Array:
    return BARS * np.sqrt(np.mean(np.square(errors), axis=0))


def _turn(fitted: Array, model: Model, draw: Delayed) -> Array:
    """Return the change of a draw's scaled gains, less what is common to each output's."""
    drawn = slow_gains(draw, model.integrators)
    along = np.sum(drawn * fitted, axis=1) / (np.sum(fitted**2, axis=1) + 1e-200)
    return (drawn - along[:, None] * fitted) / np.maximum(np.abs(along), 1)[:, None]


def _may_be_singular(effects: Array, errors: Array) -> bool:
    outputs, strengths, inputs = np.linalg.svd(effects)
    last = len(strengths) - 1
    return bool(strengths[last] < np.linalg.norm(outputs[:, last, None] * errors * inputs[last]))


def _spread(model: Model, statistics: FitStatistics, samples: int) -> Array:
    """Return each output's relative error bar, at the frequencies where a loop would work."""
    lag = time_constant(model.plant)
    lag = lag if lag < np.inf else statistics.delay.max() + _LAG_IF_UNSETTLED
    frequencies = np.array([0.3, 1.0]) / (lag + statistics.delay.max() + 1)
    frequencies = frequencies.clip(
        1 / well_shown(samples, statistics)
    )  # a loop outruns a slow mode
    fitted, deviation = (
        one[..., : model.m] for one in response_spread(model, statistics, frequencies)
    )
    return (BARS * deviation.max(axis=2) / (np.abs(fitted).max(axis=2) + 1e-200)).max(axis=0)


def _wide_response(outputs: list[str], spread: Array) -> list[str]:
    names = _named(outputs, spread > _WIDE)
    if not names:
        return []
    return [
        f"The response of {quoted(names)} is uncertain by {100 * spread.max():.0f} %, so the "
        "feedback will be gentle."
    ]


def _named(labels: list[str], marks: Array) -> list[str]:
    return [label for label, marked in zip(labels, marks, strict=True) if marked]


def _poor_fit(outputs: list[str], statistics: FitStatistics) -> list[str]:
    """Say where the fit is poor, as a cause of what it leaves open."""
    causes = []
    if little := _named(outputs, statistics.noise**2 > _DROWNED):
        causes.append(f"The fit explains less than half of the variance of {quoted(little)}.")
    poor = (statistics.held_out_fit < _POOR_FIT) & (statistics.held_out_error > _POOR_ERROR)
    fits = [f"{outputs[i]!r} {statistics.held_out_fit[i]:.0f} %" for i in np.flatnonzero(poor)]
    if fits:
        causes.append(f"The fit predicts held-out samples poorly ({_listed(fits, ', ')}).")
    return causes
