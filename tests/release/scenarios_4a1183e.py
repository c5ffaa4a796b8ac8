"""What release 4a1183e added to the promises of the earlier ones, as runs and stored things.

Run with the release itself on the path, and the oldest CasADi, this writes the expected values:

    python -m tests.release.scenarios_4a1183e FOLDER
"""

import sys

import control
import numpy as np

import ddoco_control as dd
from studies.nonlinear import record_of
from studies.nonlinear_plants import JOBS
from tests.support.helpers import random_plant

from . import scenarios, scenarios_ca83e56

RUNS, STEPS = 16, 60


def run_on_exact_record(seed):
    """The inputs of a loop under a PID, with stated settings or tuned within stated bounds."""
    random = np.random.default_rng([seed, 9])

    def one_of(*choices):
        return choices[random.integers(len(choices))]

    lags = np.poly(-random.uniform(0.1, 0.6, one_of(2, 3)))
    plant = control.ss(control.tf(random.uniform(0.5, 2) * lags[-1], lags).sample(0.5))
    limits = one_of(None, dd.Limits((-1, 1.5)), dd.Limits((-2, 2), 0.3))
    if seed % 2:
        controller = dd.tune_pid(
            dd.collect(plant, 200, seed=seed),
            peak_sensitivity=one_of(1.4, 1.8),
            derivative=one_of(False, True),
            limits=limits,
        )
    else:
        controller = dd.PidController(
            random.uniform(0.3, 1),
            random.uniform(4, 9),
            one_of(0.0, 0.8),
            dt=0.5,
            filter_time=one_of(None, 0.3),
            setpoint_weight=one_of(1.0, 0.4),
            limits=limits,
        )
    x, inputs = np.zeros(plant.nstates), []
    for t in range(STEPS):
        if t % 20 == 0:
            cost = dd.QuadraticCost(output_target=random.uniform(-1, 1))
        applied = np.array([0.1]) if 30 <= t < 33 else None
        y = plant.C @ x + 0.01 * random.normal()
        y[0] = np.nan if t == 45 else y[0]
        x = plant.A @ x + plant.B @ (controller.input if applied is None else applied)
        inputs.append(controller.step(y, cost, applied=applied))
    return np.array(inputs)


def things_to_store():
    """Those of the earlier releases, as this one makes them, and what it added."""
    valve, cone, exchanger = (
        dd.Behavior(record_of(JOBS[name], 0)) for name in ("valve", "cone", "exchanger")
    )
    assert any(valve.input_curves)
    load = exchanger.records[0].disturbance_labels[0]
    level = cone.records[0].output_labels[0]
    limits = dd.Limits((0, 100))
    added = {
        "curved": dd.DataDrivenOCOController(valve, limits=limits),
        "curved_neutraliser": dd.DataDrivenOCOController(record_of(JOBS["pH"], 0)),
        "scheduled_by_output": dd.ScheduledController(cone, by=level),
        "scheduled_by_load": dd.ScheduledController(exchanger, by=load),
        "pid_tuned": dd.tune_pid(valve, limits=limits),
        "pid_stated": dd.PidController([1, 2], [5, 8], [0.5, 0], dt=0.5, setpoint_weight=0.6),
    }
    for controller in added.values():
        scenarios.use(controller)
    plant = random_plant(0, 2, 1, 1, radius=0.8)
    rival = control.tf([0.05, 0], [1, -1], plant.dt)
    ours = dd.DataDrivenOCOController(dd.collect(plant, 100, seed=0))
    added |= {
        "curved_behavior": valve,
        "varying_behavior": cone,
        "input_curve": valve.input_curves[0],
        "comparison": dd.compare(plant, {"ours": ours, "integral": rival}),
    }
    return scenarios_ca83e56.things_to_store() | added


if __name__ == "__main__":
    scenarios.write_release(sys.argv[1], things_to_store, run_on_exact_record, RUNS)
