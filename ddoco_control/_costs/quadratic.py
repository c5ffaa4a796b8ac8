"""The quadratic cost."""

from collections.abc import Sequence
from functools import lru_cache
from math import inf
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base.checks import Array, SeriesEntries, frozen, in_order, labelled, quoted
from .._numerics.extension import finite_copy
from .terms import finite, flat


class QuadraticCost:
    """The cost ``½‖y - output_target‖²_Wy + ½‖u - input_target‖²_Wu + input_price·u``.

    It is immutable. A number stands for all signals. A dict or a Series is matched by label, and a
    signal that it leaves out has the default; but one with a weight needs its target.

    Parameters
    ----------
    output_weight, input_weight : float or array_like
        ``Wy`` and ``Wu``: a number, a diagonal, or a positive semidefinite matrix.
    output_target, input_target : float or array_like
        The values at which each part is zero.
    input_price : float or array_like
        The cost of one unit of each input.

    See Also
    --------
    CasadiCost : Any smooth convex cost.
    Preview : Its targets and prices over the samples to come.

    Examples
    --------
    >>> cost = dd.QuadraticCost(output_target=[45, 35], input_price=0.1)
    >>> float(cost.value([20, 10], [44, 35]))
    3.5
    """

    __slots__ = ("_terms", "_form", "_ordered")

    def __init__(
        self,
        *,
        output_weight: ArrayLike = 1.0,
        input_weight: ArrayLike = 0.0,
        output_target: ArrayLike = 0.0,
        input_target: ArrayLike = 0.0,
        input_price: ArrayLike = 0.0,
    ) -> None:
        # A loop may build a cost at every step, so plain numbers take no call.
        if not (type(output_weight) is float and 0.0 <= output_weight < inf):
            output_weight = _weight(output_weight, "output_weight")
        if not (type(input_weight) is float and 0.0 <= input_weight < inf):
            input_weight = _weight(input_weight, "input_weight")
        if (target := finite_copy(output_target)) is None:
            target = finite(output_target, "output_target")
        if not (type(input_target) is float and -inf < input_target < inf):
            input_target = finite(input_target, "input_target")
        if not (type(input_price) is float and -inf < input_price < inf):
            input_price = finite(input_price, "input_price")
        # The kernel reads this tuple too, in this order.
        self._terms: tuple[Any, ...] = (
            output_weight,
            input_weight,
            target,
            input_target,
            input_price,
        )
        self._form: tuple[int, int, Array, Array] | None = None
        self._ordered: tuple[Sequence[str], Sequence[str], QuadraticCost] | None = None

    output_weight = property(lambda self: _shown(self._terms[0]), doc="The weight ``Wy``.")
    input_weight = property(lambda self: _shown(self._terms[1]), doc="The weight ``Wu``.")
    output_target = property(lambda self: _shown(self._terms[2]), doc="The outputs' setpoint.")
    input_target = property(lambda self: _shown(self._terms[3]), doc="The inputs' setpoint.")
    input_price = property(lambda self: _shown(self._terms[4]), doc="The inputs' linear cost.")

    def for_signals(self, inputs: Sequence[str], outputs: Sequence[str]) -> "QuadraticCost":
        """Return the cost with its terms in the order of these labels. For the package's use.

        :meta private:
        """
        if not any(isinstance(term, dict) for term in self._terms):
            return self
        if self._ordered is None or self._ordered[:2] != (inputs, outputs):
            self._ordered = inputs, outputs, _in_order(self._terms, inputs, outputs)
        return self._ordered[2]

    def _like(self, u: Any, y: Any) -> "QuadraticCost":
        """Return the cost in the order of labelled signals; with plain ones, in its own order."""
        labels = []
        for signals, terms in ((u, self._terms[1::2] + self._terms[4:]), (y, self._terms[:3:2])):
            named = [signals] if labelled(signals) else [t for t in terms if isinstance(t, dict)]
            labels.append(list(max(named, key=len).keys()) if named else [""] * len(flat(signals)))
        return self.for_signals(*labels)

    def value(self, u: ArrayLike, y: ArrayLike) -> float:
        """Return the cost of inputs `u` and outputs `y`."""
        if (ordered := self._like(u, y)) is not self:
            return ordered.value(u, y)
        u = flat(u)
        y = flat(y)
        hessian, _ = self.form(len(u), len(y))
        error = np.concatenate([u - self.input_target, y - self.output_target])
        return float(error @ hessian @ error / 2 + np.sum(self.input_price * u))

    def gradient(self, u: ArrayLike, y: ArrayLike) -> Array:
        """Return the derivatives with respect to `u`, then those with respect to `y`."""
        if (ordered := self._like(u, y)) is not self:
            return ordered.gradient(u, y)
        u = flat(u)
        y = flat(y)
        hessian, linear = self.form(len(u), len(y))
        return hessian @ np.concatenate([u, y]) + linear

    def hessian(self, u: ArrayLike, y: ArrayLike) -> Array:
        """Return the second derivatives, in the order of `gradient`."""
        return self._like(u, y).form(len(flat(u)), len(flat(y)))[0].copy()

    def form(self, m: int, p: int) -> tuple[Array, Array]:
        """Return H and q such that the gradient at z = (u, y) is H z + q. For the package's use.

        :meta private:
        """
        form = self._form
        if form is None or form[0] != m or form[1] != p:
            output_weight, input_weight, output_target, input_target, price = self._terms
            plain = (
                type(output_weight)
                is type(input_weight)
                is type(input_target)
                is type(price)
                is float
            )
            if not (
                plain
                and (
                    type(output_target) is float
                    or (type(output_target) is np.ndarray and len(output_target) == p)
                )
            ):
                _check_sizes(self._terms, m, p)
            if (
                plain
            ):  # a loop may build a new cost at every step, so the usual one takes a short way
                hessian = _plain_hessian(input_weight, output_weight, m, p)
                linear = np.empty(m + p)
                linear[:m] = price - input_weight * input_target
                linear[m:] = -output_weight * output_target
            else:
                hessian = np.zeros((m + p, m + p))
                target = np.empty(m + p)
                hessian[:m, :m] = _matrix(input_weight, m)
                hessian[m:, m:] = _matrix(output_weight, p)
                target[:m] = input_target
                target[m:] = output_target
                linear = -hessian.dot(target)
                linear[:m] += price
            form = self._form = m, p, hessian, linear
        return form[2], form[3]

    def __reduce__(self) -> tuple[Any, ...]:
        return _quadratic_cost, (dict(zip(_TERMS, self._terms, strict=True)),)

    def __repr__(self) -> str:
        terms = (
            f"{n}={t if isinstance(t, dict) else np.asarray(t).tolist()}"
            for n, t in zip(_TERMS, self._terms, strict=True)
        )
        return f"QuadraticCost({', '.join(terms)})"


