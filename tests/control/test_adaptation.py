"""`adapt` follows each input's gain, and takes nothing else for a change of it."""

import copy
import ctypes
import pickle
from functools import cache

import control
import numpy as np
import pytest

import ddoco_control as dd
from benchmarks import equipment
from studies import changing_plants
from studies.equipment import Lag, quiet_spells
from tests.export.test_c_code import Compiled
from tests.support.helpers import doubts_ignored, run, with_noise
from tests.support.tools import need

STEPS = np.repeat([0.0, 1, -1, 0.5, -0.5, 1, -1, 1], 120).tolist()
PAIR = control.ss(np.diag([0.9, 0.85]), [[0.2, 0.05], [-0.06, 0.15]], np.eye(2), 0, 1.0)


@cache
def fit():
    return dd.Behavior(dd.Record(*Lag().logged(), input_labels="valve"))


@cache
def design(**options):
    return dd.DataDrivenOCOController(fit(), limits=dd.Limits((-8, 8)), **{"adapt": True} | options)


def started(**options):
    controller = copy.copy(design(**options))
    controller.reset(0.0)
    return controller


def with_gain(gain):
    plant = Lag(1, load=0.003)
    plant.gain = gain
    return plant


@pytest.mark.parametrize("gain", [0.3, 1.0, 4.0])
def test_the_ratio_is_found_and_the_loop_is_as_designed(gain):
    controller, plant = started(), with_gain(gain)
    with doubts_ignored():
        plant.under(controller, STEPS)
    assert controller.gain_ratio == pytest.approx([gain], rel=0.15)
    small = [0.2 * one for one in STEPS]
    error, statuses = plant.under(controller, small[::-1] + small)
    assert error < 1.3 * with_gain(1.0).under(started(adapt=None), small[::-1] + small)[0] + 0.01
    assert statuses == {"ok"}
    now = control.tf([0.1 * gain], [1, -0.95, 0, 0, 0], True)
    assert dd.check_margins(controller, dd.QuadraticCost(), now).peak_sensitivity < 1.85


def test_a_loop_that_rings_at_one_setpoint_is_calmed():
    controller, plant = started(), with_gain(1.0)
    plant.under(controller, [0.0] * 300)
    plant.gain = 4.5
    with doubts_ignored():
        plant.under(controller, [0.0] * 600)
    assert plant.under(controller, [0.0] * 300)[0] < 0.04 and controller.gain_ratio[0] > 3


def test_each_input_has_its_own_ratio_and_a_dict_leaves_the_others_alone():
    behavior = dd.Behavior(with_noise(dd.collect(PAIR, 500, hold=8, seed=0), 0.01))
    changed = control.ss(PAIR.A, PAIR.B * [2.5, 0.5], PAIR.C, 0, 1.0)
    targets = np.random.default_rng(0).uniform(-1, 1, (20, 2)).repeat(40, axis=0)
    costs = [dd.QuadraticCost(output_target=one) for one in targets]
    for adapt, ratios in (True, [2.5, 0.5]), ({"u[0]": (0.5, 4)}, [2.5, 1.0]):
        controller = dd.DataDrivenOCOController(behavior, adapt=adapt)
        run(changed, controller, costs)
        assert controller.gain_ratio == pytest.approx(ratios, rel=0.15)


def test_an_input_weight_is_paid_on_the_real_input():
    controller, plant = started(), Lag(1, load=0.0)
    plant.gain = 0.4
    plant.under(controller, STEPS)
    cost = dd.QuadraticCost(output_target=1, input_weight=0.5)
    inputs = [controller.step(plant(controller.input[0]), cost)[0] for _ in range(1500)]
    assert np.mean(inputs[-500:]) == pytest.approx(0.8 / (0.8**2 + 0.5), rel=0.05)


