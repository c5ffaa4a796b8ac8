"""The user's convex constraints g(u, y) ≤ 0, as functions of z with their slopes."""

from typing import NamedTuple

import casadi
import numpy as np

from .._base.checks import Array


class Convex(NamedTuple):
    """Each entry of g stands among the sums, with its typical slopes as the coefficients.

    Those give it a name, a rank, a scale and bounds. Its rows in a QP are its tangents.
    """

    places: Array  # among z and the sums
    expansion: casadi.Function  # from z to g and its Jacobian
    text: str  # the same for equal functions

    @classmethod
    def of(cls, functions: list[casadi.Function], m: int, p: int, places: Array) -> "Convex":
        z = casadi.SX.sym("z", m + p)
        g = casadi.densify(casadi.vertcat(*(casadi.vec(one(z[:m], z[m:])) for one in functions)))
        expansion = casadi.Function("convex", [z], [g, casadi.densify(casadi.jacobian(g, z))])
        return cls(places, expansion, str(g))

    def at(self, z: Array) -> tuple[Array, Array]:
        """Return g as (sample, entry), and its slopes as (sample, entry, z). z is (sample, z)."""
        g, slopes = (np.array(one) for one in self.expansion(z.T))
        return g.T, slopes.reshape(len(g), len(z), -1).swapaxes(0, 1)
