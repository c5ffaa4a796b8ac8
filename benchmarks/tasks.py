"""The tasks that the contenders run, and how they are timed."""

import itertools
import time
from functools import cached_property

import casadi
import control
import numpy as np

import ddoco_control as dd

HORIZON, INPUT_WEIGHT, STEPS, EVERY = 10, 0.1, 1000, 40
WEIGHTS = (INPUT_WEIGHT * (1 + np.sin(np.arange(STEPS) / 10) / 2)).tolist()
BOUNDS = (0.5 + np.sin(np.arange(STEPS) / 10) / 10).tolist()
LIMITS = {
    "none": {},
    "inputs": {"inputs": (-0.5, 0.5)},
    "all": {"inputs": (-0.5, 0.5), "rates": 0.2, "outputs": (-2.5, 2.5)},
}


class Task:
    """A random plant, an exact record of it, and a setpoint from ±3 every 40 steps."""

    def __init__(self, seed, states, inputs, outputs, limits="none", noise=0.0):
        random = np.random.default_rng(seed)
        A = random.normal(size=(states, states))
        A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
        B, C = random.normal(size=(states, inputs)), random.normal(size=(outputs, states))
        self.plant, self.limits = control.ss(A, B, C, 0, 1.0), LIMITS[limits]
        self.setpoints = list(random.uniform(-3, 3, (STEPS // EVERY, outputs)))
        self.record = dd.collect(self.plant, max(400, 100 * states), noise=noise, seed=seed)
        self.noise = noise * random.normal(size=(STEPS, outputs))

    def run(self, step):
        """Return each step's seconds, the accumulated cost, and the readings.

        `step(u, y, setpoint)` gets this sample's signals, and returns the next input.
        """
        A, B, C = self.plant.A, self.plant.B, self.plant.C
        x, u, seconds, readings, cost = np.zeros(len(A)), np.zeros(B.shape[1]), [], [], 0.0
        for t in range(STEPS):
            y, setpoint = C @ x, self.setpoints[t // EVERY]
            cost += (np.sum((y - setpoint) ** 2) + INPUT_WEIGHT * u @ u) / 2
            x, y = A @ x + B @ u, y + self.noise[t]
            start = time.perf_counter()
            u = step(u, y, setpoint)
            seconds.append(time.perf_counter() - start)
            u = np.ravel(u)
            readings.append(y)
        return np.array(seconds), cost, np.array(readings)

    @cached_property
    def design(self):
        """The default controller but for its horizon, to be copied for each run."""
        return self.controller()

    def controller(self, source=None, **options):
        options = {"horizon": HORIZON, "replan": True, "limits": dd.Limits(**self.limits)} | options
        return dd.DataDrivenOCOController(source or self.record, **options)


def stepping(controller):
    """The public `step`, with the making of each new cost. The weights are known beforehand."""
    last, cost = None, dd.QuadraticCost(input_weight=INPUT_WEIGHT)
    getattr(controller, "prepare", lambda _: None)(cost)

    def step(u, y, setpoint):
        nonlocal last, cost
        if setpoint is not last:
            last, cost = (
                setpoint,
                dd.QuadraticCost(output_target=setpoint, input_weight=INPUT_WEIGHT),
            )
        return controller.step(y, cost)

    return step


def reweighting(controller):
    """A new input weight, and so a new cost, at every step."""
    weights = itertools.cycle(WEIGHTS)
    controller.prepare(dd.QuadraticCost(input_weight=INPUT_WEIGHT))
    return lambda u, y, r: controller.step(
        y, dd.QuadraticCost(output_target=r, input_weight=next(weights))
    )


def relimiting(controller):
    """New input limits at every step."""
    step, bounds = stepping(controller), itertools.cycle(BOUNDS)

    def limited(u, y, setpoint):
        most = next(bounds)
        controller.set_limits(dd.Limits(inputs=(-most, most)))
        return step(u, y, setpoint)

    return limited


def with_casadi(controller):
    """The same cost as `stepping`'s, written in CasADi and given its parameters at every step."""
    m, p = len(controller.input), len(controller.target.outputs)
    u, y, r = casadi.SX.sym("u", m), casadi.SX.sym("y", p), casadi.SX.sym("r", p)
    value = (casadi.sumsqr(y - r) + INPUT_WEIGHT * casadi.sumsqr(u)) / 2
    cost = dd.CasadiCost(casadi.Function("cost", [u, y, r], [value]))
    controller.prepare(cost)
    return lambda u, y, setpoint: controller.step(y, cost.at(setpoint))


def in_turns(tasks, *contenders, repeats=5):
    """Return each contender's mean step, worst step after the first two, and cost.

    A shared machine's speed drifts, so they take turns. Each step's time is the least over the
    repeats, each with a fresh controller, less the clock's own time.
    """
    steps, costs = [[] for _ in contenders], np.zeros(len(contenders))
    for task in tasks:
        idle = task.run(lambda u, y, setpoint: u)[0].min()
        runs = [[task.run(contender(task)) for contender in contenders] for _ in range(repeats)]
        for k, own in enumerate(zip(*runs, strict=True)):
            steps[k].append(np.min([run[0] for run in own], axis=0) - idle)
            costs[k] += own[0][1]
    return [
        (np.mean(own), np.max(np.array(own)[:, 2:]), cost)
        for own, cost in zip(steps, costs, strict=True)
    ]
