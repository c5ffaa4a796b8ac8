"""A CasadiCost, and the gains that vary with its Hessian, as CasADi functions for generated C."""

from typing import Any

import casadi

from ..._costs.symbolic import CompiledCost
from ..._numerics.algebra import Algebra
from ..._step.algorithm import Algorithm
from ..._step.kernel.tables import planner_matrices
from ..._step.plan.planner import PlanGains


def _c_routine(name: str, matrix: Any) -> Any:
    """Call one of factor.c's routines. Their loops would be megabytes as expressions."""
    size = matrix.shape[0]
    if not size:
        return matrix
    dense = [casadi.Sparsity.dense(size, size)]
    body = f"{name}({size}, matrix, result);"
    routine = casadi.Function.jit(
        f"call_{name}", body, ["matrix"], ["result"], dense, dense, {"jit": False}
    )
    return routine(casadi.densify(matrix))


def _solve(matrix: Any, right: Any) -> Any:
    whitening = _c_routine("whiten", matrix)
    return whitening @ (whitening.T @ right)


CASADI = Algebra(
    stack=lambda *parts: casadi.veccat(*map(casadi.densify, parts)),
    beside=casadi.horzcat,
    maximum=casadi.fmax,
    total=casadi.sum1,
    largest=casadi.mmax,
    outer=lambda left, right: left @ right.T,
    diag=casadi.diag,
    blockwise=lambda block, rows: casadi.reshape(
        block @ casadi.reshape(casadi.DM(rows), block.shape[0], -1), *rows.shape
    ),
    whiten=lambda matrix: _c_routine("whiten", matrix),
    solve=_solve,
)


def cost_functions(cost: CompiledCost) -> dict[str, casadi.Function]:
    """Return the value, the gradient and the Hessian, by the names that interface.c calls."""
    signals = sum(cost.sizes[:2])
    z = casadi.MX.sym("z", signals)
    parameters = casadi.MX.sym("parameters", cost.sizes[2])
    ends = [0, 1, 1 + signals, 1 + signals + signals**2]
    parts = casadi.vertsplit(cost.expansion(z, parameters), ends)
    found = {}
    for name, part in zip(("value", "gradient", "hessian"), parts, strict=True):
        function = casadi.Function(f"kernel_{name}", [z, parameters], [casadi.densify(part)])
        found[name] = function.expand() if cost.expansion.is_a("SXFunction") else function
    return found


def planner_gains(algorithm: Algorithm, name: str) -> casadi.Function | None:
    """Return the planner's gains as a function of the Hessian, if they depend on it."""
    if algorithm.planner.objective.fixed:
        return None
    signals = len(algorithm.equations.prediction.scale)
    hessian = casadi.MX.sym("hessian", signals, signals)
    gains = PlanGains(algorithm.planner, hessian, CASADI)
    packed = CASADI.stack(hessian, gains.sizes, planner_matrices(algorithm, gains))
    return casadi.Function(name, [hessian], [casadi.densify(packed)])
