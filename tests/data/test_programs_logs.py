"""Logs that programs write: JSON, packed files, Python's logging, and clocks that count bits."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest

import ddoco_control as dd
from ddoco_control._data.files import guards

K = np.arange(120)
U = np.repeat([30.0, 120, 50, 80], 30)
Y = (20 + np.sin(K / 9) + K / 7).round(3)
FRAME = pd.DataFrame({"time": 2.0 * K, "u": U, "y": Y})
ROWS = FRAME.to_dict("records")
START = pd.Timestamp("2025-03-14 09:12:00.300")


def assert_reads(path, lines=None, dt=2.0, inputs="u", outputs="y", **options):
    if lines is not None:
        path.write_text("\n".join(lines) + "\n")
    record = dd.read_record(path, inputs=inputs, outputs=outputs, **options)
    assert np.array_equal(record.inputs, [U]) and np.array_equal(record.outputs, [Y])
    assert record.dt == pytest.approx(dt, rel=1e-3)


def stamp(k, period=2.0):
    return (START + pd.Timedelta(seconds=period * k)).strftime("%Y-%m-%d %H:%M:%S,%f")[:-3]


@pytest.mark.parametrize(
    "name, text",
    [
        ("log.json", json.dumps(ROWS)),
        ("log.json", json.dumps({"rig": "A", "samples": ROWS}, indent=2)),
        ("log.json", "\n".join(map(json.dumps, ROWS))),
        ("log.jsonl", "# oven\r" + "".join(json.dumps(row) + ",\r" for row in ROWS)),
        ("app.log", "\n".join(json.dumps(row | {"tags": [1], "level": "INFO"}) for row in ROWS)),
        ("log.jsonl", "".join(f'{json.dumps(row)}\n{{"time": 1, "event": 1}}\n' for row in ROWS)),
        ("log.ndjson", "\n".join(json.dumps({"t": r["time"], "plant": r}) for r in ROWS)),
    ],
    ids=["list", "under a key", "lines", "with commas", "in a .log", "among events", "nested"],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json(tmp_path, name, text, encoding):
    (tmp_path / name).write_text(text, "utf-8" if name == "app.log" else encoding)
    assert_reads(tmp_path / name)


def test_json_lines_that_are_cut_short_or_damaged(tmp_path):
    lines = list(map(json.dumps, ROWS))
    with pytest.warns(dd.DesignWarning, match="row 121, is cut short"):
        assert_reads(tmp_path / "log.jsonl", [*lines, '{"time": 240, "u'])
    with pytest.raises(ValueError, match="Row 6 is not JSON"):
        assert_reads(tmp_path / "log.jsonl", [*lines[:5], "{oops}", *lines[5:]])


@pytest.mark.parametrize("ending", ["csv.gz", "csv.bz2", "csv.xz", "csv.zip", "jsonl.gz"])
def test_a_packed_log(tmp_path, ending):
    path = tmp_path / f"log.{ending}"
    if "csv" in ending:
        FRAME.to_csv(path, index=False)
    else:
        FRAME.to_json(path, orient="records", lines=True)
    assert_reads(path)


def test_a_packed_log_that_is_cut_or_too_large_is_refused(tmp_path, monkeypatch):
    path, packed = tmp_path / "log.csv.gz", gzip.compress(FRAME.to_csv().encode())
    path.write_bytes(packed[:-40])
    with pytest.raises(ValueError, match="damaged"):
        assert_reads(path)
    path.write_bytes(packed)
    monkeypatch.setattr(guards, "MAX_FILE_BYTES", len(packed) + 1)
    with pytest.raises(ValueError, match="unpacked so far"):
        assert_reads(path)


@pytest.mark.parametrize(
    "prefix",
    [
        "{} - oven - INFO - ",
        "{} INFO ",
        "{} [INFO] ",
        "{} INFO oven.loop: ",
        "{}:INFO:oven:",
        "[{}] INFO - ",
        "{} | INFO     | __main__:run:12 - ",
    ],
)
@pytest.mark.parametrize("message", ["u={} y={}", "u: {}, y: {}", "{},{}"])
def test_any_usual_format_of_logging(tmp_path, prefix, message):
    lines = [prefix.format(stamp(k)) + message.format(U[k], Y[k]) for k in K]
    lines.insert(50, prefix.format(stamp(49.5)).replace("INFO", "WARNING") + "the door is open")
    if "u" not in message:
        lines.insert(0, prefix.format(stamp(0)) + "u,y")
    assert_reads(tmp_path / "oven.log", lines)


def test_two_loggers_are_not_taken_for_one(tmp_path):
    form = "{0} - oven - INFO - u={1} y={2}\n{0} - fridge - INFO - u=0 y=4"
    lines = [form.format(stamp(k), U[k], Y[k]) for k in K]
    assert_reads(tmp_path / "both.log", lines, inputs="oven.u", outputs="oven.y")
    with pytest.raises(ValueError, match="ambiguous"):
        assert_reads(tmp_path / "both.log")


def test_three_digits_after_a_stamp_may_be_milliseconds_or_a_value(tmp_path):
    lines = [f"{stamp(k, 1.04)},{U[k]},{Y[k]}" for k in K]
    assert_reads(tmp_path / "log.csv", lines, 1.04, 1, 2)
    lines = [f"{stamp(k)[:-4]},{500 + 37 * k % 400},{U[k]},{Y[k]}" for k in K]
    assert_reads(tmp_path / "log.csv", lines, 2, 2, 3)


@pytest.mark.parametrize(
    "heading, counts",
    [
        ("time_us", (2**32 - 10**8 + 2_000_000 * K) % 2**32),
        ("micros", (2**32 + 2**31 - 10**8 + 2_000_000 * K) % 2**32 - 2**31),
        ("millis", 2000 * K % 2**16),
        ("time", ((4200 + 2 * K) % 4294.967296).round(6)),
    ],
)
def test_a_clock_that_rolls_over(tmp_path, heading, counts):
    FRAME[["u", "y"]].assign(**{heading: counts}).to_csv(tmp_path / "log.csv", index=False)
    assert_reads(tmp_path / "log.csv")


def test_a_board_that_restarts_has_not_rolled_over():
    with pytest.raises(ValueError, match="runs backward"):
        dd.Record.from_frame(FRAME.assign(time=K % 70 * 2.0), inputs="u", outputs="y")


def test_a_count_of_the_rows_gives_way_to_a_clock(tmp_path):
    lines = [f"{k} {1_760_000_000 + 2 * k} {U[k]} {Y[k]}" for k in K]
    assert_reads(tmp_path / "log.txt", lines, 2, 2, 3)
    with pytest.warns(dd.DesignWarning, match="seems to count the rows"):
        assert_reads(tmp_path / "log.txt", [f"{k} {k / 4} {U[k]} {Y[k]}" for k in K], 0.25, 2, 3)


def test_dt_settles_the_unit_of_an_uneven_clock():
    times = 100.0 * K + np.random.default_rng(0).uniform(-40, 40, len(K))
    options = {"inputs": "u", "outputs": "y", "dt": 0.1, "resample": 0.2}
    lengths = [
        len(dd.Record.from_frame(FRAME.assign(time=unit * times), **options))
        for unit in (1e-3, 1, 1e3)
    ]
    assert lengths == [60] * 3


@pytest.mark.parametrize("note", ["12:30 door open", "May 2025 service", "2025-01-01", "one, two"])
@pytest.mark.parametrize("delimiter", [",", "\t", " "])
def test_a_column_of_notes_spoils_nothing(tmp_path, note, delimiter):
    rows = [["time", "u", "y", "what"]]
    rows += [[str(2 * k), str(U[k]), str(Y[k]), note * (k % 50 == 3)] for k in K.tolist()]
    rows[0][-1] = "what" if note[-1].isalpha() else "note"
    assert_reads(tmp_path / "log.txt", map(delimiter.join, rows))


@pytest.mark.parametrize("note", ["#3 pump on", "% open", "u=3 y=2", "Kp=2"])
@pytest.mark.parametrize("noted", [K[:1], K[3::50], K[-1:], K], ids=["first", "few", "last", "all"])
@pytest.mark.parametrize("column", [0, 1])
def test_a_note_is_no_comment_and_no_reading(tmp_path, note, noted, column):
    frame = FRAME.copy()
    frame.insert(column, "Notes", np.where(np.isin(K, noted), note, ""))
    lines = frame.to_csv(index=False).splitlines()
    lines.insert(40, "# a true comment, of, four, cells")
    assert_reads(tmp_path / "log.csv", lines)


def test_a_mode_named_like_a_summary_keeps_its_rows(tmp_path):
    frame = FRAME.copy()
    frame.insert(0, "fan", np.where(K < 110, "slow", "max"))
    assert_reads(tmp_path / "log.csv", frame.to_csv(index=False).splitlines())


def test_a_parquet_index_of_another_length_is_no_clock(tmp_path):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    table = arrow.Table.from_pandas(
        FRAME[["u", "y"]].set_axis(pd.RangeIndex(0, 240, 2, name="time"))
    )
    for name, one in ("thinned", table.take(K[::5])), ("joined", arrow.concat_tables([table] * 2)):
        parquet.write_table(one, tmp_path / f"{name}.parquet")
        record = dd.read_record(tmp_path / f"{name}.parquet", inputs="u", outputs="y")
        assert record.dt is True and len(record) == len(one)
