"""A direct term in a log that was made under a rule."""

import numpy as np
import pytest

import ddoco_control as dd
from benchmarks import economy
from ddoco_control._identify.screening.feedback import find_feedback


@pytest.mark.parametrize("seed", [28, 49])
def test_a_measured_load_shows_that_the_input_acts_at_once(seed):
    job = economy.draw(seed)
    behavior = dd.Behavior(economy.record_of(job))
    assert economy.response_error(job, behavior) < 0.01
    assert not any("inverse" in note for note in behavior.notes)


@pytest.mark.parametrize("feedforward", [0.0, 0.3, 1.0])
def test_a_law_that_reads_the_same_sample_is_still_seen(feedforward):
    random = np.random.default_rng(0)
    setpoints = np.repeat(random.normal(size=6), 100)
    x, samples = 0.0, []
    for setpoint, load, noise in zip(setpoints, *random.normal(size=(2, 600)), strict=True):
        y = x + 0.5 * load + 0.3 * noise
        samples.append([setpoint - y - feedforward * load, load, y])
        x = 0.9 * x + 0.1 * samples[-1][0]
    u, load, y = signals = np.transpose(samples)
    record = dd.Record(u, y, 1.0, disturbances=load)
    assert find_feedback([signals], np.zeros(3), record)[0].answers
