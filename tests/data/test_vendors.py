"""Clocks and header blocks of other kinds, against the values that were put in."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddoco_control as dd
from tests.support.helpers import doubts_ignored

from .test_loggers import K, U, Y, assert_is_the_log, csv, lines, read, stamps, wide


def minutes(seconds, wrap=10**6):
    return [f"{s // 60 % wrap:02d}:{s % 60:02d}" for s in seconds]


def player(seconds):
    return [f"{s // 3600}:{s // 60 % 60:02d}:{s % 60:02d}".removeprefix("0:") for s in seconds]


def javascript(suffix):
    utc = pd.Timestamp("2026-10-24 12:00", tz="UTC") + pd.to_timedelta(300 * K, "s")
    offsets = np.where(utc < pd.Timestamp("2026-10-25 01:00", tz="UTC"), 2, 1)
    local = (utc + pd.to_timedelta(offsets, "h")).strftime("%a %b %d %Y %H:%M:%S")
    return [f"{time} GMT+0{hours}00{suffix}" for time, hours in zip(local, offsets, strict=True)]


CLOCKS = {
    "mm:ss past the hour": ("Elapsed (mm:ss)", minutes(20 * K), 20),
    "mm:ss that starts again": ("time", minutes(20 * K, 60), 20),
    "mm:ss that gains an hour": ("time", player(20 * K), 20),
    "hh:mm of the day": ("time", stamps(60 * K, "%H:%M", "2026-01-01 08:00"), 60),
    "hh:mm as stated": ("Elapsed (hh:mm)", minutes(10 * K), 600),
    "TimeUS": ("TimeUS", 48_000_000 + 20_000 * K, 0.02),
    "TimeMS": ("TimeMS", 700 + 50 * K, 0.05),
    "timestampns": ("timestampns", 10**7 * K, 0.01),
    "FILETIME": ("Timestamp", 134_179_542_000_000_000 + 2_500_000 * K, 0.25),
    ".NET ticks": ("Timestamp", 639_000_000_000_000_000 + 20_000_000 * K, 2),
    "14 digits": ("timestamp", stamps(10 * K, "%Y%m%d%H%M%S"), 10),
    "17 digits": ("timestamp", stamps(K / 4, "%Y%m%d%H%M%S%f").str[:17], 0.25),
    "12 digits": ("date", stamps(300 * K, "%Y%m%d%H%M"), 300),
    "12 digits, short year": ("time", stamps(10 * K, "%y%m%d%H%M%S"), 10),
    "6 digits": ("time", stamps(10 * K, "%H%M%S"), 10),
    "digits in two runs": ("time", stamps(10 * K, "%Y%m%d_%H%M%S"), 10),
    "Unix seconds": ("time", 2_001_010_100 + K, 1),
    "JavaScript": ("time", javascript(""), 300),
    "JavaScript, named": ("time", javascript(" (Central European Standard Time)"), 300),
}


@pytest.mark.parametrize("name", CLOCKS)
def test_a_clock_gives_its_period(tmp_path, name):
    heading, times, dt = CLOCKS[name]
    assert_is_the_log(read(tmp_path, csv(wide(list(times), heading))), dt)


@pytest.mark.parametrize(
    "heading, times, dt", [("timestamp", 20_000 * K, 20_000), ("Elapsed", minutes(5 * K), 5)]
)
def test_a_unit_that_is_a_guess_is_said(tmp_path, heading, times, dt):
    with pytest.warns(dd.DesignWarning, match="guess"):
        assert read(tmp_path, csv(wide(times, heading))).dt == dt
    assert read(tmp_path, csv(wide(times, heading)), dt=dt).dt == dt


def influx(hosts=("a",)):
    text = ""
    for field, values in (("temp", Y), ("valve", U)):
        text += "#group,false,false,true,true,false,false,true,true\n#default,_result,,,,,,,\n"
        text += ",result,table,_start,_stop,_time,_value,_field,host\n"
        span = "2025-12-31T00:00:00Z,2026-01-02T00:00:00Z"
        for host in hosts:
            for time, value in zip(stamps(30 * K, "%Y-%m-%dT%H:%M:%SZ"), values, strict=True):
                text += f",,0,{span},{time},{value},{field},{host}\n"
        text += "\n"
    return text


def test_influxs_tables_are_read_and_two_series_of_one_field_are_refused(tmp_path):
    assert_is_the_log(read(tmp_path, influx()), 30)
    with pytest.raises(ValueError, match="differ in column 'host'"):
        read(tmp_path, influx("ab"))


@pytest.mark.parametrize("mark, point", [("\t", "."), (";", ","), (",", ".")])
def test_a_header_block_for_each_channel_is_read(tmp_path, mark, point):
    head = "Name|Project\n\nName|temp|Name|spare|Name|valve|\nData-Type|REAL|Data-Type|BIT|"
    head += "Data-Type|REAL|\nSampleTime[ms]|4|SampleTime[ms]|4|SampleTime[ms]|4|\n"
    head += "SymbolName|MAIN.temp|SymbolName|MAIN.spare|SymbolName|MAIN.valve|\n\n"
    body = lines("{t}|{y}|{t}|0|{t}|{u}|", time=4 * K).replace(".", point)
    text = (head + body + "EOF\n").replace("|", mark)
    assert_is_the_log(read(tmp_path, text), 0.004)
    assert_is_the_log(read(tmp_path, text, inputs="MAIN.valve"), 0.004)


def test_winccs_validity_and_its_own_rows_are_heeded(tmp_path):
    rows = ['"VarName";"TimeString";"VarValue";"Validity";"Time_ms"']
    for k, time in enumerate(stamps(2 * K, "%d.%m.%Y %H:%M:%S", "2026-03-17")):
        days = f"{46098e6 + 2 * k / 0.0864:.4f}"
        for tag, value, valid in (("valve", U[k], 1), ("temp", Y[k], int(k != 9))):
            rows.append(f'"{tag}";"{time}";' + f"{value};{valid};{days}".replace(".", ","))
    with pytest.warns(dd.DesignWarning, match="Validity|missing"):
        assert_is_the_log(read(tmp_path, "\n".join([*rows, '"$RT_COUNT$";800\n'])), 2, lost=[9])


@pytest.mark.parametrize(
    "form",
    [
        "{t} ok T:{y} /210.0 B:60.0 /60.0 @:{u} B@:32",
        "[{t}]  T:{y} /0.00 B:21.5 /0.00 @:{u} B@:0 W:?",
        "2026-01-01 {t} - Send: M105\n2026-01-01 {t} - Recv: ok T:{y}/0.0 B:2.0/0.0 @:{u} B@:1",
    ],
)
def test_a_printers_reports_are_read(tmp_path, form):
    text = lines(form, time=stamps(2 * K, "%H:%M:%S", "2026-01-01 10:00"))
    assert_is_the_log(read(tmp_path, text, "log.txt", inputs="@", outputs="T"), 2)


def test_channels_that_share_a_unit_are_read_by_position(tmp_path):
    text = lines("{t},{u},{y}", "x-axis,1,2\nsecond,Volt,Volt\n", K / 1000)
    assert_is_the_log(read(tmp_path, text, inputs=[1], outputs=[2]), 0.001)


NAMES = [
    "=1+1",
    "@home",
    "-x",
    "a,b",
    'say "so"',
    "time",
    "T (°C)",
    "u[0]",
    "1",
    "#5",
    "a;b",
    "x y",
]


@given(
    st.lists(st.sampled_from(NAMES), min_size=3, max_size=3, unique=True),
    st.sampled_from([True, 1.0, 0.1, 1 / 3, 0.02, 3.0, 500.0, 1e-5, np.pi]),
    st.sampled_from([3, 40, 700]),
    st.booleans(),
)
def test_a_saved_record_reads_back_to_the_bit(tmp_path_factory, names, dt, length, lost):
    signals = np.random.default_rng(length).normal(size=(3, length)) * [[1e-7], [1.0], [1e9]]
    signals[:, 1] = np.nan if lost else signals[:, 1]
    roles = dict(zip(("inputs", "outputs", "disturbances"), names, strict=True))
    labels = {f"{role[:-1]}_labels": name for role, name in roles.items()}
    record = dd.Record(signals[0], signals[1], dt, disturbances=signals[2], **labels)
    record.save(path := tmp_path_factory.mktemp("saved") / "log.csv")
    assert not any(cell[:1] in "=+-@" for cell in pd.read_csv(path, encoding="utf-8-sig"))
    with doubts_ignored():
        copies = [dd.read_record(path, **roles), dd.Record.from_frame(record.to_pandas(), **roles)]
    for back in copies:
        found = np.vstack([back.inputs, back.outputs, back.disturbances])
        assert np.array_equal(found, signals, equal_nan=True)
        # A period is read to 12 digits, so that a clock in steps of 0.1 gives 0.1.
        assert back.dt == pytest.approx(dt, rel=1e-11) and (back.dt is True) == (dt is True)
        assert repr(back).partition("inputs")[2] == repr(record).partition("inputs")[2]
