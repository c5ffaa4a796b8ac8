import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddoco_control as dd
from ddoco_control._numerics import qp
from studies import core as studies
from studies import loops
from tests.support.helpers import (
    any_plant,
    best_input,
    doubts_ignored,
    gain_of,
    jumping_costs,
    random_plant,
    run,
    with_load,
    with_noise,
)

PLANT = random_plant(0, 4, 2, 2, radius=0.85)
BEHAVIOR = dd.Behavior(dd.collect(PLANT, 300, seed=0))
either_rule = pytest.mark.parametrize("replan", [False, True])


def test_limits_hold_and_the_loop_ends_at_the_constrained_optimum():
    worst = studies.limits(12)
    assert worst["input"] <= 1e-9 and worst["rate"] <= 1e-9 and worst["output"] <= 1e-5
    assert worst["final input"] <= 0.02 and worst["final cost"] <= 0.02 and worst["failures"] == 0


def test_replanning_costs_what_an_mpc_does():
    ratios = studies.against_mpc(3)
    assert ratios["free: worst"] <= 1.02 and ratios["limited: worst"] <= 1.05


@given(st.integers(0, 10**6), st.booleans(), st.integers(-1, 9))
def test_input_and_rate_limits_hold_whatever_comes(seed, replan, wildness):
    plant, random = any_plant(seed, 4), np.random.default_rng(seed)
    limits, p = dd.Limits((-1, 2), 0.3, (-3, 3)), plant.noutputs
    controller = dd.DataDrivenOCOController(
        dd.collect(plant, 300, seed=seed), limits=limits, replan=replan, feedback=1.0
    )
    for _ in range(25):
        before, (y, target) = controller.input, 10.0**wildness * random.normal(size=(2, p))
        cost = dd.QuadraticCost(output_target=target, output_weight=10 ** random.uniform(-6, 6, p))
        with doubts_ignored():
            u = controller.step(np.where(random.random(p) < 0.2, np.nan, y), cost)
        assert np.all((-1 <= u) & (u <= 2) & (np.abs(u - before) <= 0.3 + 1e-12))


@pytest.mark.parametrize("solver", ["compiled", "casadi"])
def test_a_saturated_input_equals_its_limit(solver):
    low, high = -0.3, 0.7
    limits = dd.Limits(inputs=(low, high))
    controller = dd.DataDrivenOCOController(BEHAVIOR, limits=limits, replan=True, solver=solver)
    inputs = run(PLANT, controller, jumping_costs(0, 2, 6))[0]
    for limit in (low, high):
        saturated = inputs[np.abs(inputs - limit) < 1e-11]
        assert len(saturated) > 5 and (saturated == limit).all()


@either_rule
def test_limits_never_reached_and_the_choice_of_solver_change_nothing(replan):
    costs, wide = jumping_costs(0, 2, 3), dd.Limits((-1e3, 1e3), 1e3, (-1e3, np.inf))
    free, *others = (
        run(PLANT, dd.DataDrivenOCOController(BEHAVIOR, replan=replan, **options), costs)[0]
        for options in ({}, {"limits": wide}, {"solver": "casadi"})
    )
    assert all(np.abs(inputs - free).max() < 1e-9 for inputs in others)


def _raises(self, rows, low, high):
    raise RuntimeError("no licence")


@pytest.mark.parametrize(
    "broken",
    [
        _raises,
        *(
            lambda _, rows, *__, x=x: (np.full(rows.shape[1], x), np.ones(len(rows)))
            for x in (np.nan, 1e9)
        ),
    ],
    ids=["raises", "NaN", "nonsense"],
)
@either_rule
def test_a_failing_solver_leaves_the_last_feasible_plan(monkeypatch, broken, replan):
    controller = dd.DataDrivenOCOController(
        BEHAVIOR, limits=dd.Limits((-1, 1), 0.1), replan=replan, horizon=12, solver="casadi"
    )
    first = controller.step([0, 0], dd.QuadraticCost(output_target=gain_of(PLANT) @ [0.5, -0.5]))
    monkeypatch.setattr(qp.Solver, "solve", broken)
    with pytest.warns(dd.DesignWarning, match="last feasible plan"):
        inputs, _ = run(PLANT, controller, [dd.QuadraticCost(output_target=-50)] * 30)
    assert controller.solver_failures == 30 and np.array_equal(inputs[:, 0], first)
    assert np.abs(inputs).max() <= 1 and np.abs(np.diff(inputs)).max() <= 0.1 + 1e-12
    assert inputs[:, -1] == pytest.approx([0.5, -0.5], abs=0.01)


