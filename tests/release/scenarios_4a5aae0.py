"""What release 4a5aae0 added to the promises of the earlier ones, as runs and stored things.

Run with the release itself on the path, and the oldest CasADi, this writes the expected values:

    python -m tests.release.scenarios_4a5aae0 FOLDER
"""

import sys

import control
import numpy as np

import ddoco_control as dd
from tests.support.helpers import random_plant, with_load, with_noise

from . import scenarios, scenarios_4a1183e

RUNS, STEPS = 24, 60


def run_on_exact_record(seed):
    """The inputs of a loop with ranked limits that conflict, zones, and an input in manual."""
    random = np.random.default_rng([seed, 10])

    def one_of(*choices):
        return choices[random.integers(len(choices))]

    m, p = one_of(1, 2), one_of(2, 3)
    plant = random_plant(seed, 3, m, p, radius=0.8)
    record = dd.collect(plant, 200, seed=seed)
    middle = random.uniform(-1.5, 1.5, p)
    ranks = random.permutation(p) + 1
    controller = dd.DataDrivenOCOController(
        record,
        horizon=one_of(None, 10),
        limits=dd.Limits((-1, 1), one_of(None, 0.4), (middle - 0.5, middle + 0.5), ranks=ranks),
        solver=one_of(None, "numpy"),
        **one_of({}, {"replan": True}, {"feedback": 0.1}, {"controlled": [], "jitter": 0.1}),
    )
    x, inputs = np.zeros(3), []
    for t in range(STEPS):
        if t % 20 == 0:
            cost = dd.QuadraticCost(output_target=random.uniform(-1, 1, p), input_weight=0.1)
        if t in (25, 40) and seed % 2:
            controller.set_manual({"u[0]": 0.3} if t == 25 else None)
        y = plant.C @ x + 0.01 * random.normal(size=p)
        x = plant.A @ x + plant.B @ controller.input
        inputs.append(controller.step(y, cost))
    return np.array(inputs)


def things_to_store():
    """Those of the earlier releases, as this one makes them, and what it added."""
    design = dd.DataDrivenOCOController
    unit = dd.Behavior(
        with_noise(dd.collect(random_plant(1, 3, 2, 3, radius=0.8), 250, seed=0), 0.02)
    )
    conflict = dd.Limits((-1, 1), 0.5, ([0.5, -3, 2], [1, -2, 3]), ranks={"y[1]": 1, "y[0]": 2})
    tank = control.ss(1.0, [[-0.1, 0.1]], 1.0, 0, 1.0)
    level = with_load(dd.collect(tank, 250, hold=5, noise=0.02, seed=0))
    slow = control.ss(0.98, [[0.02, 0.01]], 1.0, 0, 1.0)
    room = with_load(dd.collect(slow, 400, hold=20, noise=0.01, seed=0))
    gains = {("y[0]", "u[0]"): 1.0, ("y[0]", "d[0]"): (0, np.inf)}
    stated = dd.Behavior(room, gains=gains, unstable=False)
    rising = dd.collect(random_plant(7, 2, 1, 1, radius=1.02), 150, noise=0.01, seed=0)
    added = {
        "ranks": design(unit, limits=conflict),
        "manual": design(unit, limits=dd.Limits((-2, 2), 0.5), controlled=["y[0]"]),
        "back_from_manual": design(unit, controlled=["y[0]", "y[2]"]),
        "zones": design(unit, limits=dd.Limits((-2, 2), None, (-1, 1), 0.95), controlled=[]),
        "surge_tank": design(level, limits=dd.Limits((-2, 2), outputs=(-3, 3)), controlled=[]),
        "stated_gains": design(stated, limits=dd.Limits((-3, 3)), solver="numpy"),
        "blocked_plan": design(stated, limits=dd.Limits((-3, 3), 0.5, (-2, 2))),
        "unstable": design(dd.Behavior(rising, unstable=True), limits=dd.Limits((-9, 9))),
    }
    added["manual"].set_manual({"u[1]": 0.4})
    added["back_from_manual"].set_manual({"u[0]": -0.2})
    for controller in added.values():
        scenarios.drive(controller, 0, 15)
    added["back_from_manual"].set_manual(None)
    ahead = dd.Preview(output_target=np.sin(np.arange(120) / 15), disturbances=[0.0, 0.1, 0.3])
    added["blocked_plan"].step(0.0, dd.QuadraticCost(), disturbance=0.0, preview=ahead)
    assert added["blocked_plan"].horizon == 119 and added["ranks"].broken_limits
    added |= {
        "stated_behavior": stated,
        "ranked_limits": dd.Limits((-1, 1), 1, (0, 1), 0.9, [2, 1]),
    }
    return scenarios_4a1183e.things_to_store() | added


if __name__ == "__main__":
    scenarios.write_release(sys.argv[1], things_to_store, run_on_exact_record, RUNS)
