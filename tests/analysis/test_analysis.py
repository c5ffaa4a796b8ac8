import io
import pickle
import time

import casadi
import control
import matplotlib.pyplot as plt
import numpy as np
import pytest

import ddoco_control as dd
from ddoco_control._base import progress as _progress
from studies import core as studies
from tests.support.helpers import (
    best_input,
    gain_of,
    jumping_costs,
    random_plant,
    run,
    with_load,
    with_noise,
)
from tests.support.printed_algorithm import PrintedAlgorithm

PLANT = random_plant(0, 4, 2, 2, radius=0.85, feedthrough=True)
RECORD = dd.collect(PLANT, 200, seed=0)
COSTS = jumping_costs(0, 2, 3, 20, input_weight=0.5)
PAPER = {"order": 5, "horizon": 8, "step_size": 1.0, "weights": dd.Weights()}
NAMES = {"input_labels": ["_valve $1^$", "FIC.101"], "output_labels": ["time", "T <b>\\alpha\n"]}


def test_the_response_is_the_plain_loop_and_leaves_the_controller():
    controller, noise = (
        dd.DataDrivenOCOController(RECORD, feedback=0.1),
        np.random.default_rng(0).normal(size=(2, 60)),
    )
    response = pickle.loads(
        pickle.dumps(dd.closed_loop_response(PLANT, controller, COSTS, measurement_noise=noise))
    )
    assert isinstance(response, control.TimeResponseData) and not controller.input.any()
    inputs, outputs = run(PLANT, controller, COSTS, noise=noise)
    assert np.allclose(response.inputs, inputs) and np.allclose(
        response.measured_outputs, outputs + noise
    )
    table = response.to_pandas()
    assert np.allclose(table["y[1]"], outputs[1]) and np.array_equal(table["time"], np.arange(60))


def test_every_kind_of_plant_gives_the_same_run():
    lag = control.ss([[-0.5, 0.2], [0, -1]], [[0], [1]], [[2, 0]], 0)
    controller, cost = (
        dd.DataDrivenOCOController(dd.collect(lag, 200, dt=0.5, seed=0)),
        dd.QuadraticCost(output_target=1, input_weight=0.1),
    )

    def nonlinear(plant):
        return control.nlsys(
            lambda t, x, u, _: plant.dynamics(t, x, u),
            lambda t, x, u, _: plant.output(t, x, u),
            inputs=1,
            outputs=1,
            states=2,
            dt=plant.dt,
        )

    first, *others = (
        dd.closed_loop_response(plant, controller, cost, 40)
        for plant in (
            lag.sample(0.5),
            lag,
            control.tf(lag),
            nonlinear(lag),
            nonlinear(lag.sample(0.5)),
        )
    )
    for other in others:
        assert np.allclose(other.outputs, first.outputs, atol=1e-7) and np.allclose(
            other.regret, first.regret, atol=1e-6
        )


def test_the_optimum_of_a_nonlinear_plant_is_its_own():
    plant, cost = studies.pendulum(1.0), dd.QuadraticCost(output_target=0.7)
    controller = dd.DataDrivenOCOController(
        dd.collect(plant.linearize([0, 0], [0]), 200, dt=0.25, seed=0)
    )
    assert dd.closed_loop_response(plant, controller, cost, 20).optimal_inputs == pytest.approx(
        np.sin(0.7)
    )


def test_the_optimum_respects_the_limits():
    controller = dd.DataDrivenOCOController(RECORD, limits=dd.Limits((-0.2, 0.2), outputs=(-1, 1)))
    response = dd.closed_loop_response(PLANT, controller, COSTS)
    assert response.optimal_inputs[:, -1] == pytest.approx(
        best_input(gain_of(PLANT), COSTS[-1], (-0.2, 0.2), (-1, 1)), abs=1e-6
    )
    limit_lines = [
        line.get_ydata()[0]
        for line in response.plot().axes[-1, 0].lines
        if line.get_label() == "limit"
    ]
    assert limit_lines == [-0.2, 0.2]


