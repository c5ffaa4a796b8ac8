"""How hard a plan drives to a new setpoint: as hard as the loop's margins and the limits allow."""

from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ..._model.delays import lines_at_rest
from ..._model.dynamics import Dynamics, observability
from ..._model.model import Model
from ..._solvers.riccati import lq_gain
from ..prediction import PredictionModel

# An input's weight is a share of that which it has through the steady outputs. The first move is
# then about 1/√share of the last.
_SHARES = 4.0 ** -np.arange(9)
# With no limits, a step of an eighth of the record's range may take an input through its own.
_LARGEST_FREE_KICK = 8.0
_AHEAD_OF_LOOP = 0.4  # a plan this much quicker than the feedback is as far as the fit is trusted
_TRAVEL_PRICE = 0.12  # twice the travel must cut the error by 0.7 times this share
_DAMPING = 0.6  # of the plan's own time: it takes a Butterworth response's overshoot away
_LONGEST_RUN = 4_000


class Briskness(NamedTuple):
    share: float  # the least weight of an input
    time: float  # samples: the error's integral after a unit step, dead time aside

    @property
    def damping_time(self) -> float:
        """T, where the plan's cost has T² ẏ² beside y²."""
        return _DAMPING * self.time


class _Move(NamedTuple):
    briskness: Briskness
    travel: float
    kick: float  # the largest first move, for a unit move of the target


def briskness_for(
    model: Model, prediction: PredictionModel, delay: int, response_time: float
) -> tuple[Briskness, Briskness]:
    """Return that for inputs with no limits, and that for inputs with limits."""
    m = model.m
    plant = model.plant.only(m).without_dead_time().expanded()
    signals = prediction.rest[1][:, :m] / prediction.scale[:, None]
    n = model.order
    states = np.vstack([prediction.rest[0][:n, :m], lines_at_rest(plant, n) @ signals[:m]])
    quickest = _AHEAD_OF_LOOP * (response_time - delay - 1)

    steps = [_lq_step(plant, states, signals, _SHARES[0], _LONGEST_RUN)]
    for share in _SHARES[1:]:
        last = steps[-1]
        if last.briskness.time <= quickest:
            break
        samples = min(round(10 * last.briskness.time) + 50, _LONGEST_RUN)
        step = _lq_step(plant, states, signals, share, samples)
        gained = np.log((last.briskness.time + delay + 1) / (step.briskness.time + delay + 1))
        # The gentlest plans differ little from holding the input, so they prove nothing.
        if share < _SHARES[1] and gained < _TRAVEL_PRICE * np.log(step.travel / last.travel):
            break
        steps.append(step)
    free = [step for step in steps if step.kick <= _LARGEST_FREE_KICK] or steps[:1]
    return free[-1].briskness, steps[-1].briskness


def _lq_step(plant: Dynamics, states: Array, signals: Array, share: float, samples: int) -> _Move:
    """Run the LQ law to each unit target, whose steady state and (u, y) are given."""
    A, B, C, D = plant
    m = B.shape[1]
    effects = np.sum(signals[m:] ** 2, axis=0)
    R = np.diag(share * np.maximum(effects, effects.mean()) + 1e-12) + D.T @ D
    direct = np.linalg.solve(R, D.T @ C)
    state_weight = C.T @ (C - D @ direct) + 1e-12 * np.eye(len(A))
    K = direct + lq_gain(A - B @ direct, B, state_weight, R)
    errors = observability((A - B @ K).T, states.T, samples) @ np.vstack([-K, C - D @ K]).T
    time = np.abs(errors[..., m:]).sum() / (np.abs(signals[m:]).sum() + 1e-12)
    moves = np.diff(errors[..., :m], axis=0, prepend=signals[None, :m].swapaxes(1, 2))
    briskness = Briskness(float(share), float(time))
    return _Move(briskness, float(np.abs(moves).sum()) + 1e-12, float(np.linalg.norm(moves[0], 2)))
