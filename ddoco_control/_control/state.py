"""The running state of a controller: one vector, which NumPy, C and the block diagram share."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .._checks import Array
from .grid import Grid
from .prediction import PredictionModel

Part = TypeVar("Part")


class AugmentedState(NamedTuple, Generic[Part]):
    """The parts of the vector: as views of it, as slices, or as rows of the identity.

    The step's linear maps act on those before `input`. Signals are scaled deviations up to
    `plan`, and in the user's units after it.
    """

    x: Part  # the predicted state: the paper's corrected past, as α_t encodes it
    estimate: Part  # the estimator's η
    previous: Part  # the last planned input that acted, in the user's units, for a `move_weight`
    disturbance: Part  # the latest or, after a preview, that at the end of the horizon
    forecast: Part  # a preview's disturbances at each planned sample, less that
    target: Part  # the w of zˢ
    plan: Part  # û at the grid's nodes, which begins with the input applied now
    noise: Part  # ê
    one: Part  # the constant 1, which makes offsets linear
    input: Part  # to apply now
    readings: Part  # the latest outputs and disturbances that were not lost
    unseen: Part  # 1 for each reading that has yet to initialise the estimator
    state_unknown: Part  # 1 if a first error is put down to the state, 0 if to an offset
    drift: Part  # ẑ^μ less the target, for a plant that starts in motion
    failures: Part  # of the QP
    bias: Part  # the lasting error of the previews' disturbances
    predicted: Part  # what the last one said of this sample, and then 1 if there was one
    excess: Part  # by how much the target lies beyond each limit on z, linearised
    active: Part  # for each of z, the `Side`s that hold the target or the plan back
    status: Part
    missing: Part  # for how many samples each reading has been lost
    divergence: Part  # for how many the limits have not held the plant, and 1 once that is reported
    ramp: Part  # the samples left in which the input eases back to the plan
    free_target: Part  # for the supervisor: the outputs' target, had there been no limits
    watch: Part  # the supervisor's vector
    low: Part  # the limits on z
    high: Part
    rates: Part


Parts = AugmentedState[Array]


class State(NamedTuple):
    vector: Array
    hessian: Array  # the cost's, when the planner's gains were last made


class StateLayout:
    """Where each part lies in the state's vector."""

    def __init__(
        self, prediction: PredictionModel, estimates: int, grid: Grid, moves: bool, watch: int
    ) -> None:
        m = prediction.m
        p = prediction.p
        q = prediction.disturbances
        sizes = AugmentedState(
            x=prediction.n,
            estimate=estimates,
            previous=m * moves,
            disturbance=q,
            forecast=q * (grid.horizon + 1),
            target=m,
            plan=m * len(grid.nodes),
            noise=p,
            one=1,
            input=m,
            readings=p + q,
            unseen=p + q,
            state_unknown=1,
            drift=m + p,
            failures=1,
            bias=q,
            predicted=q + 1,
            excess=m + p,
            active=m + p,
            status=1,
            missing=p + q,
            divergence=2,
            ramp=1,
            free_target=p * bool(watch),
            watch=watch,
            low=m + p,
            high=m + p,
            rates=m,
        )
        self.spans = AugmentedState(*spans_of(sizes))
        self.linear: int = self.spans.input.start
        self.size = sum(sizes)

    def split(self, vector: Array) -> Parts:
        return AugmentedState(*[vector[span] for span in self.spans])


def spans_of(sizes: Sequence[int]) -> list[slice]:
    """Return where parts of these sizes lie, one after another."""
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
