"""Tariffs, against linear programs on the true plant."""

import copy

import casadi
import control
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, linprog, minimize

import ddoco_control as dd
from ddoco_control._numerics.kinked import KinkedProblem, Kinks
from ddoco_control._numerics.limited import Qp
from ddoco_control._numerics.qp import Solvers
from ddoco_control._step.kernel.nearest import WarmSolvers
from tests.support.helpers import doubts_ignored, gain_of, random_plant, run

LABELS = ["u[0]", "u[1]", "u[2]", "y[0]", "y[1]", "net"]
NET = {"net": ({"u[0]": 1, "y[1]": -1}, None, None)}
PLANT = random_plant(3, states=3, inputs=3, outputs=2)
BEHAVIOR = dd.Behavior(dd.collect(PLANT, 300, seed=0))


def with_slacks(smooth, rows, sell, buy, threshold, bounds):
    """Minimise smooth(x) + Σ max(buy·s, sell·s), with a variable for each term."""
    count, size = rows.shape
    under = np.vstack([np.hstack([price[:, None] * rows, -np.eye(count)]) for price in (buy, sell)])
    return minimize(
        lambda v: smooth(v[:size]) + v[size:].sum(), np.zeros(size + count), method="SLSQP",
        bounds=[bounds] * size + [(None, None)] * count, options={"ftol": 1e-13, "maxiter": 500},
        constraints=LinearConstraint(under, ub=np.append(buy * threshold, sell * threshold)),
    ).x[:size]  # fmt: skip


@pytest.mark.parametrize("solvers", [Solvers, WarmSolvers])
@pytest.mark.parametrize("seed", range(6))
def test_kinks_are_solved_exactly(seed, solvers):
    random = np.random.default_rng(seed)
    rows = np.vstack([np.eye(4)[:2], random.normal(size=(5, 4))])
    problem = KinkedProblem([Qp(np.eye(4), np.eye(4))], rows, solvers([]))
    for _ in range(3):
        gradient, places, jumps = (
            3 * random.normal(size=4),
            random.normal(size=7),
            random.uniform(0, 4, 7),
        )
        places[0] = -1.0  # on a limit
        found, _ = problem.change(gradient, -np.ones(4), np.ones(4), Kinks(places, jumps))
        best = with_slacks(
            lambda x, g=gradient: x @ x / 2 + g @ x, rows, 0 * jumps, jumps, places, (-1, 1)
        )
        assert found.point == pytest.approx(best, abs=1e-5)


def smooth_cost(kind):
    u, y = casadi.SX.sym("u", 3), casadi.SX.sym("y", 2)
    quartic = casadi.Function("cost", [u, y], [casadi.sum1((y - 0.5) ** 4) + casadi.sumsqr(u) / 4])
    return {
        "none": dd.QuadraticCost(output_weight=0),
        "quadratic": dd.QuadraticCost(output_target=0.5, input_weight=0.2),
        "quartic": dd.CasadiCost(quartic),
    }[kind]


@pytest.mark.parametrize("options", [{}, {"peak_sensitivity": 1.6, "solver": "numpy"}])
@pytest.mark.parametrize("kind", ["none", "quadratic", "quartic"])
@pytest.mark.parametrize("seed", range(3))
def test_the_loop_settles_at_the_true_optimum(seed, kind, options):
    plant = random_plant(seed, 3, 3, 2, feedthrough=bool(seed % 2), radius=0.7)
    random = np.random.default_rng(seed)
    sell, jumps, threshold = random.uniform([-0.6, 0, -0.3], [0.2, 1, 0.3], (6, 3)).T
    terms = (dict(zip(LABELS, one, strict=True)) for one in (sell + jumps, sell, threshold))
    tariff = dd.Tariff(next(terms), next(terms), threshold=next(terms))
    smooth = smooth_cost(kind)
    cost = tariff if kind == "none" else smooth + tariff
    limits = dd.Limits((-1, 1), constraints=NET)
    controller = dd.DataDrivenOCOController(
        dd.collect(plant, 300, seed=0), limits=limits, **options
    )
    controller.reset(0)
    gain = gain_of(plant)
    rows = np.vstack([np.eye(3), gain, np.eye(3)[0] - gain[1]])
    best = with_slacks(
        lambda u: smooth.value(u, gain @ u), rows, sell, sell + jumps, threshold, (-1, 1)
    )
    response = dd.closed_loop_response(plant, controller, cost, 80)
    assert response.inputs[:, -1] == pytest.approx(best, abs=3e-3)
    assert response.optimal_inputs[:, -1] == pytest.approx(best, abs=1e-4)
    assert controller.manifold.optimum(cost, limits=limits).inputs == pytest.approx(best, abs=1e-4)
    assert abs(response.regret[-1] - response.regret[-2]) < 3e-3
    assert response.solver_failures == 0


