"""Loops on a control lab's rigs: their margins, their extra sensors, and each loop's speed."""

import copy
import pickle

import control
import numpy as np
import pytest

import ddoco_control as dd
from benchmarks import lab
from studies import any_loop
from tests.export.test_c_code import Compiled
from tests.support.fits import stored_fit
from tests.support.helpers import doubts_ignored

CRANE, LEVITATOR, PENDULUM = 17, 21, 22  # seeds of the lab trial


@pytest.fixture(scope="module")
def rig(shared):
    """Return a job of the lab trial, and its controller with no option but the limits."""

    @shared
    def lab_design(seed):
        record, limits = lab.record(lab.draw(seed))
        with doubts_ignored():
            behavior = stored_fit(record)
        return dd.DataDrivenOCOController(behavior, limits=limits)  # which warns of nothing more

    return lambda seed: (lab.draw(seed), copy.copy(lab_design(seed)))


def true_plant(job):
    B, C = job.B / job.input_span, job.output_spans[:, None] * job.C
    return control.ss(job.A, B, C, 0, 1.0)


def cost_at(job, position):
    target = job.output_spans * (job.output_offsets + np.eye(len(job.C))[0] * position)
    return dd.QuadraticCost(output_target=target, output_weight=job.output_spans**-2.0)


@pytest.mark.parametrize("seed, most", [(CRANE, 1.25), (LEVITATOR, 1.25), (PENDULUM, 2.0)])
def test_a_rig_is_held_about_as_well_as_by_the_best_lqg(rig, seed, most):
    job, controller = rig(seed)
    run = lab.play(job, controller)
    assert run["error"] < most * lab.stored()[seed][0] and not run["alarm"]
    # Behind an encoder, one run's error hangs on rounding in the design: 1.5 to 2.1 % by processor.
    assert np.mean([lab.follow(job, controller, phase) for phase in range(6)]) < 0.02


def test_a_second_sensor_costs_no_margin(rig):
    job, controller = rig(CRANE)
    margins = dd.check_margins(controller, cost_at(job, 0), true_plant(job))
    assert controller.peak_sensitivity == 1.6 and "at the inputs" in str(controller)
    assert margins.peak_input_sensitivity == pytest.approx(1.6, abs=0.06)


@pytest.mark.parametrize("noise", [0.0, 0.002])
def test_the_default_peak_keeps_above_the_least_that_the_plant_allows(noise):
    pole, delay = 1.2, 3
    least = pole ** (delay + 1)  # of any controller that waits a sample for its reading
    plant = control.ss(control.tf(1, np.r_[1, -pole, np.zeros(delay - 1)], 1.0))
    holding = control.acker(plant.A, plant.B, [0.5, 0.3, 0.1]).reshape(1, -1)
    held = control.ss(plant.A - plant.B @ holding, plant.B, np.vstack([-holding, plant.C]), 0, 1.0)
    rng = np.random.default_rng(0)
    added = np.repeat(rng.choice([-1.0, 1.0], 150), 4)
    fed_back, y = control.forced_response(held, U=added).outputs
    with doubts_ignored():
        behavior = stored_fit(dd.Record(added + fed_back, y + noise * rng.normal(size=600), 1.0))
    controller = dd.DataDrivenOCOController(behavior)
    assert controller.peak_sensitivity > 1.25 * least
    assert "the least that a useful loop reaches" in " ".join(str(controller).split())
    found = dd.check_margins(controller, dd.QuadraticCost(), plant).peak_sensitivity
    assert least < found < 1.03 * controller.peak_sensitivity
    stated = controller.peak_sensitivity / 1.25  # which can be kept, so it is no warning either
    lowest = dd.DataDrivenOCOController(behavior, peak_sensitivity=stated)
    assert dd.check_margins(lowest, dd.QuadraticCost(), plant).peak_sensitivity < 1.03 * stated


def test_a_looser_bound_gives_no_worse_loop(rig):
    job, default = rig(LEVITATOR)
    errors = []
    for peak in (2.5, 3.0, 4.0):
        controller = dd.DataDrivenOCOController(
            default.behavior, limits=default.limits, peak_sensitivity=peak
        )
        margins = dd.check_margins(controller, cost_at(job, 0), true_plant(job))
        assert margins.peak_sensitivity < 1.03 * peak
        errors.append(lab.play(job, controller)["error"])
    assert errors == sorted(errors, reverse=True)


