"""A loop that nobody watches: it is never lost in silence, and `relearn` does it no harm."""

import copy
import pickle
import warnings
from functools import cache

import casadi
import numpy as np
import pytest

import ddoco_control as dd
from studies import changing_plants
from studies.equipment import Lag, analyser, with_analyser
from tests.export.test_c_code import Compiled
from tests.support.helpers import doubts_ignored
from tests.support.tools import need

STEPS = np.repeat([0.0, 1, -1, 0.5, -0.5, 1], 100).tolist()


@cache
def fit():
    return dd.Behavior(dd.Record(*Lag().logged()))


@cache
def design(**options):
    return dd.DataDrivenOCOController(fit(), **options)


def started(limit=5.0, **options):
    controller = copy.copy(design(**options))
    controller.set_limits(dd.Limits((-limit, limit)))
    controller.reset(0.0)
    return controller


@pytest.mark.parametrize("solver", [None, "numpy"])
@pytest.mark.parametrize("limit, alarm", [(1e4, True), (5.0, False)])
def test_a_loop_far_from_its_target_with_room_to_move_is_off_target(solver, limit, alarm):
    controller, plant = started(limit, solver=solver), Lag(load=0.0)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for k in range(300):
            plant.load = -min(0.3 * k, 12 * limit**2 / 100)
            controller.step(plant(controller.input[0]), dd.QuadraticCost())
    assert any("though the inputs have room" in str(one.message) for one in said) == alarm


@pytest.mark.parametrize("mass", [8.0, 30.0])
def test_swings_from_limit_to_limit_are_not_ok_and_no_fault_of_the_wiring(mass):
    axis = changing_plants.EQUIPMENT["payload"]
    _, log = changing_plants.run(axis, changing_plants.Pid(*axis.old, lag=2.0), axis.logged, False)
    controller = dd.DataDrivenOCOController(dd.Record(*log), limits=dd.Limits((0, 100)))
    u, (x, speed, force) = controller.reset(50.0)[0], np.zeros(3)
    with pytest.warns(dd.DesignWarning, match="The status") as said:
        for _ in range(1500):
            speed += 0.01 * (force - 4 * speed) / mass
            y, x, force = x, x + 10 * speed, force + 0.63 * (1.2 * (u - 50) - force)
            u = controller.step(y, dd.QuadraticCost(output_target=100))[0]
    assert controller.status != "ok" and not any("wiring" in str(one.message) for one in said)


@pytest.mark.parametrize("gain, cause", [(0.0, "wiring"), (-1.0, "wiring"), (0.1, "has changed")])
def test_a_weak_answer_is_told_from_none(gain, cause):
    plant = Lag(load=0.0)
    plant.gain = gain
    with pytest.warns(dd.DesignWarning) as said:
        plant.under(started(), [0.0] * 50 + [2.0] * 200)
    assert cause in str(said[0].message)


def symbolic(target):
    u, y = casadi.SX.sym("u"), casadi.SX.sym("y")
    return dd.CasadiCost(casadi.Function("cost", [u, y], [(y - target) ** 2 + u**2]))


@pytest.mark.parametrize("solver", [None, "numpy"])
@pytest.mark.parametrize("kind", ["quadratic", "symbolic", "previewed"])
def test_a_tolerance_counts_from_the_costs_own_setpoint_and_brings_no_fallback(solver, kind):
    controller = started(tolerance=(0.5, 20), fallback=-5.0, solver=solver)
    cost = (
        symbolic(3.0) if kind == "symbolic" else dd.QuadraticCost(output_target=3, input_weight=1)
    )
    preview = dd.Preview(output_target=[3.0, 3.0, 2.0]) if kind == "previewed" else None
    plant, statuses = Lag(load=0.0), []
    with pytest.warns(dd.DesignWarning, match="beyond `tolerance` for 20 samples"):
        for _ in range(120):
            controller.step(plant(controller.input[0]), cost, preview=preview)
            statuses.append(controller.status)
    assert statuses == ["ok"] * 20 + ["off target"] * 100 and controller.input[0] > 0
    with pytest.warns(dd.DesignWarning, match="'ok' again"):
        controller.step(plant(controller.input[0]), dd.QuadraticCost(output_target=plant.x))


