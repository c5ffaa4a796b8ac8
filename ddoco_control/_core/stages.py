"""A QP under limits, tried first with every limit hard and then with the outputs' soft."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .algebra import Algebra, Matrix
from .qp import TOLERANCE, SolverFailure, Solvers


class Stage(NamedTuple):
    """At the price ½‖s‖², the unknowns change by `basis @ s` and what is limited by `rows @ s`."""

    basis: Matrix
    rows: Matrix


def softened(stage: Stage, soft: Array, judged: int, give: float, algebra: Algebra) -> Stage:
    """Add a slack for each column of `soft`.

    A limit then yields by about give², beside the move that it resists. The last `judged` rows
    set that scale, and of them most the one that is dearest to move.
    """
    ends = stage.rows[-judged:, :]
    squares = algebra.diag(ends @ ends.T)
    squares = squares + 1e-6 * algebra.total(squares) + 1e-30
    slack = give * (judged / algebra.total(1 / squares)) ** 0.5
    no_change = np.zeros((stage.basis.shape[0], soft.shape[1]))
    return Stage(algebra.beside(stage.basis, no_change), algebra.beside(stage.rows, slack * soft))


def admitted(low: Array, high: Array) -> bool:
    """Say whether bounds, taken relative to a point, admit that point."""
    return bool(np.maximum(low, -high).max() <= TOLERANCE)


class StagedProblem:
    def __init__(self, stages: Sequence[Stage], solvers: Solvers) -> None:
        self._stages = [(stage, solvers.nearest(stage.rows)) for stage in stages]

    def change(self, slope: Array, low: Array, high: Array) -> Array:
        """Return the best change of a point, given the slope there and bounds relative to it."""
        for stage, problem in self._stages:
            unlimited = -slope.dot(stage.basis)
            shift = stage.rows.dot(unlimited)
            point = problem.solve(low - shift, high - shift)
            if point is not None:
                return stage.basis.dot(unlimited + point)
        raise SolverFailure("it found no point within the limits")
