"""A CasadiCost, and the gains that vary with its Hessian, as CasADi functions for generated C."""

from typing import Any

import casadi

from .._control.planning.planner import PlanGains
from .._control.running.algorithm import Algorithm
from .._control.running.tables import planner_matrices
from .._costs.symbolic import CompiledCost
from .._solvers.algebra import Algebra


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


def functions(algorithm: Algorithm, cost: CompiledCost, prefix: str) -> dict[str, casadi.Function]:
    """Return what interface.c calls, by name."""
    signals = len(algorithm.prediction.scale)
    found = {}

    def add(name: str, arguments: list[Any], result: Any) -> casadi.Function:
        found[name] = casadi.Function(f"{prefix}_{name}", arguments, [casadi.densify(result)])
        return found[name]

    z = casadi.MX.sym("z", signals)
    parameters = casadi.MX.sym("parameters", cost.sizes[2])
    parts = casadi.vertsplit(
        cost.expansion(z, parameters), [0, 1, 1 + signals, 1 + signals + signals**2]
    )
    for name, part in zip(("value", "gradient", "hessian"), parts, strict=True):
        function = add(name, [z, parameters], part)
        found[name] = function.expand() if cost.expansion.is_a("SXFunction") else function
    if cost.fixed_hessian:
        return found
    hessian = casadi.MX.sym("hessian", signals, signals)
    if algorithm.planner.objective.replans:
        gains = PlanGains(algorithm.planner, hessian, CASADI)
        add(
            "planner_gains",
            [hessian],
            CASADI.stack(hessian, gains.sizes, planner_matrices(algorithm, gains)),
        )
    return found
