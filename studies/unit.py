"""The studies of a unit that is run by its limits, for docs/results.md."""

from functools import cache

import control
import numpy as np

import ddoco_control as dd
from tests.support.helpers import doubts_ignored

NOTHING = dd.QuadraticCost(output_weight=0)
LAGS = control.tf([[[1.0]], [[0.8]]], [[[100, 25, 1]], [[40, 1]]])
BOILER = control.ss(LAGS, outputs=["pressure", "level"], inputs="fuel").sample(1.0)
TANK = control.ss(1, -0.02, 1, 0, 1.0)  # its level, in per cent, under its outflow
NOISE = 0.01


def noisy_run(plant, controller, cost, steps, noise=NOISE, **more):
    noises = noise * np.random.default_rng(1).normal(size=(plant.noutputs, steps))
    with doubts_ignored():
        return dd.closed_loop_response(plant, controller, cost, measurement_noise=noises, **more)


@cache
def boiler():
    return dd.Behavior(dd.collect(BOILER, 1000, hold=20, noise=NOISE, seed=0))


def ranked_conflict():
    """The first limit's excess over the conflict's size: a level of 1.2 takes a pressure of 1.5."""
    figures = {}
    for first, second, size in (("pressure", "level", 0.5), ("level", "pressure", 0.4)):
        zones = {"pressure": (None, 1.0), "level": (1.2, None)}
        limits = dd.Limits((-3, 3), outputs=zones, ranks={first: 1, second: 2})
        run = noisy_run(BOILER, dd.DataDrivenOCOController(boiler(), limits=limits), NOTHING, 400)
        excess = {"pressure": run.y[0] - 1.0, "level": 1.2 - run.y[1]}[first]
        figures[f"{first} first"] = excess[200:].clip(0).mean() / size
    return figures


def quiet_zones():
    """The input's travel under noise, over that with a setpoint in the zone's middle."""
    travel = []
    for controlled, cost in (([], NOTHING), (None, dd.QuadraticCost())):
        limits = dd.Limits((-3, 3), outputs=(-0.5, 0.5))
        controller = dd.DataDrivenOCOController(boiler(), limits=limits, controlled=controlled)
        travel.append(np.abs(np.diff(noisy_run(BOILER, controller, cost, 500).u)).sum())
    return {"travel": travel[0] / travel[1]}


def surge_tank(steps=(10.0, 20.0, 35.0)):
    """The outflow's fastest change after a step of the inflow, over the least that ±20 % allows."""
    room, noise = 20.0, 0.1
    record = dd.collect(TANK, 800, amplitude=20, hold=20, noise=noise, seed=0)
    limits = dd.Limits((-50, 50), outputs=(-room, room))
    controller = dd.DataDrivenOCOController(record, limits=limits, controlled=[])
    controller.reset(0.0)
    figures = {}
    for step in steps:
        inflow = -step * (np.arange(600) >= 50)
        run = noisy_run(TANK, controller, NOTHING, 600, noise, process_noise=inflow)
        least = -TANK.B[0, 0] * step**2 / (2 * room)
        figures[f"step {step:g}: rate"] = np.abs(np.diff(run.u)).max() / least
        figures[f"step {step:g}: share of the range"] = np.abs(run.y).max() / room
    return figures


def manual_input():
    """The error with one of three inputs in manual, over that with `applied` alone."""
    plant = control.ss(
        np.diag([0.9, 0.95]), [[0.1, 0.02, 0.06], [0.01, 0.05, 0.04]], np.eye(2), 0, 1.0
    )
    record = dd.collect(plant, 1000, hold=10, noise=NOISE, seed=0)
    designed = dd.DataDrivenOCOController(record, limits=dd.Limits((-3, 3)))
    cost, errors, alarms = dd.QuadraticCost(input_weight=1e-4), [], 0
    for told in (True, False):
        controller, rng, x, error = designed.__copy__(), np.random.default_rng(0), np.zeros(2), 0.0
        u = controller.reset([0, 0, 0])
        for k in range(300):
            if not told:
                u[2] = (k - 1) // 100 % 2 * (k > 0)
            error += np.abs(x).sum()
            y, x = x + NOISE * rng.normal(size=2), plant.A @ x + plant.B @ u
            if told:
                controller.set_manual({"u[2]": k // 100 % 2})
            with doubts_ignored():
                u = controller.step(y, cost, applied=u)
            alarms += told and controller.status != "ok"
        errors.append(error)
    return {"error": errors[0] / errors[1], "alarms": alarms}


# The air and the fabric, in hours, under heating, cooling and the weather.
OFFICE = control.ss(
    [[-1.3, 1.0], [0.1, -0.11]], [[4.0, -4.0, 0.3], [0, 0, 0.01]], [[1, 0]], 0
).sample(0.25)
COMFORT = (21.0, 24.0)


def office_days(law, days, seed):
    """Return rows of (heating, cooling, weather, reading, true temperature)."""
    rng, x, u, rows = np.random.default_rng(seed), np.array([22.0, 21.5]), np.zeros(2), []
    fronts = np.interp(np.arange(96 * days) / 96, range(days + 1), 5 * rng.normal(size=days + 1))
    for k, front in enumerate(fronts):
        sun = np.sin(2 * np.pi * (k / 96 - 0.3))
        weather, free_heat = 16 + front + 5 * sun, 0.2 * max(sun, 0) + 0.15 * (32 <= k % 96 < 70)
        reading = x[0] + 0.03 * rng.normal()
        rows.append([*u, weather, reading, x[0]])
        x = OFFICE.A @ x + OFFICE.B @ [u[0] + free_heat, u[1], weather]
        u = law(reading, weather, u)
    return np.transpose(rows)


def thermostat(reading, _weather, u):
    """It switches half a degree inside the zone, with a band of half a degree."""
    heats = reading < COMFORT[0] + 0.25 + 0.5 * u[0].astype(bool)
    cools = reading > COMFORT[1] - 0.25 - 0.5 * u[1].astype(bool)
    return np.array([heats, cools], float)


def office():
    """Degree hours outside the zone, and energy, over those of the thermostat that was logged."""
    *inputs, weather, readings, _ = office_days(thermostat, 14, 0)
    record = dd.Record(inputs, readings, 900.0, disturbances=weather)
    limits = dd.Limits((0, 1), outputs=COMFORT, confidence=0.95)
    cost = dd.QuadraticCost(output_weight=0, input_price=1.0)
    with doubts_ignored():
        controller = dd.DataDrivenOCOController(record, limits=limits, controlled=[])
        controller.reset([0, 0])
        ours = office_days(lambda y, d, _: controller.step(y, cost, disturbance=d), 7, 1)
    theirs = office_days(thermostat, 7, 1)
    outside = [np.abs(run[-1] - run[-1].clip(*COMFORT)).sum() / 4 for run in (ours, theirs)]
    return {
        "outside": outside[0] / outside[1],
        "energy": ours[:2].sum() / theirs[:2].sum(),
        "share of the energy that is opposed": 2 * ours[:2].min(axis=0).sum() / ours[:2].sum(),
    }
