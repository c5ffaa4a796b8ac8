"""The field trial: whole jobs as engineers meet them, drawn from a seed.

A job is a plant with its flaws, the log that someone would bring, and a test of setpoint changes
and loads over the logged range. The reference is the best fixed two-degree-of-freedom PID for
that test on the true plant, within a peak sensitivity of 1.6 at every setpoint and the noise that
`jitter=0.1` allows. Every controller has the same timing: reading k gives input k + 1.

`python field.py 0 240` prints the product's figures for those seeds, by kind of job.
Even seeds are linear plants, odd seeds are not.
"""

import csv
import sys
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

# Valve position (0 to 1) to flow, and state to reading. Each is monotone.
VALVES = {
    "linear": lambda v: v,
    "equal percentage": lambda v: 0.8 * 25.0 ** (v - 0.75),
    "quick opening": lambda v: 1 - (1 - v) ** 2.5,
    "split range": lambda v: 0.5 + np.where(v < 0.5, 0.4, 1.6) * (v - 0.5),
}
SENSORS = {
    "linear": lambda x: x,
    "titration": lambda x: 0.5 + 0.3 * (x - 0.5) + 0.2 * np.tanh(14 * (x - 0.5)),
    "square": lambda x: x * np.abs(x),
}
SHAPES = ("lag", "two lags", "dead time", "integrator")
BENDS = ("equal percentage", "quick opening", "split range", "titration", "cone")
FLAWS = ("none", "coarse sensor", "backlash", "stiction", "drift")
BY_HAND = ("staircase", "bumps", "doublets", "one bump", "binary")
IN_A_LOOP = ("setpoints", "saturating setpoints", "ramp and soak", "thermostat")
STORED = Path(__file__).with_name("field_pid.csv")
COVERING = ("staircase", "bumps", "setpoints", "ramp and soak")  # these show a curve


@dataclass(frozen=True)
class Job:
    seed: int
    shape: str
    bend: str
    flaw: str
    experiment: str
    pace: int  # samples, about the sum of the lags and the dead time
    lags: tuple[float, float]
    delay: int
    noise: float  # as a share of the output's span
    size: float  # of the flaw
    offset: float
    span: float  # in the user's units; negative for a plant that acts in reverse


def draw(seed):
    rng = np.random.default_rng([seed, 2026])
    bend = str(rng.choice(BENDS)) if seed % 2 else "none"
    shape = str(rng.choice(SHAPES[:3] if seed % 2 else SHAPES))
    logs = COVERING if seed % 2 else BY_HAND + IN_A_LOOP
    logs = ("doublets", "binary", *IN_A_LOOP) if shape == "integrator" else logs
    pace = int(rng.choice([12, 30, 80, 200]))
    shares = (
        {
            "lag": (0.9, 0.05, 0.03),
            "two lags": (0.6, 0.3, 0.1),
            "dead time": (0.35, 0.1, 0.55),
            "integrator": (1.0, 0.1, 0.1),
        }[shape]
        * rng.uniform(0.7, 1.3, 3)
        * pace
    )
    return Job(
        seed,
        shape,
        bend,
        str(rng.choice(FLAWS)),
        str(rng.choice(logs)),
        pace,
        (shares[0], shares[1]),
        round(shares[2]),
        10 ** rng.uniform(-3.2, -2.3),
        rng.uniform(0.008, 0.025),
        rng.choice([0.0, 20.0, 350.0]),
        rng.choice([1, 1, -1]) * 10 ** rng.uniform(0, 2.5),
    )


