"""Run ddoco-control beside its peers, and print the tables of docs/performance.md.

`make bench` installs the peers and runs this, with one BLAS thread. Name sections to run only
those.
"""

import contextlib
import io
import json
import logging
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import in_c
import numpy as np
import peers
import reading
from tasks import Task, in_turns, stepping

import ddoco_control as dd

HERE, RELEASE, SEEDS = Path(__file__).resolve().parent, "153afdf", range(3)
CASES = [(size, limits) for size in (2, 5, 10) for limits in ("inputs", "all")]


def seconds(value):
    unit, size = next(
        (u, s) for u, s in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)) if value >= s or u == "µs"
    )
    return f"{value / size:.3g} {unit}"


def table(heading, rows):
    print(f"\n| {' | '.join(heading)} |\n|{'---|' * len(heading)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def tasks(size, limits, **options):
    return [Task(seed, 2 * size, size, size, limits, **options) for seed in SEEDS]


def ours(task):
    return stepping(task.controller())


def with_mean(rows, column):
    """Format the rows, and add the geometric mean of one column of ratios."""
    mean = np.exp(np.mean([np.log(row[column]) for row in rows]))
    last = [
        "Geometric mean",
        *(f"{mean:.2f}" if k == column else "" for k in range(1, len(rows[0]))),
    ]
    return [
        *([cell if isinstance(cell, str) else f"{cell:.3g}" for cell in row] for row in rows),
        last,
    ]


def limited(_folder):
    rows = []
    for size, limits in CASES:
        us, peer = in_turns(tasks(size, limits), ours, peers.on_daqp)
        rows.append(
            [
                f"{size}×{size}, {limits}",
                seconds(us[0]),
                seconds(peer[0]),
                peer[0] / us[0],
                us[1] / peer[1],
                f"{us[2] / peer[2]:.3f}",
            ]
        )
    table(
        [
            "Limits",
            "Our step",
            "DAQP MPC",
            "Speed over its",
            "Worst step over its",
            "Cost over its",
        ],
        with_mean(rows, 3),
    )


def compiled(folder):
    in_c.build_peer(folder)
    rows = []
    for size, limits in CASES:
        us, peer = np.mean([in_c.both(task, folder) for task in tasks(size, limits)[:2]], axis=0)
        rows.append([f"{size}×{size}, {limits}", seconds(us), seconds(peer), peer / us])
    table(["In C", "Our step", "DAQP MPC", "Speed over its"], with_mean(rows, 3))


def free(_folder):
    with contextlib.redirect_stdout(io.StringIO()):
        us, peer = in_turns([Task(seed, 5, 5, 3) for seed in SEEDS], ours, peers.do_dpc, repeats=30)
    table(
        ["No limits", "Our step", "do-dpc", "Speed over its"],
        [["5×3", seconds(us[0]), seconds(peer[0]), f"{peer[0] / us[0]:.2f}"]],
    )


def estimator(_folder):
    rows = []
    for size, limits in [(2, "none"), (5, "none"), *CASES]:
        task = Task(0, 2 * size, size, size, limits, noise=0.05)
        behavior = dd.Behavior(task.record)
        pair = [task.controller(behavior, feedback=feedback) for feedback in (None, 0)]
        default, neither = in_turns([task], *(lambda _, c=c: stepping(c.__copy__()) for c in pair))
        rows.append(
            [
                f"{size}×{size}, {limits}",
                seconds(default[0]),
                seconds(neither[0]),
                default[0] / neither[0],
            ]
        )
    table(
        ["Noisy log", "Estimator and supervision", "Neither", "Time over its"], with_mean(rows, 3)
    )


def heating(_folder):
    sys.path.append(str(HERE.parent))
    import house

    design, cost = house.design(), dd.QuadraticCost(output_weight=0, input_price=0.1)

    def previewing():
        controller = design.__copy__()
        controller.reset(3.3)
        controller.prepare(cost, dd.Preview(input_price=house.PRICES[: house.DAY]))
        return lambda y, d, prices, forecast: controller.step(
            y, cost, disturbance=d, preview=dd.Preview(input_price=prices, disturbances=forecast)
        )

    def run(step):
        x, u, spent, heat = house.START, [3.3], [], []
        for t, noise in enumerate(
            house.NOISE * np.random.default_rng(0).normal(size=house.DAYS * house.DAY)
        ):
            coming, y = slice(t + 1, t + 1 + house.DAY), x[0] + noise
            x, start = (
                house.HOUSE.A @ x + house.HOUSE.B @ [u[0], house.WEATHER[t]],
                time.perf_counter(),
            )
            heat.append(u[0])
            u = step(y, house.WEATHER[t], house.PRICES[coming], house.WEATHER[coming])
            spent.append(time.perf_counter() - start)
        return [*spent, house.bill(np.array(heat))]

    us, peer = np.min(
        [[run(previewing()), run(peers.HouseOnDaqp(house).step)] for _ in range(5)], axis=0
    )
    mine, theirs = us[:-1].mean(), peer[:-1].mean()
    table(
        ["The house", "Our step", "On DAQP", "Speed over its", "Bill over its"],
        [
            [
                "horizon 96",
                seconds(mine),
                seconds(theirs),
                f"{theirs / mine:.2f}",
                f"{us[-1] / peer[-1]:.3f}",
            ]
        ],
    )


def release(folder):
    packed = subprocess.run(
        ["git", "archive", RELEASE, "ddoco_control"],
        cwd=HERE.parents[1],
        capture_output=True,
        check=True,
    )
    with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as archive:
        archive.extractall(folder, filter="data")

    def measure(call, path):
        command = [sys.executable, HERE / "measure.py", json.dumps(call)]
        done = subprocess.run(
            command, env=os.environ | {"PYTHONPATH": str(path)}, capture_output=True, check=True
        )
        return json.loads(done.stdout)

    def rows():
        fits = [["fit", 1000, None], *(["fit", samples, 5] for samples in (1000, 50_000, 500_000))]
        for call in (["steps"], ["building", 50], ["single_loop"], *fits):
            now, then = (measure(call, path) for path in (HERE.parents[1], folder))
            for name, value in now.items():
                shown = (
                    (lambda size: f"{size / 1e6:.0f} MB") if name.startswith("Memory") else seconds
                )
                yield [name, shown(value), shown(then[name]), f"{value / then[name]:.2g}"]

    table(["Beside the first release", "Now", RELEASE, "Ratio"], rows())


def logs(folder):
    print("\nReading logs")
    reading.memory(folder)
    reading.stamps(folder)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable()
    for section in (logs, limited, compiled, free, estimator, heating, release):
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
                try:  # a peer writes a log where it runs, and may not be installed
                    section(Path(scratch))
                except (ImportError, subprocess.CalledProcessError) as error:
                    print(f"\n{section.__name__}: not measured ({error})")
