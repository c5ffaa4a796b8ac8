"""Learning from the logs that plants really give."""

import json
import pickle
from pathlib import Path

import control
import numpy as np
import pytest
from scipy.signal import lfilter

import ddoco_control as dd
from studies import learning as learning_studies
from tests.support.helpers import doubts_ignored, gain_of, random_plant, relative_error, with_noise

CASES = Path(__file__).parents[1] / "cases"
MISLEADING = [c for c in json.loads((CASES / "cases.json").read_text()) if c["expect"] != "read"]


def lag_record(delay=0, samples=600, noise=0.01, seed=0, pole=0.9, hold=10):
    """A first-order lag with a gain of 0.5, around (50, 20)."""
    u = dd.excitation(1, samples, low=-5, high=5, hold=hold, seed=seed)[0]
    y = lfilter(np.r_[np.zeros(delay + 1), 0.5 * (1 - pole)], [1, -pole], u)
    return dd.Record(u + 50, y + 20 + noise * np.random.default_rng([seed, 1]).normal(size=samples))


@pytest.mark.parametrize("case", MISLEADING, ids=lambda case: case["file"])
def test_a_log_that_could_mislead(case):
    with doubts_ignored():
        record = dd.read_record(CASES / case["file"], **case["arguments"])
        if "refused" in case["expect"]:
            with pytest.raises(ValueError, match="'valve' is (a function of the outputs|one sine)"):
                dd.Behavior(record)
            return
        found = dd.Behavior(record, operating_point=case.get("operating_point"))
    if case["expect"] == "gain":
        assert found.manifold.gain.item() == pytest.approx(case["gain"], rel=0.02)
        return
    valve, level = found.manifold.operating_point
    assert found.integrating.all() and not found.notes and "integrating" in str(found)
    assert (
        valve == pytest.approx(50, abs=0.1) and record.outputs.min() < level < record.outputs.max()
    )
    assert (found.to_statespace()(1.0001) * 1e-4).real == pytest.approx(0.02, rel=0.02)


def test_drift_and_a_running_loop_bias_nothing():
    found = learning_studies.batch_logs(every=44)
    assert found["median"] <= 0.08 and found["worst"] <= 0.35 and found["covered"] >= 0.85


def test_each_pair_has_its_own_dead_time():
    found = learning_studies.wood_berry(1)
    assert found["worst delay"] <= 1 and found["worst gain"] <= 0.1


def test_a_log_that_cannot_show_the_plant_is_never_taken_on_trust():
    found = learning_studies.blind_logs(48)
    assert found["silent and wrong"] == 0 and found["refused"] >= 36


@pytest.mark.parametrize("delay", [0, 1, 12, 300])
def test_dead_time_is_dead_time_and_no_poles(delay):
    found = dd.Behavior(lag_record(delay, 600 + 8 * delay))
    assert (found.order, found.delay.tolist()) == (1, [[delay]]) and not found.integrating.any()
    z = np.exp(0.2j)
    assert found.to_statespace()(z) == pytest.approx(0.05 / (z - 0.9) / z**delay, rel=0.01)
    assert ("in samples" in str(found)) == bool(delay)


def test_an_exact_record_shows_its_dead_times():
    found = dd.Behavior(dd.collect(dd.plants.wood_berry(), 400, seed=0))
    assert found.exact and found.delay.tolist() == [[1, 3], [7, 3]]


def test_what_is_stated_holds():
    record = with_noise(dd.collect(dd.plants.wood_berry(), 600, hold=10, seed=0), 0.03)
    stated = dd.Behavior(record, delay=[[1, 3], [7, 3]], order=4)
    assert stated.to_statespace().nstates == 14 and stated.order == 4
    assert relative_error(stated.manifold.gain, gain_of(dd.plants.wood_berry())) < 0.02
    with doubts_ignored():
        assert dd.Behavior(lag_record(5), delay=3).delay.tolist() == [[3]]
        assert (
            dd.Behavior(lag_record(pole=0.99), integrating=True).to_statespace().poles().max() == 1
        )
        assert not dd.Behavior(lag_record(pole=0.9999, noise=1e-4), integrating=False).integrating


