import copy

import casadi
import control
import numpy as np
import pytest

import ddoco_control as dd
from ddoco_control._costs.outlook import Reader
from examples import house
from studies import service as service_studies
from tests.support.helpers import gain_of, random_plant, with_load, with_noise

PLANT = random_plant(1, 3, 3, 2, radius=0.7)
EXACT = dd.Behavior(with_load(dd.collect(PLANT, 400, seed=0)))
NOISY = dd.Behavior(with_load(with_noise(dd.collect(PLANT, 800, seed=0), 0.01)))
COST = dd.QuadraticCost(output_target=[0.5, -0.5], input_weight=0.2)
LIMITS = dd.Limits((-1, 1), 0.4, (-3, 3))


def loop(controller, steps, preview=lambda t: None, cost=COST, weather=0.2):
    x, log = np.zeros(3), []
    for t in range(steps):
        y, u = PLANT.C @ x, controller.input
        x = PLANT.A @ x + PLANT.B @ [*u, weather]
        controller.step(y, cost, disturbance=weather, preview=preview(t))
        log.append([*u, *y])
    return np.transpose(log)


def test_the_house_pays_little_more_than_foresight_does():
    found = service_studies.heating(1)
    assert found["bill"] <= 1.05 and found["outside the band"] <= 0.2


def test_a_known_step_on_a_plant_with_dead_time():
    assert service_studies.known_step()["ratio"] <= 0.5


@pytest.mark.parametrize("solver", [None, "casadi"])
def test_the_plan_is_the_optimum_of_the_previewed_cost(solver):
    """Against least squares on the true model, with the same end."""
    depth, random = 13, np.random.default_rng(0)
    targets, wanted, prices = (random.normal(size=(2, depth)) for _ in range(3))
    weather, weights = random.normal(size=depth), np.repeat([0.2, 1.0], 2)
    controller = dd.DataDrivenOCOController(
        EXACT, horizon=depth - 1, move_weight=0.3, solver=solver
    )
    preview = dd.Preview(
        output_target=targets, input_target=wanted, input_price=prices, disturbances=weather
    )
    controller.step([0, 0], COST, disturbance=0, preview=preview)

    def signals(u):
        found = control.forced_response(
            PLANT, np.arange(depth), np.vstack([u.reshape(2, depth), weather])
        )
        return np.vstack([found.u[:2], found.y]), np.append(found.x[:, -1], found.u[:2, -1])

    def residual(u):
        z, _ = signals(u)
        moves = np.sqrt(0.3) * np.diff(z[:2], prepend=0)
        return np.append(
            np.sqrt(weights)[:, None] * (z - np.vstack([wanted - prices / 0.2, targets])), moves
        )

    last = dd.QuadraticCost(
        output_target=targets[:, -1],
        input_weight=0.2,
        input_target=wanted[:, -1],
        input_price=prices[:, -1],
    )
    rest = EXACT.manifold.optimum(last, disturbance=weather[-1]).inputs
    end = np.append(np.linalg.solve(np.eye(3) - PLANT.A, PLANT.B @ [*rest, weather[-1]]), rest)
    zero, units = np.zeros(2 * depth), np.eye(2 * depth)
    J, E = (
        np.transpose([f(u) - f(zero) for u in units]) for f in (residual, lambda u: signals(u)[1])
    )
    system = np.block([[J.T @ J, E.T], [E, np.zeros((5, 5))]])
    best = np.linalg.solve(system, np.append(-J.T @ residual(zero), end - signals(zero)[1]))[
        : 2 * depth
    ]
    plan = controller.plan
    assert np.vstack([plan.inputs, plan.outputs]) == pytest.approx(signals(best)[0], abs=1e-6)
    assert plan.disturbances[0] == pytest.approx(weather) and len(plan.plot().axes) == 5


