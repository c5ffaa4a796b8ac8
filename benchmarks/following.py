"""A previewed sine within input limits that bind, beside `DaqpMPC.follow` on the true model."""

import copy
import time

import numpy as np

import ddoco_control as dd

from .daqp_mpc import DaqpMPC
from .tasks import INPUT_WEIGHT, Task

STEPS, PERIOD, DEMAND = 600, 40, 1.5  # the last is the inputs that the sine takes, over their limit


def sine_of(task, samples):
    """Return setpoints as (signal, time), which the plant could follow but for its limits."""
    angle, m = 2 * np.pi / PERIOD, task.plant.ninputs
    inputs = DEMAND * task.limits["inputs"][1] * np.exp(2j * np.arange(m))
    outputs = task.plant(np.exp(1j * angle)) @ inputs
    return np.imag(outputs[:, None] * np.exp(1j * angle * np.arange(samples)))


def ours(design, sine, ahead):
    controller = copy.copy(design)
    first = dd.Preview(output_target=sine[:, 1 : ahead + 2])
    controller.prepare(dd.QuadraticCost(input_weight=INPUT_WEIGHT), first)

    def step(t, y):
        cost = dd.QuadraticCost(output_target=sine[:, t], input_weight=INPUT_WEIGHT)
        coming = dd.Preview(output_target=sine[:, t + 1 : t + ahead + 2])
        return controller.step(y, cost, preview=coming)

    return step


def theirs(task, sine, ahead):
    plant, setpoints = task.plant, sine.T.copy()
    peer = DaqpMPC(plant.A, plant.B, plant.C, ahead, input_weight=INPUT_WEIGHT, **task.limits)
    return lambda t, y: peer.follow(y, setpoints[t + 2 : t + ahead + 2])


def run(task, sine, step):
    """Return each step's seconds, and last the absolute error."""
    A, B, C = task.plant.A, task.plant.B, task.plant.C
    x, u, seconds, error = np.zeros(len(A)), np.zeros(B.shape[1]), [], 0.0
    for t in range(STEPS):
        error += np.abs(C @ x - sine[:, t]).sum()
        x, y = A @ x + B @ u, C @ x + task.noise[t]
        start = time.perf_counter()
        u = step(t, y)
        seconds.append(time.perf_counter() - start)
    return [*seconds, error]


def both(size, ahead, noise, stated, seeds=range(3)):
    """Return (mean step, error) for us and for the peer. Each step is the quickest of five."""
    found = []
    for seed in seeds:
        task = Task(seed, 2 * size, size, size, "inputs", noise)
        design = task.controller(horizon=ahead if stated else None)
        sine = sine_of(task, STEPS + ahead + 2)
        turns = [
            [run(task, sine, ours(design, sine, ahead)), run(task, sine, theirs(task, sine, ahead))]
            for _ in range(5)
        ]
        least = np.min(turns, axis=0)
        found.append([least[:, 2:-1].mean(axis=1), least[:, -1]])
    return np.mean(found, axis=0).T
