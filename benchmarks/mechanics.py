"""The lab trial's crane and cart pendulum: the default controller from the trial's own log."""

import copy
import time

import numpy as np

import ddoco_control as dd

from . import in_c, lab
from .daqp_mpc import DaqpMPC

KINDS = {"crane": lab.crane, "cart pendulum": lab.cart_pendulum}
LEAK = 1e-3  # the peer takes no pole at 1


def ours(design):
    controller = copy.copy(design)
    controller.reset([0.0])
    controller.prepare(dd.QuadraticCost())
    return lambda y, setpoint: controller.step(y, dd.QuadraticCost(output_target=setpoint))


def theirs(job, horizon):
    """On the true model, and with our horizon."""
    options = {"input_weight": 0.01, "inputs": (-1, 1), "process_noise": 1e3, "drift": 1e-4}
    return DaqpMPC((1 - LEAK) * job.A, job.B, job.C, horizon, **options).step


def run(job, step):
    """Return each step's seconds, and its row of (readings, setpoints, applied input)."""
    seconds, rows = [], []

    def law(y, applied, setpoint):
        start = time.perf_counter()
        u = step(y, setpoint)
        seconds.append(time.perf_counter() - start)
        rows.append(np.concatenate([y, setpoint, applied]))
        return u

    error, _ = lab.run(job, law)
    assert error < 1, "A lost loop sits on its limits, and its times mean nothing."
    return seconds, np.array(rows)


def measured(kind, folder):
    """Return the horizon, the seconds of our step, the peer's and our C's, and the C's files."""
    job = lab.draw(lab.KINDS.index(KINDS[kind]))
    u, y = lab.log(job)
    design = dd.DataDrivenOCOController(dd.Record(u.T, y.T, 1.0), limits=dd.Limits(inputs=(-1, 1)))
    design.reset([0.0])
    turns = [
        [run(job, step)[0] for step in (ours(design), theirs(job, design.horizon))]
        for _ in range(5)
    ]
    us, peer = np.min(turns, axis=0)[:, 2:].mean(axis=1)
    code = design.generate_c(folder, dd.QuadraticCost(), precision="single")
    return design.horizon, us, peer, in_c.in_single(run(job, ours(design))[1], folder), code
