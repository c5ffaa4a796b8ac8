"""Convex constraints in a QP, by Kelley's cutting planes.

Where the answer breaks one, its tangent there becomes a row, and the QP is solved again. Distances
are in standard deviations of the record.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._base.checks import Array
from .._base.constants import NO_INFLUENCE
from .._model.convex import Convex
from .._numerics.qp import SolverFailure

Answer = TypeVar("Answer", bound=tuple[Any, ...])  # it begins with the change
_MOST_ROUNDS = 300
_HALVINGS = 60  # towards the start, from where a function has no value


class Tangents(NamedTuple):
    """rows @ change ≤ high."""

    rows: Array
    high: Array
    samples: Array
    entries: Array


class ConvexSet(NamedTuple):
    """The samples z = start + per_change @ change, each within `allowed` of each entry's edge."""

    convex: Convex
    scale: Array  # of z
    start: Array  # (sample, z)
    per_change: Array  # (sample, z, unknown)
    allowed: Array  # (sample, entry); infinite where one does not count

    def solved(self, solve: Callable[[Tangents], Answer], tolerance: float) -> Answer:
        """`solve` may let a row give way. Its function then gives way by as much, and no more."""
        tangents = self._tangents(np.zeros(self.per_change.shape[2]), self.allowed - tolerance)
        for _ in range(_MOST_ROUNDS):
            answer = solve(tangents)
            yielded = np.zeros(self.allowed.shape)
            np.maximum.at(yielded, tangents[2:], tangents.rows.dot(answer[0]) - tangents.high)
            more = self._tangents(answer[0], self.allowed + yielded + tolerance)
            if not len(more.high):
                return answer
            tangents = Tangents._make(map(np.concatenate, zip(tangents, more, strict=True)))
        raise SolverFailure("it did not settle within the convex constraints")

    def distances(self, change: Array) -> tuple[Array, Array]:
        """Return about how far each sample lies beyond each edge, and that distance's slopes."""
        values, slopes = self.convex.at(self.start + self.per_change.dot(change))
        lengths = np.linalg.norm(slopes * self.scale, axis=2)
        # A norm has no slope at its centre, which is well inside.
        inside = (values < 0) & ~(lengths > 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(inside, -np.inf, values / lengths), slopes / lengths[..., None]

    def _tangents(self, change: Array, bearable: Array) -> Tangents:
        counts = np.isfinite(self.allowed)
        for _ in range(_HALVINGS):
            distances, slopes = self.distances(change)
            if (distances[counts] < np.inf).all():
                break
            change = change / 2
            bearable = np.where(distances < np.inf, bearable, -np.inf)
        else:
            raise SolverFailure("a convex constraint has no value, or no slope towards its inside")
        samples, entries = np.nonzero(counts & (distances > bearable))
        rows = np.einsum("cz,czn->cn", slopes[samples, entries], self.per_change[samples])
        high = (self.allowed[samples, entries] - distances[samples, entries]) + rows.dot(change)
        # As with an output limit, what no input can reach any more is left as it is.
        movable = np.linalg.norm(rows, axis=1) > NO_INFLUENCE
        return Tangents(rows[movable], high[movable], samples[movable], entries[movable])
