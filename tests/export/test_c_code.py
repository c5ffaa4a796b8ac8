import ctypes
import re
import shutil
import subprocess

import casadi
import control
import numpy as np
import pytest

import ddoco_control as dd
from tests.support.helpers import doubts_ignored, random_plant, run, with_load, with_noise

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

STRICT = ["cc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-fPIC", "-shared"]
PLANT = random_plant(3, states=3, inputs=4, outputs=2, feedthrough=True)
ALL_LIMITS = dd.Limits(inputs=(-0.6, 0.8), rates=[0.3, np.inf, 0.2], outputs=(-1.5, [1.0, np.inf]))


class Compiled:
    def __init__(self, controller, cost, folder, *flags, name="ddoco", **options):
        _, self.source = controller.generate_c(folder, cost, name, **options)
        self.real = np.float32 if options.get("precision") == "single" else float
        self.path = folder / f"{name}.so"
        built = subprocess.run(
            [*STRICT, *flags, self.source, "-lm", "-o", self.path], capture_output=True, text=True
        )
        assert built.returncode == 0, built.stderr[:3000]
        self.library = library = ctypes.CDLL(str(self.path))
        self._step = getattr(library, f"{name}_step")
        self.state, self.input = np.zeros(100_000), np.zeros(len(controller.input), self.real)
        getattr(library, f"{name}_init")(self.state.ctypes, self.input.ctypes)

    def step(self, measured, parameters):
        measured, parameters = np.array(measured, self.real), np.array(parameters, self.real)
        return self._step(self.state.ctypes, measured.ctypes, parameters.ctypes, self.input.ctypes)


def pointers(*values):
    return [None if one is None else np.array(one, dtype=float).ctypes for one in values]


def cost_of(kind):
    """Return a cost, and the cost as a function of its two parameters."""
    if kind == "quadratic":
        return lambda r: dd.QuadraticCost(
            output_target=r, input_weight=0.1, input_target=0.2, input_price=0.05
        )
    u, y, r = casadi.SX.sym("u", 3), casadi.SX.sym("y", 2), casadi.SX.sym("r", 2)
    value = {
        "fixed": casadi.sumsqr(y - r) / 2 + casadi.sumsqr(u) / 10,
        "priced": casadi.sumsqr(y - r) / 2 + (0.05 + r[0] ** 2 / 10) * casadi.sumsqr(u),
        "curved": casadi.sum1(casadi.sqrt(1 + (y - r) ** 2)) + casadi.sumsqr(u) / 20,
        "flat": (1 + r[0] ** 2) * casadi.sumsqr(y - r),
    }[kind]
    return dd.CasadiCost(casadi.Function("cost", [u, y, r], [value])).at


def largest_difference(controller, compiled, cost_at, plant=PLANT, steps=120):
    """Close the loop with the C code, through noise, lost readings and a moving load."""
    random, x, worst = np.random.default_rng(0), np.ones(plant.nstates), 0.0
    for t in range(steps):
        if t % 30 == 0:
            r, load = random.uniform(-2, 2, 2), random.uniform(-0.3, 0.3, 1)
        acting = np.append(compiled.input, load)
        measured = np.append(plant.C @ x + plant.D @ acting + 0.01 * random.normal(size=2), load)
        measured[random.random(3) < 0.15] = np.nan
        x = plant.A @ x + plant.B @ acting
        assert compiled.step(measured, r) == 0
        u = controller.step(measured[:2], cost_at(r), disturbance=measured[2:])
        worst = max(worst, np.abs(u - compiled.input).max())
    return worst


@pytest.fixture(scope="module")
def behavior():
    return dd.Behavior(with_load(dd.collect(PLANT, 300, seed=0)))


@pytest.mark.parametrize(
    "limits, replan",
    [
        (None, False),
        (None, True),
        (dd.Limits(inputs=(-0.5, 0.5)), True),
        (ALL_LIMITS, False),
        (ALL_LIMITS, True),
    ],
    ids=["free", "free replan", "inputs replan", "all", "all replan"],
)
@pytest.mark.parametrize("kind", ["quadratic", "fixed", "priced", "curved", "flat"])
@pytest.mark.filterwarnings("ignore:The cost leaves the mix")
def test_c_equals_python(behavior, tmp_path, kind, limits, replan):
    controller = dd.DataDrivenOCOController(
        behavior, horizon=6, feedback=0.1, limits=limits, replan=replan
    )
    compiled = Compiled(controller, cost_of(kind)([0, 0]), tmp_path)
    assert largest_difference(controller, compiled, cost_of(kind)) < (1e-5 if limits else 1e-9)


