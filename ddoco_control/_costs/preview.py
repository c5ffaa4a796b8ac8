"""What is known of the samples to come."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import RUNAWAY, Array, frozen, in_order, labelled, real_array
from .._data.record import Record
from .._numerics.extension import finite_series
from .general import Cost, check_is_cost, matched
from .quadratic import QuadraticCost, with_linear
from .symbolic import CasadiCost

_TERMS = ("output_target", "input_target", "input_price")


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
    ) -> None:
        # A loop may make one at every step, so what is left out takes no call.
        self.output_target = (
            None if output_target is None else _series(output_target, "output_target")
        )
        self.input_target = None if input_target is None else _series(input_target, "input_target")
        self.input_price = None if input_price is None else _series(input_price, "input_price")
        self.disturbances = None if disturbances is None else _series(disturbances, "disturbances")
        self.parameters = None if parameters is None else _series(parameters, "parameters")
        self.costs = None if costs is None else tuple(costs)
        self.output_limits = (None, None) if output_limits is None else _limits(output_limits)
        if costs is not None:
            terms = (output_target, input_target, input_price, parameters)
            if not self.costs or any(term is not None for term in terms):
                raise ValueError(
                    "The preview's `costs` must hold a cost, and takes the place of its terms."
                )

    def __repr__(self) -> str:
        given = [
            k
            for k, v in vars(self).items()
            if v is not None and (k != "output_limits" or any(b is not None for b in v))
        ]
        return f"<Preview of {', '.join(given) or 'nothing'}>"


def _limits(given: Any) -> tuple[Any, Any]:
    try:
        if pairs := labelled(given):
            sides = zip(*pairs.values(), strict=True)
            given = [dict(zip(pairs, side, strict=True)) for side in sides]
        low, high = given
    except (TypeError, ValueError):
        raise ValueError("The preview's `output_limits` must be a pair (low, high).") from None
    return _series(low, "output_limits", -math.inf), _series(high, "output_limits", math.inf)


def _series(values: Any, name: str, allowed: float | None = None) -> Any:
    if (copied := finite_series(values)) is not None:
        return copied
    if values is None:
        return None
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
    for given in (*vars(preview).values(), *preview.output_limits):
        for series in given.values() if isinstance(given, dict) else (given,):
            if isinstance(series, np.ndarray) and series.ndim:
                samples = max(samples, series.shape[-1])
    return samples


def matched_preview(preview: Preview, record: Record) -> Preview:
    """Return the preview with any labelled series in the order of the record's signals."""
    if not isinstance(preview, Preview):
        raise ValueError(f"`preview` must be a Preview, not a {type(preview).__name__}.")
    given = (*vars(preview).values(), *preview.output_limits)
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
    ordered.costs = preview.costs and tuple(matched(cost, record) for cost in preview.costs)
    return ordered


def _stacked(series: Any, labels: Sequence[str], name: str, default: float | None = None) -> Any:
    if not isinstance(series, dict):
        return series
    rows = [np.ravel(np.array(row, float)) for row in in_order(series, labels, name, default)]
    longest = max(map(len, rows))
    return np.array([np.pad(row, (0, longest - len(row)), mode="edge") for row in rows])


class Outlook(NamedTuple):
    """A preview over just the plan's samples, beside the present cost."""

    cost: Cost  # at the last of them, but for `linear`
    linear: Array | None  # a quadratic cost's linear term, (z, time)
    costs: Sequence[Cost] | None  # or else each sample's cost
    disturbances: Array | None
    low: Array  # the limits on the outputs
    high: Array

    @property
    def last_cost(self) -> Cost:
        """The cost at the end of the horizon."""
        if self.linear is None:
            return self.cost
        return with_linear(self.cost, len(self.linear) - len(self.low), self.linear[:, -1])


