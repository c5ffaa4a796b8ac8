"""A part of the state, and an option, are each one entry of a table."""

import inspect
import json
import zipfile

import pytest

import ddoco_control as dd
from ddoco_control._design import options
from ddoco_control._step.state import PARTS
from tests.support.helpers import random_plant

RECORD = dd.collect(random_plant(0, 2, 1, 1, radius=0.8), 100, seed=0)


def test_the_controllers_arguments_are_the_tables():
    arguments = inspect.signature(dd.DataDrivenOCOController).parameters.keys() - {"record"}
    assert arguments == set(options.ARGUMENTS)


def test_the_saved_keys_are_the_tables(tmp_path):
    dd.DataDrivenOCOController(RECORD).save(tmp_path / "saved")
    with zipfile.ZipFile(tmp_path / "saved") as archive:
        (design,) = json.loads(archive.read("header.json"))["designs"]
    assert list(design["settings"]) == list(options.TABLE)
    assert list(design["state"]) == [*PARTS, "hessian"]


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members["header.json"])
    change(header["designs"][0], members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"header.json": json.dumps(header)}).items():
            archive.writestr(name, content)
    return path


def test_a_file_from_before_a_part_or_an_option_needs_no_migration(tmp_path):
    def older(design, members):
        del design["state"]["one"], members["0.state/one.npy"], design["settings"]["fallback"]

    controller, cost = dd.DataDrivenOCOController(RECORD), dd.QuadraticCost(output_target=1)
    controller.save(tmp_path / "saved")
    loaded = dd.load_controller(rewritten(tmp_path / "saved", older))
    assert loaded.step(0.0, cost) == controller.step(0.0, cost) != 0


@pytest.mark.parametrize(
    "change",
    [
        lambda _, members: members.pop("0.state/x.npy"),
        lambda design, _: design["state"].update(unheard_of=1.0),
        lambda design, _: design["settings"].update(unheard_of=1.0),
        lambda design, _: design["settings"].update(step_size=-1.0),
    ],
    ids=["a lost array", "an unknown part", "an unknown option", "a bad option"],
)
def test_a_file_that_the_tables_do_not_explain_is_refused(tmp_path, change):
    dd.DataDrivenOCOController(RECORD).save(tmp_path / "saved")
    with pytest.raises(ValueError, match="damaged"):
        dd.load_controller(rewritten(tmp_path / "saved", change))
