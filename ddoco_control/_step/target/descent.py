"""The paper's (8), within the limits: the optimiser's step, or one of the user's own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import Array, sample
from ..._costs.bill import Bill
from ..._costs.general import Cost
from ..._costs.quadratic import QuadraticCost
from ..bounds import Bounds
from ..state import State
from .optimiser import TargetOptimiser

GradientStep = Callable[[Array, Cost], ArrayLike]


class Target(NamedTuple):
    """zˢ, and what its search has found out for the plan and the supervision."""

    z: Array
    hessian: Array  # the cost's
    excess: Array  # by how much each of z lies above its high limit, or below its low
    active: Array  # the `Side` that holds each back
    unlimited: Array  # the outputs, had there been no limits
    multipliers: Array  # of the input limits; none unless the plan weighs them
    prices: Array | None = None  # a tariff's, for the last unit of each signal and sum


class Descent(NamedTuple):
    optimiser: TargetOptimiser
    offsets: Array  # of each limited signal and sum from ẑ^μ's, on the state's linear parts
    labels: list[str]  # of z
    multipliers: int = 0  # how many the plan weighs
    own_step: GradientStep | None = None
    coasts: bool = False  # whether prices alone pull whole on the plan

    def gradient_step(self, alpha: State, z_hat: Array, cost: Cost, bounds: Bounds) -> Target:
        """With a preview, the cost and the limits are those of its last sample."""
        optimiser = self.optimiser
        if optimiser.limits:
            offsets = self.offsets.dot(alpha.linear)
            low, high = (np.atleast_2d(bound)[-1] - offsets for bound in bounds[:2])
            bounds = Bounds(low, high, bounds.rates)
            if isinstance(cost, Bill):
                kinks = optimiser.curves.linearised(cost.threshold) - offsets
                cost = cost._replace(threshold=optimiser.curves.in_user_units(kinks))
        if self.own_step is None:
            step = optimiser.move(z_hat, cost, bounds, alpha.drift)
        else:
            step = optimiser.move(z_hat, self._distance_to(self.own_step, z_hat, cost), bounds)
            step = step._replace(hessian=optimiser.expansion(cost, z_hat).hessian)
        multipliers = step.move[:0]
        if self.multipliers:
            multipliers = optimiser.multipliers(z_hat, step, bounds, self.coasts)
        return Target(
            z_hat + optimiser.basis.dot(step.move),
            step.hessian,
            step.excess,
            step.active,
            (z_hat + optimiser.basis.dot(step.unlimited))[len(step.move) :],
            multipliers,
            step.prices,
        )

    def _distance_to(self, own_step: GradientStep, z_hat: Array, cost: Cost) -> Cost:
        """Return the cost whose best steady state is the projection of the user's own target."""
        m = self.optimiser.basis.shape[1]
        z = self.optimiser.curves.in_user_units(z_hat).copy()
        wanted = sample(own_step(z, cost), self.labels, "the result of `gradient_step`")
        return QuadraticCost(output_target=wanted[m:], input_target=wanted[:m], input_weight=1.0)