class Reader:
    """Checks one preview against a controller's signals, and lays it over the horizon."""

    def __init__(self, m: int, p: int, disturbances: int, depth: int) -> None:
        self._m = m
        self._p = p
        self._q = disturbances
        self._depth = depth
        self.cut: str | None = None  # a series that still changes after the horizon

    def outlook(
        self, preview: Preview, cost: Cost, present: Array, low: Array, high: Array
    ) -> Outlook | None:
        """Return None if all stays as it is. `present` is the measured disturbances now."""
        now = (low[:, None], high[:, None])
        linear, costs = self._costs(preview, cost)
        forecast = preview.disturbances
        if forecast is not None:
            forecast = self._laid(forecast, self._q, "disturbances")
            forecast = None if (forecast == present[:, None]).all() else forecast
        limits = list(now)
        moved = False
        for side, given in enumerate(preview.output_limits):
            if given is not None:
                limits[side] = self._laid(given, self._p, "output_limits")
                if np.isnan(limits[side][:, 0]).any():  # an output that a dict leaves out
                    limits[side] = np.where(np.isnan(limits[side]), now[side], limits[side])
                moved |= (limits[side] != now[side]).any()
        if moved and (limits[0] > limits[1]).any():
            raise ValueError(
                "The preview's `output_limits` has a low above a high. Give (low, high)."
            )
        if linear is None and costs is None:
            if forecast is None and not moved:
                return None
            if type(cost) is QuadraticCost:
                linear = cost.form(self._m, self._p)[1][:, None].repeat(self._depth, axis=1)
            else:
                costs = [cost] * self._depth
        return Outlook(costs[-1] if costs else cost, linear, costs, forecast, *limits)

    def _costs(self, preview: Preview, cost: Cost) -> tuple[Array | None, list[Cost] | None]:
        m = self._m
        p = self._p
        terms = [name for name in _TERMS if getattr(preview, name) is not None]
        if preview.costs is not None:
            costs = list(preview.costs[: self._depth])
            for one in costs:
                check_is_cost(one)
            if any(one is not costs[-1] for one in preview.costs[self._depth :]):
                self.cut = "costs"
            costs += costs[-1:] * (self._depth - len(costs))
            if any(type(one) is not QuadraticCost for one in (cost, *costs)):
                return None, None if all(one is cost for one in costs) else costs
            (hessian, now), forms = cost.form(m, p), [one.form(m, p) for one in costs]  # type: ignore[attr-defined]
            if any(other is not hessian and (other != hessian).any() for other, _ in forms):
                return None, costs
            linear = np.array([own for _, own in forms]).T
            return None if (linear == now[:, None]).all() else linear, None
        if type(cost) is CasadiCost and terms + ["parameters"] * (
            preview.parameters is not None
        ) in (["parameters"], ["output_target"]):
            given = preview.output_target if terms else preview.parameters
            values = self._laid(given, cost.compiled.sizes[2], (terms or ["parameters"])[0])
            same = cost.parameters is not None and (values.T == cost.parameters).all()
            return None, None if same else [cost.at(column) for column in values.T]
        if preview.parameters is not None or (terms and type(cost) is not QuadraticCost):
            raise ValueError(
                f"The preview's `{(terms or ['parameters'])[-1]}` does not suit a "
                f"{type(cost).__name__}. A QuadraticCost takes targets and prices, a CasadiCost "
                "`parameters`, and any cost `costs`."
            )
        if not terms:
            return None, None
        assert type(cost) is QuadraticCost
        hessian, now = cost.form(m, p)
        moved = False
        linear = now[:, None].repeat(self._depth, axis=1)
        for name in terms:
            rows = slice(m, None) if name == "output_target" else slice(m)
            change = (
                self._laid(getattr(preview, name), len(now[rows]), name).T - getattr(cost, name)
            ).T
            linear[rows] += change if name == "input_price" else -hessian[rows, rows].dot(change)
            moved |= change.any()
        return linear if moved else None, None

    def _laid(self, series: Any, signals: int, name: str) -> Array:
        depth = self._depth
        if series.ndim < 2:  # a number stands for all signals, and so does one row of limits
            rows = series.reshape(1, -1)
            if (
                signals > 1
                and series.ndim == 1
                and len(series) == signals
                and name == "output_limits"
            ):
                rows = series[:, None]
            elif not series.ndim:
                rows = rows.repeat(signals, axis=0)
            series = rows
        if len(series) != signals or not signals:
            raise ValueError(
                f"The preview's `{name}` has shape {series.shape}, but needs (signal, time) with "
                f"{signals} signals. Transpose it if time runs down; leave it out if there are "
                "none."
            )
        if series.shape[1] < depth:
            return np.concatenate(
                [series, series[:, -1:].repeat(depth - series.shape[1], axis=1)], axis=1
            )
        if series.shape[1] > depth and (series[:, depth:] != series[:, depth - 1 : depth]).any():
            self.cut = name
        return series[:, :depth]
