"""The rigs of a control lab, by their nonlinear equations. `plants` makes them public."""

from collections.abc import Callable, Mapping
from functools import partial
from math import ceil, cos, sin, tanh
from typing import Any

import control
import numpy as np
from scipy.integrate import solve_ivp

from .._base.checks import Array, number

Parameters = Mapping[str, float]
Rates = Callable[[Array, float, Parameters], list[float]]

_GRAVITY = 9.81
_ROLLING = 5 / 7  # of a force's acceleration: the rest spins a solid ball
_LEAST_GAP = 0.1  # of the levitator's gap: its force law fails at the magnet's face


def dc_servo(dt: float = 0.01) -> control.NonlinearIOSystem:
    """Return a DC motor that turns a disc, with dry friction and an amplifier that saturates.

    ``inertia ω' = motor_constant (v - motor_constant ω) / resistance - friction tanh(ω / creep)``

    Parameters
    ----------
    dt : float
        The sampling period in seconds.

    Returns
    -------
    control.NonlinearIOSystem
        From ``voltage`` to ``angle``. Its `params` are 8 Ω, 0.04 N m/A, 3e-5 kg m², a friction of
        5e-5 N m that sets in over 2 rad/s, and a supply of ±10 V.

    Examples
    --------
    >>> servo = dd.plants.dc_servo()
    >>> servo.input_labels, servo.output_labels, servo.params["resistance"]
    (['voltage'], ['angle'], 8.0)
    """
    parameters = {
        "resistance": 8.0, "motor_constant": 0.04, "inertia": 3e-5, "friction": 5e-5, "creep": 2.0,
        "supply": 10.0,
    }  # fmt: skip
    states = ["angle", "speed"]
    return _sampled("dc_servo", _servo_rates, parameters, "voltage", states, 1, dt, 0.005)


def _servo_rates(x: Array, voltage: float, p: Parameters) -> list[float]:
    speed = x[1]
    applied = min(max(voltage, -p["supply"]), p["supply"])
    current = (applied - p["motor_constant"] * speed) / p["resistance"]
    torque = p["motor_constant"] * current - p["friction"] * tanh(speed / p["creep"])
    return [speed, torque / p["inertia"]]


def ball_and_beam(dt: float = 0.02) -> control.NonlinearIOSystem:
    """Return a solid ball that rolls on a beam, which a servo tilts about its middle.

    ``r'' = 5/7 (g sin θ + r θ'²)`` and ``servo_lag θ' = tilt - θ``. The beam has no ends.

    Parameters
    ----------
    dt : float
        The sampling period in seconds.

    Returns
    -------
    control.NonlinearIOSystem
        From the commanded ``tilt`` to the ball's ``position``. Its `params` has a lag of 0.08 s.
    """
    states = ["position", "speed", "angle"]
    return _sampled("ball_and_beam", _beam_rates, {"servo_lag": 0.08}, "tilt", states, 1, dt, 0.01)


def _beam_rates(x: Array, tilt: float, p: Parameters) -> list[float]:
    position, speed, angle = x
    turning = (tilt - angle) / p["servo_lag"]
    return [speed, _ROLLING * (_GRAVITY * sin(angle) + position * turning**2), turning]


def levitator(dt: float = 0.002) -> control.NonlinearIOSystem:
    """Return a steel ball that hangs under a coil. It is unstable.

    ``h'' = g ((1 + i / bias_current) / (1 - h / gap))² - g`` and ``inductance i' = v - resistance
    i``. The height h, the current i and the voltage v are counted from where the ball floats.

    Parameters
    ----------
    dt : float
        The sampling period in seconds.

    Returns
    -------
    control.NonlinearIOSystem
        From ``voltage`` to ``height``. Its `params` are a gap of 0.02 m at 0.8 A, 10 Ω and 0.05 H.
    """
    parameters = {"gap": 0.02, "bias_current": 0.8, "resistance": 10.0, "inductance": 0.05}
    states = ["height", "speed", "current"]
    return _sampled("levitator", _levitator_rates, parameters, "voltage", states, 1, dt, 0.0005)


def _levitator_rates(x: Array, voltage: float, p: Parameters) -> list[float]:
    height, speed, current = x
    gap = max(1 - height / p["gap"], _LEAST_GAP)
    lift = ((1 + current / p["bias_current"]) / gap) ** 2
    return [speed, _GRAVITY * (lift - 1), (voltage - p["resistance"] * current) / p["inductance"]]


