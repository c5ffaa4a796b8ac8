import contextlib
import os
import signal
import subprocess
import sys
import time

import control
import numpy as np
import pytest

import ddoco_control as dd
from ddoco_control._rig import clock

NAMES = {"inputs": ["=valve"], "outputs": ["level"]}
COST = dd.QuadraticCost(output_target=70)


class Bench:
    """A linear plant about an input and outputs of 50, which notes every call."""

    def __init__(self, plant=None, noise=0.1, load=0.0, **options):
        self.plant = control.ss(control.tf(0.1, [1, -0.9, 0], 1.0) if plant is None else plant)
        self.x, self.calls, self.written = np.zeros(self.plant.nstates), "", []
        self.noise, self.load, self.random = noise, load, np.random.default_rng(0)
        names = {"inputs": self.plant.input_labels, "outputs": self.plant.output_labels}
        limits = dd.Limits((0, 100), outputs=(10, 90))
        self.options = (NAMES if plant is None else names) | {"limits": limits, "safe_input": 5}
        self.options |= {"wait": self.wait} | options

    def read(self):
        self.calls += "r"
        return 50 + self.plant.C @ self.x + self.noise * self.random.normal(size=len(self.plant.C))

    def write(self, u):
        self.calls += "w"
        self.written.append(u)

    def wait(self):
        self.calls += "z"
        self.x = self.plant.A @ self.x + self.plant.B @ (self.written[-1] - 50 + self.load)

    def rig(self, dt=1.0):
        return dd.Rig(lambda: self.read(), lambda u: self.write(u), dt, **self.options)


def pid(dt=1.0):
    controller = dd.PidController(1.5, 10 * dt, dt=dt)
    controller.reset(50)
    return controller


def test_a_run_is_the_plain_loop_and_its_log_is_its_record(tmp_path):
    bench = Bench(noise=0.0)
    run = bench.rig().run(pid(), COST, 40, log=tmp_path / "run.csv")
    assert bench.calls == "wrz" * 40 + "w" and bench.written[-1] == 5
    about_zero = dd.PidController(1.5, 10, dt=1.0)
    plain = dd.closed_loop_response(bench.plant, about_zero, dd.QuadraticCost(output_target=20), 40)
    assert run.inputs == pytest.approx(50 + plain.u) and run.outputs == pytest.approx(50 + plain.y)
    logged = dd.read_record(tmp_path / "run.csv", **NAMES)
    assert np.array_equal(logged.outputs, run.outputs) and repr(logged) == repr(run)
    assert '"\'=valve"' in (tmp_path / "run.csv").read_text("utf-8")
    with pytest.raises(ValueError, match="exists"):
        bench.rig().run(pid(), COST, 40, log=tmp_path / "run.csv")
    assert len(bench.written) == 41 and len(dd.read_record(tmp_path / "run.csv", **NAMES)) == 40


def test_costs_come_as_a_sequence_or_a_function():
    costs = [dd.QuadraticCost(output_target={"level": 50 + k}) for k in range(12)]
    listed = Bench().rig().run(pid(), costs)
    assert len(listed) == 12
    assert np.array_equal(Bench().rig().run(pid(), costs.__getitem__, 12).inputs, listed.inputs)


def test_the_rigs_limits_hold_under_a_controller_that_has_none():
    bench = Bench(limits=dd.Limits((0, 70.1), rates=4))
    u = bench.rig().run(pid(), COST, 150).inputs[0]
    assert u.max() == 70.1 and np.abs(np.diff(u)).max() <= 4 + 1e-12 and abs(u[-1] - 70) < 1


@pytest.mark.parametrize("place", ["read", "write", "wait", "cost"])
@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_however_it_ends_the_safe_input_is_last_and_the_log_is_whole(tmp_path, place, error):
    bench, calls = Bench(), iter(range(99))
    sound = {"cost": lambda k: COST, "wait": bench.wait, "read": bench.read, "write": bench.write}

    def failing(*arguments):
        if next(calls) == 7:
            raise error("broken")
        return sound[place](*arguments)

    setattr(bench, place, failing)
    bench.options["wait"] = bench.wait
    try:
        cost = getattr(bench, "cost", COST)
        record = bench.rig().run(pid(), cost, log=tmp_path / "run.csv")
        assert error is KeyboardInterrupt
    except OSError as raised:
        record = raised.record
    assert bench.written[-1] == 5 and len(record) == 7 + (place == "wait")
    assert np.array_equal(dd.read_record(tmp_path / "run.csv", **NAMES).outputs, record.outputs)


def test_an_output_beyond_its_limits_trips():
    bench = Bench()
    with pytest.raises(dd.Trip, match="'level' read 9") as trip:
        bench.rig().run(pid(), dd.QuadraticCost(output_target=95))
    outputs = trip.value.record.outputs[0]
    assert outputs[-1] > 90 >= outputs[:-1].max() and bench.written[-1] == 5


def test_a_lost_reading_is_nan_and_the_loop_goes_on():
    bench = Bench()
    sound, lost = bench.read, {5: None, 6: [None], 7: np.nan, 8: {}}
    bench.read = lambda: lost.get(len(bench.written) - 1, sound())
    y = bench.rig().run(pid(), COST, 100).outputs[0]
    assert np.flatnonzero(np.isnan(y)).tolist() == list(lost) and abs(y[-1] - 70) < 0.5


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_sigterm_leaves_the_plant_safe(tmp_path):
    program = """
import ddoco_control as dd
rig = dd.Rig(lambda: 1.0, lambda u: print(u[0], flush=True), 0.01, inputs=["u"], outputs=["y"],
             limits=None, safe_input=-7)
rig.run(dd.PidController(1, 1, dt=0.01), dd.QuadraticCost(output_target=2), log="run.csv")
"""
    pipes = {"stdout": subprocess.PIPE, "text": True, "cwd": tmp_path}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as running:
        first = [running.stdout.readline() for _ in range(5)]
        running.terminate()
        written = np.array(first + running.stdout.readlines(), float)
    logged = dd.read_record(tmp_path / "run.csv", inputs="u", outputs="y").inputs[0]
    assert running.returncode == 128 + signal.SIGTERM and written[-1] == -7
    assert len(logged) >= len(written) - 2 and np.array_equal(logged, written[: len(logged)])


