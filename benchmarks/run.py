"""Run ddoco-control beside its peers, and print the tables of docs/performance.md.

`make bench` installs the peers and runs this, with one BLAS thread. Name sections to run only
those.
"""

import contextlib
import copy
import io
import itertools
import json
import logging
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np

import ddoco_control as dd

from . import features, following, in_c, mechanics, peers, reading, warm_bills
from .tasks import Task, in_turns, relimiting, reweighting, stepping, with_casadi

HERE, SEEDS = Path(__file__).resolve().parent, range(3)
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


def in_use(_folder):
    """Our steps as they are really used, beside the DAQP MPC's at a fixed weight."""
    kinds = {
        "A noisy record, input limits": ("inputs", 0.05, stepping),
        "A new weight at each step, no limits": ("none", 0.0, reweighting),
        "A new weight at each step, input limits, a noisy record": ("inputs", 0.05, reweighting),
        "New input limits at each step": ("inputs", 0.0, relimiting),
        "The same from a noisy record": ("inputs", 0.05, relimiting),
        "A CasadiCost with new parameters, no limits": ("none", 0.0, with_casadi),
    }
    rows, made = [], cache(lambda size, limits, noise: tasks(size, limits, noise=noise))
    for name, (limits, noise, way) in kinds.items():
        contenders = [lambda task, way=way: way(copy.copy(task.design))]
        contenders += [peers.relimited_on_daqp if way is relimiting else peers.on_daqp]
        contenders += [peers.reweighted_on_daqp] * (way is reweighting)
        times = [in_turns(made(size, limits, noise), *contenders) for size in (2, 5)]
        us, *theirs = np.array(times)[..., 0].T
        ratios = [f"{np.sqrt(np.prod(own / us)):.2f}" for own in theirs] + [""]
        rows.append([name, *map(seconds, us), *map(seconds, theirs[0]), *ratios[:2]])
    heading = ["In use", "Ours, 2×2", "Ours, 5×5", "DAQP, 2×2", "DAQP, 5×5", "Speed over its"]
    table([*heading, "Over its own reweighting"], rows)


def previewed(_folder):
    kinds = {"exact": (0.0, True), "noisy": (0.01, True), "noisy, horizon left open": (0.01, False)}
    for name, (noise, stated) in kinds.items():
        rows = []
        for size, ahead in itertools.product((2, 5), (10, 30)):
            us, peer = following.both(size, ahead, noise, stated)
            times = seconds(us[0]), seconds(peer[0]), peer[0] / us[0]
            rows.append([f"{size}×{size}, {ahead} ahead", *times, f"{us[1] / peer[1]:.2f}"])
        heading = [f"A sine: {name}", "Our step", "DAQP MPC", "Speed over its", "Error over its"]
        table(heading, with_mean(rows, 3))


def bills(_folder):
    rows = []
    for seed in range(7):
        kind, found = warm_bills.both(seed)
        peer = warm_bills.fastest_peer(found)
        (us, share), (theirs, their_share) = found["ours"], found[peer]
        shares = f"{share:.2f}; {their_share:.2f}"
        rows.append([kind, seconds(us), f"{seconds(theirs)} ({peer})", theirs / us, shares])
    heading = ["Bills", "Our step", "The faster peer", "Speed over its", "Our share; its"]
    table(heading, with_mean(rows, 3))


def lab_rigs(folder):
    rows = []
    for kind in mechanics.KINDS:
        horizon, us, peer, single, code = mechanics.measured(kind, folder)
        times = seconds(us), seconds(peer), f"{peer / us:.2f}", seconds(single)
        rows.append([kind, str(horizon), *times, f"{code.flash / 1e3:.0f}; {code.ram / 1e3:.0f}"])
    heading = ["Plant", "Horizon", "Our step", "DAQP MPC", "Speed over its", "Single-precision C"]
    table([*heading, "Flash; RAM (kB)"], rows)


def heating(_folder):
    from examples import house

    stated, cost = house.design(), dd.QuadraticCost(output_weight=0, input_price=0.1)
    left_open = dd.DataDrivenOCOController(stated.behavior, limits=stated.limits)

    def previewing(design):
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

    rows = []
    for name, design in {"horizon 96": stated, "horizon left open": left_open}.items():
        turns = [[run(previewing(design)), run(peers.HouseOnDaqp(house).step)] for _ in range(5)]
        us, peer = np.min(turns, axis=0)
        mine, theirs = us[:-1].mean(), peer[:-1].mean()
        ratios = f"{theirs / mine:.2f}", f"{us[-1] / peer[-1]:.3f}"
        rows.append([name, seconds(mine), seconds(theirs), *ratios])
    table(["The house", "Our step", "On DAQP", "Speed over its", "Bill over its"], rows)


def designs(_folder):
    def rows():
        fits = [["fit", 1000, None], *(["fit", samples, 5] for samples in (1000, 50_000, 500_000))]
        for call in (["exact"], ["building", 50], ["single_loop"], *fits):
            command = [sys.executable, "-m", "benchmarks.measure", json.dumps(call)]
            done = subprocess.run(command, capture_output=True, check=True, cwd=HERE.parent)
            for name, value in json.loads(done.stdout).items():
                yield [name, f"{value / 1e6:.0f} MB" if "Memory" in name else seconds(value)]

    table(["Task", "Time or memory"], rows())


def extensions(folder):
    table(["Task", "Time", "Beside", "Ratio"], features.rows(folder, seconds))


def logs(folder):
    print("\nReading logs")
    reading.memory(folder)
    reading.stamps(folder)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable()
    steps = in_use, limited, compiled, free, previewed, heating, bills, lab_rigs
    for section in (logs, *steps, extensions, designs):
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
                try:  # a peer writes a log where it runs, and may not be installed
                    section(Path(scratch))
                except (ImportError, subprocess.CalledProcessError) as error:
                    print(f"\n{section.__name__}: not measured ({error})")
