"""Limits on inputs, their rates, and outputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog

from .._checks import Array, per_signal, quoted
from .._report import shown


@dataclass(frozen=True, eq=False)
class Limits:
    """Limits in your own units. A number stands for all signals, and a bound may be infinite.

    Parameters
    ----------
    inputs : (low, high), optional
        Hard limits on the inputs.
    rates : float or array_like, optional
        A hard limit on each input's change from one step to the next.
    outputs : (low, high), optional
        Limits that hold on the recorded plant, and give way when a disturbance forces them to.

    See Also
    --------
    DataDrivenOCOController.set_limits : Changes them in a running loop.

    Examples
    --------
    >>> limits = dd.Limits(inputs=(0, 100), rates=10)
    >>> record = dd.collect(dd.plants.heater_board(), 400, amplitude=30, seed=0)
    >>> controller = dd.DataDrivenOCOController(record, limits=limits, replan=True)
    >>> controller.step([0, 0], dd.QuadraticCost(output_target=30)).round(3).tolist()
    [10.0, 10.0]
    """

    inputs: tuple[ArrayLike, ArrayLike] | None = None
    rates: ArrayLike | None = None
    outputs: tuple[ArrayLike, ArrayLike] | None = None


class Bounds(NamedTuple):
    """Checked limits, with one entry for each of z = (u, y), and for each input's rate."""

    low: Array
    high: Array
    rates: Array

    @property
    def finite(self) -> Array:
        return np.isfinite(self.low) | np.isfinite(self.high)

    def after(self, previous: Array) -> tuple[Array, Array]:
        """Return the range of the next input. Outside its limits it heads back at full rate."""
        m = len(previous)
        down = previous - self.rates
        up = previous + self.rates
        return np.minimum(np.maximum(self.low[:m], down), up), np.maximum(
            np.minimum(self.high[:m], up), down
        )

    @property
    def pattern(self) -> bytes:
        """Which signals are limited, which is all that the QPs' matrices depend on."""
        return np.append(self.finite, np.isfinite(self.rates)).tobytes()

    @classmethod
    def none(cls, m: int, p: int) -> "Bounds":
        return cls(np.full(m + p, -np.inf), np.full(m + p, np.inf), np.full(m, np.inf))

    def start(self, u: Array) -> Array:
        """Return the first input. Only a rate limit excuses one outside its limits."""
        return np.where(
            np.isfinite(self.rates), u, np.clip(u, self.low[: len(u)], self.high[: len(u)])
        )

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

    def as_limits(self) -> Limits:
        (low_u, low_y), (high_u, high_y) = (np.split(b.copy(), [len(self.rates)]) for b in self[:2])
        return Limits((low_u, high_u), self.rates.copy(), (low_y, high_y))


def bounds_of(
    limits: Limits | None, inputs: Sequence[str], outputs: Sequence[str]
) -> Bounds | None:
    """Check limits against the signals; None if they limit nothing."""
    if limits is None:
        return None
    if not isinstance(limits, Limits):
        raise ValueError(f"`limits` must be like Limits(inputs=(0, 100)), not {limits!r}.")
    low, high = np.hstack(
        [_range(limits.inputs, inputs, "input"), _range(limits.outputs, outputs, "output")]
    )
    rates = per_signal(np.inf if limits.rates is None else limits.rates, inputs, "limits.rates")
    for label, rate in zip(inputs, rates, strict=True):
        if not rate > 0:
            raise ValueError(
                f"The rate limit of input {label!r} is {rate:g}, so it could never move. Give the "
                "largest change per step as a positive number."
            )
    bounds = Bounds(low, high, rates)
    return bounds if bounds.finite.any() or np.isfinite(rates).any() else None


def _range(pair: Any, labels: Sequence[str], kind: str) -> Array:
    try:
        low, high = (None, None) if pair is None else pair
    except (TypeError, ValueError):
        raise ValueError(
            f"`limits.{kind}s` must be a pair (low, high), each a number or one value for each of "
            f"{list(labels)}; it is {pair!r}."
        ) from None
    lows = per_signal(-np.inf if low is None else low, labels, f"limits.{kind}s")
    highs = per_signal(np.inf if high is None else high, labels, f"limits.{kind}s")
    for label, least, most in zip(labels, lows, highs, strict=True):
        if not (least <= most and least < np.inf and most > -np.inf):
            raise ValueError(
                f"The limits of {kind} {label!r} contradict each other: no value lies from "
                f"{least:g} to {most:g}. Give them as (low, high), with an infinity for no bound."
            )
    return np.array([lows, highs])


def check_reach(
    bounds: Bounds | None, anchor: Array, basis: Array, scale: Array, labels: Sequence[str]
) -> None:
    """Refuse limits that leave no steady state z = anchor + basis @ w, naming the outputs."""
    m = basis.shape[1]
    p = len(labels) - basis.shape[1]
    outputs = labels[basis.shape[1] :]
    integrates = np.linalg.matrix_rank(basis[:m] / scale[:m, None], 1e-9) < m
    if bounds is None or not (bounds.finite[m:].any() or (integrates and bounds.finite.any())):
        return
    basis = basis / scale[:, None]
    yielding = np.eye(m + p)[:, m:]
    rows = np.block([[basis, -yielding], [-basis, -yielding]])
    room = np.append(bounds.high - anchor, anchor - bounds.low) / np.tile(scale, 2)
    finite = np.isfinite(room)
    free: Any = [(None, None)] * m + [(0, None)] * p
    least = linprog(np.r_[np.zeros(m), np.ones(p)], rows[finite], room[finite], bounds=free)
    if integrates and not least.success:
        raise ValueError(
            f"The limits of {quoted(labels[:m])} cannot hold the plant: it integrates, and rests "
            f"only under inputs near {anchor[:m].round(4).tolist()}. Widen the limits."
        )
    excess = least.x[m:] if least.success else bounds.finite[m:]
    if names := [name for name, over in zip(outputs, excess, strict=True) if over > 1e-7]:
        raise ValueError(
            f"The limits leave no steady state: output {quoted(names)} cannot rest within its "
            "limits while the other signals keep theirs. Widen the limits."
        )
