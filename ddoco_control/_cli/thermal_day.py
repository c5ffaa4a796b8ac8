"""The paper's thermal day, for `ddoco demo` and the scripts that redraw its figures."""

from typing import Any

import numpy as np

from .._analysis.response import ClosedLoopResponse
from .._analysis.simulation import closed_loop_response
from .._api.controller import DataDrivenOCOController
from .._costs.quadratic import QuadraticCost
from .._data.collecting import collect
from .._design.plan.weights import Weights
from ..plants._processes import thermal_zones

OUTDOORS = 15.0  # °C
HOURS = np.arange(24 * 60) / 60
_IDLE = 5  # the paper's controller only watches for its first n samples


class ThermalDay:
    """One day's prices, comfort and noise. The price curve and the sensor's failure are ours."""

    def __init__(
        self, sensor_noise: float = 1.0, failing_sensor: bool = True, seed: int = 0
    ) -> None:
        random = np.random.default_rng(seed)
        self.plant = thermal_zones()
        self.record = collect(self.plant, 400, seed=random)
        peaks = 0.55 * np.exp(-(((HOURS - 8) / 1.8) ** 2)) + 0.7 * np.exp(
            -(((HOURS - 19) / 2.2) ** 2)
        )
        self.prices = 0.3 + peaks / peaks.max() * 0.7
        self.costs = [
            QuadraticCost(
                output_weight=0.1 if hour < 6 else 1.0,
                output_target=(18.0 if hour < 9 else 21.0) - OUTDOORS,
                input_weight=10.0 * price,
            )
            for hour, price in zip(HOURS, self.prices, strict=True)
        ]
        self.sensor_errors = random.uniform(-sensor_noise, sensor_noise, (3, len(HOURS)))
        if failing_sensor:
            self.sensor_errors[2, (HOURS >= 10) & (HOURS < 14)] *= 8
        self.heat_noise = random.uniform(-0.1, 0.1, (5, len(HOURS)))

    def controller(self, horizon: int) -> DataDrivenOCOController:
        return DataDrivenOCOController(
            self.record,
            order=5,
            horizon=horizon,
            step_size=0.15,
            weights=Weights(beta=1.0, inputs=1.0),
        )

    def run(self, controller: Any, preview: bool = False) -> ClosedLoopResponse:
        """Run from 17 °C, which the controller does not know, after five unheated minutes."""
        state = np.full(5, 17.0 - OUTDOORS)
        for noise in self.heat_noise.T[:_IDLE]:
            state = self.plant.A @ state + self.plant.B @ noise
        response = closed_loop_response(
            self.plant,
            controller,
            self.costs[_IDLE:],
            initial_state=state,
            measurement_noise=self.sensor_errors[:, _IDLE:],
            process_noise=self.heat_noise[:, _IDLE:],
            preview=preview,
        )
        response.t = HOURS[_IDLE:]
        return response
