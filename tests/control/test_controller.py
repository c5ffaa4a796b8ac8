import copy
import subprocess
import sys

import casadi
import control
import numpy as np
import pytest

import ddoco_control as dd
from studies import core as studies
from tests.support.fits import stored_fit
from tests.support.helpers import (
    doubts_ignored,
    gain_of,
    jumping_costs,
    random_plant,
    run,
    with_load,
    with_noise,
)
from tests.support.printed_algorithm import PrintedAlgorithm

PLANT = random_plant(0, 4, 2, 2, radius=0.85)
RECORD = dd.collect(PLANT, 200, seed=0)
COST = dd.QuadraticCost(output_target=[1.0, -1.0])
PAPER = {"order": 5, "horizon": 8, "step_size": 0.5, "weights": dd.Weights()}


@pytest.mark.parametrize("weights", studies.WEIGHTS)
def test_both_solvers_give_the_printed_formulas(weights):
    assert max(studies.printed_formulas(4, [weights]).values()) < 1e-6


def test_the_defaults_reach_the_optimum_of_random_plants_in_any_units():
    assert studies.convergence(100)["within 1e-5"] == 100


def test_the_defaults_reach_the_optimum_of_the_ready_plants():
    assert max(studies.ready_plants().values()) < 1e-5


def test_plain_weights_on_outputs_a_million_times_apart():
    plant = np.diag([1e3, 1e-3]) * PLANT
    controller = dd.DataDrivenOCOController(dd.collect(plant, 200, seed=0))
    _, outputs = run(plant, controller, [dd.QuadraticCost(output_target=[2e3, 1e-3])] * 100)
    assert outputs[:, -1] == pytest.approx([2e3, 1e-3], rel=1e-6)


@pytest.mark.parametrize("replan", [False, True])
@pytest.mark.filterwarnings("ignore:The cost leaves the mix")
def test_a_plant_with_no_state(replan):
    plant = control.ss([], [], [], [[2.0, 1.0]], 1.0)
    controller = dd.DataDrivenOCOController(
        dd.collect(plant, 50, seed=0), replan=replan, limits=dd.Limits((-5, 5), 1, (-4, 4))
    )
    response = dd.closed_loop_response(plant, controller, dd.QuadraticCost(output_target=3), 30)
    assert controller.order == 0 and response.outputs[0, -1] == pytest.approx(3)


@pytest.mark.parametrize("horizon", [8, 120])
def test_a_fitted_record_supplies_the_papers_weights_at_any_horizon(horizon):
    options = {"horizon": horizon, "feedback": 0, "weights": dd.Weights(1, 0, 1)}
    controller = dd.DataDrivenOCOController(with_noise(RECORD, 1e-4), **options)
    assert run(PLANT, controller, [COST] * 130)[1][:, -1] == pytest.approx(
        COST.output_target, abs=1e-3
    )


def test_the_report_shows_the_choices_and_keeps_names_as_text():
    record = dd.Record(RECORD.inputs, RECORD.outputs, output_labels=["<script>", "b"])
    controller = dd.DataDrivenOCOController(record, limits=dd.Limits(inputs=(0, 100)))
    for part in (
        "order",
        f"{controller.horizon} samples; peak input",
        "Newton's step",
        "weights",
        "fit",
        f"{gain_of(PLANT)[0, 0]:.4g}",
        "0 to 100",
    ):
        assert part in str(controller)
    assert "<table" in controller._repr_html_() and "&lt;script&gt;" in controller._repr_html_()
    assert "<script>" not in controller._repr_html_() + controller.behavior._repr_html_()


def test_returned_arrays_are_the_callers():
    controller, twin = dd.DataDrivenOCOController(RECORD), dd.DataDrivenOCOController(RECORD)
    for _ in range(6):
        for array in (
            controller.step(np.ones(2), COST),
            controller.input,
            controller.noise_estimate,
            *controller.target,
            controller.manifold.gain,
        ):
            array[...] = np.nan
        assert np.array_equal(twin.step([1, 1], COST), controller.input)


