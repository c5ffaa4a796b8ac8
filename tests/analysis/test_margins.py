"""The linear form and the margins, against the running loop and against python-control."""

import copy
import functools

import control
import numpy as np
import pytest

import ddoco_control as dd
from tests.release.scenarios import curved_cost
from tests.support.fits import stored_fit
from tests.support.helpers import doubts_ignored, random_plant, with_load, with_noise

LAG = control.ss(control.tf(1, [10, 7, 1]).sample(1.0), inputs="u[0]", outputs="y[0]")
PAIR = random_plant(0, 4, 2, 2, radius=0.85)
OPTIONS = {
    "correction": {"feedback": 0.1},
    "replan": {"feedback": 0.2, "replan": True, "limits": dd.Limits((-50, 50))},
    "step size": {"feedback": 0.1, "step_size": 0.3, "weights": dd.Weights()},
    "noisy": {},
}


@functools.cache
def learned(plant, noisy):
    record = dd.collect(plant, 400, hold=2 if noisy else 1, seed=0)
    return stored_fit(with_noise(record, 0.02, offsets=(0, 0.3)) if noisy else record)


def design(plant, name):
    with doubts_ignored():
        return dd.DataDrivenOCOController(learned(plant, name == "noisy"), **OPTIONS[name])


def measured_sensitivity(plant, controller, cost, steps=600):
    """The readings' response to a pulse on each sensor, by running the loop."""
    runs = []
    for pulse in [np.zeros(plant.noutputs), *(1e-2 * np.eye(plant.noutputs))]:
        noise = np.outer(pulse, np.arange(steps + 50) == 50)
        run = dd.closed_loop_response(plant, controller, cost, measurement_noise=noise)
        runs.append(run.measured_outputs[:, 50:])
    return np.fft.rfft((np.array(runs[1:]) - runs[0]) / 1e-2, 8192).T


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("plant", [LAG, PAIR], ids=["one input", "two inputs"])
def test_the_linear_form_and_the_peak_are_those_of_the_running_loop(plant, name):
    controller, cost = design(plant, name), dd.QuadraticCost(output_target=1, input_weight=0.05)
    measured = measured_sensitivity(plant, controller, cost)
    margins, p = dd.check_margins(controller, cost, plant), plant.noutputs
    peak = np.linalg.norm(measured, 2, axis=(1, 2)).max()
    assert margins.stable and margins.peak_sensitivity == pytest.approx(peak, rel=1e-3)
    loop = plant * controller.to_statespace(cost)[:, :p]
    for k in (20, 200, 2000):
        at = np.atleast_2d(loop(np.exp(2j * np.pi * k / 8192)))
        assert np.linalg.inv(np.eye(p) - at) == pytest.approx(measured[k], abs=1e-3)


@pytest.mark.parametrize("plant", [LAG, PAIR], ids=["one input", "two inputs"])
def test_the_loop_fails_at_each_inputs_gain_margin(plant):
    controller, cost = design(plant, "replan"), dd.QuadraticCost(input_weight=0.05)
    margins = dd.check_margins(controller, cost)
    for one, margin in zip(np.eye(plant.ninputs), margins.gain_margin, strict=True):
        short, past = (plant * np.diag(1 + one * (margin * by - 1)) for by in (0.99, 1.01))
        assert dd.check_margins(controller, cost, short).stable
        assert not dd.check_margins(controller, cost, past).stable


def test_the_phase_margin_is_python_controls():
    controller, cost = design(LAG, "correction"), dd.QuadraticCost()
    loop = control.frd(-controller.to_statespace(cost)[0, 0] * LAG, np.geomspace(1e-3, 3, 2000))
    margins = dd.check_margins(controller, cost, LAG)
    assert [*margins.gain_margin, *margins.phase_margin] == pytest.approx(
        control.stability_margins(loop)[:2], rel=1e-3
    )
    assert len(margins.plot(label="$ours").axes) == 3 and "phase margin" in str(margins)


@pytest.mark.parametrize("steps", [0, 20], ids=["fresh", "running"])
@pytest.mark.parametrize("name", OPTIONS)
def test_linearize_and_find_operating_point_agree_with_the_linear_form(name, steps):
    controller, cost = design(PAIR, name), dd.QuadraticCost(input_weight=0.05)
    x, u = np.zeros(PAIR.nstates), controller.input
    for _ in range(steps):
        y, x = PAIR.C @ x + PAIR.D @ u, PAIR.A @ x + PAIR.B @ (u + [0.1, 0.2])
        u = controller.step(y, cost)
    signals = {"inputs": ["r[0]", "r[1]"], "outputs": ["y[0]", "y[1]"]}
    diagram, linear = (
        control.interconnect([PAIR, ours], **signals)
        for ours in (controller.to_iosys(cost), controller.to_statespace(cost))
    )
    start = np.zeros(diagram.nstates)
    point = control.find_operating_point(diagram, start, [1.0, -1.0])
    run = dd.closed_loop_response(
        PAIR, controller, dd.QuadraticCost(output_target=[1, -1], input_weight=0.05), 1500
    )
    assert point.outputs == pytest.approx(run.outputs[:, -1], abs=1e-5)
    for x, r in ((start, [0, 0]), (point.states, point.inputs)):
        found = control.linearize(diagram, x, r)
        for z in np.exp([0.02j, 0.3j, 2j]):
            assert found(z) == pytest.approx(linear(z), abs=1e-5)


def test_a_curved_cost_and_a_disturbance_in_the_linear_form():
    plant, cost = random_plant(1, 3, 3, 2, radius=0.7), curved_cost(2, 2).at([0.5, -0.3])
    controller = dd.DataDrivenOCOController(with_load(dd.collect(plant, 300, seed=0)), replan=True)
    for _ in range(60):
        controller.step([0, 0], cost, disturbance=0)
    system, twin = controller.to_statespace(cost), copy.deepcopy(controller)
    assert system.input_labels == controller.to_iosys(cost).input_labels
    start, push = controller.input, 1e-5 * np.array([0, 0, 1.0, 2.0, -1.0])
    moved = [
        twin.step([0, 0], cost.at(cost.parameters + push[3:]), disturbance=push[2])
        for _ in range(9)
    ]
    expected = control.forced_response(system, np.arange(10), np.outer(push, np.ones(10))).outputs
    assert np.transpose(moved - start) == pytest.approx(expected[:, 1:], abs=1e-8)


def test_a_loop_with_no_feedback_says_so():
    controller = dd.DataDrivenOCOController(dd.collect(LAG, 200, seed=0))
    margins = dd.check_margins(controller, dd.QuadraticCost())
    assert margins.stable and margins.peak_sensitivity == 1 and margins.gain_margin[0] == np.inf
    assert "none at all" in str(controller) and "none at all" in str(margins)
    assert margins.plot().lines[2, 0]
