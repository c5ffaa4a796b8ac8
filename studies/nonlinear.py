"""The studies of curves and schedules, for docs/results.md."""

import numpy as np

import ddoco_control as dd
from tests.support.helpers import doubts_ignored

from .nonlinear_plants import JOBS

LIMITS = dd.Limits(inputs=(0, 100))


def record_of(job, seed):
    inputs, outputs, loads = job.log(seed)
    return dd.Record(inputs, outputs, 1.0, disturbances=loads)


def errors_under(job, controller):
    """Return the true outputs' errors in the job's test, and whether the status stayed "ok"."""
    controller.reset(50.0)
    statuses = set()

    def law(y, setpoint, d):
        cost = dd.QuadraticCost(output_target=setpoint[:, 0])
        u = controller.step(y[:, 0], cost, disturbance=d if len(d) else None)
        statuses.add(controller.status)
        return u[:, None]

    with doubts_ignored():
        return job.run(law)[..., 0], statuses == {"ok"}


def textbook_plants(names=tuple(JOBS), logs=5):
    """The error over the best fixed PID's: the geometric mean over the logs, and the worst."""
    figures = {}
    for name in names:
        job = JOBS[name]
        pid = job.best_pid()
        ratios = {}
        for seed in range(logs):
            with doubts_ignored():
                behavior = dd.Behavior(record_of(job, seed))
                controllers = {name: dd.DataDrivenOCOController(behavior, limits=LIMITS)}
                if name in ("cone", "exchanger"):
                    scheduled = dd.ScheduledController(behavior, by=job.by, limits=LIMITS)
                    controllers[f"{name}, scheduled"] = scheduled
            for key, controller in controllers.items():
                error = np.abs(errors_under(job, controller)[0]).mean()
                ratios.setdefault(key, []).append(error / pid)
        for key, own in ratios.items():
            figures |= {key: np.exp(np.log(own).mean()), f"{key}: worst": max(own)}
    return figures
