"""The studies of learning from untidy logs, for docs/results.md. The tests run a sample of each."""

import numpy as np
from scipy.signal import lfilter

import ddoco_control as dd
from examples.benchmarks import batch

from .helpers import doubts_ignored, gain_of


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
