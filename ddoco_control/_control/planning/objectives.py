"""What the β-step minimises: the size of the correction, or with `replan` the plan's cost.

Both have the form ½ cᵀ hessian c + cᵀ coupling g over a change c of a base plan, subject to
terminal.rows @ c = required @ g, where g = residual @ state. So c = gain @ g.
"""

from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ..._model.dynamics import observability, reachability, toeplitz
from ..._solvers.algebra import NUMPY, Algebra, Matrix
from ..equations import Equations
from .briskness import Briskness
from .tail import MODES, tail_samples
from .terminal import Terminal

# With no input weight a replanned loop is deadbeat. The floors are shares of the weight that an
# input has through the steady-state outputs. A first move is about 1/√share of the target's.
_FLOOR = 0.01
_CORRECTED_FLOOR = 0.015
_CAUTIOUS_FLOOR = 0.05
_NUMERICAL_FLOOR = 1e-8
_UNSTATED = 1e-4  # a smaller share is no stated weight


class Trust(Enum):
    """How far fast moves can be planned on the model."""

    EXACT = "a stated input weight is taken as it is"
    CORRECTED = "a fit errs most in fast moves, but the estimator corrects that"
    FITTED = "and here nothing does"


class PlanStyle(NamedTuple):
    trust: Trust
    moves: Array | None  # the move weight
    briskness: Briskness | None  # None if the plan must end at rest; else it has a terminal cost


class Form(NamedTuple):
    gain: Matrix
    hessian: Matrix  # with a mean diagonal of 1
    coupling: Matrix
    unit: Matrix  # the cost that the objective counts as 1


class SmallestCorrection:
    """The paper's rule: min ‖Qβ‖, where g is the terminal residual g_t of the shifted plan."""

    replans = False

    def __init__(self, equations: Equations, terminal: Terminal, norm: Array | None) -> None:
        """`norm` is the reduced Q; None weighs each scaled input alike."""
        self.residual = terminal.of_state @ equations.state_error
        self.residual -= terminal.rows @ equations.plan_error
        self.required = np.eye(len(terminal.rows))
        gain = terminal.rows.T
        size = terminal.rows.shape[1]
        hessian = np.eye(size)
        if norm is not None:
            free = terminal.free
            gain = gain - free @ np.linalg.lstsq(norm @ free, norm @ gain, rcond=1e-13)[0]
            hessian = norm.T @ norm * (size / np.sum(norm**2))
        self._form = Form(gain, hessian, np.zeros(gain.shape), 1.0)

    def floored(self, hessian: Matrix, algebra: Algebra = NUMPY) -> Matrix:
        return hessian

    def form(self, hessian: Matrix, floored: Matrix, algebra: Algebra = NUMPY) -> Form:
        return self._form


