"""What curves, a schedule, a PID, a report and the rig's clock cost, beside the plain case."""

import copy
import time

import numpy as np

import ddoco_control as dd
from ddoco_control._behavior.behavior import behavior_of
from studies.nonlinear import LIMITS, record_of
from studies.nonlinear_plants import JOBS


def least_time(function, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def step_times(job, controller):
    """In the job's own test, with the making of each new cost."""
    own, spent, last = copy.copy(controller), [], [None, None]
    own.reset(50.0)
    own.prepare(dd.QuadraticCost())

    def law(y, setpoint, d):
        reading, target, known = y[:, 0], setpoint[:, 0], d if len(d) else None
        is_new = not np.array_equal(target, last[0])
        start = time.perf_counter()
        if is_new:
            last[:] = target, dd.QuadraticCost(output_target=target)
        u = own.step(reading, last[1], disturbance=known)
        spent.append(time.perf_counter() - start)
        return u[:, None]

    job.run(law)
    return spent


def mean_steps(job, *controllers):
    """Each step at its quickest. A shared machine's speed drifts, so the controllers take turns."""
    runs = [[step_times(job, one) for one in controllers] for _ in range(9)]
    return np.min(runs, axis=0)[:, 2:].mean(axis=1)


def without_curves(controller):
    """The same model and horizon, so that only the curves differ."""
    identified = controller.behavior.identification
    model = identified.model
    straight = type(model)(model.plant, model.centre, model.scale, model.m)
    return dd.DataDrivenOCOController(
        behavior_of(identified._replace(model=straight)), limits=LIMITS
    )


def drift(samples=1000, dt=0.02):
    stamps = []

    def read():
        stamps.append(time.monotonic())
        time.sleep(0.008)
        return 0.0

    rig = dd.Rig(read, len, dt, inputs=["u"], outputs=["y"], limits=None, safe_input=0)
    rig.run(dd.PidController(1.0, 1.0, dt=dt), dd.QuadraticCost(), samples)
    return abs(stamps[-1] - stamps[0] - (samples - 1) * dt), dt


def pairs(folder):
    for name in ("valve", "pH"):
        job, record = JOBS[name], record_of(JOBS[name], 0)
        bent = dd.DataDrivenOCOController(record, limits=LIMITS)
        steps = mean_steps(job, bent, without_curves(bent))
        yield f"A step with a curve ({name}); with none", *steps
        designs = [
            least_time(
                lambda r=record, c=curves: dd.DataDrivenOCOController(dd.Behavior(r, curves=c))
            )
            for curves in (None, False)
        ]
        yield f"A design with a curve ({name}); with `curves=False`", *designs
    for name in ("cone", "exchanger"):
        job, behavior = JOBS[name], dd.Behavior(record_of(JOBS[name], 0))
        scheduled = dd.ScheduledController(behavior, by=job.by, limits=LIMITS)
        single = dd.DataDrivenOCOController(behavior, limits=LIMITS)
        steps = mean_steps(job, scheduled, single)
        yield f"A scheduled step ({name}, {len(scheduled.points)} points); one design's", *steps
    record = record_of(JOBS["valve"], 0)
    controller = dd.DataDrivenOCOController(record, limits=LIMITS)
    design = least_time(lambda: dd.DataDrivenOCOController(record, limits=LIMITS))
    yield "`tune_pid` from a log; our design", least_time(lambda: dd.tune_pid(record)), design
    report = least_time(lambda: controller.save_report(folder / "report.html"), 2)
    yield "A report of one loop; our design", report, design
    yield "The rig's drift in 1,000 samples, with a `read` of 8 ms; its period", *drift()


def rows(folder, seconds):
    for name, own, beside in pairs(folder):
        yield [name, seconds(own), seconds(beside), f"{own / beside:.2f}"]
