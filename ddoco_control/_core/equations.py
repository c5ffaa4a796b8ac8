"""The linear equations of Algorithm 1, in coordinates of the record's trajectories."""

from functools import cached_property

import numpy as np

from .._checks import Array
from .algebra import NUMPY, Algebra, Matrix
from .loop import Loop
from .objectives import Objective
from .state import Layout, Parts

_WEAKEST_BEARING = 0.02  # a direction of the gain this weak would turn noise into a large state


class Equations:
    """Each method takes vectors, matrices of them, or CasADi expressions."""

    def __init__(self, loop: Loop, horizon: int, feedback: float, objective: Objective) -> None:
        m, p = loop.m, loop.p
        self.loop, self.horizon, self.objective = loop, horizon, objective
        self.layout = Layout(loop, horizon)
        self._origin = loop.origin[:, None]
        self._unscale = np.diag(loop.scale[:m])
        self._scale_load = np.diag(1 / loop.load_scale)
        self._load_origin = loop.load_origin[:, None]
        self._repeat = np.tile(np.eye(m), (horizon + 1, 1))
        # Only a stabilizer can make the input differ from its prediction.
        self._feedback = feedback * np.diag([bool(len(loop.stabilizer.A))] * m + [True] * p)

    def input(self, s: Parts) -> Matrix:
        """u_t = U^{n+1}(α + β), in the user's units."""
        m = self.loop.m
        return (
            self._origin[:m] @ s.one
            + self._unscale @ s.plan[:m]
            + self.loop.stabilizer.C @ s.stabilizer
        )

    def load(self, s: Parts, disturbance: Matrix) -> Matrix:
        return self._scale_load @ (disturbance - self._load_origin @ s.one)

    def prediction(self, s: Parts, load: Matrix, algebra: Algebra = NUMPY) -> Matrix:
        """This sample's z: its outputs are Y^{n+1}(α + β)."""
        _, _, C, D = self.loop.dynamics
        return self._origin @ s.one + C @ s.x + D @ algebra.stack(s.plan[: self.loop.m], load)

    def observe(self, s: Parts, y: Matrix, disturbance: Matrix, algebra: Algebra = NUMPY) -> Parts:
        """The noise estimate ê, and the α-step: move the prediction and the plan on by a sample."""
        (A, B, _, _), m, stabilizer = self.loop.dynamics, self.loop.m, self.loop.stabilizer
        load = self.load(s, disturbance)
        error = algebra.stack(self.input(s), y) - self.prediction(s, load, algebra)
        return s._replace(
            x=A @ s.x + B @ algebra.stack(s.plan[:m], load),
            plan=algebra.stack(s.plan[m:], s.plan[-m:]),
            offset=s.offset + self._feedback @ (error - s.offset),
            load=load,
            stabilizer=stabilizer.A @ s.stabilizer + stabilizer.B @ (y - self._origin[m:] @ s.one),
            noise=error[m:],
        )

    def target(self, s: Parts, algebra: Algebra = NUMPY) -> Matrix:
        """zˢ, which is also the next ẑ^μ, since every plan ends at rest there."""
        return self._origin @ s.one + self.loop.rest[1] @ algebra.stack(s.target, s.load) + s.offset

    def from_target(self, s: Parts, algebra: Algebra = NUMPY) -> tuple[Matrix, Matrix]:
        """The plan and the state, less their values at rest at the target."""
        return s.plan - self._repeat @ s.target, s.x - self.loop.rest[0] @ algebra.stack(
            s.target, s.load
        )

    def aim(self, s: Parts, move: Matrix, algebra: Algebra = NUMPY) -> tuple[Parts, Matrix]:
        """Move the target. Return the state with the plan that β adds to, and the gap g_t."""
        s = s._replace(target=s.target + move)
        plan, state = self.from_target(s, algebra)
        gap = self.objective.of_plan @ plan + self.objective.of_state @ state
        return s._replace(plan=self._repeat @ s.target) if self.objective.replans else s, gap

    def admit(
        self,
        s: Parts,
        measured: Matrix,
        seen: Matrix,
        first: Matrix,
        state_unknown: Matrix,
        algebra: Algebra = NUMPY,
    ) -> tuple[Parts, Matrix]:
        """Take bearings from `first` readings, and put a prediction in place of those not `seen`.

        The masks hold 0 or 1 for each of the outputs and disturbances in `measured`.
        """
        loop, m, p = self.loop, self.loop.m, self.loop.p
        y, later = measured[:p], np.eye(p + loop.loads)[p:]
        held = self._load_origin @ s.one + np.diag(loop.load_scale) @ s.load
        disturbance = held + (later @ seen) * (later @ measured - held)
        load = self.load(s, disturbance)
        # The plant is taken to have been resting under a disturbance that is first seen now.
        s = s._replace(x=s.x + loop.rest[0][:, m:] @ ((later @ first) * (load - s.load)))

        # A first reading's error is put down to a rest under another input, or else to an offset.
        expected = (self.prediction(s, load, algebra) + s.offset)[m:]
        error = first[:p] * (y - expected)
        change = state_unknown * (self._state_per_error @ error)
        unexplained = np.eye(m + p)[:, m:] @ (error - loop.dynamics.C[m:] @ change)
        s = s._replace(x=s.x + change, offset=s.offset + unexplained)
        return s, algebra.stack(seen[:p] * y + (1 - seen[:p]) * expected, disturbance)

    @cached_property
    def _state_per_error(self) -> Array:
        m, scale = self.loop.m, self.loop.scale[self.loop.m :]
        resting = self.loop.rest[0][:, :m]
        effect = self.loop.dynamics.C[m:] @ resting / scale[:, None]
        return resting @ np.linalg.pinv(effect, rcond=_WEAKEST_BEARING) / scale
