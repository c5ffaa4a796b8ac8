"""A loop in service: new limits, the plan, supervision, the fallback and relearning."""

import copy
import pickle
import warnings

import control
import numpy as np
import pytest
from scipy.stats import binom

import ddoco_control as dd
from benchmarks import batch
from studies import feedback as feedback_studies
from studies import service as service_studies
from studies.service import Rig
from tests.support.helpers import doubts_ignored, random_plant, run

PROCESS = batch.sampled("P2 T=2")
_U, _Y, _ = batch.log(PROCESS, np.random.default_rng(0))
BEHAVIOR = dd.Behavior(dd.Record(_U, _Y, input_labels="valve", output_labels="temp"))
PAIR = random_plant(0, 4, 2, 2, radius=0.85)
EXACT = dd.Behavior(dd.collect(PAIR, 300, seed=0))


def rig(limit=None, **options):
    found = Rig(PROCESS, dd.DataDrivenOCOController(BEHAVIOR, **options), 0, limit)
    found.run(100)
    return found


def test_tightened_limits_are_reached_at_full_rate_and_loosened_ones_change_nothing():
    cost = dd.QuadraticCost(output_target=PAIR.dcgain() @ [1.0, -0.2])
    controller = dd.DataDrivenOCOController(EXACT, replan=True)
    run(PAIR, controller, [cost] * 50)
    controller.set_limits(dd.Limits((-2, 2), 0.1))
    assert controller.step([0, 0], cost) == pytest.approx([1.0, -0.2])
    controller.set_limits(dd.Limits((-2, 0.55), 0.1))
    inputs = np.array([controller.step([0, 0], cost)[0] for _ in range(30)])
    assert inputs[:4] == pytest.approx([0.9, 0.8, 0.7, 0.6]) and inputs[4:].max() <= 0.55
    assert pickle.loads(pickle.dumps(controller)).limits.inputs[1].tolist() == [0.55, 0.55]
    with pytest.raises(ValueError, match="contradict"):
        controller.set_limits(dd.Limits((1, 0)))
    controller.set_limits(None)
    assert controller.limits is None and run(PAIR, controller, [cost] * 50)[0][
        :, -1
    ] == pytest.approx([1, -0.2])


def test_a_move_weight_smooths_the_inputs_and_leaves_the_steady_state():
    costs = [dd.QuadraticCost(output_target=[1, -1], input_weight=0.1)] * 300
    plain, smooth = (
        run(PAIR, dd.DataDrivenOCOController(EXACT, replan=True, horizon=20, move_weight=w), costs)[
            0
        ]
        for w in (None, 50)
    )
    assert np.abs(np.diff(smooth)).max() < 0.5 * np.abs(np.diff(plain)).max()
    assert smooth[:, -1] == pytest.approx(plain[:, -1])


@pytest.mark.parametrize("weight", [1, 10])
def test_at_the_default_horizon_a_move_weight_acts_as_at_a_very_long_one(weight):
    controllers = (
        dd.DataDrivenOCOController(BEHAVIOR, move_weight=weight, horizon=horizon)
        for horizon in (None, 200)
    )
    default, long = (feedback_studies.loop(PROCESS, one, 100, 1.0)[0] for one in controllers)
    assert np.abs(np.diff(default)).max() == pytest.approx(np.abs(np.diff(long)).max(), rel=0.1)


def test_the_plan_is_what_then_happens():
    controller, cost = dd.DataDrivenOCOController(EXACT), dd.QuadraticCost(output_target=[1, -1])
    controller.step([0, 0], cost)
    plan = controller.plan
    inputs, outputs = run(PAIR, controller, [cost] * len(plan))
    assert np.vstack([plan.inputs, plan.outputs]) == pytest.approx(
        np.vstack([inputs, outputs]), abs=1e-9
    )


def test_cyclic_loads_and_setpoints_are_not_taken_for_an_unstable_loop():
    found = service_studies.cycles(67)
    assert found["within reach"] + found["near a limit"] < 0.02 * found["runs"]


@pytest.mark.parametrize(
    "limit, setpoint, gain, load, alarm",
    [
        (None, 0.0, 4, 0.0, True),
        (1.0, 1.0, 6, 0.0, True),
        (1.0, 7.0, 6, 0.0, True),
        (1.0, 0.0, 1, 0.7, False),
        (1.0, 9.0, 1, 0.7, False),
    ],
    ids=["growing", "limit to limit", "at one limit", "cyclic load", "that on a saturated valve"],
)
def test_the_kernel_and_numpy_judge_swings_alike(limit, setpoint, gain, load, alarm):
    loads, statuses = load * np.sin(np.arange(300) / 10), []
    for solver in (None, "casadi"):
        loop = Rig(PROCESS, dd.DataDrivenOCOController(BEHAVIOR, solver=solver), 0, limit)
        with doubts_ignored():
            statuses.append(loop.run(300, setpoint, loads, gain).tolist())
    assert statuses[0] == statuses[1] and ("mismatch" in statuses[0]) == alarm


