import copy
import pickle

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddoco_control as dd
from benchmarks import batch
from studies import rivals
from studies.feedback import BEST_PID, figures
from tests.support.fits import stored_fit

LAG = control.tf(2, [30, 11, 1]).sample(0.5)


def test_it_is_the_standard_form_by_backward_differences():
    K, Ti, Td, Tf, b, dt = -1.7, 9.0, 2.0, 0.6, 0.4, 0.5
    pid = dd.PidController(K, Ti, Td, dt=dt, filter_time=Tf, setpoint_weight=b)
    z = np.exp(1j * np.array([0.01, 0.3, 2.0]))
    s = (1 - 1 / z) / dt
    wanted = [-K * (1 + 1 / (Ti * s) + Td * s / (1 + Tf * s)) / z, K * (b + 1 / (Ti * s)) / z]
    assert pid.to_statespace()(z)[0] == pytest.approx(np.array(wanted))
    assert (pid.gain, pid.integral_time, pid.filter_time, pid.dt) == (K, Ti, Tf, dt)
    assert "Ki = -0.1889 per s, Kd = -3.4 s" in str(pid)


@given(st.floats(0.1, 2), st.floats(3, 50) | st.just(np.inf), st.floats(0, 3), st.floats(0, 1))
def test_its_steps_are_its_linear_form(gain, integral, derivative, weight):
    pid = dd.PidController(gain, integral, derivative, dt=0.5, setpoint_weight=weight)
    y, r = np.random.default_rng(0).normal(size=(2, 30)) * (np.arange(30) > 0)
    u = [
        pid.step(one, dd.QuadraticCost(output_target=own))[0] for one, own in zip(y, r, strict=True)
    ]
    linear = control.forced_response(pid.to_statespace(), U=[y, r]).y[0]
    assert u[:-1] == pytest.approx(linear[1:], abs=1e-9)


def test_it_starts_with_no_bump_holds_through_a_lost_reading_and_does_not_wind_up():
    limits = dd.Limits(inputs=(0, 1), rates=0.2)
    pid = dd.PidController(1.0, 8.0, 1.0, dt=0.5, setpoint_weight=0.5, limits=limits)
    pid.reset(0.3)
    assert pid.step(7.0, dd.QuadraticCost(output_target=7)) == pytest.approx(0.3)
    assert pid.step(np.nan, dd.QuadraticCost(output_target=9)) == pytest.approx(0.3)
    pid.reset(0)
    costs = [dd.QuadraticCost(output_target=r) for r in np.repeat([5.0, 1.0], [2000, 120])]
    run = dd.closed_loop_response(LAG, pickle.loads(pickle.dumps(pid)), costs)
    assert run.u.max() == 1 and np.abs(np.diff(run.u)).max() <= 0.2 + 1e-12
    assert run.u[0, 2010] < 1 and run.y[0, -1] == pytest.approx(1, abs=0.02)


def test_a_refused_step_changes_nothing():
    pid = dd.PidController([1, 2], 5, dt=1, output_labels=["a", "b"])
    pid.step([1, 2], cost := dd.QuadraticCost(output_target={"b": 1, "a": 3}))
    twin = copy.deepcopy(pid)
    for y, own in (([1], cost), ([1, np.inf], cost), ([1, 2], object())):
        with pytest.raises(ValueError):
            pid.step(y, own)
    listed = dd.QuadraticCost(output_target=[3, 1])
    assert np.array_equal(pid.step({"b": 0, "a": 2}, cost), twin.step([2, 0], listed))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"integral_time": 0}, "integral_time"),
        ({"gain": np.nan}, "gain"),
        ({"gain": [1, 2], "integral_time": [1, 2, 3]}, "3 signals"),
        ({"limits": dd.Limits(outputs=(0, 1))}, "output limits"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        dd.PidController(**{"gain": 1, "integral_time": 5, "dt": 1} | options)


@pytest.mark.parametrize("name", list(batch.processes())[3::26])
def test_the_tuning_is_near_the_best_pid_for_the_true_plant(name):
    process = batch.sampled(name)
    pid = dd.tune_pid(stored_fit(dd.Record(*batch.log(process, np.random.default_rng(1))[:2])))
    load, peak, noise, _ = figures(process, pid)
    assert peak < 1.65 and noise < 1.15 * float(BEST_PID[name]["allowed_noise_gain"])
    assert load < 1.25 * float(BEST_PID[name]["pid_load_iae"])


def test_two_loops_are_tuned_together_and_a_poor_pairing_is_named():
    plant = dd.plants.wood_berry()
    record = dd.collect(plant, 800, hold=10, noise=0.1, seed=0)
    pid = dd.tune_pid(record, derivative=False)
    assert pid.gain[0] > 0 > pid.gain[1] and not pid.derivative_time.any()
    assert dd.compare(plant, {"PI": pid}).table.peak_sensitivity["PI"] < 1.8
    crossed = dd.Record(record.inputs[::-1], record.outputs, input_labels=["steam", "reflux"])
    with pytest.warns(dd.DesignWarning, match=r"relative gain.*\['reflux', 'steam'\]"):
        dd.tune_pid(crossed)
    with pytest.raises(ValueError, match="2 inputs and 1 outputs"):
        dd.tune_pid(dd.Record(record.inputs, record.outputs[0]))


def test_a_sample_of_the_field_trial():
    found = rivals.pids_from_logs([0, 4, 16, 26])
    assert found["refused"] == found["bad"] == 0 and found["error"] < 1.25
