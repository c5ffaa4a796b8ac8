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
