"""`Algorithm1`, beside the paper's printed formulas and beside the controller."""

import copy
import pickle

import casadi
import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize

import ddoco_control as dd
from tests.support.helpers import any_plant, gain_of, random_plant, with_noise
from tests.support.printed_algorithm import PrintedAlgorithm

PLANT = random_plant(0, 3, 2, 2, radius=0.8)
RECORD = dd.collect(PLANT, 120, seed=0)
COST = dd.QuadraticCost(output_target=[1, -1], input_weight=0.2)
WEIGHTS = [None, dd.Weights(), dd.Weights(1, 0, 0), dd.Weights(0, 1, 0.5)]


def difference(seed, weights, solver, spare=0):
    """The largest relative difference of the inputs, under noise and a changing cost."""
    plant = any_plant(seed)
    options = {"order": plant.nstates + spare, "horizon": plant.nstates + 3, "step_size": 0.3}
    record = dd.collect(plant, 200, seed=seed)
    random = np.random.default_rng(seed)
    targets = np.repeat(random.normal(size=(4, plant.noutputs)), 8, axis=0)
    costs = [dd.QuadraticCost(output_target=one, input_weight=0.3) for one in targets]
    noise = 0.1 * random.normal(size=(plant.noutputs, len(costs)))
    paper, ours = (
        dd.closed_loop_response(plant, one, costs, measurement_noise=noise, initial_state=1).inputs
        for one in (
            dd.Algorithm1(record, weights=weights, solver=solver, **options),
            dd.DataDrivenOCOController(record, weights=weights, solver=solver, **options),
        )
    )
    return np.abs(paper - ours).max() / np.abs(ours).max()


@pytest.mark.parametrize("solver, tolerance", [("pinv", 1e-7), ("casadi", 1e-5)])
@settings(max_examples=25, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), weights=st.sampled_from(WEIGHTS), spare=st.integers(0, 2))
def test_the_controller_equals_it_on_any_plant(solver, tolerance, seed, weights, spare):
    assert difference(seed, weights, solver, spare) < tolerance


def test_its_matrices_and_coefficients_are_the_printed_ones():
    ours = dd.Algorithm1(RECORD, 3, 5, 0.2, dd.Weights())
    printed = PrintedAlgorithm(RECORD, 3, 5, 0.2, dd.Weights())
    assert np.array_equal(ours.H_alpha, printed.H_alpha)
    assert np.array_equal(ours.H_beta, printed.H_beta)
    assert np.abs(ours.S @ np.vstack([np.eye(2), gain_of(PLANT)])).max() < 1e-10 < ours.S.std()
    for y in np.random.default_rng(0).normal(size=(10, 2)):
        assert ours.step(y, COST) == pytest.approx(printed.step(y, COST), abs=1e-9)
        assert ours.alpha + ours.beta == pytest.approx(printed.coefficients, abs=1e-9)
        assert ours.noise_estimate == pytest.approx(printed.noise_estimate, abs=1e-9)


def test_newtons_rule_in_a_subclass_is_the_controllers_default():
    class Newton(dd.Algorithm1):
        def gradient_step(self, z_hat, cost):
            u, y, along = z_hat[:2], z_hat[2:], self.manifold.basis
            curvature = along.T @ cost.hessian(u, y) @ along
            return z_hat - along @ np.linalg.solve(curvature, along.T @ cost.gradient(u, y))

    theirs, ours = (
        dd.closed_loop_response(PLANT, one, COST, 20).inputs
        for one in (Newton(RECORD, 3, 5, 1.0), dd.DataDrivenOCOController(RECORD, horizon=5))
    )
    assert np.abs(theirs - ours).max() < 1e-6 < ours.std()


def test_every_cost_offers_its_hessian():
    u, y = casadi.SX.sym("u"), casadi.SX.sym("y")
    quartic = dd.CasadiCost(casadi.Function("cost", [u, y], [y**4 + u * y + u**2]))
    assert quartic.hessian([1], [2]).tolist() == [[2, 1], [1, 48]]
    weighted = dd.QuadraticCost(output_weight=3, input_weight=2)
    for cost in weighted, weighted + dd.Tariff({"u[0]": 1}):
        assert cost.hessian([1], [2]).tolist() == [[2, 0], [0, 3]]


