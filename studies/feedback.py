"""The studies of the tuned feedback, for docs/results.md. The tests run a sample of each.

Every figure is measured by running the loop on the true plant.
"""

import copy
import csv
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter

import ddoco_control as dd
from benchmarks import batch
from tests.support.helpers import doubts_ignored, with_noise

with Path(batch.__file__).with_name("pid.csv").open() as _file:
    BEST_PID = {row["process"]: row for row in csv.DictReader(_file)}


def loop(process, controller, steps, setpoint=0.0, load=0.0, noise=None, fault=None):
    """Return the inputs and the true outputs of a copy of the controller, from rest at zero."""
    controller, plant, log = copy.deepcopy(controller), process.plant(), np.empty((2, steps))
    cost, u = dd.QuadraticCost(output_target=setpoint), controller.reset(0.0)
    controller.step(0.0, dd.QuadraticCost())
    for t in range(steps):
        y = plant(u[0] + load)
        log[:, t], u = (u[0], y), controller.step(y + (0.0 if noise is None else noise[t]), cost)
    return log


def figures(process, controller):
    """Load IAE, peak sensitivity, noise gain and setpoint IAE."""
    pulse = 1e-3 * np.eye(1, 3000)[0]
    u, y = loop(process, controller, len(pulse), noise=pulse)
    if not np.abs(y[-100:]).max() < 1e-6:
        return np.full(4, np.inf)
    peak = np.abs(np.fft.rfft(y + pulse, 16_384)).max() / 1e-3
    load = np.abs(loop(process, controller, 400, load=1.0)[1]).sum()
    setpoint = np.abs(1 - loop(process, controller, 400, setpoint=1.0)[1]).sum()
    return np.array([load, peak, np.linalg.norm(u) / 1e-3, setpoint])


def designs(every, make, seed, fit=dd.Behavior):
    for k, name in list(enumerate(batch.processes()))[::every]:
        process = batch.sampled(name)
        if (log := make(process, np.random.default_rng([seed, k]))) is not None:
            try:
                with doubts_ignored():
                    yield process, dd.DataDrivenOCOController(fit(dd.Record(*log[:2])))
            except ValueError:
                yield process, None


def measured(every, make, seed, fit):
    found = {}
    for process, controller in designs(every, make, seed, fit):
        try:
            found[process.name] = figures(process, controller) if controller else np.full(4, np.inf)
        except ValueError:  # it diverged
            found[process.name] = np.full(4, np.inf)
    return found


def against_pid(every=1, seed=11, fit=dd.Behavior):
    found = measured(every, batch.log, seed, fit)
    load, peak, noise, setpoint = np.transpose(list(found.values()))
    load /= [float(BEST_PID[name]["pid_load_iae"]) for name in found]
    noise /= [float(BEST_PID[name]["allowed_noise_gain"]) for name in found]
    return {
        "refused or unstable": np.isinf(peak).sum(),
        "load: mean": np.exp(np.log(load).mean()),
        "load: worst": load.max(),
        "lost to the PID": (load > 1).sum(),
        "peak": peak.max(),
        "noise": noise.max(),
        "setpoint": np.exp(np.log(setpoint).mean()),
    }


def _limited_pid(process, gains, tracking, loads, noise):
    """Return the true outputs of a PID within ±1, with back-calculation against wind-up."""
    (kp, ki, kd, pole), plant = gains, process.plant()
    u = integral = derivative = last = 0.0
    outputs = np.empty(len(loads))
    for t, load in enumerate(loads):
        outputs[t] = plant(u + load)
        error = -outputs[t] - noise[t]
        derivative = pole * derivative + kd * (1 - pole) * (error - last)
        integral, last = integral + ki * error, error
        wanted = kp * error + integral + derivative
        u = min(max(wanted, -1.0), 1.0)
        integral += tracking * (u - wanted)
    return outputs


