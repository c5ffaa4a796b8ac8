"""The compiled step against the NumPy one, which is its oracle."""

import copy
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ddoco_control as dd
from ddoco_control._numerics.limited import LimitedProblem
from ddoco_control._numerics.qp import SolverFailure
from ddoco_control._step.kernel import stepper
from tests.release import scenarios
from tests.release.test_promises import EXPECTED
from tests.support.helpers import doubts_ignored, jumping_costs, random_plant, run, with_load

compiled_only = pytest.mark.skipif(not stepper.kernel_is_built(), reason="the kernel was not built")
PLANT = random_plant(0, 4, 2, 2, radius=0.85)
BEHAVIOR = dd.Behavior(dd.collect(PLANT, 300, seed=0))


@pytest.mark.skipif(os.environ.get("CI") != "true", reason="only CI insists on a compiler")
def test_the_kernel_was_built():
    assert "compiled (the C kernel)" in str(dd.DataDrivenOCOController(BEHAVIOR))


def test_without_the_kernel_numpy_steps_and_the_report_says_so(monkeypatch):
    stored = pickle.dumps(dd.DataDrivenOCOController(BEHAVIOR, limits=dd.Limits((-1, 1))))
    costs = jumping_costs(0, 2, 2, 20)
    expected = run(PLANT, pickle.loads(stored), costs)[0]
    monkeypatch.setattr(stepper, "_kernel", None)
    assert "NumPy; no kernel was built" in str(pickle.loads(stored))
    assert run(PLANT, pickle.loads(stored), costs)[0] == pytest.approx(expected, abs=1e-7)
    with pytest.raises(ValueError, match="was not built"):
        dd.DataDrivenOCOController(BEHAVIOR, solver="compiled")


@pytest.mark.parametrize("seed", range(0, scenarios.RUNS, 3))
def test_the_numpy_step_gives_the_releases_inputs_too(seed):
    with doubts_ignored():
        inputs = scenarios.run_on_exact_record(seed, solver="casadi")
    assert inputs == pytest.approx(EXPECTED["153afdf"][f"run{seed}"], abs=1e-6)


