"""Costs as bills are written: prices to buy and to sell, and a charge on the peak."""

import copy
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import RUNAWAY, Array, labelled, quoted
from .._base.text import named
from .._numerics.extension import finite_entries
from .terms import flat

TERMS = ("buy", "sell", "threshold", "peak", "peak_paid")


class Tariff:
    """A bill: with s a signal less its threshold, a sample costs ``max(buy·s, sell·s)``.

    Each argument is a dict by the label of an input, an output, or a sum that `Limits` names. The
    kinks are solved exactly, and not smoothed. ``cost + tariff`` adds it to a smooth cost.

    Parameters
    ----------
    buy : dict
        The price of a unit above the threshold, for one sample.
    sell : dict, optional
        What a unit below it earns: by default `buy`, and never more. ``-buy`` prices a size.
    threshold : dict, optional
        By default 0.
    peak : dict, optional
        The price, paid once, of each unit by which the plan's highest value passes `peak_paid`.
    peak_paid : dict, optional
        The highest value so far in this bill's period. By default 0.

    See Also
    --------
    Preview : Its prices over the samples to come.
    Limits : Names sums of signals.

    Examples
    --------
    >>> meter = dd.Tariff({"grid": 0.25}, {"grid": 0.05})
    >>> meter.value({"power": 0}, {"grid": 8}), meter.value({"power": 0}, {"grid": -8})
    (2.0, -0.4)
    """

    def __init__(
        self,
        buy: Mapping[str, float],
        sell: Mapping[str, float] | None = None,
        *,
        threshold: Mapping[str, float] | None = None,
        peak: Mapping[str, float] | None = None,
        peak_paid: Mapping[str, float] | None = None,
    ) -> None:
        bought = _by_label(buy, "buy")
        sold = _by_label(sell, "sell")
        if not sold.keys() <= bought.keys():
            bought = dict.fromkeys(sold, 0.0) | bought
        self._smooth: Any = None
        # The kernel reads these too.
        self._terms = terms = {
            "buy": bought,
            "sell": bought | sold,
            "threshold": _by_label(threshold, "threshold"),
            "peak": _by_label(peak, "peak"),
            "peak_paid": _by_label(peak_paid, "peak_paid"),
        }
        if dearer := [one for one, price in sold.items() if price > bought[one]]:
            raise ValueError(
                f"The tariff's `sell` is above its `buy` for {quoted(dearer)}, so the cost is not "
                "convex. Give a `sell` of at most `buy`."
            )
        if terms["peak"] and min(terms["peak"].values()) < 0:
            raise ValueError("The tariff's `peak` is negative. Give a price of at least 0.")

    buy = property(lambda self: dict(self._terms["buy"]), doc="The prices above the threshold.")
    sell = property(lambda self: dict(self._terms["sell"]), doc="The prices below it.")
    threshold = property(lambda self: dict(self._terms["threshold"]), doc="Where prices change.")
    peak = property(lambda self: dict(self._terms["peak"]), doc="The prices of the peaks.")
    peak_paid = property(lambda self: dict(self._terms["peak_paid"]), doc="The peaks so far.")
    smooth = property(lambda self: self._smooth, doc=":meta private:")

    def __add__(self, other: Any) -> "Tariff":
        if isinstance(other, Tariff):
            return self._with_tariff(other)
        if not (hasattr(other, "value") and hasattr(other, "gradient")):
            return NotImplemented
        if self._smooth is not None:
            raise ValueError("A tariff adds to one smooth cost. Write the two as one CasadiCost.")
        both = copy.copy(self)
        both._smooth = other  # noqa: SLF001
        return both

    __radd__ = __add__

    def _with_tariff(self, other: "Tariff") -> "Tariff":
        terms = {name: getattr(other, name) for name in TERMS}
        twice = set(self.buy) & set(other.buy) | set(self.peak) & set(other.peak)
        if twice:
            raise ValueError(
                f"Both tariffs price {quoted(sorted(twice))}. Add the prices up or, for a second "
                "threshold, name the signal again as a sum in `Limits`."
            )
        both = Tariff(**{name: terms[name] | self._terms[name] for name in TERMS})
        for smooth in self.smooth, other.smooth:
            both = both if smooth is None else both + smooth
        return both

    def value(self, u: ArrayLike, y: ArrayLike) -> float:
        """Return the cost of one sample, without the peak.

        Give `u` and `y` by label, with any priced sum among `y`. Arrays have the default labels.
        """
        return self._of_sample(u, y)[0] + (float(self._smooth.value(u, y)) if self._smooth else 0.0)

    def gradient(self, u: ArrayLike, y: ArrayLike) -> Array:
        """Return the derivatives with respect to `u` and `y`. On a threshold, that is `buy`."""
        return self._of_sample(u, y)[1] + (self._smooth.gradient(u, y) if self._smooth else 0.0)

    def hessian(self, u: ArrayLike, y: ArrayLike) -> Array:
        """Return the second derivatives away from the thresholds: those of any added cost."""
        size = len(self._of_sample(u, y)[1])
        return self._smooth.hessian(u, y) if self._smooth else np.zeros((size, size))

    def _of_sample(self, u: Any, y: Any) -> tuple[float, Array]:
        signals: dict[str, float] = {}
        for kind, given in ("u", u), ("y", y):
            signals |= labelled(given) or {f"{kind}[{i}]": one for i, one in enumerate(flat(given))}
        if unknown := [label for label in self.buy if label not in signals]:
            raise ValueError(f"The tariff prices {quoted(unknown)}. Give the signals by label.")
        beyond = {label: one - self.threshold.get(label, 0.0) for label, one in signals.items()}
        prices = [(self.sell if s < 0 else self.buy).get(one, 0.0) for one, s in beyond.items()]
        return float(np.dot(prices, list(beyond.values()))), np.array(prices)

    def __repr__(self) -> str:
        terms = ", ".join(f"{name}={one}" for name, one in self._terms.items() if one)
        return f"{self._smooth!r} + " * (self._smooth is not None) + f"Tariff({terms})"


def tariff_rows(tariff: Tariff) -> list[tuple[str, str]]:
    """Return its terms, for a report."""
    terms = {name.replace("_", " "): getattr(tariff, name) for name in TERMS}
    return [
        (name, named(list(one), np.array([*one.values()]), "{:g}"))
        for name, one in terms.items()
        if one
    ]


def _by_label(given: Any, name: str) -> dict[str, float]:
    if given is None:
        return {}
    if (copied := finite_entries(given)) is not None:  # a loop may make a tariff at every step
        return copied
    entries = labelled(given)
    if entries is None:
        raise ValueError(f"The tariff's `{name}` must be a dict by label, as in {{'grid': 0.2}}.")
    for label, value in entries.items():
        if not (isinstance(value, numbers.Real) and math.fabs(value) < RUNAWAY):
            raise ValueError(
                f"The tariff's `{name}` for {label!r} is {value!r}. Give one finite number; a "
                "series belongs in a `Preview`."
            )
    return {label: float(value) for label, value in entries.items()}
