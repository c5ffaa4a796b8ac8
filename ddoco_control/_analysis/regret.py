"""Theorem 2: the bound on the regret, with the constants of the paper's appendix."""

import copy
from dataclasses import dataclass, field, fields
from typing import Any

import control
import numpy as np

from .._base.checks import Array
from .._base.plotting import finish, literal, panels, time_label
from .._base.text import as_text
from .._costs.general import expand
from .._data.hankel import compress, flat, windows
from .._data.systems import sampled
from .._design.design import Design
from .._design.options import TABLE
from .._design.plan.weights import Weights
from .._model.dynamics import Dynamics, free_run, minimal, observability, spectral_radius
from .loop import Designed, true_dynamics
from .model_check import check_against_model
from .response import ClosedLoopResponse


@dataclass(frozen=True, repr=False)
class RegretBound:
    """The result of `regret_bound`: ``bound = C_mu + C_zeta * path_length + C_e * E_0``.

    Attributes
    ----------
    regret, bound : float
        The run's regret, and Theorem 2's bound on it.
    path_length : float
        How far the optimal steady state moved, starting from the controller's first target.
    E_0 : float
        The error of the noise estimates over the first n samples.
    C_mu, C_zeta, C_e, C_beta, C_1, C_2, kappa : float
        The appendix's constants.
    alpha_z, l_z, L_z : float
        The costs' strong convexity, smoothness and Lipschitz constant, where the run went.
    c, decay : float
        The true plant's ``‖Aᵗ‖ ≤ c decayᵗ``.
    """

    regret: float
    bound: float
    path_length: float
    E_0: float
    C_mu: float
    C_zeta: float
    C_e: float
    C_beta: float
    C_1: float
    C_2: float
    kappa: float
    alpha_z: float
    l_z: float
    L_z: float
    c: float
    decay: float
    _curves: tuple[Array, Array, Array, float | bool] = field(
        compare=False
    )  # time, regret, bound, dt

    def plot(
        self, *, ax: Any = None, label: str | None = None, time_unit: str | None = None
    ) -> control.ControlPlot:
        """Plot the regret and its bound as the run goes on. The arguments are a response's."""
        axes = panels(ax, 1, "one", kind="regret")
        time, regret, bound, dt = self._curves
        name = f", {literal(label)}" if label else ""
        lines = axes[0].plot(time, regret, label=f"regret{name}")
        lines += axes[0].plot(
            time, bound, "--", color=lines[0].get_color(), label=f"Theorem 2{name}"
        )
        axes[0].set_yscale(
            "symlog", linthresh=10 ** np.floor(np.log10(np.abs(regret).max() / 10 + 1e-12))
        )
        axes[0].set(xlabel=time_label(dt, time_unit), ylabel="Cumulative cost")
        return finish(axes, [lines])

    def __repr__(self) -> str:
        rows = [(f.name, f"{getattr(self, f.name):.4g}") for f in fields(self)[:-1]]
        loose = f", {self.bound / self.regret:.2g} times the regret" if self.regret > 0 else ""
        return as_text(f"Theorem 2: the bound is {self.bound:.3g}{loose}", rows)


