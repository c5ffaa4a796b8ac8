"""Names in comments, units that change their prefix, states as words, and groups of name=value."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

import ddoco_control as dd

from .test_loggers import NAMES, K, N, U, Y, assert_is_the_log, csv, lines, read, stamps, wide

ON = U > 50


@pytest.mark.parametrize("delimiter", ["\t", ",", " ", ";"])
@pytest.mark.parametrize(
    "head",
    [
        "# Columns: t valve temp\n",
        "# bench 2, run 7\n# time, valve, temp\n#\n",
        "% t [s]  valve [%]  temp [°C]\n% ------\n",
        "#Fields: time valve temp\n#Software: the rig's own logger\n",
        "// t | valve | temp\n",
        "# column 1: time (s)\n# column 2: valve\n# column 3: temp\n",
        "# 1:t 2:valve 3:temp\n",
        "# data = time;valve;temp\n",
    ],
)
def test_names_in_a_comment_however_they_are_parted(tmp_path, head, delimiter):
    assert_is_the_log(read(tmp_path, lines(delimiter.join(["{t}", "{u}", "{y}"]), head)), 1.0)


def test_names_in_a_comment_above_a_lost_reading(tmp_path):
    text = lines("{y}\t{u}\t{t}", "# Columns: temp valve t\n").replace(f"{Y[0]}", "NaN", 1)
    with pytest.warns(dd.DesignWarning, match="missing"):
        assert np.array_equal(read(tmp_path, text).outputs[0], [np.nan, *Y[1:]], equal_nan=True)


def test_a_commented_unit_counts_and_prose_names_nothing(tmp_path):
    head = "# Columns: t valve temp\n# Units: ms % °C\n"
    assert_is_the_log(read(tmp_path, lines("{t}\t{u}\t{y}", head, 20 * K)), 0.02)
    for delimiter in "\t ":
        text = lines(delimiter.join(["{t}", "{u}", "{y}"]), "# the second bench today\n#\n")
        record = read(tmp_path, text, inputs=[1], outputs=[2])
        assert_is_the_log(record, 1.0)
        assert record.input_labels == ["column 1"]


@pytest.mark.parametrize(
    "small, large, ratio, per_unit, said",
    [
        (" W", " kW", 1e3, 1.0, "kW converted to W"),
        ("mV", "V", 1e3, 1e-3, "mV converted to V"),
        (" kPa", " MPa", 1e3, 1.0, "MPa converted to kPa"),
        (" mm", " m", 1e3, 1e-3, "mm converted to m"),
        (" mW", " MW", 1e9, 1.0, "MW converted to mW"),
        (" mL/min", " L/min", 1e3, 1e-3, "mL/min converted to L/min"),
        ("", "k", 1e3, 1.0, "k converted to plain numbers"),
    ],
)
@pytest.mark.parametrize("mark", ".,")
def test_a_unit_whose_prefix_changes(tmp_path, small, large, ratio, per_unit, said, mark):
    cells = [f"{u / ratio:.12f}{large}" if u > 50 else f"{u:g}{small}" for u in U]
    frame = wide(valve=[cell.replace(".", mark) for cell in cells])
    record = read(tmp_path, csv(frame, sep=";", decimal=mark))
    assert record.inputs[0] == pytest.approx(per_unit * U) and f"'valve': {said}" in repr(record)


@pytest.mark.parametrize("units", [("°C", "°F"), ("m³", "cm³"), ("W", "kV")])
def test_units_that_differ_in_more_than_a_prefix_are_refused(tmp_path, units):
    cells = [f"{u:g} {units[int(u > 50)]}" for u in U]
    with pytest.raises(ValueError, match="Column 'valve', row"):
        read(tmp_path, csv(wide(valve=cells)))


@pytest.mark.parametrize("order", list(itertools.permutations(["time", "valve", "temp"])))
def test_blanks_before_units_are_no_delimiter(tmp_path, order):
    cells = {"valve": [f"{u:g} W" for u in U], "temp": [f"{y} °C" for y in Y]}
    frame = pd.DataFrame(cells | {"time": stamps(60 * K)})[list(order)]
    assert_is_the_log(read(tmp_path, csv(frame)), 60.0)


def test_among_values_with_units_the_bad_cell_is_named(tmp_path):
    cells = [f"{u / 1000:g} kW" if u > 50 else f"{u:g} W" for u in U]
    cells[30] = "about 40 W"
    with pytest.raises(ValueError, match="row 32: 'about 40 W'"):
        read(tmp_path, csv(wide(valve=cells)))


def test_a_serial_capture_keeps_its_prefixes(tmp_path):
    text = "".join(
        f"valve: {f'{u / 1000:g} kW' if u > 50 else f'{u:g} W'} temp: {y}\n"
        for u, y in zip(U, Y, strict=True)
    )
    assert read(tmp_path, text).inputs[0] == pytest.approx(U)


@pytest.mark.parametrize(
    "on, off",
    [("heating", "idle"), ("Open", "Closed"), ("RUN", "STOP"), ("active", "inactive"),
     ("cooling", "off"), ("defrost", "standby"), ("HIGH", "LOW"), ("Ein", "Aus")],
)  # fmt: skip
def test_a_state_given_as_a_word(tmp_path, on, off):
    record = read(tmp_path, csv(wide(valve=np.where(ON, on, off))))
    assert np.array_equal(record.inputs[0], ON)
    for kept in (record, record[5:], pickle.loads(pickle.dumps(record))):
        assert f"{on.lower()} = 1, {off.lower()} = 0" in repr(kept)


def test_opposed_states_lost_ones_and_no_clock(tmp_path):
    words = np.select([U > 65, U < 35], ["heating", "cooling"], "idle").astype(object)
    words[9] = "unavailable"
    frame = pd.DataFrame({"valve": words, "temp": Y})
    wanted = np.where(K == 9, np.nan, 1.0 * (U > 65) - (U < 35))
    with pytest.warns(dd.DesignWarning):
        records = read(tmp_path, csv(frame)), dd.Record.from_frame(frame, **NAMES)
    assert all(np.array_equal(one.inputs[0], wanted, equal_nan=True) for one in records)


@pytest.mark.parametrize(
    "words", [("red", "green"), ("off", "low", "high"), ("run", "heat", "off")]
)
def test_words_with_no_evident_values_are_refused(tmp_path, words):
    with pytest.raises(ValueError, match="holds the words.*from_frame"):
        read(tmp_path, csv(wide(valve=np.array(words)[K % len(words)])))


def test_one_tag_of_a_long_form_has_words_and_another_numbers(tmp_path):
    rows = {"valve": np.where(ON, "heating", "idle"), "temp": Y}
    parts = [
        pd.DataFrame({"entity_id": tag, "state": values, "last_changed": stamps(60 * K)})
        for tag, values in rows.items()
    ]
    record = read(tmp_path, csv(pd.concat(parts)))
    assert np.array_equal(record.inputs[0], ON) and np.array_equal(record.outputs[0], Y)


def program_log(form, time=K):
    """Each report comes after settings, and among other messages."""
    settings = "".join(f"option_{k} = {k}\n" for k in range(400)) + "[heater]\ntemp = 200\n"
    chatter = ["Sent 12 bytes\n", "queue: 3 moves, flushing\n", "WARN 17: temp=999 is a glitch\n"]
    reports = lines(form, time=time).splitlines(keepends=True)
    return settings + "".join(chatter[min(k % 50, 1) + (k == 7)] * 2 + reports[k] for k in range(N))


@pytest.mark.parametrize(
    "form, time",
    [
        ("Stats {t}.0: board: busy=0.1 plate: target=0 temp={y} valve={u} load=3", K),
        ("{t} INFO loop: valve={u}%, temp={y}C, mode=auto", stamps(K)),
        ('ts={t}Z level=info msg="tick" valve={u} temp={y}', stamps(K, "%Y-%m-%dT%H:%M:%S")),
        ("[{t}.000] [pid] temp = {y} valve = {u}", K),
        ("DATA time={t} valve={u} temp={y}", K),
    ],
)
def test_lines_of_values_among_other_text(tmp_path, form, time):
    assert_is_the_log(read(tmp_path, program_log(form, time)), 1.0)


@pytest.mark.parametrize("form", ["Stats {t}: ", "time={t} "])
def test_a_name_that_two_groups_have_needs_its_group(tmp_path, form):
    text = lines(form + "bed: temp=60.0 valve=1 nozzle: temp={y} valve={u}")
    with pytest.raises(ValueError, match="ambiguous.*'bed.valve', 'nozzle.valve'"):
        read(tmp_path, text)
    assert_is_the_log(read(tmp_path, text, inputs="nozzle.valve", outputs="nozzle:temp"), 1.0)
