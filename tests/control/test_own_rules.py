"""The paper's step in the controller, with a part of one's own."""

import control
import numpy as np
import pytest

import ddoco_control as dd
from tests.support.helpers import random_plant, with_noise

PLANT = random_plant(0, 3, 2, 2, radius=0.8)
RECORD = dd.collect(PLANT, 150, seed=0)
PAPER = {"order": 3, "horizon": 6, "weights": dd.Weights()}
COST = dd.QuadraticCost(output_target=[1, -1], input_weight=0.2)


def inputs_of(**options):
    controller = dd.DataDrivenOCOController(RECORD, **PAPER, **options)
    return dd.closed_loop_response(PLANT, controller, COST, 40).inputs


def gradient_descent(z, cost):
    return z - 0.1 * cost.gradient(z[:2], z[2:])


def test_the_papers_rule_as_a_part_of_ones_own_is_algorithm_1():
    ours = inputs_of(step_size=0.1)
    assert np.abs(ours - inputs_of(gradient_step=gradient_descent)).max() < 1e-9 < ours.std()


def test_ones_own_target_is_kept_within_the_limits():
    limits = dd.Limits((-0.1, 0.1))
    controller = dd.DataDrivenOCOController(RECORD, gradient_step=lambda z, _: z + 5, limits=limits)
    controller.step([0, 0], COST)
    assert np.abs(controller.target.inputs).max() == pytest.approx(0.1, rel=1e-3)


def test_ones_own_part_is_refused_wherever_it_would_be_dropped(tmp_path):
    controller = dd.DataDrivenOCOController(RECORD, gradient_step=gradient_descent)
    for use in (
        lambda: controller.save(tmp_path / "saved"),
        lambda: controller.generate_c(tmp_path, COST),
        lambda: controller.generate_fmu(tmp_path / "unit.fmu", COST),
        lambda: dd.check_margins(controller, COST),
    ):
        with pytest.raises(ValueError, match="runs only in Python"):
            use()
    assert not list(tmp_path.iterdir())


def test_a_part_that_gives_nan_is_refused_and_changes_nothing():
    controller = dd.DataDrivenOCOController(RECORD, gradient_step=lambda z, _: np.nan * z)
    with pytest.raises(ValueError, match="the result of `gradient_step`"):
        controller.step([1, 1], COST)
    assert controller.history is None and not controller.noise_estimate.any()


def test_the_papers_options_never_bring_feedback_in_silence():
    tank = control.ss([[1.0, 0.2], [0, 0.6]], [[0.0], [1.0]], [[1.0, 0.0]], 0, 1.0)
    record = dd.collect(tank, 200, seed=0)
    options = {"order": 2, "horizon": 8, "step_size": 0.3, "weights": dd.Weights()}
    with pytest.raises(ValueError, match="integrating.*Algorithm 1 assumes a stable plant"):
        dd.DataDrivenOCOController(record, **options)
    with pytest.warns(dd.DesignWarning, match="feedback was added"):
        dd.DataDrivenOCOController(with_noise(record, 0.01), **options)
    assert dd.DataDrivenOCOController(record, peak_sensitivity=1.6, **options).feedback > 0
