"""Measurements of design time and memory, each in a process of its own. Prints JSON."""

import json
import sys
import time
import tracemalloc
import warnings

import control
import numpy as np
from scipy.signal import dlsim

import ddoco_control as dd

from .tasks import EVERY, HORIZON, Task, stepping


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def exact():
    task = Task(0, 5, 5, 3)
    return {"Design, 500 exact samples": min(timed(task.controller)[0] for _ in range(20))}


def fit(samples, order):
    """The thermal plant, with its inputs held for 10 samples and noise at 40 dB."""
    plant, random = dd.plants.thermal_zones(), np.random.default_rng(0)
    inputs = dd.excitation(5, samples, hold=10, seed=random)
    outputs = dlsim((plant.A, plant.B, plant.C, plant.D, 60.0), inputs.T)[1].T
    record = dd.Record(inputs, outputs + 0.01 * outputs.std() * random.normal(size=outputs.shape))
    seconds, behavior = min(
        (timed(lambda: dd.Behavior(record, order=order)) for _ in range(2)),
        key=lambda pair: pair[0],
    )
    name = f"{samples:,} noisy samples" + ("" if order else ", order not given")
    found = {f"Fit, {name}": seconds}
    if order and samples == 1000:
        found["The same, and the controller"] = seconds + min(
            timed(lambda: dd.DataDrivenOCOController(behavior, horizon=10))[0] for _ in range(2)
        )
    if order:
        tracemalloc.start()
        dd.DataDrivenOCOController(record, order=order, horizon=10)
        found[f"Memory, {name}"] = tracemalloc.get_traced_memory()[1]
    return found


def single_loop():
    from . import batch

    process = batch.sampled("P2 T=2")
    record = dd.Record(*batch.log(process, np.random.default_rng(0))[:2])
    return {
        "Design, a batch process, no option": min(
            timed(lambda: dd.DataDrivenOCOController(record))[0] for _ in range(2)
        )
    }


def building(zones):
    """A ring of zones like the paper's, each heated, with a sensor in three of every five."""
    random = np.random.default_rng(0)
    across = np.eye(zones) - np.roll(np.eye(zones), 1, axis=0)
    conductance = across @ np.diag(1 / random.uniform(5, 14, zones)) @ across.T
    conductance += np.diag(1 / random.uniform(5, 12, zones))
    per_capacity, sensors = (
        np.diag(1 / random.uniform(90, 480, zones)),
        np.eye(zones)[np.arange(zones) % 5 < 3],
    )
    plant = control.ss(-per_capacity @ conductance, per_capacity, sensors, 0).sample(60.0)
    record = dd.collect(plant, (zones + 1) * (zones + 25), seed=0)
    controller = dd.DataDrivenOCOController(
        record, horizon=HORIZON, replan=True, limits=dd.Limits(inputs=(0, 0.6))
    )
    x, u, seconds, step = np.zeros(zones), controller.input, [], stepping(controller)
    for t in range(3 * EVERY):
        if t % EVERY == 0:
            setpoint = random.uniform(2, 6, len(sensors))
        y, x = plant.C @ x, plant.A @ x + plant.B @ u
        spent, u = timed(lambda y=y, setpoint=setpoint: step(None, y, setpoint))
        seconds.append(spent)
    assert controller.solver_failures == 0
    return {f"Step, {zones} zones with limits": np.mean(seconds)}


if __name__ == "__main__":
    function, *arguments = json.loads(sys.argv[1])
    warnings.simplefilter("ignore")
    print(
        json.dumps(
            {f.__name__: f for f in (exact, fit, single_loop, building)}[function](*arguments)
        )
    )
