"""The lab trial: whole jobs on the rigs of a control lab, and on plants with several signals.

A job is a plant with a flaw, the log that someone would bring, and a test of setpoint steps and
loads. The reference is the best two-degree-of-freedom LQG controller for that very test, designed
on the true plant, within the noise that `jitter=0.1` allows and a peak sensitivity of 1.6. Where no
LQG gets that low, the bound is a quarter above the least that one reaches. Every controller has the
same timing: reading k gives input k + 1.

`python -m benchmarks.lab 0 72` prints the figures for those seeds, by kind of job.
"""

import csv
import sys
import time
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import control
import numpy as np
from scipy.signal import lfilter

from . import field

STORED = Path(__file__).with_name("lab_lqg.csv")
s = control.tf("s")


# Each plant has its own unit of time. Its inputs are limited to ±1, and a large setpoint is 1.
def servo(draw):
    return draw(3, 6) / (s * (s / draw(0.5, 2) + 1))


def ball_and_beam(draw):
    return draw(4, 8) / s**2 / (s / draw(6, 12) + 1)


def levitator(draw):
    return draw(6, 12) / (s**2 - 1) / (s / draw(8, 15) + 1)


def _cart(draw, gravity):
    """The outputs are the cart's position and the rod's angle."""
    push, drag, pivot = draw(5, 9), draw(0.1, 0.8), draw(0.01, 0.05)
    A = [[0, 1, 0, 0], [0, -drag, 0, 0], [0, 0, 0, 1], [0, drag, gravity, -pivot]]
    return control.ss(A, [[0], [push], [0], [-push]], [[1, 0, 0, 0], [0, 0, 1, 0]], 0)


def cart_pendulum(draw):
    return _cart(draw, 1.0)


def crane(draw):
    return _cart(draw, -1.0)


def flexible_drive(draw):
    """The position of a load behind a springy shaft."""
    mode = draw(3, 6)
    return (
        draw(4, 8) / (s * (s + draw(0.2, 1))) / ((s / mode) ** 2 + draw(0.04, 0.1) * s / mode + 1)
    )


def converter(draw):
    return draw(2, 4) / (s**2 + draw(0.1, 0.4) * s + 1)


def helicopter(draw):
    """Pitch swings and yaw integrates. Each rotor moves both."""
    A = [
        [0, 1, 0, 0],
        [-draw(0.4, 1), -draw(0.15, 0.4), 0, 0],
        [0, 0, 0, 1],
        [0, 0, 0, -draw(0.2, 0.7)],
    ]
    B = [[0, 0], [draw(3, 5), draw(0.5, 1.5)], [0, 0], [-draw(1, 2), draw(3, 5)]]
    return control.ss(A, B, [[1, 0, 0, 0], [0, 0, 1, 0]], 0)


def reactor(draw):
    """An exothermic reactor at its unstable point, behind a jacket."""
    return draw(3, 5) / (s / draw(0.3, 0.7) - 1) / (s / draw(3, 6) + 1)


def column(draw):
    """Its outputs are hard to move apart: the relative gain is 3 to 8."""
    coupling = np.sqrt(1 - 1 / draw(3, 8))
    gain = draw(0.8, 1.2) * 2.5 / (1 - coupling) * np.array([[1, -coupling], [coupling, -1]])
    rates = np.diag([draw(0.15, 0.3), draw(0.15, 0.3)])
    valves = control.ss(-3 * np.eye(2), 3 * np.eye(2), np.eye(2), 0)
    return control.ss(-rates, rates @ gain, np.eye(2), 0) * valves


def four_tanks(draw):
    """Most of each pump's flow goes the long way round, which gives an inverse response."""
    a, b, c, d = (draw(0.4, 0.9) for _ in range(4))
    left, right = draw(0.2, 0.35), draw(0.2, 0.35)
    A = [[-a, 0, a, 0], [0, -b, 0, b], [0, 0, -c, 0], [0, 0, 0, -d]]
    B = 6 * np.array([[a * left, 0], [0, b * right], [0, c * (1 - right)], [d * (1 - left), 0]])
    return control.ss(A, B, np.eye(2, 4), 0)


