"""What the controller asks of any cost: its gradient, its Hessian and its parameters."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Array, real_array
from .._data.record import Record
from .quadratic import QuadraticCost, retargeted
from .symbolic import CasadiCost


class Cost(Protocol):
    """What the controller needs of a cost."""

    def value(self, u: Array, y: Array) -> float:
        """Return the cost of inputs `u` and outputs `y`."""

    def gradient(self, u: Array, y: Array) -> ArrayLike:
        """Return the derivatives with respect to `u`, then those with respect to `y`."""


def check_is_cost(cost: object) -> None:
    if not (callable(getattr(cost, "value", None)) and callable(getattr(cost, "gradient", None))):
        raise ValueError(
            f"A {type(cost).__name__} is not a cost. Give a QuadraticCost, a CasadiCost, or an "
            "object with `value(u, y)` and `gradient(u, y)`."
        )


def matched(cost: Cost, record: Record) -> Cost:
    """Return the cost with any labelled terms in the order of the record's signals."""
    if type(cost) is QuadraticCost:
        return cost.for_signals(record.input_labels, record.output_labels)
    return cost


def is_quadratic(cost: Cost) -> bool:
    return type(cost) is QuadraticCost or (type(cost) is CasadiCost and cost.compiled.quadratic)


def value_at(cost: Cost, z: Array, m: int) -> float:
    if type(cost) is CasadiCost:
        return cost.compiled.expand(z, m, cost.parameters)[0]
    return np.asarray(cost.value(z[:m].copy(), z[m:].copy()), dtype=float).item()


def expand(cost: Cost, z: Array, m: int, scale: Array) -> tuple[Array, Array]:
    """Return a cost's gradient and Hessian at z = (u, y); `scale` sizes its differences."""
    if type(cost) is QuadraticCost:
        hessian, linear = cost.form(m, len(z) - m)
        return hessian.dot(z) + linear, hessian
    if type(cost) is CasadiCost:
        _, gradient, hessian = cost.compiled.expand(z, m, cost.parameters)
    else:
        gradient, hessian = _differentiate(cost, z, m, scale)
    if not math.isfinite(sum(gradient.tolist())):
        raise ValueError(
            f"The cost's gradient is not finite at u = {z[:m]}, y = {z[m:]}: {gradient}. Define "
            "the cost there, or keep the loop away with `limits`."
        )
    if not math.isfinite(sum(hessian.ravel().tolist())):
        hessian = np.where(np.isfinite(hessian), hessian, 0.0)
    return gradient, hessian


def _differentiate(cost: Cost, z: Array, m: int, scale: Array) -> tuple[Array, Array]:
    """Return a user's gradient, and its differences as the Hessian."""
    check_is_cost(cost)

    def gradient_at(point: Array) -> Array:
        gradient = real_array(cost.gradient(point[:m].copy(), point[m:].copy()), "gradient").ravel()
        if len(gradient) != len(z):
            raise ValueError(
                f"The cost's gradient has {len(gradient)} entries, but needs {len(z)}: the "
                f"derivatives for {m} inputs, then for {len(z) - m} outputs."
            )
        return gradient

    gradient = gradient_at(z)
    steps = (z + 1e-4 * scale) - z
    with np.errstate(all="ignore"):
        hessian = (np.array([gradient_at(z + step) for step in np.diag(steps)]) - gradient) / steps[
            :, None
        ]
        return gradient, (hessian + hessian.T) / 2


def parametrised(cost: Cost, p: int) -> tuple[int, Callable[[Array], Cost]]:
    """Return the number of a cost's parameters, and the cost as a function of them."""
    if type(cost) is QuadraticCost:
        return p, lambda values: retargeted(cost, values)
    if type(cost) is CasadiCost and cost.compiled.sizes[2]:
        return cost.compiled.sizes[2], cost.at
    return 0, lambda _: cost


def gradient_per_parameter(cost: Cost, z: Array, m: int) -> Array:
    """Return the derivative of a cost's gradient with respect to its parameters."""
    if type(cost) is QuadraticCost:
        return -cost.form(m, len(z) - m)[0][:, m:]
    if type(cost) is CasadiCost and cost.compiled.sizes[2]:
        return np.array(cost.compiled.per_parameter(z, cost.parameters))
    return np.zeros((len(z), 0))


def fixed_hessian(cost: Cost, m: int, p: int) -> Array | None:
    """Return a cost's Hessian, if it is the same everywhere and for all parameters."""
    if type(cost) is QuadraticCost:
        return cost.form(m, p)[0]
    if type(cost) is CasadiCost:  # expanding it also checks its sizes
        hessian = cost.compiled.expand(np.zeros(m + p), m, np.zeros(cost.compiled.sizes[2]))[2]
        return hessian if cost.compiled.fixed_hessian else None
    return None
