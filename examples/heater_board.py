"""Design from a real log with no option given, and close the loop on the tclab simulator.

    python examples/heater_board.py LOG

LOG is `2_Regression/2nd_order_MIMO/GEKKO/data.txt` of APMonitor/arduino, or your own log with
the same headings. It comes from a real board, and the simulator is another one.
"""

import sys

import numpy as np
import tclab

import ddoco_control as dd


def read_log(path):
    return dd.read_record(
        path, inputs=["Heater 1", "Heater 2"], outputs=["Temperature 1", "Temperature 2"]
    )


def run_board(controller, setpoints, dt=3.0):
    """Return the heaters' powers and the readings, one column for each setpoint."""
    board, u, powers, readings = tclab.TCLabModel(synced=False), controller.input, [], []
    board.update(0.0)
    for step, setpoint in enumerate(setpoints, 1):
        board.Q1(u[0])
        board.Q2(u[1])
        powers.append(u)
        readings.append([board.T1, board.T2])
        board.update(step * dt)
        u = controller.step(readings[-1], dd.QuadraticCost(output_target=setpoint))
    return np.array(powers).T, np.array(readings).T


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    controller = dd.DataDrivenOCOController(read_log(sys.argv[1]))
    print(controller)
    powers, readings = run_board(controller, [[48, 38]] * 600)
    print("Over the last 5 of 30 minutes:")
    print("  offset (°C):", (readings[:, -100:].mean(axis=1) - [48, 38]).round(3))
    print("  heaters' standard deviation (%):", powers[:, -100:].std(axis=1).round(2))
