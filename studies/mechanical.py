"""The mechanical plants of `dd.plants` on a rig, from no log to a loop, for docs/results.md."""

from typing import NamedTuple

import control
import numpy as np

import ddoco_control as dd
from tests.support.helpers import doubts_ignored


class Bench(NamedTuple):
    drive: float  # the input's limit
    room: list  # each output's
    noise: float
    setpoint: float
    steps: int
    gains: tuple = ()  # of a student's PD: on each output, and then on each one's speed


BENCHES = {
    "dc_servo": Bench(5.0, [6.0], 2e-3, 2.0, 300),
    "crane": Bench(10.0, [1.0, 0.5], 1e-3, 0.5, 400),
    "ball_and_beam": Bench(0.3, [0.4], 5e-4, 0.15, 400, (0.8, 0.25)),
    "levitator": Bench(8.0, [0.006], 5e-6, 0.002, 400, (900.0, 20.0)),
    "cart_pendulum": Bench(10.0, [0.8, 0.3], 3e-4, 0.3, 600, (-1.0, -25.0, -2.5, -5.0)),
}


def simulated_rig(plant, bench, seed=0):
    x, u, random = np.zeros(plant.nstates), np.zeros(1), np.random.default_rng(seed)
    room = np.array(bench.room)
    return dd.Rig(
        read=lambda: plant.output(0, x, u) + bench.noise * random.normal(size=plant.noutputs),
        write=lambda given: np.copyto(u, given),
        dt=plant.dt,
        inputs=plant.input_labels,
        outputs=plant.output_labels,
        limits=dd.Limits((-bench.drive, bench.drive), outputs=(-room, room)),
        safe_input=0,
        wait=lambda: np.copyto(x, plant.dynamics(0, x, u)),
    )


def pd_law(gains, dt):
    last = np.zeros(len(gains) // 2)

    def law(y):
        speed = (y - last) / dt
        last[:] = y
        return -np.dot(gains, np.append(y, speed))

    return law


def from_no_log(name, seed=0):
    """Return the test's seconds, the offset over the setpoint, and the peak on the true plant."""
    plant, bench = getattr(dd.plants, name)(), BENCHES[name]
    law = pd_law(bench.gains, plant.dt) if bench.gains else None
    cost = dd.QuadraticCost(output_target=bench.setpoint * np.eye(plant.noutputs)[0])
    with doubts_ignored():
        record = simulated_rig(plant, bench, seed).experiment(0, controller=law)
        controller = dd.DataDrivenOCOController(
            record, limits=dd.Limits((-bench.drive, bench.drive))
        )
    controller.reset(0)
    run = simulated_rig(plant, bench, seed + 1).run(controller, cost, bench.steps)
    margins = dd.check_margins(
        controller, cost, control.linearize(plant, np.zeros(plant.nstates), 0)
    )
    return {
        "seconds": len(record) * plant.dt,
        "offset": abs(run.outputs[0, -50:].mean() / bench.setpoint - 1),
        "peak over its bound": margins.peak_input_sensitivity / controller.peak_sensitivity,
    }


def mechanical_plants():
    return {f"{name}: {key}": one for name in BENCHES for key, one in from_no_log(name).items()}
