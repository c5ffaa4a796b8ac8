"""Plans whose limits pull against each other, or against a far target."""

import control
import numpy as np
import pytest
from scipy.optimize import linprog

import ddoco_control as dd
from studies.precision import InC
from tests.support.helpers import doubts_ignored, gain_of, run
from tests.support.tools import need

SOLVERS = ["compiled", "numpy"]


@pytest.mark.parametrize("solver", SOLVERS)
def test_rank_1_passes_through_an_inverse_response_to_its_least_excess(solver):
    B = [[0.0, -0.1], [0.1, 0.3], [0.2, -0.1]]
    C = [[-1.3, -0.6, 0.0], [-2.3, -0.2, -1.2], [-0.7, -0.5, -0.3]]
    plant = control.ss(np.diag([0.8, 0.6, 0.5]), B, C, 0, 1.0)
    limits = dd.Limits((-1, 1), outputs=([-2.9, 0.1, -0.9], [-2.3, 0.7, -0.3]), ranks=[3, 2, 1])
    record = dd.collect(plant, 600, hold=8, noise=0.01, seed=0)
    controller = dd.DataDrivenOCOController(record, limits=limits, solver=solver)
    controller.reset(0)
    _, y = run(plant, controller, [dd.QuadraticCost(output_target=[-1, 0, -4])] * 150)
    assert y[2, -1] == pytest.approx(linprog(gain_of(plant)[2], bounds=(-1, 1)).fun, abs=0.005)


@pytest.fixture(scope="module")
def battery():
    power, load = dd.excitation(2, 400, low=[-10, 20], high=[10, 60], hold=3, seed=0)
    y = np.array([50 + np.r_[0, np.cumsum(power)[:-1]] / 4, power + load])
    y += 0.1 * np.random.default_rng(0).normal(size=y.shape)
    return dd.Behavior(
        dd.Record(power, y, 900.0, disturbances=load, output_labels=["charge", "grid"])
    )


@pytest.mark.parametrize("ranks", [None, {"charge": 1}])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_store_keeps_a_cap_until_it_is_nearly_empty(battery, solver, ranks):
    limits = dd.Limits((-30, 30), outputs={"charge": (0, 100), "grid": (None, 50)}, ranks=ranks)
    controller = dd.DataDrivenOCOController(battery, limits=limits, controlled=[], solver=solver)
    cost = dd.QuadraticCost(output_weight=[1e-3, 0], output_target=[80, 0])
    charge, power = 80.0, controller.reset(0)[0]
    readings = []
    for load in np.repeat([40.0, 60.0], [5, 45]):
        readings.append([charge, load + power])
        charge += power / 4
        power = controller.step(readings[-1], cost, disturbance=load)[0]
    charges, grid = np.transpose(readings)
    assert grid[6:][charges[6:] > 20].max() < 50.3
    assert -0.5 < charges.min() < 20 and grid.max() < 63


@pytest.fixture(scope="module")
def crane():
    return dd.Behavior(
        dd.collect(dd.plants.crane(), 1000, amplitude=0.5, hold=8, noise=5e-4, seed=0)
    )


@pytest.mark.parametrize("where", ["design", "service", "single"])
def test_a_crane_that_may_hardly_swing_brakes_in_time(crane, where):
    outputs = {"angle": (-0.05, 0.05), "position": (-2, 2)}
    limits = dd.Limits((-5, 5), outputs=outputs, ranks={"angle": 1})
    first = dd.Limits((-5, 5)) if where == "service" else limits
    controller = dd.DataDrivenOCOController(crane, limits=first, controlled=["position"])
    controller.reset(0)
    controller.set_limits(limits)
    if where == "single":
        need("cc")
        controller = InC(controller, "single")
    plant = control.linearize(dd.plants.crane(), np.zeros(4), 0)
    random = np.random.default_rng(0)
    x, u, outputs = np.zeros(4), np.zeros(1), []
    for position in np.repeat([1.5, -1.9], 250):
        outputs.append(plant.C @ x)
        x = plant.A @ x + plant.B @ u
        cost = dd.QuadraticCost(output_target=[position, 0], output_weight=[1, 0])
        u = controller.step(outputs[-1] + 5e-4 * random.normal(size=2), cost)
    assert (np.abs(outputs).max(axis=0) < [2.05, 0.055]).all()
    assert outputs[-1][0] == pytest.approx(-1.9, abs=0.02)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_preview_does_not_chase_a_far_target_that_a_limit_holds(solver):
    """At rest this slow plant is far above the setpoint under any input, so none may be added."""
    plant = control.ss(control.tf(2e-4, np.poly([0.995, 0.9, 0.8]), 1.0))
    record = dd.collect(plant, 2500, hold=200, noise=0.002, seed=0)
    with doubts_ignored():
        controller = dd.DataDrivenOCOController(record, limits=dd.Limits((400, 900)), solver=solver)
    controller.reset(past=record)
    cost = dd.QuadraticCost(output_target=0.0)
    preview = dd.Preview(output_target=np.linspace(0, 1, 61))
    assert controller.step(record.outputs[:, -1], cost, preview=preview) == pytest.approx(400)


def test_a_schedule_keeps_a_hard_sum():
    random = np.random.default_rng(0)
    flows = np.repeat(random.uniform(3, 10, (2, 12)), 90, axis=1)
    level, levels = 10.0, []
    for flow in flows.sum(axis=0):
        levels.append(level + 0.02 * random.normal())
        level += (flow - level) / (0.1 * level**2 + 2)
    record = dd.Record(flows, levels, 1.0, input_labels=["a", "b"], output_labels="level")
    limits = dd.Limits((0, 30), constraints={"main": ({"a": 1, "b": 1}, None, 16)})
    with doubts_ignored():
        controller = dd.ScheduledController(record, by="level", limits=limits)
    level, totals = 10.0, [controller.reset(5).sum()]
    for target in np.repeat([18.0, 8.0, 15.0], 50):
        reading, level = level, level + (totals[-1] - level) / (0.1 * level**2 + 2)
        cost = dd.QuadraticCost(output_target=target, input_weight=1e-3)
        totals.append(controller.step(reading, cost).sum())
    assert 15.9 < max(totals) <= 16 + 1e-9