@pytest.mark.parametrize(
    "behavior, options", [(EXACT, {}), (NOISY, {"limits": LIMITS})], ids=["paper", "tuned"]
)
def test_a_preview_equal_to_the_present_changes_nothing(behavior, options):
    controller = dd.DataDrivenOCOController(behavior, **options)
    same = dd.Preview(
        output_target=[[0.5] * 99, [-0.5] * 99],
        input_price=0,
        disturbances=[0.2],
        output_limits=controller.limits and (-3, 3),
    )
    plain, *others = (
        loop(copy.copy(controller), 30, lambda t, p=p: p)
        for p in (None, same, dd.Preview(), dd.Preview(costs=[COST]))
    )
    assert all(np.array_equal(plain, other) for other in others)


@pytest.mark.parametrize("behavior", [EXACT, NOISY], ids=["paper", "tuned"])
def test_a_wrong_forecast_costs_no_limit_and_no_offset(behavior):
    controller, random = (
        dd.DataDrivenOCOController(behavior, limits=LIMITS, horizon=12),
        np.random.default_rng(0),
    )

    def preview(t):
        wild = {name: 30 * random.normal(size=(2, 9)) for name in ("output_target", "input_price")}
        return dd.Preview(disturbances=[0.7, 0.7], **wild if t < 40 else {})

    right, wrong = loop(copy.copy(controller), 1500), loop(controller, 1500, preview)
    assert np.abs(wrong[:2]).max() <= 1 and np.abs(np.diff(wrong[:2])).max() <= 0.4 + 1e-12
    assert wrong[:, -1] == pytest.approx(right[:, -1], abs=1e-5) and controller.solver_failures == 0


@pytest.mark.parametrize("limits", [None, dd.Limits((-9, 9), 1, (-3, 3))])
def test_an_output_limit_is_met_by_the_time_that_it_starts(limits):
    controller = dd.DataDrivenOCOController(EXACT, horizon=12, limits=limits)
    floor = np.where(np.arange(80) >= 30, [[1.0], [-3]], -3)
    outputs = loop(
        controller, 60, lambda t: dd.Preview(output_limits=(floor[:, t + 1 : t + 14], None))
    )[2]
    assert outputs[30:].min() > 1 - 1e-6 and outputs[15] < 0.6


def test_a_casadi_cost_takes_its_parameters_over_time_and_weights_may_change():
    u, y, p = casadi.SX.sym("u", 2), casadi.SX.sym("y", 2), casadi.SX.sym("p", 2)
    cost = dd.CasadiCost(
        casadi.Function(
            "cost", [u, y, p], [(casadi.sumsqr(y - p[0]) + p[1] * casadi.sumsqr(u)) / 2]
        )
    )
    values = np.array([np.arange(10) > 4, 0.1 + np.arange(10) % 3])
    plain = [dd.QuadraticCost(output_target=r, input_weight=w) for r, w in values.T]
    inputs = [
        dd.DataDrivenOCOController(EXACT, horizon=12).step(
            [0, 0], now, disturbance=0, preview=preview
        )
        for now, preview in (
            (cost.at([0, 1]), dd.Preview(parameters=values)),
            (COST, dd.Preview(costs=plain)),
        )
    ]
    assert inputs[0] == pytest.approx(inputs[1], abs=1e-9) and np.abs(inputs[0]).max() > 1e-4


def test_a_long_preview_is_cut_and_told_once():
    controller = dd.DataDrivenOCOController(EXACT, horizon=8)
    with pytest.warns(
        dd.DesignWarning, match="`disturbances` still changes after the horizon"
    ) as caught:
        long = loop(copy.copy(controller), 5, lambda t: dd.Preview(disturbances=np.arange(30) / 30))
    assert len(caught) == 1
    assert np.array_equal(
        long, loop(controller, 5, lambda t: dd.Preview(disturbances=np.arange(9) / 30))
    )


