"""Algorithm 1 of Nonhoff and Müller, to read beside the paper (arXiv 2204.13680)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._api.controller import DataDrivenOCOController
from ._base.checks import Array, measurement, number, sample, start_input, whole_number
from ._behavior.manifold import SteadyState
from ._costs.general import Cost, check_is_cost, matched
from ._data.record import Record
from ._design.plan.weights import Weights
from ._paper import assumptions
from ._paper.algebra import null_space, pinv, range_projector, weighted_pinv
from ._paper.qp import beta_qp
from ._step.plan.own_constraints import PlanConstraints


class Algorithm1:
    """The paper's algorithm on the Hankel coefficients themselves, and nothing else.

    Each equation is a method, which a subclass may replace. `DataDrivenOCOController` with the same
    options gives the same inputs far more quickly, and also takes noisy records and limits.

    Parameters
    ----------
    record : Record
        A noise-free experiment on a stable linear plant, persistently exciting of order 3n + μ + 1.
    order, horizon, step_size : int, int, float
        The paper's n, μ and γ.
    weights : Weights or array_like, optional
        The paper's Q. By default `U`, with each input over its standard deviation in the record.
    solver : {"pinv", "casadi"}
        Equation (9) by the weighted pseudoinverse, or as a QP at every step.
    plan_constraints : callable, optional
        Further constraints of that QP. It takes the planned ``u`` and ``y``, as CasADi symbols of
        shape (signal, μ + 1), and returns a list of convex comparisons.

    Attributes
    ----------
    U, Y, H_alpha, H_beta, S, Q : ndarray
        The paper's matrices.
    projection : ndarray
        ``I - S†S``, onto the steady states.
    alpha, beta, noise_estimate, input : ndarray
        The last step's α, β, ê and u.
    target : SteadyState
        Its zˢ.
    behavior, manifold : Behavior, SteadyStateManifold
        What the record says of the plant, to cross-check. No step uses them.

    Examples
    --------
    >>> import control
    >>> plant = control.ss(0.9, 0.2, 1, 0, dt=1)
    >>> paper = dd.Algorithm1(dd.collect(plant, 40, seed=0), order=1, horizon=3, step_size=0.5)
    >>> paper.H_alpha.shape, paper.H_beta.shape
    ((7, 35), (5, 35))
    >>> run = dd.closed_loop_response(plant, paper, dd.QuadraticCost(output_target=1), 40)
    >>> run.outputs[:, -1].round(6).tolist()
    [1.0]
    """

    def __init__(
        self,
        record: Record,
        order: int,
        horizon: int,
        step_size: float,
        weights: Weights | ArrayLike | None = None,
        *,
        solver: str = "pinv",
        plan_constraints: PlanConstraints | None = None,
    ) -> None:
        self.order = n = whole_number(order, "order")
        self.horizon = mu = whole_number(horizon, "horizon")
        self.step_size = number(step_size, "step_size")
        self.record = record
        self._weights = weights
        self._plan_constraints = plan_constraints
        self.behavior = assumptions.checked_record(record, n, mu)
        self.manifold = self.behavior.manifold
        self.m = m = len(record.inputs)
        self.p = p = len(record.outputs)

        self.U, self.Y = record.hankel(2 * n + mu + 1)
        U, Y = self.U_rows, self.Y_rows
        self.H_alpha = np.vstack([U(1, n), U(n + 1, 2 * n + mu + 1), Y(1, n)])
        self.H_beta = np.vstack(
            [U(1, n), U(n + mu + 1, 2 * n + mu + 1), Y(1, n), Y(n + mu + 1, 2 * n + mu)]
        )
        self.Q = assumptions.weight_matrix(weights, self.U, self.Y, self.behavior)

        # Lemma 1: (u, y) is a steady state if, held for n + 1 samples, it is a trajectory.
        H = np.vstack(record.hankel(n + 1))
        held = np.vstack([np.eye(m, m + p)] * (n + 1) + [np.eye(p, m + p, m)] * (n + 1))
        self.S = (range_projector(H) - np.eye(len(H))) @ held
        steady_states = null_space(self.S, dimension=m)
        self.projection = steady_states @ steady_states.T

        self._H_alpha_pinv = pinv(self.H_alpha)
        self._H_beta_weighted_pinv = weighted_pinv(self.H_beta, self.Q)
        self._qp = beta_qp(self, solver, plan_constraints)
        assumptions.check_horizon(self, steady_states)
        self.reset()

    def U_rows(self, first: int, last: int) -> Array:
        """Return the paper's ``U^{first:last}``: those block rows, counted from 1."""
        return self.U[(first - 1) * self.m : last * self.m]

    def Y_rows(self, first: int, last: int) -> Array:
        """Return the paper's ``Y^{first:last}``."""
        return self.Y[(first - 1) * self.p : last * self.p]

    def reset(self, input: ArrayLike | None = None) -> Array:
        """Start again with the plant at rest under `input`, by default zero, and return that."""
        n, mu = self.order, self.horizon
        u = start_input(0.0 if input is None else input, self.record.input_labels)
        self.input = u
        self.target = SteadyState(u.copy(), self.manifold.gain @ u)
        self.plan = np.tile(u, mu + 1)
        self.past_inputs = np.tile(u, n)
        self.past_outputs = np.tile(self.target.outputs, n)
        self.noise_estimate = np.zeros(self.p)
        self.alpha = Algorithm1.alpha_step(self, self.past_inputs, self.past_outputs)
        self.beta = np.zeros_like(self.alpha)
        return u.copy()

    def estimate_noise(self, y: Array) -> Array:
        """Equation (5): return ê, the reading less its prediction."""
        n = self.order
        return y - self.Y_rows(n + 1, n + 1) @ (self.alpha + self.beta)

    def alpha_step(self, past_inputs: Array, past_outputs: Array) -> Array:
        """Equation (6): return α, the trajectory from this past under the shifted plan."""
        shifted_plan = self.plan[self.m :]
        at_rest = np.tile(self.target.inputs, self.order + 1)
        known = np.concatenate([past_inputs, shifted_plan, at_rest, past_outputs])
        return self._H_alpha_pinv @ known

    def predict(self, alpha: Array) -> Array:
        """Equation (7): return ẑ, the (u, y) that α reaches μ steps ahead."""
        ahead = self.order + self.horizon + 1
        return np.concatenate([self.target.inputs, self.Y_rows(ahead, ahead) @ alpha])

    def gradient_step(self, z_hat: Array, cost: Cost) -> Array:
        """Equation (8): return zˢ, the steady state nearest to one step down the cost."""
        gradient = np.ravel(cost.gradient(z_hat[: self.m], z_hat[self.m :]))
        return self.projection @ (z_hat - self.step_size * gradient)

    def beta_step(self, alpha: Array, z_s: Array) -> Array:
        """Equation (9): return β, the correction of least ‖Qβ‖ that brings α to rest at zˢ."""
        n, mu, m, p = self.order, self.horizon, self.m, self.p
        inputs_left = np.tile(z_s[:m], n + 1) - self.U_rows(n + mu + 1, 2 * n + mu + 1) @ alpha
        outputs_left = np.tile(z_s[m:], n) - self.Y_rows(n + mu + 1, 2 * n + mu) @ alpha
        g = np.concatenate([np.zeros(m * n), inputs_left, np.zeros(p * n), outputs_left])
        return self._qp.solve(g, alpha) if self._qp else self._H_beta_weighted_pinv @ g

    def step(self, y: ArrayLike, cost: Cost, *, applied: Any = None) -> Array:
        """Take the reading under `input` and that sample's cost, and return the next input.

        NaN is a lost reading, for which the prediction stands in. `applied`, which a rig passes
        when it cuts an input short, is refused. After a ValueError, the algorithm is as it was.
        """
        n, mu, m, p = self.order, self.horizon, self.m, self.p
        check_is_cost(cost)
        y = measurement(y, self.record.output_labels, "y")
        y = np.where(np.isnan(y), self.Y_rows(n + 1, n + 1) @ (self.alpha + self.beta), y)
        assumptions.check_applied(applied, self.input)

        noise = self.estimate_noise(y)
        past_inputs = np.append(self.past_inputs[m:], self.input)
        past_outputs = np.append(self.past_outputs[p:], y - noise)
        alpha = self.alpha_step(past_inputs, past_outputs)
        z_s = self.gradient_step(self.predict(alpha), matched(cost, self.record))
        z_s = assumptions.checked_target(z_s, self)
        beta = self.beta_step(alpha, z_s)
        plan = self.U_rows(n + 1, n + mu + 1) @ (alpha + beta)  # equation (10)
        u = sample(plan[:m], self.record.input_labels, "the next input")  # equation (11)

        self.past_inputs, self.past_outputs = past_inputs, past_outputs
        self.noise_estimate, self.alpha, self.beta = noise, alpha, beta
        self.target, self.plan, self.input = SteadyState(z_s[:m], z_s[m:]), plan, u
        return u.copy()

    def to_controller(self) -> DataDrivenOCOController:
        """Return the controller with these options, at its start: to save, export or analyse."""
        if type(self) is not Algorithm1 or self._plan_constraints:
            raise ValueError("Only the paper's own steps have a controller. Use `Algorithm1`.")
        options = {name: getattr(self, name) for name in ("order", "horizon", "step_size")}
        return DataDrivenOCOController(self.behavior, weights=self._weights, **options)

    def __repr__(self) -> str:
        options = f"n = {self.order}, μ = {self.horizon}, γ = {self.step_size:g}"
        return f"<{type(self).__name__}: {options}, on {self.U.shape[1]} Hankel columns>"
