"""The studies of loops on a control lab's rigs and other motion plants, for docs/results.md."""

import control
import numpy as np
from scipy.signal import lfilter

import ddoco_control as dd
from benchmarks import lab
from tests.support.helpers import doubts_ignored

s = control.tf("s")


def lab_loops(seeds=range(1440, 1560)):
    """The lab trial. No default was chosen on these seeds."""
    rows = lab.trial(map(lab.draw, seeds), lab.stored())
    figures = lab.lab_figures(rows)
    figures["alarms in loops that are not lost"] = sum(r["alarm"] for r in rows if r["ratio"] < 10)
    for kind in lab.KINDS:
        own = [row["ratio"] for row in rows if lab.KINDS[row["job"].seed % len(lab.KINDS)] is kind]
        figures[f"error: {kind.__name__}"] = np.exp(np.log(own).mean())
    return figures


def stiff_drive(draw):
    """The angle of a motor, whose load hangs on a stiff and lightly damped shaft."""
    mode = draw(12, 18)
    zeros, poles = ((s / w) ** 2 + 0.04 * s / mode + 1 for w in (0.7 * mode, mode))
    return control.ss(draw(4, 8) * zeros / (s * (s + draw(0.3, 1)) * poles))


def motor_speed(draw):
    """Its second sensor reads the current, here and below."""
    winding, torque, drag = draw(8, 20), draw(2, 5), draw(0.05, 0.3)
    A = [[-drag, torque], [-0.3 * winding, -winding]]
    return control.ss(A, [[0], [winding]], np.diag([1, 0.2]), 0)


def motor_angle(draw):
    A, B, _, _ = control.ssdata(motor_speed(draw))
    A = np.vstack([[0, 1, 0], np.pad(A, ((0, 0), (1, 0)))])
    return control.ss(A, np.vstack([0, B]), [[1, 0, 0], [0, 0, 0.2]], 0)


def aircraft_pitch(draw):
    """The short-period mode, with sensors for the pitch and its rate."""
    A = [[-draw(0.5, 1), 1, 0], [-draw(2, 4), -draw(0.6, 1.2), 0], [0, 1, 0]]
    return control.ss(A, [[-0.1], [-draw(4, 8)], [0]], [[0, 0, 1], [0, 0.3, 0]], 0)


def synchronous_motor(draw):
    """The d and q currents, which the rotation couples."""
    speed, resistance = draw(3, 8), draw(0.5, 1.5)
    A = [[-resistance, speed], [-speed, -resistance]]
    return control.ss(A, np.diag([draw(15, 25), draw(15, 25)]), np.eye(2), 0)


def rotary_pendulum(draw):
    A = [[0, 1, 0, 0], [0, -0.1, -draw(0.2, 0.5), 0], [0, 0, 0, 1], [0, 0.1, draw(1.5, 3), 0]]
    return control.ss(A, [[0], [6], [0], [-draw(6, 9)]], [[1, 0, 0, 0], [0, 0, 1, 0]], 0)


def flutter(draw):
    growing = s**2 - draw(0.2, 0.5) * s + draw(2, 4)
    return control.ss(draw(6, 10) * (s / 3 + 1) / growing / (s / 12 + 1))


def altitude(draw):
    """An elevator first takes an aircraft the wrong way."""
    return control.ss(3 * (1 - s / draw(2, 4)) / (s * (s / draw(2, 4) + 1) ** 2))


def hover(draw):
    """A multicopter's position and tilt, under a torque."""
    A = [[0, 1, 0, 0], [0, -0.1, draw(2, 4), 0], [0, 0, 0, 1], [0, 0, 0, -draw(0.2, 1)]]
    return control.ss(A, [[0], [0], [0], [draw(10, 20)]], [[1, 0, 0, 0], [0, 0, 1, 0]], 0)


MOTION = (
    stiff_drive, motor_speed, motor_angle, aircraft_pitch, synchronous_motor, rotary_pendulum,
    flutter, altitude, hover,
)  # fmt: skip