def fast_and_slow(draw):
    """A flow, and a temperature that is twenty to forty times as slow."""
    fast = draw(3, 5)
    rates = np.diag([fast, fast / draw(20, 40)])
    gain = np.array([[draw(2, 3), draw(0.5, 1.5)], [-draw(1, 2), draw(3, 5)]])
    return control.ss(-rates, rates @ gain, np.eye(2), 0)


STABLE = (converter, column, four_tanks, fast_and_slow)
MARGINAL = (servo, crane, flexible_drive, helicopter)
UNSTABLE = (ball_and_beam, levitator, cart_pendulum, reactor)
KINDS = STABLE + MARGINAL + UNSTABLE
RUBBING = (servo, crane, flexible_drive)  # their first output has dry friction in some jobs
BY_HAND = ("steps", "binary", "chirp")
IN_A_LOOP = ("setpoints", "setpoints and dither", "smooth moves")
HOLD = 14  # units of time for each setpoint
LOAD = 0.08


@dataclass(frozen=True, eq=False)
class Job:
    seed: int
    kind: str
    flaw: str
    experiment: str
    period: float  # in the plant's unit of time
    A: np.ndarray  # sampled, with any dead time
    B: np.ndarray
    C: np.ndarray
    noise: float
    input_offset: float  # these four give the user's units
    input_span: float
    output_offsets: np.ndarray
    output_spans: np.ndarray

    @property
    def hold(self):
        return round(HOLD / self.period)

    @property
    def encoder_step(self):
        return 4 * self.noise


@cache
def draw(seed):
    rng = np.random.default_rng([seed, 2027])
    kind = KINDS[seed % len(KINDS)]
    period = float(rng.choice([0.04, 0.07, 0.12]))
    plant = control.ss(kind(rng.uniform)).sample(period)
    p, m = plant.D.shape
    for _ in range(rng.integers(3)):
        plant = plant * control.ss(np.zeros((m, m)), np.eye(m), np.eye(m), 0, period)
    logs = IN_A_LOOP if kind in UNSTABLE else BY_HAND + IN_A_LOOP
    flaws = ("none", "encoder", "drift") + ("friction",) * (kind in RUBBING)
    return Job(
        seed,
        kind.__name__.replace("_", " "),
        str(rng.choice(flaws)),
        str(rng.choice(logs)),
        period,
        plant.A,
        plant.B,
        plant.C,
        10 ** rng.uniform(-3.3, -2.5),
        float(rng.choice([0.0, 1.0])),
        float(rng.choice([1, 12, 50])),
        rng.choice([0.0, 0.0, 3.0], p),
        rng.choice([1, -1], p) * 10 ** rng.uniform(-1.5, 2, p),
    )


def apply(matrix, vectors):
    """Multiply each copy's vector by one matrix, or by its own."""
    return (matrix @ vectors[..., None])[..., 0]


class Plant:
    """Any number of copies of a job's plant, from rest."""

    def __init__(self, job, copies=()):
        self.job = job
        self.x = np.zeros((*copies, len(job.A)))
        self.speed = np.zeros((*copies, 1))

    @property
    def output(self):
        return apply(self.job.C, self.x)

    def read(self, rng):
        job = self.job
        if job.flaw == "encoder":
            return job.encoder_step * np.round(self.output / job.encoder_step)
        return self.output + job.noise * rng.normal(size=len(job.C))

    def step(self, u):
        job = self.job
        if job.flaw == "friction":
            u = u - 0.01 * np.tanh(self.speed / 0.05)
        before = self.output[..., :1]
        self.x = (apply(job.A, self.x) + apply(job.B, u)).clip(-1e3, 1e3)
        self.speed = (self.output[..., :1] - before) / job.period


