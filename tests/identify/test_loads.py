"""Unmeasured loads are kept out of the fit: cycles, drifts, and other levels."""

import pickle
from datetime import timedelta

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import ddoco_control as dd
from benchmarks import economy
from ddoco_control._data.record import duration
from studies import loads
from tests.support.buildings import DAY, ROOM, room_log, sun
from tests.support.helpers import doubts_ignored, gain_of, random_plant, relative_error, with_noise

SPRINGS = control.ss(
    [[0, 1, 0, 0], [-2, -0.7, 1, 0.2], [0, 0, 0, 1], [0.5, 0.1, -1, -0.4]],
    [[0, 0], [1, 0], [0, 0], [0, 0.5]],
    np.eye(4)[::2],
    0,
).sample(0.4)


def cycle_of(behavior, samples):
    """Return what the loads add to the outputs after the record, in the user's units."""
    _, model, statistics, _ = behavior.identification
    return model.scale[model.q :, None] * statistics.cycle.outputs(1, samples)


def periodic_answer(plant, load):
    """Return the settled answer to one period of a load at the inputs, less its mean."""
    run = control.forced_response(plant, U=np.tile(load, 60), squeeze=False).outputs
    last = np.asarray(run)[:, -load.shape[-1] :]
    return last - last.mean(axis=1, keepdims=True)


@pytest.mark.parametrize("cycle", [24, [24.0], timedelta(days=1), np.timedelta64(24, "h")])
def test_a_stated_cycle_is_fitted_with_the_plant(cycle):
    behavior = dd.Behavior(room_log()[0], cycle=cycle)
    assert behavior.manifold.gain == pytest.approx(gain_of(ROOM), rel=0.05)
    true = periodic_answer(ROOM, sun(np.arange(DAY)))
    assert cycle_of(behavior, DAY) == pytest.approx(true, abs=0.06 * np.ptp(true))
    assert behavior.fit() > 85 and not behavior.notes
    assert "repeat every 24 h" in str(behavior) and "kept out" not in str(behavior)


@pytest.mark.parametrize("unit", ["h", None])
def test_an_unstated_cycle_does_not_spoil_the_fit_and_is_named(unit):
    record = room_log()[0]
    behavior = dd.Behavior(dd.Record(record.inputs, record.outputs, 1.0, time_unit=unit))
    assert behavior.manifold.gain == pytest.approx(gain_of(ROOM), rel=0.05)
    assert behavior.order == 1 and "`Behavior(record, cycle=2" in str(behavior)
    assert behavior.identification.statistics.cycle.periods == pytest.approx(24, abs=0.02)
    assert "cycle foreseen" not in str(dd.DataDrivenOCOController(behavior))


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.integers(5, 60))
def test_any_plant_and_any_periodic_load_are_told_apart(seed, period):
    plant = random_plant(seed, 2, 2, 2, radius=0.7)
    random = np.random.default_rng(seed)
    angles = 2 * np.pi * np.arange(period) / period * [[1], [2]]
    load = random.normal(size=(2, 2)) @ np.sin(angles + random.uniform(0, 6, (2, 1)))
    u = dd.excitation(2, 12 * period + 200, hold=2, seed=seed)
    felt = u + np.tile(load, 60)[:, -u.shape[1] :]
    record = with_noise(dd.Record(u, control.forced_response(plant, U=felt).outputs), 0.005, seed)
    with doubts_ignored():
        behavior = dd.Behavior(record, cycle=period)
    assert relative_error(behavior.manifold.gain, gain_of(plant)) < 0.05
    assert relative_error(cycle_of(behavior, period), periodic_answer(plant, load)) < 0.05


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_pure_sine_of_a_load_is_no_mode_of_the_plant(noise):
    u = dd.excitation(1, 500, hold=5, seed=1)[0]
    y = control.forced_response(ROOM, U=u + np.sin(2 * np.pi * np.arange(500) / DAY)).outputs
    behavior = dd.Behavior(with_noise(dd.Record(u, y, 1.0), noise))
    assert behavior.to_statespace().poles() == pytest.approx([0.85], abs=1e-3)


def test_an_undamped_mode_is_no_cycle():
    swing = control.tf([0.1, 0.1], [1, -2 * np.cos(0.3), 1], 1.0)
    u = dd.excitation(1, 500, hold=5, seed=1)[0]
    with doubts_ignored():
        behavior = dd.Behavior(
            with_noise(dd.Record(u, control.forced_response(swing, U=u).outputs), 0.01)
        )
    assert behavior.order == 2 and "cycle" not in str(behavior)


