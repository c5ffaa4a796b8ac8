"""Tariffs and moving input limits in the kernel, generated C and the FMU, against NumPy."""

import copy

import numpy as np
import pytest

import ddoco_control as dd
from benchmarks import economy
from studies import precision
from studies.simulators import instance
from tests.export.test_c_code import Compiled, pointers
from tests.support.helpers import doubts_ignored, random_plant, run, with_load
from tests.support.tools import need

LABELS = ["u[0]", "u[1]", "y[0]", "y[1]", "net"]
NET = {"net": ({"u[0]": 1, "y[1]": -1}, None, 0.8)}
PLANT = random_plant(5, states=3, inputs=3, outputs=2, radius=0.7)
BEHAVIOR = dd.Behavior(with_load(dd.collect(PLANT, 300, seed=0)))
OPTIONS = {"horizon": 8, "peak_sensitivity": 1.6}
LIMITS = dd.Limits((-1, 1), 0.7, (-2, 2), confidence=0.9, constraints=NET)


@pytest.fixture(autouse=True)
def compiler():
    need("cc")


def job(seed, weighted):
    """Yield each step's noise, load, cost and preview."""
    random = np.random.default_rng(seed)

    def by_label(values):
        return dict(zip(LABELS, values, strict=True))

    for k in range(30):
        if k % 6 == 0:
            sell = random.uniform(-0.6, 0.2, (5, 9))
            buy = sell + random.uniform(0.1, 1, (5, 9))
            high = random.uniform(0.5, 1.2, (2, 9))
        cost = dd.Tariff(
            by_label(buy[:, 0]), by_label(sell[:, 0]), threshold={"y[0]": 0.2},
            peak={"net": 2.0}, peak_paid={"net": 0.01 * k},
        )  # fmt: skip
        smooth = dd.QuadraticCost(output_target=0.0, input_weight=0.3)
        preview = dd.Preview(
            buy=by_label(buy), sell=by_label(sell), input_limits=(-np.ones((2, 9)), high),
            disturbances=0.1 * random.normal(size=(1, 9)),
        )  # fmt: skip
        noise = 0.02 * random.normal(size=2)
        yield noise, 0.1 * random.normal(), cost + smooth if weighted else cost, preview


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("where", ["kernel", "double", "single"])
def test_it_gives_what_numpy_gives(where, weighted):
    ours = dd.DataDrivenOCOController(BEHAVIOR, limits=LIMITS, **OPTIONS)
    ours = ours if where == "kernel" else precision.InC(ours, where)
    theirs = dd.DataDrivenOCOController(BEHAVIOR, limits=LIMITS, solver="numpy", **OPTIONS)
    x = np.zeros(3)
    u = theirs.input
    differences = []
    for k, (noise, load, cost, preview) in enumerate(job(1, weighted)):
        y = PLANT.C @ x + noise
        x = PLANT.A @ x + PLANT.B @ np.append(u, load)
        given = {"disturbance": load, "applied": u, "preview": preview if k % 3 else None}
        other = ours.step(y, cost, **given)
        u = theirs.step(y, cost, **given)
        differences.append(np.abs(other - u).max())
        assert k % 3 == 0 or (other <= preview.input_limits[1][:, 0] + 1e-7).all()
    assert ours.solver_failures == theirs.solver_failures == 0
    if where == "single":
        assert np.median(differences) < 1e-2
    else:
        assert max(differences) < 1e-5


def test_prices_that_the_tables_cannot_take_are_refused(tmp_path):
    controller = dd.DataDrivenOCOController(BEHAVIOR, limits=LIMITS, **OPTIONS)
    ours = Compiled(controller, dd.Tariff({"u[0]": 1, "u[1]": 1}, {"u[0]": -1}), tmp_path)
    before = ours.state.copy()
    for buy, sell in ([1, 2], [0, 1]), ([1, 1], [2, 1]), ([np.nan, 1], [0, 1]):
        given = pointers([*buy, 0, 0, 0], [*sell, 0, 0, 0], None)
        assert ours.library.ddoco_set_prices(ours.state.ctypes, *given) == 2
    assert ours.state.tobytes() == before.tobytes()
    given = pointers([1, -1, 0, 0, 0], [0, -1, 0, 0, 0], None)
    assert ours.library.ddoco_set_prices(ours.state.ctypes, *given) == 0
    assert [ours.step([0, 0, 0], [0, 0]) for _ in range(2)] == [0, 0]
    assert ours.input[1] > 0.5


def test_an_fmu_pays_a_tariff_as_python_does(tmp_path):
    plant = random_plant(5, states=3, inputs=2, outputs=2, radius=0.7)
    record = dd.collect(plant, 200, seed=0)
    controller = dd.DataDrivenOCOController(record, limits=LIMITS, **OPTIONS)
    tariff = dd.Tariff({"u[0]": 0.3, "y[0]": -1.0}, {"u[0]": -0.3})
    unit = instance(controller.generate_fmu(tmp_path / "bill.fmu", tariff), tmp_path / "unit")
    u, y = run(plant, copy.copy(controller), [tariff] * 12)
    for k in range(11):
        unit.setReal([0, 1], list(y[:, k]))
        unit.doStep(k * float(record.dt), float(record.dt))
        assert unit.getReal([4, 5]) == pytest.approx(u[:, k + 1], abs=1e-6)
    assert np.abs(u[:, -1]).max() > 0.2


def test_a_blender_in_single_precision_saves_as_much_and_keeps_its_sums():
    assert economy.draw(13).kind == "blender"
    with doubts_ignored():
        figures = precision.single_on_economy_jobs([13])
    assert abs(figures["worst"]) < 0.02
    assert figures["failed steps"] == figures["most past a hard limit"] == 0


def test_a_field_job_and_a_lab_job_in_single_precision():
    with doubts_ignored():
        for study in precision.single_on_field_jobs, precision.single_on_lab_jobs:
            figures = study([0])
            assert figures["worst"] == pytest.approx(1, abs=0.02) and not figures["failed steps"]
