"""The running controller, away from its limits, as a linear system."""

import numpy as np

from .._base.checks import Array
from .._costs.general import Cost, gradient_per_parameter
from .._model.dynamics import Dynamics, minimal
from .._numerics.qp import SolverFailure
from .algorithm import Algorithm
from .state import State
from .target.optimiser import TargetOptimiser


def linear_form(algorithm: Algorithm, state: State, cost: Cost, linearised: bool) -> Dynamics:
    """Return a minimal system from outputs, disturbances and the cost's parameters to inputs.

    It holds at the cost's best steady state: for the linearised signals, or for the user's.
    """
    algorithm = algorithm if linearised else algorithm.in_force(state)
    equations = algorithm.equations
    prediction = equations.prediction
    planner = algorithm.planner
    m = prediction.m
    p = prediction.p
    q = prediction.disturbances
    size = equations.layout.linear
    spans = equations.layout.spans
    scale = prediction.scale
    z = _settling_point(algorithm, state, cost)
    there = algorithm.descent.optimiser.expansion(cost, z)
    hessian = there.straight_hessian
    slopes = prediction.curves.slopes(there.values)
    per_parameter = gradient_per_parameter(cost, there.values, m) / slopes[:, None]

    # The step, applied to every unit state and every unit signal at once.
    s, y, d, r = np.split(np.eye(size + p + q + per_parameter.shape[1]), np.cumsum([size, p, q]))
    s[spans.one] = 0.0
    s[spans.disturbance] = d / prediction.disturbance_scale[:, None]
    s[spans.forecast] = 0.0
    s[spans.noise] = y - equations.output @ s
    s[: len(equations.advance)] = equations.advance @ s
    s[spans.plan][:-m] = s[spans.plan][m:].copy()
    gradient = hessian @ equations.z_hat @ s + per_parameter @ r
    s[spans.target] += algorithm.descent.optimiser.metric(hessian).gain @ gradient
    gain = planner.gains(planner.hessian_for(state.hessian, there.hessian)).gain
    change = gain[:, : len(planner.residual)] @ planner.residual @ s  # the rest answers a limit
    s[spans.plan] = planner.objective.base @ s + change

    # Which states count is judged on scaled signals, and on the paths that reach an input.
    A = s[:, :size]
    B = s[:, size:]
    C = equations.input / scale[:m, None]
    units = np.append(np.append(scale[m:], prediction.disturbance_scale), np.zeros(len(r)))
    units[p + q :] = 1 / np.maximum(np.abs(B[spans.target, p + q :]).max(axis=0), 1e-100)
    kept = _reached(A, np.abs(B).sum(axis=1) > 0) & _reached(A.T, np.abs(C).sum(axis=0) > 0)
    sizes = np.ones(size)
    sizes[spans.estimate] = np.maximum(np.abs(B[spans.estimate] * units).max(axis=1), 1e-3)
    A = A * sizes / sizes[:, None]
    B = B * units / sizes[:, None]
    C = C * sizes
    least = minimal(Dynamics(A[kept][:, kept], B[kept], C[:, kept], np.zeros((m, len(units)))))
    if not linearised:
        units[:p] /= slopes[m:]
    return least.in_units(units, scale[:m] / (1.0 if linearised else slopes[:m]))


def _settling_point(algorithm: Algorithm, state: State, cost: Cost) -> Array:
    """Return the best steady state, where a cost that is not quadratic is expanded."""
    prediction = algorithm.equations.prediction
    z = algorithm.equations.target @ state.linear
    basis = prediction.basis
    try:
        optimiser = TargetOptimiser(basis, prediction.scale, curves=prediction.curves)
        return z + basis @ optimiser.optimum(z, cost, None)
    except (ValueError, SolverFailure):  # it has none; a fault in the cost itself shows next
        return z


def _reached(A: Array, start: Array) -> Array:
    """Return which states any path leads to."""
    while not np.array_equal(start, more := start | A[:, start].any(axis=1)):
        start = more
    return start