def saturation(every=1, seed=13, fit=dd.Behavior):
    """A load that needs 80 % of the input's reach, and for a while 130 %."""
    ratios, loads = [], np.repeat([0.0, 0.8, 1.3, 0.8, 0.0], [10, 150, 100, 250, 150])
    for process, controller in designs(every, batch.log, seed, fit):
        random = np.random.default_rng(seed)
        noise = batch.log(process, random)[2] * random.normal(size=len(loads))
        controller.set_limits(dd.Limits((-1, 1)))
        plant, cost, ours, u = process.plant(), dd.QuadraticCost(), 0.0, controller.reset(0.0)
        with doubts_ignored():  # no input holds an integrator against that load
            for load, error in zip(loads, noise, strict=True):
                y = plant(u[0] + load)
                ours, u = ours + abs(y), controller.step(y + error, cost)
        gains = batch.best_pid(process)[0]
        runs = (_limited_pid(process, gains, k, loads, noise) for k in np.geomspace(0.005, 1, 12))
        ratios.append(ours / min(np.abs(y).sum() for y in runs))
    return {
        "mean": np.exp(np.log(ratios).mean()),
        "worst": max(ratios),
        "lost to the PID": sum(ratio > 1 for ratio in ratios),
    }


def from_poor_logs(every=1, seed=12, fit=dd.Behavior):
    makers = (
        lambda process, random: batch.log(process, random, drift=0.5),
        lambda process, random: None if process.integrating else batch.loop_log(process, random),
    )
    peaks = np.array(
        [row[1] for make in makers for row in measured(every, make, seed, fit).values()]
    )
    return {
        "refused or unstable": np.isinf(peaks).sum(),
        "within 2": np.mean(peaks <= 2),
        "worst": peaks.max(),
    }


def column(seed=0):
    """Wood and Berry's column under a unit load at each input in turn."""
    plant, cost = dd.plants.wood_berry(), dd.QuadraticCost()
    behavior = dd.Behavior(with_noise(dd.collect(plant, 1500, hold=10, seed=seed), 0.03, seed))
    tuned, plain = (dd.DataDrivenOCOController(behavior, feedback=rate) for rate in (None, 0.05))
    errors = [
        sum(
            np.abs(dd.closed_loop_response(plant, one, cost, 400, process_noise=load).y).sum()
            for load in np.eye(2)
        )
        for one in (tuned, plain)
    ]
    corners = [plant * np.diag([a, b]) for a in (0.8, 1.2) for b in (0.8, 1.2)]
    return {
        "ratio": errors[0] / errors[1],
        "stable": all(dd.check_margins(tuned, cost, one).stable for one in corners),
    }


def level(count=20):
    """A tank with 5 samples of dead time: a step of 20, then a drain worth 15 % of the valve."""
    overshoots, offsets, beyond = [], [], 0.0
    for seed in range(count):
        random = np.random.default_rng([seed, 8])
        moves = (
            np.repeat(random.uniform(5, 20, 15), 40)
            * np.tile(np.repeat([1, -1], 20), 15)
            * np.repeat(random.choice([-1, 1], 15), 40)
        )
        levels = (
            45 + lfilter(np.r_[np.zeros(6), 0.02], [1, -1], moves) + 0.2 * random.normal(size=600)
        )
        controller = dd.DataDrivenOCOController(
            dd.Record(50 + moves, levels), limits=dd.Limits(inputs=(0, 100))
        )
        cost, pipe, run = dd.QuadraticCost(output_target=60), [50.0] * 5, [40.0]
        for t in range(700):
            pipe.append(controller.input[0])
            controller.step(run[-1] + 0.2 * random.normal(), cost)
            run.append(run[-1] + 0.02 * (pipe[t] - 50 - 15 * (t > 300)))
        overshoots.append(max(run[:300]) - 60)
        offsets += [abs(np.mean(run[250:300]) - 60), abs(np.mean(run[-50:]) - 60)]
        beyond = max(beyond, max(pipe) - 100, -min(pipe))
    return {"overshoot": max(overshoots), "offset": max(offsets), "beyond limits": beyond}


def _reactor(x, u):
    """An exothermic stirred tank: concentration and temperature, under the coolant's."""
    rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
    return np.array([1 - x[0] - rate, 350 - x[1] + 209.2 * rate + 2.092 * (u[0] - x[1])])