class Plant:
    """Any number of copies of a job's plant. Inputs are in %, and outputs in shares of the span."""

    def __init__(self, job, u):
        self.job, self.integrates = job, job.shape == "integrator"
        self.valve = VALVES.get(job.bend, VALVES["linear"])
        self.sensor = SENSORS.get("square" if job.bend == "cone" else job.bend, SENSORS["linear"])
        self.position = np.asarray(u, float) / 100
        self.flow = self.valve(self.position)
        self.pipe, self.x = [self.flow] * job.delay, self.flow

    def rates(self, x):
        """A cone's time constant varies tenfold between the levels that are tested."""
        slower = np.exp(4.6 * (np.clip(x, 0, 1) - 0.5)) if self.job.bend == "cone" else 1.0
        return 1 - np.exp(-1 / (self.job.lags[0] * slower)), 1 - np.exp(-1 / self.job.lags[1])

    def step(self, u, load=0.0):
        gap, size = u / 100 - self.position, self.job.size
        if self.job.flaw == "backlash":
            gap = gap - np.clip(gap, -size / 2, size / 2)
        elif self.job.flaw == "stiction":
            gap = gap * (np.abs(gap) > size)
        self.position = self.position + gap
        self.pipe.append(self.valve(self.position) + load)
        slow, fast = self.rates(self.x)
        self.flow = self.flow + fast * (self.pipe.pop(0) - self.flow)
        self.x = self.x + slow * (self.flow - (0.5 if self.integrates else self.x))

    @property
    def output(self):
        return self.sensor(self.x)

    def read(self, rng):
        y, step = self.output + self.job.noise * rng.normal(), self.job.size / 2
        return step * np.round(y / step) if self.job.flaw == "coarse sensor" else y

    def response(self, percent, z):
        """The linear response about the steady state at that input, for each % of input."""
        v = percent / 100
        x, (slow, fast) = self.valve(v), self.rates(self.valve(v))
        gain = (self.valve(v + 1e-4) - x) * (self.sensor(x + 1e-4) - self.sensor(x)) / 1e-6
        lags = fast * z / (z - 1 + fast) * slow / (z - 1 + slow * (not self.integrates))
        return gain * lags * z**-self.job.delay


def _reading_at(job, percent):
    plant = Plant(job, 50.0)
    return plant.sensor(plant.valve(np.asarray(percent, float) / 100))


class Pid:
    """A filtered PID with a setpoint weight and back-calculation. Each setting may be an array."""

    def __init__(self, gain, reset, rate=0.0, weight=1.0, lag=0.0):
        self.gain, self.reset, self.rate, self.weight, self.lag = gain, reset, rate, weight, lag
        self.filtered = None

    def __call__(self, y, target):
        if self.filtered is None:
            self.filtered, self.integral = y, 50 - self.gain * (self.weight * target - y)
        change = (y - self.filtered) / (1 + self.lag)
        self.filtered = self.filtered + change
        self.integral = self.integral + self.gain * (target - self.filtered) / self.reset
        wanted = self.integral + self.gain * (
            self.weight * target - self.filtered - self.rate * change
        )
        u = np.clip(wanted, 0, 100)
        self.integral = self.integral + (u - wanted) / np.maximum(self.reset / 2, 1)
        return u

    def response(self, z):
        terms = 1 + z / (z - 1) / self.reset + self.rate * (1 - 1 / z)
        return self.gain * terms / (1 + self.lag - self.lag / z) / z


def _old_controller(job, boldness):
    """The PI that ran the plant when it was logged: a textbook rule, at the highest gain."""
    steepest = np.abs(np.diff(_reading_at(job, np.arange(20, 81)))).max()
    dead = job.delay + job.lags[1] + 1.5
    lag = job.lags[0] / (3 if job.bend == "cone" else 1)
    closed = max(dead, job.lags[0] / 8) / boldness
    return Pid(lag / (steepest * (closed + dead)), min(lag + dead / 2, 4 * (closed + dead)))