class Replanning:
    """min Σ ½‖z_k - zˢ‖² in the cost's Hessian, + Σ ½‖u_k - u_(k-1)‖² in the move weight.

    Here g is the state, and with a move weight the last input, less their values at rest.
    """

    replans = True

    def __init__(self, equations: Equations, terminal: Terminal, style: PlanStyle) -> None:
        prediction = equations.prediction
        depth = equations.horizon + 1
        A, _, C, _ = prediction.planned
        m = prediction.m
        self._terminal = terminal
        self._trust = style.trust
        self._moves = style.moves
        self._briskness = style.briskness
        self._depth = depth
        self._steady = prediction.rest[1][:, :m]
        self._inputs = np.eye(len(C), m)
        # Where inputs outnumber outputs, a few of them make the first move for all.
        corrected = min(_CORRECTED_FLOOR * max(m / prediction.p, 1) ** 2, _CAUTIOUS_FLOOR)
        self._caution = corrected if style.trust is Trust.CORRECTED else _CAUTIOUS_FLOOR
        if style.briskness:
            self._caution = style.briskness.share
        self._prediction = prediction
        self._variance = prediction.scale[:m] ** 2
        self.residual = np.vstack([equations.state_error, equations.previous_error])
        state = np.eye(len(A), len(self.residual))
        # For each unit of g: the state at the end of the horizon, and z at each planned sample.
        self.end_state = np.linalg.matrix_power(A, equations.horizon) @ state
        self._unforced = observability(A, C, depth).reshape(depth * len(C), len(A)) @ state
        self._forced = toeplitz(prediction.planned, depth)
        self._states = len(A)

    @property
    def required(self) -> Array:
        return self._terminal.of_end @ self.end_state

    def floored(self, hessian: Matrix, algebra: Algebra = NUMPY) -> Matrix:
        """Return the cost's Hessian with a floor under each input's weight."""
        m = len(self._variance)
        at_least = algebra.maximum
        own = algebra.diag(hessian)[:m] * self._variance
        effect = algebra.diag(self._steady.T @ hessian @ self._steady)
        effect = at_least(effect, algebra.total(effect) / m)  # an input may act only in passing
        floor = min(_FLOOR, self._caution) * effect
        if self._trust is Trust.EXACT:
            floor = floor * (own <= 0)
        else:
            floor = at_least(self._caution * effect * (own <= _UNSTATED * effect), floor)
        floor = at_least(floor, _NUMERICAL_FLOOR * algebra.total(at_least(effect, own)) + 1e-30)
        raised = at_least(floor - own, 0.0) / self._variance
        return hessian + self._inputs @ algebra.diag(raised) @ self._inputs.T

    def form(self, hessian: Matrix, floored: Matrix, algebra: Algebra = NUMPY) -> Form:
        both, unit = self._quadratic(floored, algebra)
        return self._solved(both / unit, unit, algebra)

    def _quadratic(self, floored: Matrix, algebra: Algebra) -> tuple[Matrix, Matrix]:
        """Return [hessian, coupling], and the mean of the Hessian's diagonal."""
        predictions = np.hstack([self._forced, self._unforced])
        size = self._forced.shape[1]
        both = self._forced.T @ algebra.blockwise(floored, predictions)
        if self._moves is not None:
            m = len(self._moves)
            width = predictions.shape[1]
            inputs = predictions.reshape(self._depth, -1, width)[:, :m]
            moves = np.diff(inputs, axis=0, prepend=np.eye(m, width, size + self._states)[None])
            both = both + moves.reshape(size, -1)[:, :size].T @ (self._moves @ moves).reshape(
                size, -1
            )
        if self._briskness:
            last = floored[-1] if algebra is NUMPY and floored.ndim == 3 else floored
            both = both + self._beyond_samples(last, algebra)
        return both, algebra.total(algebra.diag(both[:, :size])) / size

    @cached_property
    def _later(self) -> Array:
        """The outputs' rates, and the tail's samples, for each unit of (modes' mix, change, g)."""
        assert self._briskness is not None
        prediction = self._prediction
        A, B, C, _ = prediction.planned
        mix = MODES * prediction.m
        z = np.hstack([self._forced, self._unforced]).reshape(self._depth, len(C), -1)
        rates = self._briskness.damping_time * np.diff(z, axis=0)
        rates[:, : prediction.m] = 0.0
        unforced = A @ self.end_state[:, : self._unforced.shape[1]]
        state = np.hstack([reachability(A, B, self._depth), unforced])
        tail = tail_samples(prediction, self._briskness.time, self._briskness.damping_time)
        tail = np.concatenate([tail[..., :mix], tail[..., mix:] @ state], axis=2)
        samples = np.concatenate([np.pad(rates, ((0, 0), (0, 0), (mix, 0))), tail])
        return samples.reshape(-1, samples.shape[2])

    def _beyond_samples(self, hessian: Matrix, algebra: Algebra) -> Matrix:
        """Return what the damping and the terminal cost add, with the best mix of the modes."""
        mix = MODES * self._prediction.m
        unknowns = self._later[:, : mix + self._forced.shape[1]]
        both = unknowns.T @ algebra.blockwise(hessian, self._later)
        best_mix = algebra.solve(both[:mix, :mix], both[:mix, mix:])
        return both[mix:, mix:] - both[mix:, :mix] @ best_mix

    def _solved(self, both: Matrix, unit: Matrix, algebra: Algebra) -> Form:
        free = self._terminal.free
        least = self._terminal.rows.T @ self.required
        hessian = both[:, : len(free)]
        coupling = both[:, len(free) :]
        along = free.T @ hessian
        change = algebra.solve(along @ free, along @ least + free.T @ coupling)
        return Form(least - free @ change, hessian, coupling, unit)