@either_rule
def test_a_start_outside_returns_at_full_rate(replan):
    controller = dd.DataDrivenOCOController(
        BEHAVIOR, limits=dd.Limits((-1, 1), [0.25, np.inf], (-9, 9)), replan=replan
    )
    assert controller.reset([2.0, -3.0]).tolist() == [2.0, -1.0]
    inputs, _ = run(
        PLANT, controller, [dd.QuadraticCost(output_target=gain_of(PLANT) @ [5, 0])] * 20
    )
    assert inputs[0, :5] == pytest.approx([2, 1.75, 1.5, 1.25, 1], abs=1e-12)
    assert np.abs(inputs[:, 4:]).max() <= 1 and controller.solver_failures == 0


@either_rule
def test_output_limits_give_way_to_a_load_as_little_as_they_can(replan):
    plant = dd.plants.heater_board()
    limits = dd.Limits(inputs=(0, 100), outputs=(-np.inf, [20, np.inf]))
    controller = dd.DataDrivenOCOController(
        dd.collect(plant, 400, amplitude=30, seed=0),
        limits=limits,
        feedback=0.1,
        replan=replan,
        horizon=25,
    )
    load = np.outer([1, 0], np.repeat([0, 50, 0], 400))
    response = dd.closed_loop_response(
        plant, controller, dd.QuadraticCost(output_target=[30, 15]), process_noise=load
    )
    assert response.outputs[0, :400].max() <= 20 + 1e-6 and response.solver_failures == 0
    assert response.inputs[:, 799] == pytest.approx(0, abs=0.05)  # nothing more can be done
    assert response.outputs[0, -1] == pytest.approx(20, abs=0.02)


@either_rule
def test_limits_combine_with_every_part_of_a_loop_in_service(replan):
    plant, random, cost = (
        random_plant(1, 4, 3, 2, radius=0.8),
        np.random.default_rng(0),
        dd.QuadraticCost(output_target=[9, -9]),
    )
    record = with_load(with_noise(dd.collect(plant, 800, seed=0), 0.01))
    controller, x = (
        dd.DataDrivenOCOController(record, order=4, limits=dd.Limits((-1, 1), 0.2), replan=replan),
        np.zeros(4),
    )
    for t in range(500):
        acting = np.append([0.5, -0.5] if 50 <= t < 100 else controller.input, 0.4 * (t > 150))
        y, x = (
            np.where(random.random(2) < 0.2, np.nan, plant.C @ x + 0.3),
            plant.A @ x + plant.B @ acting,
        )
        u = controller.step(y, cost, disturbance=acting[2], applied=acting[:2])
        assert np.abs(u).max() <= 1 and np.abs(u - acting[:2]).max() <= 0.2 + 1e-12
    gain = gain_of(plant)
    shifted = dd.QuadraticCost(output_target=cost.output_target - 0.3 - 0.4 * gain[:, 2])
    assert (
        u == pytest.approx(best_input(gain[:, :2], shifted, (-1, 1)), abs=0.05)
        and controller.solver_failures == 0
    )


