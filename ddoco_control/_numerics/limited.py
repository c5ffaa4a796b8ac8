"""A QP under limits, in forms that are tried in turn: with every limit hard, and with some soft."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.checks import Array
from .algebra import Algebra, Matrix
from .qp import TOLERANCE, Solution, SolverFailure, Solvers


class Qp(NamedTuple):
    """At the price ½‖s‖², the unknowns change by `basis @ s` and what is limited by `rows @ s`."""

    basis: Matrix
    rows: Matrix


def softened(
    qp: Qp, soft: Array, judged: int, slack: float, algebra: Algebra, least: float = 0.0
) -> Qp:
    """Add a slack for each column of `soft`.

    A limit then yields by about slack², beside the move that it resists. The last `judged` rows
    set that scale, and of them most the one that is dearest to move. No row's slack is less than
    `least` times its own size.
    """
    ends = qp.rows[-judged:, :]
    squares = algebra.diag(ends @ ends.T)
    squares = squares + 1e-6 * algebra.total(squares) + 1e-30
    slack = slack * (judged / algebra.total(1 / squares)) ** 0.5
    no_change = np.zeros((qp.basis.shape[0], soft.shape[1]))
    slacks = slack * soft
    if least:
        sizes = algebra.diag(qp.rows @ qp.rows.T) ** 0.5
        slacks = algebra.diag(algebra.maximum(least * sizes, slack)) @ soft
    return Qp(algebra.beside(qp.basis, no_change), algebra.beside(qp.rows, slacks))


def feasible(low: Array, high: Array) -> bool:
    """Say whether bounds, taken relative to a point, allow that point."""
    return bool(np.maximum(low, -high).max() <= TOLERANCE)


class LimitedProblem:
    def __init__(self, qps: Sequence[Qp], solvers: Solvers) -> None:
        self._qps = [(qp, solvers.nearest(qp.rows)) for qp in qps]

    def change(self, gradient: Array, low: Array, high: Array) -> Solution:
        """Return the best change of a point, given the gradient there and bounds relative to it."""
        for qp, problem in self._qps:
            unlimited = -gradient.dot(qp.basis)
            shift = qp.rows.dot(unlimited)
            if found := problem.solve(low - shift, high - shift):
                point = qp.basis.dot(unlimited + found.point)
                return found._replace(point=point, cost=found.point @ found.point / 2)
        raise SolverFailure("it found no point within the limits")
