"""Monotone curves, which turn a signal in the user's units into the one that acts linearly."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Array


@dataclass(frozen=True, eq=False)
class Curve:
    """A rising function whose slope is linear between its knots, and constant beyond them."""

    knots: Array
    slopes: Array
    first_value: float

    @classmethod
    def through(cls, knots: Array, slopes: Array, point: float) -> "Curve":
        """Return the curve that leaves `point` where it is."""
        return cls(knots, slopes, point - float(cls(knots, slopes, 0.0)(point)))

    @cached_property
    def values(self) -> Array:
        rises = np.diff(self.knots) * (self.slopes[:-1] + self.slopes[1:]) / 2
        return self.first_value + np.append(0.0, np.cumsum(rises))

    @cached_property
    def _bends(self) -> Array:
        """The second derivative before the first knot, between each two, and after the last."""
        return np.pad(np.diff(self.slopes) / np.diff(self.knots), 1)

    def _pieces(self, ends: Array, points: Array) -> tuple[Array, Array]:
        """Return the knot from which each point's parabola counts, and its second derivative."""
        after = np.searchsorted(ends, points, side="right")
        return np.maximum(after - 1, 0), self._bends[after]

    def __call__(self, value: ArrayLike) -> Array:
        value = np.asarray(value, float)
        k, bend = self._pieces(self.knots, value)
        along = value - self.knots[k]
        return self.values[k] + along * (self.slopes[k] + bend * _finite(along) / 2)

    def inverse(self, straight: ArrayLike) -> Array:
        straight = np.asarray(straight, float)
        k, bend = self._pieces(self.values, straight)
        rise = straight - self.values[k]
        slope_there = np.sqrt(self.slopes[k] ** 2 + 2 * bend * _finite(rise))
        return self.knots[k] + 2 * rise / (self.slopes[k] + slope_there)

    def slope(self, value: ArrayLike) -> Array:
        return np.interp(np.asarray(value, float), self.knots, self.slopes)

    def bend(self, value: ArrayLike) -> Array:
        return self._pieces(self.knots, np.asarray(value, float))[1]

    def per_slope(self, values: Array) -> Array:
        """Return the derivative of the curve through zero by each slope, (knot, value)."""
        each = np.eye(len(self.knots))
        at_knots = np.cumsum((each[:, :-1] + each[:, 1:]) * np.diff(self.knots) / 2, axis=1)
        points = np.append(values, 0.0)
        k = np.searchsorted(self.knots, points, side="right").clip(1, len(self.knots) - 1) - 1
        inside = points.clip(self.knots[0], self.knots[-1])
        along = inside - self.knots[k]
        share = along / np.diff(self.knots)[k]
        rows = np.pad(at_knots, ((0, 0), (1, 0)))[:, k]
        columns = np.arange(len(points))
        rows[k, columns] += along * (1 - share / 2) + (points - inside) * (1 - share)
        rows[k + 1, columns] += along * share / 2 + (points - inside) * share
        return rows[:, :-1] - rows[:, -1:]

    def tangent_at(self, point: float) -> "Curve":
        """Return the same shape, with the value and the slope of the signal itself at `point`."""
        return Curve.through(self.knots, self.slopes / self.slope(point), point)

    def __repr__(self) -> str:
        return f"<Curve: learned from {self.knots[0]:.4g} to {self.knots[-1]:.4g}>"


def _finite(distance: Array) -> Array:
    """An infinite limit lies where the curve is straight, and must not make 0 · ∞."""
    return np.where(np.isinf(distance), 0.0, distance)


class Curves:
    """A curve or None for each of some signals. Arrays have the signals along their first axis."""

    def __init__(self, each: Sequence[Curve | None] = ()) -> None:
        self.each = list(each)
        self.bent = [(i, curve) for i, curve in enumerate(each) if curve]

    def __bool__(self) -> bool:
        return bool(self.bent)

    def of(self, signals: Array | slice) -> "Curves":
        if not self:
            return self
        return Curves([self.each[i] for i in np.arange(len(self.each))[signals]])

    def linearised(self, values: Array) -> Array:
        """`values` may be of the first few signals only, here and below."""
        return self._mapped(values, "__call__", values)

    def in_user_units(self, straight: Array) -> Array:
        return self._mapped(straight, "inverse", straight)

    def slopes(self, values: Array) -> Array:
        return self._mapped(values, "slope", np.ones(np.shape(values)))

    def bends(self, values: Array) -> Array:
        return self._mapped(values, "bend", np.zeros(np.shape(values)))

    def _mapped(self, values: Array, method: str, of_straight_signals: Array) -> Array:
        if not self.bent:
            return of_straight_signals
        result = np.array(of_straight_signals, float)
        for i, curve in self.bent:
            if i < len(values):
                result[i] = getattr(curve, method)(values[i])
        return result


STRAIGHT = Curves()
