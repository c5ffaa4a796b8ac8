"""A user's class, a subclass and a python-control system, in a run and in a comparison."""

import copy
import pickle

import control
import numpy as np
import pytest

import ddoco_control as dd
from tests.support.helpers import random_plant, with_noise

PLANT = control.ss(0.9, 0.1, 1, 0, 1)
RECORD = dd.collect(PLANT, 100, seed=0)
COST = dd.QuadraticCost(output_target=1)
PI = control.ss(1, 0.2, 1, 1.0, 1)


class OwnPi:
    def __init__(self, top=np.inf):
        self.top = top
        self.reset()

    def reset(self):
        self.input = self.total = 0.0

    def step(self, y, cost):
        error = cost.output_target - y[0]
        self.input = min(self.total + error, self.top)
        self.total += 0.2 * error
        return self.input


class Halved(dd.DataDrivenOCOController):
    share = 1.0

    def step(self, y, cost, **more):
        return self.share * super().step(y, cost, **more)


class Momentum:
    last = 0.0

    def __call__(self, z, cost):
        change, self.last = z - self.last, z.copy()
        return z - 0.3 * cost.gradient(z[:1], z[1:]) + 0.6 * change


def nonlinear_pi():
    rules = (lambda t, x, e, _: x + 0.2 * e), (lambda t, x, e, _: x + e)
    return control.nlsys(*rules, inputs=1, outputs=1, states=1, dt=1)


@pytest.mark.parametrize("rival", [OwnPi(), PI, control.tf(PI), nonlinear_pi()])
def test_any_form_of_one_pi_runs_and_compares_as_python_control_has_it(rival):
    loop = control.feedback(PLANT * PI * control.tf(1, [1, 0], 1))
    run = dd.closed_loop_response(PLANT, rival, COST, 80)
    assert run.outputs[0] == pytest.approx(control.step_response(loop, run.time).outputs)
    table = dd.compare(PLANT, {"rival": rival, "linear": PI}).table.astype(float)
    assert table.loc["rival"].tolist() == pytest.approx(table.loc["linear"].tolist(), rel=1e-5)
    assert getattr(rival, "total", 0) == 0


def test_our_own_forms_run_and_compare_as_the_controller_does():
    plant = random_plant(1, 3, 2, 2, radius=0.8)
    record = dd.collect(plant, 200, seed=0)
    ours = dd.DataDrivenOCOController(record, feedback=0.1)
    cost = dd.QuadraticCost(output_target=[1, -1])
    forms = {"itself": ours, "linear": ours.to_statespace(cost), "block": ours.to_iosys(cost)}
    forms["subclass"] = Halved(record, feedback=0.1)
    first, *others = (dd.closed_loop_response(plant, one, cost, 60) for one in forms.values())
    assert all(np.abs(run.inputs - first.inputs).max() < 1e-8 for run in others)
    table = dd.compare(plant, forms).table[["peak_sensitivity", "load_error", "setpoint_error"]]
    assert np.allclose(table, table.iloc[0], rtol=1e-4)


def test_a_probed_controller_with_a_tuned_feedback_has_its_margins():
    plant = control.tf(0.02, [1, -1.7, 0.72, 0, 0, 0], 1)
    behavior = dd.Behavior(with_noise(dd.collect(plant, 600, hold=10, seed=0), 0.02))
    kinds = {"itself": dd.DataDrivenOCOController, "subclass": Halved}
    table = dd.compare(behavior, {name: kind(behavior) for name, kind in kinds.items()}).table
    table = table.drop(columns="overshoot").astype(float)
    assert np.allclose(table, table.iloc[0], rtol=1e-3)


def test_a_controller_on_its_limit_has_no_linear_form():
    with pytest.raises(ValueError, match="on a limit"):
        dd.compare(PLANT, {"stuck": OwnPi(top=0.0)})


def test_nan_from_a_rival_never_reaches_the_plant():
    rival = OwnPi()
    rival.total = np.nan
    with pytest.raises(ValueError, match="controller.step.* is not finite"):
        dd.closed_loop_response(PLANT, rival, COST, 5)


def test_a_subclass_keeps_its_attributes_and_its_step(tmp_path):
    halved = Halved(RECORD)
    halved.share = 0.5
    for twin in halved, copy.copy(halved), pickle.loads(pickle.dumps(halved)):
        assert dd.closed_loop_response(PLANT, twin, COST, 200).y[0, -1] == pytest.approx(0.5)
    with pytest.raises(ValueError, match="cannot run the `step` of Halved"):
        halved.to_iosys(COST)
    for use in (
        lambda: halved.to_statespace(COST),
        lambda: halved.generate_c(tmp_path, COST),
        lambda: halved.save(tmp_path / "saved"),
        lambda: dd.check_margins(halved, COST),
    ):
        with pytest.warns(dd.DesignWarning, match="leaves out whatever Halved changes"):
            use()


def test_a_run_leaves_the_state_of_ones_own_rule_alone():
    controller = dd.DataDrivenOCOController(RECORD, horizon=5, gradient_step=(rule := Momentum()))
    first, second = (dd.closed_loop_response(PLANT, controller, COST, 30).inputs for _ in "12")
    assert np.array_equal(first, second) and first.any() and rule.last == 0


def test_the_print_says_first_what_it_is_and_fits_on_a_screen():
    paper = str(dd.DataDrivenOCOController(RECORD, step_size=0.3))
    assert (
        paper.splitlines()[0].endswith("Algorithm 1, as in the paper") and "fallback" not in paper
    )
    log = dd.read_record(dd.plants.HEATER_LOG, inputs=["Q1", "Q2"], outputs=["T1", "T2"])
    lines = str(dd.DataDrivenOCOController(log, limits=dd.Limits((0, 100)))).splitlines()
    assert "a fitted model with an estimator and a constrained plan" in lines[0] and len(lines) < 24
    with pytest.warns(dd.DesignWarning):
        doubtful = dd.DataDrivenOCOController(log[:90])
    assert str(doubtful).splitlines()[1].split()[0] == "warning"


def test_the_report_of_an_open_loop_has_no_infinite_figure(tmp_path):
    dd.DataDrivenOCOController(RECORD).save_report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "leaves a lasting offset after a load" in text
    assert not [word for word in ("inf°", ">inf<", "0.00 times") if word in text]
