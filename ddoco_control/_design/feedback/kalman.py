"""The estimator of the state and the loads, and the feedback that answers what it finds."""

import numpy as np
from scipy.linalg import block_diag

from ..._base.checks import Array
from ..._model.model import Model
from ..._model.prediction import PredictionModel
from ..tuning.gains import Tuning
from .error_filter import ErrorFilter, Shift, input_per_error
from .loads import cancelling_state, load_model


def kalman_filter(model: Model, prediction: PredictionModel, tuning: Tuning) -> ErrorFilter:
    """Return a Kalman predictor with LQ feedback, on the plant's departure from the plan.

    η = (e, ℓ̂, ℓ̄) is the estimated state less the predicted one, the loads, and those filtered:

        c = -K (e - e_rest ℓ̂) - ℓ̂         is added to the planned input,
        ν = ê - (C e + D c + ℓ̂'s part)    is the innovation,
        (e, ℓ̂)⁺ = (A e + B c + ℓ̂'s part, ℓ̂) + L ν.

    The plan serves the cost and c rejects the loads, so the cost does not shape the margins. The
    cost sees the loads only as ℓ̄, slowly enough to leave them as they are.
    """
    A, B, C, D = model.dynamics
    m = model.m
    p = model.p
    core = model.order
    loads = load_model(model, tuning.offset_free)
    n = len(A)
    K = tuning.regulator
    scale = prediction.scale[:, None]
    resting = cancelling_state(model, loads)
    placed = block_diag(np.eye(n, core), np.eye(p))
    e, now, slow = np.split(np.eye(n + 2 * p), [n, n + p])
    c = -K @ (e - resting @ now) - loads.at_inputs @ now
    y = C @ e + D[:, :m] @ c + loads.C[:, core:] @ now
    moved = A @ e + B[:, :m] @ c + np.eye(n, core) @ loads.A[:core, core:] @ now
    coasting = np.vstack([moved, now, slow + tuning.target_rate * (now - slow)])
    L = np.vstack([placed @ tuning.observer, np.zeros((p, p))])
    steady = np.vstack([-loads.at_inputs, loads.at_outputs])
    at_rest = np.vstack([resting, np.eye(p), np.eye(p)])

    # Every (u, y) is a steady state, for one planned input and one load.
    states = prediction.rest[0][:, :m]
    signals = prediction.rest[1][:, :m] / scale
    w, load = np.split(np.linalg.pinv(np.hstack([signals, steady]), 1e-9)[:, m:] / scale[m:].T, [m])

    def moved_to(x: Array) -> Shift:
        """Move the predicted state, and leave the input as it is."""
        return Shift(
            x, np.zeros((len(coasting), x.shape[1])), -prediction.dynamics.C[:m] @ x / scale[:m]
        )

    loaded = Shift(states @ w, at_rest @ load, w)
    elsewhere = moved_to(states @ input_per_error(prediction))
    left = (
        np.eye(p)
        - prediction.planned.C[m:] @ elsewhere.x
        - prediction.planned.D[m:] @ elsewhere.held
    )
    return ErrorFilter(
        F=coasting - L @ y,
        G=L / scale[m:].T,
        present=scale * np.vstack([c, y]),
        coasting=coasting,
        steady=scale * steady @ now,
        steady_filtered=scale * steady @ slow,
        feedback=scale[:m] * c,
        at_rest=at_rest,
        first_reading=(
            loaded,
            Shift(*(a + b @ left for a, b in zip(elsewhere, loaded, strict=True))),
        ),
        first_disturbance=moved_to(prediction.rest[0][:, m:]),
    )


def filtered(model: Model, tuning: Tuning, signals: Array) -> tuple[Array, Array]:
    """Return the state and the loads after these scaled samples, from the likeliest start."""
    A, B, C, D = model.dynamics
    core = model.order
    p = model.p
    q = model.q
    loads = load_model(model, tuning.offset_free)
    n = len(A)
    placed = block_diag(np.eye(n, core), np.eye(p))
    Aa = block_diag(A, np.eye(p))
    Ca = np.hstack([C, loads.C[:, core:]])
    Aa[:core, n:] = loads.A[:core, core:]
    # The first column is the filter's run, and the others its answer to each unknown of the start.
    states = np.column_stack([np.zeros(n + p), placed])
    L = placed @ tuning.observer
    innovations = []
    states[core:n, 0] = np.linalg.solve(
        np.eye(n - core) - A[core:, core:], B[core:] @ signals[:q, 0]
    )
    for u, y in zip(signals[:q].T, signals[q:].T, strict=True):
        errors = -Ca @ states
        errors[:, 0] += y - D @ u
        errors[np.isnan(y)] = 0.0
        states = Aa @ states + L @ errors
        states[:n, 0] += B @ u
        innovations.append(errors)
    ridge = np.diag(np.repeat([1e-6, 1.0], [core, p])) * np.sqrt(len(innovations)) * 1e-3
    errors = np.vstack([*innovations, np.column_stack([np.zeros(core + p), ridge])])
    final = states @ np.append(1.0, np.linalg.lstsq(errors[:, 1:], -errors[:, 0], rcond=None)[0])
    return final[:n], final[n:]
