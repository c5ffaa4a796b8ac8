"""Several records of one plant, and their usable pieces."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.checks import Array, check_size, quoted
from .record import Record, labels_of, stacked
from .systems import check_same_period


class ShortRecordError(ValueError):
    """Too few samples. `needed` would do for a noisy record."""

    def __init__(self, samples: int = 0, needed: int = 0, purpose: str = "") -> None:
        self.samples = samples
        self.needed = needed
        self.purpose = purpose
        super().__init__(samples, needed, purpose)

    def __str__(self) -> str:
        return (
            f"The record is too short: at least {self.needed} samples are needed {self.purpose}, "
            f"and it has {self.samples} that can be used. Record for longer, or ask for a "
            "smaller `order` or `horizon`."
        )


def experiments(record: Any) -> list[Record]:
    """Return one record or several as a list, checking that they describe the same signals."""
    records = list(record) if isinstance(record, list | tuple) else [record]
    if not records or not all(isinstance(one, Record) for one in records):
        raise ValueError(
            "`record` must be a Record or a list of them. Make one with `Record(inputs, outputs)` "
            "or `read_record`."
        )
    for number, other in enumerate(records[1:], 1):
        check_alike(other, records[0], f"Experiment {number}", names=True)
    check_size(sum(map(len, records)), 1)
    return records


def check_alike(other: Record, first: Record, what: str, *, names: bool = False) -> None:
    """Refuse a record of other signals. Unless `names` must agree, only a new order is refused."""
    if not isinstance(other, Record):
        raise ValueError(f"{what} must be a Record, not a {type(other).__name__}.")
    ours = labels_of(first)
    theirs = labels_of(other)
    sizes = [[len(r.inputs), len(r.disturbances), len(r.outputs)] for r in (first, other)]
    moved = any(name in ours and ours.index(name) != at for at, name in enumerate(theirs))
    unnamed = any(all(name[1:2] == "[" for name in labels) for labels in (ours, theirs))
    if sizes[0] != sizes[1] or moved or (names and ours != theirs and not unnamed):
        raise ValueError(
            f"{what} has the signals {quoted(theirs)}, but the record has {quoted(ours)}. Give "
            "the same inputs, disturbances and outputs, in the same order."
        )
    check_same_period(other, first, what)


def known_spans(inputs: Array) -> list[slice]:
    """Return the spans in which no input is missing. After a missing one the state is unknown."""
    known = np.isfinite(inputs).all(axis=0)
    edges = np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2)
    return [slice(start, stop) for start, stop in edges]


def pieces_of(records: Sequence[Record]) -> list[Array]:
    """Return a copy of the signals in each span without a missing input."""
    p = len(records[0].outputs)
    return [
        signals[:, span] for signals in map(stacked, records) for span in known_spans(signals[:-p])
    ]
