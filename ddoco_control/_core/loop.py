"""The plant as the algorithm sees it: under its stabilizer, if it has one."""

from functools import cached_property
from typing import Any

import control
import numpy as np
import slycot
from scipy.linalg import solve_discrete_lyapunov

from .._checks import Array
from .._identify.dynamics import Dynamics, Model
from .._identify.learning import Evidence
from .._systems import check_period

_EXACT_MARGIN = 1e-8  # a pole this near the unit circle is an integrator, up to rounding
NEGLIGIBLE = 1e-9  # beside the strongest direction in which the inputs reach the state


class Loop:
    """x⁺ = A x + B w + E d, and z = (u, y) = origin + C x + D w + F d.

    The planned input w and the measured disturbance d are scaled deviations; z is in the user's
    units. Without a stabilizer u is w, unscaled. With one, u also holds the stabilizer's output.
    """

    def __init__(self, model: Model, inputs: int, stabilizer: Dynamics | None = None) -> None:
        (A, B, C, D), centre, scale, _ = model
        m, q, p = inputs, B.shape[1], len(C)
        own = np.r_[:m, q : q + p]
        self.m, self.p, self.loads = m, p, q - m
        self.origin, self.scale = centre[own], scale[own]
        self.load_origin, self.load_scale = centre[m:q], scale[m:q]
        self.stabilizer = stabilizer or Dynamics(*map(np.zeros, [(0, 0), (0, p), (m, 0), (m, p)]))
        if stabilizer is None:
            C = np.vstack([np.zeros((m, len(A))), C])
        else:
            sensed, added = stabilizer.B * scale[q:], stabilizer.C / scale[:m, None]
            A = np.block(
                [[A, B[:, :m] @ added], [sensed @ C, stabilizer.A + sensed @ D[:, :m] @ added]]
            )
            B = np.vstack([B, sensed @ D])
            C = np.block([[np.zeros((m, C.shape[1])), added], [C, D[:, :m] @ added]])
        units = self.scale[:, None]
        self.dynamics = Dynamics(A, B, units * C, units * np.vstack([np.eye(m, q), D]))
        self.planned = self.dynamics._replace(B=B[:, :m], D=self.dynamics.D[:, :m])  # of w alone
        self.n = len(A)

    @cached_property
    def rest(self) -> tuple[Array, Array]:
        """The steady state and the steady z for each unit of (w, d)."""
        return self.dynamics.rest()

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

    def check_stable(self, samples: int, evidence: Evidence) -> None:
        radius, margin = self.dynamics.radius, _EXACT_MARGIN
        if not evidence.exact and not len(self.stabilizer.A):
            # A mode slower than the record is long counts as stable only if its gain is known.
            margin = 1 / samples
            if 1 - margin <= radius < 1 - margin / 20:
                units = self.scale[self.m :, None] / self.scale[: self.m]
                gain = self.rest[1][self.m :, : self.m] / self.scale[self.m :, None]
                if 5 * np.linalg.norm(evidence.gain_std[:, : self.m] / units) < np.linalg.norm(
                    gain
                ):
                    return
        if radius < 1 - margin:
            return
        if len(self.stabilizer.A):
            raise ValueError(
                f"The `stabilizer` leaves the recorded plant unstable (a pole of magnitude "
                f"{radius:.4g}). Its output is added to the input, so negative feedback needs its "
                "own minus sign. Use `design_stabilizer(record)`."
            )
        kind = "unstable" if radius > 1 + margin else "integrating, or too slow for this record"
        raise ValueError(
            f"The recorded plant is {kind}: it has a pole of magnitude {radius:.6g}. The method "
            "needs a stable plant. Pass `stabilizer=design_stabilizer(record)`; or, if it is "
            "stable, record for longer."
        )


def controllability_index(A: Array, B: Array, tolerance: float = 0.0) -> int:
    if not len(A):
        return 0
    # slycot overwrites its arguments.
    return int(slycot.ab01nd(len(A), B.shape[1], A.copy(), B.copy(), tol=tolerance)[3])


def stabilizer_dynamics(system: Any, m: int, p: int, dt: float | bool) -> Dynamics:
    """Return a stabilizer with no feedthrough: no input can wait for its own reading."""
    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise ValueError(
            "`stabilizer` must be a discrete python-control state space or transfer function. "
            "Use `design_stabilizer(record)`."
        )
    system = control.ss(system)
    if (system.ninputs, system.noutputs) != (p, m):
        raise ValueError(
            f"`stabilizer` has {system.ninputs} inputs and {system.noutputs} outputs. It needs "
            f"{p}, for the plant's outputs, and {m}, for its inputs."
        )
    if system.nstates and system.isctime(strict=True):
        raise ValueError("`stabilizer` is continuous. Sample it at the record's `dt`.")
    check_period(system.dt or None, dt, "`stabilizer`")
    A, B, C, D = (np.array(matrix) for matrix in (system.A, system.B, system.C, system.D))
    if D.any() or not len(A):
        A = np.block([[A, np.zeros((len(A), m))], [C, np.zeros((m, m))]])
        B, C = np.vstack([B, D]), np.eye(m, len(A), len(A) - m)
    return Dynamics(A, B, C, np.zeros((m, p)))
