"""A controller foresees a stated cycle of the loads, and goes on learning it."""

import copy
import ctypes
from datetime import timedelta
from functools import cache

import control
import numpy as np
import pytest

import ddoco_control as dd
from benchmarks import economy
from ddoco_control._cli.commands import main
from studies import unit
from tests.export.test_c_code import Compiled
from tests.support.buildings import DAY, ROOM, room_log, run_room, sun
from tests.support.helpers import doubts_ignored
from tests.support.tools import need

RECORD, LAST_STATE = room_log()
END = len(RECORD)
COST = dd.QuadraticCost(output_target=21.5)


@cache
def fit(cycle=24):
    return dd.Behavior(RECORD, cycle=cycle)


def designed(cycle=24, **options):
    controller = dd.DataDrivenOCOController(fit(cycle), limits=dd.Limits((-5, 5)), **options)
    controller.reset(past=RECORD)
    return controller


def errors(controller, days, load=sun, start=END, cost=COST):
    """Return the temperature's errors, a day to a row."""

    def law(reading):
        return (controller.input if reading is None else controller.step(reading, cost))[0]

    rows, _ = run_room(law, load, start + np.arange(days * DAY), LAST_STATE)
    return (rows[2] - 21.5).reshape(days, DAY)


def test_a_foreseen_cycle_is_met_before_it_shows():
    foreseen, unforeseen = (errors(designed(cycle), 3)[1:].std() for cycle in (24, None))
    assert foreseen < 0.04 and foreseen < unforeseen / 5


PLANTS = {
    "unstable": (control.tf(0.2, [1, -1.05], 1.0), 1.0, 24, 1),
    "integrating": (control.tf(0.1, [1, -1], 1.0), 1.0, 24, 1),
    "long dead time": (control.tf(0.3, [1, -0.85] + [0] * 20, 1.0), 0.0, 24, 1),
    "slow sensor": (ROOM, 0.0, 24, 3),
    "no whole samples": (ROOM, 0.0, 17.3, 1),
    "slow and long": (control.tf(0.02, [1, -0.99], 1.0), 0.0, 720, 1),
}


@pytest.mark.parametrize(("plant", "gain", "period", "every"), PLANTS.values(), ids=PLANTS)
def test_other_plants_are_held_to_their_sensors_noise(plant, gain, period, every):
    plant = control.ss(plant)
    random = np.random.default_rng(0)
    logged = round(max(900, 12 * period))
    moves = dd.excitation(1, logged, hold=round(period / 5), seed=1)[0]
    x, u, rows = np.zeros(plant.nstates), 0.0, []
    for k in range(logged + round(max(150, 2 * period))):
        if k == logged:
            record = dd.Record(*np.transpose(rows)[:2], 1.0)
            with doubts_ignored():
                controller = dd.DataDrivenOCOController(dd.Behavior(record, cycle=period))
            u = controller.reset(past=record)[0]
        y = (plant.C @ x)[0]
        reading = np.nan if k % every else y + 0.01 * random.normal()
        rows.append([u, reading, y])
        x = plant.A @ x + plant.B[:, 0] * (u + sun(k * DAY / period))
        if k < logged:
            u = moves[k] - gain * np.nan_to_num(reading)
        else:
            u = controller.step(reading, dd.QuadraticCost(output_target=0))[0]
    assert np.std(np.array(rows)[-round(max(60, period)) :, 2]) < 0.015


def test_a_cycle_that_changes_is_learned_anew_with_no_alarm():
    controller = designed()
    daily = errors(controller, 40, lambda time: 1.6 * sun(time + 2)).std(axis=1)
    assert daily[1] > 0.15 and daily[-3:].mean() < 0.04 and controller.status == "ok"


@pytest.mark.parametrize("gain", [0.7, 1.4])
def test_the_learning_holds_a_plant_whose_gain_is_off(gain):
    controller = designed()

    def law(reading):
        return gain * (controller.input if reading is None else controller.step(reading, COST))[0]

    rows, _ = run_room(law, sun, END + np.arange(80 * DAY), LAST_STATE)
    assert rows[2, -5 * DAY :].std() < 0.05
    assert dd.check_margins(controller, COST, ROOM).peak_sensitivity < 1.8


def test_confidence_is_sized_by_what_is_left():
    limits = dd.Limits((-5, 5), outputs=(21, 30), confidence=0.95)
    bill = dd.Tariff({"u[0]": 1.0})
    above = []
    for cycle in 24, None:
        controller = dd.DataDrivenOCOController(fit(cycle), limits=limits, controlled=[])
        controller.reset(past=RECORD)
        above.append(errors(controller, 10, cost=bill)[1:] + 0.5)
        assert np.mean(above[-1] > 0) > 0.9
    assert above[0].mean() < above[1].mean() / 3


def later_log(samples, every=1):
    """Return a log that begins 5 hours after the record's end, with a reading so often."""
    heat = iter(np.repeat(np.random.default_rng(1).uniform(0, 1, samples), 3))
    (u, y, _), _ = run_room(lambda _: next(heat), sun, END + 5 + np.arange(samples))
    return dd.Record(u, np.where(np.arange(samples) % every, np.nan, y), 1.0, time_unit="h")


def joined(first, second):
    series = (
        np.hstack([getattr(one, name) for one in (first, second)]) for name in ("inputs", "outputs")
    )
    return dd.Record(*series, 1.0, time_unit="h")


