"""What is known of the samples to come."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import RUNAWAY, frozen, in_order, labelled, real_array
from .._data.record import Record
from .._model.sums import Sums
from .._numerics.extension import finite_series
from .bill import billed, check_priced, priced_labels
from .general import Cost


class Preview:
    """What is known of the samples to come, for `DataDrivenOCOController.step`.

    Each series is (signal, time), and one signal may be 1-D. Column 0 is the sample at which the
    returned input acts. The last column is held, and what is left out stays as it is now. A
    dict gives a series, or a number, for each label.

    Parameters
    ----------
    output_target, input_target, input_price : array_like, optional
        Those of a `QuadraticCost`.
    disturbances : array_like, optional
        A forecast of the measured disturbances. A lasting error in it is found and removed.
    output_limits : (low, high), optional
        Two such series, or numbers. A bound may be infinite.
    parameters : array_like, optional
        Those of a `CasadiCost`. `output_target` stands for them too, as in `to_iosys`.
    costs : sequence of costs, optional
        Each sample's whole cost, in place of the series above; so weights may change too.
    buy, sell : dict, optional
        Those of a `Tariff`. Where its `sell` is its `buy`, that follows a previewed `buy`.
    input_limits : (low, high), optional
        As `output_limits`, but hard. They hold together with the controller's own.

    See Also
    --------
    closed_loop_response : Makes previews of its own costs and disturbances.

    Examples
    --------
    >>> controller = dd.DataDrivenOCOController(dd.collect(dd.plants.wood_berry(), 400, seed=0))
    >>> step = dd.Preview(output_target=[[0] * 5 + [1], [0] * 6])
    >>> bool(controller.step([0, 0], dd.QuadraticCost(), preview=step).any())
    True
    """

    # What is left out. A loop may make a preview at every step, so that takes no time.
    output_target: Any = None
    input_target: Any = None
    input_price: Any = None
    disturbances: Any = None
    parameters: Any = None
    costs: Any = None
    buy: Any = None
    sell: Any = None
    output_limits: tuple[Any, Any] = (None, None)
    input_limits: tuple[Any, Any] = (None, None)

    def __init__(
        self,
        *,
        output_target: ArrayLike | None = None,
        input_target: ArrayLike | None = None,
        input_price: ArrayLike | None = None,
        disturbances: ArrayLike | None = None,
        output_limits: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        parameters: ArrayLike | None = None,
        costs: Sequence[Cost] | None = None,
        buy: Mapping[str, ArrayLike] | None = None,
        sell: Mapping[str, ArrayLike] | None = None,
        input_limits: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    ) -> None:
        if output_target is not None:
            self.output_target = _series(output_target, "output_target")
        if input_target is not None:
            self.input_target = _series(input_target, "input_target")
        if input_price is not None:
            self.input_price = _series(input_price, "input_price")
        if disturbances is not None:
            self.disturbances = _series(disturbances, "disturbances")
        if parameters is not None:
            self.parameters = _series(parameters, "parameters")
        if output_limits is not None:
            self.output_limits = _limits(output_limits, "output_limits")
        if input_limits is not None:
            self.input_limits = _limits(input_limits, "input_limits")
        if buy is not None or sell is not None:
            self.buy = _prices(buy, "buy")
            self.sell = _prices(sell, "sell")
        if costs is not None:
            self.costs = tuple(costs)
            terms = (output_target, input_target, input_price, parameters, buy, sell)
            if not self.costs or any(term is not None for term in terms):
                raise ValueError(
                    "The preview's `costs` must hold a cost, and takes the place of its terms."
                )

    def __repr__(self) -> str:
        given = [
            k
            for k, v in vars(self).items()
            if v is not None and (not k.endswith("_limits") or any(b is not None for b in v))
        ]
        return f"<Preview of {', '.join(given) or 'nothing'}>"


def _prices(given: Any, name: str) -> Any:
    if type(given) is dict:  # the usual form, and far quicker
        return {label: _series(row, name) for label, row in given.items()} or None
    if given is not None and labelled(given) is None:
        raise ValueError(f"The preview's `{name}` must be a dict of series, by label.")
    return _series(given, name) or None


def _limits(given: Any, name: str) -> tuple[Any, Any]:
    try:
        if type(given) is not tuple and (pairs := labelled(given)):
            sides = zip(*pairs.values(), strict=True)
            given = [dict(zip(pairs, side, strict=True)) for side in sides]
        low, high = given
    except (TypeError, ValueError):
        raise ValueError(f"The preview's `{name}` must be a pair (low, high).") from None
    return _series(low, name, -math.inf), _series(high, name, math.inf)


def _series(values: Any, name: str, allowed: float | None = None) -> Any:
    if (copied := finite_series(values, allowed)) is not None:
        return copied
    if values is None:
        return None
    if type(values) is np.ndarray and values.dtype.kind in "iu":
        return _series(values.astype(float), name, allowed)
    if type(values) in (float, int) and abs(values) < RUNAWAY:
        return frozen(np.array(values, float))
    if (entries := labelled(values)) is not None:
        return type(entries)({key: _series(row, name, allowed) for key, row in entries.items()})
    series = real_array(values, name)
    if series.ndim > 2 or not series.size:
        raise ValueError(f"The preview's `{name}` has shape {series.shape}. Give (signal, time).")
    if (
        not np.abs(series if allowed is None else np.where(series == allowed, 0, series)).max()
        < RUNAWAY
    ):
        raise ValueError(
            f"The preview's `{name}` holds NaN, or a value that is not finite. Cut it to what is "
            "known: its last column is held."
        )
    return frozen(np.array(series, order="C"))


def samples_of(preview: Preview) -> int:
    """Return the length of the longest series, or 0 for what is no preview."""
    if not isinstance(preview, Preview):
        return 0
    samples = len(preview.costs or ())
    for given in (*vars(preview).values(), *preview.output_limits, *preview.input_limits):
        for series in given.values() if isinstance(given, dict) else (given,):
            if isinstance(series, np.ndarray) and series.ndim:
                samples = max(samples, series.shape[-1])
    return samples


def matched_preview(preview: Preview, record: Record, sums: Sums) -> Preview:
    """Return the preview with any labelled series in the order of the record's signals."""
    if not isinstance(preview, Preview):
        raise ValueError(f"`preview` must be a Preview, not a {type(preview).__name__}.")
    given = (*vars(preview).values(), *preview.output_limits, *preview.input_limits)
    if preview.costs is None and not any(isinstance(series, dict) for series in given):
        return preview
    ordered = copy.copy(preview)
    outputs = record.output_labels
    ordered.output_target = _stacked(preview.output_target, outputs, "output_target")
    ordered.input_target = _stacked(preview.input_target, record.input_labels, "input_target")
    ordered.input_price = _stacked(preview.input_price, record.input_labels, "input_price")
    ordered.disturbances = _stacked(preview.disturbances, record.disturbance_labels, "disturbances")
    ordered.parameters = _stacked(preview.parameters, [], "parameters")
    low, high = preview.output_limits
    ordered.output_limits = (
        _stacked(low, outputs, "output_limits", math.nan),
        _stacked(high, outputs, "output_limits", math.nan),
    )
    low, high = preview.input_limits
    ordered.input_limits = (
        _stacked(low, record.input_labels, "input_limits", math.nan),
        _stacked(high, record.input_labels, "input_limits", math.nan),
    )
    labels = priced_labels(record, sums)
    for name in "buy", "sell":
        check_priced(getattr(preview, name) or (), labels, f"preview's `{name}`")
        setattr(ordered, name, _stacked(getattr(preview, name), labels, name, math.nan))
    ordered.costs = preview.costs and tuple(billed(cost, record, sums) for cost in preview.costs)
    return ordered


def _stacked(series: Any, labels: Sequence[str], name: str, default: float | None = None) -> Any:
    if not isinstance(series, dict):
        return series
    rows = [np.ravel(np.array(row, float)) for row in in_order(series, labels, name, default)]
    longest = max(map(len, rows))
    return np.array([np.pad(row, (0, longest - len(row)), mode="edge") for row in rows])