@pytest.mark.parametrize("solver", [None, "casadi"])
def test_a_plant_that_turns_unstable_is_reported_though_no_input_has_limits(solver):
    controller = dd.DataDrivenOCOController(BEHAVIOR, solver=solver)
    cost, u, y = dd.QuadraticCost(), controller.reset(0.0), 0.0
    with pytest.warns(dd.DesignWarning) as said:
        for _ in range(400):
            y = 1.02 * y + 0.01  # nothing that the valve does can be felt beside it
            u = controller.step(y + 1e-3 * u, cost)
    assert controller.status == "mismatch" and "'temp' runs away" in str(said[-1].message)


@pytest.mark.parametrize("solver", [None, "casadi"])
def test_an_input_that_stays_on_its_limit_is_not_blamed(solver):
    # A load that saturates the input looks like a reversed one. Then a stray reading moves the
    # target, just as the setpoint changes to another that is out of reach.
    process = batch.sampled("P7 T=2 L=0.02")
    record = dd.Record(*batch.log(process, np.random.default_rng(0))[:2])
    loop = Rig(process, dd.DataDrivenOCOController(record, solver=solver), 0, 0.5)
    statuses = [*loop.run(300), *loop.run(120, load=-1.0)]
    stray = loop.reading - 0.15 * loop.size
    loop.controller.step(stray, dd.QuadraticCost(output_target=-0.5 * loop.size))
    statuses += [*loop.run(100, -0.5, load=-1.0)]
    assert loop.controller.input == pytest.approx(0.5) and set(statuses) == {"ok"}


@pytest.mark.parametrize("solver", [None, "casadi"])
def test_a_coarse_and_quiet_sensor_is_not_taken_for_a_frozen_one(solver):
    controller, plant = dd.DataDrivenOCOController(BEHAVIOR, solver=solver), PROCESS.plant()
    cost, u, statuses = dd.QuadraticCost(), controller.reset(0.0), set()
    for load in np.repeat(np.random.default_rng(0).uniform(-1, 1, 15), 130):
        u = controller.step(np.round(plant(u[0] + load) / 0.04) * 0.04, cost)
        statuses.add(controller.status)
    assert statuses == {"ok"}


def test_no_false_alarm_and_every_fault_in_time():
    assert service_studies.false_alarms(45, 30_000)["false alarms"] == 0
    assert not any(late for name, late in service_studies.faults(45).items() if "late" in name)