@pytest.mark.parametrize(
    ("arguments", "first"),
    [
        ({"past": RECORD[-10:]}, END),
        ({"past": joined(RECORD[-10:], RECORD[:7])}, END + 7),
        ({"input": 0.5, "elapsed": 1}, END),
        ({"input": 0.5, "elapsed": timedelta(days=3, hours=11)}, END + 82),
        ({"past": later_log(6), "elapsed": 12}, END + 11),
        ({"past": later_log(60)}, END + 65),
        ({"past": later_log(60, every=3)}, END + 65),
    ],
)
def test_each_way_to_the_phase(arguments, first):
    controller = designed()
    controller.reset(**arguments)
    assert errors(controller, 3, start=first)[1:].std() < 0.06


def test_a_start_at_an_unknown_time_is_warned_of_and_foresees_nothing():
    controller = dd.DataDrivenOCOController(fit())
    assert "not yet" in str(controller)
    with pytest.warns(dd.DesignWarning, match="at what time.*`elapsed`"):
        controller.reset(0.5)
    daily = errors(controller, 40, start=END + 12).std(axis=1)
    assert daily[1] < 1.1 * errors(designed(None), 2)[1].std() and daily[-1] < 0.05


def test_a_refused_elapsed_leaves_the_controller_as_it_was():
    for controller, elapsed, words in (
        (designed(None), 3, "foresees none"),
        (designed(), -1, "`elapsed` must be"),
    ):
        twin = copy.copy(controller)
        with pytest.raises(ValueError, match=words):
            controller.reset(0, elapsed=elapsed)
        assert (errors(controller, 1) == errors(twin, 1)).all()


def test_options_that_cannot_foresee_it_are_named():
    with pytest.warns(dd.DesignWarning, match="only the tuned feedback"):
        dd.DataDrivenOCOController(fit(), feedback=0.1)


@pytest.mark.parametrize("source", [None, room_log(seed=3)[0]], ids=["history", "other log"])
def test_relearning_keeps_the_cycle_and_its_phase(source):
    controller = designed()
    errors(controller, 1)
    for _ in range(7):
        controller.step(21.5, COST)
    with doubts_ignored():
        controller.relearn(source)
    assert errors(controller, 3, start=END + 7)[1:].std() < 0.12


def test_the_kernel_and_a_saved_file_go_on_as_numpy_does(tmp_path):
    controller, in_numpy = designed(), designed(solver="numpy")
    assert errors(controller, 2) == pytest.approx(errors(in_numpy, 2), abs=1e-8)
    controller.save(tmp_path / "room.ddoco")
    assert (errors(dd.load_controller(tmp_path / "room.ddoco"), 2) == errors(controller, 2)).all()


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-8), ("single", 2e-3)])
def test_generated_code_foresees_it_and_can_skip_a_pause(tmp_path, precision, tolerance):
    need("cc")
    controller = designed()
    controller.reset(0.5, elapsed=1)
    compiled = Compiled(controller, COST, tmp_path, precision=precision)
    compiled.library.ddoco_skip(compiled.state.ctypes, ctypes.c_long(24 * 300 + 7))
    held = np.array([0.8], compiled.real)
    compiled.library.ddoco_reset(compiled.state.ctypes, held.ctypes, compiled.input.ctypes)
    controller.reset(0.8, elapsed=8)
    for reading in 21.5 + 0.2 * np.random.default_rng(0).normal(size=60):
        assert compiled.step([reading], [21.5]) == 0
        assert compiled.input == pytest.approx(controller.step(reading, COST), abs=tolerance)
    with pytest.warns(dd.DesignWarning, match="call `reset`"):
        dd.DataDrivenOCOController(fit()).generate_c(tmp_path, COST)


def test_the_command_line_takes_a_cycle(tmp_path, capsys):
    RECORD.save(tmp_path / "room.csv")
    columns = "--inputs", "u[0]", "--outputs", "y[0]"
    main(["design", str(tmp_path / "room.csv"), *columns, "--cycle", "86400", "--target", "21"])
    printed = capsys.readouterr()
    assert "repeat every 24 h" in printed.out and "Nothing says" not in printed.out + printed.err


@pytest.mark.parametrize("seed", [9, 11, 24], ids=["office", "water", "rooms"])
def test_a_bill_under_a_cycle_is_near_that_of_an_economic_mpc(seed):
    (row,) = economy.trial([economy.draw(seed)], economy.stored())
    assert row["share"] > 0.85 and row["excess"] < 1e-6 and not (row["warned"] or row["alarm"])


@cache
def office_fit():
    *inputs, weather, readings, _ = unit.office_days(unit.thermostat, 14, 0)
    return dd.Behavior(dd.Record(inputs, readings, 900.0, disturbances=weather))


@pytest.mark.parametrize("solver", [None, "numpy"])
@pytest.mark.parametrize("kind", ["prices", "preview", "tariff"])
def test_in_a_cold_spell_the_heat_stays_on_and_at_noon_nothing_cools(kind, solver):
    """At rest under such weather no input would keep the zone, or only cooling would."""
    limits = dd.Limits((0, 1), outputs=unit.COMFORT, confidence=0.95)
    controller = dd.DataDrivenOCOController(
        office_fit(), limits=limits, controlled=[], solver=solver
    )
    cost = dd.QuadraticCost(output_weight=0, input_price=1.0)
    cost = dd.Tariff({"u[0]": 1, "u[1]": 1}) if kind == "tariff" else cost

    def law(reading, weather, _):
        preview = (
            dd.Preview(disturbances=weather + np.array([0, 0.01])) if kind == "preview" else None
        )
        return controller.step(reading, cost, disturbance=weather, preview=preview)

    controller.reset([0, 0])
    heat, cool, _, _, room = unit.office_days(law, 7, 1)
    too_cold = np.flatnonzero(room[48:-1] < 20.7) + 49
    assert len(too_cold) > 20 and heat[too_cold].min() > 0.98
    assert cool[room < 22.5].max() < 0.01
