"""A cost in the user's units, as the linearised signals see it."""

import numpy as np

from ..._base.checks import Array
from ..._model.curves import Curves
from ..thresholds import NEAR_SETPOINT


def linearised_expansion(
    curves: Curves, m: int, scale: Array, values: Array, gradient: Array, hessian: Array
) -> tuple[Array, Array]:
    """Return the gradient and a Hessian by the linearised signals, at these values of z.

    The gradient is exact, so the target settles at the true optimum. An output's curvature is that
    of the secant to its setpoint, which Newton's step then meets at once, where a tangent could
    overshoot without end. An input's takes in the curve's own, so that a price finds its balance.
    """
    tangents = 1 / curves.slopes(values)
    weights = hessian.diagonal()
    errors = np.divide(gradient, weights, where=weights > 0, out=np.zeros(len(values)))
    errors[:m] = 0.0
    far = np.abs(errors) > NEAR_SETPOINT * scale
    rises = curves.linearised(values) - curves.linearised(values - errors)
    secants = np.divide(errors, rises, where=far, out=tangents.copy())
    factors = np.sqrt(tangents * secants)
    of_curves = np.maximum(-gradient * curves.bends(values) * tangents**3, 0.0)
    of_curves[m:] = 0.0
    return gradient * tangents, hessian * np.outer(factors, factors) + np.diag(of_curves)


def planned_changes(
    curves: Curves, m: int, values: Array, gradient: Array, hessian: Array, changes: Array
) -> Array:
    """Return a preview's changes of the gradient, (signal, sample), as the planner takes them.

    The planner keeps the cost's own Hessian, which must lead it to each linearised setpoint.
    """
    planned = changes.copy()
    for i, curve in curves.bent:
        weight = hessian[i, i]
        if i < m or weight <= 0:
            planned[i] /= curve.slope(values[i])
        else:
            setpoint = values[i] - gradient[i] / weight
            planned[i] = weight * (curve(setpoint) - curve(setpoint - changes[i] / weight))
    return planned


def planned_slope(
    curves: Curves, basis: Array, values: Array, gradient: Array, hessian: Array
) -> Array:
    """Return the cost's gradient along the steady states, as the planner takes it.

    Its direction is exact, so no steady state moves. Its size is that which the planner's own
    Hessian needs to reach the setpoints, or a plan would head for a far target that a limit holds.
    """
    exact = gradient / curves.slopes(values)
    if not curves:
        return exact @ basis
    planned = -planned_changes(curves, basis.shape[1], values, gradient, hessian, -gradient)
    reach = np.abs(basis).sum(axis=1)
    return exact @ basis * (np.abs(planned) @ reach / (np.abs(exact) @ reach or 1.0))
