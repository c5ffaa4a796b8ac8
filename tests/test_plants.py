"""The mechanical plants, against their energy and their textbook linear models."""

import pickle

import control
import numpy as np
import pytest

import ddoco_control as dd

S, G = control.tf("s"), 9.81


def cart(M, m, length, drag, pivot, gravity):
    """The position's response to the force, from the two equations of small angles."""
    rod = m * length**2 * S**2 + pivot * S - m * gravity * length
    return rod / (((M + m) * S**2 + drag * S) * rod - (m * length) ** 2 * S**4)


TEXTBOOK = {
    "dc_servo": 0.04 / 8 / (S * (3e-5 * S + 0.04**2 / 8 + 5e-5 / 2)),
    "ball_and_beam": 5 / 7 * G / (S**2 * (0.08 * S + 1)),
    "levitator": 2 * G / 0.8 / ((S**2 - 2 * G / 0.02) * (0.05 * S + 10)),
    "crane": cart(2, 1, 1, 1, 0.01, -G),
    "cart_pendulum": cart(1, 0.2, 0.6, 1, 0.002, G),
}


@pytest.mark.parametrize("name", TEXTBOOK)
def test_it_rests_at_zero_and_is_the_textbooks_plant_there(name):
    plant = pickle.loads(pickle.dumps(getattr(dd.plants, name)(dt=0.01)))
    rest = np.zeros(plant.nstates)
    assert type(plant) is control.NonlinearIOSystem and not plant.dynamics(0, rest, [0]).any()
    z = np.exp(1j * np.array([0.01, 0.1, 1]))
    wanted = control.ss(TEXTBOOK[name]).sample(0.01)(z)
    assert plant.linearize(rest, 0)[0, 0](z) == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize("name, up", [("crane", -1), ("cart_pendulum", 1)])
def test_a_wide_swing_keeps_its_energy_and_its_momentum(name, up):
    plant = getattr(dd.plants, name)()
    M, m, length = (plant.params[key] for key in ("cart_mass", "mass", "length"))
    free = {"drag": 0.0, "pivot_drag": 0.0}
    time = plant.dt * np.arange(100)
    run = control.input_output_response(plant, time, 0, [0, 1.2, 0.3, 0], params=free)
    _, angle, speed, turning = run.states
    across, down = speed + length * turning * np.cos(angle), length * turning * np.sin(angle)
    energy = M * speed**2 / 2 + m * (across**2 + down**2) / 2 + up * m * G * length * np.cos(angle)
    assert np.ptp(angle) > 2 and np.ptp(energy) < 1e-4 and np.ptp(M * speed + m * across) < 1e-5


def test_the_levitator_floats_where_its_current_matches_its_gap():
    state = np.array([0.005, 0.0, -0.2])  # three quarters of the gap, and of the current
    assert dd.plants.levitator().dynamics(0, state, [-2.0]) == pytest.approx(state)


@pytest.mark.parametrize(
    "name, changed, state, settled",
    [
        ("ball_and_beam", {"servo_lag": 0.002}, 2, 0.01),
        ("levitator", {"inductance": 1e-4}, 2, 1e-3),
    ],
)
def test_a_parameter_may_make_a_rig_stiff(name, changed, state, settled):
    plant = getattr(dd.plants, name)()
    run = control.input_output_response(plant, plant.dt * np.arange(6), 0.01, params=changed)
    assert run.states[state, -1] == pytest.approx(settled, rel=1e-4)
