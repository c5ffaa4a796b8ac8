"""Files as historians, instruments and simulators write them, against the values put in."""

import io
import json
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import ddoco_control as dd
from tests.support.helpers import doubts_ignored

CASES = Path(__file__).parents[1] / "cases"
LISTED = [json.loads((CASES / name).read_text()) for name in ("cases.json", "vendors.json")]
READABLE = [case for cases in LISTED for case in cases if case["expect"] == "read"]
N, NAMES = 400, {"inputs": ["valve"], "outputs": ["temp"]}
_random = np.random.default_rng(5)
U = np.repeat(_random.permutation(90)[: N // 8] + 5.0, 8)
Y = (20 + lfilter([0, 0.05], [1, -0.9], U) + 0.05 * _random.normal(size=N)).round(3)
K = np.arange(N)
MOVED = np.diff(U, prepend=np.nan) != 0


def stamps(seconds, form="%Y-%m-%d %H:%M:%S", start="2025-12-31 23:50"):
    return (pd.Timestamp(start) + pd.to_timedelta(seconds, "s")).strftime(form)


def wide(time=10.0 * K, heading="time", **columns):
    return pd.DataFrame({heading: time, "valve": U, "temp": Y} | columns)


def csv(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def lines(form, head="", time=K):
    return head + "".join(
        form.format(t=t, u=u, y=y) + "\n" for t, u, y in zip(time, U, Y, strict=True)
    )


def read(tmp_path, content, name="log.csv", **options):
    path = tmp_path / name
    if isinstance(content, dict):
        np.savez(path, **content) if name.endswith("npz") else scipy.io.savemat(path, content)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return dd.read_record(path, **NAMES | options)


def assert_is_the_log(record, dt, lost=()):
    assert np.array_equal(record.inputs, [U]) and record.dt == pytest.approx(dt, rel=1e-9)
    assert np.array_equal(record.outputs, [np.where(np.isin(K, lost), np.nan, Y)], equal_nan=True)


@pytest.mark.parametrize("case", READABLE, ids=lambda case: case["file"])
def test_the_cases(case):
    with doubts_ignored():
        record = dd.read_record(CASES / case["file"], **case["arguments"])
        gain = dd.Behavior(record).manifold.gain
    assert len(record) == case["samples"] and record.dt == pytest.approx(case["dt"], rel=1e-9)
    assert record.inputs[0, [0, -1]].tolist() == case["input_ends"]
    assert record.outputs[0, [0, -1]].round(12).tolist() == case["output_ends"]  # once resampled
    assert gain[0, 0] == pytest.approx(case["gain"], rel=0.02)


def long(late=0.0, every=MOVED, form="%Y-%m-%d %H:%M:%S.%f"):
    parts = [
        ("valve", stamps(10.0 * K[every] + late, form), U[every]),
        ("temp", stamps(10.0 * K, form), Y),
        ("mode", stamps([5, 500], form), ["Auto", "Manual"]),
    ]
    frames = [pd.DataFrame({"Tag": a, "Timestamp": b, "Value": c}) for a, b, c in parts]
    return pd.concat(frames, ignore_index=True)


def labview(columns="One", decimal=".", separator="\t", segments=1, restart=False):
    text = (
        f"LabVIEW Measurement\t\nWriter_Version\t2\nDecimal_Separator\t{decimal}\n"
        f"X_Columns\t{columns}\nDate\t2025/03/14\n***End_of_Header***\t\n"
    )
    for part in np.split(K, segments):
        x = 0.05 * (part - part[0] * restart)
        start, names = (
            f"08:00:{0.05 * part[0]:05.2f}",
            "valve\tX_Value" if columns == "Multi" else "valve",
        )
        text += (
            f"\t\nChannels\t2\t\t\nDate\t2025/03/14\t2025/03/14\t\nTime\t{start}\t{start}\t\n"
            f"X0\t{x[0]:E}\t{x[0]:E}\t\nDelta_X\t0.050000\t0.050000\t\n***End_of_Header***\t\t\t\n"
            f"X_Value\t{names}\ttemp\tComment\n"
        )
        form = {"No": "\t{1}\t{2}", "One": "{0:f}\t{1}\t{2}", "Multi": "{0:f}\t{1}\t{0:f}\t{2}"}
        rows = [form[columns].format(*row) for row in zip(x, U[part], Y[part], strict=True)]
        text += "\n".join([rows[0] + "\tlid on", *rows[1:]]) + "\n"
    return text.replace(".", decimal).replace("\t", separator).replace("\n", "\r\n")


def events():
    before = wide(0.5 * K, valve=np.roll(U, 1))[MOVED][1:]
    return pd.concat([before, wide(0.5 * K), wide(0.5 * K)[-1:]]).sort_values("time", kind="stable")


def energyplus(start):
    times = pd.Timestamp(start) + pd.to_timedelta(900 * K, "s")
    ended = times - pd.Timedelta(1, "s")
    clock = times.strftime("%H:%M:%S").str.replace("00:00:00", "24:00:00")
    frame = wide(ended.strftime(" %m/%d  ") + clock, "Date/Time")
    return csv(frame).replace("valve,temp", "valve [](TimeStep),temp [C](TimeStep) ")


_ARRIVAL = stamps(np.ceil(0.01 * K / 0.047) * 0.047, "%H:%M:%S.%f", "2025-01-01 23:59:58").str[:-3]
_MONITOR = stamps(0.1 * K, "%H:%M:%S.%f").str[:-3]
TEXTS = {
    "long form, by tag": (csv(long()), 10),
    "long form, by time": (csv(long().sort_values("Timestamp")), 10),
    "long form, newest first": (csv(long().sort_values("Timestamp")[::-1], sep=";"), 10),
    "long form, polled": (csv(long(every=K >= 0)[["Timestamp", "Value", "Tag"]]), 10),
    "long form, tags a little apart": (csv(long(0.3).assign(Quality=192)), 10),
    "long form, twelve hours": (csv(long(form="%m/%d/%Y %I:%M:%S %p")), 10),
    "a time beside each value": (
        csv(
            pd.concat(
                [
                    pd.DataFrame({"Time": stamps(10.0 * K[MOVED]), "valve": U[MOVED]}),
                    pd.DataFrame({"Time": stamps(10.0 * K), "temp": Y}),
                ],
                axis=1,
            )
        ),
        10,
    ),
    "newest first": (csv(wide()[::-1]), 10),
    "newest first, over midnight": (csv(wide(stamps(10.0 * K, "%H:%M:%S"))[::-1]), 10),
    **{
        f"{dt} s in whole seconds": (csv(wide(stamps(dt * K + 0.4))), dt)
        for dt in (0.1, 0.25, 0.5, 0.8, 1.05, 1.5, 2.2)
    },
    "10 s in whole minutes": (csv(wide(stamps(10.0 * K + 20, "%m/%d/%Y %H:%M"))), 10),
    "0.15 s to one decimal": (csv(wide((0.15 * K + 0.01).round(1))), 0.15),
    "events": (csv(events()), 0.5),
    "every row twice": (csv(wide().loc[K.repeat(2)]), 10),
    "EnergyPlus over New Year": (energyplus("2021-12-30 00:15"), 900),
    "EnergyPlus over February": (energyplus("2021-02-27 00:15"), 900),
    "EnergyPlus in a leap year": (energyplus("2020-02-27 00:15"), 900),
    **{
        f"LabVIEW, {columns}, {name}": (labview(columns, **options), 0.05)
        for columns in ("No", "One", "Multi")
        for name, options in {
            "plain": {},
            "decimal commas": {"decimal": ","},
            "commas": {"separator": ","},
            "segments": {"segments": 4},
            "segments that count from 0": {"segments": 4, "restart": True},
        }.items()
    },
    "scope, period under its name": (
        lines("{t},{u},{y},", "X,valve,temp,Start,Increment,\nSequence,Volt,Volt,-1e-3,2e-05\n"),
        2e-5,
    ),
    "scope, period among the headings": (
        lines("{u},{y},,", "valve,temp,t0 = -1e-3s, tInc = 2e-05,\n"),
        2e-5,
    ),
    **{
        f"scope, {header}": (
            lines("{t},{u},{y}", f"Model,X1\n{header}\n\nindex,valve,temp\n"),
            2e-5,
        )
        for header in (
            "Sample Interval,2.0E-05",
            "Sample Interval,CH1:0.00002",
            "Time interval :,20.0uS",
            "Sample Rate,50kSa/s",
            "#Sample rate: 50000Hz",
            "Sampling period (ms),0.02",
        )
    },
    "scope, unit under the axis": (
        lines("{t},{u},{y}", "x-axis,valve,temp\nsecond,Volt,Volt\n", 2e-5 * K),
        2e-5,
    ),
    "labels": (lines("t_ms:{t},valve:{u},temp:{y}", "Starting up\n", 100 * K), 0.1),
    "labels with spaces and units": (lines("time = {t} valve = {u} %\ttemp = {y} C"), 1),
    "a label to a line": (lines(">time:{t}\n>valve:{u}\n>temp:{y}"), 1),
    "monitor stamps and labels": (lines("{t} -> valve:{u} temp:{y}", time=_MONITOR), 0.1),
    "monitor stamps in bunches": (
        lines("{t} -> {u}\t{y}", "23:59:57.000 -> valve\ttemp\n", _ARRIVAL),
        0.01,
    ),
    "monitor stamps in brackets": (
        lines("[{t}] {u},{y}", "[23:49:59.000] valve,temp\n", _MONITOR),
        0.1,
    ),
    "a monitor shows the unit of the count": (
        lines(
            "{t},{u},{y}",
            "23:49:59.000 -> time,valve,temp\n",
            [f"{s} -> {100 * k}" for k, s in enumerate(_MONITOR)],
        ),
        0.1,
    ),
    "a note of three lines": (csv(wide(note=np.where(K == 7, 'lid, "off"\n\n5, 6', "ok"))), 10),
    "a datenum": (csv(wide(739_000.5 + K * 10 / 86_400)), 10),
    "a spreadsheet's days": (csv(wide(45_000.5 + K * 60 / 86_400, "Date")), 60),
    "seconds that look like days": (csv(wide(45_000 + 0.07 * K)), 0.07),
    **{
        f"a clock headed {name}": (csv(wide(0.1 * K, name)), 0.1)
        for name in ("t_now", "simTime", "clock", "PLC_secs")
    },
    "air quality is no flag": (
        csv(wide(**{"Air quality": 1 * (K % 9 == 0), "pump status": 1 * (K > 300)})),
        10,
    ),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_text_gives_the_log_with_no_warning(tmp_path, kind):
    assert_is_the_log(read(tmp_path, TEXTS[kind][0]), TEXTS[kind][1])


def test_the_long_form_in_a_frame():
    frame = long().astype({"Timestamp": "datetime64[ns]"})
    for table in (frame, frame.set_index(["Tag", "Timestamp"])):
        assert_is_the_log(dd.Record.from_frame(table, **NAMES), 10)
    with pytest.raises(ValueError, match="no tag 'flow'.*'valve', 'temp'"):
        dd.Record.from_frame(frame, inputs="flow", outputs="temp")


def test_a_bad_cell_in_the_long_form_is_named_by_its_row(tmp_path):
    with pytest.raises(ValueError, match="row 2: 'about 9.0' is not a number"):
        read(tmp_path, csv(long()).replace(f",{U[0]}", f",about {U[0]}", 1))


def test_an_input_written_on_change_is_held_aloud(tmp_path):
    with pytest.warns(dd.DesignWarning, match="'valve' is written only where it changes"):
        assert_is_the_log(read(tmp_path, csv(wide(valve=np.where(MOVED, U, np.nan)))), 10)


def test_lost_inputs_are_not_taken_for_unchanged_ones(tmp_path):
    lost = np.where(_random.random(N) < 0.4, np.nan, U)
    with pytest.warns(dd.DesignWarning, match="missing in 'valve'"):
        record = read(tmp_path, csv(wide(valve=lost)))
    assert np.array_equal(record.inputs[0], lost, equal_nan=True)


def test_an_outage_in_the_long_form_stays_open(tmp_path):
    frame = long()
    out = frame["Timestamp"].between(*stamps([1000, 1595], "%Y-%m-%d %H:%M:%S.%f"))
    with pytest.warns(dd.DesignWarning, match="'temp' has no reading at 60 of 400"):
        record = read(tmp_path, csv(frame[~out]))
    assert np.isnan(record.inputs[0, 100:160]).all() and np.array_equal(
        record.inputs[0, 160:], U[160:]
    )


LOST = [0, 50, 51, 300]
_FLAGS = {
    "words": ("Good", "Bad"),
    "OPC": (192, 24),
    "UA": (0, 2**31),
    "detail": ("Good: raw", "Uncertain"),
}


@pytest.mark.parametrize("flags", _FLAGS)
@pytest.mark.parametrize("heading", ["temp quality", "temp.Quality", "Quality_temp"])
def test_a_quality_column_marks_its_own_signal(tmp_path, flags, heading):
    (good, bad), lost = _FLAGS[flags], np.isin(K, LOST)
    frame = wide(temp=np.where(lost, 0, Y), **{heading: np.where(lost, bad, good)})
    with pytest.warns(dd.DesignWarning, match="4 (rows as bad|values are missing)"):
        assert_is_the_log(read(tmp_path, csv(frame)), 10, LOST)


@pytest.mark.parametrize(
    "word",
    [
        "I/O Timeout",
        "Scan Off",
        "Pt Created",
        "[-11059] No Good Data For Calculation",
        "####",
        "Wartung",
    ],
)
def test_words_for_a_lost_reading(tmp_path, word):
    with pytest.warns(dd.DesignWarning, match="4 values are missing|taken for a lost"):
        record = read(tmp_path, csv(wide(temp=np.where(np.isin(K, LOST), word, Y))))
    assert_is_the_log(record, 10, LOST)


def test_coarse_stamps_keep_a_gap_and_lost_samples_are_not_coarse_stamps(tmp_path):
    with pytest.warns(dd.DesignWarning, match="1 gap"):
        record = read(tmp_path, csv(wide(stamps(1.2 * K)).drop(range(100, 150))))
    assert record.dt == 1.2 and np.array_equal(record.outputs[0, 150:], Y[150:])
    for seed in range(10):
        lost = np.random.default_rng(seed).choice(K[2:-2:2], 20, replace=False)
        with pytest.warns(dd.DesignWarning, match="20 gap"):
            record = read(tmp_path, csv(wide(stamps(K)).drop(lost)))
        assert record.dt == 1 and len(record) == N


def test_an_event_between_samples_is_averaged(tmp_path):
    extra = pd.DataFrame({"time": [3.625, 3.625], "valve": [U[7], U[8]], "temp": Y[7]})
    frame = pd.concat([wide(0.5 * K), extra]).sort_values("time", kind="stable")
    with pytest.warns(dd.DesignWarning, match="1 events between two samples"):
        record = read(tmp_path, csv(frame))
    assert np.array_equal(record.outputs[0], Y) and record.dt == 0.5
    assert record.inputs[0, 7] == pytest.approx(0.25 * U[7] + 0.75 * U[8])


def test_stray_bytes(tmp_path):
    rows = csv(wide()).encode().split(b"\n")
    rows[0] = b"\xff\xfer\x00l\x9c" + rows[0]
    rows[11] = b"\x00\xf8" + rows[11]
    rows[21] = rows[21][:-2] + b"\xfe" + rows[21][-1:]
    rows.insert(31, b"\x80\x9f\xe0")
    with pytest.warns(dd.DesignWarning, match="stray bytes|1 values are missing"):
        assert_is_the_log(read(tmp_path, b"\r\n".join(rows) + bytes(500)), 10, [20])


def test_a_column_that_rises_like_a_clock_is_named(tmp_path):
    text = csv(wide(0.1 * K, "foo"))
    with pytest.warns(dd.DesignWarning, match="'foo' rises like a clock"):
        assert read(tmp_path, text).dt is True
    assert_is_the_log(read(tmp_path, text, time="foo"), 0.1)
    assert read(tmp_path, text, time=False).dt is True


def test_dropped_rows_are_gaps_and_the_gain_is_right():
    frame = wide(temp=np.where(K % 50 > 44, np.nan, Y)).drop(columns="time").dropna()
    with pytest.warns(dd.DesignWarning, match="7 gap"):
        record = dd.Record.from_frame(frame, dt=2.0, **NAMES)
    assert record.dt == 2 and np.array_equal(record.outputs[0, frame.index], frame["temp"])
    with doubts_ignored():
        assert dd.Behavior(record).manifold.gain[0, 0] == pytest.approx(0.5, rel=0.005)
    assert len(dd.Record.from_frame(wide().drop(columns="time")[::2], **NAMES)) == N // 2


def structure(label, values, time=0.01 * K):
    return {"time": time, "signals": {"values": values, "label": label, "dimensions": 1}}


def dymola():
    names = [name.ljust(12, "\0") for name in ("Time", "k", "valve", "heat", "temp")]
    return {
        "Aclass": ["Atrajectory", "1.1        ", "           ", "binTrans   "],
        "name": ["".join(letters) for letters in zip(*names, strict=True)],
        "dataInfo": np.array([[0, 1], [1, 2], [2, 2], [2, 3], [2, -3]], "i4").T,
        "data_1": np.eye(2),
        "data_2": (events().to_numpy() * [0.02, 1, -1]).T,
    }


VECTORS = {"valve": U, "temp": Y}
WORKSPACES = {
    "a structure for each signal": {"a": structure("valve", U), "b": structure("temp", Y)},
    "structures with no labels": {"valve": structure("", U), "temp": structure("", Y)},
    "an input logged on change": {
        "valve": structure("", U[MOVED], 0.01 * K[MOVED]),
        "temp": structure("", Y),
    },
    "a structure without time": {"valve": structure("", U, []), "temp": Y, "tout": 0.01 * K},
    "another run beside it": {
        "old": {"time": 7.0 * K, "x": U},
        "new": VECTORS | {"time": 0.01 * K},
    },
    "a much longer vector": VECTORS
    | {"t": 0.01 * K, "noise": np.zeros(2_100_000, "u1"), "w": np.ones(399)},
    "a settling time": VECTORS | {"ts": 4.0, "dt": 0.01},
    "no period stated": VECTORS | {"Ts": -1, "t": 0.01 * K},
    "a datenum": VECTORS | {"t": 739_000.5 + 0.01 * K / 86_400},
    "Dymola": dymola(),
}


@pytest.mark.parametrize("kind", WORKSPACES)
def test_matlab_workspaces(tmp_path, kind):
    for options in ({"format": "4"},) if kind == "Dymola" else ({}, {"do_compression": True}):
        scipy.io.savemat(file := io.BytesIO(), WORKSPACES[kind], **options)
        assert_is_the_log(read(tmp_path, file.getvalue(), "log.mat"), 0.01)


def test_stated_periods(tmp_path):
    assert read(tmp_path, VECTORS | {"Ts": -1}, "log.mat").dt is True
    with pytest.warns(dd.DesignWarning, match="'ts'.*settling time"):
        assert read(tmp_path, VECTORS | {"ts": 4.0}, "log.mat").dt == 4
    with pytest.warns(dd.DesignWarning, match="'t' is not used.*another length"):
        read(tmp_path, VECTORS | {"t": np.arange(N + 1.0)}, "log.mat")
    assert_is_the_log(read(tmp_path, VECTORS | {"t": (250 * K).astype("m8[ms]")}, "log.npz"), 0.25)
    assert_is_the_log(read(tmp_path, VECTORS | {"dt": np.timedelta64(2, "m")}, "log.npz"), 120)


def test_an_object_that_is_asked_for_is_named():
    with pytest.raises(ValueError, match="'logged' is an object.*plain vectors"):
        dd.read_record(CASES / "workspace_with_object.mat", inputs="valve", outputs="logged")


def test_a_simulink_structure_in_version_7_3(tmp_path):
    path = tmp_path / "log.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["scope/time"] = [0.01 * K]
        for name, values in VECTORS.items():
            file[f"#refs#/{name}"], file[f"#refs#/{name} label"] = (
                [values],
                [[ord(c)] for c in name],
            )
            file[f"#refs#/{name} label"].attrs["MATLAB_class"] = np.bytes_("char")
        for field, suffix in (("values", ""), ("label", " label")):
            references = [[file[f"#refs#/{name}{suffix}"].ref] for name in VECTORS]
            file.create_dataset(f"scope/signals/{field}", data=references, dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert_is_the_log(dd.read_record(path, **NAMES), 0.01)


@pytest.mark.parametrize(
    "module, file", [("h5py", "version_7_3.mat"), ("pyarrow.parquet", "log.parquet")]
)
def test_a_missing_extra_is_named(monkeypatch, module, file):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=f"pip install {module.split('.')[0]}"):
        dd.read_record(CASES / file, **NAMES)


@pytest.mark.parametrize("form", ["points", "commas", "parquet"])
def test_of_a_long_file_only_the_wanted_columns_are_held(tmp_path, monkeypatch, form):
    monkeypatch.setattr("ddoco_control._data.files.text.reader._BLOCK_CELLS", 20_000)
    values = np.random.default_rng(0).integers(0, 10**5, (12_000, 40)) / 100
    frame = pd.DataFrame(values).add_prefix("c").assign(time=0.5 * np.arange(12_000))
    path = tmp_path / ("log.parquet" if form == "parquet" else "log.csv")
    if form == "parquet":
        frame.set_index("time").to_parquet(path)
    else:
        frame.to_csv(path, index=False, **{"sep": ";", "decimal": ","} if form == "commas" else {})
    record = dd.read_record(path, inputs="c3", outputs="c30")
    assert np.array_equal([*record.inputs, *record.outputs], values.T[[3, 30]]) and record.dt == 0.5
    table = dd._data.files.reading._READERS.get(path.suffix, dd._data.files.text.reader.read_text)(
        path, dd._data.tables.table.Request.of("c3", "c30", (), None, None, None)
    )
    assert [n for n, c in zip(table.names, table.columns, strict=True) if len(c) == 12_000] == [
        "c3",
        "c30",
        "time",
    ]


def test_resampling_averages_inputs_and_keeps_fast_noise_out():
    t = 0.1 * np.arange(3000)
    slow, fast = np.sin(0.2 * t), np.sin(2 * np.pi * 0.95 * t)
    u = np.random.default_rng(0).normal(size=3000)
    for dt in (1.0, 1.05):
        record = dd.Record(u, slow + fast, 0.1).resample(dt)
        assert record.dt == dt
        assert (
            np.abs(record.outputs[0] - np.sin(0.2 * dt * np.arange(len(record))))[1:-1].max() < 0.02
        )
    assert np.allclose(
        dd.Record(u, slow, 0.1).resample(1).inputs[0], u.reshape(-1, 10).mean(axis=1)
    )
    with pytest.raises(ValueError, match="longer period"):
        record.resample(0.5)


def test_resampling_keeps_a_gap():
    y = np.where((K >= 100) & (K < 140), np.nan, Y)
    lost = np.isnan(dd.Record(U, y, 1).resample(4).outputs[0])
    assert lost[26:35].all() and lost.sum() <= 10


@pytest.mark.parametrize("form", ["wide", "long"])
def test_an_uneven_log_is_laid_on_a_period(tmp_path, form):
    fine = np.repeat(U, 100)
    true = 20 + lfilter([0, 0.5 * (1 - np.exp(-1e-3))], [1, -np.exp(-1e-3)], fine)
    changes = 100 * K[MOVED]
    at = np.union1d(np.random.default_rng(1).choice(len(fine), 1500, replace=False), changes)
    frame = pd.DataFrame({"time": at / 100, "valve": fine[at], "temp": true[at]})
    if form == "long":
        frame = frame.melt("time", var_name="tag").query("tag == 'temp' or time % 8 == 0")
    with pytest.raises(ValueError, match="not evenly spaced.*resample="):
        read(tmp_path, csv(frame))
    record = read(tmp_path, csv(frame), resample=1.0)
    assert record.dt == 1 and np.array_equal(record.inputs[0], U)
    assert np.sqrt(np.mean((record.outputs[0] - true[::100]) ** 2)) < 0.02 * true.std()


def _valid_files():
    files = {
        case["file"]: ((CASES / case["file"]).read_bytes(), case["arguments"]) for case in READABLE
    }
    files |= {f"{k}.csv": (text.encode(), NAMES) for k, (text, _) in enumerate(TEXTS.values())}
    writers = {
        "log.xlsx": lambda file: wide()[:40].to_excel(file),
        "log.npz": lambda file: np.savez(file, t=K, **VECTORS),
        "packed.mat": lambda file: scipy.io.savemat(
            file, WORKSPACES["another run beside it"], do_compression=True
        ),
        "dymola.mat": lambda file: scipy.io.savemat(file, dymola(), format="4"),
    }
    for name, write in writers.items():
        write(file := io.BytesIO())
        files[name] = file.getvalue(), NAMES
    return files


VALID = _valid_files()
_PIECES = st.binary(max_size=6) | st.sampled_from(
    [b"", b"\n", b",", b'"', b"-", b"1e999", b"9" * 30, b"nan", b"\xff" * 4]
)
_EDITS = st.tuples(
    st.integers(0, 600) | st.integers(0, 10**6),
    st.sampled_from([0, 1, 4, 60, 10**6, None]),
    _PIECES,
)


def read_damaged(folder, name, edits, resample=None):
    """Return the record, or None after a refusal of ours."""
    data, arguments = VALID[name]
    for at, cut, piece in edits:
        at %= len(data) + 1
        data = data[:at] + piece + data[at + (len(piece) if cut is None else cut) :]
    (folder / name).write_bytes(data)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            record = dd.read_record(folder / name, **{"resample": resample} | arguments)
    except ValueError as error:
        trace = error.__traceback__
        while trace.tb_next:
            trace = trace.tb_next
        # Ours is raised in the package, and is whole sentences.
        if "ddoco_control" not in trace.tb_frame.f_code.co_filename or str(error)[-1] != ".":
            raise
        return None
    assert len(record)
    return record


@settings(max_examples=200)
@given(
    st.sampled_from(sorted(VALID)),
    st.lists(_EDITS, min_size=1, max_size=3),
    st.sampled_from([None, None, 20.0]),
)
def test_any_damage_gives_a_record_or_an_error_of_ours(tmp_path_factory, name, edits, resample):
    read_damaged(tmp_path_factory.getbasetemp(), name, edits, resample)


@pytest.mark.parametrize("name", sorted(VALID))
def test_the_same_files_are_taken_while_they_are_whole(tmp_path, name):
    assert read_damaged(tmp_path, name, []) is not None
