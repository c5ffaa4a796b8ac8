"""The rigs of a control lab are learned with no option, and what a log hides is doubted."""

from pathlib import Path

import control
import numpy as np
import pytest
from scipy.signal import lfilter

import ddoco_control as dd
from benchmarks import batch, lab
from ddoco_control._model.readings import repeats
from studies import any_plant
from tests.support.helpers import doubts_ignored

CASES = Path(__file__).parents[1] / "cases"


def learned(record, **options):
    with doubts_ignored():
        return dd.Behavior(record, **options)


def case(name, inputs, outputs, **more):
    return learned(dd.read_record(CASES / f"{name}.csv", inputs=inputs, outputs=outputs, **more))


def under_a_pid(plant, gains, targets, read, smoothing=0.0):
    """Return the record of a loop, with the derivative on the reading."""
    x, total, last, slope, rows = np.zeros(plant.nstates), 0.0, 0.0, 0.0, []
    for target in targets:
        y = read((plant.C @ x)[0])
        total += target - y
        slope += (1 - smoothing) * (y - last - slope)
        last = y
        u = np.dot(gains, [target - y, total, -slope])
        x = plant.A @ x + plant.B[:, 0] * u
        rows.append((u, y))
    return dd.Record(*np.transpose(rows), plant.dt)


@pytest.mark.parametrize(
    "seed, kind, integrators, unstable",
    [
        (36, "converter", [0], False),
        (5, "crane", [1, 0], False),
        (8, "ball and beam", [2], False),
        (22, "cart pendulum", [1, 0], True),
    ],
)
def test_a_rig_is_learned_from_its_loop(seed, kind, integrators, unstable):
    job = lab.draw(seed)
    behavior = learned(lab.record(job)[0])
    assert job.kind == kind and job.experiment in lab.IN_A_LOOP
    assert lab.response_error(job, behavior) < 0.02
    assert behavior.integrators.tolist() == integrators
    assert [note[:21] for note in behavior.notes] == ["The plant is unstable"] * unstable


def test_an_unstable_plant_with_a_zero_keeps_its_pole():
    plant = control.ss(control.tf([2, 4.4], np.poly([3.0, -0.5])).sample(0.02))
    targets, random = np.repeat([0, 0.7, -0.7, 1, 0, -1], 150), np.random.default_rng(0)
    record = under_a_pid(plant, [5, 0.3, 0], targets, lambda y: y + 0.05 * random.normal())
    found = learned(record).to_statespace().poles()
    assert np.abs(found).max() == pytest.approx(plant.poles().real.max(), abs=0.015)


def test_a_levitator_with_a_noisy_sensor_is_unstable():
    behavior = case("levitator_noisy_gap", "volts", "gap")
    assert behavior.manifold.gain.item() == pytest.approx(1.286, rel=0.05)
    assert np.abs(behavior.to_statespace().poles()).max() > 1.1


def test_four_levels_that_settle_share_four_modes():
    behavior = case("four_levels_that_settle", ["v2", "v1"], ["h1", "h2", "h3", "h4"])
    assert behavior.order == 4 and not behavior.integrating.any()
    assert behavior.manifold.gain[0, 0] == pytest.approx(4.12, rel=0.1)


def test_a_public_ball_and_beam_is_predicted_as_well_as_by_its_peers(logs):
    found = any_plant.public_plants(["ballbeam"])
    assert found["mean: ours"] > 0.9 * max(found["mean: N4SID"], found["mean: kernel ARX"]) > 70


def test_the_loop_keeps_out_of_a_band_that_the_log_never_stirred():
    mode, count, window = 2 * np.pi * 45, 2 * np.pi / 2**14, np.hanning(400)
    axis = control.tf(500, [1, 10, 0]) * control.tf(mode**2, [1, 0.05 * mode, mode**2])
    plant = control.ss(axis).sample(0.001)
    levels = np.repeat([0, *np.random.default_rng(2).uniform(-2, 2, 6)], 500)
    targets = lfilter(window / window.sum(), 1, levels)
    record = under_a_pid(plant, [0.5, 0, 30], targets, lambda y: count * np.round(y / count), 0.7)
    controller = dd.DataDrivenOCOController(record)
    margins = dd.check_margins(controller, dd.QuadraticCost(), plant)
    assert margins.stable and margins.peak_sensitivity < 1.7


def test_a_slow_mode_does_not_overturn_the_response_that_the_log_shows():
    process = batch.sampled("P7 T=2 L=0.3")
    record = dd.Record(*batch.log(process, np.random.default_rng(2), drift=0.5)[:2])
    true = process.b.sum() / process.a.sum()
    assert learned(record).manifold.gain.item() == pytest.approx(true, rel=0.15)


def test_a_fit_that_fails_its_own_check_is_doubted_first():
    loads = {"disturbances": "outdoors"}
    behavior = case("office_under_a_thermostat", ["heat", "cool"], "room", **loads)
    assert "poorly" in behavior.notes[0]


