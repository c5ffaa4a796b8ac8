"""The report's run on the fitted plant: a setpoint step, and then a load."""

import copy
import warnings
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Array, DesignWarning
from ..._behavior.behavior import Behavior
from ..._costs.general import Cost
from ..._costs.quadratic import QuadraticCost
from ..._design.limits import Limits
from ..loop import Designed
from ..response import ClosedLoopResponse
from ..simulation import closed_loop_response

_STEP = 0.5  # standard deviations of the record, as is the next
_LOAD = 0.3
_TIMES_WAITED = 6  # of the loop's own time, after each event
_MOST_SAMPLES = 2_400


class WhatIf(NamedTuple):
    costs: list[Cost]
    loads: Array
    noise: Array

    def run(self, behavior: Behavior, controller: Any) -> ClosedLoopResponse:
        """Start a copy of the controller at the operating point."""
        fresh = copy.deepcopy(controller)
        with warnings.catch_warnings():  # that a cycle is not foreseen: the fit alone has none
            warnings.simplefilter("ignore", DesignWarning)
            fresh.reset(behavior.manifold.operating_point.inputs)
        return closed_loop_response(
            behavior, fresh, self.costs, process_noise=self.loads, measurement_noise=self.noise
        )


def tracking(behavior: Behavior, outputs: Array) -> QuadraticCost:
    """Return the cost of a setpoint, in which each output counts by its spread in the record."""
    model = behavior.identification.model
    scale = model.scale[model.q :]
    return QuadraticCost(output_target=outputs, output_weight=(scale.max() / scale) ** 2)


def what_if_for(controller: Designed, limits: Limits | None, cost: Cost | None) -> WhatIf:
    """With no cost, step to a steady state near the operating point."""
    behavior = controller.behavior
    _, model, statistics, _ = behavior.identification
    manifold = behavior.manifold
    start = manifold.operating_point
    spread = model.scale[model.z]
    if cost is None:
        moved = model.steady.signals[:, : model.m] @ np.ones(model.m)
        moved *= _STEP / (np.abs(moved[model.m :]).max() + 1e-100)
        wanted = tracking(behavior, start.outputs + (spread * moved)[model.m :])
        cost = tracking(behavior, manifold.optimum(wanted, limits=limits).outputs)
    design = controller.snapshot.design
    tuning = design.gains.tuning
    time = tuning.response_time if tuning else design.dominant_time
    wait = min(round(_TIMES_WAITED * time) + design.settings.horizon, _MOST_SAMPLES // 2)
    lead = wait // 8 + 1
    costs = [tracking(behavior, start.outputs)] * lead + [cost] * (2 * wait)
    loads = np.outer(-_LOAD * spread[: model.m], np.arange(len(costs)) >= lead + wait)
    normals = np.random.default_rng(0).normal(size=(model.p, len(costs)))
    return WhatIf(costs, loads, (statistics.sensor_noise * spread[model.m :])[:, None] * normals)
