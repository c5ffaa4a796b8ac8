"""The prediction by which a test keeps the outputs within their room."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import lsq_linear

from .._checks import Array
from .._control.limits import Bounds
from .knowledge import QuickFit

_BIAS_RATE = 0.3  # at which the prediction follows the readings
_FREE_ROOM = 3.0  # times a move's effect: the room of an output that has no limit
_GAINED = 0.02  # of the room: less is no reason to turn a move


class Guard:
    """Keeps the outputs that would follow from the input as it is, by their step responses."""

    def __init__(
        self,
        fit: QuickFit,
        signals: Array,
        window: int,
        band: tuple[Array, Array],
        bounds: Bounds,
        moves: Array,
    ) -> None:
        """`window` is how far to look ahead, and `band` the outputs' room."""
        m = len(moves)
        count = signals.shape[1] + 2 * window
        self._window = window
        self._moves = moves
        self._limits = (bounds.low[:m], bounds.high[:m])
        self._u = signals[:m, -1]
        self._steps = fit.steps(count)
        self._ahead = fit.ahead(signals, count)
        self._bias = np.nan_to_num(signals[-len(self._ahead) :, -1] - self._ahead[:, 0])
        first = np.nanmean(signals[-len(self._ahead) :], axis=1)
        waited = round(np.add(*fit.times(moves)).max()) + 1
        free = _FREE_ROOM * np.abs(self._steps[..., min(waited, count - 1)]) @ moves
        free = np.where(free > 0, free, 1e100)
        self._low = np.where(np.isfinite(band[0]), band[0], np.minimum(first, band[1]) - free)
        self._high = np.where(np.isfinite(band[1]), band[1], np.maximum(first, band[0]) + free)

    @property
    def is_spent(self) -> bool:
        return self._ahead.shape[1] <= self._window + 3

    def take(self, u: Array, y: Array) -> None:
        """Move on by one sample."""
        count = self._ahead.shape[1] - 1
        self._ahead = self._ahead[:, 1:]
        if (u != self._u).any():
            self._ahead = self._ahead + np.tensordot(self._steps[..., :count], u - self._u, (1, 0))
        self._u = u
        self._bias += _BIAS_RATE * np.nan_to_num(y - self._ahead[:, 0] - self._bias)

    def _excess(self, u: Array) -> float:
        """Return the share by which the outputs would pass their room, at the window's end."""
        end = self._at_end() + self._steps[..., self._window] @ (u - self._u)
        beyond = np.maximum(np.maximum(self._low - end, end - self._high), 0)
        return float(np.sum(beyond / (self._high - self._low + 1e-100)))

    def _at_end(self) -> Array:
        return self._ahead[:, self._window + 1] + self._bias

    def safest(self, proposed: Array, switched: Callable[[Array], Array]) -> Array:
        """Return the proposed input or, if that leaves the room, the least change that mends it."""
        least = self._excess(proposed)
        if least <= _GAINED:
            return proposed
        m = len(proposed)
        each = np.vstack([np.zeros(m), np.eye(m), np.ones(m)]) > 0
        options = [switched(which) for which in each]
        best = min(options, key=self._excess)
        if self._excess(best) > _GAINED:
            best = min(best, self._towards_the_middle(), key=self._excess)
        return best if self._excess(best) < least - _GAINED / 2 else proposed

    def _towards_the_middle(self) -> Array:
        room = self._high - self._low + 1e-100
        effects = self._steps[..., self._window] * self._moves / room[:, None]
        missing = ((self._low + self._high) / 2 - self._at_end()) / room
        low, high = ((limit - self._u) / self._moves for limit in self._limits)
        rows = np.vstack([effects, _GAINED * np.eye(len(low))])
        within = (np.maximum(low, -2.0), np.minimum(high, 2.0))
        change = lsq_linear(rows, np.append(missing, 0 * low), within, method="bvls").x
        return self._u + self._moves * change

    def centre(self, former: Array, mean: Array) -> Array:
        """Return the input about which to move: the mean so far, if the former cannot be kept."""
        last = min(self._ahead.shape[1] - 1, self._steps.shape[2]) - 1
        end = self._ahead[:, last + 1] + self._bias + self._steps[..., last] @ (former - self._u)
        return mean if ((end < self._low) | (end > self._high)).any() else former
