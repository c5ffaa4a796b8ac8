"""The test that sizes itself: in open loop, and under a controller."""

import time

import control
import numpy as np
import pytest

import ddoco_control as dd
from benchmarks import lab
from studies import on_a_rig
from tests.support.helpers import doubts_ignored, relative_error

from .test_rig import COST, Bench, pid


def lag(gain, time, delay=0):
    pole = np.exp(-1 / time)
    return control.tf(gain * (1 - pole), [1, -pole] + [0] * delay, 1.0)


PLANTS = {
    "high gain, reverse, late": (lag(-8, 20, 25), 0.0),
    "a level that is off its balance": (control.tf(0.02, [1, -1, 0, 0, 0], 1.0), 6.0),
    "resonant": (control.tf(1, [25, 2, 1]).sample(1.0), 0.0),
    "the column": (dd.plants.wood_berry() / 8, 0.0),
}


@pytest.mark.parametrize("name", PLANTS)
def test_a_test_finds_an_unknown_plant_within_its_limits(name):
    bench = Bench(PLANTS[name][0], load=PLANTS[name][1])
    record = bench.rig().experiment(50)
    assert np.abs(record.inputs[:, :8] - 50).max() <= 2 and bench.written[-1][0] == 5
    z = np.exp(0.05j)
    found = dd.Behavior(record).to_statespace()
    assert relative_error(np.atleast_2d(found(z)), np.atleast_2d(bench.plant(z))) < 0.05


def test_a_test_that_is_cut_short_or_blind_says_so():
    with pytest.warns(dd.DesignWarning, match="no output clearly answered"):
        assert len(Bench(lag(0.0, 5)).rig().experiment(50, samples=60)) == 60
    bench = Bench()
    bench.read = lambda: None
    with pytest.raises(dd.Trip, match="no reading"):
        bench.rig().experiment(50)


def test_in_real_time_the_fits_do_not_hold_up_the_samples():
    bench = Bench()
    bench.options["wait"] = lambda: (bench.wait(), time.sleep(0.002))
    with doubts_ignored():
        record = bench.rig(0.002).experiment(50, samples=4000)
    assert dd.Behavior(record).manifold.gain == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("seed", [17, 21], ids=["a crane in open loop", "a levitator under a law"])
def test_a_rig_of_the_lab_trial_is_tested_briefly_and_well(seed):
    job = lab.draw(seed)
    length, error = on_a_rig.tested_rig(job, on_a_rig.old_controller(job) if seed == 21 else None)
    assert length <= 1 and error < 1.15 * lab.stored()[seed][0]


def test_a_function_is_called_once_a_sample_and_the_record_has_what_was_applied():
    bench, seen, given = Bench(control.tf(0.1, [1, -1.02, 0], 1.0)), [], []

    def law(y):
        seen.append(y)
        given.append(50 - 2 * (y[0] - 50))
        return given[-1]

    sound = bench.read
    bench.read = lambda: None if len(bench.written) == 9 else sound()
    with pytest.warns(dd.DesignWarning, match="The test ended"):
        record = bench.rig().experiment(48, controller=law, samples=100)
    assert np.array_equal(record.inputs.T, bench.written[:-1]) and record.inputs[0, 0] == 48
    assert len(seen) == 100 and seen[8] == seen[7] and np.isnan(record.outputs[0, 8])
    added = np.abs(record.inputs[0, 1:] - given[:-1])
    assert added[0] == pytest.approx(0.2) and 2 < added.max() <= 20


def test_our_own_controller_is_tested_in_place_and_keeps_a_true_history(fitted):
    plant, behavior = dd.plants.heater_board(), fitted("heater_board", 0.03)
    limits = dd.Limits((-50, 50), rates=2)
    controller = dd.DataDrivenOCOController(behavior, limits=limits, fallback=-50)
    x, u, random = np.zeros(4), np.zeros(2), np.random.default_rng(0)
    rig = dd.Rig(
        lambda: plant.C @ x + 0.05 * random.normal(size=2), lambda given: np.copyto(u, given), 3.0,
        inputs=["Q1", "Q2"], outputs=["T1", "T2"], limits=dd.Limits((-50, 50), outputs=(-9, 9)),
        safe_input=0, wait=lambda: np.copyto(x, plant.A @ x + plant.B @ u),
    )  # fmt: skip
    controller.reset([0, 0])
    with doubts_ignored():
        record = rig.experiment(0, controller=controller, cost=dd.QuadraticCost(), samples=300)
    assert np.array_equal(controller.history.inputs, record.inputs) and controller.status == "ok"
    assert record.inputs.std(axis=1).min() > 3 and np.abs(record.outputs).max() < 4.5


@pytest.mark.parametrize(
    "options, message",
    [
        ({"controller": pid()}, "needs a `cost`"),
        ({"cost": COST}, "is for a `controller`"),
        ({"controller": abs, "cost": COST}, "takes no `cost`"),
        ({"controller": control.tf(1, [1, 1])}, "Wrap it in a function"),
        ({"controller": pid(2.0), "cost": COST}, "dt = "),
    ],
)
def test_a_bad_controller_is_refused_before_anything_is_written(options, message):
    bench = Bench()
    with pytest.raises(ValueError, match=message):
        bench.rig().experiment(50, **options)
    assert not bench.calls
