"""How soon a lost loop raises an alarm, on the lab trial's plants, for docs/results.md."""

import copy

import numpy as np

import ddoco_control as dd
from benchmarks import lab
from tests.support.helpers import doubts_ignored

FAULTS = {"reversed": (-1.0, 0.0), "five times": (5.0, 0.0), "overloaded": (1.0, 1.3)}
LOST = 10  # times the healthy loop's error


def faulty_run(job, controller, gain, load, moving):
    """Change the plant after half a hold. Return the error, and the holds until the alarm."""
    controller, plant, rng = copy.copy(controller), lab.Plant(job), np.random.default_rng(0)
    u = controller.reset(np.full(job.B.shape[1], job.input_span * job.input_offset))
    start, error, alarm = job.hold // 2, 0.0, np.inf
    for k in range(start + 2 * job.hold):
        level = (0.2, 0.8, 0.3)[k // job.hold] if moving else 0.2
        target = level * (np.arange(len(job.C)) < len(u))
        error += np.abs(plant.output - target).sum() * (k > start + job.hold)
        y, setpoint = (
            job.output_spans * (job.output_offsets + z) for z in (plant.read(rng), target)
        )
        acting = u / job.input_span - job.input_offset
        plant.step(gain * acting + load if k >= start else acting)
        cost = dd.QuadraticCost(output_target=setpoint, output_weight=job.output_spans**-2.0)
        with doubts_ignored():
            u = controller.step(y, cost)
        if controller.status != "ok":
            alarm = min(alarm, (k - start) / job.hold)
    return error, alarm


def delays_of(job, controller):
    """Return the holds until the alarm for each fault that loses the loop, by its name."""
    unstable = lab.KINDS[job.seed % len(lab.KINDS)] in lab.UNSTABLE
    delays = {}
    for moving in (True, False):
        healthy, _ = faulty_run(job, controller, 1.0, 0.0, moving)
        for name, (gain, load) in FAULTS.items():
            if unstable or not load:
                error, alarm = faulty_run(job, controller, gain, load, moving)
                if error > max(LOST * healthy * (not moving), 2 * healthy):
                    delays[name + ", steady setpoint" * (not moving)] = alarm
    return delays


def lost_loops(seeds=range(1440, 1560)):
    """The share of lost loops with an alarm within two holds, on seeds that set no threshold."""
    found = {}
    for job in map(lab.draw, seeds):
        record, limits = lab.record(job)
        with doubts_ignored():
            controller = dd.DataDrivenOCOController(record, limits=limits)
        for name, delay in delays_of(job, controller).items():
            found.setdefault(name, []).append(np.isfinite(delay))
    every = np.concatenate(list(found.values()))
    return {"runs": len(every), "all": every.mean()} | {
        name: np.mean(caught) for name, caught in found.items()
    }
