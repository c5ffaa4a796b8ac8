import copy
import io
import json
import multiprocessing
import os
import pickle
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest

import ddoco_control as dd
from studies import core as studies
from tests.release.scenarios import drive
from tests.support.helpers import doubts_ignored, random_plant, with_load, with_noise

# The readings are made up, so the supervisor may rightly speak.
pytestmark = pytest.mark.filterwarnings("ignore:The (status|limits)")

DATA = Path(__file__).parents[1] / "release" / "version_1"
RECORD = dd.collect(random_plant(0, 3, 3, 2, radius=0.8), 200, seed=0)
UNSTABLE = dd.collect(studies.UNSTABLE["pole at 1.03"], 150, seed=0)
OPTIONS = {
    "defaults": {},
    "paper": {
        "order": 4,
        "horizon": 6,
        "step_size": 0.3,
        "weights": dd.Weights(1, 2, 3),
        "solver": "casadi",
    },
    "matrix": {"order": 3, "horizon": 6, "weights": np.diag(np.linspace(1, 2, 188))},
    "replan": {"replan": True, "feedback": 0.2},
    "everything": {
        "record": [
            with_load(with_noise(RECORD, 0.01, offsets=(0.1, 1)))[span]
            for span in (slice(90), slice(110, None))
        ],
        "order": 3,
        "replan": True,
        "limits": dd.Limits((-0.5, [0.5, np.inf]), 0.2, (-3, 3)),
    },
    "tuned": {
        "record": with_load(with_noise(RECORD, 0.01)),
        "limits": dd.Limits((-1, 1), 0.3, (-4, 4)),
        "move_weight": [0.1, 0.2],
        "fallback": "hold",
    },
    "unstable": {"record": UNSTABLE, "limits": dd.Limits((-9, 9)), "fallback": 0.0},
    "stabilizer": {
        "record": UNSTABLE,
        "stabilizer": dd.design_stabilizer(UNSTABLE),
        "feedback": 0.1,
    },
}


def through_a_file(controller, folder):
    controller.save(folder / "saved")
    return dd.load_controller(folder / "saved")


@pytest.mark.parametrize("steps_before", [0, 1, 15])
@pytest.mark.parametrize("name", OPTIONS)
def test_a_controller_in_mid_move_goes_on_as_if_never_stopped(tmp_path, name, steps_before):
    with doubts_ignored():
        controller = dd.DataDrivenOCOController(**{"record": RECORD} | OPTIONS[name])
    drive(controller, 0, steps_before)
    twins = [
        through_a_file(controller, tmp_path),
        pickle.loads(pickle.dumps(controller)),
        copy.deepcopy(controller),
    ]
    assert all(str(twin) == str(controller) for twin in twins)
    expected = drive(controller, steps_before, 40)
    for twin in twins:
        assert drive(twin, steps_before, 40) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("name", ["paper", "everything", "stabilizer"])
def test_a_version_1_file_opens_for_ever(name):
    """The files were saved after `drive(controller, 0, 15)`. Never write them again."""
    expected = json.loads((DATA / "version_1_next_inputs.json").read_text())[name]
    assert drive(dd.load_controller(DATA / f"version_1_{name}.ddoco"), 15, 10) == pytest.approx(
        np.array(expected), abs=1e-9
    )


def test_a_sweep_runs_in_other_processes():
    controllers = [
        dd.DataDrivenOCOController(RECORD, horizon=h, limits=dd.Limits((-0.5, 0.5))) for h in (5, 9)
    ]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        results = pool.starmap(drive, [(controller, 0, 20) for controller in controllers])
    for controller, result in zip(controllers, results, strict=True):
        assert result == pytest.approx(drive(controller, 0, 20), abs=1e-9)


def test_the_file_is_plain_arrays_and_json(tmp_path):
    dd.DataDrivenOCOController(RECORD).save(tmp_path / "saved")
    with np.load(tmp_path / "saved", allow_pickle=False) as archive:
        assert json.loads(archive["header.json"])["version"] == 5
        assert all(archive[name].dtype == float for name in archive.files if name != "header.json")


def test_a_cut_damaged_foreign_or_newer_file_is_refused(tmp_path):
    whole, path = (DATA / "version_1_paper.ddoco").read_bytes(), tmp_path / "bad.npz"

    def refused(content, message):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            dd.load_controller(path)

    for length in (0, 3, len(whole) // 2, len(whole) - 1):
        refused(whole[:length], "cut short or damaged")
    at = whole.index(b"record0/inputs") + 500
    refused(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :], "damaged")
    refused(pickle.dumps(RECORD), "not a saved controller")
    np.savez(path, x=np.ones(3))
    refused(path.read_bytes(), "not a saved controller")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(
            "header.json", json.dumps({"format": "ddoco-control controller", "version": 6})
        )
    refused(path.read_bytes(), "version 6, from a newer release")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "saved").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ValueError, match="No space left.*as it was"):
        dd.DataDrivenOCOController(RECORD).save(tmp_path / "saved")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("saved", "old")]


def test_no_spoilt_array_crashes_or_gives_a_wild_input(tmp_path, heater_behavior):
    limits, cost = dd.Limits((0, 100), 10), dd.QuadraticCost(output_target=[45, 35])
    controller = dd.DataDrivenOCOController(
        heater_behavior, limits=limits, fallback=[0, 0], sensor_timeout=2
    )
    controller.step([30, 30], cost)
    controller.save(tmp_path / "saved")
    with zipfile.ZipFile(tmp_path / "saved") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    refused = set()
    for name in sorted(name for name in members if not re.match("header|draw[1-9]", name)):
        whole = np.load(io.BytesIO(members[name]))
        for spoilt in (np.atleast_1d(whole)[..., :-1], np.full(whole.shape, np.nan)):
            with zipfile.ZipFile(tmp_path / "spoilt", "w") as archive:
                for other in members.keys() - {name}:
                    archive.writestr(other, members[other])
                with archive.open(name, "w") as member:
                    np.save(member, spoilt)
            try:
                with doubts_ignored():
                    loaded = dd.load_controller(tmp_path / "spoilt")
                    inputs = [loaded.step([y, 30], cost) for y in (30, *[np.nan] * 4)]
            except ValueError:
                refused.add(name)
            else:
                assert np.min(inputs) >= 0 and np.max(inputs) <= 100, name
    assert any("history" in name for name in refused)
    assert any("limits" in name for name in refused)