def _lq_gain(A, B, Q, R):
    """By the doubling algorithm, since SciPy's solver fails on some of the knobs."""
    power, reach, P = A, B @ np.linalg.solve(R, B.T), Q
    for _ in range(25):
        W = np.linalg.inv(np.eye(len(A)) + reach @ P)
        power, reach, P = (
            power @ W @ power,
            reach + power @ W @ reach @ power.T,
            P + power.T @ P @ W @ power,
        )
        if np.abs(power).max() < 1e-8:
            break
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


class Lqg:
    """Two degrees of freedom. A model of the plant is driven to the setpoint, and a regulator holds
    the plant to that model, on an estimate of the state and of a load at each input.

    Each row of `knobs` is one copy. It holds the logarithms of the regulator's weight on the input,
    the weight on the outputs' rates, the state's noise, the loads' noise, and the model's weight on
    the input.
    """

    def __init__(self, model, period, knobs):
        A, B, C = model
        n, m = B.shape
        self.A = np.block([[A, B], [np.zeros((m, n)), np.eye(m)]])
        self.B = np.vstack([B, np.zeros((m, m))])
        self.C = np.hstack([C, np.zeros((len(C), m))])
        rates = C @ (A - np.eye(n)) / period
        regulators, observers, drivers = [], [], []
        for weight, damping, state_noise, load_noise, model_weight in np.exp(knobs):
            Q = C.T @ C + damping * rates.T @ rates + 1e-9 * np.eye(n)
            regulators.append(np.hstack([_lq_gain(A, B, Q, weight * np.eye(m)), np.eye(m)]))
            drivers.append(
                np.hstack([_lq_gain(A, B, Q, model_weight * np.eye(m)), np.zeros((m, m))])
            )
            noise = state_noise * self.B @ self.B.T + np.diag(
                [1e-9] * n + [load_noise * period**2] * m
            )
            observers.append(_lq_gain(self.A.T, self.C.T, noise, np.eye(len(C))).T)
        self.K, self.L, self.driver = np.array(regulators), np.array(observers), np.array(drivers)
        at_rest = np.linalg.solve(
            np.block([[A - np.eye(n), B], [C[:m], np.zeros((m, m))]]), np.eye(n + m, m, -n)
        )
        self.feedforward = self.driver @ at_rest + at_rest[n:]
        self.estimate = np.zeros((len(knobs), n + m))
        self.wanted = np.zeros((len(knobs), n + m))

    def __call__(self, y, applied, target):
        surprise = y - apply(self.C, self.estimate)
        self.estimate = (
            apply(self.A, self.estimate) + apply(self.B, applied) + apply(self.L, surprise)
        )
        planned = apply(self.feedforward, target[: self.B.shape[1]]) - apply(
            self.driver, self.wanted
        )
        planned = planned.clip(-0.85, 0.85)
        u = planned - apply(self.K, self.estimate - self.wanted)
        self.wanted = (apply(self.A, self.wanted) + apply(self.B, planned)).clip(-1e3, 1e3)
        return u.clip(-1, 1)

    def peak_and_noise_gain(self, model, period):
        """Return each copy's peak sensitivity at the inputs, and its largest input's noise gain."""
        A, B, C = model
        angles = np.geomspace(0.02 * period, np.pi, 70)
        z = np.exp(1j * angles)[:, None, None]
        plant = C @ np.linalg.solve(z * np.eye(len(A)) - A, B[None])
        closed = self.A - self.B @ self.K - self.L @ self.C
        law = self.K[:, None] @ np.linalg.solve(
            z * np.eye(len(self.A)) - closed[:, None], self.L[:, None]
        )
        S = np.linalg.inv(np.eye(B.shape[1]) + law @ plant)
        power = np.trapezoid((np.abs(S @ law) ** 2).sum(3), angles, axis=1) / np.pi
        return np.linalg.norm(S, 2, axis=(2, 3)).max(1), np.sqrt(power.max(1))


