"""Curves and schedules, against the true plants of the studies."""

import copy
import pickle

import casadi
import control
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import ddoco_control as dd
from studies.nonlinear import LIMITS, errors_under, record_of
from studies.nonlinear_plants import JOBS, equal_percentage
from tests.export.test_c_code import Compiled
from tests.support.helpers import doubts_ignored
from tests.support.tools import need

RATED = dd.Limits(inputs=(5, 90), rates=6)
RELEASED_ERRORS = {"cone": 1.1886, "exchanger": 1.465}  # of one design for all points, in 4a1183e


def design(behavior_of, name, **options):
    options = {"limits": RATED} | options
    if name in ("cone", "exchanger"):
        return dd.ScheduledController(behavior_of(name), by=JOBS[name].by, **options)
    return dd.DataDrivenOCOController(behavior_of(name), **options)


def drive(name, leader, *followers, steps=400, cost_at=None):
    """Close the loop with the leader, through lost readings. Return all inputs, and the outputs."""
    job, random = JOBS[name], np.random.default_rng(0)
    loads = job.disturbances(steps, True)
    x, pipe = job.start(leader.input, loads[:, 0])
    inputs, outputs, setpoints = [], [], job.setpoints()
    for t, d in enumerate(loads.T):
        r = setpoints[:, 3 * (t // 130) % 8]
        y = job.output(x) + job.noise * random.normal()
        outputs.append(job.output(x))
        x = job.step(x, pipe, leader.input, d)
        y, d = (np.where(random.random() < 0.05, np.nan, own) for own in (y, d))
        cost = cost_at(r) if cost_at else dd.QuadraticCost(output_target=r)
        row = []
        for one in (leader, *followers):
            if isinstance(one, Compiled):
                assert one.step([*y, *d], r) == 0
                row.append(one.input.copy())
            else:
                row.append(one.step(y, cost, disturbance=d if len(d) else None))
        inputs.append(row)
    return np.array(inputs)[..., 0].T, np.ravel(outputs)


def test_a_valves_curve_is_found_and_shown(behavior_of):
    behavior = behavior_of("valve")
    (curve,), u = behavior.input_curves, np.linspace(20, 80, 7)
    flow = equal_percentage(u)
    assert np.diff(curve(u)) / np.ptp(curve(u)) == pytest.approx(
        np.diff(flow) / np.ptp(flow), abs=0.01
    )
    assert behavior.output_curves == [None] and behavior.fit() > 99 and not behavior.notes
    assert "from 20 to 80" in " ".join(str(behavior).split()) and behavior.plot().axes.size == 6
    settled = control.input_output_response(behavior.to_iosys(), np.arange(300), 75).outputs[-1]
    assert settled == pytest.approx(100 * equal_percentage(75), rel=0.01)
    with doubts_ignored():
        assert dd.Behavior(behavior.records, curves=False).input_curves == [None]


def test_a_price_settles_at_the_true_optimum(behavior_of):
    cost = dd.QuadraticCost(output_target=30, input_price=3.0)
    best = minimize_scalar(lambda u: cost.value([u], [100 * equal_percentage(u)]), (40, 70)).x
    inputs, _ = drive("valve", design(behavior_of, "valve"), cost_at=lambda _: cost)
    assert inputs[0, -100:].mean() == pytest.approx(best, abs=0.3)
    assert behavior_of("valve").manifold.optimum(cost).inputs == pytest.approx(best, abs=0.3)


@pytest.mark.parametrize("name", ["valve", "pH", "cone", "exchanger"])
def test_the_kernel_numpy_a_saved_file_and_generated_c_agree(behavior_of, name, tmp_path):
    need("cc")
    controller = design(behavior_of, name, fallback="hold")
    in_numpy = design(behavior_of, name, fallback="hold", solver="casadi")
    with doubts_ignored():
        drive(name, controller, in_numpy, steps=40)
        controller.save(tmp_path / "saved.ddoco")
        others = (
            dd.load_controller(tmp_path / "saved.ddoco"),
            pickle.loads(pickle.dumps(controller)),
        )
        assert all(type(one) is type(controller) for one in others)
        compiled = Compiled(controller, dd.QuadraticCost(), tmp_path)
        inputs, _ = drive(name, controller, in_numpy, *others, compiled)
    assert np.abs(inputs - inputs[0]).max() < 1e-4
    assert inputs.min() >= 5 and inputs.max() <= 90 and np.abs(np.diff(inputs)).max() <= 6 + 1e-9
    assert np.array_equal(others[0].history.outputs, controller.history.outputs, equal_nan=True)


@pytest.mark.parametrize("name", ["pH", "cone"])
def test_a_symbolic_cost_runs_in_c_too(behavior_of, name, tmp_path):
    need("cc")
    u, y, r = (casadi.SX.sym(one) for one in "uyr")
    cost = dd.CasadiCost(casadi.Function("cost", [u, y, r], [casadi.sqrt(25 + (y - r) ** 2)]))
    controller = design(behavior_of, name)
    with doubts_ignored():
        compiled = Compiled(controller, cost.at(0), tmp_path)
        inputs, _ = drive(name, controller, compiled, steps=200, cost_at=cost.at)
    assert np.abs(inputs - inputs[0]).max() < 1e-3


@pytest.mark.parametrize("name", ["valve", "cone"])
def test_the_block_is_the_loop_and_a_preview_helps(behavior_of, name):
    controller, behavior = design(behavior_of, name), behavior_of(name)
    start = behavior.manifold.operating_point
    controller.reset(start.inputs)
    setpoints = start.outputs + 6.0 * (np.arange(80) >= 30)
    costs = [dd.QuadraticCost(output_target=r) for r in setpoints]
    blind, seeing = (
        dd.closed_loop_response(behavior, controller, costs, preview=p) for p in (False, True)
    )
    loop = control.interconnect(
        [behavior.to_iosys(), controller.to_iosys(costs[0])], inputs="r[0]", outputs="u[0]"
    )
    assert control.input_output_response(loop, np.arange(80), setpoints).y == pytest.approx(blind.u)
    assert seeing.costs.sum() < 0.6 * blind.costs.sum()


@pytest.mark.parametrize("name", ["cone", "exchanger"])
def test_varying_dynamics_are_named_held_and_scheduled(behavior_of, name):
    job, behavior = JOBS[name], behavior_of(name)
    (note,) = behavior.notes
    assert f"by={job.by!r}" in note
    single = dd.DataDrivenOCOController(behavior, limits=LIMITS)
    scheduled = design(behavior_of, name, limits=LIMITS)
    for one, peak in ((single, 2.05), (scheduled, 1.65)):
        margins = dd.check_margins(one, dd.QuadraticCost())
        assert margins.peak_sensitivity < peak and "worst point" in str(margins)
    (gentle, calm), (brisk, also_calm) = (errors_under(job, one) for one in (single, scheduled))
    assert calm and also_calm
    assert np.abs(brisk).mean() < min(np.abs(gentle).mean(), 0.9 * RELEASED_ERRORS[name])
    assert len(scheduled.controllers) == len(scheduled.points) >= 3 and "vary" not in str(scheduled)


def test_the_local_plants_are_the_true_ones(behavior_of):
    scheduled = design(behavior_of, "exchanger")
    for flow, local in zip(scheduled.points, scheduled.controllers, strict=True):
        assert local.manifold.gain == pytest.approx(0.8 / flow, rel=0.03)
        assert local.behavior.delay == pytest.approx(7 / flow, abs=1.5)


def test_no_bump_as_the_signal_passes_the_points(behavior_of):
    job, controller = JOBS["cone"], design(behavior_of, "cone", limits=LIMITS)
    x, pipe = job.start(controller.reset(32.0))
    inputs = []
    for setpoint in np.r_[np.full(100, 10.24), np.linspace(10.24, 44, 1500)]:
        inputs.append(controller.step(job.output(x), dd.QuadraticCost(output_target=setpoint))[0])
        x = job.step(x, pipe, np.array(inputs[-1:]), ())
    assert np.abs(np.diff(inputs[200:])).max() < 0.06 and abs(job.output(x) - 44) < 0.3


def test_a_schedule_takes_new_limits_manual_mode_and_a_refusal(behavior_of):
    controller = design(behavior_of, "cone")
    drive("cone", controller, steps=140)
    twin, cost = copy.copy(controller), dd.QuadraticCost(output_target=40)
    with pytest.raises(ValueError, match="not a cost"):
        controller.step(30.0, None)
    assert np.array_equal(controller.step(30.0, cost), twin.step(30.0, cost))
    assert abs(controller.step(30.0, cost, applied=20.0) - 20) <= 6
    controller.set_limits(dd.Limits(inputs=(0, 10)))
    assert controller.step(30.0, cost) <= 10 and len(controller.history) == 143
    with pytest.warns(dd.DesignWarning, match="sensor lost") as said:
        for _ in range(200):
            controller.step(np.nan, cost)
    assert len(said) == 1 and controller.status == "sensor lost"


def test_a_linear_plant_gets_one_design_and_a_wrong_signal_is_refused():
    record = dd.collect(control.tf(0.1, [1, -0.9], 1.0), 400, hold=10, noise=0.02, seed=0)
    with pytest.warns(dd.DesignWarning, match="one design"):
        assert len(dd.ScheduledController(record, by="y[0]").points) == 1
    with pytest.raises(ValueError, match="Choose one of 'y"):
        dd.ScheduledController(record, by="u[0]")


def test_an_input_that_repeats_anothers_moves_is_not_taken_for_a_dead_time():
    """The second valve's staircase is the first one's, 240 samples later."""
    with doubts_ignored():
        behavior = dd.Behavior(record_of(JOBS["four tanks"], 2))
    assert behavior.delay.max() <= 3


def test_a_schedule_rests_near_a_confident_limit_with_no_alarm(behavior_of):
    controller = design(behavior_of, "cone")
    limit = float(JOBS["cone"].setpoints().min())
    controller.set_limits(dd.Limits((0, 100), outputs=(None, limit), confidence=0.99))
    _, outputs = drive("cone", controller, steps=300)
    assert limit - 20 * JOBS["cone"].noise < np.mean(outputs[-50:]) < limit


def test_the_report_takes_a_price_beside_curves_and_limits(behavior_of, tmp_path):
    controller = design(behavior_of, "valve")
    lowest = float(JOBS["valve"].setpoints().min())
    controller.set_limits(dd.Limits((0, 100), outputs=(lowest, None)))
    controller.save_report(tmp_path / "r.html", dd.QuadraticCost(output_weight=0, input_price=0.1))
    assert "A what-if run" in (tmp_path / "r.html").read_text()
