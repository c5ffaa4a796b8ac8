import copy
import zipfile

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

import ddoco_control as dd
from examples.studies.simulators import instance

from ..tools import need

COST = dd.QuadraticCost(output_target=[45, 35])
NAMES = ['a<b>&"c"', "Zone 2.PV\t°C"]


@pytest.fixture(scope="module")
def exported(heater_behavior, tmp_path_factory):
    need("cc")
    log = heater_behavior.records[0]
    record = dd.Record(log.inputs, log.outputs, log.dt, output_labels=NAMES)
    controller = dd.DataDrivenOCOController(record, limits=dd.Limits((0, 100), rates=30))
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
        assert 100 - 1e-9 < twins[1].input[0] <= 100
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
