"""The studies of learning from untidy logs, for docs/results.md. The tests run a sample of each."""

import itertools
import time

import control
import numpy as np
from scipy.signal import cont2discrete, lfilter

import ddoco_control as dd
from benchmarks import batch
from tests.support.helpers import LOGS, doubts_ignored, gain_of, relative_error, with_noise

from . import awkward_logs, peers


def batch_logs(every=1, seed=2024):
    """The response error near the bandwidth, and the error bars, under drift and under a PI."""
    errors, scores, frequencies = {"drift": [], "loop": []}, [], np.array([0.5, 1, 2]) / 20
    for k, name in list(enumerate(batch.processes()))[::every]:
        process, random = batch.sampled(name), np.random.default_rng([seed, k])
        logs = {"drift": batch.log(process, random, drift=0.5)[:2]}
        logs |= {} if process.integrating else {"loop": batch.loop_log(process, random)}
        for kind, log in logs.items():
            with doubts_ignored():
                found = dd.Behavior(dd.Record(*log))
            ratio = found.to_statespace()(np.exp(1j * frequencies)) / process.response(frequencies)
            errors[kind].append(np.abs(ratio - 1).max())
            if not process.integrating:
                true, manifold = process.b.sum() / process.a.sum(), found.manifold
                scores.append(
                    not found.integrating[0] and abs(manifold.gain - true) < 2 * manifold.gain_std
                )
    both = np.concatenate(list(errors.values()))
    medians = {f"{kind}: median": np.median(values) for kind, values in errors.items()}
    return medians | {
        "median": np.median(both),
        "worst": both.max(),
        "covered": np.mean(list(map(bool, scores))),
    }


def drifting(record, drift, seed):
    random, size = np.random.default_rng([seed, 5]), record.outputs.std(axis=1, keepdims=True)
    wander = np.cumsum(random.normal(size=record.outputs.shape), axis=1)
    noise = 0.03 * random.normal(size=wander.shape) + drift * wander / wander.std(
        axis=1, keepdims=True
    )
    return dd.Record(record.inputs, record.outputs + size * noise, record.dt)


def wood_berry(count=20, drift=0.2):
    """From 2000 samples, held for 10, with noise of 3 % and a drift of 20 %."""
    plant, delays, gains = dd.plants.wood_berry(), [], []
    for seed in range(count):
        with doubts_ignored():
            found = dd.Behavior(drifting(dd.collect(plant, 2000, hold=10, seed=seed), drift, seed))
        delays.append(np.abs(found.delay - [[1, 3], [7, 3]]).max())
        gains.append(np.abs(found.manifold.gain / gain_of(plant) - 1).max())
    return {"worst delay": max(delays), "median gain": np.median(gains), "worst gain": max(gains)}


def blind_log(seed):
    """Return a rounded log that cannot show a plant whose gains are all positive."""
    random, kind = np.random.default_rng([seed, 6]), seed % 4
    count, pole, gain = (
        random.integers(200, 1500),
        random.uniform(0.7, 0.98),
        random.uniform(0.3, 2),
    )
    b, a = np.r_[np.zeros(random.integers(1, 5)), gain * (1 - pole)], np.array([1, -pole])
    upset = lfilter(
        [random.uniform(0.03, 0.3)], [1, -random.uniform(0.8, 0.995)], random.normal(size=count)
    )
    noise, late = random.uniform(0, 0.05) * random.normal(size=count), np.zeros(random.integers(2))
    if kind == 0:  # one sine, in steady oscillation
        u = 10 * np.sin(2 * np.pi * np.arange(count + 500) / random.uniform(8, 150) + seed)
        u, y = u[500:], lfilter(b, a, u)[500:] + noise
    elif kind == 3:  # two inputs that move together
        first = dd.excitation(1, count, low=-10, high=10, hold=random.integers(1, 20), seed=seed)[0]
        u = np.array([first, random.uniform(0.3, 2) * first])
        y = lfilter(b, a, u.sum(axis=0)) + noise
    else:  # a P or a PI loop at a constant setpoint
        kp, integral = (
            random.uniform(0.2, 0.8) / gain,
            (kind == 2) * random.uniform(0.1, 0.5) * (1 - pole),
        )
        top, bottom = np.r_[late, kp * (1 + integral), -kp], [1, -1]
        closed = np.polyadd(np.convolve(a, bottom)[::-1], np.convolve(b, top)[::-1])[::-1]
        u = -lfilter(np.convolve(a, top), closed, upset + noise)
        y = lfilter(b, a, u) + upset + noise
    return dd.Record(
        np.round(50 + u, random.integers(1, 4)), np.round(20 + y, random.integers(1, 4))
    )


