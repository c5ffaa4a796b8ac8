"""A preview, checked against a controller and laid over its plan's samples."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import Array
from .._base.constants import IN_HAND
from .bill import Bill, smooth_part
from .general import Cost, check_is_cost
from .preview import Preview
from .quadratic import QuadraticCost, with_linear
from .symbolic import CasadiCost

_TERMS = ("output_target", "input_target", "input_price")


class Outlook(NamedTuple):
    """A preview over just the plan's samples, beside the present cost."""

    cost: Cost  # at the last of them, but for `linear`
    linear: Array | None  # a quadratic cost's linear term, (z, time)
    costs: Sequence[Cost] | None  # or else each sample's cost
    disturbances: Array | None
    low: Array  # the limits on z
    high: Array
    inputs: int
    bill: Bill | None = None  # beside which the costs above are the smooth part

    @property
    def last_cost(self) -> Cost:
        """The cost at the end of the horizon."""
        cost: Any = self.cost
        if self.linear is not None:
            cost = with_linear(cost, self.inputs, self.linear[:, -1])
        return cost if self.bill is None else self.bill.at(-1)._replace(smooth=cost)


class Reader:
    """Checks one preview against a controller's signals, and lays it over the horizon."""

    def __init__(self, m: int, p: int, disturbances: int, depth: int) -> None:
        self._m = m
        self._p = p
        self._q = disturbances
        self._depth = depth
        self.cut: str | None = None  # a series that still changes after the horizon

    def outlook(
        self, preview: Preview, cost: Cost, present: Array, bounds: tuple[Array, ...]
    ) -> Outlook | None:
        """Return None if all stays as it is. `present` is the measured disturbances now."""
        m = self._m
        low, high, rates = bounds
        bill = self._bill(preview, cost)
        cost = smooth_part(cost)
        linear, costs = self._costs(preview, cost)
        forecast = preview.disturbances
        if forecast is not None:
            forecast = self._laid(forecast, self._q, "disturbances")
            forecast = None if (forecast == present[:, None]).all() else forecast
        now = np.array([low, high])[:, : m + self._p, None]
        limits = now.repeat(self._depth, axis=2)
        self._lay_limits(preview.input_limits, limits[:, :m], "input_limits")
        self._lay_limits(preview.output_limits, limits[:, m:], "output_limits")
        if moved := (limits != now).any():
            limits[0, :m] = np.maximum(limits[0, :m], now[0, :m])
            limits[1, :m] = np.minimum(limits[1, :m], now[1, :m])
            # An input in manual stays there.
            limits[:, :m] = np.where(now[0, :m] == now[1, :m], now[:, :m], limits[:, :m])
            if (limits[0] > limits[1]).any():
                raise ValueError(
                    "The preview's `input_limits` lie outside the controller's own, which always "
                    "hold. Widen those with `set_limits`."
                )
            limits[:, :m] = _with_time_in_hand(limits[:, :m], now[:, :m], rates)
        if linear is None and costs is None:
            if forecast is None and bill is None and not moved:
                return None
            if type(cost) is QuadraticCost:
                linear = cost.form(self._m, self._p)[1][:, None].repeat(self._depth, axis=1)
            else:
                costs = [cost] * self._depth
        return Outlook(
            costs[-1] if costs else cost, linear, costs, forecast, limits[0], limits[1], m, bill
        )

    def _lay_limits(self, sides: tuple[Any, Any], limits: Array, name: str) -> None:
        """Write over the present limits, but not those of a signal that a dict leaves out."""
        for given, own in zip(sides, limits, strict=True):
            if given is not None:
                laid = self._laid(given, len(own), name)
                np.copyto(own, laid, where=~np.isnan(laid))
        if (limits[0] > limits[1]).any():
            raise ValueError(f"The preview's `{name}` has a low above a high. Give (low, high).")

    def _bill(self, preview: Preview, cost: Cost) -> Bill | None:
        """Return each sample's prices, if any has a tariff. The peak is that of the first."""
        costs = list(preview.costs or [cost])[: self._depth]
        first = next((one for one in (cost, *costs) if isinstance(one, Bill)), None)
        if first is None:
            if preview.buy is not None or preview.sell is not None:
                raise ValueError("The preview's `buy` and `sell` are a Tariff's. Give such a cost.")
            return None
        free = np.zeros((3, len(first.buy)))
        terms = np.stack([one[:3] if isinstance(one, Bill) else free for one in costs], axis=2)
        buy, sell, threshold = (self._laid(term, len(term), "costs") for term in terms)
        if preview.buy is not None:
            laid = self._laid(preview.buy, len(buy), "buy")
            coming = np.where(np.isnan(laid), buy, laid)
            sell = np.where(sell == buy, coming, sell)
            buy = coming
        if preview.sell is not None:
            laid = self._laid(preview.sell, len(sell), "sell")
            sell = np.where(np.isnan(laid), sell, laid)
        if (sell > buy).any():
            raise ValueError(
                "Along the preview a `sell` is above its `buy`, so the cost is not convex. Give a "
                "`sell` of at most `buy` at every sample."
            )
        bill = first._replace(buy=buy, sell=sell, threshold=threshold)
        if preview.disturbances is None or (known := preview.disturbances.shape[-1:]) <= (1,):
            return bill
        # A forecast that ends on a peak would hold it for ever, and then no store could shave it.
        return bill._replace(peak_samples=known[0])

    def _costs(self, preview: Preview, cost: Cost) -> tuple[Array | None, list[Cost] | None]:
        m = self._m
        p = self._p
        terms = [name for name in _TERMS if getattr(preview, name) is not None]
        if preview.costs is not None:
            costs = list(map(smooth_part, preview.costs[: self._depth]))
            for one in costs:
                check_is_cost(one)
            last = preview.costs[len(costs) - 1]
            if any(one is not last for one in preview.costs[self._depth :]):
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
                and name.endswith("_limits")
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
        later = series[:, depth:]
        if ((later != series[:, depth - 1 : depth]) & ~np.isnan(later)).any():
            self.cut = name
        return series[:, :depth]


def _with_time_in_hand(limits: Array, standing: Array, rates: Array) -> Array:
    """Draw later limits in a little, or a plan that arrives at full rate misses by rounding."""
    inset = np.outer(np.nan_to_num(rates, posinf=0.0), IN_HAND * np.arange(limits.shape[2]))
    inset = np.minimum(inset, (limits[1] - limits[0]) / 2)
    return np.where(limits == standing, limits, limits + np.array([inset, -inset]))
