"""What python-control means by its objects is what we take them to mean."""

import pickle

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
