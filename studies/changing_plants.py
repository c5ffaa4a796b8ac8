"""Our own builds of equipment that changes in service. Inputs are in %, and may be arrays."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import ddoco_control as dd
from benchmarks.field import Pid
from tests.support.helpers import doubts_ignored


class Equipment(NamedTuple):
    """`advance` takes the state, the input, and the share of the test that is over."""

    start: list[float]  # at rest under 50 %; the first entry is the output
    advance: Callable
    noise: float
    logged: np.ndarray  # the setpoints of the old loop
    tested: np.ndarray
    old: tuple[float, float, float]  # that loop's gain, and its integral and derivative times


def _kiln(x, u, _over):
    """Radiation makes it nearly three times as quick, and as weak, at the top of a firing."""
    ware, element = x
    loss = 0.0355 * (ware - 20) + 3.5e-11 * ((ware + 273) ** 4 - 293**4)
    return [ware + (element - loss) / 6, element + (1.6 * u - 40 - element) / 4]


def _fermenter(x, u, over):
    """The culture's demand doubles, and a thicker broth takes up less oxygen."""
    reading, oxygen = x
    transfer = 0.004 * np.maximum(u, 1) / (1 + 0.8 * over)
    demand = 8 * 2**over * oxygen / (oxygen + 2)
    oxygen = oxygen + transfer * (100 - oxygen) - demand
    return [reading + (oxygen - reading) / 5, np.maximum(oxygen, 0)]


def _axis(x, u, over):
    """It picks up three times its own mass, and later drops it."""
    position, speed, force = x
    mass = 8.0 if 0.25 < over < 0.75 else 2.0
    speed = speed + 0.01 * (force - 4 * speed) / mass
    return [position + 10 * speed, speed, force + 0.63 * (1.2 * (u - 50) - force)]


def _ph_tank(x, u, over):
    """It loses three quarters of its buffer."""
    reading, excess = x
    buffer = 1 - 0.75 * min(3 * over, 1)
    ph = 7 + np.arcsinh(excess / buffer)
    return [
        reading + (ph - reading) / 4,
        excess + (0.06 * (u - 50) - 0.2 * (over > 0.5) - excess) / 25,
    ]


def _steps(levels, hold):
    return np.repeat(np.array(levels, float), hold)


EQUIPMENT = {
    "kiln": Equipment(
        [595.0, 40.0], _kiln, 0.5, _steps([595, 620, 570, 640, 560, 600], 200),
        np.interp(np.arange(2500), [0, 1000, 1500, 2500], [595, 1000, 1000, 500]), (0.5, 60, 0),
    ),
    "fermenter": Equipment(
        [61.3, 61.3], _fermenter, 0.3, _steps([61, 55, 66, 50, 62, 56, 60], 120),
        _steps([50, 40, 45, 35, 30], 400), (1.0, 8, 0),
    ),
    "payload": Equipment(
        [0.0, 0.0, 0.0], _axis, 0.05, _steps([0, 50, -40, 20, -60, 30, 0, 45], 120),
        _steps([0, 40, -20, 30, -30, 10] * 3, 150), (0.25, 1e4, 10),
    ),
    "pH tank": Equipment(
        [7.0, 0.0], _ph_tank, 0.005, _steps([7, 7.4, 6.7, 7.2, 6.5, 7], 150),
        _steps([7, 7.2, 6.9, 7.1] * 3, 150), (30, 25, 0),
    ),
}  # fmt: skip


def run(plant, law, setpoints, changes=True, copies=()):
    """Return the mean absolute error, and the inputs and the readings."""
    rng = np.random.default_rng([changes, 5])
    u = np.full(copies, 50.0)
    x = [one + 0 * u for one in plant.start]
    error, rows = 0.0, []
    for k, setpoint in enumerate(setpoints):
        error = error + np.abs(x[0] - setpoint) / len(setpoints)
        rows.append((u, x[0] + plant.noise * rng.normal()))
        x, u = plant.advance(x, u, changes * k / len(setpoints)), law(rows[-1][1], setpoint)
    return error, np.moveaxis(rows, 0, 1)


def best_pid(plant, logged, rounds=8, copies=200):
    """Return the least error of a fixed PID whose input is no noisier than `jitter` allows."""
    rng, best = np.random.default_rng(0), np.inf
    mean, spread = np.log([plant.old[0], min(plant.old[1], 100), plant.old[2] + 1, 1, 2]), 1.0
    for _ in range(rounds):
        settings = np.exp(mean + spread * rng.normal(size=(copies, 5)))
        pid = Pid(*settings.T)
        response = np.abs(pid.response(np.exp(1j * np.linspace(0.05, np.pi, 60))[:, None]))
        excess = plant.noise * np.sqrt(np.mean(response**2, axis=0)) / (0.1 * logged.std())
        errors, _ = run(plant, pid, plant.tested, copies=copies)
        best = min(best, errors[excess <= 1].min(initial=np.inf))
        elite = np.log(settings[np.argsort(errors * excess.clip(1) ** 4)[: copies // 8]])
        mean, spread = elite.mean(axis=0), 1.2 * elite.std(axis=0)
    return best


def against_pid(name):
    """Return our error over the best PID's, and whether there was an alarm: adapting, and not."""
    plant = EQUIPMENT[name]
    _, (u, y) = run(plant, Pid(*plant.old, lag=2.0), plant.logged, changes=False)
    rival = best_pid(plant, u)
    found = {}
    with doubts_ignored():
        behavior = dd.Behavior(dd.Record(u, y, 1.0))
        for adapt in (True, False):
            controller = dd.DataDrivenOCOController(
                behavior, limits=dd.Limits((0, 100)), adapt=adapt
            )
            controller.reset(50.0)
            statuses = set()

            def law(y, setpoint, controller=controller, statuses=statuses):
                statuses.add(controller.status)
                return controller.step(float(y), dd.QuadraticCost(output_target=setpoint))[0]

            found[adapt] = run(plant, law, plant.tested)[0] / rival, statuses != {"ok"}
    return found


def changing_plants():
    figures = {}
    for name in EQUIPMENT:
        for adapt, (ratio, alarm) in against_pid(name).items():
            way = "adapting" if adapt else "fixed"
            figures |= {f"{name}, {way}": ratio, f"{name}, {way}: alarm": alarm}
    return figures
