"""The step's matrices under the names that the kernel reads, for Python and for generated C."""

import numpy as np

from .._runtime import packing
from .._runtime.packing import Fields, flat, sparse
from .._solvers.algebra import NUMPY, Algebra, Matrix
from .algorithm import Algorithm
from .planner import Gains

_UNNAMED = ("x", "estimate", "one")  # parts of the state that only the matrices touch


def tables_of(algorithm: Algorithm) -> Fields:
    """Return the fields of kernel.h's `Tables`."""
    prediction, equations, layout = algorithm.prediction, algorithm.equations, algorithm.layout
    optimiser, planner, constraints = (
        algorithm.optimiser,
        algorithm.planner,
        algorithm.planner.constraints,
    )
    m, depth, residuals = prediction.m, equations.horizon + 1, len(planner.residual)
    none = np.zeros(0, int)
    groups = (
        [constraints.inputs, constraints.rated, constraints.outputs] if constraints else [none] * 3
    )
    values = constraints.values if constraints else np.zeros((0, 0))
    fields: Fields = {
        "m": m,
        "p": prediction.p,
        "q": prediction.disturbances,
        "depth": depth,
        "size": layout.size,
        "span": max(layout.size, residuals, len(values) + 1),
        "advanced": len(equations.advance),
        "residuals": residuals,
        "replans": int(planner.objective.replans),
        "projects": int(optimiser.step_size is not None),
        "limited_inputs": len(groups[0]),
        "rated_inputs": len(groups[1]),
        "limited_outputs": len(groups[2]),
        "origin": flat(prediction.origin),
        "scale": flat(prediction.scale),
        "disturbance_origin": flat(prediction.disturbance_origin),
        "disturbance_scale": flat(prediction.disturbance_scale),
        "basis": flat(optimiser.basis),
        "projection": flat([] if optimiser.step_size is None else optimiser.projection),
        "margins": flat(optimiser.margins),
        "target_signals": flat(optimiser.limited, np.intc),
        "plan_signals": flat(np.concatenate(groups), np.intc),
    }
    fields |= {f"at_{k}": at.start for k, at in layout.spans._asdict().items() if k not in _UNNAMED}
    fields |= packing.shape("target_qp", optimiser.shapes, m, 0, False)
    shapes = constraints.shapes if constraints else []
    fields |= packing.shape("plan_qp", shapes, m * depth, residuals, _direct(algorithm))
    matrices = {
        "output": equations.output,
        "expected_noise": equations.expected_noise,
        "advance": equations.advance,
        "target": equations.target,
        "input": equations.input,
        "residual": planner.residual,
        "values": values,
        "first_at_rest": equations.first_reading[0],
        "first_anywhere": equations.first_reading[1],
        "first_disturbance": equations.first_disturbance,
    }
    for name, matrix in matrices.items():
        fields |= sparse(name, matrix)
    return fields


def target_matrices(
    algorithm: Algorithm, gain: Matrix, whitening: Matrix, algebra: Algebra = NUMPY
) -> Matrix:
    qps = algorithm.optimiser.qps(whitening, algebra)
    return packing.gains(gain, qps, np.zeros((algorithm.prediction.m, 0)), False, algebra)


def planner_matrices(algorithm: Algorithm, gains: Gains) -> Matrix:
    gradient = gains.gradient if gains.qps else None
    return packing.gains(gains.gain, gains.qps, gradient, _direct(algorithm), gains.algebra)


def _direct(algorithm: Algorithm) -> bool:
    """Say whether the QP's first rows are the plan itself, so that their values give it."""
    constraints = algorithm.planner.constraints
    if constraints is None:
        return False
    size = constraints.rows.shape[1]
    return np.array_equal(constraints.rows[:size], np.eye(size))