@pytest.mark.parametrize(
    "kind, solver", [("quadratic", "casadi"), ("priced", "casadi"), ("curved", None)]
)
def test_c_equals_python_with_a_tuned_target_on_its_limits(behavior, tmp_path, kind, solver):
    controller = dd.DataDrivenOCOController(
        behavior, horizon=6, peak_sensitivity=1.6, limits=dd.Limits((-0.2, 0.3)), solver=solver
    )
    compiled = Compiled(controller, cost_of(kind)([0, 0]), tmp_path)
    with doubts_ignored():
        assert largest_difference(controller, compiled, cost_of(kind)) < 1e-5


@pytest.mark.parametrize("kind", ["quadratic", "curved"])
def test_c_starts_from_the_present_state(behavior, tmp_path, kind):
    controller = dd.DataDrivenOCOController(behavior, horizon=6, replan=True, feedback=0.2)
    for _ in range(3):
        controller.step([1.0, 0.0], cost_of(kind)([2, -1]), disturbance=0.3)
    compiled = Compiled(controller, cost_of(kind)([0, 0]), tmp_path, "-O2")
    assert np.array_equal(compiled.input, controller.input)
    assert largest_difference(controller, compiled, cost_of(kind)) < 1e-9


def test_c_runs_the_papers_settings_from_a_moving_start(behavior, tmp_path):
    controller = dd.DataDrivenOCOController(
        behavior, horizon=6, step_size=0.3, weights=dd.Weights(), solver="casadi"
    )
    controller.reset(past=behavior.records[0][:10])
    compiled = Compiled(controller, cost_of("curved")([0, 0]), tmp_path)
    assert largest_difference(controller, compiled, cost_of("curved")) < 1e-9


def test_c_runs_a_long_horizon_from_a_noisy_record(tmp_path):
    with doubts_ignored():
        record = with_load(with_noise(dd.collect(PLANT, 500, seed=0), 0.02, offsets=(1.0, 5.0)))
        controller = dd.DataDrivenOCOController(
            record, order=3, horizon=50, replan=True, limits=dd.Limits(inputs=(-2, 2))
        )
    compiled = Compiled(controller, cost_of("priced")([0, 0]), tmp_path, "-O1")
    assert largest_difference(controller, compiled, cost_of("priced"), steps=40) < 1e-5


def test_c_runs_a_stabilizer(tmp_path):
    plant = control.ss([[1.03]], [[1.0]], [[1.0]], 0, 1.0)
    record, cost = dd.collect(plant, 150, seed=0), dd.QuadraticCost(output_target=2.0)
    controller = dd.DataDrivenOCOController(record, stabilizer=dd.design_stabilizer(record))
    compiled = Compiled(controller, cost, tmp_path)
    inputs, outputs = run(plant, controller, [cost] * 60, state=np.ones(1))
    for u, y in zip(inputs.T, outputs.T, strict=True):
        assert compiled.input == pytest.approx(u, abs=1e-9)
        compiled.step(y, [2.0])


def test_c_takes_applied_inputs_a_reset_and_new_limits_and_reports_its_status(tmp_path):
    record, cost = with_load(with_noise(dd.collect(PLANT, 500, seed=0), 0.02)), cost_of("quadratic")
    controller = dd.DataDrivenOCOController(
        record, limits=ALL_LIMITS, fallback=0.1, sensor_timeout=5
    )
    ours = Compiled(controller, cost([0, 0]), tmp_path)
    c, state, u = ours.library, ours.state.ctypes, ours.input.ctypes
    assert largest_difference(controller, ours, cost, steps=30) < 1e-6
    for start in ([0.2, -2.0, 0.1], None):
        assert c.ddoco_reset(state, *pointers(start), u) == 0
        assert ours.input == pytest.approx(controller.reset(start))
        assert largest_difference(controller, ours, cost, steps=30) < 1e-6
    low, rates = [-0.3] * 3 + [-1.5] * 2, [0.1, np.inf, 0.1]
    assert c.ddoco_set_limits(state, *pointers(low, None, rates)) == 0
    controller.set_limits(dd.Limits((-0.3, 0.8), rates, ALL_LIMITS.outputs))
    for bad in ((None, None, [0.1] * 3), ([1] * 5, None, None), (None, [np.nan] * 5, None)):
        assert c.ddoco_set_limits(state, *pointers(*bad)) == 2
    with pytest.warns(dd.DesignWarning, match="sensor lost"):
        for applied in [[0, 0.5, 0]] * 3 + [None] * 9:
            assert c.ddoco_step_applied(state, *pointers([np.nan, 0, 0], [1, 1], applied), u) == 0
            wanted = controller.step([np.nan, 0], cost([1, 1]), disturbance=0, applied=applied)
            assert ours.input == pytest.approx(wanted, abs=1e-6)
    assert c.ddoco_status(state) == 1 and ours.input == pytest.approx(0.1)


