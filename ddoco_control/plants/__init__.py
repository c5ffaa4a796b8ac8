"""Ready plants for examples and labs: sampled python-control systems that rest at zero."""

from pathlib import Path as _Path

from ._mechanics import ball_and_beam, cart_pendulum, crane, dc_servo, levitator
from ._processes import heater_board, quadruple_tank, thermal_zones, wood_berry

__all__ = [
    "ball_and_beam",
    "cart_pendulum",
    "crane",
    "dc_servo",
    "heater_board",
    "levitator",
    "quadruple_tank",
    "thermal_zones",
    "wood_berry",
]

#: The path of a log to try things on: heaters Q1, Q2 and temperatures T1, T2 of a simulated board.
HEATER_LOG = _Path(__file__).parents[1] / "heater_log.csv"
