"""From experiments to a model: screen, then read it off an exact record or fit a noisy one."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._base.checks import Array, in_our_words
from .._base.progress import working
from .._data.experiments import ShortRecordError, pieces_of
from .._data.hankel import check_rows
from .._data.record import Record
from .._model.dynamics import Dynamics, minimal
from .._model.identification import FitStatistics, Identification
from .._model.model import Model
from .exact.model import exact_model
from .exact.realisation import find_exact, shows_noise
from .fits.pieces import Piece
from .rivals import best_explanation
from .screening.feedback import FeedbackEvidence, find_feedback
from .screening.readings import Scaled, UsableSpans
from .selection.search import Search
from .selection.state_search import MAX_UNKNOWNS, unknowns
from .stated import (
    NOTHING,
    Stated,
    stated_cycle,
    stated_delay,
    stated_gains,
    stated_integrating,
    stated_point,
)
from .variation.search import find_variation
from .verdict import missing_values, verdict

_FEWEST_NOISY = 25  # readings of each output
_UNDAMPED = 1e-7
_SLOWEST_WAVE = 1e-3  # radians a sample; rounding splits a multiple pole at 1 by less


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
        cycle=stated_cycle(given.cycle, first),
    ).with_plain(earlier or {})
    if stated.order == 0 and (stated.unstable or any(one.start for one in stated.integrators(p))):
        raise ValueError(
            "With `order` = 0 a plant cannot be `integrating` or `unstable`. Leave one out."
        )
    if unknowns(order or 1, q, p) > MAX_UNKNOWNS and shows_noise(records, order):
        raise _too_many(order, q, p)
    readings = UsableSpans(records, stated.operating_point)
    if readings.samples < _fewest_samples(q):
        raise _too_short(readings.samples, q)
    with working("Fitting the plant"), in_our_words("No plant could be fitted"):
        loops = find_feedback(readings.scaled().pieces, readings.scaled().steps, first)
        model, statistics = _read_or_fit(readings, records, stated, loops, notes)
        statistics = statistics._replace(stated=stated.plain())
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
        scaled[model.q :] -= identified.run_and_cycle(scaled)[1]
        pieces.append(Piece(scaled[: model.q], scaled[model.q :]))
    known = NOTHING._replace(integrating=np.array([model.integrators] * 2))
    search = Search(pieces, known, np.ones(model.q, bool))
    search.run()
    varying = find_variation(search, model.m, signal)
    variation = varying.variation if varying else None
    return identified._replace(statistics=statistics._replace(variation=variation))


def _read_or_fit(
    readings: UsableSpans,
    records: Sequence[Record],
    given: Stated,
    loops: list[FeedbackEvidence],
    notes: list[str],
) -> tuple[Model, FitStatistics]:
    record = records[0]
    m = len(record.inputs)
    q = len(loops)
    scaled = readings.scaled()
    if given.cycle is None and (found := _read(scaled, given, m, q, notes)):
        return found[0], found[1]._replace(outliers=readings.outliers)
    _check_size(scaled.pieces, given.order, q, len(record.outputs))
    answers = np.array([loop.answers for loop in loops])
    explained = best_explanation(readings, records, given, answers)
    notes += explained.notes
    return explained.fitted(m, foreseen=given.cycle is not None)


def _read(
    scaled: Scaled, given: Stated, m: int, q: int, notes: list[str]
) -> tuple[Model, FitStatistics] | None:
    """Return the model of a noise-free record, unless a smaller one is asked for."""
    # The size of the signals before centring sets their rounding error.
    sizes = np.maximum(np.abs(scaled.mean), np.abs(scaled.centre))
    magnitude = 1 + (sizes / scaled.scale).max()
    exact = find_exact(scaled.pieces, q, given.order, magnitude)
    if exact is None or _rings_by_itself(exact.dynamics):
        return None
    if given.order is None or len(exact.dynamics.A) <= given.order:
        stated = given.in_units(scaled.scale)
        return exact_model(exact, scaled.centre, scaled.scale, m, stated, magnitude)
    notes.append(
        f"The record is noise-free, with order {len(exact.dynamics.A)}, above `order` = "
        f"{given.order}. A smaller model is fitted, with some error. Leave `order` out to use "
        "the record as it is."
    )
    return None


def _rings_by_itself(dynamics: Dynamics) -> bool:
    """Say whether it has a lasting wave that no input reaches. That is a load, and no plant."""

    def waves(A: Array) -> int:
        poles = np.linalg.eigvals(A)
        return int(
            np.sum((np.abs(np.abs(poles) - 1) < _UNDAMPED) & (np.abs(poles - 1) > _SLOWEST_WAVE))
        )

    return waves(dynamics.A) > 0 and waves(minimal(dynamics, _UNDAMPED).A) < waves(dynamics.A)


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