@pytest.mark.parametrize("bound", [lambda u: [u <= 0.3, u >= -0.3], lambda u: [u**2 <= 0.09]])
def test_a_constraint_in_the_qp_gives_the_best_plan_on_the_true_plant(bound):
    record = dd.collect(control.ss(0.9, 0.5, 1, 0, 1), 80, seed=0)
    paper = dd.Algorithm1(
        record, 1, 12, 1.0, solver="casadi", plan_constraints=lambda u, y: bound(u)
    )
    paper.step(0, dd.QuadraticCost(output_target=1.0))
    arrives = LinearConstraint(0.5 * 0.9 ** np.arange(11, -1, -1), *[paper.target.outputs] * 2)
    best = minimize(
        lambda u: u @ u, np.zeros(12), bounds=[(-0.3, 0.3)] * 12, constraints=arrives, tol=1e-14
    )
    assert best.x.max() > 0.3 - 1e-9 and paper.plan[:12] == pytest.approx(best.x, abs=1e-5)


def test_a_refused_step_changes_nothing():
    class Astray(dd.Algorithm1):
        def gradient_step(self, z_hat, cost):
            return z_hat + [0, 0, 1, 0]

    tight = {"solver": "casadi", "plan_constraints": lambda u, y: [u <= 0, u >= 0]}
    for paper, words in [
        (Astray(RECORD, 3, 5, 0.2), "no steady state"),
        (dd.Algorithm1(RECORD, 3, 5, 0.2, **tight), "No plan comes to rest"),
    ]:
        with pytest.raises(ValueError, match=words):
            paper.step([1, 1], COST)
        assert not paper.noise_estimate.any() and not paper.input.any()


def test_it_starts_at_rest_under_any_input_and_is_copied_whole():
    paper = dd.Algorithm1(RECORD, 3, 5, 0.2, solver="casadi")
    paper.reset([1, 2])
    twins = copy.deepcopy(paper), pickle.loads(pickle.dumps(paper))
    y = gain_of(PLANT) @ [1, 2]
    u = paper.step(y, COST)
    assert np.abs(paper.noise_estimate).max() < 1e-9
    assert all(np.allclose(twin.step([np.nan, y[1]], COST), u) for twin in twins)


def test_theorem_2_and_the_model_check_take_it():
    paper = dd.Algorithm1(RECORD, 3, 5, 0.2, dd.Weights())
    found = dd.regret_bound(dd.closed_loop_response(PLANT, paper, COST, 40), paper, PLANT)
    assert 0 < abs(found.regret) < found.bound and dd.check_against_model(paper, PLANT)


@pytest.mark.parametrize(
    "record, order, horizon, words",
    [
        (with_noise(RECORD, 1e-3), 3, 5, "free of noise"),
        (RECORD, 2, 5, "shows 3 states"),
        (RECORD[:30], 3, 5, "exciting of order 10"),
        (RECORD, 3, 1, "controllability index"),
        (dd.Record(RECORD.inputs, RECORD.outputs + 20), 4, 5, "rest at zero"),
        (dd.collect(control.ss(1, 1, 1, 0, 1), 60, seed=0), 1, 3, "not stable"),
    ],
)
def test_a_broken_assumption_is_named(record, order, horizon, words):
    with pytest.raises(ValueError, match=words):
        dd.Algorithm1(record, order, horizon, 0.2)


def test_the_excitation_order_is_definition_1():
    t = np.arange(300)
    inputs = {1: 0 * t + 3, 2: np.sin(t), 4: np.sin(t) + np.cos(0.3 * t), 0: 0 * t, 7: t % 7 == 0}
    assert all(dd.Record(u, t).excitation_order == order for order, u in inputs.items())
    assert RECORD.excitation_order == (120 + 1) // 3
    assert dd.Record([np.sin(t), 2 * np.sin(t)], t).excitation_order == 0
