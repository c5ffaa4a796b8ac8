"""The plant as the planner sees it: under its stabilizer, if it has one."""

from functools import cached_property

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from .._base.checks import Array
from .dynamics import Dynamics, controllability_index
from .model import Model

NEGLIGIBLE = 1e-9  # beside the strongest direction in which the inputs reach the state


class PredictionModel:
    """x⁺ = A x + B w + E d, and z = (u, y) = origin + C x + D w + F d.

    The planned input w and the measured disturbance d are scaled deviations; z is in the user's
    units, but linearised by `curves`. Mostly u is w, unscaled. Under a stabilizer, u also holds
    its output. A plant that is not stable and has none is predicted in closed-loop form,
    u = w - `gain` x, which any horizon suits.
    """

    def __init__(
        self, model: Model, stabilizer: Dynamics | None = None, gain: Array | None = None
    ) -> None:
        A, B, C, D = model.dynamics
        m = model.m
        q = model.q
        scale = model.scale
        self.m = m
        self.p = model.p
        self.disturbances = q - m
        self.origin = model.centre[model.z]
        self.scale = scale[model.z]
        self.curves = model.curves.of(model.z)
        self.output_curves = self.curves.of(slice(model.m, None))
        self.disturbance_origin = model.centre[m:q]
        self.disturbance_scale = scale[m:q]
        added = np.zeros((m, len(A)))
        if gain is not None:
            A = A - B[:, :m] @ gain
            C = C - D[:, :m] @ gain
            added = -gain
        if stabilizer is not None:
            sensed = stabilizer.B * scale[q:]
            out = stabilizer.C / scale[:m, None]
            A = np.block(
                [[A, B[:, :m] @ out], [sensed @ C, stabilizer.A + sensed @ D[:, :m] @ out]]
            )
            B = np.vstack([B, sensed @ D])
            C = np.hstack([C, D[:, :m] @ out])
            added = np.hstack([added, out])
        units = self.scale[:, None]
        self.dynamics = Dynamics(
            A, B, units * np.vstack([added, C]), units * np.vstack([np.eye(m, q), D])
        )
        self.planned = self.dynamics._replace(B=B[:, :m], D=self.dynamics.D[:, :m])  # of w alone
        self.n = len(A)

    @cached_property
    def rest(self) -> tuple[Array, Array]:
        """The steady state and the steady z for each unit of (w, d)."""
        states, signals = self.dynamics.rest()
        if self.dynamics.C[
            : self.m
        ].any():  # an integrator rests under one input, and not nearly so
            signals[np.abs(signals) < 1e-9 * self.scale[:, None]] = 0.0
        return states, signals

    @cached_property
    def basis(self) -> Array:
        """The steady z for each unit of w: a basis of the steady states."""
        return self.rest[1][:, : self.m].copy()

    @cached_property
    def energy(self) -> Array:
        """W such that ‖W x‖² is the energy of the scaled free response from x; A shrinks it."""
        if not self.n:
            return np.zeros((0, 0))
        seen = self.dynamics.C / self.scale[:, None]
        values, vectors = np.linalg.eigh(solve_discrete_lyapunov(self.dynamics.A.T, seen.T @ seen))
        return np.sqrt(np.maximum(values, 1e-14 * values[-1]))[:, None] * vectors.T

    @cached_property
    def controllability_index(self) -> int:
        return controllability_index(self.planned.A, self.planned.B, NEGLIGIBLE)