def test_the_inverse_of_a_loop_whose_setpoint_flickers_is_named():
    assert "inverse" in case("p_loop_setpoint_flickers", "drive", "rate").notes[0]


def test_a_boiler_from_cold_rests_within_its_heaters_range():
    plant = control.tf(10.0, np.polymul([1400, 1], [14, 1])).sample(1.0)
    power = np.repeat([0.0, 100.0], [5, 60])
    rise = np.append(np.zeros(6), control.forced_response(plant, U=power).outputs)[:65]
    noise = 0.12 * np.random.default_rng(1).normal(size=65)
    record = dd.Record(power, np.round(4 * (21 + rise + noise)) / 4, 1.0)
    controller = dd.DataDrivenOCOController(learned(record), limits=dd.Limits(inputs=(0, 100)))
    assert 0 <= controller.input[0] < 5


def test_an_angle_that_wraps_is_named_with_the_remedy():
    first = case("angle_wraps_at_360", "pwm", "angle").notes[0]
    assert "wrap" in first and "numpy.unwrap" in first


def test_spells_of_bad_readings_are_left_out():
    assert case("loose_thermistor", "duty", "temp").manifold.gain == pytest.approx(120, rel=0.01)
    random = np.random.default_rng(0)
    u = np.repeat(random.normal(size=12), 60)
    y = lfilter([0, 0.1], [1, -0.9], u) + 0.01 * random.normal(size=720)
    y[300:315] -= random.uniform(1, 2, 15)
    assert [one.row for one in learned(dd.Record(u, y)).outliers] == list(range(300, 315))


def test_a_held_analyser_is_as_good_as_one_left_blank():
    random = np.random.default_rng(0)
    u = np.repeat(random.uniform(17, 23, 15), 100)
    true = lfilter([0] * 11 + [0.01 * 0.06], [1, -0.94], u - 20)
    held = np.repeat(true[::10] + 0.001 * random.normal(size=150), 10)
    blank = np.where(np.arange(1500) % 10, np.nan, held)
    found, expected = (learned(dd.Record(u, y)) for y in (held, blank))
    assert found.manifold.gain == pytest.approx(expected.manifold.gain)
    assert found.manifold.gain == pytest.approx(0.01, rel=0.02)
    assert found.order == 1 and found.delay == 10 and not found.notes


def test_only_repeats_at_a_steady_interval_are_taken_for_blanks():
    random = np.random.default_rng(0)
    u = np.repeat(random.normal(size=(1, 20)), 50, axis=1)
    y = lfilter([0, 0.1], [1, -0.9], u[0])
    sampled = (np.arange(1000) // 7.4 * 7.4).astype(int)  # a cycle of no whole number of samples
    assert repeats(y[sampled], u).sum() == 1000 - len(set(sampled))
    for readings in (y, np.round(y, 1), 2 * u[0]):
        assert not repeats(readings, u).any()


def test_an_upright_pendulum_whose_angle_has_no_static_gain_is_found_unstable():
    """A cable pulls the arm back, so a steady voltage turns it and leaves the pendulum upright."""
    A = [[0, 1, 0, 0], [-5.5, -1.5, 55, 0], [0, 0, 0, 1], [-5.5, -1.5, 170, -0.3]]
    plant = control.ss(A, [[0], [18], [0], [18]], np.eye(4)[::2], 0).sample(0.002)
    gain = control.dlqr(plant, np.diag([5, 0.5, 30, 0.1]), 1)[0][0]
    count = 2 * np.pi / 2048
    dither = 0.5 * dd.excitation(1, 2400, hold=10, seed=0)[0]
    x, rows = np.zeros(4), []
    for target, extra in zip(np.repeat([0.4, -0.4, 0, 0.4], 600), dither, strict=True):
        volts = extra - gain @ (x - [target, 0, 0, 0])
        rows.append([volts, *(count * np.round(x[::2] / count))])
        x = plant.A @ x + plant.B[:, 0] * (volts - 0.08 * np.tanh(x[1] / 0.05))
    volts, *angles = np.transpose(rows)
    fitted = learned(dd.Record(volts, angles, plant.dt)).to_statespace()
    rates = [np.log(np.abs(one.poles()).max()) for one in (fitted, plant)]
    assert rates[0] == pytest.approx(rates[1], rel=0.1)


@pytest.mark.parametrize("seed, experiment", [(52, "binary"), (16, "smooth moves")])
def test_dry_friction_is_not_taken_for_damping_and_is_doubted_under_smooth_moves(seed, experiment):
    job = lab.draw(seed)
    behavior = learned(lab.record(job)[0])
    assert (job.kind, job.flaw, job.experiment) == ("servo", "friction", experiment)
    assert lab.response_error(job, behavior) < 0.05
    assert [note[:12] for note in behavior.notes] == ["Dry friction"] * (experiment != "binary")