@pytest.mark.parametrize("fault", ["load", "stuck valve", "lost sensor", "frozen sensor"])
def test_a_fault_is_no_change_of_gain(fault):
    controller, plant = started(), with_gain(1.0)
    plant.under(controller, STEPS[:400])
    before = controller.gain_ratio
    seen = {"lost sensor": lambda k, y: np.nan, "frozen sensor": lambda k, y: 0.5}
    plant.gain = float(fault != "stuck valve")
    with doubts_ignored():
        for load in (2.0, -1.0, 0.5):
            plant.load = load * (fault == "load") or 0.25 * (fault == "stuck valve")
            setpoints = [0.5] * 300 if fault == "load" else STEPS[120:420]
            plant.under(controller, setpoints, seen.get(fault, lambda k, y: y))
    assert controller.gain_ratio == pytest.approx(before, rel=0.2)


@pytest.mark.filterwarnings("ignore:The status")
def test_a_quiet_spell_leaves_it_alone():
    found = quiet_spells(50_000)
    assert 0.8 < found["least"] <= found["greatest"] < 1.25


def test_the_end_of_the_range_is_told_of_once_and_a_reset_forgets():
    controller = dd.DataDrivenOCOController(fit(), adapt={"valve": (0.7, 1.5)})
    controller.reset(0.0)
    with pytest.warns(dd.DesignWarning, match="end of `adapt`'s range.*valve: 0.7") as said:
        with_gain(0.45).under(controller, STEPS)
    assert len(said) == 1 and "gain ratio" in str(controller)
    controller.reset(0.0)
    assert controller.gain_ratio.tolist() == [1.0] == started(adapt=None).gain_ratio.tolist()


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"adapt": {"valve": (2, 3)}}, "holds 1"),
        ({"adapt": {"pump": (0.5, 3)}}, "pump"),
        ({"adapt": 3}, "must be True"),
        ({"adapt": True, "feedback": 0.1}, "excludes `feedback`"),
        ({"adapt": True, "limits": dd.Limits(constraints={"s": ({"valve": 1}, 0, 1)})}, "leaves"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(ValueError, match=cause):
        dd.DataDrivenOCOController(fit(), **options)


@pytest.mark.parametrize("precision, tolerance", [("double", 1e-6), ("single", 0.02)])
def test_numpy_a_saved_file_the_block_and_c_go_on_as_the_kernel(tmp_path, precision, tolerance):
    need("cc")
    controller, plant = started(), with_gain(2.0)
    compiled = Compiled(controller, dd.QuadraticCost(), tmp_path, precision=precision)
    block = controller.to_iosys(dd.QuadraticCost())
    x = np.zeros(block.nstates)
    twin = started(solver="numpy")
    for k, setpoint in enumerate(STEPS[:400]):
        y, cost = plant(controller.input[0]), dd.QuadraticCost(output_target=setpoint)
        u = controller.step(y, cost)
        twin = pickle.loads(pickle.dumps(twin)) if k == 260 else twin
        x = block.dynamics(k, x, [y, setpoint])
        compiled.step([y], [setpoint])
        assert np.array([twin.step(y, cost), block.output(k, x, [0, 0])]) == pytest.approx(
            u[0], abs=1e-6
        )
        assert compiled.input == pytest.approx(u, abs=tolerance)
    ratio = compiled.library.ddoco_gain_ratio
    ratio.restype = ctypes.c_float if precision == "single" else ctypes.c_double
    assert ratio(compiled.state.ctypes, 0) == pytest.approx(controller.gain_ratio[0], rel=0.01)
    assert controller.gain_ratio[0] > 1.7


@pytest.mark.parametrize("seed", [2, 6])
def test_a_changing_job_of_the_trial(seed):
    (row,) = equipment.trial([seed], equipment.stored())
    assert row["ratio"] < 1.1 and not row["alarm"]


def test_an_axis_that_picks_up_a_payload():
    found = changing_plants.against_pid("payload")
    assert found[True][0] < 1.1 and not found[True][1]
    assert found[False][0] > 5 and found[False][1]
