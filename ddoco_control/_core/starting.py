"""The state in which a controller starts: at rest, or from the latest samples."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import brentq

from .._checks import Array
from .._data.record import Record
from .._identify.dynamics import best_states, observability, states_of
from .algorithm import Algorithm
from .state import Parts, Start, State
from .weights import Coefficients


def at_rest(algorithm: Algorithm, u: Array | None) -> State:
    """Start at rest under `u`. None is the operating point, with no word of the plant's state."""
    loop, m = algorithm.loop, algorithm.loop.m
    resting, steady = (part[:, :m] for part in loop.rest)
    held = np.zeros(m)
    if u is not None:
        wanted, per_unit = (u - loop.origin[:m]) / loop.scale[:m], steady[:m] / loop.scale[:m, None]
        left, sizes, right = np.linalg.svd(per_unit)
        held = right.T @ (
            np.divide(1, sizes, where=sizes > 1e-8, out=np.zeros(m)) * (left.T @ wanted)
        )
        if np.abs(per_unit @ held - wanted).max() > 1e-6 * (1 + np.abs(wanted).max()):
            raise ValueError(
                f"The plant integrates, so it cannot rest under the input {u}. Start with "
                "`reset()`, or from `past`."
            )
    x = resting @ held
    unseen = np.repeat([algorithm.design.settings.feedback > 0, True], [loop.p, loop.loads])
    start = Start(unseen.astype(float), float(u is None), np.zeros(m + loop.p))
    stabilizer = x[loop.n - len(loop.stabilizer.A) :]
    parts = _parts(algorithm, x, held, np.zeros(loop.loads), stabilizer)
    return _state(algorithm, parts, loop.origin[:m] if u is None else u, start)


def from_past(algorithm: Algorithm, past: Record, regularization: float | None) -> State:
    """Start on a moving plant, holding its last input."""
    loop, design, m = algorithm.loop, algorithm.design, algorithm.loop.m
    (A, _, C, D), settings = loop.dynamics, design.settings
    needed = max(design.lag if regularization is None else settings.order, 1)
    if len(past) < needed:
        raise ValueError(
            f"`past` is too short to fix the plant's state: it has {len(past)} samples. Give at "
            f"least {needed}."
        )
    past = past if regularization is None else past[-needed:]
    whole = regularization is not None or settings.stabilizer is not None
    if (
        np.isnan(past.inputs).any()
        or np.isnan(past.disturbances).any()
        or whole
        and np.isnan(past.outputs).any()
    ):
        raise ValueError(
            "`past` has missing values that it cannot do without. Cut it to the samples after them."
        )
    z = np.vstack([past.inputs, past.outputs]) - loop.origin[:, None]
    stabilizer = states_of(
        *loop.stabilizer[:2], np.nan_to_num(z[m:]), np.zeros(len(loop.stabilizer.A))
    )
    # With a stabilizer, the plan is what the input holds beyond the stabilizer's share.
    planned = (np.column_stack([z[:m], z[:m, -1]]) - loop.stabilizer.C @ stabilizer) / loop.scale[
        :m, None
    ]
    loads = (past.disturbances - loop.load_origin[:, None]) / loop.load_scale[:, None]
    drive, held, load = np.vstack([planned[:, :-1], loads]), planned[:, -1], loads[:, -1]
    if regularization is None:
        units = loop.scale[:, None]
        seen = observability(A, C / units, len(past))[np.isfinite(z.T)]
        if np.isnan(z).any() and np.linalg.matrix_rank(seen) < loop.n:
            raise ValueError(
                "Too many readings in `past` are lost to fix the plant's state. Give more samples."
            )
        states = best_states(loop.dynamics._replace(C=C / units, D=D / units), drive, z / units)
    else:
        states = _regularized(algorithm, drive, z[m:], regularization)
    parts = _parts(algorithm, states[:, -1], held, load, stabilizer[:, -1])
    errors = np.nan_to_num(z - C @ states[:, :-1] - D @ drive)
    parts = parts._replace(noise=errors[m:, -1])
    lead = np.zeros(m + loop.p)
    if settings.step_size is not None:  # the first step's ẑ^μ lies μ + 1 samples ahead
        lead = (
            C
            @ np.linalg.matrix_power(A, settings.horizon + 1)
            @ algorithm.equations.from_target(parts)[1]
        )
    return _state(
        algorithm, parts, past.inputs[:, -1], Start(np.zeros(loop.p + loop.loads), 0.0, lead)
    )


