"""Constraints that couple signals, against SciPy on the true plant."""

import copy
import pickle

import casadi
import control
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

import ddoco_control as dd
from ddoco_control._numerics.qp import Solver
from tests.export.test_c_code import Compiled
from tests.support.helpers import gain_of, random_plant, run, with_load
from tests.support.tools import need

PLANT = random_plant(3, states=3, inputs=3, outputs=2)
BEHAVIOR = dd.Behavior(dd.collect(PLANT, 300, seed=0))
SUPPLY = {"supply": ({"u[0]": 1, "u[1]": 1, "u[2]": 1}, None, 0.2)}
OPTIONS = {"replan": True, "peak_sensitivity": 1.6}
COST = dd.QuadraticCost(output_target=[1, -1], input_target=1.0, input_weight=2.0)
COSTS = [COST] * 60


def designed(limits, source=BEHAVIOR, **options):
    controller = dd.DataDrivenOCOController(source, limits=limits, **options)
    controller.reset(0)
    return controller


def best(plant, cost, rows, low, high):
    gain = gain_of(plant)
    on_inputs = LinearConstraint(rows @ np.vstack([np.eye(3), gain]), low, high)
    return minimize(
        lambda u: cost.value(u, gain @ u), np.zeros(3), method="SLSQP", bounds=[(-1, 1)] * 3,
        constraints=on_inputs, options={"ftol": 1e-14},
    ).x  # fmt: skip


@pytest.mark.parametrize("solver", ["compiled", "numpy"])
@pytest.mark.parametrize("options", [{}, OPTIONS])
@pytest.mark.parametrize("form", ["inputs", "equality", "mixed"])
@pytest.mark.parametrize("seed", range(2))
def test_the_loop_settles_at_the_true_optimum(seed, form, options, solver):
    plant = random_plant(seed, 3, 3, 2, feedthrough=bool(seed))
    rows = np.random.default_rng(seed).uniform(0.2, 1, (1 if form == "equality" else 2, 5))
    rows[:, 3:] *= form == "mixed"
    free = best(plant, COST, rows, -1e3, 1e3)
    values = rows @ np.append(free, gain_of(plant) @ free)
    side = values / 2 + np.zeros(len(rows))
    low = np.where((values < 0) | (form == "equality"), side, -np.inf)
    high = np.where((values > 0) | (form == "equality"), side, np.inf)
    limits = dd.Limits((-1, 1), constraints={"own": LinearConstraint(rows, low, high)})
    record = dd.collect(plant, 300, seed=0)
    controller = designed(limits, record, solver=solver, horizon=20, **options)
    u, _ = run(plant, controller, COSTS * 2)
    # The target keeps inside a one-sided limit by a thousandth of a standard deviation.
    spread = np.vstack([record.inputs, record.outputs]).std(axis=1)
    inset = 1e-3 * np.linalg.norm(rows * spread, axis=1) * (form != "equality")
    assert u[:, -1] == pytest.approx(best(plant, COST, rows, low + inset, high - inset), abs=3e-3)
    assert "own" in dict(controller.active_limits)
    assert controller.solver_failures == 0
    if form != "mixed":
        assert ((rows[:, :3] @ u).T <= high + 1e-9).all()
        assert ((rows[:, :3] @ u).T >= low - 1e-9).all()


@pytest.mark.parametrize("confidence", [None, 0.9])
def test_the_kernel_gives_what_numpy_gives_under_noise(confidence):
    both = SUPPLY | {"gap": ({"y[0]": 1, "y[1]": -1}, -0.5, 0.5)}
    limits = dd.Limits((-1, 1), 0.3, confidence=confidence, ranks={"gap": 1}, constraints=both)
    noise = 0.05 * np.random.default_rng(0).normal(size=(2, 60))
    loops = [designed(limits, solver=one, **OPTIONS) for one in ("compiled", "numpy")]
    ours, theirs = (run(PLANT, one, COSTS, noise=noise)[0] for one in loops)
    assert ours == pytest.approx(theirs, abs=1e-5)
    assert 0.19 < ours.sum(axis=0).max() <= 0.2 + 1e-9


@pytest.mark.parametrize(("precision", "error"), [("double", 1e-6), ("single", 5e-3)])
def test_generated_c_keeps_a_sum(tmp_path, precision, error):
    need("cc")
    controller = designed(dd.Limits((-1, 1), constraints=SUPPLY), **OPTIONS)
    compiled = Compiled(controller, COST, tmp_path, precision=precision)
    u, y = run(PLANT, controller, COSTS)
    for reading, following in zip(y.T, u.T[1:], strict=False):
        assert compiled.step(reading, [1, -1]) == 0
        assert compiled.input == pytest.approx(following, abs=error)
        assert compiled.input.sum() <= 0.2 + error / 100
    assert compiled.library.ddoco_active_limits(compiled.state.ctypes, 5) == 2
    start = np.ones(3, compiled.real)
    compiled.library.ddoco_reset(compiled.state.ctypes, start.ctypes, compiled.input.ctypes)
    assert compiled.input == pytest.approx(controller.reset(1.0), abs=error)
    assert compiled.input.sum() == pytest.approx(0.2, abs=error)


