"""The limits as the step sees them: on signals, on their rates, and on growing modes."""

from collections.abc import Sequence
from enum import IntFlag
from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .._base.text import shown
from .._costs.outlook import Outlook
from .._model.curves import Curves
from .._model.sums import Sums
from .state import State
from .thresholds import WIDEST


class Side(IntFlag):
    """How a signal's limits hold it back. `kernel/kernel.h` has the same bits."""

    LOW = 1
    HIGH = 2
    RATE = 4


class Bounds(NamedTuple):
    """Checked limits, with one entry for each of z = (u, y) and each sum, and for each rate."""

    low: Array
    high: Array
    rates: Array

    @property
    def finite(self) -> Array:
        return np.isfinite(self.low) | np.isfinite(self.high)

    @property
    def unless_infinite(self) -> "Bounds | None":
        return self if self.finite.any() or np.isfinite(self.rates).any() else None

    def with_rows_for(self, marked: Array) -> "Bounds":
        """Return bounds for a QP's matrices alone, in which any finite limit gives a row."""
        return self._replace(low=np.where(marked & ~self.finite, 0.0, self.low))

    def with_some_row(self) -> "Bounds":
        """The same, for rows of another kind that need a QP to stand in."""
        return self if self.finite.any() else self.with_rows_for(np.arange(len(self.low)) == 0)

    def of_linear(self, sums: Sums) -> "Bounds":
        """The same, with no row for a convex function."""
        high = self.high.copy()
        high[sums.convex.places if sums.convex else []] = np.inf
        return self._replace(high=high)

    def after(self, previous: Array) -> tuple[Array, Array]:
        """Return the range of the next input. Outside its limits it heads back at full rate."""
        m = len(previous)
        down = previous - self.rates
        up = previous + self.rates
        return np.minimum(np.maximum(self.low[:m], down), up), np.maximum(
            np.minimum(self.high[:m], up), down
        )

    def linearised(self, curves: Curves, u: Array | None = None) -> "Bounds":
        """A rate becomes the largest linearised move that it allows from the input `u`."""
        if not curves:
            return self
        low, high = (curves.linearised(bound.T).T for bound in self[:2])
        if u is None:
            return Bounds(low, high, self.rates)
        down, now, up = (curves.linearised(u + side) for side in (-self.rates, 0, self.rates))
        return Bounds(low, high, np.maximum(up - now, now - down))

    @property
    def pattern(self) -> bytes:
        """Which signals are limited, which is all that the QPs' matrices depend on."""
        return np.append(self.finite, np.isfinite(self.rates)).tobytes()

    @classmethod
    def none(cls, m: int, p: int) -> "Bounds":
        return cls(np.full(m + p, -np.inf), np.full(m + p, np.inf), np.full(m, np.inf))

    def at_start(self, u: Array) -> tuple[Array, Array]:
        """Return the range of the first input. Only a rate limit excuses one outside its limits."""
        rated = np.isfinite(self.rates)
        return np.where(rated, u, self.low[: len(u)]), np.where(rated, u, self.high[: len(u)])

    def describe(self, labels: Sequence[str]) -> str:
        ranges = [
            f"{shown(labels[i])}: {self.low[i]:g} to {self.high[i]:g}"
            for i in np.flatnonzero(self.finite).tolist()
        ]
        rates = [
            f"{shown(labels[i])}: {self.rates[i]:g} a step"
            for i in np.flatnonzero(np.isfinite(self.rates)).tolist()
        ]
        return ", ".join(ranges + rates)

    def holding(self, manual: Array) -> "Bounds":
        """Return these with equal limits on each input that has a value, and not NaN."""
        m = len(manual)
        held = np.clip(manual, self.low[:m], self.high[:m])
        low, high = (np.r_[np.where(np.isnan(held), b[:m], held), b[m:]] for b in self[:2])
        return Bounds(low, high, self.rates)


class UnstableModes(NamedTuple):
    """Each changes in a sample by growth @ state + reach @ (u - origin)."""

    growth: Array
    reach: Array
    growing: Array  # the numbers of those that are no integrators

    def pushes(self, bounds: Bounds, origin: Array, scale: Array, margin: float = 0.0) -> Array:
        """Return the least and the most of `reach @ (u - origin)`, for each mode.

        The inputs keep `margin` of their range from their limits.
        """
        m = self.reach.shape[1]
        low, high = (np.atleast_2d(bound)[0, :m] for bound in bounds[:2])
        inset = margin * np.minimum(high - low, WIDEST * scale[:m])
        ends = np.array([low + inset, high - inset])[:, None] - origin[:m]
        pushes = self.reach * np.where(self.reach == 0, 0.0, ends)
        return np.array([pushes.min(axis=0).sum(axis=1), pushes.max(axis=0).sum(axis=1)])


def bounds_ahead(
    state: State, outlook: Outlook | None, curves: Curves, tightening: Array | None
) -> Bounds:
    """Return the planned samples' limits, linearised. They have a row for each, if they differ.

    `tightening` is how far each sample keeps back from the limits of each output and sum.
    """
    m = len(state.rates)
    low = state.low
    high = state.high
    if outlook is not None:
        low, high = (np.tile(bound, (outlook.low.shape[1], 1)) for bound in (low, high))
        low[:, : len(outlook.low)] = outlook.low.T
        high[:, : len(outlook.low)] = outlook.high.T
    bounds = Bounds(low, high, state.rates).linearised(curves, state.input)
    if tightening is None:
        return bounds
    inset = np.minimum(np.pad(tightening, ((0, 0), (m, 0))), (bounds.high - bounds.low) / 2)
    return Bounds(bounds.low + inset, bounds.high - inset, bounds.rates)


def next_bounds(state: State, outlook: Outlook | None) -> Bounds:
    """Return the limits of the input that this step gives, in the user's units."""
    if outlook is None:
        return Bounds(state.low, state.high, state.rates)
    signals = len(outlook.low)
    low = np.append(outlook.low[:, 0], state.low[signals:])
    high = np.append(outlook.high[:, 0], state.high[signals:])
    return Bounds(low, high, state.rates)