def regret_bound(response: ClosedLoopResponse, controller: Any, plant: Any) -> RegretBound:
    """Evaluate Theorem 2 for a run.

    Parameters
    ----------
    response : ClosedLoopResponse
        A run of Algorithm 1 from rest, with any measurement noise and no process noise.
    controller : Algorithm1 or DataDrivenOCOController
        The one that was run.
    plant : control.StateSpace or control.TransferFunction
        The true plant.

    Returns
    -------
    RegretBound

    Raises
    ------
    ValueError
        With the reason, if the theorem does not cover the run.
    """
    if isinstance(response, ClosedLoopResponse):
        response = copy.copy(response)
        response.origin = response.origin._replace(controller=_designed(response.origin.controller))
    controller = _designed(controller)
    _check_covered(response, controller, plant)
    design = controller.snapshot.design
    ran = response.origin.controller
    n = controller.order
    mu = controller.horizon
    gamma = float(controller.step_size or 0)
    visited = np.vstack([response.u, response.y])
    optimal = np.vstack([response.optimal_inputs, response.optimal_outputs])
    alpha, smooth, lipschitz = _cost_constants(response, [visited, optimal], design)
    if not alpha > 1e-12 * smooth:
        _refuse("a cost is not strongly convex", "Give every input and output a positive weight")
    if gamma > 2 / (alpha + smooth) * (1 + 1e-9):
        _refuse(
            f"`step_size` = {gamma:g} is above 2/(α + l) = {2 / (alpha + smooth):.4g}",
            "Use a smaller one",
        )

    kappa = max(1 - alpha * gamma, 0.0)
    weighted_inverse, planned_inputs, C_1 = _hankel_norms(design)
    C_beta = weighted_inverse * np.sqrt(n + 1) * (1 + kappa) / (1 - kappa)
    C_2 = C_1 * planned_inputs * (mu + 1) * C_beta
    C_zeta = lipschitz * (planned_inputs * (mu + 1) * C_beta + C_2 + 1 / (1 - kappa) + mu + 1)
    plant = sampled(plant, design.record.dt)
    true = Dynamics(plant.A, plant.B, plant.C, plant.D)
    A, _, C, _ = least if len((least := minimal(true)).A) < len(true.A) else true
    c, decay = _decay_bound(A)
    conditioning = np.linalg.cond(observability(A, C, n).reshape(-1, len(A))) if len(A) else 0.0
    C_e = lipschitz * C_1 * conditioning * c / (1 - decay)

    # A run has no samples before its first, so its first n stand for the initialisation, and
    # count towards C_μ. A lost reading hides ê, so the error is taken from the prediction itself.
    E_0 = float(np.linalg.norm(_first_errors(response, n)))
    path = np.cumsum(
        np.linalg.norm(np.diff(optimal, prepend=np.concatenate(ran.target)[:, None]), axis=0)
    )
    opening = response.regret[np.minimum(np.arange(len(path)), mu + n - 1)]
    bound = opening + C_zeta * path + C_e * E_0
    return RegretBound(
        regret=response.regret[-1], bound=bound[-1], path_length=path[-1], E_0=E_0,
        C_mu=opening[-1], C_zeta=C_zeta, C_e=C_e, C_beta=C_beta, C_1=C_1, C_2=C_2, kappa=kappa,
        alpha_z=alpha, l_z=smooth, L_z=lipschitz, c=c, decay=decay,
        _curves=(response.t, response.regret, bound, response.origin.dt),
    )  # fmt: skip


def _designed(controller: Any) -> Any:
    """An `Algorithm1` is judged by the controller that equals it."""
    if not hasattr(controller, "to_controller"):
        return controller
    if controller.beta.any():
        _refuse("the algorithm did not start at rest", "Call `reset()` before the run")
    twin = controller.to_controller()
    twin.reset(controller.input)
    return twin


def _refuse(reason: str, remedy: str) -> None:
    raise ValueError(f"Theorem 2 does not cover this run: {reason}. {remedy}.")


def _check_covered(response: Any, controller: Any, plant: Any) -> None:
    if not isinstance(response, ClosedLoopResponse):
        raise ValueError("The first argument must be the result of `closed_loop_response`.")
    ran = response.origin.controller
    if not isinstance(controller, Designed) or not isinstance(ran, Designed):
        _refuse("it is about Algorithm 1", "Run `Algorithm1`")
    design = controller.snapshot.design
    settings = design.settings
    record = design.record
    if not controller.behavior.exact:
        _refuse("the record is noisy", "Use an exact, noise-free record")
    extensions = {
        "limits": settings.bounds, "replan": settings.replan, "feedback": settings.feedback,
        "peak_sensitivity": settings.peak_sensitivity, "fallback": settings.fallback is not None,
        "stabilizer": settings.stabilizer, "disturbances": record.disturbance_labels,
        "preview": response.origin.previewed,
    }  # fmt: skip
    if used := [f"`{name}`" for name, value in extensions.items() if value]:
        _refuse(f"it uses {' and '.join(used)}, which the paper does not have", "Run without")
    if settings.step_size is None:
        _refuse("the step is scaled by the cost's Hessian", "Give a `step_size`, the paper's γ")
    theirs = ran.snapshot.design
    compared = TABLE.keys() - {"solver", "chosen", "limits"}
    same = [(getattr(settings, name), getattr(theirs.settings, name)) for name in compared]
    # A record that was simulated again on another machine differs in its last digits.
    ours = record.outputs
    other = theirs.record.outputs
    alike = ours.shape == other.shape and np.allclose(
        ours, other, rtol=0, atol=1e-12 * np.nanmax(abs(ours)), equal_nan=True
    )
    if theirs.settings.bounds or not (alike and all(np.array_equal(*pair) for pair in same)):
        _refuse("another controller made it", "Pass the one that was run")
    errors = np.vstack([theirs.equations.plan_error, theirs.equations.state_error])
    if np.abs(errors @ ran.snapshot.state.linear).max() > 1e-9:
        _refuse("the controller did not start at rest", "Call `reset()` before the run")
    if not check_against_model(controller, plant).passed:
        _refuse("the plant is not the recorded one", "See `check_against_model`")
    model = design.identified.model
    signals = np.vstack([response.u, response.y]) / model.scale[:, None]
    unexplained = (
        free_run(true_dynamics(controller.behavior.identification, plant), signals)
        - signals[len(response.u) :]
    )
    if np.abs(unexplained).max() > 1e-8 * (1 + np.abs(signals).max()) or np.isnan(
        response.regret[-1]
    ):
        _refuse(
            "it had process noise, or was made on another plant",
            "Run this plant with measurement noise only",
        )


