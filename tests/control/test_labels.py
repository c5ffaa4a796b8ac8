"""Values are matched to signals by label, and what is ambiguous or unused is said."""

import numpy as np
import pandas as pd
import pytest

import ddoco_control as dd
from tests.support.helpers import random_plant


def in_reverse(kind, labels, values):
    return kind(dict(zip(labels[::-1], values[::-1], strict=True)))


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_another_order_gives_the_same_inputs(heater_behavior, kind):
    def inputs(Q, T):
        limits = dd.Limits((Q([0, 10]), Q([80, 60])), Q([30, 20]), (None, T([70, 50])))
        controller = dd.DataDrivenOCOController(heater_behavior, limits=limits, fallback=Q([0, 10]))
        controller.reset(Q([20, 40]))
        cost = dd.QuadraticCost(
            output_target=T([40, 34]), output_weight=T([1, 3]), input_price=Q([0.1, 0])
        )
        steps = [controller.step(T([35 + t / 9, 34]), cost) for t in range(9)]
        return np.array([*steps, controller.step(T([36, 34]), cost, applied=Q([5, 50]))])

    by_label = inputs(
        lambda values: in_reverse(kind, ["Q1", "Q2"], values),
        lambda values: in_reverse(kind, ["T1", "T2"], values),
    )
    assert by_label == pytest.approx(inputs(np.array, np.array), abs=1e-9)


def test_a_dict_of_pairs_leaves_the_others_free_and_an_unknown_label_is_refused(heater_behavior):
    controller = dd.DataDrivenOCOController(heater_behavior, limits=dd.Limits({"Q2": (0, 20)}))
    assert np.array(controller.limits.inputs).tolist() == [[-np.inf, 0], [np.inf, 20]]
    with pytest.raises(ValueError, match="'T3'"):
        controller.step({"T1": 30, "T3": 30}, dd.QuadraticCost())
    with pytest.raises(ValueError, match="'T3'"):
        controller.step([30, 30], dd.QuadraticCost(output_target={"T1": 30, "T3": 30}))


def test_two_pairs_keep_their_meaning_with_a_warning_and_three_are_taken(heater_behavior):
    with pytest.warns(dd.DesignWarning, match="low"):
        limits = dd.Limits(inputs=[(0, 20), (30, 100)])
        controller = dd.DataDrivenOCOController(heater_behavior, limits=limits)
    assert np.array(controller.limits.inputs).tolist() == [[0, 20], [30, 100]]
    record = dd.collect(random_plant(0, 2, 3, 1), 200, seed=0)
    controller = dd.DataDrivenOCOController(record, limits=dd.Limits([(0, 1), (-2, 3), (-4, 5)]))
    assert np.array(controller.limits.inputs).tolist() == [[0, -2, -4], [1, 3, 5]]


def test_weights_beside_replan_are_not_ignored_in_silence():
    record = dd.collect(random_plant(0), 200, seed=0)
    with pytest.warns(dd.DesignWarning, match="`weights`"):
        dd.DataDrivenOCOController(record, weights=dd.Weights(1, 2, 3), replan=True)


def test_a_what_if_run_is_in_the_users_units(heater_behavior):
    controller = dd.DataDrivenOCOController(heater_behavior, limits=dd.Limits((0, 100)))
    cost = dd.QuadraticCost(output_target=[45, 35])
    run = dd.closed_loop_response(heater_behavior, controller, cost, 400)
    assert run.outputs[:, 0] == pytest.approx(heater_behavior.manifold.operating_point.outputs)
    true = np.linalg.solve(dd.plants.heater_board().dcgain(), [45 - 21, 35 - 21])
    assert np.array(run.inputs[:, -1]) == pytest.approx(true, abs=1.5)
