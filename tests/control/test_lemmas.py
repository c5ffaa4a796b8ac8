"""What the paper proves for every plant, on random ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddoco_control as dd
from tests.support.helpers import any_plant, doubts_ignored, gain_of, jumping_costs, run
from tests.support.printed_algorithm import PrintedAlgorithm, hankel, lemma_1_matrix

seeds = st.integers(0, 10**6)


def papers_controller(plant, seed, spare_order=0):
    order, record = plant.nstates + spare_order, dd.collect(plant, 200, seed=seed)
    with doubts_ignored():
        return dd.DataDrivenOCOController(
            record, order=order, horizon=order + 4, step_size=1.0, weights=dd.Weights()
        )


@given(seeds)
def test_lemma_1_the_null_space_of_s_is_the_steady_states(seed):
    plant = any_plant(seed, 5)
    record, steady = (
        dd.collect(plant, 150, seed=seed),
        np.vstack([np.eye(plant.ninputs), gain_of(plant)]),
    )
    S, printed = dd.Behavior(record).manifold.matrix, lemma_1_matrix(record, plant.nstates)
    assert np.linalg.matrix_rank(S) == plant.noutputs
    assert np.abs(S @ steady).max() < 1e-8 * np.abs(steady).max()
    assert np.abs(printed - printed @ S.T @ S).max() < 1e-7


@given(seeds, st.integers(0, 2))
def test_lemma_2_both_steps_stay_feasible_under_any_noise(seed, spare_order):
    plant = any_plant(seed, 4)
    controller, random = papers_controller(plant, seed, spare_order), np.random.default_rng(seed)
    record, n, mu = controller.behavior.records[0], controller.order, controller.horizon
    printed, inputs, corrected = PrintedAlgorithm(record, n, mu, 1.0, dd.Weights()), [], []
    for cost in jumping_costs(seed, plant.noutputs, 10, 3, input_weight=0.5):
        y = 10 * random.normal(size=plant.noutputs)
        inputs.append(controller.input)
        controller.step(y, cost), printed.step(y, cost)
        corrected.append(y - controller.noise_estimate)
        assert printed.residual < 1e-6
    # The α-step is feasible just when the corrected past is a trajectory.
    H = np.vstack([hankel(record.inputs, n + 3), hankel(record.outputs, n + 3)])
    pasts = np.vstack([hankel(np.transpose(inputs), n + 3), hankel(np.transpose(corrected), n + 3)])
    assert np.abs(H @ np.linalg.lstsq(H, pasts, rcond=1e-12)[0] - pasts).max() < 1e-6


@given(seeds)
def test_lemma_3_the_noise_estimates_error_is_the_free_response(seed):
    plant, random = any_plant(seed, 5), np.random.default_rng(seed)
    noise, start = 5 * random.normal(size=(plant.noutputs, 60)), random.normal(size=plant.nstates)
    costs = jumping_costs(seed, plant.noutputs, 6, 10, input_weight=0.5)
    response = dd.closed_loop_response(
        plant, papers_controller(plant, seed), costs, initial_state=start, measurement_noise=noise
    )
    free = np.transpose([plant.C @ np.linalg.matrix_power(plant.A, t) @ start for t in range(60)])
    assert response.noise_estimates - noise == pytest.approx(free, abs=1e-7)


@given(seeds)
def test_regret_stops_growing_once_the_cost_stops_changing(seed):
    plant, random = any_plant(seed, 5), np.random.default_rng(seed)
    costs = jumping_costs(seed, plant.noutputs, 4, 10, input_weight=0.5)
    response = dd.closed_loop_response(
        plant, papers_controller(plant, seed), costs + costs[-1:] * 560, initial_state=1.0,
        measurement_noise=random.normal(size=(plant.noutputs, 600)),
    )  # fmt: skip
    assert response.regret[-1] == pytest.approx(response.regret[-100], abs=1e-6)


@given(seeds, st.booleans())
def test_the_defaults_do_not_depend_on_units(seed, replan):
    plant, random = any_plant(seed, 5), np.random.default_rng(seed)
    record, target, inputs = (
        dd.collect(plant, 400, seed=seed),
        random.normal(size=plant.noutputs),
        [],
    )
    for spread in (0, 3):
        per_u, per_y = (
            10 ** random.uniform(-spread, spread, size) for size in (plant.ninputs, plant.noutputs)
        )
        controller = dd.DataDrivenOCOController(
            dd.Record(per_u[:, None] * record.inputs, per_y[:, None] * record.outputs),
            replan=replan,
        )
        cost = dd.QuadraticCost(
            output_weight=per_y**-2, input_weight=0.1 * per_u**-2, output_target=per_y * target
        )
        inputs.append(
            run(np.diag(per_y) * plant * np.diag(1 / per_u), controller, [cost] * 30)[0]
            / per_u[:, None]
        )
    assert inputs[0] == pytest.approx(inputs[1], abs=1e-6)
