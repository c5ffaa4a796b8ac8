"""What the user states about the plant, checked against the record's signals."""

from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, in_order, real_array, sample
from .._data.record import Record

_LONGEST_DELAY = 2_000
_FEWEST_AFTER_DELAY = 10  # samples


class Stated(NamedTuple):
    """Each is None where the record is to decide."""

    order: int | None
    operating_point: Array | None  # (inputs, disturbances, outputs)
    delay: Array | None  # (output, input or disturbance)
    integrating: Array | None
    may_bend: bool = True
    by: int | None = None  # the signal with which the dynamics are said to vary


NOTHING = Stated(None, None, None, None)


def stated_delay(delay: Any, record: Record, samples: int) -> Array | None:
    if delay is None:
        return None
    p = len(record.outputs)
    m = len(record.inputs)
    q = m + len(record.disturbances)
    values = real_array(_delay_in_order(delay, record), "delay")
    whole = ((values >= 0) & (values == values.round())).all()
    if values.shape not in [(), (m,), (p, m), (q,), (p, q)] or not whole:
        raise ValueError(
            f"`delay` must be whole samples, 0 or more: a number, one for each of the {m} inputs, "
            f"or ({p}, {m}) for each output and input. It is {values.tolist()}."
        )
    if values.max() > min(samples - _FEWEST_AFTER_DELAY, _LONGEST_DELAY):
        raise ValueError(
            f"`delay` = {values.max():g} samples leaves too little of a record of {samples}, or "
            f"is over the limit of {_LONGEST_DELAY:,}. Give it in samples, or sample more slowly."
        )
    found = np.zeros((p, q), int)
    found[:, : np.shape(values)[-1] if values.ndim else m] = values
    return found


def _delay_in_order(delay: Any, record: Record) -> Any:
    return in_order(delay, record.input_labels + record.disturbance_labels, "delay", 0)


def stated_integrating(integrating: Any, record: Record) -> Array | None:
    if integrating is None:
        return None
    p = len(record.outputs)
    values = real_array(
        in_order(integrating, record.output_labels, "integrating", False), "integrating"
    )
    if values.shape not in ((), (p,)) or not np.isin(values, (0, 1)).all():
        raise ValueError(
            f"`integrating` must be True or False, or one of them for each of the {p} outputs, "
            f"not {integrating!r}."
        )
    return np.broadcast_to(values, p).astype(bool)


def stated_point(operating_point: Any, record: Record, notes: list[str]) -> Array | None:
    if operating_point is None:
        return None
    try:
        u, y, *rest = operating_point
    except (TypeError, ValueError):
        raise ValueError("`operating_point` must be a pair (inputs, outputs).") from None
    load = np.zeros(len(record.disturbances))
    if rest:
        load = sample(rest[0], record.disturbance_labels, "operating_point's disturbances")
    elif len(load):
        notes.append(
            "`operating_point` gives no disturbances, so they are taken to be zero there. Give "
            "(inputs, outputs, disturbances) to say otherwise."
        )
    inputs = sample(u, record.input_labels, "operating_point's inputs")
    outputs = sample(y, record.output_labels, "operating_point's outputs")
    return np.concatenate([inputs, load, outputs])