def test_a_step_size_too_large_warns_and_never_returns_nan():
    controller = dd.DataDrivenOCOController(RECORD, step_size=10.0)
    with pytest.warns(dd.DesignWarning, match="too large.*diverges.*at most"):
        controller.step([0, 0], COST)
    with pytest.raises(ValueError, match="diverged"):
        for _ in range(1000):
            controller.step(np.zeros(2), COST)
    assert np.isfinite(controller.input).all()


def test_a_horizon_that_implies_huge_inputs_warns():
    record = dd.collect(dd.plants.quadruple_tank(), 400, seed=0)
    with pytest.warns(dd.DesignWarning, match="huge inputs"):
        dd.DataDrivenOCOController(record, horizon=4)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"horizon": 1}, "controllability index, 2"),
        ({"horizon": 80, "order": 4}, "at least 278 samples"),
        ({"horizon": 2000}, "limit of 5,000"),
        ({"horizon": 0}, "whole number"),
        ({"step_size": -1}, "step_size"),
        ({"feedback": 1.5}, "at most 1"),
        ({"solver": "osqp"}, "'pinv', 'casadi'"),
        ({"weights": np.eye(3)}, "N - 2n - μ"),
        ({"replan": "no"}, "True or False"),
        ({"limits": (0, 1)}, "Limits"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        dd.DataDrivenOCOController(RECORD, **options)


def test_the_length_that_a_short_record_is_told_is_enough():
    with pytest.raises(ValueError, match="at least 71 samples"):
        dd.DataDrivenOCOController(RECORD[:15], **PAPER)
    assert dd.check_against_model(dd.DataDrivenOCOController(RECORD[:71], **PAPER), PLANT).passed


@pytest.mark.parametrize("noise", [0.0, 0.02])
@pytest.mark.parametrize(
    "name, message", [("pole at 1.03", "unstable"), ("integrator", "integrating")]
)
def test_a_plain_filter_on_an_unstable_or_integrating_plant_is_refused(name, message, noise):
    record = dd.collect(studies.UNSTABLE[name], 200, noise=noise, seed=0)
    with doubts_ignored(), pytest.raises(ValueError, match=f"{message}.*design_stabilizer"):
        dd.DataDrivenOCOController(record, feedback=0.05)


class Broken:
    def __init__(self, gradient):
        self.value, self.gradient = lambda u, y: 0.0, lambda u, y: gradient


@pytest.mark.parametrize("limits", [None, dd.Limits(inputs=(-1, 1))])
@pytest.mark.parametrize(
    "y, cost, options, message",
    [
        (np.ones(3), COST, {}, "3 values.*2 are expected"),
        (1.0, COST, {}, "1 values"),
        (np.array(1.0), COST, {}, "1 values"),
        (np.ones((2, 2)), COST, {}, "4 values"),
        (np.array([1, np.inf]), COST, {}, r"not finite.* for 'y\[1\]'"),
        (np.array([1j, 1]), COST, {}, "real numbers"),
        (np.array([1e308, 1e308]), COST, {}, "absurdly large"),
        (None, COST, {}, "missing"),
        (np.ones(2), Broken([0, 0, np.nan, 0]), {}, "gradient is not finite"),
        (np.ones(2), Broken([0, 0]), {}, "has 2 entries, but needs 4"),
        (np.ones(2), None, {}, "not a cost"),
        (np.ones(2), dd.QuadraticCost(output_target=[1, 2, 3]), {}, "output_target"),
        (np.ones(2), COST, {"applied": [np.nan, 0]}, "applied"),
        (np.ones(2), COST, {"disturbance": 1.0}, "record has none"),
    ],
)
def test_a_refused_step_leaves_the_controller_as_it_was(limits, y, cost, options, message):
    controller = dd.DataDrivenOCOController(RECORD, feedback=0.3, limits=limits)
    run(PLANT, controller, [COST] * 5)
    twin = copy.deepcopy(controller)
    with pytest.raises(ValueError, match=message):
        controller.step(y, cost, **options)
    assert controller.noise_estimate == pytest.approx(twin.noise_estimate, abs=1e-12)
    assert run(PLANT, controller, [COST] * 9)[0] == pytest.approx(
        run(PLANT, twin, [COST] * 9)[0], abs=1e-12
    )


def test_a_forgotten_disturbance_is_refused():
    with pytest.raises(ValueError, match=r"`disturbance` is missing.*'d\[0\]'"):
        dd.DataDrivenOCOController(with_load(RECORD)).step(np.ones(2), COST)


def test_importing_changes_no_global_state_and_prints_nothing():
    script = (
        "import warnings, numpy, control, casadi, pandas, scipy.signal, scipy.optimize, slycot, "
        "matplotlib\nstate = lambda: repr((warnings.filters, numpy.geterr(), "
        "numpy.random.get_state(), dict.items(matplotlib.rcParams), "
        "control.config.defaults))\nbefore = state(); import ddoco_control as dd; assert state() "
        "== before\nrecord = dd.collect(dd.plants.heater_board(), "
        "300)\ndd.DataDrivenOCOController(record, limits=dd.Limits((0, 1), 0.1)).step([0, 0], "
        "dd.QuadraticCost(output_target=9))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


# A loop in service


def test_loads_lost_readings_and_short_experiments():
    errors = studies.loads_and_experiments()
    assert max(errors.values()) < 1e-6


def test_without_feedback_a_load_leaves_the_offset_that_its_gain_predicts():
    response = dd.closed_loop_response(
        PLANT, dd.DataDrivenOCOController(RECORD), COST, 200, process_noise=[0.3, 0.0]
    )
    assert response.outputs[:, -1] - COST.output_target == pytest.approx(0.3 * gain_of(PLANT)[:, 0])


def test_a_lost_reading_is_lost_on_its_own_channel_only():
    controller = dd.DataDrivenOCOController(RECORD, feedback=0.1)
    errors = np.array([np.full(400, np.nan), np.full(400, 0.5)])
    with pytest.warns(dd.DesignWarning, match="sensor lost"):
        response = dd.closed_loop_response(PLANT, controller, COST, measurement_noise=errors)
    assert response.outputs[:, -1] == pytest.approx([1.0, -1.5])


def test_nonlinear_plants_settle_with_no_offset_after_their_gain_changes():
    assert max(studies.nonlinear_plants(stored_fit).values()) < 1e-5


@pytest.mark.filterwarnings("ignore:The cost leaves the mix")
def test_a_long_run_neither_drifts_nor_grows():
    for name, value in studies.endurance(10_000).items():
        assert value < (0.02 if "drift" in name else 20_000)


@pytest.mark.parametrize("limits", [None, dd.Limits(inputs=(0, 100))])
@pytest.mark.parametrize("manual_steps", [300, 3000])
def test_the_return_from_manual_has_no_bump_and_no_wind_up(manual_steps, limits):
    plant, manual = dd.plants.heater_board(), np.array([20.0, 20.0])
    controller = dd.DataDrivenOCOController(
        dd.collect(plant, 400, amplitude=30, seed=0), feedback=0.05, limits=limits
    )
    cost, x, fresh = (
        dd.QuadraticCost(output_target=[27, 17]),
        np.zeros(4),
        copy.deepcopy(controller),
    )
    for _ in range(manual_steps):
        controller.step(plant.C @ x, cost, applied=manual)
        x = plant.A @ x + plant.B @ manual
    fresh.reset(manual)
    (back, outputs), (expected, _) = (
        run(plant, c, [cost] * 200, state=x) for c in (controller, fresh)
    )
    assert back[:, :-1] == pytest.approx(
        expected[:, 1:], abs=0.5
    )  # as from a rest under that input
    assert outputs[:, -1] == pytest.approx([27, 17], abs=1e-3)


@pytest.mark.parametrize(
    "actuator", [lambda u: np.clip(u, -0.3, 0.3), lambda u: u.round(2)], ids=["saturated", "coarse"]
)
def test_an_actuator_that_does_not_comply_winds_nothing_up(actuator):
    controller, x = dd.DataDrivenOCOController(RECORD, feedback=0.1), np.zeros(4)
    far, near = (dd.QuadraticCost(output_target=gain_of(PLANT) @ u) for u in ([2, -2], [0.1, -0.2]))
    for cost in [far] * 500 + [near] * 60:
        u, y = actuator(controller.input), PLANT.C @ x
        x = PLANT.A @ x + PLANT.B @ u
        assert np.abs(controller.step(y, cost, applied=u)).max() < 8
    assert controller.input == pytest.approx([0.1, -0.2], abs=0.01)


@pytest.mark.parametrize("feedback", [0.05, None])
def test_the_first_reading_initialises_the_estimator(feedback):
    plant = dd.plants.heater_board()
    warm = 50 + dd.excitation(2, 900, low=-30, high=30, hold=15, seed=0)
    outputs = control.forced_response(plant, 3.0 * np.arange(900), warm).outputs
    controller = dd.DataDrivenOCOController(
        stored_fit(with_noise(dd.Record(warm, outputs + 21, 3.0)[300:], 0.01)),
        order=4,
        feedback=feedback,
    )
    assert controller.input == pytest.approx(warm[:, 300:].mean(axis=1))
    _, rise = run(
        plant,
        controller,
        [dd.QuadraticCost(output_target=[48, 38])] * 200,
        noise=np.full((2, 200), 21.0),
    )
    assert np.all(rise.max(axis=1) + 21 < [48.5, 38.5]) and rise[
        :, controller.horizon + 1 if feedback else 100
    ] + 21 == pytest.approx([48, 38], abs=0.5)


def moving_plant(samples=12):
    response = control.forced_response(
        PLANT, np.arange(samples + 1), dd.excitation(2, samples + 1, seed=3), np.ones(4)
    )
    return dd.Record(response.inputs, response.outputs)[:samples], response.states[:, -1]


def test_a_start_from_the_past_is_the_printed_one():
    (past, state), costs = moving_plant(), jumping_costs(0, 2, 2, 15)
    controller, printed = (
        dd.DataDrivenOCOController(RECORD, **PAPER),
        PrintedAlgorithm(RECORD, *PAPER.values()),
    )
    printed.start(past.inputs, past.outputs)
    assert np.array_equal(controller.reset(past=past), past.inputs[:, -1])
    assert run(PLANT, controller, costs, state=state)[0] == pytest.approx(
        run(PLANT, printed, costs, state=state)[0], abs=1e-6
    )
    assert np.abs(controller.noise_estimate).max() < 1e-9


@pytest.mark.parametrize("weight", [0.1, 1.0, 3.0, 30.0])
def test_the_regularized_start_minimises_the_papers_unsquared_norms(weight):
    past, n = with_noise(moving_plant(5)[0], 0.3), 5
    printed = PrintedAlgorithm(RECORD, *PAPER.values())
    inputs = np.append(past.inputs.T, np.tile(past.inputs[:, -1], 8 + n + 1))
    particular = np.linalg.pinv(printed.u_rows) @ inputs
    unseen = printed.Y(1, n) @ (
        np.eye(len(particular)) - np.linalg.pinv(printed.u_rows) @ printed.u_rows
    )
    directions = np.linalg.svd(unseen)[2][:4].T  # the only part of α that is worth its length

    unknowns, smoothing = casadi.SX.sym("unknowns", 4 + 2 * n), casadi.SX.sym("smoothing")
    alpha, noise = particular + casadi.DM(directions) @ unknowns[:4], unknowns[4:]
    residual = casadi.DM(printed.Y(1, n)) @ alpha - past.outputs.T.ravel() + noise
    objective = casadi.norm_2(casadi.vertcat(residual, smoothing))
    objective += weight * casadi.norm_2(casadi.vertcat(alpha, noise))
    ipopt = casadi.nlpsol(
        "start",
        "ipopt",
        {"x": unknowns, "p": smoothing, "f": objective},
        {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}},
    )
    best = np.zeros(4 + 2 * n)
    for size in 10.0 ** -np.arange(1, 8):
        best = ipopt(x0=best, p=size)["x"].full().ravel()
    controller = dd.DataDrivenOCOController(RECORD, **PAPER)
    controller.reset(past=past, regularization=weight)
    controller.step([0, 0], COST)
    assert -controller.noise_estimate == pytest.approx(
        printed.Y(n + 1, n + 1) @ (particular + directions @ best[:4]), abs=1e-6
    )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"past": RECORD[:1]}, "at least 2"),
        ({"past": with_load(RECORD)}, "has the signals"),
        ({"past": RECORD, "input": 0}, "not both"),
        ({"regularization": 1}, "`past`"),
        ({"input": [1, 2, 3]}, "3 values"),
    ],
)
def test_bad_resets(options, message):
    with pytest.raises(ValueError, match=message):
        dd.DataDrivenOCOController(RECORD).reset(**options)


