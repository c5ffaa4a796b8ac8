"""The β-step alone, beside least squares and SLSQP on runs of the true plant."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from ddoco_control._design.equations import planned_signals
from ddoco_control._design.feedback.stabilizing import no_modes
from ddoco_control._design.limits import LimitTable
from ddoco_control._design.plan.floors import floor_for
from ddoco_control._design.plan.objectives import PlanCost, PlanTerms, SmallestCorrection
from ddoco_control._design.plan.rows import plan_problem
from ddoco_control._design.plan.terminal import Terminal
from ddoco_control._model.sums import Sums
from ddoco_control._step.bounds import Bounds
from ddoco_control._step.equations import Sample
from ddoco_control._step.plan.planner import Planner
from ddoco_control._step.target.descent import Target
from tests.support.helpers import gain_of, random_plant
from tests.support.parts import equations_of, feedback_of, state_of

HORIZON = 7
WEIGHTS = np.diag([0.4, 0.7, 1.0])


def planner_of(plant, weighs_by_cost, bounds=None, solver="pinv"):
    feedback = feedback_of(plant)
    equations = equations_of(feedback, HORIZON)
    terminal = Terminal(equations.prediction, equations.grid, 0.0)
    objective = SmallestCorrection(equations, terminal, None)
    if weighs_by_cost:
        floor = floor_for(equations.prediction, None, 1e-9, False)
        terms = PlanTerms(floor, None, np.zeros((HORIZON + 1, 2, 0)), None, 0, 0)
        objective = PlanCost(equations, terminal, terms)
    problem = None
    if bounds:
        guarded = no_modes(equations), np.zeros((HORIZON + 1, 0, equations.layout.linear))
        signals = planned_signals(equations, feedback.error_filter)
        hard = [terminal.resting]
        ranks = np.ones(equations.prediction.p)
        table = LimitTable([], bounds, Sums.none(len(bounds.low)), ranks, False)
        problem = plan_problem(
            equations,
            signals,
            terminal,
            objective,
            table,
            guarded,
            1e3,
            hard,
            1e-2,
            None,
            0 * ranks,
        )
    return equations, Planner(equations, objective, problem, solver)


def run(plant, x, plan):
    """Return z at each planned sample, and the state under the last input."""
    signals = []
    for u in plan.reshape(-1, 2):
        signals.append(np.append(u, plant.C @ x))
        last, x = x, plant.A @ x + plant.B @ u
    return np.array(signals), last


def task(seed):
    plant, random = random_plant(seed, 3, 2, 1, radius=0.7), np.random.default_rng(seed)
    u = random.uniform(-0.3, 0.3, 2)
    z_s = np.append(u, gain_of(plant) @ u)
    target = Target(z_s, WEIGHTS, np.zeros(3), np.zeros(3), z_s[2:], np.zeros(0))
    rest = np.linalg.solve(np.eye(3) - plant.A, plant.B @ u)
    x, shifted = 0.3 * random.normal(size=3), 0.1 * random.normal(size=2 * HORIZON + 2)

    def unrest(plan):
        return np.append(run(plant, x, plan)[1] - rest, plan[-2:] - u)

    return plant, target, x, shifted, unrest


def best(cost, *constraints):
    kinds = [{"type": kind, "fun": f} for kind, f in zip(("eq", "ineq"), constraints, strict=False)]
    start = np.zeros(2 * HORIZON + 2)
    return minimize(cost, start, constraints=kinds, options={"ftol": 1e-14, "maxiter": 300}).x


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from(["pinv", "casadi"]))
def test_the_papers_step_is_the_smallest_correction_that_ends_at_rest(seed, solver):
    plant, target, x, shifted, unrest = task(seed)
    equations, planner = planner_of(plant, False, solver=solver)
    after = planner.beta_step(
        state_of(equations, x=x, plan=shifted), target, Sample(None, None), None
    )
    slopes = np.transpose([unrest(shifted + one) - unrest(shifted) for one in np.eye(len(shifted))])
    assert after.plan == pytest.approx(shifted - np.linalg.pinv(slopes) @ unrest(shifted), abs=1e-6)
    assert after.target == pytest.approx(target.z[:2])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("limited", [False, True])
def test_a_replanned_step_has_the_least_cost_within_the_limits(seed, limited):
    plant, target, x, shifted, unrest = task(seed)

    def cost(plan):
        errors = run(plant, x, plan)[0] - target.z
        return np.sum(errors @ WEIGHTS * errors) / 2

    free = best(cost, unrest)
    most = max(0.8 * np.abs(free).max(), 1.02 * np.abs(target.z[:2]).max())
    limits = np.array([most, most, 50.0])
    bounds = Bounds(-limits, limits, np.full(2, np.inf)) if limited else None
    equations, planner = planner_of(plant, True, bounds)
    after = planner.beta_step(
        state_of(equations, x=x, plan=shifted), target, Sample(None, None), bounds
    )
    if not limited:
        assert after.plan == pytest.approx(free, abs=1e-5)
        return
    # With limits, the last input may stop a little short of the target.
    wanted = best(cost, unrest, lambda plan: np.append(most - plan, plan + most))
    assert after.plan == pytest.approx(wanted, abs=2e-3)
    assert np.abs(after.plan).max() <= most + 1e-9 < np.abs(free).max()


def test_a_failed_qp_leaves_the_shifted_plan_and_is_counted():
    plant, target, x, shifted, _ = task(0)
    crossed = Bounds(np.array([1.0, -1, -9]), np.array([1.0, 1, 9]), np.array([np.nan, 1]))
    equations, planner = planner_of(plant, True, crossed._replace(rates=np.ones(2)))
    alpha = state_of(equations, x=x, plan=shifted)
    after = planner.beta_step(alpha, target, Sample(None, None), crossed)
    assert after.failures == 1 and np.array_equal(after.linear, alpha.linear)