@pytest.mark.parametrize(
    "series, message",
    [
        ({"output_target": np.zeros((9, 2))}, "`output_target` has shape"),
        ({"input_price": [[0, np.nan], [0, 0]]}, "`input_price` holds NaN"),
        ({"disturbances": np.zeros((2, 4))}, "`disturbances` has shape"),
        ({"disturbances": []}, "`disturbances` has shape"),
        ({"output_limits": (2, 1)}, "low above a high"),
        ({"output_limits": 3}, "pair"),
        ({"parameters": [1, 2]}, "does not suit a QuadraticCost"),
        ({"costs": [3]}, "not a cost"),
    ],
)
def test_a_bad_preview_is_refused_by_name_and_harms_nothing(series, message):
    controller = dd.DataDrivenOCOController(EXACT, feedback=0.1)
    loop(controller, 5)
    twin = copy.copy(controller)
    with pytest.raises(ValueError, match=message):
        controller.step([1, 1], COST, disturbance=0, preview=dd.Preview(**series))
    assert np.array_equal(loop(controller, 5), loop(twin, 5))


def test_a_simulation_previews_its_own_costs_and_disturbances():
    controller = dd.DataDrivenOCOController(EXACT, replan=True, horizon=12)
    costs = [
        dd.QuadraticCost(output_target=gain_of(PLANT)[:, 0] * (t > 20), input_weight=0.01)
        for t in range(80)
    ]
    blind, seeing = (
        dd.closed_loop_response(
            PLANT, controller, costs, disturbances=np.arange(80) > 50, preview=p
        ).costs.sum()
        for p in (False, True)
    )
    assert seeing < 0.7 * blind


def test_a_horizon_that_was_not_stated_grows_to_see_a_preview(tmp_path):
    stated = house.design()
    controller = dd.DataDrivenOCOController(stated.behavior, limits=stated.limits)
    short, prices = controller.horizon, dd.Preview(input_price=house.PRICES[: house.DAY])
    with pytest.raises(ValueError, match="does not suit"):
        controller.step(20, OwnCost(), disturbance=4, preview=prices)
    assert controller.horizon == short < house.DAY / 2
    heat, indoors = house.run(controller)
    assert controller.horizon == house.DAY - 1
    assert house.bill(heat) < 1.02 * house.foresight() and indoors.min() > house.BAND[0] - 0.1
    controller.save(tmp_path / "saved")
    known = {"disturbance": 4, "preview": prices}
    loaded = dd.load_controller(tmp_path / "saved").step(20, dd.QuadraticCost(), **known)
    assert loaded == pytest.approx(controller.step(20, dd.QuadraticCost(), **known))


class OwnCost:
    def value(self, u, y):
        return float(y @ y)

    def gradient(self, u, y):
        return np.append(0 * u, 2 * y)


def _changing_series(t):
    ticks = t + np.arange(12.0)
    wave = np.array([np.sin(ticks / 3), np.cos(ticks / 4)])
    return {
        "output_target": wave,
        "input_target": 0.1 * wave[::-1],
        "input_price": 0.05 * wave[:, :5],
        "disturbances": 0.2 + 0.1 * wave[0],
        "output_limits": (-1 + 0.2 * wave, 1 + 0.2 * wave),
    }


@pytest.mark.parametrize("behavior", [EXACT, NOISY], ids=["exact", "noisy"])
@pytest.mark.parametrize("names", [[name] for name in _changing_series(0)] + [_changing_series(0)])
def test_the_kernel_reads_a_preview_in_place_as_numpy_reads_it(behavior, names, monkeypatch):
    def preview(t):  # with a stretch that changes nothing, and one with no preview
        given = {name: _changing_series(t)[name] for name in names}
        return None if 20 <= t < 23 else dd.Preview(**({} if 12 <= t < 15 else given))

    kernel, plain = (
        dd.DataDrivenOCOController(behavior, horizon=11, replan=True, limits=LIMITS, solver=solver)
        for solver in ("compiled", "casadi")
    )
    expected, read = loop(plain, 40, preview), []
    outlook = Reader.outlook
    monkeypatch.setattr(Reader, "outlook", lambda *given: read.append(1) or outlook(*given))
    assert loop(kernel, 40, preview) == pytest.approx(expected, abs=1e-6)
    assert len(read) <= 3
    with pytest.raises(ValueError, match="low above a high"):
        loop(kernel, 1, lambda t: dd.Preview(output_limits=(np.ones((2, 3)), np.zeros((2, 3)))))
