"""The step's matrices under the names that the kernel reads, for Python and for generated C."""

import numpy as np

from ..._base.checks import Array
from ..._model.curves import Curves
from ..._numerics.algebra import NUMPY, Matrix
from ..adaptation import Adaptation, as_table
from ..algorithm import Algorithm
from ..plan.planner import PlanGains
from ..state import PARTS
from ..supervision.detector import FaultDetector
from ..supervision.observers import Observers
from . import packing
from .packing import Fields, flat, sparse

_ROUNDING = 1e-12


def tables_of(algorithm: Algorithm, for_speed: bool = False) -> Fields:
    """Return the fields of kernel.h's `Tables`."""
    equations = algorithm.equations
    prediction = equations.prediction
    layout = equations.layout
    optimiser = algorithm.descent.optimiser
    limits = optimiser.limits
    planner = algorithm.planner
    objective = planner.objective
    problem = planner.problem
    supervisor = algorithm.supervisor
    detector = supervisor.detector
    m = prediction.m
    nodes = equations.grid.nodes
    depth = equations.grid.horizon + 1
    residuals = planner.width
    fallback = algorithm.actuation.fallback
    growth, reach, _ = supervisor.modes
    groups = problem.limited if problem else [np.zeros(0, int)] * 3
    tightening = algorithm.tightening
    values = problem.values.copy() if problem else np.zeros((0, 0))
    direct = _direct(algorithm)
    sums = optimiser.sums
    hard_sums = algorithm.actuation.hard_sums
    of_input = packing.shape("input_qp", [qp.rows.shape for qp in hard_sums.qps], m, 0, True)
    origin = sums.after(prediction.origin, prediction.disturbance_origin)
    if direct:  # the kernel adds the plan itself, with no product
        values[: m * len(nodes), layout.spans.plan] = 0.0
    fields: Fields = {
        "m": m,
        "p": prediction.p,
        "q": prediction.disturbances,
        "sums": len(sums.names),
        "depth": depth,
        "nodes": len(nodes),
        "node_samples": flat(np.append(nodes, depth), np.intc),
        "size": layout.size,
        "span": (1 + bool(algorithm.actuation.levels))
        * max(
            layout.spans.input.start,
            residuals,
            len(values) + 1,
            len(origin) + 1,
            m + packing.active_set_sizes(of_input, "input_qp")[1],
            *(one.observers.advance.shape[1] for one in (detector, algorithm.adaptation) if one),
            2 * prediction.p + prediction.disturbances,
        ),
        "advanced": len(equations.advance),
        "residuals": residuals,
        "holds_target": int(not objective.base[:, layout.spans.plan].any()),
        "projects": int(optimiser.step_size is not None),
        "previewed": objective.previewed,
        "multipliers": objective.multipliers,
        "coasts": int(algorithm.descent.coasts),
        "supervised": int(detector is not None),
        "falls_back": 0 if fallback is None else 1 if isinstance(fallback, str) else 2,
        "fallback": flat(fallback if isinstance(fallback, np.ndarray) else []),
        "times": flat(np.append(supervisor.time, supervisor.timeouts)),
        "modes": len(growth),
        "reach": flat(reach),
        "limited_inputs": len(groups[0]),
        "rated_inputs": len(groups[1]),
        "soft_signals": len(groups[2]),
        "eases": int(bool(problem and problem.eases)),
        "reprieve": problem.reprieve if problem else 0,
        "origin": flat(problem.origin if problem else origin),
        "scale": flat(problem.scale if problem else sums.scale_after(prediction.scale)),
        "of_sums": flat(sums.of_signals.T),
        "hard_sums": flat(hard_sums.signals, np.intc),
        "input_forms": packing.gains(np.zeros(0), hard_sums.qps, np.zeros((m, 0)), True, NUMPY),
        "target_rows": flat(limits.rows.T if limits else []),
        "disturbance_origin": flat(prediction.disturbance_origin),
        "disturbance_scale": flat(prediction.disturbance_scale),
        "basis": flat(optimiser.basis),
        "projection": flat([] if optimiser.step_size is None else optimiser.projection),
        "tightens": int(tightening is not None),
        "tightening": flat([] if tightening is None else tightening),
        "yielding": flat(limits.yielding if limits else [], np.intc),
        "soft_targets": packing.gains(
            np.zeros(0), limits.soft if limits else [], np.zeros((m, 0)), False, NUMPY
        ),
        "margins": flat(limits.margins if limits else []),
        "target_signals": flat(limits.limited if limits else [], np.intc),
        "plan_signals": flat(np.concatenate(groups), np.intc),
    }
    fields |= {f"at_{name}": getattr(layout.spans, name).start for name in PARTS}
    fields |= _curves(prediction.curves, len(sums.names)) | of_input
    fields |= packing.shape("target_qp", limits.shapes if limits else [], m, 0, False)
    shapes = problem.shapes if problem else []
    fields |= packing.shape("plan_qp", shapes, m * len(nodes), residuals, direct, len(groups[0]))
    matrices = {
        "output": equations.output,
        "expected_noise": equations.expected_noise,
        "advance": equations.advance,
        "z_hat": equations.z_hat,
        "offsets": algorithm.descent.offsets,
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
    if detector:
        fields |= _detector(detector, for_speed)
    if algorithm.adaptation:
        fields |= _adaptation(algorithm.adaptation, for_speed)
    return fields | _equipment(algorithm)


def _curves(curves: Curves, sums: int) -> Fields:
    bent = [curve is not None for curve in curves.each] + [False] * sums
    return {
        "curved": len(curves.bent),
        "curve_of": flat(np.cumsum(bent) * bent, np.intc),
        "curves": as_table(curves),
    }


def _observers(observers: Observers, for_speed: bool) -> Fields:
    fields = sparse("innovate", observers.innovate, for_speed)
    fields |= sparse("advance", observers.advance, for_speed)
    fields |= {"centre": flat(observers.model.centre), "scale": flat(observers.model.scale)}
    fields |= {"states": len(observers.advance), "smoothing": flat(observers.smoothing)}
    return {f"observers.{name}": value for name, value in fields.items()}


def _adaptation(adaptation: Adaptation, for_speed: bool) -> Fields:
    fields = _observers(adaptation.observers, for_speed) | sparse("planned", adaptation.planned)
    fields["curves"] = as_table(adaptation.curves)
    fields["sizes"] = np.r_[adaptation.rate, adaptation.noise, flat(adaptation.ranges)]
    return {f"adaptation.{name}": value for name, value in fields.items()} | {"adapts": 1}


def _equipment(algorithm: Algorithm) -> Fields:
    """Return the fields of the levels, the slow sensors and the bands about the target."""
    supervisor = algorithm.supervisor
    levels = algorithm.actuation.levels
    slow = algorithm.estimator.slow
    fields: Fields = {
        "switches": int(bool(levels)),
        "slow": int(slow is not None),
        "tolerates": int(supervisor.tolerance is not None),
    }
    if levels:
        counts = np.zeros(supervisor.prediction.m + 1)
        counts[[own.input + 1 for own in levels]] = [len(own.low) for own in levels]
        fields["first_levels"] = flat(counts.cumsum(), np.intc)
        fields["levels"] = flat(np.hstack([own[1:] for own in levels]))
    if slow:
        fields |= {"stands": flat(slow.stands), "weights": flat(slow.weights)}
    bands = {"far_band": supervisor.far, "tolerance": supervisor.tolerance}
    return fields | {name: np.r_[one.samples, one.widths] for name, one in bands.items() if one}


def _detector(detector: FaultDetector, for_speed: bool) -> Fields:
    fields = _observers(detector.observers, for_speed)
    fields["sizes"] = np.r_[
        detector.significant,
        detector.least_change,
        detector.least_swing,
        detector.least_missed_move,
    ]
    return {f"detector.{name}": value for name, value in fields.items()}


def target_matrices(algorithm: Algorithm, hessian: Array) -> Array:
    """With limits, the inverse of the whitening stands beside the gain."""
    optimiser = algorithm.descent.optimiser
    metric = optimiser.metric(hessian)
    gain = metric.gain
    qps = []
    if optimiser.limits and metric.whitening is not None:
        qps = [optimiser.limits.hard(metric.whitening)]
        gain = np.hstack([gain, np.linalg.inv(metric.whitening)])
    return packing.gains(gain, qps, np.zeros((len(gain), 0)), False, NUMPY)


def planner_matrices(algorithm: Algorithm, gains: PlanGains) -> Matrix:
    gradient = gains.gradient if gains.qps else None
    matrices = packing.gains(gains.gain, gains.qps, gradient, _direct(algorithm), gains.algebra)
    return gains.algebra.stack(matrices, gains.unit)


def _direct(algorithm: Algorithm) -> bool:
    """Say whether the QP's first rows are the plan itself, so that their values give it."""
    problem = algorithm.planner.problem
    if problem is None:
        return False
    size = problem.rows.shape[1]
    return len(problem.rows) >= size and np.allclose(
        problem.rows[:size], np.eye(size), 0, _ROUNDING
    )
