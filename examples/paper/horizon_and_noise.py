"""The paper's first experiment: two horizons, noisy sensors, and one that fails."""

import numpy as np
from figures import HOURS, ThermalDay, panels, plot_zones, save, zone_errors

day = ThermalDay()
runs = {f"μ = {horizon}": day.run(day.controller(horizon)) for horizon in (10, 30)}
for label, run in runs.items():
    errors = np.sqrt(np.mean(zone_errors(day, run) ** 2, axis=1))
    print(
        f"{label}: cost {run.costs.sum():.0f}, peak input {run.inputs.max():.2f}, "
        f"RMS distance from the optimum {errors[1]:.2f} K in zone 2 and {errors[4]:.2f} K in zone 5"
    )

run = runs["μ = 10"]
error, estimate = (run.measured_outputs - run.y)[2], run.noise_estimates[2]
later = np.sqrt(np.mean((estimate - error)[run.time > 4] ** 2))
print(
    f"Zone 5's error estimate is off by {estimate[0] - error[0]:.2f} K at first, and {later:.3f} "
    "K RMS after 04:00"
)
healthy = ThermalDay(failing_sensor=False).run(day.controller(10))
print(f"The failing sensor changes the inputs by {np.abs(run.u - healthy.u).max():.1g}")

figure, (axis,) = panels("Energy price (relative)")
axis.plot(HOURS, day.prices)
save(figure, "prices")

figure, axes = panels("Zone 5's\nsensor error (K)", "Estimate less\ntrue error (K)")
shown = run.time <= 15
axes[0].plot(run.time[shown], error[shown], color="0.6", lw=1.5, label="true")
axes[0].plot(run.time[shown], estimate[shown], lw=0.5, label="estimated")
axes[1].plot(run.time[shown], (estimate - error)[shown])
axes[1].set_xlim(0, 15)
save(figure, "sensor_error")

save(plot_zones(day, runs, (2, 5)), "horizons")