def test_a_sum_holds_when_every_qp_fails(monkeypatch):
    controller = designed(dd.Limits((-1, 1), constraints=SUPPLY), solver="numpy", **OPTIONS)
    monkeypatch.setattr(Solver, "solve", lambda _, rows, *__: (np.full(rows.shape[1], np.nan),) * 2)
    with pytest.warns(dd.DesignWarning):
        u, _ = run(
            PLANT, controller, COSTS[:20], noise=np.random.default_rng(0).normal(size=(2, 20))
        )
    assert controller.solver_failures > 0
    assert u.sum(axis=0).max() <= 0.2 + 1e-9


@pytest.mark.parametrize("solver", ["compiled", "numpy"])
def test_a_fallback_keeps_the_sum(solver):
    limits = dd.Limits((-1, 1), constraints=SUPPLY)
    controller = designed(limits, fallback=0.5, sensor_timeout=1, solver=solver)
    with pytest.warns(dd.DesignWarning):
        u = controller.step([np.nan, np.nan], COST)
    assert u.sum() == pytest.approx(0.2, abs=1e-9)


@pytest.mark.parametrize("solver", ["compiled", "numpy"])
def test_a_sum_that_is_set_in_service_is_reached_at_full_rate(solver):
    controller = designed(dd.Limits((-1, 1), 0.05), solver=solver, **OPTIONS)
    start = run(PLANT, controller, COSTS)[0][:, -1].sum()
    cap = {"supply": (SUPPLY["supply"][0], None, start - 0.5)}
    controller.set_limits(dd.Limits((-1, 1), 0.05, constraints=cap))
    u = np.array([controller.step(controller.plan.outputs[:, 0], COST) for _ in range(8)])
    assert u.sum(axis=1)[:3] == pytest.approx(start - 0.15 * np.arange(1, 4), abs=1e-3)
    assert u.sum(axis=1)[3:].max() <= start - 0.5 + 1e-9
    controller.set_limits(None)
    assert np.isfinite(controller.step([0, 0], COST)).all()


@pytest.mark.parametrize("solver", ["compiled", "numpy"])
def test_a_sum_may_hold_a_measured_disturbance(solver):
    record = with_load(dd.collect(PLANT, 300, seed=0))
    limits = dd.Limits((-2, 2), constraints={"feed": ({"u[0]": 1, "d[0]": 1}, None, 0.5)})
    controller = designed(limits, record, solver=solver, **OPTIONS)
    cost = dd.QuadraticCost(output_weight=0, input_target=1.0, input_weight=1.0)
    response = dd.closed_loop_response(PLANT, controller, cost, 60, disturbances=0.3)
    assert response.inputs[:, -1] == pytest.approx([0.2, 1.0], abs=3e-3)
    assert response.optimal_inputs[:, -1] == pytest.approx([0.2, 1.0], abs=1e-6)


def test_constraints_are_saved_and_reach_the_block(tmp_path):
    rows = {"array": LinearConstraint([[1, -1, 0, 0, 0], [0, 0, 0, 1, 1]], -0.1, [0.1, np.inf])}
    controller = designed(dd.Limits((-1, 1), constraints=SUPPLY | rows), **OPTIONS)
    controller.save(tmp_path / "saved")
    others = dd.load_controller(tmp_path / "saved"), pickle.loads(pickle.dumps(controller))
    block = controller.to_iosys(COST)
    u, y = run(PLANT, copy.copy(controller), COSTS)
    for other in others:
        assert other.limits.constraints["supply"] == SUPPLY["supply"]
        assert run(PLANT, other, COSTS)[0] == pytest.approx(u, abs=1e-9)
    given = np.vstack([y, np.outer([1, -1], np.ones(60))])
    assert control.input_output_response(block, np.arange(60), given).outputs == pytest.approx(
        u, abs=1e-5
    )
    assert "supply: -inf to 0.2" in repr(controller)