def blind_logs(count=200):
    outcomes = dict.fromkeys(("refused", "warned", "silent and right", "silent and wrong"), 0)
    for seed in range(count):
        try:
            with doubts_ignored():
                found = dd.Behavior(blind_log(seed))
        except ValueError:
            outcomes["refused"] += 1
            continue
        right = not found.integrating.any() and (found.manifold.gain > 0).all()
        outcomes["warned" if found.notes else f"silent and {'right' if right else 'wrong'}"] += 1
    return outcomes


# Continuous plants of unit gain, as numerator and denominator in s, with time in units of the pace.
OTHER_PLANTS = {
    "resonant": ([9.0], [1, 1.2, 9]),
    "inverse response": ([-0.4, 1], np.poly([-2, -4]) / 8),
    "sixth order": ([1.0], np.poly([-6] * 6) / 6**6),
    "lead": ([0.9, 1], np.poly([-2, -8]) / 16),
    "lag and resonance": ([64.0], np.polymul([0.7, 1], [1, 2.4, 64])),
}
BY_HAND = {
    "staircase": [0, 1, 2, 3, 2, 1, 0, -1, -2, -1, 0],
    "doublets": [0, 1, -1, 0, -2, 2, 0],
    "one bump": [0, 2, 2, 0, 0],
}


