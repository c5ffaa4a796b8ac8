"""What python-control means by its objects is what we take them to mean."""

import pickle
import subprocess
import sys
import warnings

import casadi
import control
import numpy as np
import pytest

import ddoco_control as dd

LAG = control.ss(-0.2, 1, 1, 0, inputs="u", outputs="y")


def test_a_nonlinear_system_with_no_timebase_is_integrated():
    plant = control.nlsys(lambda t, x, u, _: u - 0.2 * x, states=1, inputs=1, outputs=1, dt=None)
    theirs = control.input_output_response(plant, np.linspace(0, 80, 81), 1.0).outputs[-1]
    record = dd.collect(plant, 100, dt=1.0, seed=0)
    assert np.allclose(record.outputs, dd.collect(LAG, 100, dt=1.0, seed=0).outputs, atol=1e-7)
    controller = dd.DataDrivenOCOController(dd.collect(LAG, 100, dt=1.0, seed=0))
    run = dd.closed_loop_response(plant, controller, dd.QuadraticCost(output_target=theirs), 60)
    assert run.u[0, -1] == pytest.approx(1, abs=5e-3) == run.optimal_inputs[0, -1]
    with pytest.raises(ValueError, match="dt=None.*Give `dt`"):
        dd.collect(plant, 100)


@pytest.mark.parametrize("hold", [1, 10])
def test_interpolated_inputs_are_named_where_they_enter_and_where_they_fail(hold):
    times, u = np.arange(300.0), dd.excitation(1, 300, hold=hold, seed=0)
    with pytest.warns(dd.DesignWarning, match=r"interpolates.*plant.sample\(dt\)"):
        record = dd.Record.from_response(control.forced_response(LAG, times, u))
    report = dd.check_against_model(dd.Behavior(record), LAG)
    assert not report.passed and "interpolated" in " ".join(str(report).split())
    held = dd.Record.from_response(control.forced_response(LAG.sample(1.0), times, u))
    assert dd.check_against_model(dd.Behavior(held), LAG).passed


@pytest.mark.parametrize("form", ["to_iosys", "to_statespace"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_period_within_the_tolerance_interconnects(form, order):
    data = dd.collect(LAG, 100, dt=1.0, seed=0)
    record = dd.Record(data.inputs, data.outputs, 1.006, input_labels="u", output_labels="y")
    block = getattr(dd.DataDrivenOCOController(record), form)(dd.QuadraticCost())
    assert block.dt == 1.006 == pickle.loads(pickle.dumps(block.dt))
    for dt in (1.0, 1.006):
        loop = control.interconnect([LAG.sample(dt), block][::order], inputs="r[0]", outputs="y")
        run = control.input_output_response(loop, loop.dt * np.arange(100), 2.0)
        assert run.outputs[-1] == pytest.approx(2)
    with pytest.raises(ValueError, match="timebase"):
        control.interconnect([LAG.sample(1.03), block], inputs="r[0]", outputs="y")


def test_a_plot_takes_a_title_and_names_what_it_does_not_take():
    controller = dd.DataDrivenOCOController(dd.collect(LAG, 100, dt=1.0, seed=0))
    run = dd.closed_loop_response(LAG, controller, dd.QuadraticCost(output_target=1), 10)
    assert run.plot(title="A step", ls=":").figure.get_suptitle() == "A step"
    with pytest.raises(ValueError, match="`transpose` is no option"):
        run.plot(transpose=True)


def test_too_many_unknowns_are_refused_before_any_screening(monkeypatch):
    monkeypatch.delattr("ddoco_control._identify.pipeline.UsableSpans")
    record = dd.Record(*np.random.default_rng(0).normal(size=(2, 45, 2000)))
    with pytest.raises(ValueError, match="2,161 unknowns, over the limit of 1,500"):
        dd.Behavior(record)


def test_an_alarm_that_comes_again_is_shown_again():
    controller = dd.DataDrivenOCOController(_lag(), sensor_timeout=2)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("default")
        for y in [np.nan, np.nan, 0.0] * 3:
            controller.step(y, dd.QuadraticCost())
    assert sum("'sensor lost'" in str(one.message) for one in said) == 3
    assert {one.filename for one in said} == {__file__}


def _lag():
    return dd.collect(control.ss(0.8, 0.2, 1, 0, 0.5), 100, seed=0)


def test_a_cost_that_casadi_cannot_write_in_c_is_refused(tmp_path):
    class Square(casadi.Callback):
        def eval(self, given):
            return [given[0] ** 2]

    square, u, y = Square(), casadi.MX.sym("u"), casadi.MX.sym("y")
    square.construct("square", {"enable_fd": True})
    cost = dd.CasadiCost(casadi.Function("cost", [u, y], [y**2 + square(u)]))
    with pytest.raises(ValueError, match="no Callback"):
        dd.DataDrivenOCOController(_lag()).generate_c(tmp_path, cost)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("units", [{"Hz": True}, {"dB": True}, {"deg": False}])
def test_bode_plots_are_in_python_controls_units(monkeypatch, units):
    controller = dd.DataDrivenOCOController(_lag(), feedback=0.2)
    theirs = control.bode_plot(controller.behavior.to_statespace(), np.geomspace(0.1, 3), **units)
    ours = controller.behavior.plot_bode(ax=theirs.axes)
    for own, other in zip(ours.lines[:, 0], theirs.lines[:, 0], strict=True):
        x, y = other[0].get_data()
        assert np.interp(x, *own[0].get_data()) == pytest.approx(y, rel=1e-2, abs=1e-2)
    for key, value in units.items():
        monkeypatch.setitem(control.config.defaults, f"freqplot.{key}", value)
    lines = dd.check_margins(controller, dd.QuadraticCost()).plot().lines[:, 0]
    assert np.ptp([one[0].get_xdata().max() for one in lines]) < 0.02


def test_the_commands_help_loads_no_library():
    command = [sys.executable, "-X", "importtime", "-m", "ddoco_control", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "design" in done.stdout and "numpy" not in done.stderr