def test_the_report_and_the_plot_show_a_sum(tmp_path):
    controller = designed(dd.Limits((-1, 1), constraints={"<b>": SUPPLY["supply"]}), **OPTIONS)
    controller.save_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;: -inf to 0.2" in page and "A setpoint step, and" in page
    response = dd.closed_loop_response(PLANT, controller, COST, 30)
    (line,) = response.plot().lines.ravel()[-1]
    assert line.get_ydata() == pytest.approx(response.inputs.sum(axis=0))


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({"a": ({"u[0]": 1}, 1, 0)}, "'a' contradicts itself"),
        ({"a": ({"u[0]": 1, "u[1]": 1}, 3, None)} | SUPPLY, "keeps 'a': they contradict"),
        ({"a": ({"u[0]": 1, "u[1]": 1}, 1.5, None)} | SUPPLY, "keeps 'a', 'supply'"),
        ({"a": ({"y[0]": 1, "y[1]": 1}, 1e3, None)}, "'a' cannot rest"),
        ({"a": ({"fan": 1}, 0, 1)}, "names 'fan'"),
        ({"a": ({"u[0]": np.nan}, 0, 1)}, "finite number"),
        ({"a": ({"u[0]": 0}, 0, 1)}, "no input or output"),
        ({"u[0]": ({"u[0]": 1}, 0, 1)}, "no signal's label"),
        ({"a": LinearConstraint([[1, 1]], 0, 1)}, "each of the 5"),
        ({"a": LinearConstraint(np.ones((101, 5)), 0, 1)}, "at most 100"),
        ({"a": 3}, "must be a sum"),
        ([({"u[0]": 1}, 0, 1)], "dict by name"),
    ],
)
def test_bad_constraints_are_refused_by_name(constraints, message):
    with pytest.raises(ValueError, match=message):
        designed(dd.Limits((-1, 1), constraints=constraints))


def test_a_loop_that_cannot_keep_a_sum_says_so():
    with pytest.raises(ValueError, match="keeps `constraints`"):
        dd.GradientFlowController(
            BEHAVIOR, step_size=0.01, limits=dd.Limits((-1, 1), constraints=SUPPLY)
        )


@pytest.mark.parametrize("rates", [None, 0.2])
def test_previewed_input_limits_are_hard_and_are_met_in_time(rates):
    cap = np.where((np.arange(80) // 15) % 2, -0.3, 2.0) * np.ones((3, 1))
    runs = []
    for solver in "compiled", "numpy":
        controller = designed(dd.Limits((-1, 1), rates), solver=solver, horizon=12, **OPTIONS)
        x, inputs = np.zeros(3), [controller.input]
        for k in range(50):
            y, x = PLANT.C @ x, PLANT.A @ x + PLANT.B @ inputs[-1]
            preview = dd.Preview(input_limits=(None, cap[:, k + 1 : k + 12]))
            inputs.append(controller.step(y, COST, preview=preview))
        runs.append(np.transpose(inputs))
        assert (runs[-1] - np.minimum(cap[:, :51], 1)).max() <= 1e-9
        assert runs[-1].max() > 0.3
    assert runs[0] == pytest.approx(runs[1], abs=1e-5)


def _ball_and_budget(u, y):
    return [casadi.sum1(u**2) <= 0.25, casadi.sum2(u[0, :]) == 0.5, y[1, -1] >= -0.1]


@pytest.mark.parametrize("cost", [COST, COST + dd.Tariff({"u[1]": 0.2}, {"u[1]": -0.2})])
@pytest.mark.parametrize("limits", [None, dd.Limits((-1, 1), constraints=SUPPLY)])
def test_each_plan_keeps_the_users_own_constraints(limits, cost):
    controller = designed(limits, replan=True, plan_constraints=_ball_and_budget)
    x = np.zeros(3)
    for _ in range(4):
        y, x = PLANT.C @ x, PLANT.A @ x + PLANT.B @ controller.input
        controller.step(y, cost)
        u = controller.plan.inputs
        assert np.sum(u**2, axis=0).max() == pytest.approx(0.25, abs=1e-6)
        assert u[0].sum() == pytest.approx(0.5, abs=1e-6)
        assert control.forced_response(PLANT, U=u, X0=x).outputs[1, -1] >= -0.1 - 1e-6


def test_own_constraints_give_the_plan_of_the_same_limits():
    """The target lies within them, so only the way there is at stake."""
    cost = dd.QuadraticCost(output_target=gain_of(PLANT) @ [0.1, 0.1, 0.1], input_weight=1e-3)
    free = run(PLANT, designed(None, replan=True), [cost] * 20)[0]
    cap = (np.abs(free).max() + np.abs(free[:, -1]).max()) / 2
    limited = designed(dd.Limits((-cap, cap)), replan=True)
    own = designed(None, replan=True, plan_constraints=lambda u, _: [u <= cap, u >= -cap])
    ours, theirs = (run(PLANT, one, [cost] * 2)[0] for one in (own, limited))
    assert np.abs(ours - free[:, :2]).max() > 1e-3
    assert ours == pytest.approx(theirs, abs=1e-6)


def test_own_constraints_that_cannot_hold_or_be_saved_are_told(tmp_path):
    controller = designed(None, plan_constraints=lambda u, _: [u[0, 1] >= 1, u[0, 1] <= 0])
    with pytest.warns(dd.DesignWarning):
        controller.step([0, 0], COST)
    assert controller.solver_failures == 1
    with pytest.raises(ValueError, match="`plan_constraints` of your own"):
        controller.save(tmp_path / "saved")
    with pytest.raises(ValueError, match="list of comparisons"):
        designed(None, plan_constraints=lambda u, _: [u - 1])
