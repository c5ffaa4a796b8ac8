"""Nine families of test processes, and a PID tuned on the true plant.

They follow Åström and Hägglund's batch (J. Process Control 14, 2004).

The parameter lists were not checked against that paper.

Every loop has the product's timing: a reading acts on the next sample's input.
"""

from dataclasses import dataclass

import numpy as np
from scipy import signal
from scipy.linalg import expm
from scipy.optimize import minimize

FREQUENCIES = np.geomspace(1e-4, np.pi, 700)


def _lags(*constants):
    poly = np.ones(1)
    for constant in constants:
        poly = np.polymul(poly, [constant, 1]) if constant else poly
    return poly


def processes():
    """Name → (numerator, denominator, dead time)."""
    long = [0.3, 0.5, 0.7, 1, 1.3, 1.5, 2, 4, 6, 8, 10, 20, 50, 100, 200, 500]
    delays = [0.01, 0.02, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0]
    tenths = [k / 10 for k in range(1, 12)]
    found = {f"P1 T={T}": ([1], _lags(T), 1) for T in [0.02, 0.05, 0.1, 0.2, *long, 1000]}
    found |= {f"P2 T={T}": ([1], _lags(T, T), 1) for T in [0.01, 0.02, 0.05, 0.1, 0.2, *long]}
    found |= {
        f"P3 T={T}": ([1], _lags(1, T, T), 0)
        for T in [0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 2, 5, 10]
    }
    found |= {f"P4 n={n}": ([1], _lags(*[1] * n), 0) for n in range(3, 9)}
    found |= {f"P5 a={a}": ([1], _lags(1, a, a**2, a**3), 0) for a in tenths[:9]}
    found |= {f"P6 L={L}": ([1], np.polymul([1, 0], _lags(1 - L)), L) for L in delays}
    found |= {f"P7 T={T} L={L}": ([T], _lags(T, 1 - L), L) for T in [1, 2, 5, 10] for L in delays}
    found |= {f"P8 a={a}": ([-a, 1], _lags(1, 1, 1), 0) for a in tenths}
    found |= {f"P9 T={T}": ([1], np.polymul([1, 1], [T * T, 1.4 * T, 1]), 0) for T in tenths[:10]}
    return found


@dataclass
class Process:
    """y = b/a u in powers of 1/z.

    `pace` is the samples to 63 % of a step; for an integrator, four times its lag and delay.
    """

    name: str
    b: np.ndarray
    a: np.ndarray
    dt: float
    pace: int
    integrating: bool

    def response(self, frequencies=FREQUENCIES):
        return signal.freqz(self.b, self.a, frequencies)[1]

    def plant(self):
        """A function that takes an input and returns that sample's output."""
        state = [np.zeros(max(len(self.a), len(self.b)) - 1)]

        def apply(u):
            y, state[0] = signal.lfilter(self.b, self.a, [u], zi=state[0])
            return y[0]

        return apply


def sampled(name, rate=20):
    """The process at `rate` samples to its pace, with the dead time exact, fraction and all."""
    num, den, delay = processes()[name]
    integrating = den[-1] == 0
    if integrating:
        pace = 4.0
    else:
        t = np.linspace(0, 4 * den[-2] / den[-1] + 1e-9, 4000)
        pace = delay + t[np.argmax(signal.step((num, den), T=t)[1] >= 0.632 * num[-1] / den[-1])]
    dt = pace / rate
    A, B, C, _ = signal.tf2ss(num, den)
    n, whole = len(A), int(delay / dt + 1e-9)
    part = max(delay - whole * dt, 0.0)

    def held(span):
        block = expm(np.block([[A, B], [np.zeros((1, n + 1))]]) * span)
        return block[:n, :n], block[:n, n:]

    (late, now), (early, before) = held(dt - part), held(part)
    b0, a = signal.ss2tf(late @ early, now, C, [[0]])
    b1 = signal.ss2tf(late @ early, late @ before, C, [[0]])[0]
    return Process(
        name, np.r_[np.zeros(whole), np.r_[b0[0], 0] + np.r_[0, b1[0]]], a, dt, rate, integrating
    )


