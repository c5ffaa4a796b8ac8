"""Plants that are not stable: their modes, a user's stabilizer, and a prestabilizing gain."""

from typing import Any

import control
import numpy as np

from ..._base.checks import Array
from ..._data.record import Record
from ..._data.systems import check_finite, check_period
from ..._model.dynamics import AT_ONE, Dynamics
from ..._model.identification import Identification, instability
from ..._model.model import Model
from ..._model.prediction import PredictionModel
from ..._numerics.riccati import lq_gain
from ..._step.bounds import UnstableModes
from ..._step.equations import Equations
from .loads import LoadModel

OUT_OF_REACH = (
    "No stable loop was found: the record shows an unstable or integrating mode that the inputs do "
    "not move. Add an input that reaches it, and record again."
)
_ON_THE_CIRCLE = 1e-7  # a double pole's rounding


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


def stabilizer_dynamics(system: Any, record: Record) -> Dynamics:
    """Return a stabilizer with no feedthrough: no input can wait for its own reading."""
    m = len(record.inputs)
    p = len(record.outputs)
    if isinstance(system, Dynamics):  # it has been checked before, and perhaps saved
        system = control.ss(*system, record.dt)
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
    check_period(system.dt or None, record.dt, "`stabilizer`")
    A, B, C, D = (np.array(matrix) for matrix in (system.A, system.B, system.C, system.D))
    if D.any() or not len(A):
        A = np.block([[A, np.zeros((len(A), m))], [C, np.zeros((m, m))]])
        B = np.vstack([B, D])
        C = np.eye(m, len(A), len(A) - m)
    return Dynamics(A, B, C, np.zeros((m, p)))


def prestabilizing_gain(model: Model) -> Array:
    """Return the LQ gain that makes a move of the record's size with inputs of its size."""
    A, B, C, _ = model.dynamics
    try:
        return lq_gain(A, B[:, : model.m], C.T @ C + 1e-12 * np.eye(len(A)), np.eye(model.m))
    except np.linalg.LinAlgError:
        raise ValueError(OUT_OF_REACH) from None


def no_modes(equations: Equations) -> UnstableModes:
    none = np.zeros((0, equations.prediction.m))
    return UnstableModes(np.zeros((0, equations.layout.linear)), none, np.zeros(0, int))


def unstable_modes(model: Model, loads: LoadModel, equations: Equations) -> UnstableModes:
    """Those of a plant under the tuned feedback, whose estimate holds the state and the loads."""
    s = equations.layout.split(np.eye(equations.layout.linear))
    A, B, _, _ = model.dynamics
    n = len(s.x)
    poles, vectors = np.linalg.eig(A.T)
    kept = (np.abs(poles) > 1 - _ON_THE_CIRCLE) & (poles.imag >= 0)
    poles = poles[kept, None]
    modes = vectors.T[kept]
    loaded = loads.A[: model.order, model.order :] @ s.estimate[n : n + model.p]
    pushed = modes @ B[:, model.m :] @ s.disturbance + modes[:, : model.order] @ loaded
    growth = modes @ (s.x + s.estimate[:n])
    reach = modes @ B[:, : model.m] / model.scale[: model.m]
    real = poles.imag == 0  # of a mode that turns, only the size can be held down
    growth = np.where(real, (poles - 1) * growth + pushed, (np.abs(poles) - 1) * growth).real
    growing = np.flatnonzero((np.abs(poles) > 1 + _ON_THE_CIRCLE) & model.plant.core.grows)
    return UnstableModes(growth, np.where(real, reach.real, np.abs(reach)), growing)
