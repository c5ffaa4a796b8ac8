import copy
import ctypes
import re
import subprocess
import zipfile
from pathlib import Path
from types import SimpleNamespace

import control
import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

import ddoco_control as dd
from ddoco_control._behavior.behavior import behavior_of
from ddoco_control._export.fmu import archive
from studies.simulators import instance
from tests.support.tools import need

COST = dd.QuadraticCost(output_target=[45, 35])
NAMES = ['a<b>&"c"', "Zone 2.PV\t°C"]


@pytest.fixture(scope="module")
def exported(heater_behavior, tmp_path_factory):
    need("cc")
    log = heater_behavior.records[0]
    record = dd.Record(log.inputs, log.outputs, log.dt, output_labels=NAMES)
    renamed = behavior_of(heater_behavior.identification._replace(records=[record]))
    controller = dd.DataDrivenOCOController(renamed, limits=dd.Limits((0, 100), rates=30))
    return controller, controller.generate_fmu(tmp_path_factory.mktemp("fmu") / "2 a.fmu", COST)


def test_it_is_valid_and_named_as_the_block(exported):
    controller, path = exported
    assert validate_fmu(path) == []
    block = controller.to_iosys(COST)
    names = [one.name for one in fmpy.read_model_description(path).modelVariables]
    assert names == [name.replace("\t", " ") for name in block.input_labels + block.output_labels]
    assert "sources/controller.c" in zipfile.ZipFile(path).namelist()


def test_instances_close_their_own_loops_as_python_does_and_reset(exported, tmp_path):
    controller, path = exported
    board = dd.plants.heater_board()
    units = [instance(path, tmp_path / str(k)) for k in range(2)]
    for _ in range(2):
        twins, states = [copy.copy(controller) for _ in units], np.zeros((2, board.nstates))
        for t in range(150):
            for unit, twin, x, r in zip(units, twins, states, ([45, 35], [99, 30]), strict=True):
                u, y = unit.getReal([4, 5]), 21 + board.C @ x
                assert u == pytest.approx(twin.input, abs=1e-6)
                unit.setReal([0, 1, 2, 3], [*y, *r])
                unit.doStep(3.0 * t, 3.0)
                twin.step(y, dd.QuadraticCost(output_target=r))
                x[:] = board.A @ x + board.B @ u
        assert 21 + board.C @ states[0] == pytest.approx([45, 35], abs=0.05)
        assert twins[1].input[0] == 100
        for unit in units:
            unit.reset()


def test_fmpy_simulates_it_and_a_wrong_step_is_named(exported, capfd):
    result = fmpy.simulate_fmu(exported[1], stop_time=30, output_interval=3)
    assert len(result) == 11 and result["u[0]"][0] == exported[0].input[0]
    with pytest.raises(FMICallException):
        fmpy.simulate_fmu(exported[1], stop_time=30, output_interval=1)
    assert "sampling period is 3" in capfd.readouterr().out


@pytest.mark.parametrize(
    "compiler, message", [("no-such-cc", "none was found"), ("false", "failed")]
)
def test_no_compiler_is_named_and_the_old_file_stays(exported, monkeypatch, compiler, message):
    before = exported[1].read_bytes()
    monkeypatch.setenv("CC", compiler)
    with pytest.raises(ValueError, match=message):
        exported[0].generate_fmu(exported[1], COST)
    assert exported[1].read_bytes() == before


@pytest.fixture(scope="module")
def in_minutes(tmp_path_factory):
    """Return an FMU of one lag, and the folder of its files."""
    need("cc")
    log = dd.collect(control.tf(0.2, [1, -0.8], 1.0), 100, seed=0)
    controller = dd.DataDrivenOCOController(dd.Record(log.inputs, log.outputs, 1, time_unit="min"))
    folder = tmp_path_factory.mktemp("minutes")
    path = controller.generate_fmu(folder / "lag.fmu", dd.QuadraticCost(output_target=1))
    zipfile.ZipFile(path).extractall(folder)
    return path, folder


def test_its_time_is_in_seconds_and_a_long_step_takes_several_samples(in_minutes, capfd):
    each, other = (
        fmpy.simulate_fmu(in_minutes[0], stop_time=600, output_interval=step)
        for step in (None, 120)
    )
    assert np.diff(each["time"]) == pytest.approx(60) and np.ptp(each["u[0]"]) > 0.1
    assert np.array_equal(other["u[0]"], each["u[0]"][::2])
    assert capfd.readouterr().out.count("acts on old readings") == 1


def test_its_sources_define_only_prefixed_names_and_need_no_restrict(in_minutes):
    need("nm")
    sources = in_minutes[1] / "sources"
    subprocess.run(["cc", "-std=c99", "-c", "unit.c"], cwd=sources, check=True)
    listed = subprocess.check_output(
        ["nm", "-g", "--defined-only", "unit.o"], cwd=sources, text=True
    )
    names = [line.split()[-1].lstrip("_") for line in listed.splitlines()]
    assert "lag_fmi2DoStep" in names and all(name.startswith("lag_fmi2") for name in names)
    assert not re.search(r"\brestrict\b", (sources / "controller.c").read_text())


def test_it_logs_in_the_categories_that_it_declares_and_frees_no_state(in_minutes):
    _, folder = in_minutes
    declared = set(
        re.findall(r'<Category name="(\w+)"', (folder / "modelDescription.xml").read_text())
    )
    assert declared == set(re.findall(r'"(logStatus\w+)"', (folder / "sources/unit.c").read_text()))
    library = ctypes.CDLL(str(next(folder.glob("binaries/*/lag.*"))))
    assert library.fmi2FreeFMUstate(None, None) == 0


@pytest.mark.parametrize(
    "system, machine, folders, flagged",
    [
        ("darwin", "arm64", {"darwin64", "aarch64-darwin"}, True),
        ("win32", "AMD64", {"win64"}, False),
    ],
)
def test_other_platforms_get_their_folders_and_flags(
    exported, monkeypatch, tmp_path, system, machine, folders, flagged
):
    commands = []

    def compiler(command, cwd, **_):
        commands.append(command)
        Path(cwd, command[-1]).touch()
        return subprocess.CompletedProcess(command, 0)

    monkeypatch.setattr(archive, "sys", SimpleNamespace(platform=system, maxsize=2**63))
    monkeypatch.setattr(archive.platform, "machine", lambda: machine)
    monkeypatch.setattr(archive.subprocess, "run", compiler)
    names = zipfile.ZipFile(exported[0].generate_fmu(tmp_path / "a.fmu", COST)).namelist()
    assert {name.split("/")[1] for name in names if name.startswith("binaries")} == folders
    assert ("-fPIC" in commands[0]) == flagged