@pytest.mark.parametrize("name", ["quadruple_tank", "wood_berry"])
def test_replanning_is_safe_on_a_noisy_record_with_no_input_weight(fitted, name):
    plant = getattr(dd.plants, name)()
    controller = dd.DataDrivenOCOController(fitted(name, 0.05), replan=True)
    target = gain_of(plant) @ np.full(plant.ninputs, 0.5)
    noise = (
        0.01 * np.abs(target).max() * np.random.default_rng(0).normal(size=(plant.noutputs, 600))
    )
    response = dd.closed_loop_response(
        plant, controller, dd.QuadraticCost(output_target=target), measurement_noise=noise
    )
    assert np.abs(response.inputs).max() < 6 and response.inputs[:, -200:].std(axis=1).max() < 0.1
    assert response.outputs[:, -200:].mean(axis=1) == pytest.approx(target, rel=0.01)


def test_replanning_follows_a_change_of_weights():
    light, heavy = (
        dd.QuadraticCost(output_target=2, input_weight=weight) for weight in (0.01, 5.0)
    )
    used, fresh = (dd.DataDrivenOCOController(BEHAVIOR, replan=True, horizon=10) for _ in range(2))
    used.step([0, 0], dd.QuadraticCost(input_weight=light.input_weight))
    assert run(PLANT, used, [heavy] * 20)[0] == pytest.approx(run(PLANT, fresh, [heavy] * 20)[0])


def test_the_qp_is_built_once(monkeypatch):
    controller = dd.DataDrivenOCOController(
        BEHAVIOR, limits=dd.Limits((-1, 1), 0.1, (-2, 2)), replan=True, solver="casadi"
    )
    monkeypatch.setattr(qp.casadi, "conic", None)
    inputs, _ = run(
        PLANT,
        controller,
        [dd.QuadraticCost(output_target=9, input_weight=w) for w in np.geomspace(1e-3, 10, 40)],
    )
    assert np.abs(np.diff(inputs)).max() == pytest.approx(0.1) and controller.solver_failures == 0


@pytest.mark.parametrize(
    "limits, solver, message",
    [
        (dd.Limits(inputs=([0, 2], [1, 1])), None, r"input 'u\[1\]' contradict"),
        (dd.Limits(outputs=(np.nan, 1)), None, r"output 'y\[0\]' contradict"),
        (dd.Limits(rates=[1, 0]), None, r"rate limit of input 'u\[1\]'"),
        (dd.Limits(inputs=([0, 0, 0], 1)), None, "3 values, but there are 2"),
        (dd.Limits(inputs=5), None, "pair"),
        (
            dd.Limits(inputs=(-1, 1), outputs=([-np.inf, 500], np.inf)),
            None,
            r"no steady state: output 'y\[1\]'",
        ),
        (dd.Limits(inputs=(0, 1)), "pinv", "cannot keep `limits`"),
    ],
)
def test_bad_limits_are_refused_at_design(limits, solver, message):
    with pytest.raises(ValueError, match=message):
        dd.DataDrivenOCOController(BEHAVIOR, limits=limits, solver=solver)


@pytest.mark.parametrize("solver", [None, "casadi"])
def test_a_level_with_two_valves_rests_on_its_limits_under_too_large_a_load(solver):
    random = np.random.default_rng(0)
    u = dd.excitation(2, 500, hold=8, seed=0)
    level = np.append(0, np.cumsum([0.05, 0.03] @ u)[:-1]) + 0.01 * random.normal(size=500)
    options = {"solver": solver} if solver else {}
    controller = dd.DataDrivenOCOController(
        dd.Record(u, level), limits=dd.Limits((-1, 1)), **options
    )
    y, inputs = 0.0, []
    with doubts_ignored():
        for t in range(500):
            applied = controller.input
            inputs.append(controller.step(y, dd.QuadraticCost(output_target=0)))
            y += [0.05, 0.03] @ applied + 0.12 * (20 <= t < 120)
    assert controller.solver_failures == 0 and abs(y) < 0.01
    assert np.array(inputs[80:120]) == pytest.approx(-1, abs=1e-3)


def test_a_confidence_holds_a_limit_that_a_price_rides():
    found = loops.room_on_its_limit(1)
    assert 0.85 <= found["0.9: least share"] <= 0.97
    assert found["0.99: least share"] >= 0.975 and found["0.99: deviations away"] <= 3.2