# Unstable plants


def test_a_designed_stabilizer_leads_to_the_true_optimum_of_the_total_input():
    assert max(studies.unstable_plants().values()) < 1e-5


@pytest.mark.parametrize("seed", range(12))
def test_stabilizers_for_random_unstable_plants(seed):
    plant = random_plant(
        seed, 1 + seed % 4, 1 + seed % 2, 1 + seed // 2 % 2, feedthrough=seed % 3 == 0, radius=1.03
    )
    record, cost = (
        dd.collect(plant, 150, seed=seed),
        dd.QuadraticCost(output_target=1, input_weight=0.1),
    )
    stabilizer = dd.design_stabilizer(record)
    assert np.abs(control.feedback(plant, stabilizer, sign=1).poles()).max() < 1
    controller = dd.DataDrivenOCOController(record, stabilizer=stabilizer, replan=seed % 2 == 0)
    response = dd.closed_loop_response(plant, controller, cost, 500, initial_state=1.0)
    assert response.inputs[:, -1] == pytest.approx(response.optimal_inputs[:, -1], abs=1e-5)
    assert dd.check_against_model(controller, plant).passed


@pytest.mark.parametrize("name", studies.UNSTABLE)
def test_a_stabilizer_from_a_noisy_record_with_feedback_rejects_a_load(name):
    plant = studies.UNSTABLE[name]
    with doubts_ignored():
        record = dd.collect(plant, 150, noise=0.02, seed=0)
        controller = dd.DataDrivenOCOController(record, stabilizer=dd.design_stabilizer(record))
    response = dd.closed_loop_response(
        plant, controller, dd.QuadraticCost(output_target=2), 800, process_noise=0.1
    )
    assert response.outputs[0, -1] == pytest.approx(2, abs=1e-5)