@pytest.mark.parametrize("tolerance", [1.0, (0.0, 5), (1.0, -5), ({"x": 1}, 5)])
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises(ValueError, match="tolerance"):
        dd.DataDrivenOCOController(fit(), tolerance=tolerance)


def test_an_analyser_that_holds_its_value_serves_as_a_blank_one():
    (held, statuses), (blank, others) = (with_analyser(15, held) for held in (True, False))
    assert held == pytest.approx(blank, rel=0.02) and statuses == others == {"ok"}
    assert held < 2.5 * with_analyser(1, False)[0]


def test_an_uneven_sensor_is_lost_only_after_more_than_its_longest_gap():
    plant = Lag()
    due = set(np.cumsum(plant.random.integers(15, 46, 200)).tolist())
    u, y = plant.logged(160)
    with doubts_ignored():
        record = dd.Record(u, [one if k in due else np.nan for k, one in enumerate(y)])
        controller = dd.DataDrivenOCOController(record, limits=dd.Limits((-5, 5)))
    controller.reset(0.0)
    assert plant.under(controller, [1.0] * 1000, lambda k, y: y if k in due else np.nan)[1] == {
        "ok"
    }
    with pytest.warns(dd.DesignWarning, match="sensor lost"):
        plant.under(controller, [1.0] * 70, lambda k, y: np.nan)


def test_numpy_a_saved_file_and_c_take_an_analyser_and_a_tolerance_as_the_kernel(tmp_path):
    need("cc")
    plant, seen = Lag(), analyser(6, held=True)
    u, y = plant.logged()
    behavior = dd.Behavior(dd.Record(u, [seen(k, one) for k, one in enumerate(y)]))
    controller, twin = (
        dd.DataDrivenOCOController(behavior, tolerance=(0.3, 8), solver=one)
        for one in (None, "numpy")
    )
    compiled, statuses = Compiled(controller, dd.QuadraticCost(), tmp_path), set()
    for k, setpoint in enumerate(STEPS[:300]):
        y, cost = seen(k, plant(controller.input[0])), dd.QuadraticCost(output_target=setpoint)
        twin = pickle.loads(pickle.dumps(twin)) if k == 105 else twin
        compiled.step([y], [setpoint])
        with doubts_ignored():
            u = controller.step(y, cost)
            assert np.append(twin.step(y, cost), compiled.input) == pytest.approx(u[0], abs=1e-8)
        in_c = compiled.library.ddoco_status(compiled.state.ctypes)
        statuses.add((controller.status, twin.status, in_c))
    assert statuses == {("ok", "ok", 0), ("off target", "off target", 3)}
    assert "a repeat of its value is no reading" in str(controller)


@pytest.mark.parametrize("seed", [0, 1])
def test_relearning_at_one_setpoint_keeps_the_design_and_says_why(seed):
    controller, plant = started(), Lag(seed)
    plant.under(controller, [1.0] * 1500)
    former = controller.behavior
    for source in (None, controller.history[300:]):
        with warnings.catch_warnings(), pytest.raises((ValueError, dd.DesignWarning)) as told:
            warnings.simplefilter("error", dd.DesignWarning)
            controller.relearn(source)
        assert controller.behavior is former
        assert told.type is not dd.DesignWarning or "is kept" in str(told.value)


def test_relearning_a_changed_plant_leaves_the_older_samples_out():
    controller, plant = started(), Lag(load=0.003)
    plant.under(controller, STEPS)
    plant.gain = 0.4
    with doubts_ignored():
        before = plant.under(controller, STEPS)[0]
        controller.relearn()
    assert controller.manifold.gain.item() == pytest.approx(0.8, rel=0.08)
    assert sum(map(len, controller.behavior.records)) < 1.2 * len(STEPS)
    assert plant.under(controller, STEPS)[0] < 0.8 * before


def test_a_behavior_is_adopted_as_given():
    controller = started()
    Lag().under(controller, STEPS)
    u, y = Lag().logged()
    controller.relearn(dd.Behavior(dd.Record(u, 3 * y)))
    assert controller.manifold.gain.item() == pytest.approx(6, rel=0.1)
