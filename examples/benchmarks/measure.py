"""One measurement, in a process of its own so that its peak memory is its own. Prints JSON."""

import contextlib
import io
import json
import logging
import resource
import subprocess
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import contenders
import control
import numpy as np
from scipy.signal import dlsim
from task import EVERY, HORIZON, INPUT_WEIGHT, PLANTS, SAMPLES, Task

import ddoco_control as dd


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def contender(name, limited):
    """Each figure is the least over repeats with a fresh controller, which removes the noise of
    the operating system and keeps the first step's own work."""
    set_up = (contenders.LIMITED if limited else contenders.FREE)[name]
    designs, steps, cost = [], [], 0.0
    idle = Task(0, limited).run(lambda u, y, x, setpoint: u)[0].min()  # the clock's own time
    for seed in range(PLANTS):
        task, repeats, deadline = Task(seed, limited), [], time.perf_counter() + 2
        while len(repeats) < 2 or time.perf_counter() < deadline:
            design, step = timed(lambda task=task: set_up(task))
            seconds, spent = task.run(step)
            repeats.append([design, *(seconds - idle)])
        design, *seconds = np.min(repeats, axis=0)
        designs.append(design), steps.extend(seconds)
        cost += spent
    return {
        "mean": np.mean(steps),
        "median": np.median(steps),
        "worst": max(steps),
        "design": np.mean(designs),
        "memory": peak_megabytes(),
        "cost": cost,
    }


def long_record():
    """The two take turns, since a shared machine's speed drifts by more than they could differ."""
    tasks = Task(0, False), Task(0, False, 100 * SAMPLES)
    runs = [[task.run(contenders.ours(task))[0] for task in tasks] for _ in range(50)]
    short, long = np.min(runs, axis=0).mean(axis=1)
    return {"ratio": long / short}


def thermal_design(samples, noisy):
    plant, random = dd.plants.thermal_zones(), np.random.default_rng(0)
    inputs = dd.excitation(5, samples, hold=10, seed=random)
    outputs = dlsim((plant.A, plant.B, plant.C, plant.D, 60.0), inputs.T)[1].T
    record = dd.Record(
        inputs, outputs + noisy * 0.01 * outputs.std() * random.normal(size=outputs.shape)
    )

    def design():
        return dd.DataDrivenOCOController(record, order=5, horizon=10)

    seconds = np.median([timed(design)[0] for _ in range(3)])
    tracemalloc.start()
    design()
    return {
        "design": seconds,
        "memory": tracemalloc.get_traced_memory()[1] / 1e6,
        "record": 64 * samples / 1e6,
    }


def generated_c(limited):
    task = Task(0, limited)
    contenders.design(task).generate_c(".", dd.QuadraticCost(input_weight=INPUT_WEIGHT))
    driver = Path(__file__).with_name("time_step.c")
    subprocess.run(["cc", "-O2", "-I.", driver, "ddoco.c", "-lm", "-o", "time_step"], check=True)
    setpoints = [str(value) for value in np.ravel(task.setpoints)]
    printed = subprocess.run(
        ["./time_step", str(EVERY), *setpoints], capture_output=True, check=True
    )
    return {"mean": float(printed.stdout)}


def building(zones, limited):
    """A ring of zones like the paper's, each heated, with a sensor in three of every five."""
    random = np.random.default_rng(0)
    across = np.eye(zones) - np.roll(np.eye(zones), 1, axis=0)
    conductance = across @ np.diag(1 / random.uniform(5, 14, zones)) @ across.T + np.diag(
        1 / random.uniform(5, 12, zones)
    )
    per_capacity, sensors = (
        np.diag(1 / random.uniform(90, 480, zones)),
        np.eye(zones)[np.arange(zones) % 5 < 3],
    )
    plant = control.ss(-per_capacity @ conductance, per_capacity, sensors, 0).sample(60.0)
    record = dd.collect(plant, (zones + 1) * (zones + 25), seed=0)
    limits = dd.Limits(inputs=(0, 0.6)) if limited else None
    design, controller = timed(
        lambda: dd.DataDrivenOCOController(record, horizon=HORIZON, replan=True, limits=limits)
    )
    x, u, seconds = np.zeros(zones), controller.input, []
    for t in range(3 * EVERY):
        if t % EVERY == 0:
            cost = dd.QuadraticCost(
                output_target=random.uniform(2, 6, len(sensors)), input_weight=INPUT_WEIGHT
            )
        y, x = plant.C @ x, plant.A @ x + plant.B @ u
        spent, u = timed(lambda y=y, cost=cost: controller.step(y, cost))
        seconds.append(spent)
    return {
        "mean": np.mean(seconds),
        "worst": max(seconds),
        "design": design,
        "memory": peak_megabytes(),
        "samples": len(record),
        "failures": controller.solver_failures,
    }


if __name__ == "__main__":
    function, *arguments = json.loads(sys.argv[1])
    warnings.simplefilter("ignore")
    logging.disable()
    with contextlib.redirect_stdout(io.StringIO()):
        result = {
            f.__name__: f for f in (contender, long_record, thermal_design, generated_c, building)
        }[function](*arguments)
    print(json.dumps(result))