def _first_errors(response: ClosedLoopResponse, n: int) -> Array:
    """Return ê - e over the first n samples, by replaying them with the true outputs."""
    replay = response.origin.controller.__copy__()
    errors = []
    for y, cost in zip(response.y.T[:n], response.origin.costs, strict=False):
        replay.step(y, cost)
        errors.append(replay.noise_estimate)
    return np.array(errors)


def _cost_constants(
    response: ClosedLoopResponse, paths: list[Array], design: Design
) -> tuple[float, float, float]:
    least = np.inf
    most = 0.0
    steepest = 0.0
    for path in paths:
        for cost, z in zip(response.origin.costs, path.T, strict=True):
            gradient, hessian = expand(cost, z, design.prediction.m, design.prediction.scale)
            curvatures = np.linalg.eigvalsh(hessian)
            least = min(least, curvatures[0])
            most = max(most, curvatures[-1])
            steepest = max(steepest, float(np.linalg.norm(gradient)))
    return least, most, steepest


def _hankel_norms(design: Design) -> tuple[float, float, float]:
    """Return ‖Q̃‖, ‖U^{n+1:n+μ+1}‖ and ‖Y^{n+μ+1} H_α†‖, with each rank counted."""
    prediction = design.prediction
    n = design.settings.order
    mu = design.settings.horizon
    weights = design.settings.weights
    m = prediction.m
    signals = prediction.m + prediction.p
    depth = 2 * n + mu + 1
    blocks = map(
        flat, windows([piece * prediction.scale[:, None] for piece in design.pieces()], depth)
    )
    if isinstance(weights, np.ndarray):
        hankel = np.vstack(list(blocks)).T
    else:  # other weights see β through H alone, or through its length, so H may be compressed
        hankel = compress(blocks, signals * depth)[0]
    columns = hankel.shape[1]
    U, Y = np.split(hankel.reshape(depth, signals, columns), [m], axis=1)

    def rows(*parts: Array) -> Array:
        return np.vstack([part.reshape(-1, columns) for part in parts])

    def inverse(matrix: Array, rank: int) -> tuple[Array, Array]:
        left, sizes, right = np.linalg.svd(matrix)
        return right[:rank].T / sizes[:rank] @ left[:, :rank].T, right[rank:].T

    if weights is None:
        Q = rows(U / prediction.scale[:m, None])
    elif isinstance(weights, Weights):
        Q = rows(weights.beta * np.eye(columns), weights.inputs * U, weights.outputs * Y)
    else:
        Q = weights
    beta, free = inverse(
        rows(U[:n], U[n + mu :], Y[:n], Y[n + mu : -1]), m * (2 * n + 1) + 2 * prediction.n
    )
    kept = int((np.linalg.svd(Q @ free, compute_uv=False) > 1e-10 * np.linalg.norm(Q, 2)).sum())
    beta = beta - free @ inverse(Q @ free, kept)[0] @ Q @ beta
    ahead = Y[n + mu] @ inverse(rows(U, Y[:n]), m * depth + prediction.n)[0]
    first, second, third = (
        float(np.linalg.norm(x, 2)) for x in (beta, rows(U[n : n + mu + 1]), ahead)
    )
    return first, second, third


def _decay_bound(A: Array) -> tuple[float, float]:
    """Return the c and λ with ‖Aᵗ‖ ≤ c λᵗ that make c / (1 - λ) least, among a few."""
    if not len(A):
        return 1.0, 0.0
    radius = spectral_radius(A)
    found = []
    for decay in radius + (1 - radius) * np.array([0.1, 0.3, 0.6]):
        # Once a power of A/λ has norm at most 1, no later one exceeds those before it.
        power = A / decay
        c = 1.0
        while (size := float(np.linalg.norm(power, 2))) > 1:
            power = power @ A / decay
            c = max(c, size)
        found.append((c, float(decay)))
    return min(found, key=lambda pair: pair[0] / (1 - pair[1]))