def log(job):
    """Return the log: the input in %, and the output in the user's units, both rounded."""
    rng, kind = np.random.default_rng([job.seed, 1]), job.experiment
    hold = round(job.pace * (1 if job.shape == "integrator" else 3))
    levels = {
        "staircase": [50, 60, 70, 80, 70, 60, 50, 40, 30, 20, 30, 40, 50],
        "bumps": [50, *rng.permutation(np.linspace(20, 80, 12)).round()],
        "doublets": [50, 60, 40, 50, 30, 70, 50, 65, 35, 50],
        "one bump": [50, 70, 70, 50, 50],
        "binary": [50, *np.concatenate([rng.permutation([35, 35, 65, 65]) for _ in range(8)])],
        "setpoints": [50, 60, 75, 65, 50, 35, 25, 40, 55, 45],
        "saturating setpoints": [50, 75, 30, 70, 25, 50],
        "ramp and soak": [50, 50, 75, 75, 55, 55, 25, 25, 40, 40, 50],
        "thermostat": [50, 65, 35, 50],
    }[kind]
    wanted = np.repeat(np.array(levels, float), hold // 3 if kind == "binary" else hold)
    if kind == "ramp and soak":
        wanted = np.interp(np.arange(len(wanted)) / hold, range(len(levels)), levels)
    plant, old = (
        Plant(job, 50.0),
        _old_controller(job, 1.2 if kind == "saturating setpoints" else 0.5),
    )
    u, load, rows = 50.0, 0.0, []
    for level, target in zip(wanted, _reading_at(job, wanted), strict=True):
        u = level if kind in BY_HAND else u
        y = float(plant.read(rng))
        rows.append((u, y))
        if job.flaw == "drift":
            load += job.size * rng.normal() / np.sqrt(2 * job.pace) - load / (4 * job.pace)
        plant.step(u, load)
        if kind == "thermostat":
            u = 100.0 * (y < target) if abs(y - target) > 0.02 or u == 50 else u
        elif kind in IN_A_LOOP:
            u = round(float(old(y, target)), 2)
    u, y = np.array(rows).T
    return u, (job.offset + job.span * y).round(4)


def test(job):
    """Return the test's setpoints, and its loads, which come in the middle of each."""
    hold = 4 * job.pace
    targets = _reading_at(job, np.repeat([50, 54, 66, 72, 58, 42, 30, 34], hold))
    return targets, 0.04 * ((np.arange(len(targets)) + hold // 2) // hold % 2)


def run(job, law, copies=()):
    """Return the mean absolute error, in shares of the span, and the input's travel, in strokes."""
    rng, u = np.random.default_rng([job.seed, 2]), np.full(copies, 50.0)
    plant, error, travel = Plant(job, u), 0.0, 0.0
    targets, loads = test(job)
    for target, load in zip(targets, loads, strict=True):
        error = error + np.abs(plant.output - target)
        following = law(plant.read(rng), target)
        plant.step(u, load)
        u, travel = following, travel + np.abs(following - u)
    return error / len(targets), travel / 100


def best_pid(job, rounds=15, copies=400):
    """Return the best PID's error and travel, by a cross-entropy search."""
    rng, start, plant = np.random.default_rng(0), _old_controller(job, 0.7), Plant(job, 50.0)
    angles = np.geomspace(0.02 / job.pace, np.pi, 250)[:, None]
    z = np.exp(1j * angles)
    responses = [plant.response(percent, z) for percent in (30, 34, 42, 50, 54, 58, 66, 72)]
    noise = np.hypot(job.noise, job.size / 2 / 12**0.5 * (job.flaw == "coarse sensor"))
    allowed, dead = 0.1 * log(job)[0].std(), job.delay + job.lags[1] + 1.5
    mean, spread, best = np.zeros((5, 1)), np.eye(5) * 0.7, (np.inf, np.inf)
    for _ in range(rounds):
        x = mean + spread @ rng.normal(size=(5, copies))
        pid = Pid(
            start.gain * np.exp(x[0]),
            start.reset * np.exp(x[1]),
            dead / 4 * np.exp(x[2]),
            np.clip(0.8 + x[3] / 2, 0, 1.5),
            dead / 10 * np.exp(x[4]),
        )
        C = pid.response(z)
        S = np.abs([1 / (1 + C * G) for G in responses])
        jitter = noise * np.sqrt(
            np.trapezoid((S * np.abs(C)) ** 2, angles[:, 0], axis=1).max(0) / np.pi
        )
        excess = np.maximum(np.maximum(S.max((0, 1)) / 1.6, jitter / allowed), 1)
        error, travel = run(job, pid, copies)
        order = np.argsort(error * excess**6)
        for i in order[excess[order] == 1][:1]:
            best = min(best, (error[i], travel[i]))
        elite = x[:, order[: copies // 8]]
        mean, spread = (
            elite.mean(1, keepdims=True),
            1.2 * np.linalg.cholesky(np.cov(elite) + 1e-4 * np.eye(5)),
        )
    return best


def law_of(job, controller):
    """Return one of the product's controllers as `run` takes it."""
    import ddoco_control as dd

    def law(y, target):
        cost = dd.QuadraticCost(output_target=job.offset + job.span * target)
        return controller.step(job.offset + job.span * float(y), cost)[0]

    return law


def product(job):
    """Design from the log with no option but the limits, and run the test."""
    import ddoco_control as dd

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        started = time.process_time()
        controller = dd.DataDrivenOCOController(
            dd.Record(*log(job), 1.0), limits=dd.Limits(inputs=(0, 100))
        )
        seconds, warned, alarms = time.process_time() - started, bool(said), []
        controller.reset(50.0)

        def law(y, target):
            u = law_of(job, controller)(y, target)
            alarms.append(controller.status != "ok")
            return u

        error, travel = run(job, law)
    return {
        "error": error,
        "travel": travel,
        "warned": warned,
        "alarm": any(alarms),
        "seconds": seconds,
    }


def trial(jobs, known=None, contender=product):
    """Return a row for each job. A refusal or a crash counts as ten times the PID's error."""
    rows = []
    for job in jobs:
        error, travel = (known or {}).get(job.seed) or best_pid(job)
        try:
            row = contender(job)
            row |= {
                "ratio": min(row["error"] / error, 10.0),
                "travel": row["travel"] / travel,
                "refused": "",
            }
        except Exception as refusal:
            row = {
                "ratio": 10.0,
                "travel": 1.0,
                "warned": True,
                "alarm": False,
                "seconds": 0.0,
                "refused": repr(refusal),
            }
        rows.append(row | {"job": job})
    return rows


def figures(rows):
    ratio, refused = (
        np.array([r["ratio"] for r in rows]),
        np.array([bool(r["refused"]) for r in rows]),
    )
    warned, alarm = (np.array([r[key] for r in rows]) for key in ("warned", "alarm"))
    good, travel = ratio <= 1.25, [r["travel"] for r in rows if not r["refused"]] or [np.nan]
    return {
        "jobs": len(rows),
        "refused": refused.mean(),
        "error": np.exp(np.log(ratio[~refused]).mean())
        if not refused.all()
        else np.nan,  # over the PID's
        "travel": np.exp(np.log(travel).mean()),
        "travel, 90th percentile": np.percentile(travel, 90),
        "good": good.mean(),
        "bad": ((ratio > 2) & ~refused).mean(),
        "bad and silent": ((ratio > 2) & ~warned).mean(),
        "good but warned": (warned | alarm)[good].mean() if good.any() else np.nan,
    }


def stored(path=STORED):
    with open(path) as file:
        return {
            int(r["seed"]): (float(r["error"]), float(r["travel"])) for r in csv.DictReader(file)
        }


def show(rows):
    groups = {
        "linear": [r for r in rows if r["job"].bend == "none"],
        "not linear": [r for r in rows if r["job"].bend != "none"],
    }
    for key in ("experiment", "shape", "flaw", "pace"):
        for value in sorted({getattr(r["job"], key) for r in groups["linear"]}):
            groups[f"linear, {key} {value}"] = [
                r for r in groups["linear"] if getattr(r["job"], key) == value
            ]
    groups |= {bend: [r for r in rows if r["job"].bend == bend] for bend in BENDS}
    for name, group in groups.items():
        if group:
            print(
                f"{name:40}",
                ", ".join(f"{key} {value:.3g}" for key, value in figures(group).items()),
            )


if __name__ == "__main__":
    show(trial(map(draw, range(int(sys.argv[1]), int(sys.argv[2]))), stored()))
