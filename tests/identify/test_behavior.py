import control
import numpy as np
import pytest

import ddoco_control as dd
from studies import core as studies
from tests.support.helpers import (
    doubts_ignored,
    gain_of,
    random_plant,
    relative_error,
    with_load,
    with_noise,
)

PLANT = random_plant(0, 4, 2, 2, feedthrough=True, radius=0.9)
RECORD = dd.collect(PLANT, 600, seed=0)
GAIN = gain_of(PLANT)


@pytest.mark.parametrize("order", [None, 4, 9])
def test_an_exact_record_gives_the_true_order_and_gain(order):
    behavior = dd.Behavior(RECORD, order=order)
    assert behavior.exact and behavior.order == 4
    assert relative_error(behavior.manifold.gain, GAIN) < 1e-10
    assert not behavior.manifold.gain_std.any() and not np.any(behavior.manifold.operating_point)
    assert behavior.fit(dd.collect(PLANT, 50, seed=5)[20:]) == pytest.approx(100)


def test_an_exact_record_with_offsets():
    behavior = dd.Behavior(with_noise(RECORD, 0.0, offsets=(50.0, 300.0)))
    u, y = behavior.manifold.operating_point
    assert behavior.exact and behavior.order == 4
    assert y - 300 == pytest.approx(GAIN @ (u - 50), abs=1e-8)


@pytest.mark.parametrize(
    "blur", [np.float32, lambda y: y.round(4), lambda y: y.round(8)], ids=range(3)
)
def test_a_rounded_record_is_fitted(blur):
    behavior = dd.Behavior(dd.Record(RECORD.inputs, blur(RECORD.outputs)))
    assert behavior.order == 4 and relative_error(behavior.manifold.gain, GAIN) < 1e-5


@pytest.mark.parametrize("seed", [218, 236, 560])
def test_rounding_in_an_ill_conditioned_simulation_adds_no_states(seed):
    base, random = random_plant(seed, 5, 2, 2), np.random.default_rng(seed)
    basis = (
        np.linalg.qr(random.normal(size=(5, 5)))[0]
        * np.geomspace(1, 1e3, 5)
        @ np.linalg.qr(random.normal(size=(5, 5)))[0]
    )
    behavior = dd.Behavior(dd.collect(control.similarity_transform(base, basis), 400, seed=0))
    assert behavior.order == 5 and relative_error(behavior.manifold.gain, gain_of(base)) < 1e-6


def test_too_low_an_order_on_an_exact_record_is_fitted_aloud():
    with pytest.warns(dd.DesignWarning) as caught:
        assert not dd.Behavior(RECORD, order=2).exact
    assert any("order 4, above `order` = 2" in str(one.message) for one in caught)


def test_to_statespace_has_the_plants_response_and_names():
    record = dd.Record(RECORD.inputs, RECORD.outputs, 1.0, output_labels=["TIC101.PV", "TIC101_PV"])
    model = dd.Behavior(record).to_statespace()
    assert model.output_labels == ["TIC101_PV_", "TIC101_PV"] and model.dt == 1
    assert model(np.exp(0.3j)) == pytest.approx(PLANT(np.exp(0.3j)))


def test_noisy_thermal_gain():
    errors = studies.noisy_gain(1)
    assert errors["40 dB worst"] <= 0.005 and errors["20 dB worst"] <= 0.03


def test_the_order_of_a_noisy_record_is_chosen_on_held_out_samples():
    behavior = dd.Behavior(
        with_noise(dd.collect(dd.plants.quadruple_tank(), 1000, hold=10, seed=0), 0.02)
    )
    assert not behavior.exact and behavior.order == 4
    assert behavior.fit() == pytest.approx(98, abs=0.3) and np.all(behavior.held_out_fit > 96)
    assert "held-out fit" in str(behavior)


def test_a_noisy_plant_with_dead_time():
    plant = dd.plants.wood_berry()
    behavior = dd.Behavior(with_noise(dd.collect(plant, 1000, hold=10, seed=0), 0.03))
    assert relative_error(behavior.manifold.gain, gain_of(plant)) < 0.02


def test_error_bars_cover_the_truth_and_are_not_too_wide():
    for name, value in studies.error_bars(8).items():
        assert value >= 0.85 if "covered" in name else value <= 3


def test_a_long_noisy_record_is_used_whole():
    plant = random_plant(1, 2, 1, 1, radius=0.8)
    record = with_noise(dd.collect(plant, 64_000, seed=0), 0.2)
    whole, part = (dd.Behavior(r, order=2).manifold for r in (record, record[:4000]))
    assert np.abs(whole.gain - gain_of(plant)) < 3 * whole.gain_std < 1.2 * part.gain_std


def test_noisy_experiments_each_have_their_own_state():
    noisy = with_noise(dd.collect(PLANT, 1500, seed=1), 0.02)
    behavior = dd.Behavior([noisy[start : start + 100] for start in range(0, 1500, 400)], order=4)
    assert relative_error(behavior.manifold.gain, GAIN) < 0.02


@pytest.mark.parametrize("level, tolerance", [(0.0, 1e-9), (0.02, 0.02)])
def test_missing_values_are_left_out_aloud(level, tolerance):
    record = with_noise(RECORD, level)
    inputs, outputs = record.inputs.copy(), record.outputs.copy()
    inputs[0, 200:210], outputs[1, 400:450], outputs[0, ::37] = np.nan, np.nan, np.nan
    with pytest.warns(dd.DesignWarning, match="missing.*split"):
        behavior = dd.Behavior(dd.Record(inputs, outputs), order=4)
    assert relative_error(behavior.manifold.gain, GAIN) < tolerance and np.all(behavior.fit() > 97)


