"""Logs under loads that nobody measures: drifts, cycles, other levels, and ramps under a PI."""

import time

import numpy as np
from scipy.signal import lfilter

import ddoco_control as dd
from tests.support.helpers import doubts_ignored


def _lags(random):
    """Return the numerator and denominator of one or two lags, with a dead time and a unit gain."""
    slowest = random.uniform(4, 40)
    times = [slowest, slowest * random.uniform(0.05, 0.5)][: random.integers(1, 3)]
    a = np.poly(np.exp(-1 / np.array(times)))
    return np.r_[np.zeros(random.integers(1, 6)), a.sum()], a, slowest


def drifting_log(seed):
    """Return a plant, and its log of a few steps under a drift of up to twice their effect."""
    random = np.random.default_rng([seed, 34])
    b, a, slowest = _lags(random)
    samples = round(slowest * random.uniform(15, 50))
    u = dd.excitation(1, samples, hold=round(slowest * random.uniform(0.5, 3)), seed=seed)[0]
    wander = np.cumsum(random.normal(size=samples))
    wander = [wander, lfilter([a.sum()], a, wander), np.cumsum(wander)][seed % 3]
    y = lfilter(b, a, u)
    y += wander * y.std() / wander.std() * random.uniform(0.5, 2)
    return (b, a, slowest), dd.Record(u, y + 0.02 * y.std() * random.normal(size=samples), 1.0)


def _is_held(plant, controller):
    """Say whether the true plant comes to a new setpoint."""
    b, a, slowest = plant
    u = np.zeros(len(b))
    y = np.zeros(len(a) - 1)
    cost = dd.QuadraticCost(output_target=0.5)
    errors = []
    controller.reset(0)
    for _ in range(round(40 * slowest)):
        u = np.r_[controller.input, u[:-1]]
        y = np.r_[b @ u - a[1:] @ y, y[:-1]]
        errors.append(abs(y[0] - 0.5))
        if errors[-1] > 50:
            return False
        controller.step(y[0], cost)
    return max(errors[-round(5 * slowest) :]) < 0.25


def drifting_logs(seeds=range(200, 300)):
    """The plants are stable, with a gain of 1. A loop is lost unless it holds a setpoint."""
    names = "refused", "lost", "lost in silence", "given an integrator or an unstable pole"
    counts = dict.fromkeys((*names, "given a cycle"), 0)
    for plant, record in map(drifting_log, seeds):
        with doubts_ignored():
            try:
                controller = dd.DataDrivenOCOController(record)
            except ValueError:
                counts["refused"] += 1
                continue
            lost = not _is_held(plant, controller)
        poles = controller.behavior.to_statespace().poles()
        counts["lost"] += lost
        counts["lost in silence"] += lost and not controller.behavior.notes
        counts[names[-1]] += bool(np.abs(poles).max(initial=0) > 1 - 1e-9)
        counts["given a cycle"] += "cycle" in str(controller.behavior)
    return counts


class Kiln:
    """A heater, a chamber that also radiates, and a thermocouple's lag."""

    def __init__(self, seed):
        random = np.random.default_rng([seed, 35])
        self.random = random
        self.lags = random.uniform([2, 200, 2], [10, 500, 12])
        self.radiates = random.uniform(0.2, 1.0)
        self.x = np.array([0.0, 20.0, 20.0])

    def step(self, power):
        heat, chamber, _ = self.x
        loss = (chamber - 20) * (1 + self.radiates * ((chamber + 273) / 1273) ** 3)
        self.x = self.x + [power - heat, 30 * heat - loss, chamber - self.x[2]] / self.lags

    def read(self):
        return round(4 * (self.x[2] + 0.1 * self.random.normal())) / 4


def _fired(kiln, law, targets):
    power, rows = 0.0, []
    for target in targets:
        reading = kiln.read()
        rows.append([power, reading])
        kiln.step(power)
        power = float(np.clip(law(reading, target), 0, 100))
    return np.transpose(rows)


def _pi(kiln):
    gain = kiln.lags[1] / 30 / (3 * (kiln.lags[0] + kiln.lags[2]))
    total = [0.0]

    def law(reading, target):
        total[0] += gain * (target - reading) / (12 * (kiln.lags[0] + kiln.lags[2]))
        return total[0] + gain * (target - reading)

    return law


def _schedule(times, levels):
    return np.interp(np.arange(times[-1]), times, levels)


def ramps_under_a_pi(seeds=range(100, 120)):
    """Design from one firing, and follow another. The error is over that of the logged PI."""
    logged = _schedule([0, 250, 400, 1100, 1200, 1700, 1800], [20, 100, 100, 580, 580, 1000, 1000])
    tested = _schedule([0, 800, 1000, 1400, 1600], [20, 600, 600, 950, 950])
    ratios = []
    for seed in seeds:
        power, readings = _fired(Kiln(seed), _pi(Kiln(seed)), logged)
        record = dd.Record(power, readings, 15.0)
        with doubts_ignored():
            try:
                controller = dd.DataDrivenOCOController(record, limits=dd.Limits((0, 100)))
            except ValueError:
                continue
            controller.reset(0)

            def law(reading, target, controller=controller):
                return controller.step(reading, dd.QuadraticCost(output_target=target))[0]

            runs = [_fired(Kiln(seed), one, tested)[1] for one in (law, _pi(Kiln(seed)))]
        ours, theirs = (np.abs(run - tested).mean() for run in runs)
        ratios.append(ours / theirs)
    figures = {"refused": len(seeds) - len(ratios), "median": np.median(ratios)}
    return figures | {"worst": max(ratios), "over three times": sum(np.array(ratios) > 3)}


def wide_logs(seeds=range(10, 14), size=10):
    """The seconds of a fit, for a lag and a short dead time in each pair."""
    seconds = []
    for seed in seeds:
        random = np.random.default_rng(seed)
        gains = np.eye(size) + 0.2 * random.normal(size=(size, size))
        poles = np.exp(-1 / random.uniform(5, 20, (size, size)))
        delays = random.integers(0, 4, (size, size))
        u = dd.excitation(size, 3000, hold=5, seed=seed)
        y = np.zeros(u.shape)
        for (i, j), pole in np.ndenumerate(poles):
            b = np.r_[np.zeros(delays[i, j] + 1), gains[i, j] * (1 - pole)]
            y[i] += lfilter(b, [1, -pole], u[j])
        y += 0.02 * y.std(axis=1, keepdims=True) * random.normal(size=y.shape)
        started = time.process_time()
        dd.Behavior(dd.Record(u, y, 1.0))
        seconds.append(time.process_time() - started)
    return {"median": np.median(seconds), "slowest": max(seconds)}
