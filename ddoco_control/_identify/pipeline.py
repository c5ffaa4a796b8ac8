"""From experiments to a model: screen, then read it off an exact record or fit a noisy one."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._base.checks import Array
from .._data.experiments import ShortRecordError, pieces_of
from .._data.hankel import check_rows
from .._data.record import Record
from .._model.identification import FitStatistics, Identification
from .._model.model import Model
from .distortion.friction import friction_doubts, without_friction
from .distortion.undoing import Undone, as_logged, linearised, undone, with_distortion
from .exact.model import exact_model
from .exact.realisation import find_exact, shows_noise
from .fits.pieces import Piece
from .screening.feedback import FeedbackEvidence, find_feedback
from .screening.readings import Scaled, UsableSpans
from .screening.rounding import dequantised
from .selection.candidates import residuals
from .selection.excitation import check_excitation
from .selection.search import Search
from .selection.state_search import MAX_UNKNOWNS, unknowns
from .selection.uncertainty import fitted_model
from .stated import NOTHING, Stated, stated_delay, stated_gains, stated_integrating, stated_point
from .variation.search import Varying, find_variation
from .verdict import missing_values, verdict

_FEWEST_NOISY = 25  # readings of each output
_MOST_REFITS = 2  # a fit can show bad readings, and is then made again without them
_DECISIVE = 20.0  # in the score
# No plant is quite of the model's kind, so a freer fit always gains a little at every reading.
_FOR_EACH_READING = 0.05


def identify(
    records: list[Record], given: Stated, earlier: Mapping[str, Array] | None = None
) -> Identification:
    """`given` is what the user states, not yet checked. `earlier` was stated for a former fit."""
    first = records[0]
    notes = missing_values(records)
    p = len(first.outputs)
    m = len(first.inputs)
    q = m + len(first.disturbances)
    order = given.order
    check_rows((q + p) * ((order or 0) + 1))
    stated = given._replace(
        operating_point=stated_point(given.operating_point, first, notes),
        delay=stated_delay(given.delay, first, max(map(len, records))),
        integrating=stated_integrating(given.integrating, first),
        gains=stated_gains(given.gains, first),
    ).with_plain(earlier or {})
    if unknowns(order or 1, q, p) > MAX_UNKNOWNS and shows_noise(records, order):
        raise _too_many(order, q, p)
    readings = UsableSpans(records, stated.operating_point)
    if readings.samples < _fewest_samples(q):
        raise _too_short(readings.samples, q)
    loops = find_feedback(readings.scaled().pieces, readings.scaled().steps, first)
    model, statistics = _read_or_fit(readings, first, stated, loops, notes)
    statistics = statistics._replace(outliers=readings.outliers, stated=stated.plain())
    doubts, remarks = verdict(records, model, statistics, loops)
    return Identification(records, model, statistics, doubts + notes + remarks)


def varying_with(identified: Identification, signal: int) -> Identification:
    """Return what is known of the plant, with the variation along this signal if there is any."""
    records, model, statistics, _ = identified
    if statistics.exact or (statistics.variation and statistics.variation.signal == signal):
        return identified
    pieces = []
    for signals in pieces_of(identified.cleaned_records()):
        for lost in statistics.lost_motion:
            signals = lost.applied(signals)
        scaled = model.scaled(signals)
        pieces.append(Piece(scaled[: model.q], scaled[model.q :]))
    known = NOTHING._replace(integrating=np.array([model.integrators] * 2))
    search = Search(pieces, known, np.ones(model.q, bool))
    search.run()
    varying = find_variation(search, model.m, signal)
    variation = varying.variation if varying else None
    return identified._replace(statistics=statistics._replace(variation=variation))


def _read_or_fit(
    readings: UsableSpans,
    record: Record,
    given: Stated,
    loops: list[FeedbackEvidence],
    notes: list[str],
) -> tuple[Model, FitStatistics]:
    m = len(record.inputs)
    q = len(loops)
    former = None
    for refits_left in reversed(range(_MOST_REFITS + 1)):
        scaled = readings.scaled()
        # The size of the signals before centring sets their rounding error.
        sizes = np.maximum(np.abs(scaled.mean), np.abs(scaled.centre))
        magnitude = 1 + (sizes / scaled.scale).max()
        stated = given.in_units(scaled.scale)
        exact = find_exact(scaled.pieces, q, stated.order, magnitude)
        if exact is not None and len(exact.dynamics.A) <= (stated.order or np.inf):
            return exact_model(exact, scaled.centre, scaled.scale, m, stated, magnitude)
        _check_size(scaled.pieces, stated.order, q, len(record.outputs))
        search = Search(_pieces(scaled, q), stated, np.array([loop.answers for loop in loops]))
        doubts = check_excitation(search.tasks, scaled.steps, record)
        search.run(former)
        former = search
        errors = [residuals(search.candidates[0], piece) for piece in search.whole]
        if not refits_left or not readings.leave_out_spikes(scaled, errors):
            break
    if exact is not None:
        notes.append(
            f"The record is noise-free, with order {len(exact.dynamics.A)}, above `order` = "
            f"{stated.order}. A smaller model is fitted, with some error. Leave `order` out to use "
            "the record as it is."
        )
    notes += doubts + contradictions(search, stated)
    (search, distortion), varying = _nonlinearities(search, record, stated, notes)
    straight = linearised(scaled, distortion, q)
    if varying and stated.order is None:
        search.candidates = [varying.linear]
    bent = bool(distortion.curves)
    model, statistics = fitted_model(search, straight, m, stated, bent, varying is not None)
    if varying:
        centre = (model.centre - scaled.centre) / scaled.scale
        statistics = statistics._replace(variation=varying.about(centre))
    return with_distortion(model, statistics, scaled, distortion)


def _nonlinearities(
    linear: Search, record: Record, stated: Stated, notes: list[str]
) -> tuple[Undone, Varying | None]:
    m = len(record.inputs)
    # A gain of a stated size would not hold along a curve.
    sized = stated.gains is not None and (np.isfinite(stated.gains) & (stated.gains != 0)).any()
    may_bend = stated.may_bend and not sized
    found = undone(linear, m, may_bend)
    freed = without_friction(linear, m)
    if freed and (found.distortion.curves or _score(freed.search) < _score(found.search)):
        notes[:0] = friction_doubts(linear, freed.level, record.input_labels[0])
        return as_logged(freed.search), None
    varying = find_variation(found.search, m, stated.by) if may_bend else None
    if varying and found.distortion.curves:  # they may only have mimicked a part of the variation
        alone = find_variation(linear, m, stated.by)
        if alone and alone.left < varying.left:
            return as_logged(linear), alone
    return found, varying


def _score(search: Search) -> float:
    return search.candidates[0].score


def _pieces(scaled: Scaled, q: int) -> list[Piece]:
    return [
        Piece(signals[:q], dequantised(signals[q:], scaled.steps[q:], seed))
        for seed, signals in enumerate(scaled.pieces)
    ]


def _fewest_samples(inputs: int) -> int:
    """Return what a lag needs: a gain and a phase for each input, and a few to spare."""
    return 2 * inputs + 8


def _too_short(samples: int, q: int) -> ShortRecordError:
    needed = max(_FEWEST_NOISY, _fewest_samples(q))
    return ShortRecordError(samples, needed, "for the simplest fit, and more for a good one")


def _too_many(order: int | None, q: int, p: int) -> ValueError:
    return ValueError(
        f"The record is noisy, and a fit would have {unknowns(order or 1, q, p):,} unknowns, over "
        f"the limit of {MAX_UNKNOWNS:,}. Use a smaller `order`, or split the plant into parts."
    )


def _check_size(pieces: Sequence[Array], order: int | None, q: int, p: int) -> None:
    if unknowns(order or 1, q, p) > MAX_UNKNOWNS:
        raise _too_many(order, q, p)
    samples = int(np.min(sum(np.isfinite(piece[q:]).sum(axis=1) for piece in pieces)))
    if samples < max(_FEWEST_NOISY, _fewest_samples(q)):
        raise _too_short(samples, q)
    if order and samples * p < (needed := 2 * unknowns(order, q, p)):
        raise ShortRecordError(samples, -(-needed // p), f"to fit order {order}")


def contradictions(search: Search, stated: Stated) -> list[str]:
    """Search again without the statements. Name those that a much likelier fit does not keep to."""
    if stated.gains is None and stated.unstable is None and stated.integrating is None:
        return []
    free = search.told(stated._replace(gains=None, unstable=None, integrating=None))
    free.run()
    rival = free.candidates[0]
    readings = search.tasks[0].criterion.readings
    if search.candidates[0].score - rival.score < _DECISIVE + _FOR_EACH_READING * readings:
        return []
    broken = stated.broken_by(rival.plant.only(rival.delay.shape[1]), rival.delay)
    return [
        f"The record contradicts `{name}`: a fit without it predicts the readings far better. "
        "The fit keeps to it all the same, so check it, with its signs and units, or leave it out."
        for name in broken
        if name in ("gains", "unstable", "integrating")
    ]