def cheapest_day(load, buy, sell, peak):
    """The bill of a battery that knows the whole run. The unknowns are power, paid and the peak."""
    n = len(load)
    one, filled, zero = np.eye(n), np.tril(np.ones((n, n))), np.zeros((n, 1))
    rows = np.block([
        [buy * one, -one, zero], [sell * one, -one, zero], [one, 0 * one, zero - 1],
        [filled, 0 * one, zero], [-filled, 0 * one, zero],
    ])  # fmt: skip
    room = np.r_[-buy * load, -sell * load, -load, np.full(n, 60), np.zeros(n)]
    bounds = [(-20, 20)] * n + [(None, None)] * (n + 1)
    return linprog(np.r_[np.zeros(n), np.ones(n), peak], rows, room, bounds=bounds).fun


@pytest.mark.parametrize("peak", [0.0, 2.0])
def test_a_battery_saves_nearly_all_that_can_be_saved(peak):
    random = np.random.default_rng(0)
    power, logged = dd.excitation(2, 300, low=[-10, -10], high=[10, 40], hold=3, seed=0)
    outputs = np.array([30 + np.r_[0, np.cumsum(power)[:-1]], power + logged])
    outputs += 0.05 * random.normal(size=outputs.shape)
    record = dd.Record(power, outputs, 1.0, disturbances=logged, output_labels=["charge", "grid"])
    limits = dd.Limits((-20, 20), outputs={"charge": (0, 60)})
    with doubts_ignored():  # of the direct term from the power to the grid
        controller = dd.DataDrivenOCOController(record, limits=limits, controlled=[])
    load = np.tile(np.repeat([10.0, -8, 15, 35], 4), 5)
    buy = np.tile(np.repeat([0.1, 0.2, 0.15, 0.4], 4), 5)
    charge, u, grid = 0.0, controller.reset(0)[0], []
    for k in range(49):
        grid.append(u + load[k])
        tariff = dd.Tariff(
            {"grid": buy[k]}, {"grid": 0.02}, peak={"grid": peak}, peak_paid={"grid": max(grid)}
        )
        preview = dd.Preview(buy={"grid": buy[k + 1 : k + 21]}, disturbances=load[k + 1 : k + 21])
        reading, charge = [charge, grid[-1]], charge + u
        u = controller.step(reading, tariff, disturbance=load[k], preview=preview)[0]
        assert -0.5 < charge < 60.5

    def bill(flow):
        return np.maximum(buy[:48] * flow[:48], 0.02 * flow[:48]).sum() + peak * flow[:48].max()

    least = cheapest_day(load[:48], buy[:48], 0.02, peak)
    assert (bill(load) - bill(np.array(grid))) / (bill(load) - least) > 0.95


def test_priced_inputs_do_not_run_against_each_other_under_noise():
    plant = control.ss(0.9, [[0.1, -0.1]], 1, 0, 1.0)
    record = dd.collect(plant, 500, hold=8, noise=0.02, seed=0)
    limits = dd.Limits((0, 3), outputs=(-0.3, 0.3))
    controller = dd.DataDrivenOCOController(record, limits=limits, controlled=[])
    controller.reset(0)
    load = np.sin(np.arange(150) / 15) * [[1], [0]]
    noise = 0.02 * np.random.default_rng(1).normal(size=(1, 150))
    tariff = dd.Tariff({"u[0]": 1.0, "u[1]": 0.5})
    u = dd.closed_loop_response(
        plant, controller, tariff, process_noise=load, measurement_noise=noise
    ).inputs
    assert u.max(axis=1).min() > 0.5
    assert u.min(axis=0).max() < 1e-6


def test_the_block_and_a_preview_of_whole_tariffs_give_the_same_loop():
    controller = dd.DataDrivenOCOController(BEHAVIOR, limits=dd.Limits((-1, 1)), replan=True)
    controller.reset(0)
    cost = smooth_cost("quadratic") + dd.Tariff({"u[0]": 0.3}, {"u[0]": -0.3})
    u, y = run(PLANT, copy.copy(controller), [cost] * 20)
    given = np.vstack([y, np.full((2, 20), 0.5)])
    in_block = control.input_output_response(controller.to_iosys(cost), np.arange(20), given)
    assert in_block.outputs == pytest.approx(u, abs=1e-6)
    previewed = dd.closed_loop_response(PLANT, controller, [cost] * 20, preview=True)
    assert previewed.inputs == pytest.approx(u, abs=1e-6)


def test_a_value_is_the_sum_of_its_parts():
    size = dd.Tariff({"u[0]": 2.0}, {"u[0]": -2.0}, threshold={"u[0]": 1.0}, peak={"u[0]": 9.0})
    cost = dd.QuadraticCost(output_target=1.0) + size + dd.Tariff({"y[0]": 0.5})
    assert cost.value([-2.0], [3.0]) == pytest.approx(2 + 6 + 1.5)
    assert cost.gradient([-2.0], [3.0]) == pytest.approx([-2, 2.5])


