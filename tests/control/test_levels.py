"""Inputs that switch: their levels and dwell times are hard, and the plan knows of them."""

import copy
import pickle
from datetime import timedelta
from functools import cache

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ddoco_control as dd
from benchmarks import equipment
from ddoco_control._cli.commands import main
from studies.equipment import Lag
from tests.export.test_c_code import Compiled
from tests.support.helpers import doubts_ignored, random_plant, run, with_noise
from tests.support.tools import need

ROOM = control.ss(0.97, 0.006, 1, 0, 60.0, inputs="pump", outputs="room")  # 100 % gives 20 K
RELAY = dd.Limits(levels={"pump": [0, 100]}, dwell={"pump": (300, 180)})
SETPOINT = dd.QuadraticCost(output_target=8.0)
PAIR = random_plant(0, 3, 2, 2, radius=0.85)


@cache
def fit():
    record = with_noise(dd.collect(ROOM, 600, amplitude=50, hold=20, seed=0), 0.005)
    labels = {"input_labels": "pump", "output_labels": "room", "time_unit": "s"}
    return dd.Behavior(dd.Record(record.inputs, record.outputs, 60.0, **labels))


@cache
def design(limits=RELAY, **options):
    return dd.DataDrivenOCOController(fit(), limits=limits, **options)


def started(limits=RELAY, **options):
    controller = copy.copy(design(limits, **options))
    controller.reset(0.0)
    return controller


def spells(on):
    """Return the lengths of the whole spells on, and off."""
    switches = np.flatnonzero(np.diff(on)) + 1
    lengths = np.diff(switches)
    return lengths[on[switches[:-1]] != 0], lengths[on[switches[:-1]] == 0]


def assert_kept(u):
    on, off = spells(u)
    assert set(u) == {0, 100} and on.min() >= 5 and off.min() >= 3


def test_a_relay_cycles_about_its_setpoint_as_closely_as_its_times_allow():
    (u,), (y,) = run(ROOM, started(), [SETPOINT] * 400)
    assert_kept(u)
    # Five samples on raise the room by 5 · 0.03 · (20 - 8) = 1.8.
    assert abs(y[100:].mean() - 8) < 0.15 and np.ptp(y[100:]) < 2.2


def test_the_plan_shows_the_spell_that_has_begun():
    controller = started()
    controller.step(0.0, SETPOINT)
    assert controller.plan.inputs[0, :5] == pytest.approx(100)
    assert "on for at least 5 min, and off for 3 min" in str(controller)


@pytest.mark.parametrize("solver", [None, "numpy"])
def test_under_a_tariff_it_keeps_a_band_and_runs_when_power_is_cheap(solver):
    limits = dd.Limits(outputs=(6, 12), levels=RELAY.levels, dwell=RELAY.dwell)
    controller = dd.DataDrivenOCOController(fit(), limits=limits, controlled=[], solver=solver)
    controller.reset(40.0)
    prices = np.tile(np.repeat([1.0, 4.0], 20), 8)
    y, rows = 8.0, []
    for k in range(240):
        rows.append((controller.input[0], y))
        preview = dd.Preview(buy={"pump": prices[k + 1 : k + 41]})
        controller.step(y, dd.Tariff({"pump": prices[k]}), preview=preview)
        y = 0.97 * y + 0.006 * rows[-1][0]
    u, y = np.transpose(rows)
    assert_kept(u)
    assert 5.9 < y.min() and y.max() < 12.1 and not controller.solver_failures
    assert u[prices[:240] == 1].sum() > 4 * u[prices[:240] == 4].sum()


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([None, "numpy"]))
def test_nothing_that_an_operator_does_breaks_them(seed, solver):
    random = np.random.default_rng(seed)
    controller, inputs = started(fallback=30.0, sensor_timeout=2, solver=solver), []
    others = [dd.Limits((0, top), levels=RELAY.levels, dwell=RELAY.dwell) for top in (50, 100, 200)]
    with doubts_ignored():
        for k in range(150):
            if random.random() < 0.1:
                controller.set_manual({"pump": random.uniform(0, 100)} if k % 2 else None)
            if random.random() < 0.1:
                controller.set_limits(others[random.integers(3)])
            y = np.nan if k % 40 > 35 else random.uniform(-20, 30)
            preview = dd.Preview(output_target=random.uniform(0, 20, 4)) if k % 3 == 0 else None
            inputs.append(controller.step(y, SETPOINT, preview=preview)[0])
    on, off = spells(np.array(inputs))
    assert set(inputs) <= {0, 100} and on.min(initial=5) >= 5 and off.min(initial=3) >= 3


