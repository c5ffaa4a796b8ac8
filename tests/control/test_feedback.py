"""The tuned feedback: loads, margins, and plants that are not stable."""

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ddoco_control as dd
from benchmarks import batch
from studies import core as studies
from studies import feedback as feedback_studies
from tests.support.fits import stored_fit
from tests.support.helpers import (
    any_plant,
    best_input,
    doubts_ignored,
    gain_of,
    random_plant,
    run,
    with_load,
    with_noise,
)

LAG = control.ss(control.tf([0.06, 0.04], [1, -1.5, 0.55, 0, 0, 0], 1.0))
NOISY = dd.Behavior(with_noise(dd.collect(LAG, 800, hold=6, seed=0), 0.03))
TANK = control.ss(control.tf(0.05, [1, -1, 0, 0], 1.0))


def test_loads_are_rejected_better_than_by_the_best_pid():
    found = feedback_studies.against_pid(every=18, fit=stored_fit)
    assert (
        found["refused or unstable"] == 0
        and found["load: mean"] <= 1
        and found["load: worst"] <= 1.3
    )
    assert found["peak"] <= 1.75 and found["noise"] <= 1.25 and found["setpoint"] <= 16


def test_a_load_that_saturates_the_input_is_met_about_as_well_as_by_a_pid_with_anti_windup():
    found = feedback_studies.saturation(every=66, fit=stored_fit)
    assert found["mean"] < 1.1 and found["worst"] < 1.3


def test_a_fraction_of_a_sample_of_dead_time_costs_a_plant_with_a_zero_little():
    lead_and_lags = control.tf([60, 1], [600, 55, 1]).sample(1.0)
    errors = []
    for fraction in (0.0, 0.7):
        plant = control.ss(lead_and_lags * control.tf([1 - fraction, fraction], [1, 0, 0, 0], 1.0))
        record = dd.collect(plant, 1000, hold=20, noise=0.003, seed=0)
        controller = dd.DataDrivenOCOController(
            stored_fit(record), limits=dd.Limits(inputs=(-20, 20))
        )
        for load, target in ((0.0, 1.0), (1.0, 0.0)):
            cost, x, u = dd.QuadraticCost(output_target=target), np.zeros(plant.nstates), [0.0]
            controller.reset(0.0)
            errors.append(0.0)
            for _ in range(600):
                y, x = plant.C @ x, plant.A @ x + plant.B[:, 0] * (u[0] + load)
                u = controller.step(y, cost)
                errors[-1] += abs(y[0] - target)
    # The loop's delay grows from 4 samples to 4.7.
    assert np.all(np.divide(errors[2:], errors[:2]) < 1.3), errors


def test_a_poor_log_gives_a_cautious_loop():
    found = feedback_studies.from_poor_logs(every=45, fit=stored_fit)
    assert found["refused or unstable"] == 0 and found["within 2"] >= 0.95
    process, times = batch.sampled("P2 T=2"), []
    for samples, drift in ((1000, 0.0), (200, 1.0)):
        with doubts_ignored():
            log = batch.log(process, np.random.default_rng(0), samples, drift=drift)[:2]
            times.append(1 / dd.DataDrivenOCOController(stored_fit(dd.Record(*log))).feedback)
    assert times[1] > times[0]


def test_the_column_the_level_and_a_nonlinear_plant():
    column, level = feedback_studies.column(), feedback_studies.level(1)
    assert column["ratio"] <= 0.5 and column["stable"]
    assert level["overshoot"] < 3 and level["offset"] < 0.3 and level["beyond limits"] <= 0
    assert max(feedback_studies.against_pi(["exchanger"]).values()) <= 1.1


@pytest.mark.parametrize(
    "peak, jitter, active", [(1.3, 1.0, "the peak"), (3.0, 0.02, "the jitter")]
)
def test_each_bound_binds_and_is_reported(peak, jitter, active):
    controller = dd.DataDrivenOCOController(NOISY, peak_sensitivity=peak, jitter=jitter)
    record, cost = NOISY.records[0], dd.QuadraticCost()
    noise = 0.03 * record.outputs.std() * np.random.default_rng(0).normal(size=(1, 4000))
    moved = dd.closed_loop_response(LAG, controller, cost, measurement_noise=noise).u.std()
    used = [
        (dd.check_margins(controller, cost, LAG).peak_sensitivity - 1) / (peak - 1),
        moved / record.inputs.std() / jitter,
    ]
    assert 0.75 < used[active == "the jitter"] == max(used) < 1.05
    (row,) = (line for line in str(controller).splitlines() if "active bound" in line)
    assert active in row and " and " not in row


