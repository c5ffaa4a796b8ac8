"""From the plan to the input that is applied. It is finite and within its limits, come what may."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.checks import RUNAWAY, Array
from .._model.prediction import PredictionModel
from .._numerics.qp import TOLERANCE
from .bounds import Bounds, Side
from .hard_sums import HardSums
from .levels import Levels, narrowed
from .state import State
from .supervision.supervisor import FALLS_BACK
from .thresholds import OVERRULED, STILL

DIVERGED = (
    "The loop has diverged: the next input would not be a usable number. Use a smaller "
    "`step_size` or `feedback`, and check the cost and the readings."
)


class Actuation(NamedTuple):
    prediction: PredictionModel
    hard_sums: HardSums
    fallback: Array | str | None  # the input while the status is not "ok", or "hold"
    transfer_time: float  # samples, in which the input then eases back to the plan
    levels: list[Levels] = []

    def applying(self, state: State, wanted: Array, bounds: Bounds) -> State:
        """Return the state with the input that follows its last. `wanted` is linearised."""
        check_usable(wanted)
        before = state.input
        wanted = self._onto_limits(bounds, self.prediction.curves.in_user_units(wanted))
        allowed = partial(self._allowed, state, bounds)
        u = allowed(wanted)
        plan = state.plan.copy()
        plan[: len(u)] += self._scaled_move(wanted, u)
        state = state._replace(input=u, plan=plan)
        if self.fallback is not None and state.status[0] in FALLS_BACK:
            safe = before if isinstance(self.fallback, str) else self.fallback
            state = state._replace(ramp=np.array([self.transfer_time]))
            return self.overruled(state, allowed(safe))
        if state.ramp[0] > 0:
            eased = allowed(before + (u - before) / state.ramp[0])
            return self.overruled(state._replace(ramp=state.ramp - 1), eased)
        return state

    def _allowed(self, state: State, bounds: Bounds, wanted: Array) -> Array:
        low, high = narrowed(self.levels, state, bounds.after(state.input), wanted)
        return self.hard_sums.nearest(wanted, (low, high), bounds, state.input)

    def overruled(self, state: State, u: Array) -> State:
        """Put another input in the plan's place.

        Where it is clearly another, the plan restarts from holding it, so that nothing winds up.
        """
        plan = state.plan.reshape(-1, len(u)).copy()
        difference = self._scaled_move(state.input, u)
        plan[0] += difference
        is_another = np.abs(difference) > OVERRULED
        plan[1:] = np.where(is_another, plan[0], plan[1:])
        stranded = state.stranded * (not is_another.any())  # the loop has had no say
        return state._replace(plan=plan.ravel(), input=u, stranded=stranded)

    def with_active_inputs(self, state: State, before: Array, bounds: Bounds) -> State:
        m = len(before)
        near = STILL * self.prediction.scale[:m]
        sides = Side.LOW * (state.input <= bounds.low[:m] + near)
        sides += Side.HIGH * (state.input >= bounds.high[:m] - near)
        sides += Side.RATE * (np.abs(state.input - before) >= state.rates * (1 - STILL))
        active = np.append(state.active[:m].astype(int) | sides, state.active[m:])
        return state._replace(active=active)

    def _scaled_move(self, before: Array, after: Array) -> Array:
        linearised = self.prediction.curves.linearised
        return (linearised(after) - linearised(before)) / self.prediction.scale[: len(before)]

    def _onto_limits(self, bounds: Bounds, u: Array) -> Array:
        """An input that the solver cannot tell from a limit is that limit: a shut valve gets 0."""
        m = len(u)
        near = TOLERANCE * self.prediction.scale[:m]
        for limit in (bounds.high[:m], bounds.low[:m]):
            u = np.where(np.abs(u - limit) <= near, limit, u)
        return u


def check_usable(u: Array) -> None:
    if not math.hypot(*u.tolist()) < RUNAWAY:
        raise ValueError(DIVERGED)