def test_the_users_own_stabilizer():
    plant = studies.UNSTABLE["integrator"]
    record, gain = dd.collect(plant, 150, seed=0), control.tf(-0.2, 1, 1.0)
    controller = dd.DataDrivenOCOController(record, stabilizer=gain, **PAPER)
    assert run(plant, controller, [dd.QuadraticCost(output_target=2)] * 300)[1][
        0, -1
    ] == pytest.approx(2)
    with pytest.raises(ValueError, match="leaves the recorded plant unstable"):
        dd.DataDrivenOCOController(record, stabilizer=-gain)
    with pytest.raises(ValueError, match="`limits` cannot be combined"):
        dd.DataDrivenOCOController(record, stabilizer=gain, limits=dd.Limits(inputs=(-1, 1)))
    with pytest.raises(ValueError, match="cannot rest under"):
        controller.reset(1.0)


def test_replanning_feeds_forward_a_load_with_slow_dynamics_of_its_own():
    """The inputs cannot reach that mode, though in a noisy fit they seem to, faintly."""
    plant = control.ss(np.diag([0.8, 0.97]), np.diag([0.2, 0.03]), [[1, 1]], 0, 1.0)
    record = with_load(with_noise(dd.collect(plant, 1000, hold=5, seed=0), 0.01))
    controller = dd.DataDrivenOCOController(record, replan=True, horizon=30)
    response = dd.closed_loop_response(
        plant, controller, dd.QuadraticCost(input_weight=1e-3), disturbances=np.arange(200) > 20
    )
    assert np.abs(response.outputs).max() < 0.15  # of 1 without control
