"""The one search of both tuners: the least error, within bounds on the peak and the jitter."""

import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from scipy.optimize import minimize

from ..._base.checks import Array

Gains = TypeVar("Gains", bound=tuple[Any, ...])

PEAK_PRICE = 8.0  # on an excess where a bound cannot be kept, in the error's logarithm


class Outcome(NamedTuple):
    """Both are logarithms."""

    objective: float
    shares: Array  # of each bound that is used


def peak_share(peaks: Array, bound: float) -> Array:
    return np.maximum(peaks - 1, 1e-3) / (bound - 1)


class BoundedSearch(Generic[Gains]):
    """A slack takes up any excess: `slacks` gives each share's, and `prices` what each costs."""

    def __init__(self, outcome: Callable[[Gains], Outcome], slacks: Array, prices: Array) -> None:
        self._outcome = outcome
        self._slacks = slacks
        self._prices = prices
        self.tried: dict[bytes, tuple[Gains, Outcome]] = {}

    def trial(self, gains: Gains) -> Outcome:
        key = np.concatenate(gains).tobytes()
        if key not in self.tried:
            self.tried[key] = gains, self._outcome(gains)
        return self.tried[key][1]

    def _excess(self, gains: Gains) -> Array:
        excess = np.zeros(len(self._prices))
        np.maximum.at(excess, self._slacks, self.trial(gains).shares)
        return excess

    def merit(self, gains: Gains) -> float:
        return self.trial(gains).objective + self._prices @ self._excess(gains)

    def keeps_bounds(self, gains: Gains, rounding: float = 0.0) -> bool:
        return bool(self.trial(gains).shares.max() <= rounding)

    def path(
        self,
        gains_at: Callable[[Array], Gains],
        first: Sequence[float],
        ranges: Sequence[tuple[float, float]],
        tolerance: float,
        steps: int,
    ) -> list[Gains]:
        """Return the gains at which SLSQP ends, and then those that it has passed.

        It may wander from a good point, where the peak changes its frequency.
        """
        count = len(first)
        visited = [gains_at(np.array(first))]
        trial_at = cache(lambda *point: self.trial(gains_at(np.array(point))))

        def objective(point: Array) -> float:
            return trial_at(*point[:count]).objective + self._prices @ point[count:]

        def room(point: Array) -> Array:
            return point[count + self._slacks] - trial_at(*point[:count]).shares

        with warnings.catch_warnings():
            # Older SciPy tells the user of each step that it clips back to the bounds.
            warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning)
            last = minimize(
                objective,
                np.append(first, self._excess(visited[0])),
                method="SLSQP",
                bounds=[*ranges, *[(0, None)] * len(self._prices)],
                constraints={"type": "ineq", "fun": room},
                callback=lambda point: visited.append(gains_at(point[:count])),
                options={"maxiter": steps, "ftol": tolerance, "eps": 1e-3},
            ).x
        return [gains_at(last[:count]), *visited]
