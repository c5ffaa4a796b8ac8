"""The target's step alone, beside the paper's formula and SciPy's solvers."""

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import ddoco_control as dd
from ddoco_control._step.bounds import Bounds, Side
from ddoco_control._step.target.descent import Descent
from ddoco_control._step.target.optimiser import TargetOptimiser
from tests.support.helpers import any_plant, best_input, gain_of, random_plant
from tests.support.parts import equations_of, feedback_of, state_of


def target_of(plant, z_hat, cost, bounds=None, step_size=None, ranks=None, **options):
    equations = equations_of(feedback_of(plant), 3)
    prediction = equations.prediction
    optimiser = TargetOptimiser(
        prediction.basis, prediction.scale, step_size, bounds, 0.0, ranks=ranks
    )
    labels = plant.input_labels + plant.output_labels
    descent = Descent(optimiser, equations.load_filter_lag, labels, **options)
    return descent.gradient_step(state_of(equations), z_hat, cost, bounds)


def box(m, inputs, p, outputs=(-np.inf, np.inf)):
    low, high = (
        np.append(np.full(m, u), np.zeros(p) + y) for u, y in zip(inputs, outputs, strict=True)
    )
    return Bounds(low, high, np.full(m, np.inf))


@given(st.integers(0, 10**6))
def test_with_a_step_size_it_is_equation_8(seed):
    plant, random = any_plant(seed), np.random.default_rng(seed)
    gain, u = gain_of(plant), random.normal(size=plant.ninputs)
    cost = dd.QuadraticCost(output_target=random.normal(size=plant.noutputs), input_weight=0.3)
    S = np.hstack([gain, -np.eye(plant.noutputs)])
    z_hat = np.append(u, gain @ u)
    along = np.eye(len(z_hat)) - np.linalg.pinv(S) @ S
    wanted = z_hat - 0.2 * along @ cost.gradient(u, gain @ u)
    assert target_of(plant, z_hat, cost, step_size=0.2).z == pytest.approx(wanted, abs=1e-8)


@given(st.integers(0, 10**6))
def test_newtons_step_is_the_optimum_within_the_limits(seed):
    plant, random = random_plant(seed, 3, 3, 2, radius=0.7), np.random.default_rng(seed)
    gain = gain_of(plant)
    cost = dd.QuadraticCost(output_target=3 * random.normal(size=2), input_weight=0.5)
    target = target_of(plant, np.zeros(5), cost, box(3, (-0.4, 0.6), 2, (-1, 2)))
    assert target.z[:3] == pytest.approx(best_input(gain, cost, (-0.4, 0.6), (-1, 2)), abs=1e-5)
    assert target.unlimited == pytest.approx(gain @ best_input(gain, cost), abs=1e-5)
    assert not target.excess.any()


@pytest.mark.parametrize("first", [0, 1])
def test_in_a_conflict_the_first_rank_has_the_least_excess_that_it_can(first):
    plant = control.ss(0.5 * np.eye(2), [[0.5], [1.0]], np.eye(2), 0, 1.0)
    low, high = np.array([2.0, -np.inf]), np.array([np.inf, -1.0])
    ranks = np.where(np.arange(2) == first, 1.0, 2.0)
    target = target_of(
        plant, np.zeros(3), dd.QuadraticCost(), box(1, (-1, 1), 2, (low, high)), ranks=ranks
    )
    gain, sign, limit = gain_of(plant)[first, 0], [-1, 1][first], [2.0, -1.0][first]
    least = linprog([0, 1], [[sign * gain, -1]], [sign * limit], bounds=[(-1, 1), (0, None)]).fun
    assert abs(target.excess[1 + first]) == pytest.approx(least, abs=1e-3)
    assert abs(target.excess[2 - first]) > 1


def test_a_multiplier_is_how_far_the_cost_would_take_the_input_beyond_its_limit():
    plant = control.ss(0.5 * np.eye(2), np.eye(2), np.eye(2), 0, 1.0)
    cost = dd.QuadraticCost(output_target=[5.0, 1.0])
    target = target_of(plant, np.zeros(4), cost, box(2, (-1, 1), 2), multipliers=2)
    assert target.multipliers == pytest.approx([2.5 - 1, 0], abs=1e-8)
    assert target.active.tolist() == [Side.HIGH, 0, 0, 0]