def crane(dt: float = 0.05) -> control.NonlinearIOSystem:
    """Return a trolley from which a load swings on a stiff rope.

    The equations are those of `cart_pendulum`, with the angle counted from straight down.

    Parameters
    ----------
    dt : float
        The sampling period in seconds.

    Returns
    -------
    control.NonlinearIOSystem
        From ``force`` to the trolley's ``position`` and the rope's ``angle``. Its `params` are a
        trolley of 2 kg with a drag of 1 N s/m, 1 kg on 1 m, and a pivot's drag of 0.01 N m s.
    """
    parameters = {"cart_mass": 2.0, "drag": 1.0, "mass": 1.0, "length": 1.0, "pivot_drag": 0.01}
    return _sampled("crane", partial(_cart_rates, -1.0), parameters, "force", _CART, 2, dt, 0.01)


def cart_pendulum(dt: float = 0.02) -> control.NonlinearIOSystem:
    """Return a cart that balances a point mass on a light rod. It is unstable.

    ``(cart_mass + mass) x'' + mass length (θ'' cos θ - θ'² sin θ) = force - drag x'`` and
    ``length θ'' + x'' cos θ - g sin θ = -pivot_drag θ' / (mass length)``. A positive angle has the
    mass ahead of the cart.

    Parameters
    ----------
    dt : float
        The sampling period in seconds.

    Returns
    -------
    control.NonlinearIOSystem
        From ``force`` to the cart's ``position`` and the rod's ``angle``. Its `params` are a cart
        of 1 kg with a drag of 1 N s/m, 0.2 kg on 0.6 m, and a pivot's drag of 0.002 N m s.
    """
    parameters = {"cart_mass": 1.0, "drag": 1.0, "mass": 0.2, "length": 0.6, "pivot_drag": 0.002}
    rates = partial(_cart_rates, 1.0)
    return _sampled("cart_pendulum", rates, parameters, "force", _CART, 2, dt, 0.005)


_CART = ["position", "angle", "speed", "angular_speed"]


def _cart_rates(upright: float, x: Array, force: float, p: Parameters) -> list[float]:
    """`upright` is 1 for a mass above its pivot, and -1 for one below."""
    _, angle, speed, turning = x
    mass = p["mass"]
    length = p["length"]
    on_cart = force - p["drag"] * speed + mass * length * turning**2 * sin(angle)
    on_rod = upright * _GRAVITY * sin(angle) - p["pivot_drag"] * turning / (mass * length)
    inertia = p["cart_mass"] + mass * sin(angle) ** 2
    acceleration = (on_cart - mass * cos(angle) * on_rod) / inertia
    return [speed, turning, acceleration, (on_rod - acceleration * cos(angle)) / length]


def _sampled(
    name: str,
    rates: Rates,
    parameters: Parameters,
    input: str,
    states: list[str],
    outputs: int,
    dt: float,
    longest_step: float,
) -> control.NonlinearIOSystem:
    """The outputs are the first so many states."""
    dt = number(dt, "dt")
    steps = ceil(dt / longest_step)
    return control.nlsys(
        partial(_advanced, rates, dt, steps, parameters), partial(_measured, outputs), inputs=input,
        outputs=states[:outputs], states=states, dt=dt, params=dict(parameters), name=name,
    )  # fmt: skip


def _advanced(
    rates: Rates, dt: float, steps: int, usual: Parameters, time: float, x: Array, u: Array, p: Any
) -> Array:
    """A fixed step suits the usual parameters. Others may make the plant stiff."""
    if all(p[name] == value for name, value in usual.items()):
        return _held(rates, dt / steps, steps, time, x, u, p)
    held = float(np.ravel(u)[0])
    solved = solve_ivp(lambda _, x: rates(x, held, p), (0, dt), x, "LSODA", rtol=1e-9, atol=1e-12)
    if not solved.success:
        raise ValueError(f"The plant cannot be integrated with the `params` {p}. Check them.")
    return solved.y[:, -1]


def _held(
    rates: Rates, step: float, steps: int, _time: float, x: Array, u: Array, p: Parameters
) -> Array:
    """Return the state after a period under a held input, by the classical Runge-Kutta rule."""
    held = float(np.ravel(u)[0])
    for _ in range(steps):
        first = np.array(rates(x, held, p))
        second = np.array(rates(x + step / 2 * first, held, p))
        third = np.array(rates(x + step / 2 * second, held, p))
        fourth = np.array(rates(x + step * third, held, p))
        x = x + step / 6 * (first + 2 * second + 2 * third + fourth)
    return x


def _measured(outputs: int, _time: float, x: Array, _u: Array, _p: Parameters) -> Array:
    return np.array(x[:outputs])
