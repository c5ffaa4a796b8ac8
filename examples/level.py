"""Hold a tank's level, from a noisy log and the valve's limits alone.

python examples/level.py
"""

import control
import numpy as np
from matplotlib.figure import Figure

import ddoco_control as dd

# 0.02 % of level a second for each 1 % of valve above 50 %, after 5 s in the pipe.
pipe = control.ss(control.tf(0.02, [1, -1, 0, 0, 0, 0, 0], 1.0))
tank = control.nlsys(
    lambda t, x, u, _: pipe.dynamics(t, x, u - 50),
    lambda t, x, u, _: 40 + pipe.C @ x,
    states=pipe.nstates, inputs="valve", outputs="level", dt=1.0,
)  # fmt: skip

# Moves come in opposite pairs, so that the tank neither empties nor runs over.
random = np.random.default_rng(0)
valve = 50 + np.repeat(np.outer(random.uniform(-20, 20, 15), [1, -1]), 20)
level = control.input_output_response(tank, np.arange(600), valve).outputs
record = dd.Record(
    valve, level + 0.2 * random.normal(size=600), 1.0, input_labels="valve", output_labels="level"
)

controller = dd.DataDrivenOCOController(record, limits=dd.Limits(inputs=(0, 100)))
print(controller)

drain, noise = -15.0 * (np.arange(400) >= 200), 0.2 * random.normal(size=400)
cost = dd.QuadraticCost(output_target=60)
run = dd.closed_loop_response(tank, controller, cost, process_noise=drain, measurement_noise=noise)
figure = Figure(figsize=(9, 4), layout="constrained")
run.plot(ax=figure.subplots(2, sharex=True), time_unit="s", title="A step, and a drain from 200 s")
figure.savefig("level.png", dpi=100)
print("Saved level.png")