def motion_job(kind, seed):
    """Return a job of the lab trial's form."""
    rng = np.random.default_rng([seed, MOTION.index(kind)])
    period = float(rng.choice([0.04, 0.07]))
    plant = kind(rng.uniform).sample(period)
    flaw, log = str(rng.choice(["none", "encoder", "drift"])), str(rng.choice(lab.IN_A_LOOP[:2]))
    noise, p = 10 ** rng.uniform(-3.3, -2.5), plant.noutputs
    units = 1.0, 12.0, np.zeros(p), 10 ** rng.uniform(-1, 2, p)
    return lab.Job(seed, kind.__name__, flaw, log, period, plant.A, plant.B, plant.C, noise, *units)


def motion_plants(seeds=(100, 101)):
    """The lab trial's test on other kinds of plant: the error over the best LQG's."""
    rows = [lab.trial([motion_job(kind, seed)])[0] for kind in MOTION for seed in seeds]
    return {f"{row['job'].kind} {row['job'].seed}": row["ratio"] for row in rows}


# Each path is a gain, a dead time and its lags, in samples. The first loop is the fast one.
UNITS = {
    "apart": [[(1, 0, 10, 3), None], [None, (1, 60, 200)]],
    "one way": [[(1, 0, 4), None], [(0.5, 20, 150), (1, 40, 200, 50)]],
    "both ways": [[(1, 1, 6, 2), (0.2, 5, 60)], [(0.6, 10, 120), (1, 30, 300, 60)]],
    "three loops": [
        [(1, 0, 3), (0.1, 3, 30), None],
        [(0.4, 10, 80), (1, 25, 100, 20), (0.3, 30, 200)],
        [(0.3, 30, 200), (-0.4, 40, 150), (1, 50, 400, 80)],
    ],
}
_UNIT_NOISE = 0.004


def _filters(paths):
    """Return each path's numerator and denominator, by (output, input)."""
    found = {}
    for i, j in np.ndindex(len(paths), len(paths)):
        if paths[i][j]:
            gain, delay, *lags = paths[i][j]
            poles = np.poly(np.exp(-1 / np.array(lags)))
            found[i, j] = np.append(np.zeros(delay + 1), gain * poles.sum()), poles
    return found


def unit_record(paths, samples=6_000):
    rng = np.random.default_rng(1)
    holds = (40, 200, 300)[: len(paths)]
    u = np.array([np.repeat(rng.choice([-1.0, 1.0], samples), hold)[:samples] for hold in holds])
    y = _UNIT_NOISE * rng.normal(size=u.shape)
    for (i, j), path in _filters(paths).items():
        y[i] += lfilter(*path, u[j])
    return dd.Record(u, y, 1.0)


def fast_loop_error(paths, controller, weights=1.0):
    """Return the first output's error, under steps of its setpoint and of a load at its input."""
    rng, filters, first = np.random.default_rng(2), _filters(paths), np.eye(len(paths))[0]
    states = {pair: np.zeros(max(map(len, path)) - 1) for pair, path in filters.items()}
    u, error = controller.reset(0 * first), 0.0
    for k in range(1_200):
        y, target = np.zeros(len(paths)), 0.3 * (k // 300 % 2) * first
        acting = u + 0.2 * ((k + 150) // 300 % 2) * first
        for (i, j), path in filters.items():
            y[i] += states[i, j][0]
            states[i, j] = lfilter(*path, [acting[j]], zi=states[i, j])[1]
        error += abs(y[0] - target[0])
        cost = dd.QuadraticCost(output_target=target, output_weight=weights)
        u = controller.step(y + _UNIT_NOISE * rng.normal(size=len(y)), cost)
    return error


def fast_beside_slow(names=tuple(UNITS), fit=dd.Behavior):
    """The fast loop's error over that which it has alone, with the others weighed and not."""
    figures = {}
    for name in names:
        paths, alone = UNITS[name], [UNITS[name][0][:1]]
        with doubts_ignored():
            whole, single = (
                dd.DataDrivenOCOController(fit(unit_record(one)), limits=dd.Limits((-2, 2)))
                for one in (paths, alone)
            )
        least = fast_loop_error(alone, single)
        figures[name] = fast_loop_error(paths, whole) / least
        figures[f"{name}, unweighted"] = (
            fast_loop_error(paths, whole, np.eye(len(paths))[0]) / least
        )
    return figures
