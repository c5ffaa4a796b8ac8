"""Programs and stored data of release 153afdf. Its files are never written again."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ddoco_control as dd

from . import scenarios

FOLDER = Path(__file__).with_name("153afdf")
EXPECTED = dict(np.load(FOLDER / "expected.npz"))
RELEASED = json.loads((FOLDER / "interface.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::ddoco_control.DesignWarning")


def test_every_name_is_there_and_takes_the_same_calls():
    now = scenarios.interface()
    for name, before in RELEASED["names"].items():
        before = [one for one in before if not one[0].startswith("_")]
        after = [one for one in now[name] if not one[0].startswith("_")]
        assert all(argument in after for argument in before), name
        by_position = [one for one in before if one[1] == "POSITIONAL_OR_KEYWORD"]
        assert after[: len(by_position)] == by_position, name
        assert not any(one[2] for one in after if one not in before), name


def test_every_flag_is_there():
    now = scenarios.flags()
    assert all(set(flags) <= set(now[command]) for command, flags in RELEASED["flags"].items())


@pytest.mark.parametrize("seed", range(scenarios.RUNS))
def test_released_options_on_an_exact_record_give_the_same_inputs(seed):
    assert scenarios.run_on_exact_record(seed) == pytest.approx(EXPECTED[f"run{seed}"], abs=1e-6)


@pytest.mark.parametrize(
    "path", sorted([*FOLDER.glob("*.pickle"), *FOLDER.glob("*.ddoco")]), ids=lambda path: path.name
)
def test_what_was_stored_opens_and_goes_on_alike(path):
    thing = dd.load_controller(path) if path.suffix == ".ddoco" else pickle.loads(path.read_bytes())
    stored_again = pickle.loads(pickle.dumps(thing))
    for one in (thing, stored_again):
        assert str(one)
        assert scenarios.use(one) == pytest.approx(EXPECTED[path.stem], rel=1e-9, abs=1e-7)


def test_a_pickle_opens_before_the_package_is_imported():
    script = (
        f"import pickle; print(pickle.load(open({str(FOLDER / 'limits.pickle')!r}, 'rb')).rates)"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True).stdout.strip() == b"0.2"
    )
