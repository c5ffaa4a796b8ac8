"""A stabilizing feedback from a record alone, for the paper's remark on unstable plants."""

from collections.abc import Sequence

import control
import numpy as np
from scipy.linalg import solve_discrete_are

from .._base.checks import Array
from .._behavior.behavior import Behavior
from .._data.record import Record, labels_of
from .._data.systems import system_names
from .._model.dynamics import spectral_radius

# Poles are placed inside this radius if they can be, so that an error dies out in a few dozen
# samples however the unstable growth has scaled the record.
_DECAY = (0.9, 0.97, 0.995, 1.0)
_LARGEST_GAIN = 100.0


def design_stabilizer(
    record: Record | Sequence[Record] | Behavior, *, order: int | None = None
) -> control.StateSpace:
    """Design an observer and a state feedback that stabilize the recorded plant.

    Parameters
    ----------
    record : Record, list of Record, or Behavior
        An experiment on the unstable or integrating plant.
    order : int, optional
        As for `Behavior`.

    Returns
    -------
    control.StateSpace
        From the outputs' deviations to an input to be added, with no feedthrough. Pass it as the
        controller's `stabilizer`.
    """
    behavior = (
        record if isinstance(record, Behavior) else Behavior(record, order=order, curves=False)
    )
    first = behavior.records[0]
    model = behavior.identification.model
    A, B, C, D = model.dynamics
    scale = model.scale
    m = len(first.inputs)
    p = len(first.outputs)
    B = B[:, :m]
    D = D[:, :m]
    for decay in _DECAY:
        try:
            feedback = _regulator(A / decay, B / decay, C)
            observer = _regulator(A.T / decay, C.T / decay, B.T).T
        except (np.linalg.LinAlgError, ValueError):
            continue
        stable = max(spectral_radius(A - B @ feedback), spectral_radius(A - observer @ C)) < 1
        effort = np.linalg.norm(feedback @ B) + np.linalg.norm(C @ observer)
        loop_gain = np.linalg.norm(feedback @ observer) * np.linalg.norm(C @ B)
        if stable and (decay == 1 or max(effort, loop_gain) < _LARGEST_GAIN):
            names = system_names(labels_of(first))
            return control.ss(
                A - B @ feedback - observer @ (C - D @ feedback), observer / scale[-p:],
                -scale[:m, None] * feedback, 0, first.dt, inputs=names[-p:], outputs=names[:m],
            )  # fmt: skip
    raise ValueError(
        "No stabilizer was found: the record shows an unstable mode that the inputs do not move. "
        "Add an input that reaches it, and record again."
    )


def _regulator(A: Array, B: Array, C: Array) -> Array:
    """Return a gentle LQR gain, with the outputs weighed by the inputs' first effect on them."""
    reach = sum(np.sum((C @ np.linalg.matrix_power(A, k) @ B) ** 2) for k in range(len(A) + 1))
    weight = 0.01 * C.T @ C / reach
    effort = np.eye(B.shape[1])
    cost = solve_discrete_are(A, B, (weight + weight.T) / 2, effort)
    return np.linalg.solve(effort + B.T @ cost @ B, B.T @ cost @ A)
