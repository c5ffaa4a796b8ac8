"""Process plants from their present loops' logs, beside the best PI loops, for docs/results.md.

Every function of a plant takes its signals as (signal, copy), so that many loops run at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import control
import numpy as np
from scipy.optimize import differential_evolution, fsolve

import ddoco_control as dd
from tests.support.helpers import doubts_ignored

_SUBSTEPS = 4
_NOISE = 0.005  # of a setpoint change


class Unit(NamedTuple):
    rates: Callable  # of the states, from (x, u); the first states are the outputs
    state: tuple  # near that of the steady state under `inputs`
    inputs: tuple
    room: tuple  # of each input, to either side
    changes: tuple  # of each setpoint
    dt: float
    delays: tuple  # of each input, in samples
    hold: int  # of a setpoint
    loops: tuple  # the present gain and integral time of each; none is a thermostat


def reactor(x, u):
    """A cooled tank with an exothermic reaction, in minutes. At 350 K it is unstable."""
    temperature, concentration = x
    reaction = 7.2e10 * np.exp(-8750 / temperature.clip(250, 480)) * concentration
    heating = 350 - temperature + 209.2 * reaction + 2.092 * (u[0] - temperature)
    return np.array([heating, 1 - concentration - reaction])


def side_reaction(x, u):
    """The product decays too, so more feed first dilutes it. In minutes."""
    product, feed = x
    made = 5 / 6 * feed
    return np.array([made - (5 / 3 + u[0]) * product, u[0] * (10 - feed) - made - feed**2 / 6])


def _four_tanks(split):
    def rates(x, u):
        drained = np.sqrt(x.clip(0)) / 10
        lower = drained[2:] - drained[:2] + split * u / 10
        return np.vstack([lower, (1 - split) * u[::-1] / 10 - drained[2:]])

    return rates


def column(x, u):
    """Two compositions, behind the trays' lags. The inputs act much alike."""
    return np.vstack([(np.array([[12.8, -18.9], [6.6, -19.4]]) @ x[2:] - x[:2]) / 16, u - x[2:]])


def fast_and_slow(x, u):
    """A pressure, and a temperature that is thirty times as slow."""
    pressure, temperature, jacket = x
    return np.array(
        [
            (u[0] + 0.2 * temperature - pressure) / 4,
            (jacket + 0.5 * pressure - temperature) / 120,
            (u[1] - jacket) / 20,
        ]
    )


def building(x, u):
    """The air, the fabric and a radiator, in hours."""
    air, fabric, radiator = x
    losses = 0.3 * (5 - air) + fabric - air
    return np.array([losses + 10 * radiator, 0.1 * (air - fabric), 2 * (u[0] - radiator)])


def drum(x, u):
    """A level that integrates, and first shrinks under cold feed."""
    return np.array([0.02 * u[0] - 0.03 * (u[0] - x[1]), (u[0] - x[1]) / 8])


_TANKS = (3, 3), (2.5, 2.5), (1, 1), 3.0, (0, 0)
UNITS = {
    "reactor": Unit(reactor, (350, 0.5), (300,), (25,), (4,), 0.02, (1,), 200, ((5, 1.0),)),
    "side reaction": Unit(
        side_reaction, (1.1, 3), (0.57,), (0.5,), (0.05,), 0.05, (0,), 150, ((0.7, 0.8),)
    ),
    "four tanks": Unit(_four_tanks(0.7), (9, 9, 1, 1), *_TANKS, 120, ((1, 50), (1, 50))),
    "coupled tanks": Unit(_four_tanks(0.55), (9, 9, 2, 2), *_TANKS, 200, ((0.7, 60), (0.7, 60))),
    "column": Unit(
        column, (0,) * 4, (0, 0), (1, 1), (1, 1), 1.0, (1, 3), 150, ((0.2, 16), (-0.06, 20))
    ),
    "fast and slow": Unit(
        fast_and_slow, (0,) * 3, (0, 0), (3, 3), (1, 1), 1.0, (1, 15), 500, ((0.5, 5), (1, 120))
    ),
    "building": Unit(building, (21, 21, 0.5), (0.5,), (0.5,), (1,), 0.125, (1,), 192, ()),
    "drum": Unit(drum, (0, 0), (0,), (10,), (1,), 1.0, (2,), 250, ((1.2, 120),)),
}


def _advance(unit, x, u):
    step = unit.dt / _SUBSTEPS
    for _ in range(_SUBSTEPS):
        x = x + step * unit.rates(x + step / 2 * unit.rates(x, u), u)
    return x


def _rest(unit):
    inputs = np.c_[list(unit.inputs)]
    return fsolve(lambda x: unit.rates(x[:, None], inputs).ravel(), unit.state)


