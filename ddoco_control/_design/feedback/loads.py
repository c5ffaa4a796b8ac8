"""The model on which the state and the unmeasured loads are estimated."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, qr, solve_discrete_lyapunov

from ..._base.checks import Array
from ..._model.delays import lines_at_rest
from ..._model.dynamics import AT_ONE, spectral_radius
from ..._model.model import Model
from ..._numerics.riccati import lq_gain

_FEW_STATES = 40
_UNMOVED = 1e-6  # of the largest variance


class LoadModel(NamedTuple):
    """(x, ℓ)⁺ = A (x, ℓ) + the inputs' part, y = C (x, ℓ) + theirs, with a constant load ℓ.

    There is a load for each output. As many as the inputs can cancel act at
    the inputs, through `at_inputs`, and the rest are offsets, through `at_outputs`. A constant is
    the same before and after a dead time, so loads act after it, and x is the model's core alone.
    """

    A: Array
    C: Array
    B: Array  # of the inputs, without dead time
    at_inputs: Array
    at_outputs: Array
    head_start: Array  # what a new load has done to x before the last of its taps acts

    @property
    def offsets(self) -> Array:
        """Which loads act at the outputs."""
        return np.count_nonzero(self.at_inputs, axis=0) == 0

    def kalman_gain(self, loads: Array, state_noise: float | Array, sensors: Array) -> Array:
        """Return the steady predictor's gain, for these covariances of the noises.

        The state's noise enters at the inputs. It and the sensors' have a variance for each signal.
        """
        driven = state_noise * self.B @ self.B.T
        driven += 1e-9 * np.trace(driven) * np.eye(len(driven))
        by_load = np.vstack([self.head_start, np.eye(len(self.C))])
        noise = by_load @ loads @ by_load.T
        noise[: len(driven), : len(driven)] += driven
        return lq_gain(self.A.T, self.C.T, noise, np.diag(sensors)).T

    def reduced(self) -> tuple["LoadModel", Array]:
        """Return it on the states that its noises can move, and the map from those to all.

        Each path of a wide plant has its own lag, but an input moves few mixes of those. So the
        Kalman gain is nearly the same, and takes a small part of the time.
        """
        n = len(self.B)
        core = self.A[:n, :n]
        if n <= _FEW_STATES or spectral_radius(core) >= 1 - AT_ONE:
            return self, np.eye(len(self.A))
        pushes = np.hstack([self.B, self.A[:n, n:], self.head_start])
        sizes, mixes = np.linalg.eigh(solve_discrete_lyapunov(core, pushes @ pushes.T))
        moved = mixes[:, sizes > _UNMOVED * sizes[-1]]
        lift = block_diag(moved, np.eye(len(self.C)))
        smaller = self._replace(A=lift.T @ self.A @ lift, C=self.C @ lift, B=moved.T @ self.B)
        return smaller._replace(head_start=moved.T @ self.head_start), lift


def held_outputs(model: Model, controlled: Array | None) -> Array:
    """Return which outputs the feedback holds. One that integrates would drift off without it."""
    return np.ones(model.p, bool) if controlled is None else controlled | model.integrating


def offset_free_outputs(model: Model, held: Array) -> Array:
    """Return those of the held outputs that the inputs can bring back after any load.

    They are the ones that respond most at rest. So a motor's speed is, and its current is not.
    """
    order = qr(_steady_gain(model)[held].T, mode="r", pivoting=True)[1]
    return np.isin(np.arange(model.p), np.flatnonzero(held)[order[: model.m]]) | model.integrating


def _steady_gain(model: Model) -> Array:
    """Just off z = 1 an integrator's gain is finite."""
    A, B, C, D = model.plant.undelayed()
    z = 1 + 1e-3 * model.integrates
    return C @ np.linalg.solve(z * np.eye(len(A)) - A, B[:, : model.m]) + D[:, : model.m]


def load_model(model: Model, offset_free: Array | None = None) -> LoadModel:
    """The offsets lie on the outputs that are not `offset_free`, if they can."""
    A, B, C, D = model.plant.undelayed()
    m = model.m
    p = model.p
    B = B[:, :m]
    D = D[:, :m]
    n = len(A)
    held = np.ones(p, bool) if offset_free is None else offset_free
    gain = _steady_gain(model)[held]
    # With unit rows, an integrator hides no other output.
    sizes = np.maximum(np.linalg.norm(gain, axis=1, keepdims=True), 1.0)
    left, strengths, right = np.linalg.svd(gain / sizes)
    rank = int((strengths > 1e-6).sum())
    at_inputs = np.hstack([right[:rank].T, np.zeros((m, p - rank))])
    out_of_reach = np.eye(p)[:, held] @ np.linalg.qr(left[:, rank:] / sizes)[0]
    at_outputs = np.hstack([np.zeros((p, rank)), out_of_reach, np.eye(p)[:, ~held]])
    head_start = _head_start(model)
    return LoadModel(
        np.block([[A, B @ at_inputs], [np.zeros((p, n)), np.eye(p)]]),
        np.hstack([C, D @ at_inputs + at_outputs]),
        B - (np.eye(n) - A) @ head_start,
        at_inputs,
        at_outputs,
        head_start @ at_inputs,
    )


def _head_start(model: Model) -> Array:
    """Return the core's state after a unit step of each input, once it has reached every tap."""
    prompt = model.plant.only(model.m).without_dead_time()
    A, B, _, _ = prompt.core
    state = np.zeros((len(A), model.m))
    for sample in range(prompt.lags.max()):
        state = A @ state + B * (prompt.lags <= sample) @ prompt.taps
    return state


def cancelling_state(model: Model, loads: LoadModel) -> Array:
    """Return the state at rest when each unit load is cancelled: that of the dead time alone."""
    lines = lines_at_rest(model.dynamics, model.order)[:, : model.m] @ -loads.at_inputs
    return np.vstack([np.zeros((model.order, model.p)), lines])
