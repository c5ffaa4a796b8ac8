"""Programs and stored data of each release. Their files are never written again."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ddoco_control as dd
from studies.service import Rig

from . import alarmed, scenarios, scenarios_4a5aae0, scenarios_4a1183e, scenarios_ca83e56

HERE = Path(__file__).parent
RELEASES = {
    "153afdf": scenarios,
    "ca83e56": scenarios_ca83e56,
    "4a1183e": scenarios_4a1183e,
    "4a5aae0": scenarios_4a5aae0,
}
EXPECTED = {release: dict(np.load(HERE / release / "expected.npz")) for release in RELEASES}
RUNS = [(release, seed) for release, module in RELEASES.items() for seed in range(module.RUNS)]
# The tuning is a search, which amplifies rounding: on another processor the second release misses
# its own inputs by 1.5e-5.
TOLERANCES = {"153afdf": 1e-6, "ca83e56": 1e-4, "4a1183e": 1e-4, "4a5aae0": 1e-4}
STORED = sorted(
    path
    for name in RELEASES
    for kind in ("pickle", "ddoco")
    for path in HERE.glob(f"{name}/*.{kind}")
)

pytestmark = pytest.mark.filterwarnings("ignore::ddoco_control.DesignWarning")


@pytest.fixture(params=RELEASES)
def released(request):
    return json.loads((HERE / request.param / "interface.json").read_text())


def test_every_name_is_there_and_takes_the_same_calls(released):
    now = scenarios.interface()
    for name, before in released["names"].items():
        before = [one for one in before if not one[0].startswith("_")]
        after = [one for one in now[name] if not one[0].startswith("_")]
        assert all(argument in after for argument in before), name
        by_position = [one for one in before if one[1] == "POSITIONAL_OR_KEYWORD"]
        assert after[: len(by_position)] == by_position, name
        assert not any(one[2] for one in after if one not in before), name


def test_every_flag_is_there(released):
    now = scenarios.flags()
    assert all(set(flags) <= set(now[command]) for command, flags in released["flags"].items())


@pytest.mark.parametrize("release, seed", RUNS)
def test_released_options_on_an_exact_record_give_the_same_inputs(release, seed):
    inputs = RELEASES[release].run_on_exact_record(seed)
    assert inputs == pytest.approx(EXPECTED[release][f"run{seed}"], abs=TOLERANCES[release])


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_what_was_stored_opens_and_goes_on_alike(path):
    thing = dd.load_controller(path) if path.suffix == ".ddoco" else pickle.loads(path.read_bytes())
    stored_again = pickle.loads(pickle.dumps(thing))
    expected = EXPECTED[path.parent.name][path.stem]
    for one in (thing, stored_again):
        assert str(one)
        assert scenarios.use(one) == pytest.approx(expected, rel=1e-9, abs=1e-7)


@pytest.mark.parametrize("release", ["4a1183e", "4a5aae0"])
@pytest.mark.parametrize("name", alarmed.FAULTS)
def test_a_saved_alarm_stays_until_its_cause_is_gone(name, release):
    controller = dd.load_controller(HERE / release / "alarmed" / f"{name}.ddoco")
    loop = Rig(alarmed.PROCESS, controller, 0)
    loop.controller = controller  # with its running state
    loop.reading = controller.history.outputs[0, -1]
    assert set(loop.run(300, 1.0, **alarmed.FAULTS[name])) == {"mismatch"}
    assert loop.run(400, 1.0)[-1] == "ok"


@pytest.mark.parametrize("release", ["4a1183e", "4a5aae0"])
def test_a_saved_record_reads_back_to_the_bit(release):
    signals = {"inputs": ["u[0]", "u[1]"], "disturbances": "d[0]", "outputs": ["y[0]", "y[1]"]}
    record = dd.read_record(HERE / release / "record.csv", **signals)
    assert np.array_equal(scenarios.use(record), EXPECTED[release]["record"])


def test_a_pickle_opens_before_the_package_is_imported():
    path = HERE / "153afdf" / "limits.pickle"
    script = f"import pickle; print(pickle.load(open({str(path)!r}, 'rb')).rates)"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True).stdout.strip() == b"0.2"
    )
