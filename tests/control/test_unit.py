"""A unit that is run by its limits: ranks, zones, manual, and the alarm of a lost loop."""

import copy
import pickle

import control
import numpy as np
import pytest
from scipy.optimize import linprog

import ddoco_control as dd
from benchmarks import lab
from studies import alarms, process_units, unit
from tests.export.test_c_code import Compiled
from tests.support.fits import stored_fit
from tests.support.helpers import doubts_ignored, random_plant

CONFLICT = {"pressure": (None, 1.0), "level": (1.2, None)}


def boiler(**options):
    return dd.DataDrivenOCOController(unit.boiler(), limits=dd.Limits((-3, 3)), **options)


def test_the_first_rank_holds_whichever_it_is():
    assert max(unit.ranked_conflict().values()) < 0.02


@pytest.mark.parametrize("solver", [None, "numpy"])
@pytest.mark.parametrize("seed", range(4))
def test_each_rank_gives_way_no_further_than_a_linear_program_finds(seed, solver):
    plant, random = random_plant(seed, 3, 2, 3, radius=0.6), np.random.default_rng(seed)
    gain, ranks = plant.dcgain(), random.permutation(3) + 1
    lows = 0.7 * np.abs(gain).sum(axis=1)
    limits = dd.Limits((-1, 1), outputs=(lows, np.inf), ranks=ranks)
    controller = dd.DataDrivenOCOController(
        dd.collect(plant, 200, seed=0), limits=limits, replan=True, solver=solver
    )
    cost = dd.QuadraticCost(output_weight=0, input_price=100 * gain.sum(axis=0), input_weight=1)
    for _ in range(10):
        controller.step([np.nan] * 3 if _ else [0, 0, 0], cost)
    held, broken = [], []
    for j in np.argsort(ranks):
        rows, bounds = (-gain[held], -lows[held] + 1e-9) if held else (None, None)
        most = -linprog(-gain[j], rows, bounds, bounds=(-1, 1)).fun
        broken += [(f"y[{j}]", "low")] * bool(most < lows[j])
        lows[j] = min(lows[j], most)
        held.append(j)
    assert broken and controller.broken_limits == sorted(broken)
    assert (controller.target.outputs > lows - 0.02 * np.abs(gain).sum(axis=1)).all()


def test_with_no_ranks_the_compromise_does_not_depend_on_the_units():
    record, inputs = dd.collect(unit.BOILER, 300, hold=10, seed=0), []
    for size in (1.0, 1000.0):
        units = np.array([size, 1.0])
        controller = dd.DataDrivenOCOController(
            dd.Record(record.inputs, units[:, None] * record.outputs)
        )
        controller.set_limits(dd.Limits(outputs=(units * [-np.inf, 1.2], units * [1, np.inf])))
        for _ in range(5):
            controller.step([0, 0], dd.QuadraticCost(output_weight=units**-2))
        inputs.append(controller.target.inputs[0])
    assert 1.0 < inputs[0] == pytest.approx(inputs[1]) and inputs[0] < 1.5


@pytest.mark.parametrize("precision", ["double", "single"])
def test_python_and_c_name_the_same_limits_from_beyond_them(tmp_path, precision):
    controller, cost = boiler(), dd.QuadraticCost(output_target=[3.0, 0.0], output_weight=[1, 0])
    controller.set_limits(dd.Limits((-3, 3), 0.2, CONFLICT, ranks={"pressure": 1}))
    controller.reset(2.5)
    controller = pickle.loads(pickle.dumps(controller))
    compiled = Compiled(controller, cost, tmp_path, precision=precision)
    plant, seen = unit.BOILER, set()
    x = np.linalg.solve(np.eye(plant.nstates) - plant.A, plant.B @ [2.5])
    for noise in unit.NOISE * np.random.default_rng(0).normal(size=(200, 2)):
        acted = compiled.input.astype(float)
        y, x = plant.C @ x + noise, plant.A @ x + plant.B @ acted
        assert compiled.step(y, cost.output_target) == 0
        controller.step(y, cost, applied=acted)
        seen |= set(controller.active_limits)
    assert plant.C @ x == pytest.approx([1.0, 0.8], abs=0.03) and ("fuel", "rate") in seen
    assert controller.broken_limits == [("level", "low")]
    assert ("pressure", "high") in controller.active_limits
    library, state = compiled.library, compiled.state.ctypes
    assert [library.ddoco_broken_limits(state, k) for k in range(3)] == [0, 0, 1]
    assert library.ddoco_active_limits(state, 1) & 2


def test_no_limit_is_named_where_none_holds_and_a_bad_rank_is_refused():
    controller = boiler()
    controller.step([0, 0], dd.QuadraticCost())
    assert controller.active_limits == controller.broken_limits == []
    with pytest.raises(ValueError, match="rank of output 'level' is 0"):
        controller.set_limits(dd.Limits(outputs=CONFLICT, ranks={"level": 0}))
    assert controller.limits.ranks is None