def test_a_day_and_a_week():
    def weekdays(time):
        return sun(time) * (time % (7 * DAY) < 5 * DAY)

    record = room_log(weekdays, days=42)[0]
    true = periodic_answer(ROOM, weekdays(np.arange(7 * DAY)))
    daily, weekly = (cycle_of(dd.Behavior(record, cycle=one), 168) for one in (24, [24, 168]))
    assert (weekly - true).std() < 0.15 * true.std() < (daily - true).std() / 3


def test_experiments_that_begin_at_other_hours_and_gaps_within_one():
    first = room_log(lambda time: sun(time + 9), days=8, seed=1)[0]
    last = room_log(days=8)[0]
    inputs = last.inputs.copy()
    inputs[:, 70:83] = np.nan
    with doubts_ignored():
        behavior = dd.Behavior(
            [first, dd.Record(inputs, last.outputs, 1.0, time_unit="h")], cycle=24
        )
    true = periodic_answer(ROOM, sun(np.arange(DAY)))
    assert behavior.manifold.gain == pytest.approx(gain_of(ROOM), rel=0.08)
    assert cycle_of(behavior, DAY) == pytest.approx(true, abs=0.1 * np.ptp(true))


def test_a_cycle_is_pickled():
    behavior = dd.Behavior(room_log()[0], cycle=24)
    again = pickle.loads(pickle.dumps(behavior))
    assert str(again) == str(behavior) and (cycle_of(again, 9) == cycle_of(behavior, 9)).all()


@pytest.mark.parametrize(
    ("cycle", "words"),
    [
        (86_400, "does not span 2 of those"),
        (1, "at least 2 h"),
        (-24, "`cycle` must be a finite number"),
        ("day", "`cycle` must be a finite number"),
        ([], "`cycle` must be a period"),
    ],
)
def test_a_bad_cycle_is_refused(cycle, words):
    with pytest.raises(ValueError, match=words):
        dd.Behavior(room_log()[0], cycle=cycle)


def test_an_input_on_a_timer_is_refused_and_is_no_cycle_of_the_loads():
    timer = np.tile(np.repeat([0.0, 3, 1, 2], 6), 12)
    record = with_noise(dd.Record(timer, control.forced_response(ROOM, U=timer).outputs), 0.01)
    with pytest.raises(ValueError, match="does the same in every `cycle`.*other hours"):
        dd.Behavior(record, cycle=24)
    assert "cycle" not in str(dd.Behavior(record))


def test_a_curve_under_a_test_that_nearly_repeats_is_no_cycle():
    random = np.random.default_rng(0)
    u = np.repeat(np.tile([0.2, 0.4, 0.6, 0.8, 0.6, 0.4], 4) + 0.12 * random.normal(size=24), 30)
    y = lfilter([0, 0.1], [1, -0.9], 30 ** (u - 1)) + 0.003 * random.normal(size=len(u))
    behavior = dd.Behavior(dd.Record(u, y))
    assert "cycle" not in str(behavior) and behavior.input_curves[0] is not None


def test_tests_in_other_weather_give_the_gain_and_no_integrator():
    random = np.random.default_rng(0)
    records = []
    for holding in 30, 42, 55:
        u = holding + np.repeat([0.0, 8, -8, 0, 6], 30)
        y = 34 + lfilter([0, 0.02], [1, -0.95], u - holding) + 0.05 * random.normal(size=150)
        records.append(dd.Record(u, y, 60.0))
    behavior = dd.Behavior(records)
    assert behavior.manifold.gain == pytest.approx(0.4, rel=0.03) and behavior.fit() > 90
    assert "another level in each experiment" in str(behavior)
    assert pickle.loads(pickle.dumps(behavior)).fit() == behavior.fit()


def static_log(inputs, outputs, seed):
    random = np.random.default_rng(seed)
    gain = random.uniform(0.3, 1, (outputs, inputs))
    u = dd.excitation(inputs, 400, hold=3, seed=seed)
    load = lfilter([0.07], [1, -0.97], random.normal(size=u.shape))
    return gain, dd.Record(u, gain @ (u + load) + 0.03 * random.normal(size=(outputs, 400)), 1.0)


@pytest.mark.parametrize("order", [None, 0])
@pytest.mark.parametrize("shape", [(1, 1), (4, 3), (2, 5)])
def test_a_plant_with_no_dynamics_is_found_and_controlled(shape, order):
    gain, record = static_log(*shape, seed=5)
    behavior = dd.Behavior(record, order=order)
    assert behavior.order == 0 and not behavior.notes
    assert relative_error(behavior.manifold.gain, gain) < 0.04
    controller = dd.DataDrivenOCOController(behavior, limits=dd.Limits((-2, 2)))
    wanted = gain @ np.full(shape[0], 0.5)
    for _ in range(80):
        y = gain @ (controller.input + 0.3)
        controller.step(y, dd.QuadraticCost(output_target=wanted, input_weight=1e-4))
    assert y == pytest.approx(wanted, abs=0.01)