def _parts(algorithm: Algorithm, x: Array, held: Array, load: Array, stabilizer: Array) -> Parts:
    m, p = algorithm.loop.m, algorithm.loop.p
    plan = np.tile(held, algorithm.equations.horizon + 1)
    return Parts(x, plan, held, np.zeros(m + p), load, stabilizer, np.zeros(p), np.ones(1))


def _state(algorithm: Algorithm, parts: Parts, u: Array, start: Start) -> State:
    loop, bounds, m = algorithm.loop, algorithm.bounds, algorithm.loop.m
    if bounds is not None:
        inside = bounds.start(u)
        shift = np.tile((inside - u) / loop.scale[:m], algorithm.equations.horizon + 1)
        parts, u = parts._replace(plan=parts.plan + shift), inside
    return State(
        algorithm.layout.join(parts), u.copy(), np.zeros((m + loop.p,) * 2), start.pending(), 0
    )


def _regularized(algorithm: Algorithm, drive: Array, y: Array, weight: float) -> Array:
    """Return the states of the paper's second initialisation.

    It minimises ‖Y^{1:n} α - (ỹ - ê)‖ + λ ‖[α; ê]‖ with U α given. The inputs fix all of α that
    matters but a part `a`, which sets the initial state.
    """
    design, loop = algorithm.design, algorithm.loop
    (A, B, C, D), m = loop.dynamics, loop.m
    if design.stabilizer is not None:
        raise ValueError("`regularization` cannot be used with a `stabilizer`. Leave it out.")
    settings = design.settings
    hankel = Coefficients(loop, design.pieces(), settings.order, settings.horizon, design.exact)
    inputs = np.column_stack(
        [drive, np.tile(drive[:, -1:], hankel.depth - drive.shape[1])]
    ).T.ravel()
    known = len(inputs)
    fixed = solve_triangular(hankel.triangle[:known, :known], inputs, lower=True)
    x_fixed, x_per_a = hankel.triangle[known:, :known] @ fixed, hankel.triangle[known:, known:]
    unexplained = (y - C[m:] @ states_of(A, B, drive, x_fixed)[:, :-1] - D[m:] @ drive).T.ravel()
    effect = observability(A, C[m:], y.shape[1]).reshape(y.size, loop.n) @ x_per_a
    left, sizes, right = np.linalg.svd(np.hstack([effect, np.eye(y.size)]), full_matrices=False)
    along = left.T @ unexplained

    # A sum of two norms has its minimum on the path of ridge solutions, where the ridge is
    # λ ‖residual‖ / ‖[α; ê]‖, or at the path's start.
    def imbalance(ridge: float) -> float:
        shrunk = along / (sizes**2 + ridge)
        return float(
            np.hypot(np.linalg.norm(fixed), np.linalg.norm(sizes * shrunk))
            - weight * np.linalg.norm(shrunk)
        )

    ridge, largest = 0.0, 1e12 * sizes[0] ** 2
    if imbalance(0.0) < 0:
        ridge = largest
        if imbalance(largest) > 0:
            ridge = np.expm1(
                brentq(lambda t: imbalance(np.expm1(t)), 0.0, np.log1p(largest), xtol=1e-14)
            )
    a = (right.T @ (sizes * along / (sizes**2 + ridge)))[: loop.n]
    return states_of(A, B, drive, x_fixed + x_per_a @ a)
