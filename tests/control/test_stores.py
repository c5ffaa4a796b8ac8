"""Plants that store what they are given: under prices, previews, and limits set in service."""

import control
import numpy as np
import pytest

import ddoco_control as dd
from tests.export.test_c_code import Compiled
from tests.support.helpers import run
from tests.support.tools import need

STORE = control.ss(1, [[0.5, -0.5]], 1, 0, 1.0)


@pytest.fixture(scope="module")
def store():
    """It is filled by its input, and drawn from by a measured load."""
    flows = dd.excitation(2, 300, hold=4, seed=1)
    level = control.forced_response(STORE, U=flows).outputs
    level = level + 0.02 * np.random.default_rng(1).normal(size=level.shape)
    behavior = dd.Behavior(dd.Record(flows[0], level, 1.0, disturbances=flows[1]))

    def designed(outputs):
        limits = dd.Limits((-1, 1), outputs=outputs)
        controller = dd.DataDrivenOCOController(behavior, limits=limits, controlled=[])
        controller.reset(0)
        return controller

    return designed


def test_a_store_buys_low_and_sells_high(store):
    prices = np.tile(np.repeat([1.0, 3.0], 10), 5)
    costs = [dd.QuadraticCost(output_weight=0, input_price=price) for price in prices]
    response = dd.closed_loop_response(STORE, store((-2, 2)), costs, disturbances=0, preview=25)
    bought = response.inputs[0].reshape(-1, 10).sum(axis=1)
    assert bought[2:8:2].min() > 4  # of the 8 that the limits allow
    assert bought[1:8:2].max() < -4
    assert np.abs(response.outputs).max() < 2.1


def test_a_previewed_limit_does_not_change_a_surge_tanks_margin(store):
    inputs = []
    for limits in None, (-3, [2.0] * 5 + [1.999]):
        preview = dd.Preview(disturbances=[0.0] * 5 + [-0.3], output_limits=limits)
        nothing = dd.QuadraticCost(output_weight=0)
        inputs.append(store((-3, 2)).step(1.5, nothing, disturbance=0, preview=preview))
    assert inputs[0] < -0.01
    assert inputs[1] == pytest.approx(inputs[0], abs=1e-3)


def test_a_rate_limit_in_service_gets_the_horizon_to_brake():
    mass = control.ss(control.tf(0.02, [1, 1, 0, 0]).sample(1.0))
    record = dd.collect(mass, 120, hold=1, seed=2)
    slow = dd.Limits((-4, 4), rates=0.03)
    controller = dd.DataDrivenOCOController(record, limits=dd.Limits((-4, 4)))
    controller.reset(0)
    controller.set_limits(slow)
    assert controller.horizon == dd.DataDrivenOCOController(record, limits=slow).horizon
    _, y = run(mass, controller, [dd.QuadraticCost(output_target=6)] * 500)
    assert y[0, -50:] == pytest.approx(6, abs=0.05)


def test_single_precision_goes_where_prices_lead(tmp_path):
    need("cc")
    plant = control.ss(0.8 * np.eye(2), [[0.2, 0.1], [-0.05, 0.2]], np.eye(2), 0, 1.0)
    record = dd.collect(plant, 300, hold=6, noise=0.01, seed=0)
    limits = dd.Limits((-3, 3), outputs=(-1, 1))
    controller = dd.DataDrivenOCOController(record, limits=limits, controlled=[])
    controller.reset(0)
    prices = dd.QuadraticCost(output_weight=0, input_price=[2.0, -1.0])
    compiled = Compiled(controller, prices, tmp_path, precision="single")
    x = np.zeros(2)
    for _ in range(100):
        y, x = x, plant.A @ x + plant.B @ compiled.input
        assert compiled.step(y, [0, 0]) == 0
    assert x == pytest.approx([-1, 1], abs=0.01)
    assert compiled.library.ddoco_active_limits(compiled.state.ctypes, 2) == 1