@pytest.mark.parametrize(
    "plant, options, message",
    [
        (control.ss(*control.ssdata(PLANT), 2.0), {}, "dt = 2, but the record has dt = 1"),
        (PLANT[0, :], {}, "record has"),
        (np.eye(2), {}, "python-control system"),
        (PLANT, {"measurement_noise": np.zeros((60, 2))}, "Transpose"),
        (PLANT, {"steps": 99}, "60 costs for 99"),
        (PLANT, {"initial_state": [1, 2]}, "initial_state"),
    ],
)
def test_a_bad_run_is_refused(plant, options, message):
    with pytest.raises(ValueError, match=message):
        dd.closed_loop_response(plant, dd.DataDrivenOCOController(RECORD), COSTS, **options)


def test_plots_overlay_and_draw_any_name_as_text():
    controller = dd.DataDrivenOCOController(dd.Record(RECORD.inputs, RECORD.outputs, **NAMES))
    response = dd.closed_loop_response(PLANT, controller, COSTS)
    first = response.plot(label="_first")
    again = response.plot(ax=first.axes, label="$second")
    assert (
        isinstance(first, control.ControlPlot)
        and response.plot().figure is again.figure is first.figure
    )
    assert (
        len({line.get_color() for line in first.axes[0, 0].lines if line.get_gid() == "run"}) == 3
    )
    for plot, texts in (
        (first, ["_valve $1^$", "FIC.101", "_first", "$second"]),
        (controller.behavior.plot(), ["T &lt;b&gt;\\alpha"]),
    ):
        with plt.rc_context({"svg.fonttype": "none"}):
            plot.figure.savefig(picture := io.StringIO(), format="svg")
        assert all(f">{text}" in picture.getvalue() for text in texts)
    assert list(response.to_pandas())[:4] == ["time_", *NAMES["input_labels"], "time"]
    with pytest.raises(ValueError, match="needs 4"):
        response.plot(ax=plt.subplots()[1])


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_only_on_a_terminal(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0.0)
    monkeypatch.setattr(_progress, "_REFRESH_SECONDS", 0.01)

    class Slow:
        input = np.zeros(PLANT.ninputs)

        def step(self, y, cost):
            deadline = time.monotonic() + (10 if terminal else 0.1)
            while "Simulating: 0 of 1 (" not in stream.getvalue() and time.monotonic() < deadline:
                time.sleep(0.01)
            return self.input

    dd.closed_loop_response(PLANT, Slow(), COSTS[:1])
    assert ("Simulating: 0 of 1 (" in stream.getvalue()) == terminal  # from within one long call
    assert stream.getvalue().rstrip(" \r").count("\n") == 0 and not _progress._tasks


@pytest.mark.parametrize(
    "name, level",
    [
        *(
            (name, 0.0)
            for name in ("heater_board", "quadruple_tank", "thermal_zones", "wood_berry")
        ),
        ("quadruple_tank", 0.02),
        ("heater_board", 0.03),
    ],
)
def test_the_model_check_passes_the_true_plant_and_fails_one_5_percent_off(fitted, name, level):
    plant = getattr(dd.plants, name)()
    controller = dd.DataDrivenOCOController(fitted(name, level))
    right, wrong = (
        dd.check_against_model(controller, plant),
        dd.check_against_model(controller.behavior, 1.05 * plant),
    )
    assert right.passed and f"{right.tolerance:.2g}" in str(right)
    assert (
        not wrong.passed
        and wrong.gain_error == pytest.approx(0.05 / 1.05, abs=level / 2 + 1e-9)
        and "FAILED" in str(wrong)
    )


def test_the_model_check_sees_wrong_dynamics_behind_a_right_gain():
    slower = control.ss((PLANT.A + np.eye(4)) / 2, PLANT.B / 2, PLANT.C, PLANT.D, 1.0)
    check = dd.check_against_model(dd.DataDrivenOCOController(RECORD), slower)
    assert check.gain_error < 1e-9 and check.prediction_error > 0.1 and not check.passed
    assert (check.minimal_order, check.controllability_index) == (4, 2)


