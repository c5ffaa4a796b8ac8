import control
import numpy as np
import pytest

import ddoco_control as dd

S = control.tf("s")
PLANT = 2 / ((5 * S + 1) * (2 * S + 1) * (S + 1))
LEAD_LAG = (5 * S + 1) * (2 * S + 1) / (8 * S * (0.4 * S + 1))


def by_python_control(plant, controller, times):
    gain, phase, *_ = control.margin(plant * controller)
    load = control.step_response(control.feedback(plant, controller), times).outputs
    setpoint = control.step_response(control.feedback(plant * controller), times).outputs
    return {
        "peak_sensitivity": control.norm(control.feedback(1, plant * controller), "inf"),
        "gain_margin": gain,
        "phase_margin": phase,
        "load_error": np.abs(load).sum() * times[1],
        "setpoint_error": np.abs(1 - setpoint).sum() * times[1],
        "overshoot": 100 * max(setpoint.max() - 1, 0),
    }


def assert_agrees(row, wanted):
    values = list(map(float, wanted.values()))
    assert row[list(wanted)].tolist() == pytest.approx(values, rel=0.01, abs=0.02)


def test_a_continuous_loop_is_python_controls():
    row = dd.compare(PLANT, {"c": LEAD_LAG}).table.loc["c"]
    assert_agrees(row, by_python_control(PLANT, LEAD_LAG, np.arange(0, 120, 0.01)))


@pytest.mark.filterwarnings("ignore:stability_margins", "ignore:Poles close")
def test_every_kind_of_controller_gets_the_same_timing():
    plant, late = PLANT.sample(0.5), control.tf(1, [1, 0], 0.5)
    pi = control.tf([0.6 * (1 + 0.5 / 6), -0.6], [1, -1], 0.5)
    ours = dd.DataDrivenOCOController(dd.collect(plant, 600, hold=10, noise=0.01, seed=0))
    rivals = {"own": dd.PidController(0.6, 6, dt=0.5), "prompt": pi, "late": pi * late}
    rivals |= {"lead-lag": LEAD_LAG, "ours": ours, "too bold": control.tf(50, 1), "P": S**0}
    rivals["gradient"] = dd.GradientFlowController(ours.behavior, step_size=0.005)
    comparison = dd.compare(PLANT, rivals)
    table, times = comparison.table, np.arange(0, 400, 0.5)
    for name in ("own", "prompt", "late"):
        assert_agrees(table.loc[name], by_python_control(plant, pi * late, times))
    sampled = LEAD_LAG.sample(0.5, "tustin") * late
    assert_agrees(table.loc["lead-lag"], by_python_control(plant, sampled, times))
    noise = control.norm(control.feedback(pi * late, plant), 2)
    assert table.jitter["own"] == pytest.approx(noise, rel=1e-3)
    for name in ("ours", "gradient"):
        rivals[name].reset(0)
        pushes = np.arange(800) > 0
        run = dd.closed_loop_response(plant, rivals[name], dd.QuadraticCost(), process_noise=pushes)
        assert table.load_error[name] == pytest.approx(0.5 * np.abs(run.y).sum(), rel=0.02)
    assert table.stable.tolist() == [name != "too bold" for name in rivals]
    assert np.isinf(table.load_error[["too bold", "P"]]).all()
    assert "next sample" in str(comparison) and comparison.plot().axes.size == 5


def test_several_loops_on_a_behavior(heater_behavior):
    ours = dd.DataDrivenOCOController(heater_behavior)
    comparison = dd.compare(heater_behavior, {"<b>$a$": ours, "PID": dd.tune_pid(heater_behavior)})
    margins = dd.check_margins(ours, dd.QuadraticCost())
    row = comparison.table.iloc[0]
    assert row.peak_sensitivity == pytest.approx(margins.peak_sensitivity, rel=1e-3)
    assert row.phase_margin == pytest.approx(margins.phase_margin.min(), rel=1e-3)
    assert (comparison.table.jitter < 0.1).all() and "<b>" not in comparison._repr_html_()
    comparison.plot().figure.canvas.draw()


@pytest.mark.parametrize(
    "controllers, message",
    [
        ([LEAD_LAG], "map names"),
        ({"a": 3}, "'a' is a int"),
        ({"a": S + 1}, "filter"),
        ({"a": dd.PidController(1, 1, dt=2)}, "dt = 2"),
        ({"a": dd.PidController([1, 1], 1, dt=1)}, "sets 2 inputs"),
    ],
)
def test_bad_controllers(controllers, message):
    with pytest.raises(ValueError, match=message):
        dd.compare(PLANT.sample(1.0), controllers)


@pytest.mark.filterwarnings("ignore:stability_margins", "ignore:Poles close")
@pytest.mark.parametrize("name", ["crane", "cart_pendulum"])
def test_a_rival_with_two_degrees_of_freedom_on_a_plant_with_a_spare_sensor(name):
    plant = getattr(dd.plants, name)(0.05).linearize(np.zeros(4), 0)
    A, B, C = plant.A, plant.B, plant.C
    K, L = control.dlqr(A, B, C.T @ C, 0.1)[0], control.dlqe(A, B, C, 1e3, np.eye(2))[0]
    forward = K[:, :1] * [[1, 0]]
    through = np.pad(forward, ((0, 0), (0, 2)))
    rival = control.ss(A - B @ K - L @ C, np.hstack([B @ forward, L]), -K, through, 0.05)
    comparison = dd.compare(plant, {"LQG": rival})
    loop = -rival[:, 2:] * plant
    frequencies = np.geomspace(0.01, 62, 3000)
    gain, phase, *_ = control.stability_margins(control.frd(loop, frequencies))
    followed = control.feedback(plant, rival[:, 2:], sign=1) * rival[:, 0]
    position, angle = control.step_response(followed, 0.05 * np.arange(1000)).outputs[:, 0]
    wanted = {
        "peak_sensitivity": control.norm(control.feedback(1, loop), "inf"),
        "gain_margin": gain,
        "phase_margin": phase,
        "setpoint_error": 0.05 * (1 + np.abs(1 - position).sum() + np.abs(angle).sum()),
        "overshoot": 100 * (position.max() - 1),
    }
    assert_agrees(comparison.table.loc["LQG"], wanted)
    assert comparison.plot().axes.size == 7


@pytest.mark.parametrize("plant", [PLANT, PLANT.sample(0.5)], ids=["continuous", "sampled"])
def test_one_degree_of_freedom_may_be_written_as_two(plant):
    table = dd.compare(
        plant, {"one": LEAD_LAG, "two": control.ss(LEAD_LAG) * np.array([[1, -1]])}
    ).table
    assert table.loc["two"].tolist() == pytest.approx(table.loc["one"].tolist())