def test_c_steps_along_a_preview(behavior, tmp_path):
    controller, cost = (
        dd.DataDrivenOCOController(behavior, horizon=6, limits=ALL_LIMITS),
        cost_of("quadratic"),
    )
    ours, random = (
        Compiled(controller, cost([0, 0]), tmp_path, preview=True),
        np.random.default_rng(0),
    )
    for _ in range(40):
        rows = (2, 3, 3, 1, 2)
        series = [0.3 * random.normal(size=(n, 7)) if random.random() < 0.4 else None for n in rows]
        series[4] = None if series[4] is None else series[4] - 1.5
        given = (ctypes.c_void_p * 6)(*(None if one is None else one.ctypes.data for one in series))
        arguments = *pointers([0, 0, 0.1], [1, 0], None), given, ours.input.ctypes
        assert ours.library.ddoco_step_ahead(ours.state.ctypes, *arguments) == 0
        names = ("output_target", "input_target", "input_price", "disturbances")
        preview = dd.Preview(
            **dict(zip(names, series, strict=False)), output_limits=(series[4], None)
        )
        wanted = controller.step([0, 0], cost([1, 0]), disturbance=0.1, preview=preview)
        assert ours.input == pytest.approx(wanted, abs=1e-6)
    with pytest.raises(ValueError, match="needs a QuadraticCost"):
        controller.generate_c(tmp_path, cost_of("fixed")([0, 0]), preview=True)


@pytest.mark.parametrize("kind", ["quadratic", "curved"])
def test_single_precision_stays_near_double(behavior, tmp_path, kind):
    controller = dd.DataDrivenOCOController(
        behavior, horizon=6, replan=True, feedback=0.1, limits=dd.Limits((-0.6, 0.8), 0.3)
    )
    compiled = Compiled(controller, cost_of(kind)([0, 0]), tmp_path, precision="single")
    assert "double" not in (tmp_path / "ddoco.h").read_text()
    assert largest_difference(controller, compiled, cost_of(kind)) < 1e-3


@pytest.mark.parametrize(
    "flags, message",
    [
        (["-ffast-math"], "without -ffast-math"),
        (["-U__SIZEOF_DOUBLE__", "-D__SIZEOF_DOUBLE__=4"], "has 32 bits"),
    ],
)
def test_the_header_stops_a_build_that_would_be_wrong(behavior, tmp_path, flags, message):
    header, _ = dd.DataDrivenOCOController(behavior).generate_c(tmp_path, dd.QuadraticCost())
    built = subprocess.run(["cc", *flags, "-fsyntax-only", header], capture_output=True, text=True)
    assert built.returncode and message in built.stderr


def test_limits_hold_when_the_c_solver_fails(behavior, tmp_path):
    controller = dd.DataDrivenOCOController(behavior, horizon=6, limits=ALL_LIMITS, feedback=0.5)
    compiled = Compiled(controller, cost_of("quadratic")([0, 0]), tmp_path, "-DQP_ITERATIONS=3")
    random, codes = np.random.default_rng(0), []
    for _ in range(200):
        before = compiled.input.copy()
        codes.append(
            compiled.step(
                0.2 * random.normal(size=3), random.normal(size=2) * 10.0 ** random.integers(-2, 2)
            )
        )
        assert np.all((compiled.input >= -0.6) & (compiled.input <= 0.8))
        assert np.all(np.abs(compiled.input - before) <= np.array(ALL_LIMITS.rates) + 1e-12)
    assert set(codes) == {0, 1}


