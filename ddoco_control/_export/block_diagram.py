"""The controller as a python-control block."""

from typing import Any

import control
import numpy as np

from .._checks import Array, measurement
from .._core.algorithm import Algorithm
from .._core.state import State, flatten, unflatten
from .._costs.general import Cost, expand, parametrised
from .._systems import system_names


def block(
    algorithm: Algorithm, state: State, cost: Cost, name: str | None
) -> control.NonlinearIOSystem:
    loop, record, bounds = algorithm.loop, algorithm.design.records[0], algorithm.bounds
    count, cost_at = parametrised(cost, loop.p)
    if not count:  # fail here, and not in the middle of a simulation
        expand(cost, loop.origin, loop.m, loop.scale)
    readings = record.output_labels + record.disturbance_labels
    names = system_names([*record.input_labels, *readings, *(f"r[{i}]" for i in range(count))])
    origin = flatten(state, loop)

    # python-control calls these at will, so both are pure, and the output reads the state alone.
    def update(_time: float, x: Array, given: Array, _parameters: Any) -> Array:
        measured = measurement(given[: len(readings)], readings, "y")
        now = unflatten(origin + x, algorithm.layout, loop)
        return (
            flatten(algorithm.step(now, measured, cost_at(given[len(readings) :])), loop) - origin
        )

    def output(_time: float, x: Array, _given: Array, _parameters: Any) -> Array:
        u = origin[: loop.m] + x[: loop.m]
        if bounds is None:
            return u
        inside = np.clip(u, bounds.low[: loop.m], bounds.high[: loop.m])
        return np.where(
            np.abs(inside - u) < 1e-12 * loop.scale[: loop.m], inside, u
        )  # rounding only

    return control.nlsys(
        update,
        output,
        inputs=names[loop.m :],
        outputs=names[: loop.m],
        states=len(origin),
        dt=record.dt,
        name=name,
    )