def test_measured_disturbances_are_learned():
    manifold = dd.Behavior(with_load(RECORD)).manifold
    assert np.hstack([manifold.gain, manifold.disturbance_gain]) == pytest.approx(GAIN)


def test_a_disturbances_gain_has_the_error_bars_that_it_would_have_as_an_input():
    noisy = with_noise(RECORD, 0.05)
    as_input, as_load = (dd.Behavior(r, order=4).manifold for r in (noisy, with_load(noisy)))
    assert as_load.disturbance_gain_std == pytest.approx(as_input.gain_std[:, 1:])
    assert np.all(np.abs(as_load.disturbance_gain - GAIN[:, 1:]) < 4 * as_load.disturbance_gain_std)


def test_a_known_operating_point_improves_a_short_record():
    plant, errors = dd.plants.heater_board(), []
    for seed in range(2):
        inputs = dd.excitation(2, 130, low=30, high=70, hold=10, seed=seed)
        outputs = control.forced_response(plant, 3.0 * np.arange(130), inputs).outputs
        record = with_noise(dd.Record(inputs, outputs + 21, 3.0), 0.02, seed)
        with doubts_ignored():
            free, pinned = (
                dd.Behavior(record, order=4, operating_point=at)
                for at in (None, ([0, 0], [21, 21]))
            )
        assert np.array_equal(pinned.manifold.operating_point, [[0, 0], [21, 21]])
        errors.append([relative_error(b.manifold.gain, gain_of(plant)) for b in (free, pinned)])
    free, pinned = np.mean(errors, axis=0)
    assert pinned < free


def test_an_operating_point_on_an_exact_record_must_be_a_steady_state():
    point = dd.Behavior(RECORD, operating_point=([1, 2], GAIN @ [1, 2])).manifold.operating_point
    assert point.inputs == pytest.approx([1, 2])
    with pytest.raises(ValueError, match="not a steady state"):
        dd.Behavior(RECORD, operating_point=([1, 2], [0, 0]))


def test_a_nearly_singular_gain_is_flagged():
    plant = control.ss(0.8, [[0.2, 0.2]], [[1], [1]], 0, 1.0)
    with pytest.warns(dd.DesignWarning, match="one combination of the inputs"):
        dd.Behavior(with_noise(dd.collect(plant, 400, hold=3, seed=0), 0.05))


@pytest.mark.parametrize("seed", range(3))
def test_a_record_of_under_three_time_constants_is_never_taken_on_trust(seed):
    plant = dd.plants.heater_board()
    with doubts_ignored():
        behavior = dd.Behavior(with_noise(dd.collect(plant, 120, hold=10, seed=seed), 0.02, seed))
    assert any("short" in note for note in behavior.notes)


def test_each_doubt_is_voiced():
    short = with_noise(dd.collect(dd.plants.heater_board(), 120, hold=10, seed=0), 0.02)
    drowned = with_noise(dd.collect(random_plant(1, 1, 1, 1), 300, seed=0), 1.5)
    faint = dd.Record(RECORD.inputs, with_noise(dd.collect(PLANT[0, 0], 600, seed=0), 2.0).outputs)
    for record, doubt in (
        (short, "short.*time constant"),
        (drowned, "poorly"),
        (faint, "not distinguishable from zero"),
    ):
        with doubts_ignored(), pytest.warns(dd.DesignWarning, match=doubt):
            behavior = dd.Behavior(record)
        assert behavior.notes and "warning" in str(behavior)


_TIME = np.arange(600)


@pytest.mark.parametrize(
    "record, options, message",
    [
        (RECORD[:8], {}, r"too short: at least \d+ samples"),
        (with_noise(RECORD[:40], 0.1), {"order": 8}, "at least 46 samples"),
        (
            dd.Record([RECORD.inputs[0], 0 * _TIME + 3], RECORD.outputs, input_labels=["Q1", "Q2"]),
            {},
            "'Q2' never changes",
        ),
        (
            dd.Record(RECORD.inputs, [RECORD.outputs[0], 0 * _TIME]),
            {},
            r"Output 'y\[1\]' never changes",
        ),
        (
            dd.Record(
                [*RECORD.inputs, 1 - 2 * RECORD.inputs[0]],
                RECORD.outputs,
                input_labels="a b c".split(),
            ),
            {},
            "'a', 'c' move together",
        ),
        (dd.Record(np.sin(_TIME / 5), np.cos(_TIME / 5)), {}, "not persistently exciting"),
        ([RECORD, dd.Record(RECORD.inputs, RECORD.outputs, 2.0)], {}, "dt = 2"),
        ([RECORD, dd.Record(RECORD.inputs[0], RECORD.outputs)], {}, "Experiment 1 has the signals"),
        (RECORD, {"order": 2000}, "limit of 5,000"),
        (RECORD, {"order": 2.5}, "whole number"),
        (RECORD.inputs, {}, "must be a Record"),
    ],
)
def test_a_record_that_teaches_nothing_is_refused(record, options, message):
    with pytest.raises(ValueError, match=message):
        dd.Behavior(record, **options)


def test_projection_is_orthogonal_and_the_optimum_is_the_true_one():
    manifold, basis = dd.Behavior(RECORD).manifold, np.vstack([np.eye(2), GAIN])
    z = np.array([1.0, -2.0, 3.0, 0.5])
    assert np.concatenate(manifold.project(z[:2], z[2:])) == pytest.approx(
        basis @ np.linalg.pinv(basis) @ z
    )
    cost = dd.QuadraticCost(output_target=[1, 2], input_weight=0.3, input_price=[0.1, -0.2])
    best = np.linalg.solve(GAIN.T @ GAIN + 0.3 * np.eye(2), GAIN.T @ [1, 2] - np.array([0.1, -0.2]))
    assert manifold.optimum(cost).inputs == pytest.approx(best)
