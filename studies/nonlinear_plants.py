"""Textbook plants that are not linear, each with a log, a test, and the best fixed PID for it.

Inputs are in %. Every plant runs any number of copies at once, along the last axis.
"""

import numpy as np

from benchmarks.field import Pid


def equal_percentage(u):
    return 30.0 ** (np.clip(u, 0, 100) / 100 - 1)


class Job:
    """A staircase over `levels`, and a test of setpoints and loads between them."""

    loops = 1
    delay = 0
    levels = (50, 60, 70, 80, 70, 60, 50, 40, 30, 20, 30, 40, 50)
    tested = (50, 55, 68, 74, 60, 44, 28, 34)
    load = 2.0  # at the input
    by = "y[0]"

    def disturbances(self, samples, testing):
        return np.zeros((0, samples))

    def start(self, u, d=()):
        """Return the state at rest, and the inputs that are under way."""
        x = np.zeros((self.states, *np.shape(u)[1:])) + self.guess
        for _ in range(30 * self.pace):
            x = self.advance(x, u, d)
        return x, [u] * (self.delay + 1)

    def step(self, x, pipe, u, d):
        pipe.append(u)
        del pipe[0]
        return self.advance(x, pipe[0], d)

    def staircase(self, random):
        return np.repeat([self.levels], 3 * self.pace, axis=1).astype(float)

    def log(self, seed):
        random = np.random.default_rng([seed, 19])
        inputs = self.staircase(random)
        loads = self.disturbances(inputs.shape[1], False)
        x, pipe = self.start(inputs[:, 0], loads[:, 0])
        outputs = []
        for u, d in zip(inputs.T, loads.T, strict=True):
            outputs.append(self.output(x) + self.noise * random.normal(size=self.loops))
            x = self.step(x, pipe, u, d)
        return inputs, np.transpose(outputs), loads

    def setpoints(self):
        levels = np.tile(np.array(self.tested, float), (self.loops, 1))
        return self.output(self.start(levels, self.disturbances(1, True)[:, 0])[0])

    def run(self, law, copies=1):
        """Return the outputs' errors, (time, loop, copy), under `law(y, setpoint, d)`."""
        hold = 4 * self.pace
        setpoints = np.repeat(self.setpoints(), hold, axis=1)
        measured = self.disturbances(setpoints.shape[1], True)
        random = np.random.default_rng(20)
        u = np.full((self.loops, copies), 50.0)
        x, pipe = self.start(u, measured[:, 0])
        errors = []
        for t, (setpoint, d) in enumerate(zip(setpoints.T[..., None], measured.T, strict=True)):
            y = self.output(x)
            errors.append(y - setpoint)
            following = law(y + self.noise * random.normal(size=(self.loops, 1)), setpoint, d)
            x = self.step(x, pipe, u + self.load * ((t + hold // 2) // hold % 2), d)
            u = following
        return np.array(errors)

    def operating_points(self):
        return [(np.full(self.loops, float(u)), np.zeros(0)) for u in self.tested]

    def responses(self, z):
        """Return the frequency response at each tested point, from small pulses."""
        found = []
        for u, d in self.operating_points():
            u = u[:, None] + np.zeros(self.loops + 1)
            x, pipe = self.start(u, d)
            pulse = 1e-3 * np.eye(self.loops, self.loops + 1)
            outputs = []
            for t in range(40 * self.pace):
                outputs.append(self.output(x))
                x = self.step(x, pipe, u + pulse * (t == 0), d)
            pulses = (np.array(outputs)[..., :-1] - np.array(outputs)[..., -1:]) / 1e-3
            found.append(np.tensordot(z[:, None] ** -np.arange(len(pulses)), pulses, 1))
        return np.array(found)

    def best_pid(self, rounds=14, copies=200):
        """Return the least error of one PID on each loop, within our default bounds everywhere."""
        random = np.random.default_rng(0)
        angles = np.geomspace(0.02 / self.pace, np.pi, 120)
        z = np.exp(1j * angles)
        plants = self.responses(z)[:, :, None]
        allowed = 0.1 * self.log(0)[0].std()
        gain = 1 / np.abs(plants[:, 0]).max()
        size = 5 * self.loops
        mean, spread, best = np.zeros((size, 1)), np.eye(size) * 0.9, np.inf
        for _ in range(rounds):
            drawn = mean + spread @ random.normal(size=(size, copies))
            x = drawn.reshape(5, self.loops, copies)
            pid = Pid(
                gain * np.exp(x[0]),
                self.pace / 2 * np.exp(x[1]),
                self.pace / 20 * np.exp(x[2]),
                np.clip(0.8 + x[3] / 2, 0, 1.5),
                self.pace / 40 * np.exp(x[4]),
            )
            C = pid.response(z[:, None, None]).swapaxes(1, 2)
            S = np.linalg.inv(np.eye(self.loops) + plants * C[..., None, :])
            peak = np.linalg.norm(S, 2, axis=(-2, -1)) if self.loops > 1 else np.abs(S[..., 0, 0])
            spectrum = np.sum(np.abs(C[..., None] * S) ** 2, axis=-1)
            jitter = self.noise * np.sqrt(np.trapezoid(spectrum, angles, axis=1) / np.pi)
            excess = np.maximum(peak.max((0, 1)) / 1.6, jitter.max((0, 2)) / allowed).clip(1)
            error = np.abs(self.run(lambda y, r, d, pid=pid: pid(y, r), copies)).mean((0, 1))
            best = min(best, error[excess == 1].min(initial=np.inf))
            elite = drawn[:, np.argsort(error * excess**6)[: copies // 8]]
            mean = elite.mean(1, keepdims=True)
            spread = 1.2 * np.linalg.cholesky(np.cov(elite) + 1e-4 * np.eye(size))
        return best


class Valve(Job):
    """Two lags and a dead time behind an equal-percentage valve."""

    states, guess, pace, delay, noise = 2, 0.0, 30, 3, 0.05

    def advance(self, x, u, d):
        return x + np.array([(100 * equal_percentage(u[0]) - x[0]) / 5, (x[0] - x[1]) / 22])

    def output(self, x):
        return x[1:]


class Neutraliser(Job):
    """Henson and Seborg's (1994) pH process by its reaction invariants, sampled every 5 s."""

    states, guess, pace, delay, noise = 3, 0.0, 24, 2, 0.015
    load = 1.5

    def advance(self, x, u, d):
        acid, buffer, base, volume = 16.6, 0.55, 15.6 + 0.08 * (u[0] - 50), 2900.0
        charge = acid * (3e-3 - x[0]) + buffer * (-3e-2 - x[0]) + base * (-3.05e-3 - x[0])
        carbonate = -acid * x[1] + buffer * (3e-2 - x[1]) + base * (5e-5 - x[1])
        probe = x[2] + 0.3 * (self._ph(x[0], x[1]) - x[2])
        return np.array([x[0] + 5 * charge / volume, x[1] + 5 * carbonate / volume, probe])

    @staticmethod
    def _ph(charge, carbonate):
        grid = np.linspace(2, 12, 201).reshape(-1, *[1] * np.ndim(charge))
        share = (1 + 2 * 10 ** (grid - 10.25)) / (1 + 10 ** (6.35 - grid) + 10 ** (grid - 10.25))
        balance = charge + 10 ** (grid - 14) - 10**-grid + carbonate * share
        below = (np.sum(balance < 0, axis=0, keepdims=True) - 1).clip(0, 199)
        low, high = (np.take_along_axis(balance, below + k, 0)[0] for k in (0, 1))
        return 2 + 0.05 * (below[0] + low / (low - high))

    def output(self, x):
        return x[2:]


class FourTanks(Job):
    """Johansson's (2000) minimum-phase setting, behind equal-percentage valves, every 5 s."""

    loops, states, guess, pace, noise = 2, 4, 3.0, 24, 0.03
    load = 1.0

    def advance(self, x, u, d):
        shape = (4, *[1] * (x.ndim - 1))
        volts = 3.0 * equal_percentage(u) / equal_percentage(70)
        out = np.reshape([0.071, 0.057, 0.071, 0.057], shape) * np.sqrt(2 * 981 * x.clip(0))
        pumped = np.array([2.331 * volts[0], 2.01 * volts[1], 1.34 * volts[1], 0.999 * volts[0]])
        fallen = np.concatenate([out[2:], 0 * out[2:]])
        return (x + 5 * (pumped + fallen - out) / np.reshape([28, 32, 28, 32], shape)).clip(1e-3)

    def output(self, x):
        return x[:2]

    def staircase(self, random):
        first = [65, 70, 75, 80, 75, 70, 65, 60, 55, 50, 55, 60, 65]
        levels = [np.repeat(first, 2), np.roll(np.repeat(first, 2), 5)]
        return np.repeat(levels, 2 * self.pace, axis=1).astype(float)

    tested = (50, 58, 68, 76, 72, 64, 56, 60)


class Cone(Job):
    """A conical tank that drains freely: its lag grows as the level to the power 2.5."""

    states, guess, pace, delay, noise = 2, 25.0, 40, 2, 0.08
    levels = (50, 56, 62, 68, 62, 56, 50, 44, 38, 32, 38, 44, 50)
    tested = (50, 54, 62, 66, 56, 44, 35, 39)

    def advance(self, x, u, d):
        rise = (x[0] - 10 * np.sqrt(x[1])) / (40 * (x[1] / 25) ** 2 + 2)
        return np.array([x[0] + (u[0] - x[0]) / 2, (x[1] + rise).clip(0.5)])

    def output(self, x):
        return x[1:]


class Exchanger(Job):
    """Gain, lag and dead time are all inversely as the flow, which is measured."""

    states, guess, pace, delay, noise = 2, 0.0, 25, 20, 0.08
    flows = (1.0, 1.4, 0.8, 0.55, 1.2, 0.65)
    by = "d[0]"

    def disturbances(self, samples, testing):
        flows = (1.0, 1.3, 1.3, 0.9, 0.6, 0.6, 0.85, 1.1) if testing else self.flows
        steps = np.array(flows)[np.arange(samples) * len(flows) // samples]
        return np.convolve(np.pad(steps, (19, 0), mode="edge"), np.ones(20) / 20, "valid")[None]

    def step(self, x, pipe, u, d):
        pipe.append(u)
        del pipe[0]
        whole, part = divmod(7 / d[0], 1)
        return self.advance(x, (1 - part) * pipe[-1 - int(whole)] + part * pipe[-2 - int(whole)], d)

    def advance(self, x, u, d):
        return x + np.array([(0.8 * u[0] - x[0]) / 3, (x[0] - d[0] * x[1]) / 15])

    def output(self, x):
        return 20 + x[1:]

    def staircase(self, random):
        return np.repeat(random.uniform(25, 75, (1, 48)).round(), 2 * self.pace, axis=1)

    def setpoints(self):
        return np.array([[60.0, 60, 66, 66, 60, 70, 62, 55]])

    def operating_points(self):
        return [(np.array([50 * flow]), np.array([flow])) for flow in (0.6, 0.85, 1.0, 1.3)]


JOBS = {
    "valve": Valve(),
    "pH": Neutraliser(),
    "four tanks": FourTanks(),
    "cone": Cone(),
    "exchanger": Exchanger(),
}
