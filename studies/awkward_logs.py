"""Made-up logs of the kinds that public benchmarks hold: short, nonlinear and poorly excited."""

import numpy as np
from scipy.signal import chirp, cont2discrete, lfilter


def _lagged(u, time, delay=0):
    pole = np.exp(-1 / time)
    return lfilter(np.r_[np.zeros(delay + 1), 1 - pole], [1, -pole], u)


def _wander(random, shape, time):
    rows = _lagged(random.normal(size=(*shape[:-1], shape[-1] + 300)), time)[..., 300:]
    return rows / rows.std(axis=-1, keepdims=True)


def _steps(random, inputs, samples, hold):
    return np.repeat(random.uniform(-1, 1, (inputs, samples // hold + 1)), hold, 1)[:, :samples]


def _mixed(random, u, outputs, slowest, delay=0):
    """A lag and a dead time for each pair."""
    return np.array(
        [
            sum(
                random.normal()
                * _lagged(row, slowest * random.uniform(0.2, 1), random.integers(delay + 1))
                for row in u
            )
            for _ in range(outputs)
        ]
    )


def _noisy(random, y, white, drift=0.0, time=50):
    errors = white * random.normal(size=y.shape) + drift * _wander(random, y.shape, time)
    return y + y.std(axis=1, keepdims=True) * errors


def short_and_wide(random):
    samples = random.integers(55, 100)
    u = _wander(random, (5, samples + 30), 4) + 0.7 * _wander(random, (1, samples + 30), 20)
    y = _mixed(random, u, 2, 2) + 0.5 * random.normal(size=(2, 5)) @ u
    return u[:, 30:], _noisy(random, y[:, 30:], 0.15, 0.2, 8)


def a_few_moves(random):
    """Five inputs in ordinary operation, which share a trend; as in a power plant."""
    u = (
        _steps(random, 5, 260, 23)
        + _wander(random, (1, 260), 40)
        + 0.1 * random.normal(size=(5, 260))
    )
    y = _mixed(random, u + 0.1 * u**2, 3, 8, 2)
    return u[:, 60:], _noisy(random, y[:, 60:], 0.05, 0.2, 15)


def drifting_dryer(random):
    u = np.sign(_wander(random, (3, 900), 6))
    return u, _noisy(random, _mixed(random, u, 3, 15, 3), 0.15, 0.6, 80)


def radiant_heater(random):
    """A square law into a body that radiates, from cold."""
    u = (1 + _steps(random, 1, 800, random.integers(60, 130))) / 2
    body, y = 0.0, []
    for power in u[0] ** 2:
        y.append(body)
        body += (power - 0.5 * body - 0.8 * body**3) / 25
    y = _lagged(y, 3) + 0.2 * _lagged(y, 200)
    return u, _noisy(random, y[None], 0.003, 0.01)


def titration(random):
    """Two flows on a regular pattern, and a reading that saturates."""
    u = np.array([_steps(random, 1, 2000, 40)[0], np.sin(np.arange(2000) * 2 * np.pi / 240)])
    y = np.tanh(2.5 * _lagged(0.6 * u[0] - 0.5 * u[1], random.uniform(3, 15)))
    return u, _noisy(random, y[None], 0.02)


def flow_exchanger(random):
    """The flow sets the lag, as well as the outlet's temperature."""
    u, outlet, y = 1 + 0.7 * _steps(random, 1, 3000, random.integers(1, 4)), 0.5, []
    for flow in u[0]:
        outlet += 0.15 * (1 - outlet - flow * outlet)
        y.append(outlet)
    return u, _noisy(random, np.array([y]), 0.03, 0.3, 400)


def _modes(random, u, frequencies, damping):
    y = 0.0
    for frequency in frequencies:
        b, a, _ = cont2discrete(([frequency**2], [1, 2 * damping * frequency, frequency**2]), 1)
        y = y + random.normal() * lfilter(b[0], a, u)
    return y


def swept_wing(random):
    u = chirp(np.arange(1024), 0.015, 1024, 0.09) * np.sin(np.linspace(0.1, 3.0, 1024))
    frequencies = np.sort(random.uniform(0.15, 0.45, 2))
    y = _modes(random, u + 0.03 * random.normal(size=1024), frequencies, 0.04)
    return u[None] + 0.003 * random.normal(size=1024), _noisy(random, y[None], 0.03)


def flexible_arm(random):
    u = _wander(random, (2, 1500), 1)
    frequencies = np.sort(random.uniform(0.1, 2.0, 4))
    y = np.array([sum(_modes(random, row, frequencies, 0.05) for row in u) for _ in range(2)])
    return u, _noisy(random, y + 0.02 * y * np.abs(y) / y.std(), 0.05)


def cascaded_tanks(random):
    u, levels, y = 1 + 0.4 * _wander(random, (1, 1000), 25), np.ones(2), []
    for pump in u[0].clip(0):
        y.append(levels[1])
        out = np.sqrt(levels)
        levels = (levels + 0.06 * np.array([pump - out[0], out[0] - out[1]])).clip(0, 1.9)
    return u, _noisy(random, np.array([y]), 0.01)


def reactor(random):
    u, x, y = 292 + 6 * _steps(random, 1, 2500, 15), np.array([0.94, 315.0]), []
    for coolant in u[0]:
        y.append(x)
        for _ in range(4):
            rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
            heat = 350 - x[1] + 209.2 * rate + 2.092 * (coolant - x[1])
            x = x + 0.025 * np.array([1 - x[0] - rate, heat])
    return u, _noisy(random, np.transpose(y), 0.002)


KINDS = [
    short_and_wide,
    a_few_moves,
    drifting_dryer,
    radiant_heater,
    titration,
    flow_exchanger,
    swept_wing,
    flexible_arm,
    cascaded_tanks,
    reactor,
]
