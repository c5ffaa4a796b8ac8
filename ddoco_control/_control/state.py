"""The running state of a controller: one vector, which NumPy, C and the block diagram share."""

from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .prediction import PredictionModel


class AugmentedState(NamedTuple):
    """The parts of the vector: as views of it, as slices, or as rows of the identity.

    The step's linear maps act on those before `input`. Signals are scaled deviations up to
    `plan`, and in the user's units after it.
    """

    x: Any  # the predicted state: the paper's corrected past, as α_t encodes it
    estimate: Any  # the estimator's η
    previous: Any  # the last planned input that acted, in the user's units, for a `move_weight`
    disturbance: Any  # the latest or, after a preview, that at the end of the horizon
    forecast: Any  # a preview's disturbances at each planned sample, less that
    target: Any  # the w of zˢ
    plan: Any  # û, which begins with the input applied now
    noise: Any  # ê
    one: Any  # the constant 1, which makes offsets linear
    input: Any  # to apply now
    readings: Any  # the latest outputs and disturbances that were not lost
    unseen: Any  # 1 for each reading that has yet to initialise the estimator
    state_unknown: Any  # 1 if a first error is put down to the state, 0 if to an offset
    drift: Any  # ẑ^μ less the target, for a plant that starts in motion
    failures: Any  # of the QP
    bias: Any  # the lasting error of the previews' disturbances
    foretold: Any  # what the last one said of this sample, and then 1 if there was one
    status: Any
    missing: Any  # for how many samples each reading has been lost
    escape: Any  # for how many the limits have not held the plant, and 1 once that is reported
    ramp: Any  # the samples left in which the input eases back to the plan
    wish: Any  # for the supervisor: the outputs' target, had there been no limits
    watch: Any  # the supervisor's vector
    low: Any  # the limits on z
    high: Any
    rates: Any


class State(NamedTuple):
    vector: Array
    hessian: Array  # the cost's, when the planner's gains were last made


class Layout:
    """Where each part lies in the state's vector."""

    def __init__(
        self, prediction: PredictionModel, estimates: int, horizon: int, moves: bool, watch: int
    ) -> None:
        m, p, q = prediction.m, prediction.p, prediction.disturbances
        sizes = AugmentedState(
            x=prediction.n, estimate=estimates, disturbance=q, target=m, plan=m * (horizon + 1),
            noise=p, one=1, input=m, readings=p + q, unseen=p + q, state_unknown=1, drift=m + p,
            previous=m * moves, forecast=q * (horizon + 1), bias=q, foretold=q + 1, status=1,
            missing=p + q, escape=2, ramp=1, wish=p * bool(watch), watch=watch, failures=1,
            low=m + p, high=m + p, rates=m,
        )  # fmt: skip
        ends = np.cumsum(sizes).tolist()
        self.spans = AugmentedState(*(slice(e - n, e) for n, e in zip(sizes, ends, strict=True)))
        self.linear: int = self.spans.input.start
        self.size: int = ends[-1]

    def split(self, vector: Array) -> AugmentedState:
        return AugmentedState(*[vector[span] for span in self.spans])
