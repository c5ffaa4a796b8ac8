"""Thermal and process plants."""

import control
import numpy as np
from scipy.linalg import block_diag

from .._base.checks import number


def thermal_zones(dt: float = 60.0) -> control.StateSpace:
    """Return the paper's building: five heated zones, with sensors in zones 1, 4 and 5.

    The equations are Nonhoff and Müller's. The capacities and resistances are ours, since the
    paper gives none.

    Parameters
    ----------
    dt : float
        The sampling period in seconds.

    Returns
    -------
    control.StateSpace
        States and outputs are degrees above the outdoor temperature.
    """
    capacity = np.array([480.0, 160.0, 90.0, 480.0, 420.0])
    conductance = np.diag(1 / np.array([6.0, 12.0, np.inf, 6.0, 5.0]))
    walls = {(1, 2): 10, (1, 3): 10, (1, 4): 5, (2, 3): 12, (2, 5): 14, (3, 5): 6, (4, 5): 6}
    for (one, other), resistance in walls.items():
        across = np.eye(5)[one - 1] - np.eye(5)[other - 1]
        conductance += np.outer(across, across) / resistance
    zones = [f"T{zone}" for zone in range(1, 6)]
    return control.ss(
        -conductance / capacity[:, None], np.diag(1 / capacity), np.eye(5)[[0, 3, 4]], 0,
        inputs=[f"u{zone}" for zone in range(1, 6)], outputs=["T1", "T4", "T5"], states=zones,
    ).sample(number(dt, "dt"), name="thermal_zones")  # fmt: skip


def quadruple_tank(dt: float = 5.0) -> control.StateSpace:
    """Return Johansson's four tanks (2000), linearised at the minimum-phase setting.

    Parameters
    ----------
    dt : float
        The sampling period in seconds.

    Returns
    -------
    control.StateSpace
        From two pump voltages, around 3 V, to the level sensors' voltages on tanks 1 and 2.
    """
    area = np.array([28.0, 32.0, 28.0, 32.0])
    outlet = np.array([0.071, 0.057, 0.071, 0.057])
    level = np.array([12.4, 12.7, 1.8, 1.4])
    outflow = np.diag(outlet * np.sqrt(981 / (2 * level)))  # slope of Torricelli's law
    pumped = np.array([[0.7, 0.0], [0.0, 0.6], [0.0, 0.4], [0.3, 0.0]]) * [3.33, 3.35]
    return control.ss(
        (np.eye(4, k=2) - np.eye(4)) @ outflow / area[:, None], pumped / area[:, None],
        0.5 * np.eye(2, 4), 0, inputs=["pump1", "pump2"], outputs=["level1", "level2"],
    ).sample(number(dt, "dt"), name="quadruple_tank")  # fmt: skip


def wood_berry() -> control.StateSpace:
    """Return Wood and Berry's distillation column (1973), with its dead times.

    Returns
    -------
    control.StateSpace
        Of order 14, from reflux and steam to the two compositions. Time is in minutes; dt = 1.
    """
    gains = np.array([[12.8, -18.9], [6.6, -19.4]])
    lags = np.array([[16.7, 21.0], [10.9, 14.4]])
    delays = np.array([[1, 3], [7, 3]])
    poles = np.exp(-1 / lags)
    # Each input feeds one line of delays, which both of its lags tap.
    lengths = delays.max(axis=0)
    A = block_diag(np.diag(poles.ravel()), *(np.eye(length, k=-1) for length in lengths))
    B = np.zeros((len(A), 2))
    starts = [4, 4 + lengths[0]]
    B[starts, [0, 1]] = 1.0
    for (row, column), delay in np.ndenumerate(delays):
        A[2 * row + column, starts[column] + delay - 1] = (gains * (1 - poles))[row, column]
    C = np.hstack([np.kron(np.eye(2), [1.0, 1.0]), np.zeros((2, lengths.sum()))])
    return control.ss(
        A, B, C, 0, 1.0, inputs=["reflux", "steam"], outputs=["top", "bottom"], name="wood_berry"
    )


def heater_board(dt: float = 3.0) -> control.StateSpace:
    """Return the two-heater board of the ``tclab`` package's simulator.

    Parameters
    ----------
    dt : float
        The sampling period in seconds.

    Returns
    -------
    control.StateSpace
        From heater power in percent to degrees above ambient.
    """
    heaters = -np.eye(2) / 20 + np.array([[-1.0, 1.0], [1.0, -1.0]]) / 100
    A = np.block([[heaters, np.zeros((2, 2))], [np.eye(2) / 140, -np.eye(2) / 140]])
    return control.ss(
        A, np.eye(4, 2) * [200, 100] / 5720, np.eye(2, 4, k=2), 0,
        inputs=["Q1", "Q2"], outputs=["T1", "T2"],
    ).sample(number(dt, "dt"), name="heater_board")  # fmt: skip
