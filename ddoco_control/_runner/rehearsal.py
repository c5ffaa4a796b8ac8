"""A setpoint step on a design's own fit, so that no design is returned that cannot take one."""

import numpy as np

from .._base.checks import Array
from .._costs.quadratic import QuadraticCost
from .._design.design import Design
from .._design.feedback.kinds import dead_time
from .._step.equations import Sample
from .._step.schedule import ONE_DESIGN
from .runner import Runner
from .snapshot import Snapshot
from .starting import at_rest

_STEP = 0.1  # of the record's standard deviation, for the output that moves most
_TIMES = 6  # of the loop's slowest, for which it runs
_MOST_SAMPLES = 600
_ARRIVED = 0.7  # of the step, which is all that may be left of it by then
_LOST = 20.0  # times the step: no slow start or inverse response goes as far
_STILL = 1e-9


def rehearse(design: Design) -> None:
    """Refuse our own design from a noisy record, if its loop does not head for a setpoint.

    Limits and the user's own rules may rightly hold it back, so it runs without them.
    """
    settings = design.settings
    if design.bandwidth is None or settings.step_size or settings.gradient_step:
        return
    free = design.in_service(limits=None, plan_constraints=None, solver=None, fallback=None)
    slowest = max(design.dominant_time, free.bandwidth.settling if free.bandwidth else 0.0)
    needed = dead_time(design.identified) + round(_TIMES * slowest)
    left = _error_left(free, min(needed, _MOST_SAMPLES))
    if not left < (_ARRIVED if needed <= _MOST_SAMPLES else _LOST):
        raise ValueError(
            "No usable controller follows from this record: on its own fit, the loop does not "
            "reach a new setpoint. Log some steps of the input, or of the old loop's setpoint, and "
            "let each settle; or state what you know with `gains`, `integrating` or `unstable`."
        )


def _error_left(design: Design, samples: int) -> float:
    """Return the share of a reachable step that is left after so many samples."""
    model = design.identified.model
    prediction = design.prediction
    m = model.m
    scale = prediction.scale[m:]
    reachable = prediction.basis[m:] / scale[:, None]
    directions, strengths, _ = np.linalg.svd(reachable)
    if strengths[0] < _STILL:
        return 0.0
    step = _STEP * directions[:, 0]
    cost = QuadraticCost(output_target=model.readings(step[:, None])[:, 0], output_weight=scale**-2)
    history = np.zeros((0, len(model.scale)))
    start = at_rest(design, None)
    runner = Runner(Snapshot(design.identified, ONE_DESIGN, [design], [start], history))
    A, B, C, D = model.dynamics
    loads = prediction.disturbance_origin if prediction.disturbances else None
    x = np.zeros(len(A))
    y: Array = 0 * step
    for _ in range(samples):
        straight = prediction.curves.linearised(runner.states[0].input)
        u = (straight - model.centre[:m]) / model.scale[:m]
        y = C @ x + D[:, :m] @ u
        if not np.abs(y).max() < _LOST:
            return np.inf
        x = A @ x + B[:, :m] @ u
        runner.step(Sample(model.readings(y[:, None])[:, 0], cost, loads), None)
    return float(np.linalg.norm(y - step)) / _STEP
