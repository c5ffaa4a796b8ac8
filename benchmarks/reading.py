"""The reader's memory on a long, wide CSV, and its time on stamps beside a numeric clock."""

import subprocess
import sys
import time

import numpy as np
import pandas as pd

import ddoco_control as dd

# A process of its own, so that the peak is the reader's. Linux counts it in kB, macOS in bytes.
PEAK = """
import resource, sys, ddoco_control as dd
dd.read_record(sys.argv[1], inputs=["c1", "c2"], outputs=["c3", "c4"])
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(peak / (1e6 if sys.platform == "darwin" else 1e3))
"""


def memory(folder, rows=1_000_000):
    values = np.random.default_rng(0).uniform(0, 100, (1000, 49))
    lines = [",".join(f"{value:.4f}" for value in row) for row in values]
    path = folder / "wide.csv"
    with path.open("w") as file:
        print("time", *(f"c{k}" for k in range(49)), sep=",", file=file)
        file.writelines(f"{t},{lines[t % 1000]}\n" for t in range(rows))
    peak = float(subprocess.check_output([sys.executable, "-c", PEAK, path]))
    print(
        f"{path.stat().st_size / 1e6:.0f} MB of CSV, {32 * rows / 1e6:.0f} MB wanted: the process "
        f"peaks at {peak:.0f} MB, libraries included"
    )


def stamps(folder, rows=200_000):
    u, y = np.random.default_rng(0).uniform(0, 100, (2, rows)).round(2)
    clocks = {"numeric": np.arange(rows)}
    times = pd.date_range("2025-03-14", periods=rows, freq="s")
    clocks |= {"ISO": times, "AM/PM": times.strftime("%m/%d/%Y %I:%M:%S %p")}
    taken = {}
    for name, clock in clocks.items():
        pd.DataFrame({"time": clock, "u": u, "y": y}).to_csv(folder / "log.csv", index=False)
        for _ in range(3):
            start = time.perf_counter()
            dd.read_record(folder / "log.csv", inputs="u", outputs="y")
            taken[name] = min(taken.get(name, np.inf), time.perf_counter() - start)
        print(f"{name} clock: {taken[name] / taken['numeric']:.1f} times ({taken[name]:.2f} s)")