def test_the_clock_does_not_drift_and_counts_overruns(monkeypatch):
    now, stamps = [100.0], []
    passing = type(time)("time")
    passing.perf_counter = lambda: now[0]
    passing.sleep = lambda seconds: now.__setitem__(0, now[0] + seconds + 0.003)  # it oversleeps
    monkeypatch.setattr(clock, "time", passing)
    bench = Bench(wait=None)

    def read():
        stamps.append(now[0])
        now[0] += 0.025 if len(stamps) in (10, 500) else 0.008
        return 50.0

    bench.read = read
    rig = bench.rig(0.02)
    with pytest.warns(dd.DesignWarning, match="2 of 1000 samples overran"):
        rig.run(pid(0.02), COST, 1000)
    assert rig.overruns == 2 and stamps[-1] - stamps[0] == pytest.approx(999 * 0.02, abs=0.004)


@pytest.mark.parametrize(
    "options, call, message",
    [
        ({"safe_input": -1}, None, "safe_input"),
        ({"inputs": 1}, None, "list of labels"),
        ({}, lambda rig: rig.experiment(101), "start"),
        ({"limits": None}, lambda rig: rig.experiment(50), "lacks one"),
        ({}, lambda rig: rig.run(pid(2.0), COST), "dt = "),
        ({}, lambda rig: rig.run(COST, pid()), "not a controller"),
        ({}, lambda rig: rig.run(pid(), [COST], 2), "1 costs"),
        ({}, lambda rig: rig.run(dd.PidController([1, 1], 1, dt=1), COST), "same signals"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(options, call, message):
    bench = Bench(**options)
    with pytest.raises(ValueError, match=message):
        call(bench.rig())
    assert not bench.calls


@pytest.mark.parametrize("reading", [np.inf, -np.inf, 1e300])
def test_a_reading_beyond_all_bounds_trips_where_there_is_a_limit(reading):
    bench = Bench()
    bench.read = lambda: reading
    with pytest.raises(dd.Trip, match="outside its limits"):
        bench.rig().run(pid(), COST, 5)
    bench.options["limits"] = None
    assert np.isnan(bench.rig().run(pid(), COST, 5).outputs).all()


def test_a_run_that_goes_blind_says_so_once():
    bench = Bench()
    bench.read = lambda: None
    with pytest.warns(dd.DesignWarning, match="'level' gave no reading") as said:
        bench.rig().run(pid(), COST, 100)
    assert len(said) == 1


def test_the_rate_limit_holds_from_the_safe_input_too():
    bench = Bench(limits=dd.Limits((0, 100), rates=2))
    rig = bench.rig()
    rig.run(pid(), COST, 3)
    assert rig.run(pid(), COST, 3).inputs[0].tolist() == [7, 9, 11]


@pytest.mark.parametrize("place", ["read", "write", "wait"])
def test_an_asynchronous_function_is_refused(place):
    async def promise(*_):
        raise AssertionError("it never runs")

    functions = {"read": lambda: 50.0, "write": lambda u: None, "wait": lambda: None}
    options = NAMES | {"limits": None, "safe_input": 0, "dt": 1.0}
    with pytest.raises(ValueError, match=f"`{place}` is asynchronous"):
        dd.Rig(**functions | {place: promise}, **options)
    with pytest.raises((ValueError, dd.Trip), match=f"`{place}` is asynchronous"):
        dd.Rig(**functions | {place: lambda *_: promise()}, **options).run(pid(), COST, 3)


def test_a_first_cost_that_raises_leaves_the_plant_safe():
    bench = Bench()
    with pytest.raises(ZeroDivisionError):
        bench.rig().run(pid(), lambda k: 1 / 0, 3)
    assert bench.written == [5]


def test_the_safe_input_is_tried_again_until_the_link_is_back():
    bench, calls = Bench(), iter(range(99))
    sound = bench.write

    def write(u):
        if 3 <= next(calls) < 6:
            raise ConnectionResetError
        sound(u)

    bench.write = write
    with pytest.raises(ConnectionResetError):
        bench.rig().run(pid(), COST, 9)
    assert len(bench.written) == 4 and bench.written[-1] == 5


def test_a_period_in_minutes_is_held_against_the_rigs_seconds():
    in_minutes = dd.PidController(1.5, 10, dt=1, time_unit="min")
    assert len(Bench(limits=None).rig(60.0).run(in_minutes, COST, 3)) == 3
    with pytest.raises(ValueError, match="dt = 0.0166667 min, but the record has dt = 1 min"):
        Bench().rig(1.0).run(in_minutes, COST, 3)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_ends_the_run_though_a_library_swallows_it():
    bench = Bench()

    def wait():
        bench.wait()
        if len(bench.written) == 4:
            with contextlib.suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)

    bench.options["wait"] = wait
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert len(bench.rig().run(pid(), COST, 50)) == 4 and bench.written[-1] == 5
    finally:
        signal.signal(signal.SIGINT, former)