def test_within_their_zones_the_inputs_stay_still():
    assert unit.quiet_zones()["travel"] < 0.05


def test_an_office_is_kept_in_its_zone_as_well_as_by_its_thermostat():
    found = unit.office()
    assert found["outside"] <= 1 and found["energy"] <= 1.1


def test_a_surge_tank_uses_its_range():
    rate, share = unit.surge_tank([20.0]).values()
    assert rate < 3 and 0.5 < share < 1


def test_a_free_mix_is_warned_of_once_and_a_priced_one_never():
    plant = control.ss(0.9, [[0.1, -0.1]], 1, 0, 1.0, inputs=["heat", "cool"])
    designed = dd.DataDrivenOCOController(dd.collect(plant, 100, seed=0), limits=dd.Limits((0, 1)))
    with pytest.warns(dd.DesignWarning, match="mix of 'heat', 'cool'.*input_price") as caught:
        dd.closed_loop_response(plant, designed, dd.QuadraticCost(output_target=0.5), 20)
    assert len(caught) == 1
    prepared = copy.copy(designed)
    prepared.prepare(dd.QuadraticCost())
    with pytest.warns(dd.DesignWarning, match="mix of"):
        prepared.step(0.0, dd.QuadraticCost())
    run = dd.closed_loop_response(
        plant, designed, dd.QuadraticCost(output_target=0.5, input_price=0.01), 60
    )
    assert run.u[0, -1] > 0.4 > 1e-3 > run.u[1, -1]


def test_the_others_make_up_for_an_input_in_manual():
    figures = unit.manual_input()
    assert figures["error"] < 1 and not figures["alarms"]


def test_manual_keeps_its_limits_is_saved_and_comes_back_with_no_bump():
    controller, cost = boiler(), dd.QuadraticCost(output_target=[-2.0, -1.6])
    controller.set_limits(dd.Limits((-3, 3), rates=1))
    controller.set_manual({"fuel": 10})
    controller = pickle.loads(pickle.dumps(controller))
    x, inputs = np.zeros(unit.BOILER.nstates), []
    for k in range(300):
        y, x = unit.BOILER.C @ x, unit.BOILER.A @ x + unit.BOILER.B @ controller.input
        if k == 100:
            controller.set_manual(None)
        inputs.append(controller.step(y, cost)[0])
    assert inputs[:4] == pytest.approx([1, 2, 3, 3], abs=1e-5) and inputs[99] == 3
    assert 2.9 < inputs[100] < 3 and y == pytest.approx([-2, -1.6], abs=0.05)
    for bad in ([1.0], {"air": 1}, {"fuel": np.nan}):
        with pytest.raises(ValueError, match="fuel"):
            controller.set_manual(bad)


@pytest.mark.parametrize("seed", [12, 35])  # a converter, and an unstable reactor
def test_a_lost_loop_is_never_ok(seed):
    record, limits = lab.record(job := lab.draw(seed))
    with doubts_ignored():
        controller = dd.DataDrivenOCOController(stored_fit(record), limits=limits)
    delays = alarms.delays_of(job, controller)
    assert len(delays) >= 4 and max(delays.values()) < 2


def test_a_reactor_is_held_on_its_unstable_branch_better_than_by_its_pi():
    reactor = process_units.UNITS["reactor"]
    present = process_units.pi_loops(reactor, *np.hsplit(np.array(reactor.loops), 2))
    assert (
        process_units.our_error(reactor, stored_fit)[0]
        < process_units.tested(reactor, present).item()
    )


def test_a_sticking_servo_is_no_frozen_sensor():
    servo = control.ss(control.tf(5, [0.3, 1, 0]).sample(0.05))
    designed = dd.DataDrivenOCOController(
        dd.collect(servo, 800, amplitude=0.3, hold=8, noise=0.002, seed=0),
        limits=dd.Limits((-1, 1)),
    )
    statuses = {}
    for frozen in (False, True):
        controller, angle, speed, seen = copy.copy(designed), 0.0, 0.0, set()
        u = controller.reset(0.0)[0]
        for k in range(600):
            reading = 0.0 if frozen else round(angle / 0.005) * 0.005
            stuck = abs(speed) < 0.05 and abs(u) < 0.15
            speed = 0.0 if stuck else speed + (5 * (u - 0.1 * np.sign(speed or u)) - speed) / 6.5
            angle += 0.05 * speed
            with doubts_ignored():
                u = controller.step(reading, dd.QuadraticCost(output_target=0.5 + k // 300 / 50))[0]
            seen.add(controller.status)
        statuses[frozen] = seen
    assert statuses == {False: {"ok"}, True: {"ok", "mismatch"}}
