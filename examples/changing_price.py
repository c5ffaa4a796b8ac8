"""Heat a building under a price that changes every minute, read through a CasadiCost.

The cost is economic and not quadratic: energy is paid for, and only cold rooms are a discomfort.
"""

import casadi
import numpy as np
from matplotlib.figure import Figure

import ddoco_control as dd

plant = dd.plants.thermal_zones()
controller = dd.DataDrivenOCOController(
    dd.collect(plant, 400, seed=0),
    horizon=20,
    feedback=0.05,
    limits=dd.Limits(inputs=(0, 2)),
    replan=True,
)

u, y, price = casadi.SX.sym("u", 5), casadi.SX.sym("y", 3), casadi.SX.sym("price")
discomfort = casadi.sum1(casadi.log(1 + casadi.exp(2 * (6 - y))))
cost = dd.CasadiCost(
    casadi.Function("cost", [u, y, price], [discomfort + price * casadi.sum1(u) + casadi.sumsqr(u)])
)

hours = np.arange(24 * 60) / 60
prices = 2 + 5 * np.exp(-(((hours - 8) / 1.5) ** 2)) + 8 * np.exp(-(((hours - 19) / 2) ** 2))
# In a live loop this is `controller.step(y, cost.at(latest_price))`. Nothing is rebuilt.
response = dd.closed_loop_response(
    plant, controller, [cost.at(p) for p in prices], initial_state=6.0
)
print(f"Cost {response.costs.sum():.0f}, regret {response.regret[-1]:.0f}")

figure = Figure(figsize=(8, 6), layout="constrained")
axes = figure.subplots(3, sharex=True)
axes[0].plot(hours, prices)
axes[1].plot(hours, response.outputs.T, label=response.output_labels)
axes[2].plot(hours, response.inputs.T, label=response.input_labels)
for axis, label in zip(
    axes, ("Price (per unit of heat)", "Above outdoors (K)", "Heat flow"), strict=True
):
    axis.set_ylabel(label)
for axis in axes[1:]:
    axis.legend(loc="upper left", bbox_to_anchor=(1, 1))
axes[2].set_xlabel("Time of day (h)")
figure.savefig("changing_price.png")
print("Saved changing_price.png")
