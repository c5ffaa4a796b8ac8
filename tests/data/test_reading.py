"""Every spelling of one small log must give the same record."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io

import ddoco_control as dd

ROWS = 60
_random = np.random.default_rng(0)
SECONDS = 1800.0 * np.arange(ROWS)
HEAT, TEMP = _random.uniform(0, 2500, ROWS).round(2), _random.uniform(-5, 30, ROWS).round(3)
STAMPS = pd.Series(pd.Timestamp("2024-02-01 12:00") + pd.to_timedelta(SECONDS, "s"))
NAMES = {"inputs": ["Heat flow"], "outputs": ["Température"]}


def frame(time=SECONDS, heading="Time"):
    return pd.DataFrame({heading: time, "Heat flow": HEAT, "Température": TEMP})


def csv(table=None, **options):
    return (frame() if table is None else table).to_csv(index=False, lineterminator="\n", **options)


def stamped(form, stamps=STAMPS):
    return csv(frame(stamps.dt.strftime(form)))


def with_line(text, at, line):
    lines = text.split("\n")
    return "\n".join([*lines[:at], line, *lines[at:]])


def read(tmp_path, content, **options):
    path = tmp_path / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return dd.read_record(path, **NAMES | options)


def assert_is_the_log(record):
    assert np.array_equal(record.inputs, [HEAT]) and np.array_equal(record.outputs, [TEMP])
    assert record.dt == 1800.0


def savetxt(**options):
    text = io.StringIO()
    np.savetxt(text, frame().to_numpy(), **options)
    return text.getvalue()


def grouped(text_of):
    return frame().assign(**{"Heat flow": list(map(text_of, HEAT))})


_SUMMER = pd.Series(
    pd.date_range("2024-03-30 20:00", periods=ROWS, freq="30min", tz="Europe/Berlin")
)
_ALIGN = {"index": False, "col_space": 14}
SPELLINGS = {
    "commas": csv(),
    "semicolons, decimal commas": csv(sep=";", decimal=","),
    "semicolons, decimal points": csv(sep=";"),
    "tabs": csv(sep="\t"),
    "tabs, decimal commas": csv(sep="\t", decimal=","),
    "bars": csv(sep="|"),
    "quoted decimal commas": csv(decimal=","),
    "all quoted": csv(quoting=1),
    "spaces after commas": csv().replace(",", ", "),
    "trailing delimiter": csv().replace("\n", ",\n"),
    "aligned": frame().to_string(**_ALIGN),
    "aligned with an index": frame().to_string(col_space=14),
    "aligned, with a unit for the time alone": with_line(
        frame(SECONDS / 60).to_string(**_ALIGN), 1, "     min"
    ),
    "aligned decimal commas": frame().to_string(decimal=",", **_ALIGN),
    "aligned timestamps": frame(STAMPS).to_string(**_ALIGN),
    "single spaces, quoted names": csv(sep=" "),
    "byte-order mark": csv().encode("utf-8-sig"),
    "UTF-16": csv(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": csv().encode("utf-16-be"),
    "Windows-1252": csv().encode("cp1252"),
    "Windows line ends": csv().replace("\n", "\r\n"),
    "old Mac line ends": csv().replace("\n", "\r"),
    "doubled line ends": csv().replace("\n", "\r\r\n"),
    "titles": "Boiler test, day 2\nDate:,2024-02-01\nRate,1800,s\n\n" + csv(),
    "a title padded by a spreadsheet": "Boiler test;;\n;;\n" + csv(sep=";", decimal=","),
    "a separator hint": "sep=;\n" + csv(sep=";"),
    "comments": "# made by the logger\n% 2 channels\n"
    + with_line(csv(), 20, "# door opened, 5 min"),
    "headings in a comment": savetxt(delimiter=",", header="Time,Heat flow,Température"),
    "a row of units": with_line(csv(), 1, "s,W,°C"),
    "minutes in the row of units": with_line(csv(frame(SECONDS / 60)), 1, "[min],[W],[°C]"),
    "a rule under the headings": with_line(csv(), 1, "----,----,----"),
    "empty rows": with_line(with_line(csv(), 9, ""), 30, ",,") + "\n\n",
    "repeated headings": with_line(csv(), 30, "Time,Heat flow,Température"),
    "a footer": csv() + "End of log\n",
    "case and spaces": csv().replace("Heat flow", " HEAT  FLOW ").replace("Time", "TIME"),
    "units in the headings": csv()
    .replace("Heat flow", "Heat flow [W]")
    .replace("Température", "Température (°C)"),
    "units in the cells": csv(grouped("{} W".format)),
    "thousands commas": csv(grouped("{:,.2f}".format)),
    "thousands points": csv(
        grouped(lambda v: f"{v:,.2f}".translate(str.maketrans(",.", ".,"))), sep=";", decimal=","
    ),
    "a text column": csv(frame().assign(Note="ok, running")),
    "a row index": frame().to_csv(),
    "minutes": csv(frame(SECONDS / 60, "Time (min)")),
    "hours": csv(frame(SECONDS / 3600, "t [h]")),
    "milliseconds": csv(frame(SECONDS * 1000, "time_ms")),
    "milliseconds since 1970": csv(frame(SECONDS * 1000 + 1.7e12, "timestamp")),
    "jitter": csv(frame(SECONDS + np.append(0, _random.uniform(-200, 200, ROWS - 1)))),
    "ISO": stamped("%Y-%m-%dT%H:%M:%S"),
    "ISO in UTC": stamped("%Y-%m-%d %H:%M:%S.%fZ"),
    "offsets across summer time": stamped("%Y-%m-%d %H:%M%z", _SUMMER),
    "zone names across summer time": stamped("%Y-%m-%d %H:%M:%S %Z", _SUMMER),
    "day first": stamped("%d/%m/%Y %H:%M"),
    "day first with points": stamped("%d.%m.%y %H:%M:%S"),
    "day first with a zone": stamped("%d/%m/%Y %H:%M:%S%z", _SUMMER),
    "month first, twelve hours": stamped("%m/%d/%Y %I:%M %p"),
    "named months": stamped("%d-%b-%Y %H:%M:%S"),
    "time of day over midnight": stamped("%H:%M:%S"),
    "date and time apart": csv(
        frame(STAMPS.dt.strftime("%H:%M")).assign(Date=STAMPS.dt.strftime("%d.%m.%Y"))
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_record(tmp_path, spelling):
    record = read(tmp_path, SPELLINGS[spelling])
    assert_is_the_log(record)
    assert (record.input_labels, record.output_labels) == tuple(NAMES.values())


@pytest.mark.parametrize(
    "content",
    [
        csv(header=False),
        savetxt(),
        csv(),
        "Run 7\n" + csv(header=False, sep=";", decimal=","),
        csv(pd.DataFrame(frame().to_numpy())),
        SPELLINGS["minutes in the row of units"],
        SPELLINGS["titles"],
    ],
    ids=range(7),
)
def test_columns_by_position(tmp_path, content):
    assert_is_the_log(read(tmp_path, content, inputs=1, outputs=[2]))


@pytest.mark.parametrize(
    "time", [SECONDS, STAMPS, STAMPS.dt.strftime("%d/%m/%Y %H:%M")], ids=range(3)
)
def test_workbooks(tmp_path, time):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame({"About": ["Boiler"]}).to_excel(book, sheet_name="Cover")
        pd.DataFrame([["Boiler test"]]).to_excel(book, sheet_name="Data", header=False, index=False)
        frame(time).to_excel(book, sheet_name="Data", startrow=2, index=False)
    assert_is_the_log(dd.read_record(tmp_path / "log.xlsx", **NAMES))


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize(
    "content, columns",
    [
        ({"t": SECONDS, "u": HEAT[:, None], "y": TEMP}, ("u", "Y")),
        ({"Ts": 1800.0, "u": HEAT, "y": np.c_[HEAT, TEMP]}, ("u", "y[1]")),
        ({"data": frame().to_numpy()}, (1, 2)),
        (
            {"data": frame().to_numpy().T, "names": np.array(["time", "heat", "temp"])},
            ("heat", "temp"),
        ),
    ],
)
def test_array_files(tmp_path, suffix, content, columns):
    path = tmp_path / f"log{suffix}"
    scipy.io.savemat(path, content) if suffix == ".mat" else np.savez(path, **content)
    assert_is_the_log(dd.read_record(path, inputs=columns[0], outputs=columns[1]))


def test_a_matlab_structure_and_a_whole_matrix(tmp_path):
    scipy.io.savemat(
        tmp_path / "log.mat", {"log": {"time": SECONDS, "u": np.c_[HEAT, -HEAT], "y": TEMP}}
    )
    record = dd.read_record(tmp_path / "log.mat", inputs="u", outputs="y")
    assert np.array_equal(record.inputs, [HEAT, -HEAT]) and record.dt == 1800


@pytest.mark.parametrize(
    "table",
    [
        frame(),
        frame(STAMPS),
        frame(_SUMMER).set_index("Time"),
        frame().set_index("Time"),
        frame(pd.to_timedelta(SECONDS, "s")).set_index("Time").rename_axis(None),
        frame().astype(str).replace(r"\.", ",", regex=True),
        frame().convert_dtypes(),
        frame().rename(columns=str.upper),
        pd.read_csv(io.StringIO(SPELLINGS["minutes in the row of units"])),
        pd.read_csv(io.StringIO(SPELLINGS["empty rows"])),
    ],
    ids=range(10),
)
def test_frames(table):
    assert_is_the_log(dd.Record.from_frame(table, **NAMES))


_DAYS = pd.Series(pd.date_range("2024-01-01", periods=12))
REFUSALS = {
    "row 31.*backward|backward at row 31": csv(
        frame(np.where(np.arange(ROWS) == 29, 10.0, SECONDS))
    ),
    "stands still at row 12": csv(frame(np.where(np.arange(ROWS) == 10, SECONDS[9], SECONDS))),
    "not evenly spaced": csv(frame(np.cumsum(np.where(np.arange(ROWS) < 30, 1.0, 1.4)))),
    "'1,234' is ambiguous": "Time;Heat flow;Température\n0;1,234;20\n1;2,500;21\n2;1,750;22\n",
    "day or the month": csv(frame()[:12].assign(Time=_DAYS.dt.strftime("%d/%m/%Y"))),
    "'Heat flow', row 4: 'oops'": with_line(csv(), 3, "2700,oops,1"),
    "'Time', row 6: 'noon'": with_line(SPELLINGS["ISO"], 5, "noon,1,1"),
    "Row 11 has 4 cells": with_line(csv(), 10, "1,2,3,4"),
    "Row 11 has 2 cells": with_line(SPELLINGS["aligned"], 10, "  100   2"),
    "do not match": csv(sep=";", decimal=",").replace(";", ","),
    "no column 'Heat flow'.*'Time', 'Power', 'Température'": csv().replace("Heat flow", "Power"),
    "positions \\[1, 3\\]": csv(frame().assign(x=1)).replace(",x", ",Heat flow"),
    "unit of the time column.*ticks": csv(frame(heading="Time (ticks)")),
    "infinite at row 6": with_line(csv(), 5, "6000,inf,1"),
    "no table of numbers": "Time,Heat flow,Température\n",
    "not text": bytes(range(256)) * 9,
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_cannot_be_settled_is_refused_with_the_cause(tmp_path, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, REFUSALS[message])


def test_a_doubtful_comma_is_settled_by_the_rest_of_its_column(tmp_path):
    text = "Time;Heat flow;Température\n0;1,234;1,234\n1;2,5;2,500.5\n2;1,750;3\n"
    record = read(tmp_path, text)
    assert record.inputs.tolist() == [[1.234, 2.5, 1.75]] and record.outputs.tolist() == [
        [1234, 2500.5, 3]
    ]


def test_a_gap_stays_open(tmp_path):
    with pytest.warns(dd.DesignWarning, match="gap.*row 22.*5 samples"):
        record = read(tmp_path, csv(frame().drop(range(20, 25))))
    assert np.array_equal(
        record.inputs[0],
        np.where(np.isin(np.arange(ROWS), range(20, 25)), np.nan, HEAT),
        equal_nan=True,
    )


def test_one_late_sample_is_no_gap(tmp_path):
    assert_is_the_log(read(tmp_path, csv(frame(SECONDS + 1200 * (np.arange(ROWS) == 30)))))


@pytest.mark.parametrize("mark", ["", "NaN", "#N/A", "-", "Bad"])
def test_missing_values_stay_in_their_place(tmp_path, mark):
    table = frame().assign(Température=np.where(np.arange(ROWS) // 3 == 4, np.nan, TEMP))
    with pytest.warns(
        dd.DesignWarning, match="3 values are missing in 'Température', the first at row 14"
    ):
        record = read(tmp_path, csv(table, na_rep=mark))
    assert np.array_equal(record.outputs[0], table["Température"], equal_nan=True)


@pytest.mark.parametrize(
    "ending, message", [("Average,1,2\n", "summary"), ("108000,12", "cut short")]
)
def test_a_last_row_that_is_no_sample_is_left_out_aloud(tmp_path, ending, message):
    with pytest.warns(dd.DesignWarning, match=message):
        assert_is_the_log(read(tmp_path, csv() + ending))


def test_without_a_time_column(tmp_path):
    text = csv(frame(TEMP, "T"))
    assert read(tmp_path, text).dt is True
    assert_is_the_log(read(tmp_path, text, dt=1800))
    with pytest.warns(dd.DesignWarning, match="before row 11.*cannot be seen"):
        read(tmp_path, with_line(text, 9, ",,"))


def test_dt_beside_a_time_column(tmp_path):
    assert_is_the_log(read(tmp_path, csv(frame(SECONDS / 60)), dt=1800))
    assert_is_the_log(read(tmp_path, csv(frame(SECONDS[::-1])), dt=1800, time=False))
    with pytest.warns(dd.DesignWarning, match="steps by 1800 s, but dt = 7"):
        assert read(tmp_path, csv(), dt=7).dt == 7


def test_size_limits_are_refused_before_reading(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(501_000_000)
    with pytest.raises(ValueError, match="limit of 500 MB"):
        dd.read_record(tmp_path / "huge.csv", inputs=0, outputs=1)
    with pytest.raises(ValueError, match="2 million"):
        read(tmp_path, "1,2\n" * 2_100_000)
    with pytest.raises(ValueError, match="limit of 100"):
        read(tmp_path, csv(), inputs=range(101))
    with (
        zipfile.ZipFile(tmp_path / "long.npz", "w") as archive,
        archive.open("u.npy", "w") as member,
    ):
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**9,)}
        )
    with pytest.raises(ValueError, match="2 million"):
        dd.read_record(tmp_path / "long.npz", inputs=0, outputs=1)


@pytest.mark.parametrize("suffix", [".xlsx", ".mat", ".npz"])
@pytest.mark.parametrize("content", ["", csv()], ids=["empty", "text"])
def test_a_file_that_is_not_what_its_name_says(tmp_path, suffix, content):
    (tmp_path / f"log{suffix}").write_text(content, encoding="utf-8")
    with pytest.raises(ValueError, match="damaged, or not what its name says"):
        dd.read_record(tmp_path / f"log{suffix}", **NAMES)


def test_a_missing_file(tmp_path):
    with pytest.raises(ValueError, match="no file"):
        dd.read_record(tmp_path / "nowhere.csv", **NAMES)
