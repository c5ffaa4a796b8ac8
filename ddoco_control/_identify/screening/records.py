"""Whether a set of experiments can teach anything, and their usable pieces."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._checks import Array, check_size, quoted
from ..._data.record import Record, labels_of, stacked
from ..._systems import check_same_period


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


def mean_and_std(pieces: Sequence[Array], record: Record) -> tuple[Array, Array]:
    """Return each signal's mean and standard deviation, refusing those that cannot be learned."""
    m = len(record.inputs)
    q = len(record.inputs) + len(record.disturbances)
    labels = labels_of(record)
    signals = np.hstack(pieces)
    mean, std = np.zeros((2, len(signals)))
    for index, row in enumerate(signals):
        row = row[np.isfinite(row)]
        if not len(row) or row.max() - row.min() <= 1e-13 * abs(row[0]):
            kind = "Input" if index < m else "Disturbance" if index < q else "Output"
            fault = (
                "its effect cannot be learned" if index < q else "it shows no effect of the inputs"
            )
            remedy = (
                f"record again with `excitation({m}, 400)`; for a step test, give `operating_point`"
                if index < m
                else "log a span in which it varies"
                if index < q
                else "check its sensor"
            )
            raise ValueError(
                f"{kind} {labels[index]!r} never changes in this record, so {fault}. Leave it out "
                f"of `{kind.lower()}s`, or {remedy}."
            )
        mean[index] = row.mean()
        size = np.abs(row).max()
        std[index] = size * (row / size).std()
    return mean, std