@pytest.mark.parametrize("weight", [0, 1e-2, 1, 1e2, 1e5])
@pytest.mark.parametrize("options", [{}, {"replan": False}, {"move_weight": 3.0}], ids=str)
def test_the_margins_hold_and_the_optimum_is_reached_whatever_the_weights(weight, options):
    controller, gain = dd.DataDrivenOCOController(NOISY, **options), NOISY.manifold.gain.item()
    cost, plant = dd.QuadraticCost(output_target=1, input_weight=weight), NOISY.to_statespace()
    assert dd.check_margins(controller, cost).peak_sensitivity < 1.7
    response = dd.closed_loop_response(plant, controller, cost, 900, process_noise=0.4)
    assert response.u[0, -1] == pytest.approx(
        gain * (1 - 0.4 * gain) / (gain**2 + weight), abs=1e-6
    )


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_any_plant_keeps_its_margins_and_settles_on_the_best_steady_state(seed):
    plant, random = any_plant(seed, 4), np.random.default_rng(seed)
    gain, load = gain_of(plant), 0.3 * random.normal(size=plant.ninputs)
    cost = dd.QuadraticCost(output_target=random.normal(size=plant.noutputs), input_weight=0.1)
    with doubts_ignored():
        controller = dd.DataDrivenOCOController(
            dd.collect(plant, 300, seed=seed), peak_sensitivity=1.6
        )
        x = np.zeros(plant.nstates)
        for _ in range(20_000):  # a direction in which the gain is weak settles slowly
            u = controller.input + load
            controller.step(plant.C @ x + plant.D @ u, cost)
            x = plant.A @ x + plant.B @ u
    shifted = dd.QuadraticCost(output_target=cost.output_target - gain @ load, input_weight=0.1)
    assert dd.check_margins(controller, cost, plant).stable
    assert controller.input == pytest.approx(best_input(gain, shifted), abs=1e-5)


def test_no_choice_of_units_changes_the_loop():
    plant = random_plant(0, 3, 2, 2, radius=0.8)
    record = with_noise(dd.collect(plant, 500, seed=0), 0.02)
    noise = np.sin(np.outer([1, 2], range(20))) / 10
    units, inputs = np.array([1e3, 1e-2]), []
    for by in (np.ones(2), units):
        controller = dd.DataDrivenOCOController(
            dd.Record(by[:, None] * record.inputs, record.outputs / by[:, None])
        )
        cost = dd.QuadraticCost(output_weight=by**2, output_target=1 / by)
        scaled = np.diag(1 / by) * plant * np.diag(1 / by)
        inputs.append(run(scaled, controller, [cost] * 20, noise=noise / by[:, None])[0].T / by)
    assert inputs[0] == pytest.approx(inputs[1], abs=1e-3)


def test_measured_disturbances_lost_readings_and_manual_mode():
    plant, random = random_plant(1, 4, 3, 2, radius=0.8), np.random.default_rng(0)
    record = with_load(with_noise(dd.collect(plant, 800, seed=0), 0.01))
    controller, x = dd.DataDrivenOCOController(record, limits=dd.Limits((-3, 3), 0.5)), np.zeros(4)
    for t in range(600):
        u, weather = (np.array([0.5, -0.5]) if 50 <= t < 300 else controller.input), 0.4 * (t > 150)
        y, x = plant.C @ x, plant.A @ x + plant.B @ np.append(u + 0.2, weather)
        reading = np.where(random.random(2) < 0.2, np.nan, y)
        controller.step(
            reading, dd.QuadraticCost(output_target=[1, -1]), disturbance=weather, applied=u
        )
    assert y == pytest.approx([1, -1], abs=1e-4)


@pytest.mark.parametrize("noise", [0.0, 0.02])
@pytest.mark.parametrize("name", studies.UNSTABLE)
def test_a_plant_that_is_not_stable_needs_only_its_limits(name, noise):
    plant, limits = studies.UNSTABLE[name], dd.Limits((-1, 1), 0.3)
    with doubts_ignored():
        controller = dd.DataDrivenOCOController(
            stored_fit(dd.collect(plant, 150, noise=noise, seed=0)), limits=limits
        )
    cost = dd.QuadraticCost(output_target=8)
    response = dd.closed_loop_response(
        plant, controller, cost, 400, initial_state=1.0, process_noise=0.1
    )
    assert np.abs(response.u).max() <= 1 and np.abs(np.diff(response.u)).max() <= 0.3 + 1e-12
    assert response.y[0, -1] == pytest.approx(8, abs=1e-4) and response.y.max() < 8.8
    assert response.solver_failures == 0 and dd.check_against_model(controller, plant).passed


@pytest.mark.parametrize("start", ["rest", "past"])
@pytest.mark.parametrize("plant", [LAG, TANK], ids=["lag", "tank"])
def test_the_start_is_bumpless_under_a_load(plant, start):
    controller = dd.DataDrivenOCOController(
        stored_fit(with_noise(dd.collect(plant, 800, hold=6, seed=0), 0.01))
    )
    if start == "rest":
        controller.reset(0.7)
    else:
        controller.reset(past=dd.Record(np.full(60, 0.7), np.full(60, 5.0), 1.0))
    moves = [controller.step(5.0, dd.QuadraticCost(output_target=5)) for _ in range(30)]
    assert np.ravel(moves) == pytest.approx(0.7, abs=1e-3)


