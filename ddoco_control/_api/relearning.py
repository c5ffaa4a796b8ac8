"""What a running controller learns from again."""

import numpy as np

from .._base.checks import are_unnamed
from .._behavior.behavior import Behavior, Source, behavior_of
from .._data.experiments import check_alike, experiments
from .._data.record import Record, labels_of, stacked, unstacked
from .._data.time.column import in_time_unit
from .._identify.pipeline import identify
from .._identify.stated import Stated


def relearned(
    former: Behavior, history: Record | None, source: Source | None, stated: Stated
) -> Behavior:
    """Fit a new source, or else the former records and the history, as the former fit was made."""
    first = former.records[0]
    if isinstance(source, Behavior):
        identified = source.identification
        records = [_named_like(first, one) for one in identified.records]
        return behavior_of(identified._replace(records=records))
    given = _with_history(former.records, history) if source is None else experiments(source)
    records = [_named_like(first, one) for one in given]
    return behavior_of(identify(records, stated, former.identification.statistics.stated))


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