@pytest.mark.parametrize(
    ("cost", "preview", "message"),
    [
        (lambda: dd.Tariff({"u[0]": 1}, {"u[0]": 2}), None, "not convex"),
        (lambda: dd.Tariff({"u[0]": np.nan}), None, "finite number"),
        (lambda: dd.Tariff([1, 2]), None, "dict by label"),
        (lambda: dd.Tariff({"grid": 1}), None, "names 'grid'"),
        (lambda: dd.Tariff({}, peak={"u[0]": -1}), None, "negative"),
        (lambda: dd.Tariff({"u[0]": 1}) + dd.Tariff({"u[0]": 1}), None, "Both tariffs"),
        (lambda: dd.Tariff({"u[0]": 1}), None, "no minimum"),
        (lambda: dd.Tariff({"u[0]": 1}, {"u[0]": -1}), {"buy": {"u[0]": [1, -2]}}, "not convex"),
        (lambda: smooth_cost("quadratic"), {"buy": {"u[0]": [1, 2]}}, "a Tariff's"),
    ],
)
def test_a_bad_tariff_is_refused_and_changes_nothing(cost, preview, message):
    controller = dd.DataDrivenOCOController(BEHAVIOR)
    before = controller.snapshot.state.vector
    with pytest.raises(ValueError, match=message):
        controller.step([0.1, 0.1], cost(), preview=preview and dd.Preview(**preview))
    assert np.array_equal(controller.snapshot.state.vector, before)


def test_what_cannot_take_a_tariff_says_so(tmp_path):
    controller = dd.DataDrivenOCOController(BEHAVIOR, limits=dd.Limits((-1, 1)))
    tariff = dd.Tariff({"u[0]": 1}, {"u[0]": -1})
    with pytest.raises(ValueError, match="both its limits"):
        dd.DataDrivenOCOController(BEHAVIOR).generate_c(tmp_path, tariff)
    with pytest.raises(ValueError, match="no linear form"):
        controller.to_statespace(tariff)
    with pytest.raises(ValueError, match="pinv"):
        dd.DataDrivenOCOController(BEHAVIOR, solver="pinv").step([0, 0], tariff)


@pytest.mark.parametrize("kinked", [True, False])
def test_a_kink_in_a_casadi_cost_is_named_but_a_huber_cost_is_not(kinked, recwarn):
    u, y = casadi.SX.sym("u", 3), casadi.SX.sym("y", 2)
    huber = casadi.if_else(casadi.fabs(u) < 0.1, 5 * u**2, casadi.fabs(u) - 0.05)
    size = casadi.norm_1(u) if kinked else casadi.sum1(huber)
    cost = dd.CasadiCost(casadi.Function("cost", [u, y], [casadi.sumsqr(y - 1) + 0.3 * size]))
    dd.DataDrivenOCOController(BEHAVIOR, limits=dd.Limits((-2, 2))).step([0, 0], cost)
    assert any("Tariff" in str(one.message) for one in recwarn) == kinked


def test_a_profit_that_is_not_convex_settles_at_a_local_optimum():
    gain = np.array([[0.001, 0.02], [0.2, 1.0]])
    plant = control.ss(0.85 * np.eye(2), 0.15 * gain, np.eye(2), 0, 1.0)
    record = dd.collect(plant, 100, amplitude=[20, 4], seed=0)
    limits = dd.Limits(([-40, -12], [60, 10]), outputs={"y[1]": (None, 9)})
    controller = dd.DataDrivenOCOController(record, limits=limits, replan=True)
    controller.reset(0)
    u, y = casadi.SX.sym("u", 2), casadi.SX.sym("y", 2)
    loss = dd.CasadiCost(casadi.Function("loss", [u, y], [-(70 + u[0]) * (0.1 + y[0])]))
    inputs = run(plant, controller, [loss] * 200)[0]
    nearby = minimize(
        lambda v: loss.value(v, gain @ v), inputs[:, -1], method="SLSQP",
        bounds=[(-40, 60), (-12, 10)], constraints=LinearConstraint(gain[1], ub=9),
    ).x  # fmt: skip
    assert inputs[:, -2:].T == pytest.approx(np.array([nearby] * 2), abs=0.1)


@pytest.mark.parametrize("controlled", [[], None])
def test_a_price_takes_a_plant_of_several_lags_to_its_limit(controlled):
    plant = control.tf(1, [30, 1]) ** 2 * control.tf(1, [10, 1])
    behavior = dd.Behavior(dd.collect(plant.sample(1.0), 1200, hold=30, noise=0.002, seed=0))
    limits = dd.Limits((0, 10), outputs=(2, None))
    controller = dd.DataDrivenOCOController(behavior, limits=limits, controlled=controlled)
    run = dd.closed_loop_response(plant, controller, dd.Tariff({"u[0]": 1.0}), 900)
    assert run.u[0, -300:].mean() == pytest.approx(2, rel=0.01)
