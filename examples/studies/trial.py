"""The field trial's figures. Even seeds are linear plants, and odd seeds are not."""

import numpy as np

from examples.benchmarks import field


def jobs(seeds):
    rows = field.trial(map(field.draw, seeds), field.stored())
    figures = field.figures(rows)
    if travel := [row["travel"] for row in rows if row["job"].shape == "dead time"]:
        figures["travel, 90th percentile with dead time"] = np.percentile(travel, 90)
    return figures


def linear_jobs():
    return jobs(range(0, 160, 2))


def fresh_linear_jobs():
    """Seeds on which nothing was developed."""
    return jobs(range(400, 640, 2))
