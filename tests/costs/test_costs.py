import math
import pickle

import casadi
import numpy as np
import pytest

import ddoco_control as dd
from tests.support.helpers import best_input, gain_of, random_plant, run

PLANT = random_plant(5, 3, 2, 2)
BEHAVIOR = dd.Behavior(dd.collect(PLANT, 200, seed=0))
U, Y = np.array([1.0, -2.0]), np.array([0.5, 3.0])


def symbolic(value_of, kind=casadi.SX, parameters=None):
    symbols = [kind.sym(name, 2) for name in "uyp"[: 2 if parameters is None else 3]]
    return dd.CasadiCost(casadi.Function("cost", symbols, [value_of(*symbols)]), parameters)


class LogCosh:
    """Flat far from its minimum, where a plain Newton step flies off."""

    def value(self, u, y):
        return np.logaddexp(y - 20, 20 - y).sum() + 1e-4 * u @ u

    def gradient(self, u, y):
        return [*2e-4 * u, *np.tanh(y - 20)]


@pytest.mark.parametrize("weight", [2.0, [2.0, 0.5], [[2.0, 0.3], [0.3, 0.5]]])
def test_the_quadratic_cost_is_its_formula(weight):
    W = np.array(weight) if np.ndim(weight) == 2 else weight * np.eye(2)
    cost = dd.QuadraticCost(
        output_weight=weight, input_weight=3, output_target=[1, 2], input_target=0.5, input_price=4
    )
    assert cost.value(U, Y) == pytest.approx(
        (Y - [1, 2]) @ W @ (Y - [1, 2]) / 2 + 1.5 * np.sum((U - 0.5) ** 2) + 4 * U.sum()
    )
    assert cost.gradient(U, Y) == pytest.approx(np.append(3 * (U - 0.5) + 4, W @ (Y - [1, 2])))


def test_the_quadratic_cost_is_immutable():
    target = np.array([1.0, 2.0])
    cost = dd.QuadraticCost(output_target=target)
    target[0] = 9
    assert pickle.loads(pickle.dumps(cost)).output_target.tolist() == [1, 2]
    with pytest.raises(AttributeError):
        cost.output_target = target
    with pytest.raises(ValueError, match="read-only"):
        cost.output_target[0] = 9


@pytest.mark.parametrize(
    "options, message",
    [
        ({"output_weight": -1.0}, "not convex"),
        ({"input_weight": [[1, 2], [2, 1]]}, "not convex"),
        ({"output_target": [1, np.nan]}, "finite"),
        ({"output_target": [1, 2, 3]}, "`output_target` is for 3 signals, but there are 2 outputs"),
        ({"input_weight": [1.0]}, "`input_weight` is for 1 signals"),
    ],
)
def test_a_bad_quadratic_cost(options, message):
    with pytest.raises(ValueError, match=message):
        dd.QuadraticCost(**options).value(U, Y)


@pytest.mark.parametrize("kind", [casadi.SX, casadi.MX])
def test_a_casadi_cost_at_other_parameters(kind):
    cost = symbolic(lambda u, y, p: p[0] * casadi.sumsqr(u) + casadi.exp(p[1] * y[0]), kind, [1, 0])
    other = pickle.loads(pickle.dumps(cost.at([3, 2])))
    assert (cost.value(U, Y), other.value(U, Y)) == pytest.approx((6, 15 + np.e))
    assert other.gradient(U, Y) == pytest.approx([6, -12, 2 * np.e, 0])
    with pytest.raises(ValueError, match="takes 2 parameters, but 1"):
        cost.at(1.0)
    with pytest.raises(ValueError, match="no values"):
        dd.CasadiCost(cost.function).value(U, Y)


COSTS = {
    "economic": dd.QuadraticCost(
        output_target=2, input_weight=0.2, input_target=-1, input_price=[0.5, 0.1]
    ),
    "quartic": symbolic(lambda u, y: casadi.sum1((y - 2) ** 4) + casadi.sumsqr(u) / 10),
    "exponential": symbolic(lambda u, y: casadi.sum1(casadi.exp(3 - y)) + casadi.sumsqr(u)),
    "huber": symbolic(
        lambda u, y: casadi.sum1(
            casadi.if_else(casadi.fabs(y - 5) < 1, (y - 5) ** 2 / 2, casadi.fabs(y - 5) - 0.5)
        )
    ),
    "comfort band": symbolic(
        lambda u, y: casadi.sumsqr(casadi.fmax(2 - y, 0)) + casadi.sumsqr(u) / 10
    ),
    "the user's own": LogCosh(),
}


@pytest.mark.parametrize("replan", [False, True])
@pytest.mark.parametrize("limit", [np.inf, 0.7])
@pytest.mark.parametrize("name", COSTS)
def test_the_loop_finds_the_optimum_of_any_convex_cost(name, limit, replan):
    controller = dd.DataDrivenOCOController(
        BEHAVIOR, replan=replan, limits=dd.Limits(inputs=(-limit, limit))
    )
    inputs, _ = run(PLANT, controller, [COSTS[name]] * 200)
    best = best_input(gain_of(PLANT), COSTS[name], (-limit, limit))
    assert inputs[:, -1] == pytest.approx(best, abs=1e-5 if limit == np.inf else 1e-3)


def test_a_cost_that_the_user_changes_in_place_is_followed():
    class Tracking:
        weight, target = 1.0, 1.0

        def value(self, u, y):
            return self.weight * np.sum((y - self.target) ** 2)

        def gradient(self, u, y):
            return np.append(0 * u, 2 * self.weight * (y - self.target))

    controller, cost = dd.DataDrivenOCOController(BEHAVIOR), Tracking()
    controller.step(Y, cost)
    cost.weight, cost.target = 100.0, -3.0
    controller.step(Y, cost)
    assert controller.target.outputs == pytest.approx(-3)


def test_a_trial_step_outside_the_costs_domain_is_halved():
    class Barrier:
        def value(self, u, y):
            return sum(20 * x - math.log(1 + x) for x in u)

        def gradient(self, u, y):
            return np.append(20 - 1 / (1 + u), 0 * y)

    assert run(PLANT, dd.DataDrivenOCOController(BEHAVIOR), [Barrier()] * 40)[0][
        :, -1
    ] == pytest.approx(-0.95)


def test_a_price_with_no_weight_needs_limits():
    cost = dd.QuadraticCost(output_weight=[1, 0], output_target=0.2, input_price=[1.0, 2.0])
    with pytest.raises(ValueError, match="no minimum"):
        dd.DataDrivenOCOController(BEHAVIOR).step(Y, cost)
    inputs, _ = run(
        PLANT, dd.DataDrivenOCOController(BEHAVIOR, limits=dd.Limits((-1, 1))), [cost] * 150
    )
    assert inputs[:, -1] == pytest.approx(best_input(gain_of(PLANT), cost, (-1, 1)), abs=1e-3)
