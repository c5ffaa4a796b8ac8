"""The modes of a plant that do not decay, and what the inputs' limits can do against them."""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._model.model import Model
from .._runtime.thresholds import WIDEST
from .equations import Equations
from .feedback.loads import LoadModel
from .limits import Bounds

_ON_THE_CIRCLE = 1e-7  # a double pole's rounding


class UnstableModes(NamedTuple):
    """Each changes in a sample by growth @ state + reach @ (u - origin)."""

    growth: Array
    reach: Array
    growing: Array  # the numbers of those that are no integrators

    def pushes(self, bounds: Bounds, origin: Array, scale: Array, margin: float = 0.0) -> Array:
        """Return the least and the most of `reach @ (u - origin)`, for each mode.

        The inputs keep `margin` of their range from their limits.
        """
        m = self.reach.shape[1]
        low, high = (np.atleast_2d(bound)[0, :m] for bound in bounds[:2])
        inset = margin * np.minimum(high - low, WIDEST * scale[:m])
        ends = np.array([low + inset, high - inset])[:, None] - origin[:m]
        pushes = self.reach * np.where(self.reach == 0, 0.0, ends)
        return np.array([pushes.min(axis=0).sum(axis=1), pushes.max(axis=0).sum(axis=1)])


def no_modes(equations: Equations) -> UnstableModes:
    none = np.zeros((0, equations.prediction.m))
    return UnstableModes(equations.parts.x[:0], none, np.zeros(0, int))


def unstable_modes(model: Model, loads: LoadModel, equations: Equations) -> UnstableModes:
    """Those of a plant under the tuned feedback, whose estimate holds the state and the loads."""
    s = equations.parts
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
