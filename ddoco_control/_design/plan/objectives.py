"""The two `Objective`s of the β-step: the size of the correction, or the plan's cost."""

from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._model.dynamics import observability, reachability, toeplitz
from ..._numerics.algebra import NUMPY, Algebra, Matrix
from ..._step.equations import Equations
from ..._step.plan.planner import Form
from .bandwidth import Bandwidth
from .floors import Floor
from .tail import MODES, tail_samples
from .terminal import Terminal


class PlanTerms(NamedTuple):
    """What the plan's cost has beside the user's own. A term that is absent is None, or empty."""

    floor: Floor
    move_weight: Array | None
    smoothing: (
        Array  # each planned sample's feedback on the estimate, if the whole input's moves count
    )
    bandwidth: Bandwidth | None  # its damping, and a terminal cost in place of the plan's rest
    previewed: int  # the samples that have a forecast and a gradient of their own
    multipliers: int  # of the input limits that hold the target


class SmallestCorrection:
    """The paper's rule: min ‖Qβ‖, where g is the terminal residual g_t of the shifted plan."""

    multipliers = previewed = 0

    def __init__(self, equations: Equations, terminal: Terminal, norm: Array | None) -> None:
        """`norm` is the reduced Q; None weighs each scaled input alike."""
        self._equations = equations
        self._terminal = terminal
        self.base = equations.layout.split(np.eye(equations.layout.linear)).plan
        self.ends = terminal.rows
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
        self.fixed: Form | None = self._form

    def end_residual(self, of_plan: Array, of_state: Array) -> tuple[Array, Array]:
        """Return a measure of the base plan's end for each unit of g, and the g that it needs."""
        equations = self._equations
        end = (
            of_plan @ equations.plan_error + of_state @ self._terminal.power @ equations.state_error
        )
        residual = np.vstack([self.residual, end])
        return np.eye(len(residual))[-len(end) :], residual

    def floored(self, hessian: Matrix, algebra: Algebra = NUMPY) -> Matrix:
        return hessian

    def form(self, hessian: Matrix, floored: Matrix, algebra: Algebra = NUMPY) -> Form:
        return self._form


