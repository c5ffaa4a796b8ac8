"""Constraints that are CasADi functions, against SLSQP on the true plant."""

import pickle

import casadi
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, minimize

import ddoco_control as dd
from ddoco_control._numerics.qp import Solver
from tests.control.test_constraints import BEHAVIOR, COST, OPTIONS, PLANT, designed
from tests.support.helpers import gain_of, run

U = casadi.SX.sym("u", 3)
Y = casadi.SX.sym("y", 2)
GAIN = gain_of(PLANT)
PRICES = dd.Tariff({"u[0]": -1.0, "u[1]": -0.5, "u[2]": 0.3}, {"u[2]": -0.3})


def function(*entries):
    return casadi.Function("g", [U, Y], [casadi.vertcat(*entries)])


RATING = function(U[0] ** 2 + U[1] ** 2 - 0.25)
FORMS = {
    "rating": RATING,
    "norm": function(casadi.norm_2(U) - 0.4),
    "outputs": function(casadi.sumsqr(Y) - 0.04),
    "two entries": function(casadi.exp(U[0]) + U[1] - 1.3, casadi.sumsqr(Y) + U[2] ** 2 - 0.2),
}


def best(cost, g):
    found = minimize(
        lambda u: cost.value(u, GAIN @ u), np.full(3, 0.01), method="SLSQP", bounds=[(-1, 1)] * 3,
        constraints=NonlinearConstraint(lambda u: g(u, GAIN @ u).full().ravel(), -np.inf, 0),
        options={"ftol": 1e-14},
    )  # fmt: skip
    return found.x


@pytest.mark.parametrize("options", [{}, OPTIONS])
@pytest.mark.parametrize("form", FORMS)
def test_the_loop_settles_at_the_true_optimum(form, options):
    g = FORMS[form]
    limits = dd.Limits((-1, 1), constraints={"own": g})
    controller = designed(limits, **options)
    u, y = run(PLANT, controller, [COST] * 60)
    assert u[:, -1] == pytest.approx(best(COST, g), abs=5e-3)
    assert BEHAVIOR.manifold.optimum(COST, limits=limits).inputs == pytest.approx(
        best(COST, g), abs=1e-3
    )
    assert g(u, y).full().max() <= (0 if form in ("rating", "norm") else 2e-3)
    assert ("own", "high") in controller.active_limits
    assert controller.solver_failures == 0


def test_prices_alone_stop_on_a_circle_with_no_other_limit():
    controller = designed(dd.Limits(constraints={"rating": RATING}), **OPTIONS)
    u, _ = run(PLANT, controller, [PRICES] * 10)
    assert u[:, -1] == pytest.approx(np.array([1, 0.5, 0]) * 0.5 / 1.25**0.5, abs=5e-3)
    with pytest.raises(ValueError, match="no minimum"):
        controller.step([0, 0], dd.Tariff({"u[2]": 1.0}))


def test_a_rating_holds_under_noise_and_when_the_plan_fails(monkeypatch):
    limits = dd.Limits((-1, 1), 0.3, constraints={"rating": RATING})
    controller = designed(limits, solver="numpy", **OPTIONS)
    noise = 0.3 * np.random.default_rng(0).normal(size=(2, 30))
    u, y = run(PLANT, controller, [COST] * 30, noise=noise)
    assert -1e-3 < RATING(u, y).full().max() <= 0

    def broken(self, rows, low, high):
        raise RuntimeError

    monkeypatch.setattr(Solver, "solve", broken)
    with pytest.warns(dd.DesignWarning, match="solver failed"):
        u, y = run(PLANT, controller, [COST] * 10, noise=noise)
    assert RATING(u, y).full().max() <= 0


@pytest.mark.parametrize("first", ["ball", "y[0]"])
def test_it_gives_way_by_its_rank(first):
    limits = dd.Limits(
        (-5, 5), outputs={"y[0]": (0.3, None)}, ranks={first: 1},
        constraints={"ball": FORMS["outputs"]},
    )  # fmt: skip
    controller = designed(limits, **OPTIONS)
    _, y = run(PLANT, controller, [COST] * 60)
    assert y[0, -1] == pytest.approx(0.2 if first == "ball" else 0.3, abs=5e-3)
    assert ({"ball", "y[0]"} - {first}) <= dict(controller.broken_limits).keys()


def test_a_saved_one_goes_on_and_a_simulation_counts_it(tmp_path):
    controller = designed(dd.Limits((-1, 1), constraints={"own": FORMS["two entries"]}), **OPTIONS)
    controller.save(tmp_path / "saved")
    loops = [
        controller,
        dd.load_controller(tmp_path / "saved"),
        pickle.loads(pickle.dumps(controller)),
    ]
    runs = [dd.closed_loop_response(PLANT, one, [COST] * 8) for one in loops]
    assert runs[1].inputs == pytest.approx(runs[0].inputs, abs=1e-9)
    assert runs[2].inputs == pytest.approx(runs[0].inputs, abs=1e-9)
    assert runs[0].optimal_inputs[:, -1] == pytest.approx(
        best(COST, FORMS["two entries"]), abs=1e-3
    )
    with pytest.raises(ValueError, match="'own' is a CasADi function.*LinearConstraint"):
        controller.generate_c(tmp_path, COST)


def test_one_can_be_set_in_service():
    controller = designed(dd.Limits((-1, 1)), **OPTIONS)
    run(PLANT, controller, [COST] * 20)
    controller.set_limits(dd.Limits((-1, 1), constraints={"rating": RATING}))
    u, y = run(PLANT, controller, [COST] * 5)
    before, *after = RATING(u, y).full().ravel()
    assert max(after) <= 0 < before


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({"ring": function(0.25 - U[0] ** 2)}, "'ring' is not convex"),
        ({"odd": casadi.Function("g", [U], [U[0]])}, "'odd' must be a function of `u`"),
        ({"none": function(U[0] ** 2 + 1)}, "keeps 'none'"),
        ({"a": RATING, "b": ({"u[2]": 1}, 0, 1), "c": ({"u[0]": 1}, 0.6, None)}, "keeps 'a', 'c'"),
        ({"a": FORMS["outputs"], "b": ({"y[0]": 1}, 0.3, None)}, "no steady state"),
    ],
)
def test_what_cannot_be_kept_is_refused_by_name(constraints, message):
    with pytest.raises(ValueError, match=message):
        designed(dd.Limits((-5, 5), constraints=constraints))