def test_a_start_takes_any_mean_and_a_past_keeps_its_dwell_time():
    controller = started()
    assert controller.reset(70.0).tolist() == [100] and controller.reset(30.0).tolist() == [0]
    u = np.r_[np.zeros(40), 100, 100]
    past = dd.Record(u, control.forced_response(ROOM, U=u).outputs, 60.0)
    inputs = [controller.reset(past=past)[0]]
    inputs += [controller.step(1.0, dd.QuadraticCost(output_target=-9))[0] for _ in range(4)]
    assert inputs == [100, 100, 100, 0, 0]


def test_levels_can_come_and_go_in_service():
    controller = started(dd.Limits((0, 100)))
    controller.set_limits(dd.Limits(levels=[0, 100], dwell=(timedelta(minutes=5), 180)))
    assert_kept(run(ROOM, controller, [SETPOINT] * 200)[0][0])
    controller.set_limits(dd.Limits((0, 100)))
    controller.reset(0.0)
    assert run(ROOM, controller, [SETPOINT] * 200)[0][0, -1] == pytest.approx(40, rel=0.02)


def test_two_pumps_that_may_not_run_together_never_do():
    plant = control.ss(0.9 * np.eye(2), 0.1 * np.eye(2), np.eye(2), 0, 1.0)
    supply = {"supply": ({"u[0]": 1, "u[1]": 1}, None, 1)}
    limits = dd.Limits(levels=[0, 1], dwell=3, constraints=supply)
    controller = dd.DataDrivenOCOController(dd.collect(plant, 200, seed=0), limits=limits)
    u, y = run(plant, controller, [dd.QuadraticCost(output_target=[0.7, 0.5])] * 300)
    assert u.sum(axis=0).max() == 1 and y[:, 100:].mean(axis=1) == pytest.approx(
        [0.6, 0.4], abs=0.06
    )


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_numpy_a_saved_file_the_block_and_c_go_on_as_the_kernel(tmp_path, noise):
    need("cc")
    with doubts_ignored():
        behavior = dd.Behavior(with_noise(dd.collect(PAIR, 400, hold=3, seed=0), noise))
    limits = dd.Limits((-1, 1), outputs=(-4, 4), levels={"u[1]": [-1, 0, (0.4, 1)]}, dwell=3)
    controller, twin = (
        dd.DataDrivenOCOController(behavior, limits=limits, solver=one) for one in (None, "numpy")
    )
    compiled = Compiled(controller, dd.QuadraticCost(output_target=[0, 0]), tmp_path)
    block = controller.to_iosys(dd.QuadraticCost(output_target=[0, 0]))
    x, state, seen = np.zeros(3), np.zeros(block.nstates), set()
    for k, inputs in enumerate(np.random.default_rng(0).uniform(-1, 1, (4, 2)).repeat(30, axis=0)):
        y, x, target = PAIR.C @ x, PAIR.A @ x + PAIR.B @ controller.input, PAIR.dcgain() @ inputs
        u = controller.step(y, cost := dd.QuadraticCost(output_target=target))
        twin = pickle.loads(pickle.dumps(twin)) if k == 50 else twin
        state = block.dynamics(k, state, np.append(y, target))
        compiled.step(y, target)
        others = twin.step(y, cost), compiled.input, block.output(k, state, np.zeros(4))
        assert np.array(others) == pytest.approx(np.tile(u, (3, 1)), abs=1e-4)
        seen.add(float(u[1]) if u[1] < 0.4 else 1.0)
    assert seen == {-1, 0, 1}


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("priced", [False, True])
def test_generated_code_holds_the_room(tmp_path, precision, priced):
    need("cc")
    limits = dd.Limits(outputs=(7, 12), levels=RELAY.levels, dwell=RELAY.dwell)
    controller = dd.DataDrivenOCOController(fit(), limits=limits, controlled=[] if priced else None)
    controller.reset(40.0)
    cost = dd.Tariff({"pump": 1.0}) if priced else SETPOINT
    compiled = Compiled(controller, cost, tmp_path, precision=precision)
    y, rows = 8.0, []
    for _ in range(300):
        rows.append((compiled.input[0], y))
        assert compiled.step([y], [8.5]) == 0
        y = 0.97 * y + 0.006 * float(rows[-1][0])
    u, y = np.transpose(rows)
    assert_kept(u)
    assert y.min() > 6.9 and y[50:].mean() == pytest.approx(8.05 if priced else 8.5, abs=0.25)


