"""What the user states about the plant, checked against the record's signals."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array, in_order, quoted, real_array, sample
from .._data.record import Record, duration, samples_in
from .._model.delays import Delayed
from .._model.dynamics import integrators
from .summary import slow_gains

MOST_INTEGRATORS = 2
_GAIN_ROUNDING = 1e-4  # of an output's largest gain
_LONGEST_DELAY = 2_000
_FEWEST_AFTER_DELAY = 10  # samples
_SHORTEST_PERIOD = 2  # samples
_MOST_PERIODS = 4
_OF_THE_PLANT: dict[str, Callable[[Array], Any]] = {
    "order": int,
    "operating_point": np.array,
    "delay": partial(np.array, dtype=int),
    "integrating": partial(np.array, dtype=int),
    "may_bend": bool,
    "gains": np.array,
    "unstable": bool,
    "cycle": np.array,
}


class Stated(NamedTuple):
    """Each is None where the record is to decide."""

    order: int | None
    operating_point: Array | None  # (inputs, disturbances, outputs)
    delay: Array | None  # (output, input or disturbance)
    integrating: Array | None  # the fewest and the most integrators of each output
    may_bend: bool = True
    by: int | None = None  # the signal with which the dynamics are said to vary
    gains: Array | None = None  # the lowest and the highest, each (output, input or disturbance)
    unstable: bool | None = None
    cycle: Array | None = None  # the loads' periods, in samples

    def plain(self) -> dict[str, Array]:
        """Return what is stated of the plant, as arrays that can be saved."""
        given = {name: getattr(self, name) for name in _OF_THE_PLANT}
        return {name: np.array(one, float) for name, one in given.items() if one is not None}

    def with_plain(self, plain: Mapping[str, Array]) -> "Stated":
        """Return it with those statements too. A curve needs leave from both."""
        kept: dict[str, Any] = {name: _OF_THE_PLANT[name](one) for name, one in plain.items()}
        kept["may_bend"] = self.may_bend and kept.get("may_bend", True)
        kept["order"] = kept.get("order") if self.order is None else self.order
        return self._replace(**kept)

    def gain_bounds(self, p: int, q: int) -> Array:
        return (
            np.multiply.outer([-np.inf, np.inf], np.ones((p, q)))
            if self.gains is None
            else self.gains
        )

    def integrators(self, p: int) -> list[range]:
        """Return the numbers of integrators that each output may have."""
        fewest, most = (
            np.tile([[0], [MOST_INTEGRATORS]], p) if self.integrating is None else self.integrating
        )
        if self.gains is not None:
            # A gain of a known size is a steady one. A sign may as well be an integrator's.
            settles = np.any(np.isfinite(self.gains).all(axis=0) & self.gains.any(axis=0), axis=1)
            most = np.where(settles & (fewest == 0), 0, most)
        return [range(low, high + 1) for low, high in zip(fewest, most, strict=True)]

    def broken_by(self, plant: Delayed, delay: Array) -> list[str]:
        """Name the options that a plant does not keep to."""
        p, q = delay.shape
        counts = zip(integrators(plant.core), self.integrators(p), strict=True)
        kept = {
            "order": self.order in (None, len(plant.core.A)),
            "delay": self.delay is None or np.array_equal(delay, self.delay),
            "integrating": self.integrating is None or all(n in own for n, own in counts),
            "unstable": self.unstable in (None, plant.core.grows),
            "gains": self.gains is None or _has_gains(plant, self.gains),
        }
        return [name for name, holds in kept.items() if not holds]

    def in_units(self, scale: Array) -> "Stated":
        """Return the statements about signals that are divided by `scale`."""
        if self.gains is None:
            return self
        q = self.gains.shape[2]
        return self._replace(gains=self.gains * scale[:q] / scale[q:, None])


def _has_gains(plant: Delayed, bounds: Array) -> bool:
    gains = slow_gains(plant)
    slack = _GAIN_ROUNDING * np.abs(gains).max(axis=1, keepdims=True)
    response = np.abs(plant.response(np.geomspace(1e-3, 1.0, 4)))
    acts = (response > _GAIN_ROUNDING * response.max(axis=2, keepdims=True)).any(axis=0)
    within = (bounds[0] - slack <= gains) & (gains <= bounds[1] + slack)
    return bool((within & (bounds.any(axis=0) | ~acts)).all())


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


def stated_cycle(cycle: Any, record: Record) -> Array | None:
    if cycle is None:
        return None
    given = cycle if isinstance(cycle, list | tuple | np.ndarray) else [cycle]
    periods = np.array([samples_in(one, record, "cycle") for one in np.ravel(given)])
    if not (0 < len(periods) <= _MOST_PERIODS and periods.min() >= _SHORTEST_PERIOD):
        raise ValueError(
            f"`cycle` must be a period, or up to {_MOST_PERIODS} of them, each of at least "
            f"{duration(_SHORTEST_PERIOD, record)}. It is {cycle!r}, in the unit of the record's "
            "`dt`."
        )
    return np.unique(periods)


def stated_integrating(integrating: Any, record: Record) -> Array | None:
    if integrating is None:
        return None
    p = len(record.outputs)
    given = in_order(integrating, record.output_labels, "integrating", False)
    counts = real_array(given, "integrating")
    if counts.shape not in ((), (p,)) or not np.isin(counts, range(MOST_INTEGRATORS + 1)).all():
        raise ValueError(
            f"`integrating` must be True or False or a count up to {MOST_INTEGRATORS}, or one of "
            f"them for each of the {p} outputs, not {integrating!r}."
        )
    # True says that an output integrates, and leaves open how often. So did 1 in earlier releases.
    fewest = np.broadcast_to(counts, p).astype(int)
    return np.array([fewest, np.where(fewest > 0, MOST_INTEGRATORS, 0)])


def stated_gains(gains: Any, record: Record) -> Array | None:
    if gains is None:
        return None
    outputs = record.output_labels
    inputs = record.input_labels + record.disturbance_labels
    example = f"{{({outputs[0]!r}, {inputs[0]!r}): (0, np.inf)}}"
    if not isinstance(gains, Mapping):
        raise ValueError(f"`gains` must be a dict such as {example}, not {gains!r}.")
    bounds = NOTHING.gain_bounds(len(outputs), len(inputs))
    for pair, given in gains.items():
        if pair not in [(output, source) for output in outputs for source in inputs]:
            raise ValueError(
                f"A key of `gains` must be (output, input), as in {example}, not {pair!r}. The "
                f"outputs are {quoted(outputs)}, and the inputs are {quoted(inputs)}."
            )
        bounds[:, outputs.index(pair[0]), inputs.index(pair[1])] = _bounds(given, pair)
    unreached = ~bounds[:, :, : len(record.inputs)].any(axis=(0, 2))
    if unreached.any():
        raise ValueError(
            f"`gains` says that no input reaches {outputs[unreached.argmax()]!r}, so it cannot be "
            "controlled. Leave that output out of the record."
        )
    return bounds if gains else None


def _bounds(given: Any, pair: tuple[str, str]) -> tuple[float, float]:
    try:
        low, high = np.broadcast_to(np.array(given, float), 2)
    except (TypeError, ValueError):
        low = high = np.nan
    if not (low <= high and low < np.inf and high > -np.inf):
        raise ValueError(
            f"`gains` for {pair!r} must be a finite number, or (low, high) with low ≤ high. It is "
            f"{given!r}."
        )
    return low, high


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
