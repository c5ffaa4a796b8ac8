"""The step's matrices under the names that the kernel reads, for Python and for generated C."""

import numpy as np

from ..._checks import Array
from ..._model.curves import Curves
from ..._runtime import packing
from ..._runtime.packing import Fields, flat, sparse
from ..._solvers.algebra import NUMPY, Matrix
from ..planning.planner import PlanGains
from ..supervision.supervisor import Supervisor
from .algorithm import Algorithm

_ROUNDING = 1e-12
_UNNAMED = ("x", "estimate", "previous", "one")  # parts of the state that only the matrices touch


def tables_of(algorithm: Algorithm, for_speed: bool = False) -> Fields:
    """Return the fields of kernel.h's `Tables`."""
    prediction = algorithm.prediction
    equations = algorithm.equations
    layout = algorithm.layout
    optimiser = algorithm.optimiser
    limits = optimiser.limits
    planner = algorithm.planner
    problem = algorithm.planner.problem
    m = prediction.m
    nodes = equations.grid.nodes
    residuals = planner.width
    design = algorithm.design
    fallback = algorithm.design.settings.fallback
    growth, reach, _ = design.modes
    groups = problem.limited if problem else [np.zeros(0, int)] * 3
    backoff = design.backoff
    values = problem.values.copy() if problem else np.zeros((0, 0))
    direct = _direct(algorithm)
    if direct:  # the kernel adds the plan itself, with no product
        values[: m * len(nodes), layout.spans.plan] = 0.0
    fields: Fields = {
        "m": m,
        "p": prediction.p,
        "q": prediction.disturbances,
        "depth": equations.horizon + 1,
        "nodes": len(nodes),
        "node_samples": flat(np.append(nodes, equations.horizon + 1), np.intc),
        "size": layout.size,
        "span": max(
            layout.spans.input.start,
            residuals,
            len(values) + 1,
            design.supervisor.observers.advance.shape[1] if design.supervisor else 0,
        ),
        "advanced": len(equations.advance),
        "residuals": residuals,
        "replans": int(planner.objective.replans),
        "projects": int(optimiser.step_size is not None),
        "previews": int(algorithm.previews),
        "multipliers": m * planner.objective.multipliers,
        "supervised": int(design.supervisor is not None),
        "falls_back": 0 if fallback is None else 1 if isinstance(fallback, str) else 2,
        "fallback": flat(fallback if isinstance(fallback, np.ndarray) else []),
        "times": flat([design.dominant_time, design.sensor_timeout]),
        "modes": len(growth),
        "reach": flat(reach),
        "limited_inputs": len(groups[0]),
        "rated_inputs": len(groups[1]),
        "soft_signals": len(groups[2]),
        "origin": flat((problem or prediction).origin),
        "scale": flat((problem or prediction).scale),
        "disturbance_origin": flat(prediction.disturbance_origin),
        "disturbance_scale": flat(prediction.disturbance_scale),
        "basis": flat(optimiser.basis),
        "projection": flat([] if optimiser.step_size is None else optimiser.projection),
        "backs_off": int(backoff.any()),
        "backoff": flat(backoff if backoff.any() else []),
        "yielding": flat(limits.yielding if limits else [], np.intc),
        "soft_targets": packing.gains(
            np.zeros(0), limits.soft if limits else [], np.zeros((m, 0)), False, NUMPY
        ),
        "margins": flat(limits.margins if limits else []),
        "target_signals": flat(limits.limited if limits else [], np.intc),
        "plan_signals": flat(np.concatenate(groups), np.intc),
    }
    fields |= {f"at_{k}": at.start for k, at in layout.spans._asdict().items() if k not in _UNNAMED}
    fields |= _curves(prediction.curves)
    fields |= packing.shape("target_qp", limits.shapes if limits else [], m, 0, False)
    shapes = problem.shapes if problem else []
    fields |= packing.shape("plan_qp", shapes, m * len(nodes), residuals, direct)
    matrices = {
        "output": equations.output,
        "expected_noise": equations.expected_noise,
        "advance": equations.advance,
        "z_hat": equations.z_hat,
        "unpriced": equations.unpriced,
        "growth": growth,
        "input": equations.input,
        "residual": planner.residual,
        "values": values,
        "first_at_rest": equations.first_reading[0],
        "first_anywhere": equations.first_reading[1],
        "first_disturbance": equations.first_disturbance,
    }
    for name, matrix in matrices.items():
        fields |= sparse(name, matrix, for_speed and not name.startswith("first"))
    return fields | (_supervisor(design.supervisor, for_speed) if design.supervisor else {})


def _curves(curves: Curves) -> Fields:
    bent = [curve is not None for curve in curves.each]
    return {
        "curved": len(curves.bent),
        "curve_of": flat(np.cumsum(bent) * bent, np.intc),
        "curves": np.ravel([(one.knots, one.values, one.slopes) for _, one in curves.bent]),
    }


def _supervisor(supervisor: Supervisor, for_speed: bool) -> Fields:
    spans = supervisor.spans._asdict().items()
    fields: Fields = {f"at_{name}": at.start for name, at in spans if name != "signals"}
    fields |= sparse("innovate", supervisor.observers.innovate, for_speed)
    fields |= sparse("observe", supervisor.observers.advance, for_speed)
    fields |= {"centre": flat(supervisor.model.centre), "scale": flat(supervisor.model.scale)}
    fields["sizes"] = np.r_[
        supervisor.significant,
        supervisor.least_change,
        supervisor.least_swing,
        supervisor.least_missed_move,
    ]
    return {f"supervisor.{name}": value for name, value in fields.items()}


def target_matrices(algorithm: Algorithm, hessian: Array) -> Array:
    """With limits, the inverse of the whitening stands beside the gain."""
    metric = algorithm.optimiser.metric(hessian)
    gain = metric.gain
    qps = []
    if algorithm.optimiser.limits and metric.whitening is not None:
        qps = [algorithm.optimiser.limits.hard(metric.whitening)]
        gain = np.hstack([gain, np.linalg.inv(metric.whitening)])
    return packing.gains(gain, qps, np.zeros((algorithm.prediction.m, 0)), False, NUMPY)


def planner_matrices(algorithm: Algorithm, gains: PlanGains) -> Matrix:
    gradient = gains.gradient if gains.qps else None
    matrices = packing.gains(gains.gain, gains.qps, gradient, _direct(algorithm), gains.algebra)
    return np.append(gains.unit, matrices) if algorithm.previews else matrices


def _direct(algorithm: Algorithm) -> bool:
    """Say whether the QP's first rows are the plan itself, so that their values give it."""
    problem = algorithm.planner.problem
    if problem is None:
        return False
    size = problem.rows.shape[1]
    return len(problem.rows) >= size and np.allclose(
        problem.rows[:size], np.eye(size), 0, _ROUNDING
    )