@compiled_only
def test_the_two_steps_agree_after_a_failed_qp(monkeypatch):
    def fail(*_):
        raise SolverFailure("for the test")

    options = {"limits": dd.Limits(rates=0.01), "feedback": 0.2, "replan": True}
    pair = [
        dd.DataDrivenOCOController(BEHAVIOR, solver=s, **options) for s in ("compiled", "casadi")
    ]
    runner = pair[0].loop._plain[0]
    x = np.zeros(PLANT.nstates)
    for t in range(30):
        cost, y = dd.QuadraticCost(output_target=[1.0 + t // 10, -1.0]), PLANT.C @ x + 0.1
        x = PLANT.A @ x + PLANT.B @ pair[0].input
        with monkeypatch.context() as patch, doubts_ignored():
            if 8 <= t < 13:
                patch.setattr(LimitedProblem, "change", fail)
                (fields,) = runner._packed.values()
                sound = fields["planner.matrices"]
                spoilt = sound.copy()
                tables = runner._tables
                rows = tables["plan_qp.rows"]
                gram = tables["m"] * tables["depth"] * tables["residuals"] + rows
                spoilt[gram : gram + rows**2] = 0.0  # no force moves any row
                runner.kernel.load({"planner.matrices": spoilt})
                fields["planner.active"][:] = 0
            elif t == 13:
                runner.kernel.load({"planner.matrices": sound})
            ours, oracle = (one.step(y, cost) for one in pair)
        assert ours == pytest.approx(oracle, abs=1e-7)
    assert pair[0].solver_failures == pair[1].solver_failures == 5


@compiled_only
@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_the_two_steps_agree_on_any_plant_with_any_options_and_faults(seed):
    random = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[random.integers(len(choices))]

    m, p, q, unstable = (
        one_of(1, 2, 3),
        one_of(1, 2),
        one_of(0, 1),
        one_of(False, False, False, True),
    )
    plant = random_plant(
        seed,
        one_of(2, 3),
        m + q,
        p,
        feedthrough=one_of(False, True),
        radius=1.01 if unstable else 0.8,
    )
    record = dd.collect(plant, 200, seed=seed)
    options = (
        {} if unstable else one_of({}, {"feedback": 0.2}, {"peak_sensitivity": 1.6, "jitter": 0.01})
    )
    options |= one_of(
        {}, {"replan": True}, {"move_weight": 0.3}, {"step_size": 0.2, "replan": False}
    )
    options |= {"fallback": one_of(None, "hold", 0.1), "sensor_timeout": 4, "horizon": 8}
    options["limits"] = dd.Limits(
        one_of(None, (-0.6, 0.8)), one_of(None, 0.3), one_of(None, (-4, 3))
    )
    with doubts_ignored():
        behavior = dd.Behavior(with_load(record) if q else record)
        pair = [
            dd.DataDrivenOCOController(behavior, solver=solver, **options)
            for solver in ("compiled", "casadi")
        ]
    x, y = np.zeros(plant.nstates), np.zeros(p)
    for t in range(150):
        if t % 30 == 0:
            cost = dd.QuadraticCost(
                output_target=random.normal(size=p), input_weight=one_of(0.05, 0.5)
            )
            fault, weather = (
                one_of("none", "none", "dead", "reversed", "frozen", "lost", "manual"),
                random.normal(size=q) / 5,
            )
            preview = one_of(
                None,
                None,
                dd.Preview(
                    input_price=random.normal(size=(m, 5)) / 9,
                    disturbances=random.normal(size=(1, 4)) / 5 if q else None,
                ),
            )
        u = np.full(m, 0.2) if fault == "manual" else pair[0].input
        acting = np.append({"dead": 0, "reversed": -1}.get(fault, 1) * u.clip(-3, 3), weather)
        y = (
            y
            if fault == "frozen"
            else plant.C @ x + plant.D @ acting + 0.01 * random.normal(size=p)
        )
        x, reading = (
            plant.A @ x + plant.B @ acting,
            np.where(random.random(p) < (0.9 if fault == "lost" else 0.05), np.nan, y),
        )
        with doubts_ignored():
            ours, theirs = (
                one.step(
                    reading, cost, disturbance=weather if q else None, applied=u, preview=preview
                )
                for one in pair
            )
        assert (
            ours == pytest.approx(theirs, rel=1e-6, abs=1e-5) and pair[0].status == pair[1].status
        )
    assert pair[0].solver_failures == pair[1].solver_failures == 0
    assert pair[0].history.outputs == pytest.approx(pair[1].history.outputs, nan_ok=True)


@compiled_only
def test_every_form_of_a_reading_gives_the_same_step():
    controller, cost = dd.DataDrivenOCOController(BEHAVIOR, feedback=0.3), dd.QuadraticCost()
    strided, swapped = np.array([1.0, 9, 2])[::2], np.array([1.0, 2]).astype(">f8")
    forms = [
        np.array([1.0, 2]),
        [1.0, 2.0],
        (1, 2),
        strided,
        swapped,
        np.float32([1, 2]),
        [[1], [2]],
    ]
    inputs = []
    for y in forms:
        twin = copy.copy(controller)
        inputs.append([twin.step(y, cost) for _ in range(3)])
    assert np.ptp(inputs, axis=0).max() == 0 and np.any(inputs)


@pytest.mark.parametrize("limits", [None, dd.Limits((-0.5, 0.5), 0.2, (-3, 3))])
def test_preparing_changes_no_input_and_threads_do_not_disturb_each_other(limits):
    controller = dd.DataDrivenOCOController(BEHAVIOR, replan=True, limits=limits)
    costs = [jumping_costs(seed, 2, 20, 20) for seed in range(4)]
    alone = [run(PLANT, copy.copy(controller), own)[0] for own in costs]
    twins = [copy.copy(controller) for _ in costs]
    twins[0].prepare(costs[0][0])
    twins[1].prepare(dd.QuadraticCost(input_weight=7))
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda one, own: run(PLANT, one, own)[0], twins, costs))
    assert np.array(together) == pytest.approx(np.array(alone), abs=1e-9)


@pytest.mark.parametrize("weight", [2.0, [1.0, 3.0], [[2.0, 0.5], [0.5, 1.0]]], ids=range(3))
def test_a_new_cost_at_every_step_gives_what_a_fresh_copy_gives(weight):
    random, controller = np.random.default_rng(0), dd.DataDrivenOCOController(BEHAVIOR, replan=True)
    for t in range(20):
        terms = dict(
            zip(
                ["output_target", "input_target", "input_price"],
                random.normal(size=(3, 2)),
                strict=True,
            )
        )
        cost = dd.QuadraticCost(output_weight=weight, input_weight=0.1 + (t > 9), **terms)
        twin, y = pickle.loads(pickle.dumps(controller)), random.normal(size=2)
        assert controller.step(y, cost) == pytest.approx(twin.step(y, cost), abs=1e-11)
    with pytest.raises(ValueError, match="is for 3 signals"):
        controller.step(
            y, dd.QuadraticCost(output_weight=weight, input_weight=1.1, output_target=[1, 2, 3])
        )


def test_a_new_price_with_no_minimum_is_still_refused():
    controller = dd.DataDrivenOCOController(BEHAVIOR)
    for _ in range(3):
        controller.step([0, 0], dd.QuadraticCost(output_weight=[1, 0]))
    with pytest.raises(ValueError, match="no minimum"):
        controller.step([0, 0], dd.QuadraticCost(output_weight=[1, 0], input_price=1.0))


@pytest.mark.parametrize("preview", [None, dd.Preview(output_target=[[0, 0, 1], [0, 1, 1]])])
def test_preparing_changes_no_input(preview):
    cost, limits = dd.QuadraticCost(output_target=0.5), dd.Limits((-1, 1))
    ready, fresh = (dd.DataDrivenOCOController(BEHAVIOR, limits=limits, replan=True) for _ in "ab")
    ready.prepare(cost, preview)
    for _ in range(5):
        inputs = [one.step([0, 0], cost, preview=preview) for one in (ready, fresh)]
        assert inputs[0] == pytest.approx(inputs[1], abs=1e-11)
