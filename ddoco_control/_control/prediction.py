"""The plant as the planner sees it: under its stabilizer, if it has one."""

from functools import cached_property
from typing import Any

import control
import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from .._checks import Array
from .._identify.identification import Identification
from .._model.dynamics import AT_ONE, Dynamics, controllability_index
from .._model.model import Model
from .._solvers.riccati import lq_gain
from .._systems import check_finite, check_period

OUT_OF_REACH = (
    "No stable loop was found: the record shows an unstable or integrating mode that the inputs do "
    "not move. Add an input that reaches it, and record again."
)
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


def prestabilizing_gain(model: Model) -> Array:
    """Return the LQ gain that makes a move of the record's size with inputs of its size."""
    A, B, C, _ = model.dynamics
    try:
        return lq_gain(A, B[:, : model.m], C.T @ C + 1e-12 * np.eye(len(A)), np.eye(model.m))
    except np.linalg.LinAlgError:
        raise ValueError(OUT_OF_REACH) from None


def instability(identified: Identification) -> str | None:
    """Say in what way the recorded plant is not stable, if it is not."""
    model = identified.model
    radius = identified.model.dynamics.radius
    margin = AT_ONE
    if not identified.statistics.exact:
        # A mode slower than the record is long counts as stable only if its gain is known.
        margin = 1 / sum(map(len, identified.records))
        if 1 - margin <= radius < 1 - margin / 20:
            error = (identified.statistics.gain_std / model.gain_units)[:, : model.m]
            if 5 * np.linalg.norm(error) < np.linalg.norm(model.dynamics.rest()[1][:, : model.m]):
                return None
    if radius < 1 - margin:
        return None
    kind = "unstable" if radius > 1 + margin else "integrating, or too slow for this record"
    return f"The recorded plant is {kind}: it has a pole of magnitude {radius:.6g}."


def check_stable(identified: Identification, stabilizer: Dynamics | None = None) -> None:
    """Refuse a plant that is not stable, under its stabilizer if it has one."""
    if stabilizer is None:
        if reason := instability(identified):
            raise ValueError(
                f"{reason} A numeric `feedback`, and the baseline, need a stable plant. Leave "
                "`feedback` out, or add `stabilizer=design_stabilizer(record)`."
            )
    elif (radius := PredictionModel(identified.model, stabilizer).dynamics.radius) >= 1 - AT_ONE:
        raise ValueError(
            f"The `stabilizer` leaves the recorded plant unstable (a pole of magnitude "
            f"{radius:.4g}). Its output is added to the input, so negative feedback needs its "
            "own minus sign. Use `design_stabilizer(record)`."
        )


def stabilizer_dynamics(system: Any, m: int, p: int, dt: float | bool) -> Dynamics:
    """Return a stabilizer with no feedthrough: no input can wait for its own reading."""
    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise ValueError(
            "`stabilizer` must be a discrete python-control state space or transfer function. "
            "Use `design_stabilizer(record)`."
        )
    check_finite(system, "`stabilizer`")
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
        B = np.vstack([B, D])
        C = np.eye(m, len(A), len(A) - m)
    return Dynamics(A, B, C, np.zeros((m, p)))
