"""The step's formulas as CasADi functions, made by running the Python ones on symbols."""

from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np

from .._checks import Array
from .._core.algebra import NUMPY, Algebra, Matrix
from .._core.algorithm import Algorithm
from .._core.objectives import Tuning, yardstick
from .._core.stages import Stage
from .._costs.quadratic import QuadraticCost, quadratic_form
from .._costs.symbolic import CasadiCost

_LARGEST_UNROLLED = 150  # states; beyond this, straight-line code takes too long to compile


def _c_routine(name: str, matrix: Any) -> Any:
    """Call one of runtime.c's factorisations. Their loops would be megabytes as expressions."""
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
    casadi.vertcat,
    casadi.horzcat,
    casadi.fmax,
    casadi.sum1,
    lambda left, right: left @ right.T,
    casadi.diag,
    lambda block, rows: casadi.reshape(
        block @ casadi.reshape(casadi.DM(rows), block.shape[0], -1), *rows.shape
    ),
    lambda matrix: _c_routine("whiten", matrix),
    _solve,
)


class Kernels:
    """The functions that step.c calls, and the tables that it reads."""

    def __init__(self, algorithm: Algorithm, cost: Any, curvature: Array, prefix: str) -> None:
        self._algorithm, self._prefix, loop = algorithm, prefix, algorithm.loop
        self.functions: dict[str, casadi.Function] = {}
        self.sizes: dict[str, int] = {}
        self.tables: dict[str, Array] = {}
        self._add_state_kernels()
        hessian = self._add_cost(cost)
        varying = casadi.MX.sym("hessian", loop.m + loop.p, loop.m + loop.p)
        self._add_descent(hessian, varying)
        self._add_planner(hessian, varying, curvature)
        self._add_linear_step()

    def _add(
        self, name: str, arguments: Sequence[Any], results: Sequence[Any], unroll: bool = True
    ) -> None:
        dense = [casadi.densify(result) for result in results]
        function = casadi.Function(f"{self._prefix}_{name}", list(arguments), dense)
        small = self._algorithm.layout.size <= _LARGEST_UNROLLED
        self.functions[name] = function.expand() if unroll and small else function

    def _add_state_kernels(self) -> None:
        equations, layout, p = (
            self._algorithm.equations,
            self._algorithm.layout,
            self._algorithm.loop.p,
        )
        vector = casadi.MX.sym("vector", layout.size)
        measured, seen, first = (
            casadi.MX.sym(n, p + equations.loop.loads) for n in ("measured", "seen", "first")
        )
        unknown, s = casadi.MX.sym("unknown"), layout.split(vector)
        after = equations.observe(s, measured[:p], measured[p:, :], CASADI)
        self._add(
            "observe",
            [vector, measured],
            [layout.join(after, CASADI), equations.target(after, CASADI)],
        )
        self._add("input", [vector], [equations.input(s)])
        after, complete = equations.admit(s, measured, seen, first, unknown, CASADI)
        self._add(
            "admit",
            [vector, measured, seen, first, unknown],
            [layout.join(after, CASADI), complete],
        )

    def _add_cost(self, cost: Any) -> Array | None:
        """Add the cost's kernels, and return its Hessian if that is constant."""
        m, p = self._algorithm.loop.m, self._algorithm.loop.p
        if type(cost) is QuadraticCost:
            hessian, slope = quadratic_form(cost, m, p)
            z, parameters = casadi.MX.sym("z", m + p), casadi.MX.sym("parameters", p)
            gradient = hessian @ (z - casadi.vertcat(np.zeros(m), parameters)) + np.append(
                slope[:m], np.zeros(p)
            )
            self._add("gradient", [z, parameters], [gradient])
            self.sizes |= {"PARAMETERS": p, "BACKTRACKS": 0}
            return hessian
        if type(cost) is not CasadiCost:
            raise ValueError(
                "C code cannot call a Python cost. Give a QuadraticCost or a CasadiCost."
            )
        compiled = cost._compiled
        hessian = compiled.expand(self._algorithm.loop.origin, m, np.zeros(compiled.sizes[2]))[2]
        z, parameters = casadi.MX.sym("z", m + p), casadi.MX.sym("parameters", compiled.sizes[2])
        expansion, unroll = compiled.expansion(z, parameters), compiled.expansion.is_a("SXFunction")
        for name, part in (
            ("value", slice(1)),
            ("gradient", slice(1, m + p + 1)),
            ("hessian", slice(m + p + 1, None)),
        ):
            self._add(name, [z, parameters], [expansion[part]], unroll)
        newton = self._algorithm.descent.step_size is None
        self.sizes |= {
            "PARAMETERS": compiled.sizes[2],
            "BACKTRACKS": int(newton and not compiled.quadratic),
        }
        return hessian if compiled.fixed_curvature else None

    def _add_descent(self, hessian: Array | None, varying: Any) -> None:
        descent, signals = self._algorithm.descent, varying.shape[0]
        algebra = CASADI if hessian is None and descent.step_size is None else NUMPY
        if algebra is CASADI:
            whitening = _c_routine("whiten_flat", descent.basis.T @ varying @ descent.basis)
            gain = -whitening @ (descent.basis @ whitening).T
        else:
            metric = descent.metric(np.zeros((signals, signals)) if hessian is None else hessian)
            gain, whitening = metric.gain, metric.whitening
        matrices = {"GAIN": gain}
        if len(descent.limited):
            inverse = np.linalg.inv if algebra is NUMPY else lambda square: casadi.inv(square, "qr")
            matrices["ROOT"] = inverse(whitening)
            matrices |= self._staged("DESCENT", descent.stages(whitening, algebra))
            self.tables |= {
                "target_low": descent.low,
                "target_high": descent.high,
                "target_signal": descent.limited,
            }
        self._pack("descent", matrices, varying if algebra is CASADI else None)
        self.sizes["TARGET_LIMITS"] = len(descent.limited)

    def _add_planner(self, hessian: Array | None, varying: Any, curvature: Array) -> None:
        planner, layout = self._algorithm.planner, self._algorithm.layout
        objective, confinement = planner.objective, planner.confinement
        algebra, matrices = NUMPY, dict[str, Matrix]()
        if hessian is None and objective.replans:
            algebra, floored = CASADI, objective.floored(varying, CASADI)
            tuning = Tuning(objective.gain(floored, CASADI), *objective.quadratic(floored, CASADI))
            matrices |= {"CURVATURE": varying, "YARDSTICK": yardstick(floored, CASADI)}
        else:
            tuning = planner.gains(
                curvature if hessian is None else planner.curvature(curvature, hessian)
            ).tuning
        used = Tuning._fields if confinement else Tuning._fields[:1]
        matrices |= {name.upper(): getattr(tuning, name) for name in used}
        if confinement:
            matrices |= self._staged("PLANNER", confinement.stages(tuning, algebra))
        self._pack("planner", matrices, varying if algebra is CASADI else None)

        vector, move = (
            casadi.MX.sym("vector", layout.size),
            casadi.MX.sym("move", self._algorithm.loop.m),
        )
        given = Tuning(
            *(casadi.MX.sym(name, *part.shape) for name, part in tuning._asdict().items())
        )
        s, gap = planner.equations.aim(layout.split(vector), move, CASADI)
        steered = layout.join(s._replace(plan=s.plan + given.gain @ gap), CASADI)
        self._add("steer", [vector, move, given.gain], [steered, gap])
        self.sizes |= {
            "GAPS": max(gap.shape[0], 1),
            "PLAN_LIMITS": len(confinement.low) if confinement else 0,
        }
        if confinement:
            s, gap = layout.split(vector), casadi.MX.sym("gap", gap.shape[0])
            self._add("values", [vector], [confinement.values(s, CASADI)])
            self._add(
                "slope", [vector, gap, *given], [confinement.slope(s, gap, given, CASADI)], False
            )

    def _add_linear_step(self) -> None:
        """Fuse the usual step into one kernel, if the gains are constant and nothing branches."""
        sizes, kernel = self.sizes, self.functions
        branches = ("DESCENT_VARIES", "PLANNER_VARIES", "BACKTRACKS", "PLAN_LIMITS")
        sizes["LIVE"] = 0
        if any(sizes[name] for name in branches) or not kernel["gradient"].is_a("SXFunction"):
            return
        vector, measured = (casadi.SX.sym("x", kernel["observe"].size1_in(i)) for i in (0, 1))
        parameters = casadi.SX.sym("parameters", sizes["PARAMETERS"])
        shifted, anchor = kernel["observe"](vector, measured)
        descent = self.tables["descent_table"].reshape(self._algorithm.loop.m, -1, order="F")
        move = descent @ kernel["gradient"](anchor, parameters)
        planner = self.tables["planner_table"].reshape(kernel["steer"].size_in(2), order="F")
        steered = kernel["steer"](shifted, move, planner)[0]
        # With `replan` most of the plan is never read again, so it need not be kept up.
        read = np.array(casadi.which_depends(steered, vector, 1, False))
        read[self._algorithm.layout.spans.load] = True  # stands in for a lost reading
        live = np.flatnonzero(read)
        self._add(
            "linear_step",
            [vector, measured, parameters],
            [kernel["input"](steered), steered[list(live)]],
            False,
        )
        sizes["LIVE"], self.tables["live"] = len(live), live

    def _staged(self, owner: str, stages: list[Stage]) -> dict[str, Matrix]:
        self.sizes[f"{owner}_STAGES"] = len(stages)
        matrices: dict[str, Matrix] = {}
        for name, stage in (("FIRST", stages[0]), ("LAST", stages[-1])):
            self.sizes[f"{owner}_{name}_SIZE"] = stage.basis.shape[1]
            if name == "LAST" or len(stages) > 1:
                matrices |= {f"{name}_BASIS": stage.basis, f"{name}_ROWS": stage.rows.T}
        return matrices

    def _pack(self, owner: str, matrices: dict[str, Matrix], varying: Any) -> None:
        """Lay matrices end to end, by columns: as a table, or as a function of the curvature."""
        place = 0
        for name, matrix in matrices.items():
            self.sizes[f"{owner.upper()}_{name}"] = place
            place += matrix.shape[0] * matrix.shape[1]
        self.sizes |= {
            f"{owner.upper()}_SIZE": place,
            f"{owner.upper()}_VARIES": int(varying is not None),
        }
        if varying is None:
            self.tables[f"{owner}_table"] = np.concatenate(
                [matrix.ravel("F") for matrix in matrices.values()]
            )
        else:
            self._add(
                f"tune_{owner}",
                [varying],
                [casadi.veccat(*map(casadi.densify, matrices.values()))],
                False,
            )
