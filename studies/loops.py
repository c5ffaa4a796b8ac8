"""The studies of setpoints, backlash and limits with a confidence, for docs/results.md."""

import dataclasses

import numpy as np
from scipy.signal import lfilter

import ddoco_control as dd
from benchmarks import field
from tests.support.helpers import doubts_ignored


def _job(**changes):
    plain = {"bend": "none", "flaw": "none", "noise": 0.002, "offset": 20.0, "span": 100.0}
    return dataclasses.replace(field.draw(0), **plain | changes)


def _ratio(job):
    row = field.product(job)
    return row["error"] / field.best_pid(job, rounds=8, copies=200)[0]


def slow_plants():
    """The field trial's test on lags of 300 to 400 samples, with fast second lags."""
    plants = {"oven": ((300.0, 15.0), 4), "motor": ((400.0, 4.0), 0)}
    return {
        name: _ratio(_job(shape="lag", experiment="bumps", pace=320, lags=lags, delay=delay))
        for name, (lags, delay) in plants.items()
    }


def level_with_backlash(logs=20):
    """A level whose valve has 3 % of backlash, from each kind of log that holds a level."""
    kinds = ("doublets", "binary", *field.IN_A_LOOP)
    level = {"shape": "integrator", "flaw": "backlash", "size": 0.03, "pace": 40, "delay": 4}
    jobs = [
        _job(seed=seed, experiment=kinds[seed % len(kinds)], lags=(40.0, 4.0), **level)
        for seed in range(logs)
    ]
    ratios = np.array([_ratio(job) for job in jobs])
    return {
        "error": np.exp(np.log(ratios).mean()),
        "worst": ratios.max(),
        "bad": np.sum(ratios > 2),
    }


def ramps_with_lost_motion(seeds=range(0, 400, 2)):
    """The field trial's linear jobs with backlash or stiction, all from logs of ramp and soak."""
    jobs = [job for job in map(field.draw, seeds) if job.flaw in ("backlash", "stiction")]
    rows = field.trial(
        [dataclasses.replace(job, experiment="ramp and soak") for job in jobs], field.stored()
    )
    found = field.figures(rows) | {"worst": max(row["ratio"] for row in rows)}
    return {name: found[name] for name in ("jobs", "error", "worst", "bad")}


def _room(heat, random):
    """Return a room's temperature under a wandering load. `heat` is a function of the reading."""
    loads = lfilter([0.03], [1, -0.99], random.normal(size=6000))
    air, emitter, u, rows = 21.0, 3.0, 3.0, []
    for t, load in enumerate(loads):
        reading = air + 0.03 * random.normal()
        rows.append((u, reading, air))
        air += (15 + 2 * (emitter + load) - air) / 30
        emitter += (u - emitter) / 4
        u = heat(t, reading)
    return np.transpose(rows)


def room_on_its_limit(logs=5):
    """A price drives a room onto its lower limit: the share of samples within, and how far."""
    cost, found = dd.QuadraticCost(output_weight=0, input_price=0.1), {0.9: [], 0.99: []}
    for seed in range(logs):
        random = np.random.default_rng([seed, 18])
        levels = np.repeat(random.uniform(1, 5, 150), 40)
        u, y, _ = _room(lambda t, _, levels=levels: levels[t], random)
        behavior = dd.Behavior(dd.Record(u[:2000], y[:2000]))
        for confidence, own in found.items():
            limits = dd.Limits((0, 8), outputs=(20, 25), confidence=confidence)
            controller = dd.DataDrivenOCOController(behavior, limits=limits)
            controller.reset(3.0)
            with doubts_ignored():
                air = _room(lambda _, y, c=controller: c.step(y, cost)[0], random)[2, 500:]
            own.append((np.mean(air >= 20), (air.mean() - 20) / air.std()))
    return {
        f"{confidence}: {name}": value
        for confidence, own in found.items()
        for name, value in (
            ("least share", np.min(own, axis=0)[0]),
            ("largest share", np.max(own, axis=0)[0]),
            ("deviations away", np.max(own, axis=0)[1]),
        )
    }