@pytest.mark.parametrize(
    "fault, words",
    [
        ({"gain": 0}, "does not answer input 'valve'"),
        ({"gain": -1}, "wrong way under input 'valve'"),
        ({"frozen": True}, "'temp' stays the same"),
        ({"gain": 5}, "'temp' oscillates"),
    ],
)
def test_a_fault_warns_once_by_name_and_clears_with_its_cause(fault, words):
    loop = rig(3.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        faulty = loop.run(600, 1.0, **fault)
        assert "mismatch" in str(loop.controller)
        loop.controller = pickle.loads(pickle.dumps(loop.controller))
        mended = loop.run(400, 1.0)
    assert set(faulty[200:]) == {"mismatch"} and set(mended[200:]) == {"ok"}
    assert (
        len(caught) == 2
        and words in str(caught[0].message)
        and "'ok' again" in str(caught[1].message)
    )


@pytest.mark.parametrize("solver", [None, "casadi"])
@pytest.mark.parametrize(
    "gains, words",
    [
        ([1, 0], "do not answer input 'pump2'"),
        ([0, 0], "do not answer inputs 'pump1', 'pump2'"),
        ([-1, -1], "wrong way under inputs 'pump1', 'pump2'"),
    ],
)
def test_the_faulty_ones_of_several_inputs_are_named(fitted, gains, words, solver):
    plant = dd.plants.quadruple_tank()
    controller = dd.DataDrivenOCOController(fitted("quadruple_tank", 0.02), solver=solver)
    costs = [dd.QuadraticCost(output_target=[0.5 * (t > 20), 0.8 * (t > 20)]) for t in range(200)]
    faulty = control.ss(plant.A, plant.B * gains, plant.C, 0, plant.dt)
    noise = 0.005 * np.random.default_rng(0).normal(size=(2, 200))
    with pytest.warns(dd.DesignWarning, match=words):
        dd.closed_loop_response(faulty, controller, costs, measurement_noise=noise)


@pytest.mark.parametrize("fallback", [-0.5, "hold", 9.0])
def test_a_lost_sensor_leads_to_the_fallback_and_back_with_no_bump(fallback):
    loop = rig(fallback=fallback, sensor_timeout=7)
    loop.controller.set_limits(dd.Limits((-3, 3)))
    loop.run(200, 1.0)
    before, inputs, statuses = loop.controller.input[0], [], []
    with pytest.warns(dd.DesignWarning, match="'temp' gave no reading for 7|'ok' again"):
        for t in range(400):
            y = loop.plant(loop.controller.input[0])
            inputs.append(
                loop.controller.step(
                    np.nan if t < 100 else y, dd.QuadraticCost(output_target=loop.size)
                )[0]
            )
            statuses.append(loop.controller.status)
    assert statuses == ["ok"] * 6 + ["sensor lost"] * 94 + ["ok"] * 300
    assert inputs[99] == pytest.approx({"hold": inputs[5], 9.0: 3}.get(fallback, fallback))
    assert abs(inputs[100] - inputs[99]) < 0.35 and inputs[-1] == pytest.approx(before, abs=0.2)
    assert y == pytest.approx(loop.size, abs=1e-4)


def test_relearning_follows_a_changed_plant_with_no_bump():
    loop = rig(5.0, move_weight=0.01)
    with doubts_ignored():
        for setpoint in np.random.default_rng(0).uniform(-1, 1, 20):
            loop.run(100, setpoint, load=0.3, gain=1.5)
    history, before = loop.controller.history, loop.controller.input
    loop.controller.relearn(history)
    assert len(history) == 2000 and np.array_equal(loop.controller.input, before)
    assert loop.controller.manifold.gain.item() == pytest.approx(1.5, rel=0.05)
    loop.run(100, setpoint, load=0.3, gain=1.5)
    inputs = loop.controller.history.inputs[0]
    assert np.abs(inputs[-100:] - inputs[-140:-100].mean()).max() < 0.3
    assert "0.01" in str(loop.controller) and loop.controller.limits.inputs[1] == 5


def test_relearning_takes_the_old_logs_with_a_history_that_is_too_short_to_judge_by():
    loop = Rig(PROCESS, dd.DataDrivenOCOController(BEHAVIOR), 0)
    loop.run(50, 1.0)
    loop.controller.relearn()
    assert list(map(len, loop.controller.behavior.records)) == [1000, 50]
    assert loop.controller.manifold.gain.item() == pytest.approx(1, rel=0.02)
    loop.run(250, -1.0)
    with pytest.warns(dd.DesignWarning, match="running design is kept"):
        loop.controller.relearn()


def test_a_refused_design_leaves_the_old_one_running():
    loop = rig()
    twin = copy.deepcopy(loop.controller)
    for record in (dd.Record(np.ones(99), _Y[:99]), EXACT, "log.csv"):
        with pytest.raises(ValueError):
            loop.controller.relearn(record)
    assert np.array_equal(*(one.step(0.3, dd.QuadraticCost()) for one in (loop.controller, twin)))


def test_a_block_falls_back_as_the_loop_does():
    controller = dd.DataDrivenOCOController(BEHAVIOR, fallback=0.25, limits=dd.Limits((-3, 3)))
    setpoints = 1.0 * (np.arange(120) > 10)
    given = [np.zeros(120), setpoints]
    inputs = control.input_output_response(
        controller.to_iosys(dd.QuadraticCost()), np.arange(120), given
    ).outputs
    with pytest.warns(dd.DesignWarning, match="mismatch"):
        expected = [controller.step(0.0, dd.QuadraticCost(output_target=r))[0] for r in setpoints]
    assert np.ravel(inputs)[1:] == pytest.approx(expected[:-1], abs=1e-7) and expected[-1] == 0.25


def test_a_long_run_with_everything_on_neither_drifts_nor_grows():
    found = service_studies.endurance_in_service(5_000)
    assert found["drift"] < 0.02 and found["bytes gained"] < 20_000


def test_relearning_while_a_sensor_is_lost_keeps_the_fallback(heater_behavior):
    limits, cost = dd.Limits((0, 100)), dd.QuadraticCost(output_target=[60, 50])
    controller = dd.DataDrivenOCOController(
        heater_behavior, limits=limits, fallback=0, sensor_timeout=3
    )
    with doubts_ignored():
        for _ in range(10):
            controller.step([np.nan, np.nan], cost)
        controller.relearn(heater_behavior)
        inputs = [controller.step([np.nan, np.nan], cost) for _ in range(10)]
    assert controller.status == "sensor lost" and not np.any(inputs)


def test_most_slow_cycles_between_limits_are_reported():
    found = service_studies.slow_cycles(every=45)
    # Were one in ten missed, 19 of 20 such samples would miss no more than this.
    most = binom.ppf(0.95, found["cycles"], 0.1)
    assert found["cycles"] >= 8 and round(found["missed"] * found["cycles"]) <= most
