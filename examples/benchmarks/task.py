"""The task that every contender runs, and the loop that times it."""

import time

import control
import numpy as np

import ddoco_control as dd

STATES, INPUTS, OUTPUTS = 5, 5, 3
SAMPLES, HORIZON, INPUT_WEIGHT, LIMIT = 400, 10, 0.1, 0.5
STEPS, EVERY, PLANTS = 1000, 40, 3
PAST = 2  # samples that fix the state: the least, and so the fastest, for the peers


class Task:
    def __init__(self, seed, limited, samples=SAMPLES):
        random = np.random.default_rng(seed)
        A = random.normal(size=(STATES, STATES))
        A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
        B, C = random.normal(size=(STATES, INPUTS)), random.normal(size=(OUTPUTS, STATES))
        self.plant, self.limited = control.ss(A, B, C, 0, 1.0), limited
        self.setpoints = list(random.uniform(-3, 3, (STEPS // EVERY, OUTPUTS)))
        self.record = dd.collect(self.plant, samples, seed=seed)

    def run(self, step):
        """Return each step's seconds, and the accumulated cost.

        `step(u, y, x, setpoint)` gets this sample's input, output and setpoint, and returns the
        next input. Only the model-based peer looks at x, the next true state.
        """
        A, B, C = self.plant.A, self.plant.B, self.plant.C
        x, u, seconds, cost = np.zeros(STATES), np.zeros(INPUTS), [], 0.0
        for t in range(STEPS):
            y, setpoint = C @ x, self.setpoints[t // EVERY]
            cost += (np.sum((y - setpoint) ** 2) + INPUT_WEIGHT * u @ u) / 2
            x = A @ x + B @ u
            start = time.perf_counter()
            u = step(u, y, x, setpoint)
            seconds.append(time.perf_counter() - start)
            u = np.clip(np.ravel(u), -LIMIT, LIMIT) if self.limited else np.ravel(u)
        return np.array(seconds), cost
