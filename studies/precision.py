"""Generated C in single precision beside double, on whole loops of the trials."""

import ctypes
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import ddoco_control as dd
from benchmarks import economy, field, lab

CONTROLLER = dd.DataDrivenOCOController


class InC:
    """Stands in for a controller in a trial. Its code is generated at the first step."""

    status = "ok"

    def __init__(self, controller, precision):
        self.controller, self.precision, self.library = controller, precision, None
        self.real = np.float32 if precision == "single" else np.float64
        self.solver_failures = 0
        self.behavior = controller.behavior

    def reset(self, *given, **named):
        self.library = None
        return self.controller.reset(*given, **named)

    def start(self, cost, preview):
        self.controller.prepare(cost, preview)
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            self.controller.generate_c(folder, cost, precision=self.precision)
            source = folder / "main.c"
            source.write_text(
                '#include "ddoco.c"\nint size(void) { return sizeof(ddoco_state); }\n'
            )
            built = folder / "main.so"
            subprocess.run(["cc", "-shared", "-fPIC", source, "-o", built, "-lm"], check=True)
            self.library = ctypes.CDLL(str(built))
        self.state = np.zeros(self.library.size() // 8 + 1)
        self.input = np.zeros(len(self.controller.input), self.real)
        self.library.ddoco_init(self.state.ctypes, self.input.ctypes)

    def array(self, values):
        return None if values is None else np.ascontiguousarray(values, self.real).ctypes

    def series(self, *each):
        """Return a structure of pointers to series, each held to the end of the plan."""
        depth = self.controller.horizon + 1
        laid = [
            None
            if one is None
            else self.array(np.pad(one, ((0, 0), (0, depth)), "edge")[:, :depth])
            for one in each
        ]
        self.alive += laid
        return (ctypes.c_void_p * len(laid))(*(one and one.data for one in laid))

    def in_order(self, prices, absent=0.0):
        record = self.behavior.records[0]
        labels = [*record.input_labels, *record.output_labels]
        labels += self.controller.limits.constraints or ()
        return np.array(np.broadcast_arrays(*(prices.get(label, absent) for label in labels)))

    def step(self, y, cost, disturbance=None, applied=None, preview=None):
        if self.library is None:
            self.start(cost, preview)
        library, state, self.alive = self.library, self.state.ctypes, []
        measured = self.array(np.append(y, () if disturbance is None else disturbance))
        target = np.zeros(np.size(y)) + getattr(cost, "output_target", 0.0)
        given = state, measured, self.array(target), self.array(applied)
        if isinstance(cost, dd.Tariff):
            terms = (
                self.array(self.in_order(one)) for one in (cost.buy, cost.sell, cost.peak_paid)
            )
            assert library.ddoco_set_prices(state, *terms) == 0
        if preview is None:
            code = library.ddoco_step_applied(*given, self.input.ctypes)
        else:
            known = self.series(None, None, None, preview.disturbances, *preview.output_limits)
            supply = self.series(
                *preview.input_limits, *map(self.in_order, (preview.buy, preview.sell))
            )
            code = library.ddoco_step_supplied(*given, known, supply, self.input.ctypes)
        self.solver_failures += code != 0
        return self.input.astype(float)


def in_both(run):
    """Return a trial's row in each precision, and the steps that failed in each."""
    designs, found = [], []
    for precision in "double", "single":

        def designed(*given, precision=precision, **named):
            designs.append(
                InC(designs[0].controller if designs else CONTROLLER(*given, **named), precision)
            )
            return designs[-1]

        with mock.patch.object(dd, "DataDrivenOCOController", designed):
            found.append(run() | {"failures": designs[-1].solver_failures})
    return found


def of_errors(runs):
    pairs = list(map(in_both, runs))
    ratios = [single["error"] / double["error"] for double, single in pairs]
    return {
        "single's error over double's, median": np.median(ratios),
        "worst": max(ratios),
        "failed steps": sum(one["failures"] for pair in pairs for one in pair),
    }


def single_on_field_jobs(seeds=range(600, 624)):
    return of_errors(lambda seed=seed: field.product(field.draw(seed)) for seed in seeds)


def single_on_lab_jobs(seeds=range(600, 624)):
    def run(job):
        record, limits = lab.record(job)
        return lab.play(job, dd.DataDrivenOCOController(record, limits=limits))

    return of_errors(lambda seed=seed: run(lab.draw(seed)) for seed in seeds)


def single_on_economy_jobs(seeds=range(14)):
    """The fits have no curves, since C takes no tariff beside one."""
    losses, failures, excess = [], 0, 0.0
    for seed in seeds:
        job = economy.draw(seed)
        straight = dd.Behavior(economy.record_of(job), curves=False)
        with mock.patch.object(dd, "Behavior", return_value=straight):
            double, single = in_both(lambda job=job: economy.product(job))
        rule, rival = economy.stored()[seed]
        losses.append((single["bill"] - double["bill"]) / (rule - rival))
        failures += double["failures"] + single["failures"]
        excess = max(excess, single["excess"])
    return {
        "share of the saving that single loses, median": np.median(losses),
        "worst": max(losses),
        "failed steps": failures,
        "most past a hard limit": excess,
    }
