"""Move blocking: the samples at which a plan's inputs are free. Between them they run straight."""

from functools import cached_property

import numpy as np

from .._base.checks import Array

_SPREAD = 8  # node spacing is 1/8 of the distance past the dead time


class Grid:
    """The plan's `nodes`. They are all of its samples, or else spread out after a `dead_time`.

    Only the first input is applied, and a far sample comes nearer before it matters, so a coarse
    view of it costs little. The limits have rows at the nodes only.
    """

    def __init__(self, horizon: int, dead_time: int | None = None) -> None:
        nodes = [0]
        start = horizon if dead_time is None else dead_time
        while nodes[-1] < horizon - 1:
            gap = max((nodes[-1] - start) // _SPREAD, 1)
            nodes.append(min(nodes[-1] + gap, horizon - 1))
        self.horizon = horizon
        self.nodes = np.array([*nodes, horizon])  # the last input is the target's

    @cached_property
    def hats(self) -> Array:
        """Each sample's share of each node's input."""
        samples = np.arange(self.horizon + 1)
        return np.array([np.interp(samples, self.nodes, one) for one in np.eye(len(self.nodes))]).T

    def spread(self, m: int) -> Array:
        """Return the map from a plan of m inputs to its stacked samples."""
        return np.kron(self.hats, np.eye(m))

    def at_nodes(self, samples: Array) -> Array:
        """Return the nodes' values that fit these samples best, so that none hides between them."""
        fit = np.linalg.solve(self.hats.T @ self.hats, self.hats.T)
        return np.tensordot(fit, samples, axes=1)

    def tightest(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the limits that hold from each node to the next, as far as its own allow."""
        low = np.minimum(np.maximum.reduceat(low, self.nodes), high[self.nodes])
        return low, np.maximum(np.minimum.reduceat(high, self.nodes), low)
