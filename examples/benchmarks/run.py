"""Run ddoco-control beside its peers, and print the tables of docs/performance.md.

`make bench` installs the peers and runs this. Every process uses one BLAS thread.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from contenders import FREE, LIMITED, OURS
from matplotlib.figure import Figure

CHART = Path("build/benchmark.png")


def measure(*call):
    """Return a measurement, or the reason why there is none."""
    command = [
        sys.executable,
        str(Path(__file__).resolve().with_name("measure.py")),
        json.dumps(call),
    ]
    threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as scratch:  # a peer writes a log where it runs
        done = subprocess.run(
            command, cwd=scratch, env=os.environ | threads, capture_output=True, text=True
        )
    if done.returncode == 0:
        return json.loads(done.stdout.splitlines()[-1])
    reason = done.stderr.strip().splitlines()[-1]
    return "not installed" if reason.startswith("ModuleNotFoundError") else f"failed: {reason}"


def seconds(value):
    unit, size = next(
        (u, s) for u, s in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)) if value >= s or u == "µs"
    )
    return f"{value / size:.3g} {unit}"


def table(title, results, columns):
    """Print results as Markdown, and return those that exist."""
    forms = dict.fromkeys(("mean", "median", "worst", "design"), seconds) | {
        "memory": "{:.0f} MB".format
    }
    print(f"\n| {title} | " + " | ".join(columns.values()) + " |\n|" + "---|" * (len(columns) + 1))
    for name, result in results.items():
        cells = (
            [result]
            if isinstance(result, str)
            else [forms.get(key, "{:.5g}".format)(result[key]) for key in columns]
        )
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)
    return {name: result for name, result in results.items() if not isinstance(result, str)}


def targets(free, limited, long_record, designs, compiled):
    def fastest(results, key):
        return min(
            (r for name, r in results.items() if not name.startswith("ddoco")), key=lambda r: r[key]
        )

    def growth(kind):
        times = [designs[f"{kind}, {n:,}"]["design"] for n in (5_000, 50_000, 500_000)]
        return max(times[1] / times[0], times[2] / times[1])

    def over_free(name):
        return free[f"ddoco-control, {name}"]["mean"] / free[OURS]["mean"]

    ratios = [
        (
            "Free step: do-dpc's over ours",
            lambda: free["do-dpc"]["mean"] / free[OURS]["mean"],
            ">=",
            2,
        ),
        (
            "Limited step: fastest peer's over ours",
            lambda: fastest(limited, "mean")["mean"] / limited[OURS]["mean"],
            ">=",
            30,
        ),
        (
            "Limited cost: ours over that peer's",
            lambda: limited[OURS]["cost"] / fastest(limited, "mean")["cost"],
            "<=",
            1.05,
        ),
        (
            "Our worst limited step over that peer's mean",
            lambda: limited[OURS]["worst"] / fastest(limited, "mean")["mean"],
            "<=",
            1,
        ),
        (
            "New weight each step, over the free step",
            lambda: over_free("new weight each step"),
            "<=",
            10,
        ),
        (
            "Random weight each step, over the free step",
            lambda: over_free("random weight each step"),
            "<=",
            10,
        ),
        ("CasadiCost, over the free step", lambda: over_free("CasadiCost"), "<=", 10),
        (
            "Step on a record 100 times as long",
            lambda: long_record["ratio"],
            "<=",
            1.3,
        ),
        (
            "Design: ours over the fastest peer's",
            lambda: free[OURS]["design"] / fastest(free, "design")["design"],
            "<=",
            1,
        ),
        ("Design time at 10 times the samples, exact", lambda: growth("exact"), "<=", 12),
        ("Design time at 10 times the samples, noisy", lambda: growth("noisy"), "<=", 12),
        (
            "Design memory over (20 records + 200 MB)",
            lambda: max(d["memory"] / (20 * d["record"] + 200) for d in designs.values()),
            "<=",
            1,
        ),
        (
            "Noisy design, in do-mpc's steps",
            lambda: designs["noisy, 1,000"]["design"] / free["do-mpc"]["mean"],
            "<=",
            100,
        ),
        (
            "Free step: do-dpc's over generated C",
            lambda: free["do-dpc"]["mean"] / compiled["free"]["mean"],
            ">=",
            20,
        ),
    ]
    print("\n| Ratio | Measured | Goal | Met |\n|---|---|---|---|")
    for name, ratio, sense, goal in ratios:
        try:
            value = ratio()
        except (KeyError, ValueError, TypeError):
            print(f"| {name} | not measured | {sense} {goal} | |")
        else:
            met = value >= goal if sense == ">=" else value <= goal
            print(f"| {name} | {value:.3g} | {sense} {goal} | {'yes' if met else 'NO'} |")


def chart(free, limited, compiled):
    figure = Figure(figsize=(9, 6), layout="constrained")
    for axis, (kind, results) in zip(
        figure.subplots(2, sharex=True), {"free": free, "limited": limited}.items(), strict=True
    ):
        means = {
            name: r["mean"]
            for name, r in results.items()
            if name == OURS or not name.startswith("ddoco")
        }
        means |= {"ddoco-control, generated C": compiled[kind]["mean"]} if kind in compiled else {}
        names = sorted(means, key=means.get, reverse=True)
        bars = axis.barh(
            names,
            [means[n] for n in names],
            color=["C0" if n.startswith("ddoco") else "0.65" for n in names],
        )
        axis.bar_label(bars, [seconds(means[name]) for name in names], padding=3)
        axis.set(
            xscale="log",
            xlim=(1e-8, 0.3),
            title="No limits" if kind == "free" else "Inputs limited to ±0.5",
        )
    axis.set_xlabel("Mean step (s)")
    CHART.parent.mkdir(exist_ok=True)
    figure.savefig(CHART, dpi=100)
    print(f"\nSaved the chart to {CHART}")


def main():
    timing = {
        "mean": "Mean step",
        "worst": "Worst step",
        "design": "Design",
        "memory": "Peak memory",
    }
    columns = {"mean": "Mean step", "median": "Median step"} | timing | {"cost": "Cost"}
    free = table("Free", {name: measure("contender", name, False) for name in FREE}, columns)
    long_record = measure("long_record")
    limited = table(
        "With limits", {name: measure("contender", name, True) for name in LIMITED}, columns
    )
    kinds = {"free": False, "limited": True}
    compiled = table(
        "Generated C",
        {kind: measure("generated_c", flag) for kind, flag in kinds.items()},
        {"mean": "Mean step"},
    )
    designs = {
        f"{kind}, {samples:,}": measure("thermal_design", samples, kind == "noisy")
        for kind in ("exact", "noisy")
        for samples in (1_000, 5_000, 50_000, 500_000)
    }
    designs = table("Thermal record, samples", designs, {"design": "Design", "memory": "Allocated"})
    buildings = {
        f"{zones} zones, {kind}": measure("building", zones, flag)
        for zones in (20, 50)
        for kind, flag in kinds.items()
    }
    table("Building", buildings, timing | {"samples": "Samples", "failures": "Solver failures"})
    targets(free, limited, long_record, designs, compiled)
    chart(free, limited, compiled)


if __name__ == "__main__":
    main()
