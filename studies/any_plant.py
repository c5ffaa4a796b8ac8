"""The studies of learning a control lab's rigs and public plants, for docs/results.md."""

import time

import numpy as np

import ddoco_control as dd
from benchmarks import lab
from tests.support.helpers import LOGS, doubts_ignored

from . import peers

DAISY = (
    "ballbeam cstr destill flutter glassfurnace heating_system pHdata powerplant winding".split()
)


def lab_fits(seeds=range(1440, 1560)):
    """The response's error from the lab trial's logs. No default was chosen on these seeds."""
    errors, doubted = [], []
    for job in map(lab.draw, seeds):
        with doubts_ignored():
            behavior = dd.Behavior(lab.record(job)[0])
        errors.append(lab.response_error(job, behavior))
        doubted.append(any(not n.startswith("The plant is unstable") for n in behavior.notes))
    errors, doubted = np.array(errors), np.array(doubted)
    return {
        "within 10 %": np.mean(errors <= 0.1),
        "median error": np.median(errors),
        "right but warned of": doubted[errors <= 0.1].mean(),
        "off by half with no doubt": np.sum((errors > 0.5) & ~doubted),
    }


def daisy_record(name):
    path = LOGS / "daisy" / f"{name}.csv"
    names = path.read_text().partition("\n")[0].split(",")
    inputs, outputs = ([one for one in names if one[0] == kind] for kind in "uy")
    return dd.read_record(path, inputs=inputs, outputs=outputs, time=False)


def public_plants(names=DAISY):
    """The fit in percent on the last third, from the first two; below 0 it counts as 0."""
    fits, seconds = {}, dict.fromkeys(("ours", "N4SID", "kernel ARX"), 0.0)
    for name in names:
        record = daisy_record(name)
        split = 2 * len(record) // 3
        started = time.process_time()
        with doubts_ignored():
            behavior = dd.Behavior(record[:split])
        seconds["ours"] += time.process_time() - started
        fits[name, "ours"] = behavior.fit(record[split:]).clip(0).mean()
        u, y = (
            (z - z[:, :split].mean(1)[:, None]) / z[:, :split].std(1)[:, None]
            for z in (record.inputs, record.outputs)
        )
        for peer, method in {"N4SID": peers.best_n4sid, "kernel ARX": peers.kernel_arx}.items():
            started = time.process_time()
            model = method(u[:, :split], y[:, :split])
            seconds[peer] += time.process_time() - started
            fits[name, peer] = peers.fit(model, u[:, split:], y[:, split:]).clip(0).mean()
    figures = {f"{name}: {method}": fit for (name, method), fit in fits.items()}
    for method, total in seconds.items():
        figures[f"mean: {method}"] = np.mean([fits[name, method] for name in names])
        figures[f"seconds: {method}"] = total
    return figures