def test_the_ready_plants_have_their_published_figures():
    assert gain_of(dd.plants.wood_berry()) == pytest.approx(np.array([[12.8, -18.9], [6.6, -19.4]]))
    moves = control.step_response(dd.plants.wood_berry(), np.arange(12)).outputs != 0
    assert (moves.argmax(axis=2) - 1).tolist() == [[1, 3], [7, 3]]
    assert gain_of(dd.plants.quadruple_tank()) == pytest.approx(
        np.array([[2.6, 1.5], [1.4, 2.8]]), abs=0.06
    )
    # With every zone equally warm, heat leaves through the outer walls alone.
    assert gain_of(dd.plants.thermal_zones()) @ [1 / 6, 1 / 12, 0, 1 / 6, 1 / 5] == pytest.approx(1)


def test_the_heater_board_is_the_tclab_simulator():
    import tclab

    board = tclab.TCLabModel(synced=False)
    board.update(0.0)
    board.Q1(60), board.Q2(30), board.update(300.0)
    ours = control.forced_response(
        dd.plants.heater_board(), 3.0 * np.arange(101), np.outer([60, 30], np.ones(101))
    )
    assert 21 + ours.outputs[:, -1] == pytest.approx([board._T1, board._T2], abs=0.02)


def test_regret_is_the_true_one_and_lies_under_the_bound():
    found = studies.regret(15)
    assert found["mismatch"] < 1e-8 and found["least"] >= 1


def test_the_bounds_constants_are_the_printed_ones():
    controller = dd.DataDrivenOCOController(RECORD, **PAPER)
    response = dd.closed_loop_response(PLANT, controller, COSTS, initial_state=1.0)
    found, printed = (
        dd.regret_bound(response, controller, PLANT),
        PrintedAlgorithm(RECORD, *PAPER.values()),
    )
    C_beta = np.linalg.norm(printed.Q_tilde, 2) * np.sqrt(6) * 1.5 / 0.5
    C_1 = np.linalg.norm(printed.Y(14, 14) @ printed.alpha_map, 2)
    assert (found.kappa, found.C_beta, found.C_1) == pytest.approx((0.5, C_beta, C_1))
    assert found.C_2 == pytest.approx(C_1 * np.linalg.norm(printed.U(6, 14), 2) * 9 * C_beta)
    assert found.E_0 == pytest.approx(np.linalg.norm(response.noise_estimates[:, :5]))
    optima = np.vstack([response.optimal_inputs, response.optimal_outputs])[:, ::20]
    assert found.path_length == pytest.approx(
        np.linalg.norm(np.diff(optima, prepend=0), axis=0).sum()
    )
    assert all(
        np.linalg.norm(np.linalg.matrix_power(PLANT.A, t), 2) <= found.c * found.decay**t + 1e-12
        for t in range(200)
    )
    assert found.bound == pytest.approx(
        found.C_mu + found.C_zeta * found.path_length + found.C_e * found.E_0
    )
    assert found.plot().lines[0, 0][1].get_ydata()[-1] == found.bound and "times the regret" in str(
        found
    )


