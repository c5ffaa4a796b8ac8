"""The floor under each input's weight, without which a replanned loop would be deadbeat."""

from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._model.prediction import PredictionModel
from ..._numerics.algebra import NUMPY, Algebra, Matrix
from .bandwidth import Bandwidth

# These are shares of the weight that an input has through the steady outputs. A first move is about
# 1/√share of the target's.
_LEAST = 0.01
_UNDER_FEEDBACK = 0.015  # a fit errs most in fast moves, but the estimator corrects that
_UNCORRECTED = 0.05  # and here nothing does
_UNSTATED = 1e-4  # a smaller share is no stated weight
_NUMERICAL = 1e-8


class Floor(NamedTuple):
    """An input's weight is raised to a share of its effect on the cost."""

    steady: Array  # z for each unit of the planned input
    scale: Array  # of z
    share: float
    stated_share: float = _LEAST  # the most that is forced on a weight that the user has stated
    unstated: float = _UNSTATED
    by_output: Array | None = None  # or to these, for a unit weight on each output, if more

    def under(self, hessian: Matrix, algebra: Algebra = NUMPY) -> Matrix:
        """Return the cost's Hessian with the floor. It may be one for each sample."""
        if algebra is NUMPY and hessian.ndim == 3:
            return np.array([self.under(one) for one in hessian])
        signals, m = self.steady.shape
        at_least = algebra.maximum
        weights = algebra.diag(hessian) * self.scale**2
        own = weights[:m]
        effect = algebra.diag(self.steady.T @ hessian @ self.steady)
        effect = at_least(effect, algebra.total(effect) / m)  # an input may act only in passing
        wanted = self.share * effect
        if self.by_output is not None:
            wanted = at_least(wanted, self.by_output @ weights[m:])
        beside_stated = -at_least(-wanted, -self.stated_share * effect)
        floor = at_least(wanted * (own <= self.unstated * effect), beside_stated)
        floor = at_least(floor, _NUMERICAL * algebra.total(at_least(effect, own)) + 1e-30)
        raised = at_least(floor - own, 0.0) / self.scale[:m] ** 2
        inputs = np.eye(signals, m)
        return hessian + inputs @ algebra.diag(raised) @ inputs.T


def floor_for(
    prediction: PredictionModel, bandwidth: Bandwidth | None, least: float | None, corrected: bool
) -> Floor:
    """`least` is `Defaults.least_weight`. A `corrected` plan has an estimator of the state."""
    m = prediction.m
    floor = Floor(prediction.basis, prediction.scale, _UNCORRECTED)
    if bandwidth:
        return floor._replace(share=bandwidth.share, by_output=bandwidth.floors)
    if least:  # a stated weight is taken as it is
        return floor._replace(share=least, stated_share=0.0, unstated=0.0)
    # Where inputs outnumber outputs, a few of them make the first move for all.
    share = min(_UNDER_FEEDBACK * max(m / prediction.p, 1) ** 2, _UNCORRECTED)
    return floor._replace(share=share) if corrected else floor