def _four_tanks(x, u):
    out = np.array([0.071, 0.057, 0.071, 0.057]) * np.sqrt(2 * 981 * np.maximum(x, 0))
    pumped = np.array([2.331 * u[0], 2.01 * u[1], 1.34 * u[1], 0.999 * u[0]])
    return (pumped - out + np.append(out[2:], [0, 0])) / [28, 32, 28, 32]


def _exchanger(x, u):
    """A valve with an equal-percentage trim, and three lags behind it."""
    return np.array([(20 * 5 ** (u[0] / 100) - x[0]) / 6, (x[0] - x[1]) / 3, (x[1] - x[2]) / 2])


# The equations, the sensed states, dt, a state, the input there, the log's range, and the limits.
NONLINEAR = {
    "reactor": (_reactor, [1], 0.05, [0.95, 312.7], [290.0], 5.0, (270, 310)),
    "four tanks": (_four_tanks, [0, 1], 5.0, [12.26, 12.78, 1.63, 1.41], [3.0, 3.0], 0.6, (0, 6)),
    "exchanger": (_exchanger, [2], 0.5, [44.7, 44.7, 44.7], [50.0], 15.0, (0, 100)),
}


def against_pi(names=tuple(NONLINEAR), seed=0):
    """Squared error over that of a PI tuned on the same test: setpoint steps, loads and noise."""
    return {name: _against_pi(*NONLINEAR[name], np.random.default_rng(seed)) for name in names}


def _against_pi(flow, sensed, dt, start, rest, reach, limits, random):
    def advance(x, u):
        first = flow(x, u)
        return x + dt * flow(x + dt / 2 * first, u)

    m, states = len(rest), [np.array(start)]
    inputs = np.array(rest)[:, None] + dd.excitation(
        m, 800, low=-reach, high=reach, hold=10, seed=random
    )
    for u in inputs.T[:-1]:
        states.append(advance(states[-1], u))
    outputs = np.transpose(states)[sensed]
    size = outputs.std(axis=1)
    record = dd.Record(
        inputs, outputs + 0.02 * size[:, None] * random.normal(size=outputs.shape), dt
    )
    pattern = np.array([[0, 1.5, 1.5, -1, -1, 0.5], [0, -0.5, -0.5, -1, -1, 1]])[:m]
    setpoints = np.array(start)[sensed] + size * np.repeat(pattern.T, 80, axis=0)
    loads = reach * np.repeat(
        np.array([[0, 0, 0.6, 0.6, -0.4, -0.4], [0, 0, -0.4, -0.4, 0.5, 0.5]])[:m].T, 80, axis=0
    )
    noise = 0.02 * size * random.normal(size=setpoints.shape)

    def error(policy):
        x, u, total = np.array(start), np.array(rest), 0.0
        for setpoint, load, e in zip(setpoints, loads, noise, strict=True):
            total += np.sum(((x[sensed] - setpoint) / size) ** 2)
            x, u = advance(x, u + load), policy(x[sensed] + e, setpoint)
        return total if np.isfinite(total) else 1e9

    def pi(logarithms):
        (gain, rate), integral = np.exp(logarithms).reshape(2, m) * reach / size, np.array(rest)

        def policy(y, setpoint):
            wanted = integral + (gain + rate) * (setpoint - y)
            integral[:] += np.where(wanted == np.clip(wanted, *limits), rate * (setpoint - y), 0)
            return np.clip(wanted, *limits)

        return error(policy)

    best = minimize(
        pi, np.repeat([0.5, -2.0], m), method="Nelder-Mead", options={"xatol": 0.05, "fatol": 0.02}
    )
    with doubts_ignored():
        ours = dd.DataDrivenOCOController(record, limits=dd.Limits(inputs=limits))
    ours.reset(rest)
    return (
        error(
            lambda y, setpoint: ours.step(
                y, dd.QuadraticCost(output_target=setpoint, output_weight=size**-2)
            )
        )
        / best.fun
    )