@pytest.mark.parametrize(
    "options, run_options, message",
    [
        ({"step_size": None}, {}, "scaled by the cost's Hessian"),
        ({"feedback": 0.1}, {}, "`feedback`"),
        ({"replan": True, "weights": None}, {}, "`replan`"),
        ({"limits": dd.Limits(inputs=(-9, 9))}, {}, "`limits`"),
        ({"record": with_noise(RECORD, 0.001), "order": 4, "feedback": 0}, {}, "noisy"),
        ({}, {"process_noise": dd.excitation(2, 60, seed=0)}, "process noise"),
        ({}, {"cost": [dd.QuadraticCost(output_target=1)] * 60}, "strongly convex"),
        ({"step_size": 1.5}, {}, "above 2/"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*too large")
def test_a_run_that_theorem_2_does_not_cover(options, run_options, message):
    controller = dd.DataDrivenOCOController(**{"record": RECORD} | PAPER | options)
    response = dd.closed_loop_response(PLANT, controller, **{"cost": COSTS} | run_options)
    with pytest.raises(ValueError, match=f"does not cover.*{message}"):
        dd.regret_bound(response, controller, PLANT)


def test_theorem_2_needs_the_same_controller_at_rest():
    controller = dd.DataDrivenOCOController(RECORD, **PAPER)
    response = dd.closed_loop_response(PLANT, controller, COSTS)
    with pytest.raises(ValueError, match="another controller"):
        dd.regret_bound(
            response, dd.DataDrivenOCOController(RECORD, **PAPER | {"horizon": 9}), PLANT
        )
    controller.step([0, 0], COSTS[0])
    with pytest.raises(ValueError, match="at rest"):
        dd.regret_bound(dd.closed_loop_response(PLANT, controller, COSTS), controller, PLANT)


def test_the_baseline_is_its_formula_and_settles_within_its_limits():
    baseline, y, gain = (
        dd.GradientFlowController(RECORD, step_size=0.002, limits=dd.Limits((-0.3, 0.3))),
        np.array([1.0, 2.0]),
        gain_of(PLANT),
    )
    u = baseline.reset([0.1, 0.2])
    assert baseline.step(y, COSTS[0]) == pytest.approx(
        u - 0.002 * (0.5 * u + gain.T @ (y - COSTS[0].output_target))
    )
    response = dd.closed_loop_response(PLANT, baseline, COSTS[0], 5000)
    assert response.inputs[:, -1] == pytest.approx(
        best_input(gain, COSTS[0], (-0.3, 0.3)), abs=1e-4
    )


def test_a_block_diagram_equals_the_plain_loop_and_repeats():
    found = studies.block_diagram()
    assert found["from the plain loop"] < 1e-7 and found["between two runs"] == 0


def test_a_block_starts_as_the_controller_stands_and_takes_a_casadi_costs_parameters():
    u, y, price = casadi.SX.sym("u", 1), casadi.SX.sym("y", 2), casadi.SX.sym("price")
    cost = dd.CasadiCost(
        casadi.Function("cost", [u, y, price], [casadi.sumsqr(y - 1) + price * u**2])
    )
    record = with_load(RECORD)
    record.input_labels = ["FIC.101"]
    controller = dd.DataDrivenOCOController(record, replan=True, feedback=0.2)
    controller.step([1, 0], cost.at(1.0), disturbance=0.5)
    block, given = controller.to_iosys(cost), dd.excitation(4, 30, low=0.1, high=3, seed=0)
    assert (block.input_labels, block.output_labels) == (
        ["y[0]", "y[1]", "d[0]", "r[0]"],
        ["FIC_101"],
    )
    outputs = control.input_output_response(block, np.arange(30), given).outputs
    expected = [controller.input] + [
        controller.step(g[:2], cost.at(g[3]), disturbance=g[2]) for g in given.T[:-1]
    ]
    assert np.ravel(outputs) == pytest.approx(np.ravel(expected), abs=1e-9)


def test_blocks_connect_whatever_their_signals_are_called():
    names = {"input_labels": ["Heater 1 (%)", "-flow[0:2]"], "output_labels": ["T [°C]", "TIC.PV"]}
    controller = dd.DataDrivenOCOController(dd.Record(RECORD.inputs, RECORD.outputs, 1.0, **names))
    model, block = controller.behavior.to_statespace(), controller.to_iosys(dd.QuadraticCost())
    loop = control.interconnect(
        [model, block], inputs=["r[0]", "r[1]"], outputs=model.output_labels
    )
    assert control.input_output_response(loop, np.arange(40.0), 1.0).outputs[
        :, -1
    ] == pytest.approx(1)


def test_a_run_can_start_from_rest_under_the_controllers_input():
    plant = dd.plants.wood_berry()
    controller = dd.PidController([0.1, -0.1], 10.0, dt=plant.dt)
    controller.reset([0.3, -0.2])

    def first_outputs(system):
        cost = dd.QuadraticCost()
        return dd.closed_loop_response(system, controller, cost, 2, initial_state="rest").y[:, 0]

    as_functions = control.nlsys(
        lambda t, x, u, _: plant.A @ x + plant.B @ u, lambda t, x, u, _: plant.C @ x,
        states=plant.nstates, inputs=2, outputs=2, dt=plant.dt,
    )  # fmt: skip
    for system in (plant, as_functions):
        assert first_outputs(system) == pytest.approx(plant.dcgain() @ [0.3, -0.2], rel=1e-5)
    with pytest.raises(ValueError, match="No steady state"):
        first_outputs(control.ss(np.eye(2), np.eye(2), np.eye(2), 0, plant.dt))