class PlanCost:
    """The true cost of the plan, about the target zˢ of its last sample:

        Σ ½‖z_k - zˢ‖² in the cost's Hessian  +  Σ ½‖u_k - u_(k-1)‖² in the move weight
        + Σ (∇L_k(zˢ) - ∇L_μ(zˢ))ᵀ z_k  +  Σ rᵀ w_k

    The third term is a preview's. In the last, r is the cost's gradient along the steady states,
    which is not zero where a limit holds the target. Without it the plan would hurry to that target
    even from a better place, and close a saturated valve to do so.

    So g is the state and the last input, less their values at rest; the estimate, if the
    plan is smoothed; the forecast; the gradients' differences, signal by signal; and r. With a
    preview, the last two are in the form's `unit`. Without one, r is `Target.multipliers`.
    """

    fixed: Form | None = None

    def __init__(self, equations: Equations, terminal: Terminal, terms: PlanTerms) -> None:
        prediction = equations.prediction
        A, B, C, D = prediction.dynamics
        m = prediction.m
        depth = equations.grid.horizon + 1
        self._prediction = prediction
        self._terminal = terminal
        self._terms = terms
        self._depth = depth
        self._spread = equations.grid.spread(m)
        s = equations.layout.split(np.eye(equations.layout.linear))
        self.base = np.tile(s.target, (len(equations.grid.nodes), 1))  # the target's input, held
        self.ends = terminal.rows
        self.multipliers = terms.multipliers
        self.previewed = terms.previewed and terms.previewed * len(C) + m

        forecast = s.forecast[: terms.previewed * prediction.disturbances]
        estimate = s.estimate[: terms.smoothing.shape[2]]
        parts = equations.state_error, equations.previous_error, estimate, forecast
        self.residual = np.vstack(parts)
        sizes = [*map(len, parts), self.previewed + self.multipliers]
        state, previous, estimate, self._forecast, *_ = np.split(
            np.eye(sum(sizes)), np.cumsum(sizes)[:-1]
        )
        # For each unit of g: the state at the end of the horizon, and z at each planned sample.
        self.end_state = np.linalg.matrix_power(A, equations.grid.horizon) @ state
        unforced = observability(A, C, depth).reshape(depth * len(C), len(A)) @ state
        if len(forecast):
            disturbed = prediction.dynamics._replace(B=B[:, m:], D=D[:, m:])
            acting = self._forecast[: -prediction.disturbances]
            self.end_state += reachability(A, disturbed.B, depth - 1) @ acting
            unforced += toeplitz(disturbed, depth) @ self._forecast
        self._forced = toeplitz(prediction.planned, depth) @ self._spread
        self._samples = np.hstack([self._forced, unforced[:, : len(self.residual)]])
        self.required = terminal.of_end @ self.end_state
        if len(previous):
            later = terms.smoothing @ estimate
            of_g = np.concatenate([previous[None], later])[..., : len(self.residual)]
            inputs = np.pad(of_g, ((0, 0), (0, 0), (self._forced.shape[1], 0)))
            inputs[1:] += self._samples.reshape(depth, len(C), -1)[:, :m]
            self._moves = np.diff(inputs, axis=0)
        if terms.bandwidth:
            self._damping = np.append(np.zeros(m), terms.bandwidth.damping_times)
            self._later = self._rates_and_tail(terms.bandwidth)

    def end_residual(self, _of_plan: Array, of_state: Array) -> tuple[Array, Array]:
        """As `SmallestCorrection`'s."""
        return of_state @ self.end_state, self.residual

    def floored(self, hessian: Matrix, algebra: Algebra = NUMPY) -> Matrix:
        return self._terms.floor.under(hessian, algebra)

    def form(self, hessian: Matrix, floored: Matrix, algebra: Algebra = NUMPY) -> Form:
        """Along a preview, the Hessian may be one for each sample."""
        size = self._forced.shape[1]
        both = self._quadratic(floored, algebra)
        stands_for = self._spread.sum(axis=0)  # how many samples, for each node
        unit = algebra.total(algebra.diag(both[:, :size]) / stands_for) / len(self._spread)
        plan_hessian = both[:, :size] / unit
        of_residual = both[:, size:] / unit
        m = self._prediction.m
        held = self._spread.T @ np.tile(np.eye(m), (self._depth, 1))
        if self.previewed:
            of_forecast, of_gradients = self._along_preview(hessian, floored)
            of_residual[:, of_residual.shape[1] - len(self._forecast) :] += of_forecast / unit
            coupling = np.hstack([of_residual, of_gradients, held])
        elif self.multipliers:
            steady = self._terms.floor.steady
            curvatures = algebra.diag(algebra.diag(steady.T @ floored @ steady))
            coupling = algebra.beside(of_residual, -held @ curvatures / unit)
        else:
            coupling = of_residual
        free = self._terminal.free
        least = self._terminal.rows.T @ self.required
        along = free.T @ plan_hessian
        change = algebra.solve(along @ free, along @ least + free.T @ coupling)
        return Form(least - free @ change, plan_hessian, coupling, unit)

    def _quadratic(self, floored: Matrix, algebra: Algebra) -> Matrix:
        """Return the Hessian of the first two terms, and beside it their coupling."""
        size = self._forced.shape[1]
        both = self._forced.T @ algebra.blockwise(floored, self._samples)
        last = floored[-1] if algebra is NUMPY and floored.ndim == 3 else floored
        m = self._prediction.m
        if (weight := self._terms.move_weight) is not None:
            weighed = (weight @ self._moves).reshape(self._depth * m, -1)
            both = both + self._moves.reshape(self._depth * m, -1)[:, :size].T @ weighed
        if self._terms.smoothing.size:  # the last input stands for all the time after the plan
            moves = self._depth * self._moves[:-1].reshape((self._depth - 1) * m, -1)
            both = both + moves[:, :size].T @ algebra.blockwise(last[:m, :m], moves)
        if self._terms.bandwidth:
            both = both + self._damping_and_tail(last, algebra)
        return both

    def _rates_and_tail(self, bandwidth: Bandwidth) -> Array:
        """Return the outputs' rates and the tail's samples, for each of (modes' mix, change, g)."""
        A, B, C, _ = self._prediction.planned
        mix = MODES * self._prediction.m
        z = self._samples.reshape(self._depth, len(C), -1)
        rates = self._damping[:, None] * np.diff(z, axis=0)
        unforced = A @ self.end_state[:, : len(self.residual)]
        state = np.hstack([reachability(A, B, self._depth) @ self._spread, unforced])
        tail = tail_samples(self._prediction, bandwidth.settling, self._damping)
        tail = np.concatenate([tail[..., :mix], tail[..., mix:] @ state], axis=2)
        samples = np.concatenate([np.pad(rates, ((0, 0), (0, 0), (mix, 0))), tail])
        return samples.reshape(-1, samples.shape[2])

    def _damping_and_tail(self, hessian: Matrix, algebra: Algebra) -> Matrix:
        """Return what they add to the quadratic, with the best mix of the tail's modes."""
        mix = MODES * self._prediction.m
        unknowns = self._later[:, : mix + self._forced.shape[1]]
        both = unknowns.T @ algebra.blockwise(hessian, self._later)
        best_mix = algebra.solve(both[:mix, :mix], both[:mix, mix:])
        return both[mix:, mix:] - both[mix:, :mix] @ best_mix

    def _along_preview(self, hessian: Array, floored: Array) -> tuple[Array, Array]:
        """Return the coupling to the forecast that the floor adds, and that to the gradients."""
        steady = self._terms.floor.steady
        signals, m = steady.shape
        depth = self._depth
        # The floor draws each input to its own sample's best steady state, and not to the last's.
        raised = floored - hessian
        drawn = raised @ steady @ np.linalg.pinv(steady.T @ floored @ steady) @ steady.T
        shifted = (drawn @ hessian - raised) @ self._prediction.rest[1][:, m:]
        by_sample = self._forced.reshape(depth, signals, -1).swapaxes(1, 2)
        of_forecast = by_sample @ shifted
        of_gradients = by_sample @ (np.eye(signals) + drawn)
        if self._terms.bandwidth and self._terms.bandwidth.follows:
            rates = self._damping**2 * np.diff(by_sample, axis=0)
            of_gradients[1:] += rates
            of_gradients[:-1] -= rates
        return np.hstack(of_forecast), of_gradients.transpose(1, 2, 0).reshape(-1, signals * depth)