def log(process, rng, samples=1000, noise=0.03, drift=0.0):
    """An open-loop test. Noise and drift are shares of the output's standard deviation."""
    u = (
        np.repeat(rng.choice([-1.0, 1.0], samples // 8 + 1), 8)[:samples]
        * np.repeat(rng.uniform(0.4, 1, samples // 24 + 1), 24)[:samples]
    )
    if process.integrating:
        u = np.concatenate(
            [np.r_[block, -block] for block in np.array_split(u[: samples // 2], samples // 48)]
        )
    y = signal.lfilter(process.b, process.a, u)
    wander = np.cumsum(rng.normal(size=len(y)))
    spread = y.std()
    return (
        u,
        y + spread * (noise * rng.normal(size=len(y)) + drift * wander / wander.std()),
        spread * noise,
    )


def bump_test(process, rng, noise=0.02):
    """What most engineers have: one step up and one step down."""
    pace = process.pace
    u = np.r_[np.zeros(pace), np.ones(6 * pace), np.zeros(6 * pace)]
    y = signal.lfilter(process.b, process.a, u)
    return u, y + noise * np.ptp(y) * rng.normal(size=len(y))


def loop_log(process, rng, samples=2000):
    """A stable process under a cautious PI, with setpoint changes, a drifting load and noise."""
    gain = process.b.sum() / process.a.sum()
    b, a = pid_polynomials((0.5 / gain, 0.03 / gain, 0, 0))
    closed = _add(np.convolve(process.a, a), np.convolve(process.b, b))
    setpoint = np.repeat(rng.uniform(-1, 1, samples // 100), 100)
    wander = signal.lfilter([1], [1, -0.98], rng.normal(size=samples))
    upset = 0.1 * wander / wander.std() + 0.01 * rng.normal(size=samples)
    u = signal.lfilter(np.convolve(process.a, b), closed, setpoint - upset)
    return u, signal.lfilter(process.b, process.a, u) + upset


def pid_polynomials(gains):
    kp, ki, kd, pole = gains
    a = np.polymul([1, -1], [1, -pole])
    b = kp * a + ki * np.array([1, -pole, 0]) + kd * (1 - pole) * np.array([1, -2, 1])
    return np.r_[0, b], np.r_[a, 0]


def _add(p, q):
    size = max(len(p), len(q))
    return np.pad(p, (0, size - len(p))) + np.pad(q, (0, size - len(q)))


def loop_figures(process, b, a, steps=400):
    """Peak sensitivity, IAE of a unit input load, and noise gain, under u = -b/a y."""
    closed = _add(np.convolve(process.a, a), np.convolve(process.b, b))
    if not np.abs(np.roots(closed)).max() < 1:
        return np.inf, np.inf, np.inf
    peak = np.abs(signal.freqz(np.convolve(process.a, a), closed, FREQUENCIES)[1]).max()
    load = signal.lfilter(np.convolve(process.b, a), closed, np.ones(steps))
    noise = signal.lfilter(np.convolve(process.a, b), closed, np.r_[1, np.zeros(steps)])
    return peak, np.abs(load).sum(), np.linalg.norm(noise)


def allowed_noise_gain(process, jitter=0.1, noise=0.03):
    """The noise gain at which the input jitters by `jitter` of its standard deviation in `log`."""
    u, y, _ = log(process, np.random.default_rng(0), samples=4800, noise=0.0)
    return jitter * u.std() / (noise * y.std())


def best_pid(process, peak=1.6, derivative=True):
    """The least load IAE found for a PID, within a peak sensitivity and a noise gain."""
    size, allowed = abs(process.response([0.05])[0]), allowed_noise_gain(process)

    def gains(x):
        x = np.clip(x, -20, 20)
        return (
            np.exp(x[0]) / size,
            np.exp(x[1]) / size,
            derivative * np.exp(x[2]) / size,
            1 / (1 + np.exp(-x[3])),
        )

    def cost(x):
        ms, iae, noise = loop_figures(process, *pid_polynomials(gains(x)))
        return (
            1e6
            if iae == np.inf
            else np.log(iae) + 30 * max(ms - peak, 0) + 30 * max(noise / allowed - 1, 0)
        )

    best = min(
        (
            minimize(cost, [k, k - 3.5, k + 1, 0], method="Nelder-Mead", options={"maxfev": 500})
            for k in (-2.0, -0.5)
        ),
        key=lambda r: r.fun,
    )
    for _ in range(2):
        simplex = np.vstack([best.x, best.x + 0.3 * np.eye(4)])
        best = minimize(
            cost, best.x, method="Nelder-Mead", options={"maxfev": 400, "initial_simplex": simplex}
        )
    return gains(best.x), loop_figures(process, *pid_polynomials(gains(best.x)))


if __name__ == "__main__":
    print("process,pid_load_iae,pi_load_iae,allowed_noise_gain")
    for name in processes():
        process = sampled(name)
        pid, pi = (best_pid(process, derivative=derivative)[1][1] for derivative in (True, False))
        print(f"{name},{min(pid, pi):.4g},{pi:.4g},{allowed_noise_gain(process):.4g}", flush=True)
