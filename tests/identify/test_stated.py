"""What the engineer states is kept to, and is warned of if the record contradicts it."""

import control
import numpy as np
import pytest
from scipy.signal import lfilter

import ddoco_control as dd
from benchmarks import lab
from tests.support.helpers import doubts_ignored, random_plant, with_noise

INPUTS = np.repeat(np.random.default_rng(0).normal(size=(2, 20)), 15, axis=1)
HEATED = lfilter([0, 0.09], [1, -0.9], INPUTS[0])
COOLED = lfilter([0, -0.2], [1, -0.8], INPUTS[1])
NAMES = {"input_labels": ["heat", "cool"], "output_labels": ["room"]}
ROOM = with_noise(dd.Record(10 * INPUTS, 20 + HEATED + COOLED, 1.0, **NAMES), 0.05)


def test_a_stated_gain_is_kept_exactly_and_a_stated_range_leaves_the_rest_to_the_record():
    gains = {("room", "heat"): 0.091, ("room", "cool"): (-np.inf, 0)}
    behavior = dd.Behavior(ROOM, gains=gains)
    assert behavior.manifold.gain[0, 0] == pytest.approx(0.091, rel=1e-9)
    assert behavior.manifold.gain[0, 1] == pytest.approx(-0.1, rel=0.03)
    assert behavior.manifold.gain_std[0, 0] < 1e-6 and not behavior.notes


@pytest.mark.parametrize("stated, kept", [(0.2, 0.2), ((0.15, 0.3), 0.15), (0, 0)])
def test_a_gain_that_the_record_contradicts_is_kept_and_warned_of(stated, kept):
    with pytest.warns(dd.DesignWarning) as said:
        behavior = dd.Behavior(ROOM, gains={("room", "heat"): stated})
    assert any("contradicts `gains`" in str(one.message) for one in said)
    low, high = np.broadcast_to(stated, 2)
    assert low - 1e-6 <= behavior.manifold.gain[0, 0] <= high + 1e-6
    if not kept:
        assert not behavior.to_statespace()(np.exp(0.3j))[0, 0]


def test_a_gain_is_kept_by_a_model_of_shared_modes():
    plant = random_plant(2, 2, 2, 3, radius=0.8)
    record = with_noise(dd.collect(plant, 400, hold=3, seed=0), 0.03)
    stated = 1.005 * plant.dcgain()[1, 0]
    behavior = dd.Behavior(record, gains={("y[1]", "u[0]"): stated})
    assert behavior.order == 2 and behavior.manifold.gain[1, 0] == pytest.approx(stated, rel=1e-6)


@pytest.mark.parametrize("unstable", [True, False])
def test_stated_stability_is_kept_whatever_the_record_says(unstable):
    with doubts_ignored():
        behavior = dd.Behavior(lab.record(lab.draw(11))[0][:900], unstable=unstable)
    assert (np.abs(behavior.to_statespace().poles()).max() > 1 + 1e-9) == unstable
    assert any("contradicts `unstable`" in note for note in behavior.notes) != unstable


def test_two_stated_integrators_are_kept():
    mass = control.tf(1, [1, 0, 0]).sample(0.1)
    force = np.repeat(np.tile([1.0, -1, -1, 1], 5) * np.repeat([1, -2, 1.5, -1, 2], 4), 10)
    record = dd.Record(force, control.forced_response(mass, U=force).outputs, 0.1)
    behavior = dd.Behavior(with_noise(record, 0.02), integrating=2)
    assert behavior.integrators == [2] and behavior.integrating == [True]
    assert behavior.to_statespace()(np.exp(0.1j)) == pytest.approx(mass(np.exp(0.1j)), rel=0.03)
    assert "integrating twice" in str(behavior)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"gains": [1.0]}, "must be a dict"),
        ({"gains": {("heat", "room"): 1.0}}, r"must be \(output, input\)"),
        ({"gains": {("room", "heat"): (2, 1)}}, "low ≤ high"),
        ({"gains": {("room", "heat"): np.nan}}, "finite number"),
        ({"gains": {("room", "heat"): 0, ("room", "cool"): 0}}, "no input reaches"),
        ({"unstable": "yes"}, "True, False or None"),
        ({"integrating": 3}, "count up to 2"),
    ],
)
def test_a_statement_that_means_nothing_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dd.Behavior(ROOM, **options)
