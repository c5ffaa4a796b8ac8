"""Process models between curves, fitted together by their error in the logged signals.

An error in linearised signals would let a curve win by shrinking the noise. The unknowns of a
curve are the logarithms of its slopes, so it always rises.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._base.checks import Array
from ..._base.constants import KNOTS
from ..._model.curves import Curve, Curves
from ..._numerics.normal import Normal, solve_definite
from ..fits.criterion import LEAST_VARIANCE
from ..fits.pieces import Piece
from ..fits.structure import Structure
from ..fits.transfer import ProcessFit, Task

# The prior on the logarithms of the slopes: the standard deviation of their second and first
# differences from knot to knot, and of their level.
_PRIOR_DEVIATIONS = {2: 0.3, 1: 0.6, 0: 3.0}
_STEEPEST = math.log(30)  # beside the mean slope
_LONGEST_STEP = 1.0  # in a logarithm

_ROOT = np.vstack([np.diff(np.eye(KNOTS), k, axis=0) / s for k, s in _PRIOR_DEVIATIONS.items()])
_PRECISION = _ROOT.T @ _ROOT


class Start(NamedTuple):
    """One output's model. Its task has the valves' positions, and the readings as logged."""

    task: Task
    structure: Structure
    predicted: Sequence[Array]  # each piece's readings, about which its curve is linearised


class BentFit:
    """`curves` are of the scaled (inputs, disturbances, outputs), and pass through zero."""

    def __init__(self, starts: Sequence[Start], curves: Curves) -> None:
        self.curves = curves
        self.q = len(curves.each) - len(starts)
        self.fits = [self._linearised_fit(i, start) for i, start in enumerate(starts)]
        self.starts = [
            start._replace(predicted=[self._bent(i, part.run) for part in fit.parts])
            for i, (start, fit) in enumerate(zip(starts, self.fits, strict=True))
        ]
        self.errors = [
            [piece.outputs[0] - run for piece, run in zip(s.task.pieces, s.predicted, strict=True)]
            for s in self.starts
        ]
        self.innovations = [
            np.concatenate([part.as_innovations(e) for part, e in zip(f.parts, own, strict=True)])
            for f, own in zip(self.fits, self.errors, strict=True)
        ]
        self.counts = np.array([fit.count for fit in self.fits])
        self.count = int(self.counts.sum())
        squares = np.array([own @ own for own in self.innovations])
        self.variances = np.nan_to_num(squares / self.counts, nan=1e30) + LEAST_VARIANCE
        self.logarithms = np.log([curve.slopes for _, curve in curves.bent]).reshape(-1, KNOTS)
        self.roughness = float(np.sum(self.logarithms @ _PRECISION * self.logarithms))
        self.loss = math.exp((self.counts @ np.log(self.variances) + self.roughness) / self.count)

    def _bent(self, output: int, run: Array) -> Array:
        curve = self.curves.each[self.q + output]
        return curve.inverse(run) if curve else run

    def _linearised_fit(self, output: int, start: Start) -> ProcessFit:
        """With x = g(ŷ) + g'(ŷ) (y - ŷ), the error y - ŷ is that of x over g'(ŷ)."""
        curve = self.curves.each[self.q + output]
        pieces = []
        for piece, predicted in zip(start.task.pieces, start.predicted, strict=True):
            readings = piece.outputs
            weights = None
            if curve:
                weights = 1 / curve.slope(predicted)
                readings = curve(predicted) + (readings - predicted) / weights
            inputs = self.curves.linearised(piece.inputs)
            pieces.append(Piece(inputs, readings, piece.start, weights))
        return ProcessFit(start.task._replace(pieces=pieces), start.structure, 0)

    def _by_curves(self, output: int) -> Array:
        """Return minus the derivative of an output's innovations by the curves' unknowns."""
        fit = self.fits[output]
        start = self.starts[output]
        blocks = []
        for part, piece, predicted in zip(
            fit.parts, start.task.pieces, start.predicted, strict=True
        ):
            rows = []
            for signal, curve in self.curves.bent:
                change = np.zeros((KNOTS, piece.length))
                if signal < self.q:
                    of_input = curve.per_slope(piece.inputs[signal])
                    change = part.answer(signal, fit.numerators()[signal], of_input)
                elif signal == self.q + output:
                    change = -curve.per_slope(predicted) / curve.slope(predicted)
                rows.append(curve.slopes[:, None] * change)
            blocks.append(part.as_innovations(np.vstack(rows)))
        return np.hstack(blocks)

    @cached_property
    def normal(self) -> Normal:
        """The unknowns are each output's own, and then the curves'."""
        ends = np.cumsum([len(fit.normal.gradient) for fit in self.fits])
        of_curves = ends[-1] + np.arange(self.logarithms.size)
        matrix = block_diag(np.zeros((ends[-1], ends[-1])), *[_PRECISION] * len(self.logarithms))
        gradient = np.append(np.zeros(ends[-1]), -self.logarithms @ _PRECISION)
        for i, (fit, own) in enumerate(
            zip(self.fits, np.split(np.arange(ends[-1]), ends[:-1]), strict=True)
        ):
            rows = np.hstack(fit.jacobians)
            if self.curves:
                rows = np.vstack([rows, self._by_curves(i)])
            places = np.append(own, of_curves)
            matrix[np.ix_(places, places)] += rows @ rows.T / self.variances[i]
            gradient[places] += rows @ self.innovations[i] / self.variances[i]
        none = np.zeros(len(of_curves), bool)
        normals = [fit.normal for fit in self.fits]
        linear = np.concatenate([*(own.linear for own in normals), none])
        fixed = np.concatenate([*(own.fixed for own in normals), none])
        bounds = block_diag(*(own.bounds for own in normals), np.zeros((0, len(none))))
        return Normal(matrix, gradient, linear, fixed, bounds)

    def stepped(self, step: Array) -> "BentFit":
        ends = np.cumsum([len(fit.normal.gradient) for fit in self.fits])
        longest = np.abs(step[ends[-1] :]).max(initial=0.0)
        *own_steps, of_curves = np.split(step / max(longest / _LONGEST_STEP, 1.0), ends)
        starts = [
            start._replace(structure=fit.structure_after(own))
            for start, fit, own in zip(self.starts, self.fits, own_steps, strict=True)
        ]
        each = list(self.curves.each)
        moved = self.logarithms + of_curves.reshape(-1, KNOTS)
        for (signal, curve), logarithms in zip(self.curves.bent, moved, strict=True):
            slopes = np.exp((logarithms - logarithms.mean()).clip(-_STEEPEST, _STEEPEST))
            each[signal] = Curve.through(curve.knots, slopes, 0.0)
        return BentFit(starts, Curves(each))

    def promises(self) -> Array:
        """Return what each curve alone would gain in the score by one step: Rao's test."""
        matrix, gradient = self.normal.of_last(self.logarithms.size)
        gains = []
        for own in np.arange(len(gradient)).reshape(-1, KNOTS):
            block = matrix[np.ix_(own, own)]
            gained = gradient[own] @ solve_definite(block, gradient[own])
            gains.append(gained - _occam_price(block))
        return np.array(gains)

    @cached_property
    def score(self) -> float:
        """The criterion, with the curves' prior in place of a price on each unknown."""
        score = self.roughness + _occam_price(self.normal.of_last(self.logarithms.size)[0])
        for fit, variance, errors in zip(self.fits, self.variances, self.errors, strict=True):
            score += fit.score_with(variance * fit.count, errors)
        return score


def _occam_price(matrix: Array) -> float:
    """Return -2 log of the share of the curves' prior that the record leaves standing."""
    prior = np.linalg.slogdet(_PRECISION)[1] * len(matrix) / KNOTS
    return float(np.linalg.slogdet(matrix)[1] - prior)
