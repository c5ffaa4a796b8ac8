"""A tariff's tables for the kernel, as kernel.h's `Tariff` and `Bill` have them."""

from typing import NamedTuple

import numpy as np

from ..._base.checks import Array
from ..._numerics.algebra import NUMPY
from ..._numerics.kinked import KinkedProblem
from ..._numerics.qp import Solvers
from ..algorithm import Algorithm
from ..plan.planner import PlanGains
from ..plan.priced import PEAK_EASE, PricedPlan
from ..thresholds import LONGEST_MOVE
from . import packing
from .packing import Fields, flat, sparse

BILL_ARRAYS = 8  # of its work space, as in kinked.c


class TariffTables(NamedTuple):
    tariff: Fields
    matrices: dict[str, Array]  # of the target's QP and the plan's

    def sizes(self, qp: str) -> tuple[int, int]:
        """Return how many integers and how many reals a QP's active sets and sides take."""
        integers, reals = packing.active_set_sizes(self.tariff, f"{qp}.shape")
        return integers + self.tariff[f"{qp}.kinks"], reals


def tariff_span(tables: Fields) -> int:
    """Return a `span` that is long enough, whichever signals have a kink and a peak."""
    limits = tables["m"] + tables["p"] + tables["sums"]
    rows = tables["plan_qp.rows"] + limits * (2 * tables["nodes"] + 1)
    return max(tables["span"], (1 + tables["switches"]) * max(rows + 1, limits * tables["depth"]))


def has_minimum(algorithm: Algorithm, hessian: Array, low: Array, high: Array) -> bool:
    """Say whether any prices leave one. The kernel takes that for granted."""
    m = algorithm.equations.prediction.m
    is_curved = algorithm.descent.optimiser.metric(hessian).flat is None
    return is_curved or bool(np.isfinite(high - low)[:m].all())


def tariff_tables(
    algorithm: Algorithm,
    hessian: Array,
    gains: PlanGains,
    marked: Array,
    longest: float = LONGEST_MOVE,
    ease: float = PEAK_EASE,
) -> TariffTables:
    """`hessian` is the cost's. The signals and sums that have a kink, and a peak, are `marked`."""
    optimiser = algorithm.descent.optimiser
    problem = algorithm.planner.problem
    whitening = optimiser.metric(hessian).whitening
    assert problem is not None and whitening is not None
    kinked, peaked = map(np.flatnonzero, marked)
    plan = PricedPlan(problem, gains.qps, kinked, peaked, Solvers([]), ease)
    along = plan.along.transpose(2, 1, 0)
    sizes = longest, gains.unit, np.abs(whitening).max() ** 2, np.sum(whitening**2)
    tariff: Fields = {
        "kinks": len(kinked),
        "peaks": len(peaked),
        "kinked": flat(kinked, np.intc),
        "peaked": flat(peaked, np.intc),
        "of_residual": flat(gains.gradient),
        "peak_margins": flat(problem.peak_margins),
        "sizes": flat(sizes),
    }
    tariff |= sparse("along", along.reshape(len(along), -1))
    tariff |= sparse("values", np.vstack([plan.peak_values, plan.kink_values]))
    target = optimiser.limits.with_kinks(whitening, kinked)
    tariff |= _kinked("target", target, 0) | _kinked("plan", plan.qp, len(problem.limited.inputs))
    return TariffTables(tariff, {"target": _matrices(target), "plan": _matrices(plan.qp)})


def _kinked(name: str, problem: KinkedProblem, firsts: int) -> Fields:
    kinks, unknowns = problem.rows.shape
    shapes = [qp.rows.shape for qp in problem.qps]
    shape = packing.shape(f"{name}.shape", shapes, unknowns, unknowns, False, firsts)
    return shape | {f"{name}.kinks": kinks, f"{name}.pulls": flat(problem.rows.T)}


def _matrices(problem: KinkedProblem) -> Array:
    return packing.gains(np.zeros(0), problem.qps, np.eye(problem.rows.shape[1]), False, NUMPY)
