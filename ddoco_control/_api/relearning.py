"""What a running controller learns from again."""

from collections.abc import Callable

import numpy as np

from .._base.checks import are_unnamed, warn
from .._behavior.behavior import Behavior, Source, behavior_of
from .._data.experiments import check_alike, experiments
from .._data.record import Record, duration, labels_of, stacked, unstacked
from .._data.time.column import in_time_unit
from .._design.design import Design
from .._design.tuning.gains import JITTER
from .._identify.pipeline import identify
from .._identify.stated import Stated
from .._model.curves import Curves
from .._model.identification import Identification
from .._runner.hindsight import FEWEST_READINGS, Hindsight
from .._runner.snapshot import Snapshot


def relearned(
    former: Behavior,
    running: Snapshot,
    history: Record | None,
    source: Source | None,
    stated: Stated,
) -> Behavior | None:
    """Fit as the former fit was made. Return None, and say why, if that is no better."""
    first = former.records[0]
    if isinstance(source, Behavior):
        identified = source.identification
        records = [_named_like(first, one) for one in identified.records]
        return behavior_of(identified._replace(records=records))

    def fit(given: list[Record]) -> Identification:
        records = [_named_like(first, one) for one in given]
        return identify(records, stated, former.identification.statistics.stated)

    design = running.design
    hindsight = history and Hindsight(history, design.dominant_time)
    if not history or not hindsight or hindsight.readings() < FEWEST_READINGS:
        pooled = _with_history(former.records, history)
        return behavior_of(fit(pooled if source is None else experiments(source)))
    recorded = hindsight.innovations(former.identification)
    start = hindsight.last_change(recorded)
    margin = hindsight.margin(start)

    def misfit(identified: Identification, curves: Curves | None = None) -> float:
        return hindsight.misfit(hindsight.innovations(identified, curves), start)

    if source is None:
        fits = _those_that_fit(fit, [_with_history(former.records, history), [history[start:]]])
    else:
        fits = [fit(experiments(source))]
    # More records make the surer fit, unless they are of a plant that has changed.
    misfits = [misfit(one) for one in fits]
    chosen = -1 if misfits[-1] < misfits[0] - margin else 0
    to_beat = hindsight.misfit(recorded, start)
    if len(running.state.curves):
        to_beat = min(to_beat, misfit(design.identified, design.curves_in(running.state)))
    if misfits[chosen] < to_beat - margin:
        return behavior_of(fits[chosen])
    warn(
        f"The running design is kept: the new fit does not clearly predict the last "
        f"{duration(len(history) - start, first)} better. If the plant has changed, move the "
        "setpoint a few times and `relearn` again. To adopt a fit as it is, pass a `Behavior`.",
        again=True,
    )
    return None


def _those_that_fit(
    fit: Callable[[list[Record]], Identification], choices: list[list[Record]]
) -> list[Identification]:
    fits = []
    refusals = []
    for records in choices:
        try:
            fits.append(fit(records))
        except ValueError as refusal:
            refusals.append(refusal)
    if not fits:
        raise refusals[0]
    return fits


def same_jitter(former: Design, fitted: Behavior) -> dict[str, float]:
    """A default bound is a share of the record's moves. A quieter record must not tighten it."""
    jitter = former.settings.jitter
    if jitter is None or "jitter" not in former.settings.chosen:
        return {}
    m = former.prediction.m
    quieter = (former.prediction.scale[:m] / fitted.identification.model.scale[:m]).min()
    return {"jitter": max(JITTER, jitter * quieter)}


def _named_like(first: Record, record: Record) -> Record:
    """Bare arrays have the names and the period of the former record."""
    check_alike(record, first, "The new record")
    named = first if are_unnamed(labels_of(record)) else record
    unit = first.time_unit or record.time_unit
    return Record(
        record.inputs,
        record.outputs,
        first.dt if record.dt is True else in_time_unit(record.dt, record.time_unit, unit),
        disturbances=record.disturbances,
        input_labels=named.input_labels,
        output_labels=named.output_labels,
        disturbance_labels=named.disturbance_labels,
        time_unit=unit,
    )


def _with_history(records: list[Record], history: Record | None) -> list[Record]:
    """A history whose start has been learned from goes on with that record."""
    if history is None:
        return records
    last = stacked(records[-1])
    latest = stacked(history)
    same = (latest == last[:, -1:]) | (np.isnan(latest) & np.isnan(last[:, -1:]))
    for shared in np.flatnonzero(same.all(axis=0))[::-1] + 1:
        if np.array_equal(last[:, -shared:], latest[:, :shared], equal_nan=True):
            return [*records[:-1], unstacked(np.hstack([last, latest[:, shared:]]), history)]
    return [*records, history]
