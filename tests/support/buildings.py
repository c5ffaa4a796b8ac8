"""A room in the sun, and its log under a thermostat."""

import control
import numpy as np

import ddoco_control as dd

DAY = 24
ROOM = control.ss(0.85, 0.3, 1.0, 0.0, 1.0)  # on deviations from 20 °C, by the hour


def sun(time):
    """Return it as the heat that would do the same."""
    return 1.5 * np.maximum(np.sin(2 * np.pi * (time - 6) / DAY), 0) ** 2


def run_room(law, load, times, x=0.0, seed=0):
    """Return rows of the heat, the readings and the true temperature, and then the last state."""
    random = np.random.default_rng([seed, len(times)])
    rows = []
    u = law(None)
    for time in times:
        reading = 20 + x + 0.02 * random.normal()
        rows.append([u, reading, 20 + x])
        x = 0.85 * x + 0.3 * (u + load(time) + 0.02 * random.normal())
        u = law(reading)
    return np.transpose(rows), x


def room_log(load=sun, days=20, seed=0):
    """Return the log of a P loop whose setpoint is changed now and then, and the last state."""
    setpoints = iter(np.repeat(np.random.default_rng(seed).uniform(20, 23, days * DAY), 7))

    def thermostat(reading):
        return 0.0 if reading is None else 0.8 * (next(setpoints) - reading)

    (heat, readings, _), x = run_room(thermostat, load, np.arange(days * DAY), seed=seed)
    return dd.Record(heat, readings, 1.0, time_unit="h"), x
