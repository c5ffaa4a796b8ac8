"""The prediction by which a test keeps the outputs within their room.

A move is safe if, after it has been held for a while, a few more can still stop the plant in time.
So the guard foresees where a plant that coasts or swings will get to.
"""

from collections.abc import Callable

import numpy as np

from .._base.checks import Array
from .._design.supervision import load_observer
from .._model.dynamics import observability
from .._step.bounds import Bounds
from .knowledge import QuickFit

_FREE_ROOM = 3.0  # times a move's effect: the room of an output that has no limit
_GAINED = 0.02  # of the room: less is no reason to turn a move
# These are in holds, beyond the dead time.
_BRAKING_MOVES = np.array([0, 1, 2, 3, 5, 8])
_LOOKED_AT = np.r_[1:4:0.25, 4:12.5:0.5]
_MOVE_WEIGHT = 0.15  # of a test's move, beside an error of half the room


class Guard:
    """Keeps the outputs that would follow from the input as it is, by their step responses."""

    def __init__(
        self,
        fit: QuickFit,
        signals: Array,
        hold: int,
        band: tuple[Array, Array],
        bounds: Bounds,
        moves: Array,
    ) -> None:
        """`hold` is the samples for which a move must be safe, and `band` the outputs' room."""
        m = len(moves)
        delays, lags = fit.times(moves)
        self._times = np.unique((delays.max() + hold * _LOOKED_AT).round()).astype(int)
        count = signals.shape[1] + self._times[-1] + 4
        self._limits = (bounds.low[:m], bounds.high[:m])
        self._u = signals[:m, -1]
        self._steps = fit.steps(count)
        self._ahead = fit.ahead(signals, count)
        self._watch(fit, signals, hold)

        first = np.nanmean(signals[-len(self._ahead) :], axis=1)
        waited = round((delays + lags).max()) + 1
        free = _FREE_ROOM * np.abs(self._steps[..., : waited + 1]).max(axis=2) @ moves
        free = np.where(free > 0, free, 1e100)
        low = np.where(np.isfinite(band[0]), band[0], np.minimum(first, band[1]) - free)
        high = np.where(np.isfinite(band[1]), band[1], np.maximum(first, band[0]) + free)
        self._middle = np.tile((low + high) / 2, len(self._times))
        self._room = np.tile((high - low) / 2 + 1e-100, len(self._times))

        # A path is the outputs' errors from the middle at those times, in halves of their room.
        late = (self._times - hold * _BRAKING_MOVES[:, None]).clip(-1)
        steps = np.pad(self._steps, ((0, 0), (0, 0), (0, 1)))[..., late]
        effects = steps.transpose(3, 0, 2, 1).reshape(len(self._room), -1) / self._room[:, None]
        weights = _MOVE_WEIGHT * np.sqrt(len(self._times)) / np.tile(moves, len(_BRAKING_MOVES))
        self._at_once = effects[:, :m]
        self._later = effects[:, m:]
        self._braking_at_once = _least_moves(effects, weights)[:m]
        self._braking_later = _least_moves(self._later, weights[m:])

    def _watch(self, fit: QuickFit, signals: Array, hold: int) -> None:
        """Start an observer of the state and the loads, on what the free run misses."""
        p = len(self._ahead)
        self._scale = fit.scale[-p:]
        self._loads, self._gain = load_observer(fit.model, hold / 2)
        self._missed = np.zeros(len(self._gain))
        seen = observability(self._loads.A, self._loads.C, self._times[-1] + 1)[self._times]
        self._later_missed = (self._scale[:, None] * seen).reshape(-1, len(self._missed))
        for error in fit.errors(signals).T[-10 * hold :]:
            self._observe(error)

    def _observe(self, error: Array) -> None:
        innovation = np.nan_to_num(error / self._scale - self._loads.C @ self._missed)
        self._missed = self._loads.A @ self._missed + self._gain @ innovation

    @property
    def is_spent(self) -> bool:
        return self._ahead.shape[1] <= self._times[-1] + 3

    def take(self, u: Array, y: Array) -> None:
        """Move on by one sample."""
        count = self._ahead.shape[1] - 1
        self._ahead = self._ahead[:, 1:]
        if (u != self._u).any():
            self._ahead = self._ahead + np.tensordot(self._steps[..., :count], u - self._u, (1, 0))
        self._u = u
        self._observe(y - self._ahead[:, 0])

    def _path(self, u: Array) -> Array:
        """Return the path if this input were held."""
        held = self._ahead[:, self._times + 1].T.ravel() + self._later_missed @ self._missed
        return (held - self._middle) / self._room + self._at_once @ (u - self._u)

    def _excess(self, u: Array) -> float:
        """Return the share by which the outputs would pass their room, in spite of the braking."""
        path = self._path(u)
        moves = (self._braking_later @ path).reshape(-1, len(u))
        inputs = np.clip(u + moves.cumsum(axis=0), *self._limits)
        path = path + self._later @ np.diff(inputs, axis=0, prepend=u[None]).ravel()
        farthest = np.abs(path).reshape(len(self._times), -1).max(axis=0)
        return float(np.sum(np.maximum(farthest - 1, 0)) / 2)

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
            braking = self._u + self._braking_at_once @ self._path(self._u)
            best = min(best, np.clip(braking, *self._limits), key=self._excess)
        return best if self._excess(best) < least - _GAINED / 2 else proposed

    def centre(self, former: Array, mean: Array) -> Array:
        """Return the input about which to move: the mean so far, if the former cannot be kept."""
        return mean if np.abs(self._path(former)[-len(self._scale) :]).max() > 1 else former


def _least_moves(effects: Array, weights: Array) -> Array:
    """Return the map from a path to the moves that bring it to the middle."""
    return -np.linalg.solve(effects.T @ effects + np.diag(weights**2), effects.T)
