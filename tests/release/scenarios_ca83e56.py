"""What release ca83e56 added to the promises of `scenarios`, as runs and stored things.

Run with the release itself on the path, and the oldest CasADi, this writes the expected values:

    python -m tests.release.scenarios_ca83e56 FOLDER
"""

import sys

import control
import numpy as np

import ddoco_control as dd
from tests.support.helpers import random_plant, with_load, with_noise

from . import scenarios

RUNS, STEPS = 48, 60


def run_on_exact_record(seed):
    """The inputs of a loop under a random set of the options and events that this release added."""
    random = np.random.default_rng([seed, 8])

    def one_of(*choices):
        return choices[random.integers(len(choices))]

    n, m, p, measured = one_of(2, 3), one_of(1, 2), one_of(1, 2), one_of(0, 1)
    plant = random_plant(seed, n, m + measured, p, radius=1.02 if seed % 8 == 7 else 0.85)
    record = dd.collect(plant, 200, seed=seed)
    record = with_load(record) if measured else record
    controller = dd.DataDrivenOCOController(
        record,
        horizon=one_of(None, 12),
        peak_sensitivity=one_of(None, 1.4, 1.8),
        jitter=one_of(None, None, 0.05),
        move_weight=one_of(None, None, 0.5),
        limits=one_of(None, dd.Limits((-2, 2)), dd.Limits((-2, 2), 0.5, (-4, 4))),
        fallback=one_of(None, "hold", 0.1),
        sensor_timeout=one_of(None, 4),
    )
    previews, tightens = one_of(False, True), one_of(False, True)
    x, inputs = 0.1 * random.normal(size=n), []
    for t in range(STEPS):
        if t % 15 == 0:
            r, load = random.uniform(-1, 1, p), random.uniform(-0.2, 0.2, measured)
            cost = dd.QuadraticCost(output_target=r, input_weight=one_of(0.0, 0.1))
        if t == 25 and tightens:
            controller.set_limits(dd.Limits((-1.5, 1.5)))
        acting = np.append(controller.input, load)
        y = plant.C @ x + 0.01 * random.normal(size=p)
        y[0] = np.nan if 40 <= t < 46 else y[0]
        x = plant.A @ x + plant.B @ acting
        preview = dd.Preview(output_target=np.outer(r, [1, 1, 0.5])) if previews else None
        known = load if measured else None
        inputs.append(controller.step(y, cost, disturbance=known, preview=preview))
    return np.array(inputs)


def things_to_store():
    """Those of the first release, as this one makes them, and what it added."""
    design = dd.DataDrivenOCOController
    column = with_noise(dd.collect(dd.plants.wood_berry(), 400, hold=10, seed=0), 0.03)
    spiked = column.outputs.copy()
    spiked[0, 150] = -999.0
    tank = control.ss([[1.0, 0.2], [0, 0.6]], [[0.0], [1.0]], [[1.0, 0.0]], 0, 1.0)
    level = dd.collect(tank, 200, noise=0.02, seed=0)
    loaded = with_load(with_noise(dd.collect(random_plant(3, 3, 2, 1), 200, seed=0), 0.03))
    short = with_noise(dd.collect(random_plant(0, 4, 5, 2, radius=0.7), 45, seed=0), 0.1)
    limits = dd.Limits((-2, 2), 0.5)
    added = {
        "tuned_dead_time": design(column, limits=limits, fallback=[0.1, 0.2], sensor_timeout=5),
        "tuned_level": design(level, limits=limits),
        "tuned_moves": design(loaded, move_weight=0.5, peak_sensitivity=1.4, jitter=0.05),
        "tuned_output_limits": design(loaded, limits=dd.Limits((-2, 2), None, (-1, 1))),
        "tuned_hold": design(loaded, fallback="hold", sensor_timeout=3),
    }
    for controller in added.values():
        scenarios.drive(controller, 0, 15)
    for _ in range(4):
        added["tuned_hold"].step(np.nan, dd.QuadraticCost(), disturbance=0.0)
    added |= {
        "outlier_behavior": dd.Behavior(dd.Record(column.inputs, spiked)),
        "regularised_behavior": dd.Behavior(short),
        "margins": dd.check_margins(added["tuned_level"], dd.QuadraticCost()),
        "preview": dd.Preview(output_target=[[1, 2, 3]], output_limits=(0, [[4, 5]])),
    }
    return scenarios.things_to_store() | added


if __name__ == "__main__":
    scenarios.write_release(sys.argv[1], things_to_store, run_on_exact_record, RUNS)
