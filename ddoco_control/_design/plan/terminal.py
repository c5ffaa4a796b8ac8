"""The terminal condition: after μ steps the plan rests at its target. It also sets the horizon."""

from functools import cached_property

import numpy as np

from ..._base.checks import Array
from ..._model.dynamics import reachability
from ..._model.identification import Identification
from ..._model.prediction import NEGLIGIBLE, PredictionModel
from ..._step.grid import Grid

HUGE_PEAK = 25.0
_LARGEST_TOLERANCE = 0.01


class Terminal:
    """The plan v (μ + 1 inputs) and state ξ, both less their target, must obey `rows @ change = g`.

    The terminal residual is g = `of_state @ ξ - rows @ v`: the paper's g_t, with one row for each
    independent condition. A direction that the inputs reach more weakly than `tolerance` is not
    chased, since its input would be huge and the fit cannot vouch for it; it decays by itself.
    """

    def __init__(self, prediction: PredictionModel, grid: Grid, tolerance: float) -> None:
        A, B, _, _ = prediction.planned
        m = prediction.m
        horizon = grid.horizon
        nodes = len(grid.nodes)
        self.reach = prediction.energy @ reachability(A, B, horizon) @ grid.spread(m)[:-m, :-m]
        self.power = np.linalg.matrix_power(A, horizon)
        left, sizes, right = np.linalg.svd(self.reach, full_matrices=False)
        count = int((sizes > max(tolerance, NEGLIGIBLE) * sizes[:1]).sum())
        self.rows = np.zeros((count + m, m * nodes))
        self.rows[:count, :-m] = right[:count]
        self.rows[count:, -m:] = np.eye(m)
        unmixed = np.vstack([-(left[:, :count] / sizes[:count]).T, np.zeros((m, prediction.n))])
        self.of_end = unmixed @ prediction.energy  # for each unit of the state at the plan's end
        self.of_state = self.of_end @ self.power
        # The residual that opens when the target of a plant at rest moves by one unit.
        held = np.tile(np.eye(m), (nodes, 1))
        self.of_move = self.rows @ held - self.of_state @ prediction.rest[0][:, :m]

    @cached_property
    def free(self) -> Array:
        """An orthonormal basis of the changes that leave the plan's end as it is."""
        return np.linalg.qr(self.rows.T, mode="complete")[0][:, len(self.rows) :]

    @cached_property
    def resting(self) -> Array:
        """The same for those that leave it at rest, under any input."""
        return np.linalg.qr(np.hstack([self.free, self.rows.T @ self.of_move]))[0]

    @property
    def peak(self) -> float:
        """The largest input in the least correction for a unit move of one input's target."""
        return float(np.abs(self.rows.T @ self.of_move).max())


def rank_tolerance(identified: Identification) -> float:
    """Return how weakly the inputs may reach a direction for the fit to vouch for it."""
    return min(float(identified.statistics.noise.max()) / 2, _LARGEST_TOLERANCE)