@pytest.mark.parametrize("rate", [0.005, 0.02])
def test_a_level_with_a_slow_valve_brakes_in_time(rate):
    controller = dd.DataDrivenOCOController(
        dd.collect(TANK, 200, seed=0), limits=dd.Limits((-1, 1), rates=rate)
    )
    level = run(TANK, controller, [dd.QuadraticCost(output_target=4)] * 600)[1][0]
    assert level.max() < 4.4 and level[-1] == pytest.approx(4, abs=1e-3)


def test_nothing_winds_up_at_a_limit():
    controller = dd.DataDrivenOCOController(NOISY, limits=dd.Limits((-1, 1)))
    far, near = dd.QuadraticCost(output_target=50), dd.QuadraticCost(output_target=1)
    brief, long = (
        run(LAG, controller.__copy__(), [far] * n + [near] * 80)[1][0, -80:] for n in (100, 3000)
    )
    assert brief == pytest.approx(long, abs=1e-3) and long[-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("solver", [None, "casadi"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_valve_stays_on_its_limit_for_as_long_as_the_setpoint_is_out_of_reach(sign, solver):
    # The impulse response is positive, so anything else would take the output further away.
    cost, gain = dd.QuadraticCost(output_target=sign * 0.5 * LAG.dcgain()), LAG.dcgain()
    controller = dd.DataDrivenOCOController(NOISY, limits=dd.Limits((-0.6, 0.6)), solver=solver)
    load = -sign * 0.5 * (np.arange(200) >= 100)
    loaded = dd.closed_loop_response(LAG, controller, cost, process_noise=load)
    u = sign * loaded.inputs[0, 100:]
    assert u[np.argmax(u > 0.599) :] == pytest.approx(0.6)
    assert sign * loaded.outputs[0, -1] == pytest.approx(0.1 * gain, abs=1e-3)

    run(LAG, controller, [cost] * 100)
    at_rest = np.linalg.solve(np.eye(LAG.nstates) - LAG.A, LAG.B @ controller.input)
    controller.set_limits(dd.Limits((-0.2, 0.2)))
    assert sign * run(LAG, controller, [cost] * 60, state=at_rest)[0][0, 1:] == pytest.approx(0.2)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_with_some_inputs_on_their_limits_the_others_settle_where_the_cost_is_least(seed):
    plant = random_plant(seed, 3, 3, 2, radius=0.7)
    controller = dd.DataDrivenOCOController(
        dd.collect(plant, 200, seed=0), peak_sensitivity=1.6, limits=dd.Limits((-0.5, 0.5))
    )
    gain = gain_of(plant)
    cost = dd.QuadraticCost(output_target=gain @ [2, 0, -0.2], input_weight=[0.01, 0.1, 0.1])
    u = run(plant, controller, [cost] * 400)[0][:, -1]
    assert u == pytest.approx(best_input(gain, cost, (-0.5, 0.5)), abs=1e-3)


def test_limits_that_cannot_hold_the_plant_are_named():
    with pytest.raises(ValueError, match=r"limits of 'u\[0\]' cannot hold the plant"):
        dd.DataDrivenOCOController(dd.collect(TANK, 200, seed=0), limits=dd.Limits((0.5, 1)))
    for plant, options in (
        (TANK, {"process_noise": 1.5}),
        (studies.UNSTABLE["pole at 1.03"], {"initial_state": 40}),
    ):
        controller = dd.DataDrivenOCOController(
            dd.collect(plant, 150, seed=0), limits=dd.Limits((-1, 1))
        )
        with pytest.warns(dd.DesignWarning, match="cannot hold the plant") as caught:
            response = dd.closed_loop_response(
                plant, controller, dd.QuadraticCost(), 150, **options
            )
        assert len(caught) == 1 and np.abs(response.u).max() <= 1


def test_a_bound_that_no_loop_can_meet_is_approached_aloud():
    plant = control.ss(control.tf(1, [1, -1.2, 0, 0], 1.0))
    with pytest.warns(dd.DesignWarning, match="does not keep within `peak_sensitivity` = 1.6"):
        controller = dd.DataDrivenOCOController(dd.collect(plant, 50, seed=0), peak_sensitivity=1.6)
    assert dd.check_margins(controller, dd.QuadraticCost(), plant).stable


def test_an_exact_record_of_a_stable_plant_is_left_to_the_paper():
    controller = dd.DataDrivenOCOController(dd.collect(LAG, 200, seed=0))
    assert (controller.peak_sensitivity, controller.feedback) == (None, 0)
    assert dd.DataDrivenOCOController(NOISY, feedback=0.1).peak_sensitivity is None


@pytest.mark.parametrize(
    "options, message",
    [
        ({"peak_sensitivity": 1}, "above 1"),
        ({"jitter": 0}, "jitter"),
        ({"feedback": 0.1, "jitter": 0.1}, "excludes `jitter`"),
        ({"stabilizer": control.tf(0, 1, 1), "peak_sensitivity": 2}, "excludes"),
        ({"move_weight": -1}, "not negative"),
        ({"move_weight": 1, "replan": False}, "replan=True"),
        ({"fallback": "stop"}, "'hold'"),
        ({"fallback": np.nan}, "not finite"),
        ({"sensor_timeout": 0}, "whole number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        dd.DataDrivenOCOController(NOISY, **options)
