"""Heat a house against day-ahead prices, within a comfort band, from one noisy log.

    python examples/house.py

The controller sees the log, its readings, the prices and a weather forecast. The linear program
that it is compared with knows the true house and all the future.
"""

import control
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import linprog

import ddoco_control as dd

DAY, DAYS, BAND, MOST_HEAT, NOISE = 96, 4, (20.0, 23.0), 9.0, 0.03  # a sample is 15 minutes

# The air (2 kWh/K) and the walls (12 kWh/K), under the heat in kW and the outdoor temperature.
HOUSE = control.ss(
    [[-1.1 / 2, 1.0 / 2], [1.0 / 12, -1.1 / 12]], [[1 / 2, 0.1 / 2], [0, 0.1 / 12]], [[1, 0]], 0
).sample(0.25)
START = np.array([20.5, 19.0])

HOURS = np.arange((DAYS + 2) * DAY) / 4
WEATHER = 4 + 4 * np.sin(2 * np.pi * (HOURS - 9) / 24) + 2 * np.sin(HOURS / 17)
PEAKS = sum(
    size * np.exp(-(((HOURS // 1 % 24 - at) / 2.5) ** 2)) for size, at in ((0.25, 8), (0.35, 18))
)
PRICES = 0.1 + PEAKS  # for a kWh, hour by hour


def design(seed=0):
    random, samples = np.random.default_rng(seed), 14 * DAY
    heat = dd.excitation(1, samples, low=0, high=7, hold=12, seed=random)[0]
    fronts = np.interp(
        np.arange(samples), np.arange(0, samples, 48), 3 * random.normal(size=samples // 48)
    )
    weather = 4 + 4 * np.sin(2 * np.pi * np.arange(samples) / DAY) + fronts
    indoors = control.forced_response(HOUSE, np.arange(samples) / 4, [heat, weather], START).y
    record = dd.Record(
        heat, indoors + NOISE * random.normal(size=samples), 900.0, disturbances=weather,
        input_labels="heat", output_labels="indoors", disturbance_labels="outdoors",
    )  # fmt: skip
    limits = dd.Limits(inputs=(0, MOST_HEAT), outputs=BAND)
    return dd.DataDrivenOCOController(record, horizon=DAY, limits=limits)


def run(controller, preview=True, seed=0):
    """Return the heat and the true indoor temperature."""
    x, u, log = START, controller.reset(3.3), []
    for t, noise in enumerate(NOISE * np.random.default_rng([seed, 1]).normal(size=DAYS * DAY)):
        log.append([u[0], x[0]])
        coming = slice(t + 1, t + 1 + DAY)
        known = (
            dd.Preview(input_price=PRICES[coming], disturbances=WEATHER[coming])
            if preview
            else None
        )
        cost = dd.QuadraticCost(output_weight=0, input_price=PRICES[t])
        y, x = x[0] + noise, HOUSE.A @ x + HOUSE.B @ [u[0], WEATHER[t]]
        u = controller.step(y, cost, disturbance=WEATHER[t], preview=known)
    return np.transpose(log)


def bill(heat):
    return heat[: DAYS * DAY] @ PRICES[: DAYS * DAY] / 4


def foresight():
    """Return the least bill for the same days. It plans a day beyond, so as not to end cold."""
    count = (DAYS + 1) * DAY
    time, nothing = HOURS[:count], np.zeros(count)
    unheated = control.forced_response(HOUSE, time, [nothing, WEATHER[:count]], START).y[0]
    pulse = control.forced_response(HOUSE, time, [np.eye(count)[0], nothing]).y[0]
    effect = np.tril(pulse[np.subtract.outer(np.arange(count), np.arange(count))])
    room = np.append(BAND[1] - unheated, unheated - BAND[0])
    return bill(
        linprog(PRICES[:count], np.vstack([effect, -effect]), room, bounds=(0, MOST_HEAT)).x
    )


if __name__ == "__main__":
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    axes, hours = figure.subplots(3, sharex=True), HOURS[: DAYS * DAY]
    axes[0].step(hours, PRICES[: len(hours)], "k", where="post", lw=1)
    for label, preview in (("no preview", False), ("preview", True)):
        heat, indoors = run(design(), preview)
        print(f"{label}: {bill(heat):.2f}, or {bill(heat) / foresight():.3f} times the least bill")
        axes[1].step(hours, heat, where="post", lw=1, label=label)
        axes[2].plot(hours, indoors, lw=1)
    axes[2].axhspan(*BAND, color="0.92", zorder=0)
    for axis, label in zip(axes, ("Price per kWh", "Heat (kW)", "Indoors (°C)"), strict=True):
        axis.set_ylabel(label)
    axes[1].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axes[2].set(xlabel="Time (h)", xticks=np.arange(0, 97, 12))
    figure.savefig("house.png", dpi=100)
    print("Saved house.png")