@pytest.mark.parametrize(
    "measured, parameters",
    [([np.inf, 0, 0], [0, 0]), ([0, 0, 0], [np.nan, 0]), ([0, 0, 0], [1e300, 0])],
)
def test_a_refused_c_step_leaves_the_state(behavior, tmp_path, measured, parameters):
    compiled = Compiled(
        dd.DataDrivenOCOController(behavior, replan=True), cost_of("quadratic")([0, 0]), tmp_path
    )
    compiled.step([0, 0, 0], [1, 1])
    state, u = compiled.state.tobytes(), compiled.input.copy()
    assert compiled.step(measured, parameters) == 2
    assert compiled.state.tobytes() == state and np.array_equal(compiled.input, u)


def test_c_needs_only_libm_and_allocates_nothing(behavior, tmp_path):
    controller = dd.DataDrivenOCOController(behavior, limits=ALL_LIMITS, replan=True)
    source = Compiled(controller, cost_of("curved")([0, 0]), tmp_path).source.read_text()
    assert set(re.findall(r"#include [<\"](.*)[>\"]", source)) == {"math.h", "ddoco.h"}
    assert not re.search(r"\b(malloc|calloc|realloc|alloca|printf)\s*\(", source)


def test_names_stay_inside_comments_and_two_controllers_link(tmp_path):
    source = dd.collect(random_plant(0, 2, 1, 2), 100, seed=0)
    labels = ["*/ #error out /*", "line\n#error out ??/\\"]
    record = dd.Record(
        source.inputs, source.outputs, input_labels=["Ventil °C $x"], output_labels=labels
    )
    controller = dd.DataDrivenOCOController(record, limits=dd.Limits(inputs=(-1, 1)))
    u, y = casadi.SX.sym("u"), casadi.SX.sym("y", 2)
    cost = dd.CasadiCost(casadi.Function("cost", [u, y], [u**2 + casadi.sum1(y**4)]))
    sources = [Compiled(controller, cost, tmp_path, name=name).source for name in ("left", "right")]
    assert subprocess.run([*STRICT, *sources, "-lm", "-o", tmp_path / "both.so"]).returncode == 0
    assert "#error out" not in (tmp_path / "left.h").read_text()


@pytest.mark.parametrize("name", ["a b", "x;int y", "../up", "", "9lives", "end\n", "math"])
def test_a_bad_name_is_refused(behavior, tmp_path, name):
    with pytest.raises(ValueError, match="C identifier"):
        dd.DataDrivenOCOController(behavior).generate_c(tmp_path, dd.QuadraticCost(), name)
    assert not list(tmp_path.iterdir())


def test_a_python_cost_is_refused(behavior, tmp_path):
    with pytest.raises(ValueError, match="CasadiCost"):
        dd.DataDrivenOCOController(behavior).generate_c(tmp_path, object())


@pytest.mark.parametrize("name", ["step", "status", "quadratic"])
def test_a_name_of_the_runtimes_own_compiles_as_c_and_as_cpp(behavior, tmp_path, name):
    controller = dd.DataDrivenOCOController(behavior, horizon=6, feedback=0.1, limits=ALL_LIMITS)
    compiled = Compiled(controller, cost_of("quadratic")([0, 0]), tmp_path, name=name)
    assert largest_difference(controller, compiled, cost_of("quadratic"), steps=10) < 1e-5
    as_cpp = ["c++", "-x", "c++", "-Wall", "-Werror", "-fsyntax-only", compiled.source]
    assert subprocess.run(as_cpp).returncode == 0


def test_an_input_held_by_equal_limits_in_single_precision(behavior, tmp_path):
    limits = dd.Limits(inputs=(-0.6, 0.8))
    controller = dd.DataDrivenOCOController(behavior, horizon=6, feedback=0.1, limits=limits)
    compiled = Compiled(controller, cost_of("quadratic")([0, 0]), tmp_path, precision="single")
    low = np.array([0.3, -0.6, -0.6, -np.inf, -np.inf], np.float32)
    high = np.array([0.3, 0.8, 0.8, np.inf, np.inf], np.float32)
    set_limits = compiled.library.ddoco_set_limits
    assert set_limits(compiled.state.ctypes, low.ctypes, high.ctypes, None) == 0
    controller.set_limits(dd.Limits(inputs=(low[:3], high[:3])))
    assert largest_difference(controller, compiled, cost_of("quadratic"), steps=30) < 1e-2
    assert compiled.input[0] == low[0]