@pytest.mark.parametrize(
    "options, message",
    [
        ({"delay": -1}, "whole samples"),
        ({"delay": [1, 2, 3]}, "one for each"),
        ({"delay": 5000}, "too little"),
        ({"delay": 9}, "longer than this noise-free record"),
        ({"integrating": "yes"}, "integrating"),
        ({"integrating": True}, "contradicts"),
    ],
)
def test_a_bad_statement_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dd.Behavior(lag_record(noise=0), **options)


def test_outputs_that_show_one_integrator_share_it():
    plant = control.ss(
        [[1, 0], [0, 0.8]], [[0.05, -0.03], [0.2, 0.1]], [[1, 0], [0.5, 1], [0, 1]], 0, 1
    )
    found = dd.Behavior(with_noise(dd.collect(plant, 500, hold=5, seed=0), 0.03))
    assert found.order == 2 and found.integrating.tolist() == [True, True, False]
    assert relative_error(found.to_statespace()(np.exp(0.1j)), plant(np.exp(0.1j))) < 0.02


@pytest.mark.parametrize("pole", [1.02, 1.1])
def test_an_unstable_plant_is_learned_from_its_running_loop(pole):
    random, x, log = np.random.default_rng(1), 0.0, []
    for setpoint in np.repeat(random.uniform(-1, 1, 24), 25):
        y = x + 0.02 * random.normal()
        log.append([5 * (pole - 0.7) * (setpoint - y), y])
        x = pole * x + 0.2 * (log[-1][0] + 0.01 * random.normal())
    with pytest.warns(dd.DesignWarning, match="unstable"):
        found = dd.Behavior(dd.Record(*np.transpose(log)))
    model, z = found.to_statespace(), np.exp(0.1j)
    assert np.abs(model.poles()).max() == pytest.approx(pole, abs=0.003)
    assert model(z) == pytest.approx(0.2 / (z - pole), rel=0.02)


@pytest.mark.parametrize("noise", [0.0, 0.02])
@pytest.mark.parametrize("before", [0, 1, 3, 40])
def test_a_step_test_with_any_number_of_rows_before_it(before, noise):
    u = np.r_[np.zeros(before), np.full(150, 10.0)]
    y = lfilter([0, 0, 0, 0.05], [1, -0.9], u) + noise * np.random.default_rng(0).normal(
        size=len(u)
    )
    found = dd.Behavior(dd.Record(u + 30, y + 20), operating_point=None if before else (30, 20))
    assert found.manifold.gain.item() == pytest.approx(0.5, rel=0.02) and abs(found.delay - 2) <= 1


@pytest.mark.parametrize("seed", range(3))
def test_a_short_log_with_many_signals_is_regularised_and_not_refused(seed):
    plant = random_plant(seed, 4, 5, 2, radius=0.7)
    with doubts_ignored():
        found = dd.Behavior(with_noise(dd.collect(plant, 70, seed=seed), 0.1)[:45])
    # On the true pulse response: a fit to 25 more samples could owe all to its initial state.
    true, fitted = (
        control.impulse_response(one, np.arange(20)).y for one in (plant, found.to_statespace())
    )
    assert np.linalg.norm(fitted - true) < 0.35 * np.linalg.norm(true)


