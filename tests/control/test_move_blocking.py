"""A long plan that is free only at its nodes, beside one that is free at every sample."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddoco_control as dd
from ddoco_control._design import design
from ddoco_control._step.grid import Grid
from examples import house

GRIDS = st.builds(Grid, st.integers(1, 260), st.integers(0, 60))
HEAT_RATE = 0.5  # kW a sample


@pytest.fixture(scope="module")
def behavior():
    return house.design().behavior


@given(st.integers(1, 260), st.integers(0, 60))
def test_every_sample_that_an_input_may_soon_reach_is_a_node(horizon, dead_time):
    nodes = Grid(horizon, dead_time).nodes.tolist()
    near = min(horizon, dead_time + 16) + 1
    assert nodes[:near] == list(range(near)) and nodes[-2:] == [horizon - 1, horizon]
    assert len(nodes) < dead_time + 50
    assert Grid(horizon).nodes.tolist() == list(range(horizon + 1))


@given(GRIDS, st.integers(0, 100))
def test_no_pulse_hides_between_the_nodes(grid, seed):
    samples = np.random.default_rng(seed).normal(size=grid.horizon + 1)
    at_nodes = grid.at_nodes(samples)
    straight = np.interp(np.arange(len(samples)), grid.nodes, at_nodes)
    assert straight.sum() == pytest.approx(samples.sum(), abs=1e-9)
    assert straight[:16] == pytest.approx(samples[:16], abs=1e-12)
    assert grid.at_nodes(straight) == pytest.approx(at_nodes, abs=1e-12)


@given(GRIDS, st.integers(0, 100))
def test_a_band_that_moves_between_two_nodes_is_still_a_range(grid, seed):
    low = np.random.default_rng(seed).normal(size=grid.horizon + 1)
    least, most = grid.tightest(low, low + 0.5)
    assert (low[grid.nodes] <= least).all() and (least <= most).all()
    assert (most <= low[grid.nodes] + 0.5).all()


def test_it_costs_the_house_under_one_percent_of_its_bill(behavior, monkeypatch):
    def bill():
        limits = dd.Limits((0, house.MOST_HEAT), outputs=house.BAND)
        return house.bill(house.run(dd.DataDrivenOCOController(behavior, limits=limits))[0])

    blocked = bill()
    monkeypatch.setattr(design, "Grid", lambda horizon, _: Grid(horizon))
    assert 0 < abs(blocked / bill() - 1) < 0.01


def test_a_brief_limit_far_ahead_is_met_in_time_and_alike_in_numpy(behavior):
    """The walls must be heated for hours before it, while it still lies between the nodes."""
    limits = dd.Limits((0, house.MOST_HEAT), HEAT_RATE, (15, 40))
    kernel, numpy = (
        dd.DataDrivenOCOController(behavior, limits=limits, solver=solver)
        for solver in (None, "numpy")
    )
    start, warm = 90, 28.0
    floor = np.full(300, 15.0)
    floor[start : start + 2] = warm
    cost = dd.QuadraticCost(output_weight=0, input_price=0.1)
    x, u, heat, indoors = house.START, kernel.reset(3.3), [], []
    numpy.reset(3.3)
    for t in range(start + 2):
        known = {"preview": dd.Preview(output_limits=(floor[t + 1 : t + 97], None)), "applied": u}
        heat.append(u[0])
        indoors.append(x[0])
        x = house.HOUSE.A @ x + house.HOUSE.B @ [u[0], 4.0]
        u = kernel.step(indoors[-1], cost, disturbance=4.0, **known)
        assert numpy.step(indoors[-1], cost, disturbance=4.0, **known) == pytest.approx(u, abs=1e-4)
        assert np.abs(np.diff(kernel.plan.inputs)).max() < 1.01 * HEAT_RATE
    assert indoors[start:] == pytest.approx([warm, warm], abs=0.2)
    assert heat[start - 20] == pytest.approx(house.MOST_HEAT)  # beyond the 16 near nodes
    assert min(heat) < 1
    assert kernel.solver_failures == 0