@pytest.mark.parametrize("way", ["numpy", "double", "single"])
def test_a_far_target_does_not_topple_a_pendulum_with_a_weak_motor(rig, tmp_path, way):
    job, kernel = rig(PENDULUM)
    middle = job.input_span * job.input_offset
    weak = dd.Limits((middle - 0.15 * job.input_span, middle + 0.15 * job.input_span))
    kernel.set_limits(weak)
    kernel.reset(middle)
    cost = cost_at(job, 10.0)
    if way == "numpy":
        other = dd.DataDrivenOCOController(kernel.behavior, limits=weak, solver="numpy")
        other.reset(middle)
    else:
        other = Compiled(kernel, cost, tmp_path, "-O1", precision=way)
    plant, rng, apart = lab.Plant(job), np.random.default_rng(0), 0.0
    for _ in range(200):
        y = job.output_spans * (job.output_offsets + plant.read(rng))
        acted = other.input.astype(float)
        plant.step(acted / job.input_span - job.input_offset)
        if way == "numpy":
            other.step(y, cost)
        else:
            assert other.step(y, cost.output_target) == 0
        apart = max(apart, abs(kernel.step(y, cost, applied=acted) - other.input)[0])
    assert plant.output == pytest.approx([10, 0], abs=0.1)
    assert apart < job.input_span * (0.03 if way == "single" else 1e-4)


def test_a_pendulums_long_plan_fits_a_small_board(rig, tmp_path):
    job, controller = rig(PENDULUM)
    code = controller.generate_c(tmp_path, cost_at(job, 0.0), precision="single")
    assert controller.horizon > 100
    assert code.flash < 256_000 and code.ram < 32_000  # an Arduino Uno R4's


@pytest.fixture(scope="module")
def motor(shared):
    @shared
    def learned_motor():
        return stored_fit(lab.record(any_loop.motion_job(any_loop.motor_speed, 0))[0])

    return any_loop.motion_job(any_loop.motor_speed, 0), learned_motor()


@pytest.mark.parametrize("controlled", [None, "y[0]"])
def test_a_motor_holds_its_speed_under_a_torque_that_its_current_shows(motor, controlled):
    job, behavior = motor
    designed = dd.DataDrivenOCOController(behavior, controlled=controlled)
    controller = pickle.loads(pickle.dumps(designed))
    x, u, speeds = np.zeros(2), controller.reset(12.0), []
    for _ in range(100):
        y = job.output_spans * (job.C @ x)
        x = job.A @ x + job.B @ (u / 12 - 1) - [0.5 * job.period, 0]
        u = controller.step(y, dd.QuadraticCost(output_weight=[1, 0]))
        speeds.append(x[0])
    unopposed = np.linalg.solve(np.eye(2) - job.A, [0.5 * job.period, 0])[0]
    assert np.abs(speeds[-20:]).max() < 0.01 * unopposed and x[1] > 0.1
    assert (f"controlled {controlled}" in " ".join(str(controller).split())) == bool(controlled)


def test_with_no_controlled_output_a_load_moves_no_input(motor):
    job, behavior = motor
    controller = dd.DataDrivenOCOController(behavior, controlled=[])
    controller.reset(12.0)
    noise = job.noise * np.random.default_rng(0).normal(size=(50, 2))
    readings = job.output_spans * ((np.arange(50) > 10)[:, None] + noise)
    inputs = [controller.step(y, dd.QuadraticCost(output_weight=0)) for y in readings]
    assert np.ptp(inputs) < 1e-6 and "zones alone" in str(controller)
    assert controller.plan.outputs[:, 0] == pytest.approx(readings[-1], rel=0.05)


def test_controlled_takes_only_the_outputs_labels(motor):
    with pytest.raises(
        ValueError, match=r"names 'speed', which is not an output's label.*'y\[0\]'"
    ):
        dd.DataDrivenOCOController(motor[1], controlled=["speed"])


def test_a_slow_loop_does_not_slow_a_fast_one():
    assert max(any_loop.fast_beside_slow(["one way"], stored_fit).values()) < 1.5
