"""The field trial's figures. Even seeds are linear plants, and odd seeds are not."""

import numpy as np

import ddoco_control as dd
from benchmarks import field
from tests.support.helpers import doubts_ignored


def jobs(seeds):
    rows = field.trial(map(field.draw, seeds), field.stored())
    figures = field.figures(rows) | {"alarms": sum(row["alarm"] for row in rows)}
    if travel := [row["travel"] for row in rows if row["job"].shape == "dead time"]:
        figures["travel, 90th percentile with dead time"] = np.percentile(travel, 90)
    return figures


def linear_jobs():
    return jobs(range(0, 160, 2))


def fresh_linear_jobs():
    """No default was chosen on these seeds, nor on those of the next study."""
    return jobs(range(600, 680, 2))


def fresh_other_jobs():
    return jobs(range(601, 680, 2))


def other_jobs():
    figures = jobs(range(1, 160, 2))
    del figures["travel, 90th percentile with dead time"]
    return figures


def false_curves():
    """The share of the linear jobs that is given a curve, or said to vary."""
    found = []
    for seed in range(0, 160, 2):
        with doubts_ignored():
            behavior = dd.Behavior(dd.Record(*field.log(field.draw(seed)), 1.0))
        varies = any("dynamics vary" in note for note in behavior.notes)
        found.append((any(behavior.input_curves + behavior.output_curves), varies))
    return dict(zip(("a curve", "varying"), np.mean(found, axis=0), strict=True))
