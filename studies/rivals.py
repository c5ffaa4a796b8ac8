"""The studies of `tune_pid`, for docs/results.md."""

import ddoco_control as dd
from benchmarks import field
from tests.support.helpers import doubts_ignored


def _tuned_pid(job):
    with doubts_ignored():
        pid = dd.tune_pid(dd.Record(*field.log(job), 1.0), limits=dd.Limits(inputs=(0, 100)))
    pid.reset(50.0)
    error, travel = field.run(job, field.law_of(job, pid))
    return {"error": error, "travel": travel, "warned": False, "alarm": False}


def pids_from_logs(seeds=range(0, 160, 2)):
    """`tune_pid` on the field trial's logs, beside the best PID for the true plant."""
    found = field.figures(field.trial(map(field.draw, seeds), field.stored(), _tuned_pid))
    return {name: found[name] for name in ("error", "refused", "bad", "travel")}
