"""The logs that engineers bring are learned from, with no option and no false warning."""

import json
from pathlib import Path

import numpy as np
import pytest

import ddoco_control as dd
from benchmarks import field
from studies import awkward_logs, learning, loops, trial
from tests.support.helpers import doubts_ignored

CASES = Path(__file__).parents[1] / "cases"
ORDINARY = json.loads((CASES / "ordinary.json").read_text())


@pytest.mark.parametrize("case", ORDINARY, ids=lambda case: case["file"])
def test_an_ordinary_log_gives_its_gain(case):
    record = dd.read_record(CASES / case["file"], **case["arguments"])
    with doubts_ignored():
        behavior = dd.Behavior(record)
    gain = behavior.manifold.gain[0, 0]
    assert gain == pytest.approx(case["gain"], rel=case.get("tolerance", 0.05))
    assert len(behavior.notes) == ("failure code" in case["what"]) == bool(behavior.outliers)
    assert all(one.value in (-999, -127) for one in behavior.outliers)


def test_a_sample_of_the_field_trials_linear_jobs():
    found = trial.jobs(range(0, 12, 2))
    assert found["refused"] == found["bad"] == 0 and found["error"] < 1


def test_lost_motion_is_found_under_slow_ramps():
    assert loops.ramps_with_lost_motion([30, 122, 298])["worst"] < 1.25


@pytest.mark.parametrize("seed", [69, 87, 173])
def test_a_curve_under_drift_or_stiction_is_put_on_the_side_that_has_it(seed):
    job = field.draw(seed)
    with doubts_ignored():
        behavior = dd.Behavior(dd.Record(*field.log(job), 1.0))
    assert any(behavior.input_curves) == (job.bend in field.VALVES)
    assert any(behavior.output_curves) == (job.bend in field.SENSORS)


def test_a_log_that_cannot_tell_dead_time_from_lag_gives_a_loop_that_holds_either():
    assert trial.jobs([113])["error"] < 2


def test_an_input_with_no_effect_is_given_no_slow_lag():
    (gains, _, _), record = learning.wide_plant(10, 4000, seed=1)
    behavior = dd.Behavior(dd.Record(record.inputs, record.outputs[0]))
    assert behavior.manifold.gain[0] == pytest.approx(gains[0], abs=0.01) and not behavior.notes


def test_a_second_resonance_is_not_taken_for_a_dead_time():
    record = dd.Record(*awkward_logs.swept_wing(np.random.default_rng(100)))
    frequencies = np.sort(np.random.default_rng(100).uniform(0.15, 0.45, 2))
    with doubts_ignored():
        behavior = dd.Behavior(record[:682])
    poles = behavior.to_statespace().poles()
    assert np.sort(np.angle(poles[poles.imag > 0])) == pytest.approx(frequencies, rel=0.01)
    # In so narrow a band, one sample of dead time is as good as the zeros that sampling brings.
    assert behavior.order == 4 and behavior.delay <= 1


def test_a_wide_plant_is_learned_and_held():
    found = learning.wide_plants([(4, 1500)])
    assert found["4: gain error"] < 0.05 and found["4: offset"] < 1e-3


def test_awkward_logs_are_predicted_as_well_as_by_a_subspace_fit():
    found = learning.beside_peers(1, awkward_logs.KINDS[:2])
    assert found["all, predicted: ours"] >= found["all, predicted: N4SID"]