def other_plants(paces=(12, 40, 150)):
    """Plants that the field trial lacks, from tests by hand with noise of 1 % and some drift.

    The error is the step response's largest, as a share of the gain.
    """
    errors, warned = [], []
    cases = itertools.product(OTHER_PLANTS.values(), BY_HAND.values(), paces)
    for seed, (plant, levels, pace) in enumerate(cases):
        random = np.random.default_rng([seed, 9])
        b, a, _ = cont2discrete(plant, 1 / pace)
        b = np.r_[np.zeros(random.integers(pace // 3)), b[0]]
        u = np.repeat(np.array(levels, float), 4 * pace)
        y = lfilter(b, a, u)
        drift = np.cumsum(random.normal(size=len(u))) / np.sqrt(len(u))
        y += y.std() * (0.01 * random.normal(size=len(u)) + 0.02 * drift)
        with doubts_ignored():
            found = dd.Behavior(dd.Record(u, y, 1.0))
        step = np.ones(4 * pace)
        fitted = control.forced_response(found.to_statespace(), U=step).outputs
        errors.append(np.abs(fitted - lfilter(b, a, step)).max())
        warned.append(bool(found.notes))
    return {"median": np.median(errors), "worst": max(errors), "warned": np.mean(warned)}


def _within_curves(behavior, u, y):
    """Return the linear plant, its signals, and the way from its outputs back to the readings."""
    rest_u, rest_y = (rest[:, None] for rest in behavior.manifold.operating_point)

    def linearised(curves, rows):
        return np.array([one(row) if one else row for one, row in zip(curves, rows, strict=True)])

    def reading(deviations):
        inverses = [curve and curve.inverse for curve in behavior.output_curves]
        return linearised(inverses, deviations + rest_y)

    inputs = linearised(behavior.input_curves, u) - rest_u
    outputs = linearised(behavior.output_curves, y) - rest_y
    return control.ssdata(behavior.to_statespace()), inputs, outputs, reading


def beside_peers(seeds=3, kinds=awkward_logs.KINDS):
    """The fit in percent on the last third of a log, from the first two; below 0 it counts as 0.

    "Refitted" takes the best initial state on that third, as `Behavior.fit` does, so that a large
    model can follow a drift with it. "Predicted" takes the state from the first two thirds.
    """
    figures = {}
    for kind, seed in itertools.product(kinds, range(100, 100 + seeds)):
        u, y = kind(np.random.default_rng(seed))
        split = 2 * u.shape[1] // 3
        u, y = ((z - z[:, :split].mean(1)[:, None]) / z[:, :split].std(1)[:, None] for z in (u, y))
        with doubts_ignored():
            found = dd.Behavior(dd.Record(u, y)[:split])
        models = {
            "ours": _within_curves(found, u, y),
            "N4SID": (peers.best_n4sid(u[:, :split], y[:, :split]), u, y, np.asarray),
            "kernel ARX": (peers.kernel_arx(u[:, :split], y[:, :split]), u, y, np.asarray),
        }
        for name, (model, inputs, outputs, reading) in models.items():
            fits = {
                "refitted": peers.fit(model, inputs[:, split:], outputs[:, split:], None, reading),
                "predicted": peers.fit(model, inputs, outputs, split, reading),
            }
            for way, group in itertools.product(fits, (kind.__name__, "all")):
                figures.setdefault(f"{group}, {way}: {name}", []).append(fits[way].clip(0).mean())
    return {name: np.mean(values) for name, values in sorted(figures.items())}


HARDWARE = {
    "tclab_random.txt": {"inputs": [1, 2], "outputs": [3, 4]},
    "tclab_steps.txt": {"inputs": [1, 2], "outputs": [3, 4]},
    "tclab_sine.csv": {"inputs": "Q1", "outputs": ["T1", "T2"]},
    "dc_motor.csv": {"inputs": "u", "outputs": "y"},
    "building.csv": {"inputs": "Ph", "outputs": "Ti", "disturbances": "Ta"},
}


def real_logs():
    """The fit on the rest of each log, from its first 55 to 80 %: the mean of six splits."""
    figures = {}
    for name, columns in HARDWARE.items():
        record, fits = dd.read_record(LOGS / name, **columns), []
        for split in (np.linspace(0.55, 0.8, 6) * len(record)).astype(int):
            with doubts_ignored():
                fits.append(dd.Behavior(record[:split]).fit(record[split:]).clip(0).mean())
        figures[name] = np.mean(fits)
    return figures


def wide_plant(size, samples, seed=0):
    """A lag and a dead time for each pair. Return the filters, their gains and a noisy record."""
    random = np.random.default_rng([seed, size])
    gains = np.eye(size) + random.uniform(-1, 1, (size, size)) / size**0.75
    poles = np.exp(-1 / random.uniform(5, 30, (size, size)))
    delays = random.integers(0, 16, (size, size))
    u = dd.excitation(size, samples, hold=15, seed=seed)
    y = np.zeros(u.shape)
    for (i, j), pole in np.ndenumerate(poles):
        b = np.r_[np.zeros(delays[i, j] + 1), gains[i, j] * (1 - pole)]
        y[i] += lfilter(b, [1, -pole], u[j])
    return (gains, poles, delays), with_noise(dd.Record(u, y, 1.0), 0.03, seed)


def wide_plants(sizes=((6, 3000), (10, 4000), (16, 6000))):
    """The seconds of a whole design, the gain's error, and the offset after a setpoint step."""
    figures = {}
    for size, samples in sizes:
        (gains, poles, delays), record = wide_plant(size, samples)
        started = time.process_time()
        controller = dd.DataDrivenOCOController(record, limits=dd.Limits(inputs=(-5, 5)))
        seconds = time.process_time() - started
        cost = dd.QuadraticCost(output_target=np.linspace(-0.5, 0.5, size))
        x, past = np.zeros((size, size)), np.zeros((16, size))
        for _ in range(500):
            past = np.vstack([controller.input, past[:-1]])
            controller.step(x.sum(axis=1), cost)
            x = poles * x + (1 - poles) * gains * past[delays, np.arange(size)]
        figures[f"{size}: seconds"] = seconds
        figures[f"{size}: gain error"] = relative_error(controller.manifold.gain, gains)
        figures[f"{size}: offset"] = np.abs(x.sum(axis=1) - cost.output_target).max()
    return figures
