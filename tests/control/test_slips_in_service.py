"""What users do to a running controller, and what must then stay as they left it."""

import copy
import pickle

import control
import numpy as np
import pandas as pd
import pytest

import ddoco_control as dd
from tests.support.helpers import doubts_ignored, random_plant

LAG = control.ss(0.9, 0.1, 1, 0, 2.0, inputs="valve", outputs="T")
LOG = dd.collect(LAG, 300, hold=8, noise=0.01, seed=0)
COST = dd.QuadraticCost(output_target=0.5)


@pytest.fixture(scope="module")
def designed():
    stated = {"operating_point": (0.2, 0.2), "curves": False, "gains": {("T", "valve"): 1.0}}
    return dd.DataDrivenOCOController(dd.Behavior(LOG, **stated), limits=dd.Limits((-2, 2)))


def loop(controller, steps, glitch=None):
    x = 0.0
    for k, noise in enumerate(0.01 * np.random.default_rng(steps).normal(size=steps)):
        y, x = x + noise, 0.9 * x + 0.1 * controller.input[0]
        controller.step(glitch if glitch and k == 20 else y, COST)
    return x


def test_a_start_that_was_not_stated_is_within_the_limits(designed):
    limits = dd.Limits((1, 2), rates=0.01)
    ours = dd.DataDrivenOCOController(designed.behavior, limits=limits)
    assert ours.input == dd.tune_pid(designed.behavior, limits=limits).input == 1
    assert ours.reset(0.0) == 0  # there the plant really is


def test_relearning_keeps_the_statements_and_counts_each_sample_once(designed):
    controller = pickle.loads(pickle.dumps(designed))
    loop(controller, 60)
    with doubts_ignored():
        controller.relearn()
        controller.step(0.5, COST)
        controller.relearn()
    assert [len(record) for record in controller.behavior.records] == [300, 61]
    assert controller.reset() == pytest.approx(0.2)
    assert controller.behavior.to_statespace().dcgain() == pytest.approx(1.0, abs=1e-4)


def test_bare_arrays_get_the_former_names_and_period(designed):
    controller = copy.copy(designed)
    controller.relearn(dd.Record(LOG.inputs, LOG.outputs))
    (record,) = controller.behavior.records
    assert (record.input_labels, record.output_labels, record.dt) == (["valve"], ["T"], 2.0)


@pytest.mark.parametrize("solver", [None, "numpy"])
def test_an_overload_code_is_a_lost_reading(designed, solver):
    controller = dd.DataDrivenOCOController(
        designed.behavior, limits=designed.limits, solver=solver
    )
    assert loop(copy.copy(controller), 60, 9.9e37) == loop(controller, 60, np.nan)


def test_a_frame_is_matched_by_label():
    log = dd.collect(random_plant(0, 2, 2, 2), 100, seed=0)
    record = dd.Record(log.inputs, log.outputs, output_labels=["T", "S"])
    designed, row = dd.DataDrivenOCOController(record, feedback=0.1), {"S": 5.0, "T": 2.0}
    frame, series = pd.DataFrame([row]), pd.DataFrame([row] * 3)
    for call, given in (
        (lambda c, v: c.step(v, COST), frame),
        (lambda c, v: c.step([0, 0], dd.QuadraticCost(output_target=v)), frame),
        (lambda c, v: c.step([0, 0], COST, preview=dd.Preview(output_target=v)), series),
        (lambda c, v: c.step([0, 0], COST, preview=dd.Preview(output_target=v)), series.T),
    ):
        assert call(copy.copy(designed), given) == pytest.approx(call(copy.copy(designed), row))


def test_times_keep_their_unit(tmp_path):
    record = dd.Record(LOG.inputs, LOG.outputs, 2.0, time_unit="min")
    record.save(tmp_path / "log.csv")
    assert dd.read_record(tmp_path / "log.csv", inputs="u[0]", outputs="y[0]").dt == 120
    assert " min, Td" in str(dd.tune_pid(record))


@pytest.mark.parametrize("period", [2, 10])
def test_a_record_with_lost_rows_reads_back(tmp_path, period):
    signals = np.where(np.arange(300) % period, np.nan, [LOG.inputs[0], LOG.outputs[0]])
    dd.Record(*signals, 1.0).save(tmp_path / "log.csv")
    with doubts_ignored():
        back = dd.read_record(tmp_path / "log.csv", inputs="u[0]", outputs="y[0]")
    assert np.array_equal([back.inputs[0], back.outputs[0]], signals, equal_nan=True)


def test_a_pid_leaves_an_output_with_no_weight_alone():
    pid = dd.PidController([2, 2], 10, dt=1)
    pid.reset(50)
    cost = dd.QuadraticCost(output_target=[51, 0], output_weight=[1, 0])
    assert pid.step([50, 50], cost) == pytest.approx([52.2, 50])
    assert pid.step([50, 70], dd.QuadraticCost(output_target=[50, 70]))[1] == 50


def test_a_directory_that_hides_members_is_damage(designed, tmp_path):
    designed.save(tmp_path / "saved")
    data = bytearray((tmp_path / "saved").read_bytes())
    last = data.rindex(b"PK\x01\x02")
    data[data.rindex(b"PK\x01\x02", 0, last) + 33] ^= 0x80  # the length of a comment
    (tmp_path / "saved").write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        dd.load_controller(tmp_path / "saved")


def test_a_failed_write_of_c_leaves_the_old_header(designed, tmp_path):
    (tmp_path / "ddoco.c").mkdir()
    (tmp_path / "ddoco.h").write_text("old")
    with pytest.raises(ValueError, match="could not be written"):
        designed.generate_c(tmp_path, COST)
    assert (tmp_path / "ddoco.h").read_text() == "old"


def test_a_cost_for_a_path_and_a_rival_with_nan_are_refused(designed):
    for call in (designed.save, designed.save_report, dd.load_controller, LOG.save):
        with pytest.raises(ValueError, match="must be a path, not a QuadraticCost"):
            call(COST)
    with pytest.raises(ValueError, match="holds NaN"):
        dd.compare(LAG, {"rival": control.tf([np.nan], [1, 1])})