def test_a_rig_tests_and_runs_through_a_relay():
    plant, written, reading = Lag(load=0.002), [], [0.0]
    limits = dd.Limits(levels={"u": [-2, 2]}, dwell=4)
    rig = dd.Rig(
        lambda: reading, lambda u: written.append(u[0]), 1.0, inputs=["u"], outputs=["y"],
        limits=dd.Limits(outputs=(-3.5, 3.5), levels=limits.levels, dwell=4), safe_input=-2,
        wait=lambda: reading.__setitem__(0, plant(written[-1])),
    )  # fmt: skip
    record = rig.experiment(0.0)
    controller = dd.DataDrivenOCOController(record, limits=limits)
    assert controller.manifold.gain.item() == pytest.approx(2, rel=0.15)
    assert rig.run(controller, dd.QuadraticCost(output_target=1), 200).outputs[0, 80:].mean() == (
        pytest.approx(1, abs=0.1)
    )
    on, off = spells(np.array(written[: len(record)]) > 0)
    assert set(written) == {-2, 2} and min(on.min(), off.min()) >= 4


@pytest.mark.parametrize(
    "limits, cause",
    [
        (dd.Limits(levels={"fan": [0, 1]}), "fan"),
        (dd.Limits(levels={"pump": [0, (0, 50)]}), "overlap"),
        (dd.Limits(levels={"pump": [0, np.nan]}), "finite"),
        (dd.Limits(levels={"pump": []}), "a list"),
        (dd.Limits((0, 100), dwell={"pump": 60}), "no `levels`"),
        (dd.Limits(levels=[0, 100], dwell=-1), "0 or more"),
        (dd.Limits((20, 80), levels=[0, 100]), "None of the `levels`"),
        (dd.Limits(rates=10, levels=[0, 100]), "never switch"),
    ],
)
def test_a_refusal_leaves_the_limits_as_they_were(limits, cause):
    controller = started()
    with pytest.raises(ValueError, match=cause):
        controller.set_limits(limits)
    assert controller.limits.levels == RELAY.levels


def test_a_pid_refuses_them():
    with pytest.raises(ValueError, match="keeps `levels`"):
        dd.PidController(1.0, 10.0, dt=1.0, limits=dd.Limits(levels=[0, 100]))


def test_the_command_line_and_the_report_take_them(tmp_path, capsys):
    fit().records[0].save(tmp_path / "log.csv")
    options = "--levels pump 0 50:100 --dwell pump 300 180 --adapt --tolerance 2 600 --report"
    log = ["design", str(tmp_path / "log.csv"), *"--inputs pump --outputs room".split()]
    assert main([*log, *options.split(), str(tmp_path / "report.html")]) == 0
    assert "pump: 0, 50 to 100; on for at least" in capsys.readouterr().out


@pytest.mark.parametrize("seed", [1, 3, 5])
def test_a_switching_job_of_the_trial(seed):
    (row,) = equipment.trial([seed], equipment.stored())
    assert row["ratio"] < 1.2 and not (row["alarm"] or row["broken"])
