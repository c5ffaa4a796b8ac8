"""What the kernel reads by itself gives what Python's reading of it gives."""

import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ddoco_control as dd
from ddoco_control._runner.runner import Runner
from ddoco_control._step.kernel.stepper import kernel_is_built
from ddoco_control._step.stepper import not_taken
from tests.support.helpers import random_plant

pytestmark = pytest.mark.skipif(not kernel_is_built(), reason="needs the kernel")
PLANT = random_plant(3, 3, 3, 2, radius=0.8)
RUN = dd.collect(PLANT, 300, seed=0)
NAMES = {"input_labels": ["a", "b"], "output_labels": ["x", "y"], "disturbance_labels": "d"}
BEHAVIOR = dd.Behavior(dd.Record(RUN.inputs[:2], RUN.outputs, disturbances=RUN.inputs[2], **NAMES))
COST = dd.QuadraticCost(output_target=[3.0, -2.0], input_weight=0.1)
STEPS = 30


def inputs_of(controller, act):
    x, inputs = np.zeros(3), []
    for k in range(STEPS):
        y, x = PLANT.C @ x, PLANT.A @ x + PLANT.B @ [*controller.input, 0.1]
        inputs.append(act(controller, k, y))
    return np.array(inputs)


def both_ways(design, act, slow):
    """Return the inputs by the quick way and by Python's, and how often the first called `slow`."""
    calls, method = [], getattr(Runner, slow)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Runner, slow, lambda *given: (calls.append(1), method(*given))[1])
        quick = inputs_of(copy.copy(design), act)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Runner, "takes_quickly", lambda *_: False)
        never = property(lambda _: not_taken, lambda *_: None)
        patch.setattr(Runner, "quick_step_ahead", never, raising=False)
        checked = inputs_of(copy.copy(design), act)
    return quick, checked, len(calls)


@pytest.mark.parametrize(
    "limits",
    [
        lambda most: dd.Limits((-most, most)),
        lambda most: dd.Limits((-1, np.array([most, 2 * most])), rates=most / 2),
        lambda most: dd.Limits({"b": (None, most)}, outputs=([-4, -most], None)),
    ],
)
def test_new_values_of_the_same_limits(limits):
    def act(controller, k, y):
        controller.set_limits(limits(0.6 + 0.3 * np.sin(k)))
        if k == 20:  # they reach whatever reads the design
            assert np.max(copy.copy(controller).limits.inputs[1][1]) in [
                factor * (0.6 + 0.3 * np.sin(k)) for factor in (1, 2)
            ]
        return controller.step(y, COST, disturbance=0.1)

    design = dd.DataDrivenOCOController(BEHAVIOR, limits=limits(1.0), replan=True)
    quick, checked, calls = both_ways(design, act, "with_limits")
    assert np.array_equal(quick, checked) and calls == 0 and quick.std() > 0.05


@pytest.mark.parametrize("inputs", [(1, -1), (np.nan, 1), ([0, 0, 0], 1), {"c": (0, 1)}])
def test_bad_limits_are_refused_and_change_nothing(inputs):
    controller = dd.DataDrivenOCOController(BEHAVIOR, limits=dd.Limits((-1, 1)))
    with pytest.raises(ValueError):
        controller.set_limits(dd.Limits(inputs))
    assert np.array_equal(controller.limits.inputs, [[-1, -1], [1, 1]])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), parts=st.sets(st.integers(0, 7)))
def test_any_tariff_and_preview(seed, parts):
    series = np.random.default_rng(seed).uniform(0.2, 1, (6, STEPS + 6))

    def act(controller, k, y):
        ahead = series[:, k : k + 5]
        offered = [
            ("buy", {"both": 1 + ahead[0], "a": ahead[1]}),
            ("sell", {"both": ahead[2] / 5}),
            ("disturbances", {"d": ahead[3] / 5}),
            ("input_limits", (-ahead[4:], {"b": ahead[5]})),
            ("output_limits", (-3, {"x": 1 + ahead[0, :3]})),
            ("output_target", ahead[:2]),
        ]
        coming = dict(one for i, one in enumerate(offered) if i in parts)
        peak = {"peak": {"both": 2.0}, "peak_paid": {"both": ahead[1, 0]}} if 6 in parts else {}
        cost = dd.Tariff({"both": 1 + ahead[0, 0], "a": 0.1}, {"both": 0.2}, **peak)
        cost = cost + COST if 7 in parts or 5 in parts else cost
        preview = dd.Preview(**coming) if coming else None
        return controller.step(y, cost, disturbance=0.1, preview=preview)

    both = {"both": ({"a": 1, "b": 1, "d": 1}, None, None)}
    limits = dd.Limits((-1, 1), 1.0, (-5, 5), constraints=both)
    design = dd.DataDrivenOCOController(BEHAVIOR, limits=limits, horizon=6)
    quick, checked, calls = both_ways(design, act, "step")
    assert np.abs(quick - checked).max() < 1e-9 and calls <= 2