class Pulling(Replanning):
    """The same, + Σ rᵀ w_k: the true cost, where a limit holds an input's target.

    Here r is the cost's gradient along the steady states. Without it the plan would hurry to that
    target even from a better place, and close a saturated valve to do so. g goes on with
    `TargetOptimiser.pull`, which is -r over each input's own curvature.
    """

    def __init__(self, equations: Equations, terminal: Terminal, style: PlanStyle) -> None:
        super().__init__(equations, terminal, style)
        m = equations.prediction.m
        self._held = np.tile(np.eye(m), (self._depth, 1))
        self.end_state = np.pad(self.end_state, ((0, 0), (0, m)))

    def form(self, hessian: Matrix, floored: Matrix, algebra: Algebra = NUMPY) -> Form:
        both, unit = self._quadratic(floored, algebra)
        curvatures = algebra.diag(self._steady.T @ floored @ self._steady)
        both = algebra.beside(both, -self._held @ algebra.diag(curvatures))
        return self._solved(both / unit, unit, algebra)


class Previewing(Replanning):
    """`Replanning`'s, + Σ (∇L_k(zˢ) - ∇L_μ(zˢ))ᵀ z_k + Σ rᵀ w_k: the true cost along a preview.

    The target zˢ is that of the last sample, and r is the cost's gradient along the steady states
    there, which is not zero where a limit holds the target. So g goes on with the forecast, the
    gradients' differences, signal by signal, and r; the last two in the form's `unit`.
    """

    def __init__(self, equations: Equations, terminal: Terminal, style: PlanStyle) -> None:
        super().__init__(equations, terminal, style)
        prediction = equations.prediction
        depth = self._depth
        A, B, C, D = prediction.dynamics
        m = prediction.m
        q = prediction.disturbances
        self._of_disturbance = prediction.rest[1][:, m:]
        self._forecast = len(self.residual)
        self.residual = np.vstack([self.residual, equations.parts.forecast])
        later = ((0, 0), (0, depth * len(C) + m))
        reached = np.pad(reachability(A, B[:, m:], depth - 1), ((0, 0), (0, q)))
        disturbed = toeplitz(prediction.dynamics._replace(B=B[:, m:], D=D[:, m:]), depth)
        self.end_state = np.pad(np.hstack([self.end_state, reached]), later)
        self._unforced = np.pad(np.hstack([self._unforced, disturbed]), later)

    def floored(self, hessian: Matrix, algebra: Algebra = NUMPY) -> Matrix:
        one = super().floored
        return one(hessian) if hessian.ndim == 2 else np.array([one(own) for own in hessian])

    def form(self, hessian: Matrix, floored: Matrix, algebra: Algebra = NUMPY) -> Form:
        """The Hessian may be one for each sample."""
        both, unit = self._quadratic(floored, NUMPY)
        signals, m = self._steady.shape
        depth = self._depth
        # The floor draws each input to its own sample's best steady state, and not to the last's.
        along = np.linalg.solve(self._steady.T @ floored @ self._steady, self._steady.T)
        identity = np.eye(signals)
        raised = floored - hessian
        pulled = raised @ self._steady @ along
        of_gradient = np.broadcast_to(identity + pulled, (depth, signals, signals))
        shifted = (pulled @ hessian - raised) @ self._of_disturbance
        by_sample = self._forced.T.reshape(-1, depth, signals)
        size = depth * m
        forecast = np.einsum(
            "ckz,kzq->ckq", by_sample, np.broadcast_to(shifted, (depth, *shifted.shape[-2:]))
        )
        both[:, size + self._forecast : size + len(self.residual)] += forecast.reshape(size, -1)
        both /= unit
        both[:, size + len(self.residual) : -m] = np.einsum(
            "ckz,kzs->csk", by_sample, of_gradient
        ).reshape(size, -1)
        both[:, -m:] = np.tile(np.eye(m), (depth, 1))
        return self._solved(both, unit, NUMPY)


Objective = SmallestCorrection | Replanning