def _setpoints(job, levels):
    """Each input's output takes the levels in turn, half a hold after the one before."""
    m = job.B.shape[1]
    wanted = np.zeros((len(levels) * job.hold, len(job.C)))
    for i in range(m):
        late = i * job.hold // 2
        wanted[late:, i] = np.repeat([0, *np.roll(levels[1:], 2 * i)], job.hold)[
            : len(wanted) - late
        ]
    return wanted


def _by_hand(job, rng, samples):
    """Return inputs with no mean, scaled so that the outputs stay within a large setpoint."""
    ramp = np.arange(samples) / samples
    rows = []
    for i in range(job.B.shape[1]):
        if job.experiment == "chirp":
            slowest, span = 0.1 * (1 + 0.37 * i), np.log(60)
            rows.append(np.sin(slowest * job.period * samples / span * np.expm1(span * ramp)))
        else:
            hold = round(
                (HOLD / 2 if job.experiment == "steps" else 1) * (1 + 0.3 * i) / job.period
            )
            moves = [
                rng.permutation([-1, -1, 1, 1])
                * (rng.uniform(0.5, 1) if job.experiment == "steps" else 1)
                for _ in range(samples // hold // 4 + 1)
            ]
            rows.append(np.repeat(np.concatenate(moves), hold)[:samples])
    u = np.vstack([np.zeros((20, len(rows))), np.transpose(rows)])[:samples]
    y = control.forced_response(control.ss(job.A, job.B, job.C, 0, True), U=u.T).outputs
    return u * min(1.5 / np.abs(y).max(), 0.6)


@cache
def log(job):
    """Return the log's inputs and outputs, each (sample, signal), in the plant's own units."""
    rng, plant = np.random.default_rng([job.seed, 1]), Plant(job)
    targets = _setpoints(job, [0, 0.5, -0.4, 1, 0.2, -1, -0.3, 0.6, 0])
    if job.experiment == "smooth moves":
        window = np.hanning(job.hold // 2)
        targets = lfilter(window / window.sum(), 1, targets, axis=0)
    played = _by_hand(job, rng, len(targets)) if job.experiment in BY_HAND else None
    # The old controller is a gentle one, made for a plant whose gain is 10 % off.
    old = Lqg((job.A, 1.1 * job.B, job.C), job.period, np.log([[10.0, 0.3, 3.0, 0.3, 20.0]]))
    m = job.B.shape[1]
    u, load, dither, rows = np.zeros(m), np.zeros(m), np.zeros(m), []
    for k, target in enumerate(targets):
        u = u if played is None else played[k]
        y = plant.read(rng)
        rows.append(np.r_[u, y])
        if job.flaw == "drift":
            load += (
                0.05
                * np.std(played if played is not None else 0.1)
                * np.sqrt(job.period / 10)
                * rng.normal(size=m)
            )
            load -= load * job.period / 20
        plant.step(u + load)
        if job.experiment == "setpoints and dither" and k % round(0.5 / job.period) == 0:
            dither = rng.choice([-0.02, 0.02], m)
        if played is None:
            u = (old(y, u - dither, target)[0] + dither).clip(-1, 1).round(4)
    return np.hsplit(np.array(rows), [m])


def run(job, law, copies=()):
    """Return the mean absolute error, summed over the outputs, and the inputs' travel."""
    rng, plant = np.random.default_rng([job.seed, 2]), Plant(job, copies)
    targets = _setpoints(job, [0, 0.2, 0.8, 0.3, -0.5, -0.7, 0])
    u, error, travel = np.zeros((*copies, job.B.shape[1])), 0.0, 0.0
    for k, target in enumerate(targets):
        error = error + np.abs(plant.output - target).sum(-1)
        following = law(plant.read(rng), u, target)
        load = LOAD * ((k + job.hold // 4) // job.hold % 2)
        plant.step(u + load * (np.arange(u.shape[-1]) == 0))
        u, travel = following, travel + np.abs(following - u).sum(-1)
    return error / len(targets), travel


def best_lqg(job, rounds=10, copies=40):
    """Return the best LQG's error, travel, peak and knobs, by a cross-entropy search."""
    rng, model = np.random.default_rng(0), (job.A, job.B, job.C)
    noise = job.encoder_step / 12**0.5 if job.flaw == "encoder" else job.noise
    allowed = 0.1 * log(job)[0].std(0).min()
    mean, spread = np.array([0.0, -3, 4, 3, -1]), np.array([2.5, 2, 3, 2.5, 2])
    tried = np.zeros((0, 9))
    for _ in range(rounds):
        knobs = (mean + spread * rng.normal(size=(copies, 5))).clip([-12, -12, -12, -12, -4], 14)
        lqg = Lqg(model, job.period, knobs)
        peak, noise_gain = lqg.peak_and_noise_gain(model, job.period)
        tried = np.vstack(
            [
                tried,
                np.column_stack(
                    [*run(job, lqg, (copies,)), peak, noise * noise_gain / allowed, knobs]
                ),
            ]
        )
        error, _, peak, jitter = tried[:, :4].T
        quiet = jitter <= max(1, jitter.min())
        bound = 1.6 if peak[quiet].min() < 1.5 else 1.25 * peak[quiet].min()
        excess = np.maximum(np.maximum(peak / bound, jitter / max(1, jitter.min())), 1)
        elite = tried[np.argsort(error * excess**4)[: copies // 5], 4:]
        mean, spread = elite.mean(0), np.maximum(1.2 * elite.std(0), 0.5 * spread)
    best = tried[np.argmin(np.where(excess == 1, error, np.inf))]
    return best[0], best[1], best[2], best[4:]


def record(job):
    """Return the log in the user's units, and the inputs' limits."""
    import ddoco_control as dd

    u, y = log(job)
    low, high = job.input_span * (job.input_offset + np.array([-1, 1]))
    inputs = job.input_span * (job.input_offset + u)
    outputs = job.output_spans * (job.output_offsets + y)
    return dd.Record(inputs.T, outputs.T, 1.0), dd.Limits(inputs=(low, high))


def play(job, controller):
    """Run the test on a controller of the product's, from rest."""
    import ddoco_control as dd

    controller.reset(np.full(job.B.shape[1], job.input_span * job.input_offset))
    alarms = []

    def law(y, applied, target):
        reading, setpoint = (job.output_spans * (job.output_offsets + z) for z in (y, target))
        u = controller.step(
            reading, dd.QuadraticCost(output_target=setpoint, output_weight=job.output_spans**-2.0)
        )
        alarms.append(controller.status != "ok")
        return u / job.input_span - job.input_offset

    error, travel = run(job, law)
    return {"error": error, "travel": travel, "alarm": any(alarms)}


def follow(job, controller, phase=0.0):
    """Return the mean error along a previewed sine that can be followed, over its mean size."""
    import ddoco_control as dd

    m, angle, samples = job.B.shape[1], 0.5 * job.period, 3 * job.hold
    response = job.C @ np.linalg.solve(np.exp(1j * angle) * np.eye(len(job.A)) - job.A, job.B[:, 0])
    size = min(0.5 / np.abs(response).max(), 0.3)
    ticks = np.arange(samples + controller.horizon + 1)
    wanted = (
        size
        * (response * np.exp(1j * (angle * ticks + phase))[:, None]).imag
        * np.minimum(ticks / job.hold, 1)[:, None]
    )
    setpoints = (job.output_spans * (job.output_offsets + wanted)).T
    rng, plant, errors = np.random.default_rng([job.seed, 3]), Plant(job), []
    u = controller.reset(np.full(m, job.input_span * job.input_offset))
    for k in range(samples):
        errors.append(np.abs(plant.output - wanted[k]).sum())
        reading = job.output_spans * (job.output_offsets + plant.read(rng))
        plant.step(u / job.input_span - job.input_offset)
        cost = dd.QuadraticCost(output_target=setpoints[:, k], output_weight=job.output_spans**-2.0)
        u = controller.step(
            reading,
            cost,
            preview=dd.Preview(output_target=setpoints[:, k + 1 : k + 2 + controller.horizon]),
        )
    return np.mean(errors[-job.hold :]) / np.abs(wanted[samples - job.hold : samples]).sum(1).mean()


def response_error(job, behavior):
    """Return the fit's largest relative error, over the band in which a loop works."""
    z = np.exp(1j * job.period * np.geomspace(0.3, 3, 12))[:, None, None]
    fit = behavior.to_statespace()
    found = (
        fit.C @ np.linalg.solve(z * np.eye(fit.nstates) - fit.A, fit.B[None]) + fit.D
    ) * job.input_span
    true = job.C @ np.linalg.solve(z * np.eye(len(job.A)) - job.A, job.B[None])
    errors = found / job.output_spans[:, None] - true
    return (np.linalg.norm(errors, 2, axis=(1, 2)) / np.linalg.norm(true, 2, axis=(1, 2))).max()


def product(job):
    """Design from the log with no option but the limits, and run the test and the sine."""
    import ddoco_control as dd

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        logged, limits = record(job)
        started = time.process_time()
        controller = dd.DataDrivenOCOController(logged, limits=limits)
        design = {
            "seconds": time.process_time() - started,
            "said": [str(one.message) for one in said],
        }
        design["warned"] = any(
            not note.startswith("The plant is unstable") for note in design["said"]
        )
        design["response error"] = response_error(job, controller.behavior)
        return design | play(job, controller) | {"sine": follow(job, controller)}


def trial(jobs, known=None, contender=product):
    """Return a row for each job. A refusal or a crash counts as ten times the LQG's error."""
    jobs = list(jobs)
    rivals = {job.seed: ((known or {}).get(job.seed) or best_lqg(job))[:2] for job in jobs}
    return field.trial(jobs, rivals, contender)


def lab_figures(rows):
    """Add to the field trial's figures. A loop is lost at ten times the LQG's error."""
    lost = np.array([r["ratio"] >= 10 and not r["refused"] for r in rows])
    sines = [min(r.get("sine", 1.0), 1.0) for r in rows]
    return field.figures(rows) | {
        "fit within 10 %": np.mean([r.get("response error", 1.0) <= 0.1 for r in rows]),
        "lost": lost.mean(),
        "lost with no alarm": (lost & ~np.array([r["alarm"] for r in rows])).mean(),
        "sine, median": np.median(sines),
        "sine, 90th percentile": np.percentile(sines, 90),
        "design seconds": np.mean([r["seconds"] for r in rows]),
    }


def stored(path=STORED):
    with open(path) as file:
        return {
            int(r["seed"]): (float(r["error"]), float(r["travel"])) for r in csv.DictReader(file)
        }


def groups(rows):
    found = {"all": rows}
    for name, kinds in {"stable": STABLE, "marginal": MARGINAL, "unstable": UNSTABLE}.items():
        found[name] = [r for r in rows if KINDS[r["job"].seed % len(KINDS)] in kinds]
    for key in ("kind", "experiment", "flaw"):
        for value in sorted({getattr(r["job"], key) for r in rows}):
            found[f"{key} {value}"] = [r for r in rows if getattr(r["job"], key) == value]
    return found


def show(rows):
    for name, group in groups(rows).items():
        if group:
            print(
                f"{name:32}",
                ", ".join(f"{key} {value:.3g}" for key, value in lab_figures(group).items()),
            )


if __name__ == "__main__":
    show(trial(map(draw, range(int(sys.argv[1]), int(sys.argv[2]))), stored()))
