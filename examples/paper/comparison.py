"""The paper's second experiment: Algorithm 1 against gradient flow, with better sensors."""

import numpy as np
from figures import ThermalDay, plot_zones, save, zone_errors

import ddoco_control as dd

day = ThermalDay(sensor_noise=0.1, failing_sensor=False)
runs = {
    "Algorithm 1": day.run(day.controller(10)),
    "gradient flow": day.run(dd.GradientFlowController(day.record, step_size=0.005)),
}
for label, run in runs.items():
    error = zone_errors(day, run)[1]
    after_step = error[(run.time >= 9) & (run.time < 12)]
    # Swings smaller than the process noise's do not count as crossings.
    crossings = np.count_nonzero(np.diff(np.sign(after_step[np.abs(after_step) > 0.1])))
    print(
        f"{label}: cost {run.costs.sum():.0f}. Zone 2: RMS distance from the optimum "
        f"{np.sqrt(np.mean(error**2)):.2f} K, peak input {run.inputs[1].max():.2f}; after 09:00, "
        f"overshoot {after_step.max():.2f} K and {crossings} crossings"
    )
save(plot_zones(day, runs, (2,)), "comparison")