@pytest.mark.parametrize(
    "rows, value",
    [([70, 188], -127), (range(300, 340), -9999), (range(140, 152), 0), ([0], 0), ([99], 21.9)],
    ids=["code", "long code", "dropout", "first", "spike"],
)
def test_bad_readings_are_found_left_out_and_named(rows, value):
    record = lag_record(noise=0.02)
    y = record.outputs.copy()
    y[0, rows] = value
    with pytest.warns(dd.DesignWarning, match=f"Bad readings of .*row {rows[0]} "):
        found = pickle.loads(pickle.dumps(dd.Behavior(dd.Record(record.inputs, y))))
    assert [(bad.row, bad.value) for bad in found.outliers] == [(row, value) for row in rows]
    assert found.manifold.gain.item() == pytest.approx(0.5, rel=0.01) and found.fit() > 95
    assert any(line.get_label() == "bad reading" for line in found.plot().axes[0, 0].lines)


def test_a_true_step_in_the_output_is_no_bad_reading():
    record = lag_record(noise=0.02)
    with doubts_ignored():
        found = dd.Behavior(dd.Record(record.inputs, record.outputs + 3.0 * (np.arange(600) > 350)))
    assert not found.outliers and found.manifold.gain.item() == pytest.approx(0.5, rel=0.15)
    assert not dd.Behavior(lag_record(pole=0.01, hold=2)).outliers


def test_a_fit_that_explains_little_and_a_gain_of_zero_are_never_silent():
    u = lag_record().inputs[0]
    for y, message in (
        (np.random.default_rng(0).normal(size=600), "explains less than half"),
        (lfilter([0, 1, -1], [1, -0.8], u - 50), "gain to 'y.0.' is zero"),
    ):
        with doubts_ignored(), pytest.warns(dd.DesignWarning, match=message):
            dd.Behavior(dd.Record(u, y))


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_one_sine_on_each_input_is_doubted_and_three_give_the_gains(noise):
    plant, k = dd.plants.quadruple_tank(), np.arange(300)

    def record(frequencies):
        u = np.sin(np.multiply.outer(frequencies, k)).sum(axis=1)
        y = control.forced_response(plant, U=u).outputs
        return dd.Record(u, y + noise * np.random.default_rng(0).normal(size=y.shape))

    with doubts_ignored():
        doubts = " ".join(dd.Behavior(record([[0.1], [0.37]])).notes)
    assert "'u[0]' is one sine" in doubts and "'u[1]' is one sine" in doubts
    found = dd.Behavior(record([[0.1, 0.23, 0.6], [0.06, 0.37, 0.8]]))
    assert not found.notes and relative_error(found.manifold.gain, gain_of(plant)) < 0.01


def test_weather_that_is_one_sine_spoils_no_gain():
    record, weather = lag_record(), np.round(10 * np.sin(np.arange(600) / 15), 1)
    y = record.outputs + lfilter([0, 0.02], [1, -0.9], weather)
    with doubts_ignored():
        found = dd.Behavior(
            dd.Record(record.inputs, y, disturbances=weather, disturbance_labels="Ta")
        )
    assert found.manifold.gain.item() == pytest.approx(0.5, rel=0.02)
    assert found.manifold.disturbance_gain.item() == pytest.approx(0.2, rel=0.1)
    assert "'u[0]'" not in " ".join(found.notes)


def test_the_plot_shows_inputs_residuals_and_step_responses():
    found = dd.Behavior(lag_record(4))
    axes = found.plot().axes[:, 0]
    assert [axis.get_ylabel() for axis in axes[1:4]] == ["Inputs", "Residuals", "y[0] per unit"]
    step = axes[3].lines[0].get_ydata()
    assert (
        step[:5] == pytest.approx(0)
        and step[-1] == pytest.approx(0.5, abs=0.02)
        and axes[3].collections
    )
    assert len(found.plot(ax=axes[[0, -1]]).axes) == 2


@pytest.mark.parametrize("start", [20, 50])
def test_a_late_start_of_the_heater_log_adds_no_slow_mode(start):
    record = dd.read_record(dd.plants.HEATER_LOG, inputs=["Q1", "Q2"], outputs=["T1", "T2"])
    behavior = dd.Behavior(record[start:])
    assert behavior.order == 4
    assert behavior.manifold.gain == pytest.approx(dd.plants.heater_board().dcgain(), abs=0.015)