_TERMS = ("output_weight", "input_weight", "output_target", "input_target", "input_price")


def _shown(term: Any) -> Any:
    if isinstance(term, SeriesEntries):
        return pd.Series(term)
    return dict(term) if isinstance(term, dict) else term


def _quadratic_cost(terms: dict[str, Any]) -> QuadraticCost:
    return QuadraticCost(**terms)


def _in_order(
    terms: tuple[Any, ...], inputs: Sequence[str], outputs: Sequence[str]
) -> QuadraticCost:
    given = dict(zip(_TERMS, terms, strict=True))
    ordered = {"input_price": in_order(given["input_price"], inputs, "input_price", 0.0)}
    for side, labels, default in (("output", outputs, 1.0), ("input", inputs, 0.0)):
        weight = in_order(given[f"{side}_weight"], labels, f"{side}_weight", default)
        target = np.array(
            in_order(given[f"{side}_target"], labels, f"{side}_target", np.nan), float
        )
        if np.isnan(target).any():
            weighs = _matrix(np.array(weight, float), len(labels)).any(axis=0)
            if needed := [labels[i] for i in np.flatnonzero(np.isnan(target) & weighs).tolist()]:
                raise ValueError(
                    f"The cost's `{side}_target` has no value for {quoted(needed)}. Give one, or "
                    f"an `{side}_weight` of 0 there."
                )
        ordered |= {f"{side}_weight": weight, f"{side}_target": np.nan_to_num(target)}
    return _quadratic_cost(ordered)


@lru_cache(maxsize=16)
def _plain_hessian(input_weight: float, output_weight: float, m: int, p: int) -> Array:
    hessian = np.zeros((m + p) ** 2)
    hessian[:: m + p + 1] = output_weight
    hessian[: m * (m + p) : m + p + 1] = input_weight
    return hessian.reshape(m + p, m + p)


def _check_sizes(terms: tuple[Any, ...], m: int, p: int) -> None:
    for name, term, size in zip(_TERMS, terms, (p, m, p, m, m), strict=True):
        if isinstance(term, dict):
            raise ValueError(
                f"The cost's `{name}` has labels, which are not known here. Give a list."
            )
        if type(term) is not float and len(term) != size:
            raise ValueError(
                f"The cost's `{name}` is for {len(term)} signals, but there are {size} "
                f"{name.split('_')[0]}s. Give a number, or a value for each."
            )


def _matrix(weight: Any, size: int) -> Array:
    return weight if type(weight) is not float and weight.ndim == 2 else weight * np.eye(size)


def _weight(value: Any, name: str) -> Any:
    weight = finite(value, name, 2)
    if isinstance(weight, dict):
        least = min(weight.values(), default=0.0)
    elif type(weight) is float or weight.ndim == 1:
        least = weight if type(weight) is float else min(weight.tolist(), default=0.0)
    elif weight.shape[0] == weight.shape[1]:
        weight = frozen((weight + weight.T) / 2)  # only the symmetric part enters the cost
        least = np.linalg.eigvalsh(weight)[0] + 1e-12 * np.abs(weight).max()
    else:
        raise ValueError(f"The cost's `{name}` has shape {weight.shape}. Give a square matrix.")
    if least < 0:
        raise ValueError(
            f"The cost's `{name}` is negative in some direction, so the cost is not convex. Give "
            "a positive semidefinite weight."
        )
    return weight


def retargeted(cost: QuadraticCost, output_target: ArrayLike) -> QuadraticCost:
    terms = {name: getattr(cost, name) for name in _TERMS}
    return _quadratic_cost(terms | {"output_target": output_target})


def with_linear(cost: Any, m: int, linear: Array) -> QuadraticCost:
    """Return a cost of the same weights, whose gradient at zero is `linear`."""
    weight = cost.form(m, len(linear) - m)[0][m:, m:]
    sizes = np.sqrt(np.where(weight.diagonal() > 0, weight.diagonal(), 1.0))
    target = (
        -np.linalg.lstsq(weight / np.outer(sizes, sizes), linear[m:] / sizes, rcond=None)[0] / sizes
    )
    return QuadraticCost(
        output_weight=cost.output_weight,
        input_weight=cost.input_weight,
        output_target=target,
        input_price=linear[:m],
    )