def test_a_test_in_open_loop_with_feedthrough_is_no_controllers_inverse():
    record = dd.collect(SPRINGS, 400, hold=2, noise=0.02, seed=1)
    total = record.inputs.sum(axis=0) + 0.01 * np.random.default_rng(0).normal(size=400)
    behavior = dd.Behavior(dd.Record(record.inputs, np.vstack([record.outputs, total])))
    assert not behavior.notes and behavior.to_statespace().D[2] == pytest.approx(1, abs=0.01)


def test_an_order_below_an_exact_records_is_a_fair_reduction_with_honest_bars():
    with doubts_ignored():
        behavior = dd.Behavior(dd.collect(SPRINGS, 200, seed=1), order=2)
    assert (behavior.fit() > 30).all() and "noise-free" in str(behavior)
    manifold = behavior.manifold
    assert (np.abs(manifold.gain - gain_of(SPRINGS)) < 2 * manifold.gain_std).all()


@pytest.mark.parametrize(
    ("seed", "kind", "integrators"), [(9, "office", 0), (38, "rooms", 0), (25, "water", 1)]
)
def test_only_a_plant_that_integrates_gets_an_integrator(seed, kind, integrators):
    job = economy.draw(seed)
    behavior = dd.Behavior(economy.record_of(job), cycle=24)
    assert job.kind == kind and (behavior.integrators == integrators).all()
    assert economy.response_error(job, behavior) < 0.1 and not behavior.notes


def test_a_drift_does_not_turn_the_gain_round():
    """The best score alone has the wrong sign on these."""
    counts = loads.drifting_logs([4, 16])
    assert counts["lost"] == counts["refused"] == 0


def test_a_fit_that_turns_back_after_most_of_its_record_is_refused():
    u = dd.excitation(1, 400, hold=10, seed=0)[0]
    y = lfilter([0, 0.1], [1, -0.9], u) - lfilter([0, 0.003], [1, -1], u)
    with pytest.raises(ValueError, match="leaves the sign.*`gains`"):
        dd.Behavior(with_noise(dd.Record(u, y), 0.005))


def test_a_design_that_cannot_take_a_step_is_refused(monkeypatch):
    with monkeypatch.context() as patch:  # as if every step of the kernel had done nothing
        patch.setattr("ddoco_control._runner.runner.Runner.step", lambda *_: 0)
        with pytest.raises(ValueError, match="on its own fit, the loop does not reach"):
            dd.DataDrivenOCOController(dd.Behavior(room_log()[0], cycle=24))


def test_a_loop_from_one_firing_follows_another():
    figures = loads.ramps_under_a_pi([1, 4, 14, 19])  # slow modes can mimic the last two
    assert figures["refused"] == 0 and figures["worst"] < 1


def test_a_wrong_statement_is_no_error_of_a_library():
    random = np.random.default_rng(0)
    u = np.repeat(random.uniform(35, 65, (2, 30)), 15, axis=1)
    y = 20 + lfilter([0, 0, 0, 0.08], [1, -0.92], u[0] - 0.7 * u[1] - 15)
    record = dd.Record(u, y + 0.05 * random.normal(size=450))
    with pytest.raises((ValueError, dd.DesignWarning), match="`integrating`") as raised:
        dd.Behavior(record, gains={("y[0]", "u[0]"): 1.0}, integrating=2)
    assert not isinstance(raised.value, np.linalg.LinAlgError)


def test_a_trial_with_a_mode_that_no_reading_corrects_does_not_end_the_search():
    job = economy.draw(208)
    with doubts_ignored():
        assert economy.response_error(job, dd.Behavior(economy.record_of(job))) < 0.5


def test_a_transient_at_the_start_is_no_bad_reading():
    job = economy.draw(44)
    with doubts_ignored():
        assert not dd.Behavior(economy.record_of(job), cycle=24).outliers


@pytest.mark.parametrize(
    ("samples", "dt", "unit", "words"),
    [
        (1811, 900.0, "s", "18.9 days (1810 samples)"),
        (30, 1.0, "h", "30 h"),
        (30, 10.0, "s", "5 min (30 samples)"),
        (30, 0.5, "s", "15 s (30 samples)"),
        (1811, 900.0, None, "1,630,000 (1810 samples)"),
    ],
)
def test_times_are_in_a_unit_that_a_person_would_use(samples, dt, unit, words):
    assert duration(samples, dd.Record([0, 1], [0, 1], dt, time_unit=unit)) == words