def run(unit, law, levels, load, seed, copies=1):
    """`law` maps (readings, setpoints) to inputs. Return the inputs, readings and mean error."""
    rng, m = np.random.default_rng(seed), len(unit.inputs)
    middle, room, changes = (np.c_[list(one)] for one in (unit.inputs, unit.room, unit.changes))
    x = np.tile(_rest(unit)[:, None], copies)
    base, rows, error = x[:m, :1].copy(), [], 0.0
    line = [np.tile(middle, copies)] * (max(unit.delays) + 1)
    for k in range(len(levels) * unit.hold):
        turns = (k - np.arange(m) * unit.hold // 2).clip(0) // unit.hold
        setpoints = base + changes * np.c_[np.take(levels, turns) * (-1) ** (np.arange(m) * turns)]
        error = error + np.abs((x[:m] - setpoints) / changes).sum(axis=0)
        readings = x[:m] + _NOISE * changes * rng.normal(size=(m, 1))
        rows.append(np.vstack([line[0], readings])[:, 0])
        acting = np.array([line[delay][j] for j, delay in enumerate(unit.delays)])
        x = _advance(unit, x, acting + load * room * ((k + unit.hold // 4) // unit.hold % 2))
        line = [np.clip(law(readings, setpoints), middle - room, middle + room), *line[:-1]]
    return *np.vsplit(np.transpose(rows), 2), np.nan_to_num(error / len(rows), nan=np.inf)


def pi_loops(unit, gains, times, weights=1.0):
    """Each has a setpoint weight, and its integral stops at the limits."""
    middle, room = (np.c_[list(one)] for one in (unit.inputs, unit.room))
    base, integral = _rest(unit)[: len(middle), None], np.zeros(np.shape(gains))

    def law(readings, setpoints):
        proportional = gains * (weights * (setpoints - base) - (readings - base))
        integral[:] += gains * unit.dt / times * (setpoints - readings)
        integral[:] = np.clip(proportional + integral, -room, room) - proportional
        return middle + proportional + integral

    return law


def _thermostat():
    heats = np.zeros((1, 1))

    def law(readings, setpoints):
        heats[:] = readings < setpoints + np.where(heats, 0.25, -0.25)
        return heats.copy()

    return law


def record_of(unit):
    law = (
        pi_loops(unit, *np.hsplit(np.array(unit.loops, float), 2)) if unit.loops else _thermostat()
    )
    inputs, readings, _ = run(unit, law, [0, 1, -0.5, 0.5, -1, 0.3, 0], 0.0, 0)
    return dd.Record(inputs, readings, unit.dt)


def tested(unit, law, copies=1):
    with np.errstate(all="ignore"):  # the search tries loops that run away
        return run(unit, law, [0, 0.8, -0.4, 0.3, 0], 0.1, 1, copies)[2]


def best_pi(unit, peak):
    """Return the error and the peak of the best PI loops on the true plant, within that peak."""
    m = len(unit.inputs)
    sampled = control.nlsys(
        lambda t, x, u, _: _advance(unit, x[:, None], u[:, None]).ravel(),
        lambda t, x, u, _: x[:m],
        states=len(unit.state), inputs=m, outputs=m, dt=unit.dt,
    )  # fmt: skip
    z = np.exp(1j * np.geomspace(1e-3, np.pi, 150))
    plant = control.linearize(sampled, _rest(unit), unit.inputs)(z, squeeze=False).transpose(
        2, 0, 1
    )
    plant = plant * z[:, None, None] ** -(np.array(unit.delays) + 1.0)
    present = np.array(unit.loops or [(0.1, 3.0)], float)

    def errors_and_peaks(knobs):
        factors, stretches, weights = knobs.reshape(3, m, -1)
        gains, times = present[:, :1] * np.exp(factors), present[:, 1:] * np.exp(stretches)
        laws = gains.T[:, None] * (1 + unit.dt / times.T[:, None] * (z / (z - 1))[:, None])
        sensitivity = np.linalg.inv(np.eye(m) + plant * laws[:, :, None])
        peaks = np.linalg.norm(sensitivity, 2, axis=(2, 3)).max(axis=1)
        return tested(unit, pi_loops(unit, gains, times, weights), knobs.shape[1]), peaks

    def merit(knobs):
        errors, peaks = errors_and_peaks(knobs)
        return np.log(errors.clip(max=1e6)) + 10 * np.log(peaks / peak).clip(0)

    bounds = [(-2.5, 3.5)] * m + [(-2.5, 2.5)] * m + [(0, 1.5)] * m
    options = {"maxiter": 40, "polish": False, "vectorized": True, "updating": "deferred"}
    best = differential_evolution(merit, bounds, seed=0, **options).x
    return [one.item() for one in errors_and_peaks(best[:, None])]


def our_error(unit, fit=dd.Behavior):
    """Return the error of a design from the unit's log, and its bound on the peak."""
    middle, room = np.array(unit.inputs), np.array(unit.room)
    with doubts_ignored():
        limits = dd.Limits((middle - room, middle + room))
        controller = dd.DataDrivenOCOController(fit(record_of(unit)), limits=limits)
        controller.reset(middle)

        def law(readings, setpoints):
            cost = dd.QuadraticCost(output_target=setpoints[:, 0])
            return controller.step(readings[:, 0], cost)[:, None]

        return tested(unit, law).item(), controller.peak_sensitivity


def process_plants():
    """Our error over that of the best PI loops that keep the same peak sensitivity."""
    figures = {}
    for name, unit in UNITS.items():
        error, bound = our_error(unit)
        least, peak = best_pi(unit, bound)
        figures |= {name: error / least, f"{name}: the PI's peak": peak}
    return figures
