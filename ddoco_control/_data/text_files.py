"""Tables in text: any usual encoding, delimiter and preamble."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from .._checks import MAX_SAMPLES, check_size, warn
from .cells import is_number, is_value
from .layout import HEAD_ROWS, find_layout, footer_rows
from .table import Table
from .time_column import SECONDS_PER
from .timestamps import CLOCK, DATE

_ALIGNED = " "
_COMMENT = re.compile(r"\s*(#+(?!N/A|NV|DIV|VALUE|NUM)|%+|//)\s*")
_EMPTY = ' \t,;|"\x1a\u00a0'
_STAMP = rf"(?:{DATE}[ T])?{CLOCK}(?: ?[AaPp][Mm]\b)?(?: ?(?:[+-]\d\d:\d\d|Z\b|UTC\b))?"
_ALIGNED_CELL = re.compile(rf'"[^"]*"|{_STAMP}(?!\S)|\S+')


def read_text(path: Path, wanted: Sequence[str]) -> Table:
    _count_lines(path)
    text = _decode(path.read_bytes(), path.name)
    numbered = [
        (n, line) for n, line in enumerate(re.split("\r\n|\r|\n", text), 1) if line.strip(_EMPTY)
    ]
    check_size(len(numbered) - HEAD_ROWS, 1)
    body = [(n, line) for n, line in numbered if not _COMMENT.match(line)]
    delimiter = _delimiter([line for _, line in body[:HEAD_ROWS]])
    # A comment above the values may hold the headings, as NumPy writes them.
    opening = next((n for n, line in body if is_value(line.strip(_EMPTY))), 0)
    above = [
        (n, _COMMENT.sub("", line, 1))
        for n, line in numbered[:HEAD_ROWS]
        if n < opening and _COMMENT.match(line)
    ]
    if body and body[0][0] == opening:
        body = [(n, line) for n, line in above if not is_value(line)] + body
    head = [_split(line, delimiter) for _, line in body[:HEAD_ROWS]]
    layout = find_layout(head, wanted)
    if layout is None or len(head) - layout.first < 2:
        raise ValueError(
            f"{path.name} holds no table of numbers in its first {HEAD_ROWS} lines. A log needs "
            "one row for each sample, and at least two columns."
        )
    width = Counter(map(len, head[layout.first :])).most_common(1)[0][0]
    filled = max(_filled(row) for row in head[layout.first :] if len(row) == width)
    names, units = [""] * width, [""] * width
    if layout.heading is not None:
        names = _headings(*body[layout.heading], delimiter, width, filled)
        width = len(names)
    if layout.units is not None:
        units = head[layout.units]
        if delimiter == _ALIGNED and len(units) != width:
            # Blanks hide which unit is whose, but only the time's is ever used.
            units = [unit for unit in units if unit.strip("[]()") in SECONDS_PER][:1] * width
    repeats = {line for _, line in body[: layout.first]}
    body = [(n, line) for n, line in body[layout.first :] if line not in repeats]
    del body[len(body) - footer_rows([_split(line, delimiter) for _, line in body[-20:]]) :]
    if (
        body[1:]
        and len(_split(body[-1][1], delimiter)) < filled
        and not text.endswith(("\n", "\r"))
    ):
        warn(f"The last line, row {body.pop()[0]}, is cut short, and is left out.")
    frame = _parse(body, delimiter, width, filled)
    columns = [frame[index] for index in range(width)]
    return Table(names, columns, np.array([n for n, _ in body]), (units + [""] * width)[:width])


def _count_lines(path: Path) -> None:
    """Refuse too long a log before it is held in memory."""
    lines = 0
    with path.open("rb") as file:
        while block := file.read(1 << 22):
            data = np.frombuffer(block.replace(b"\0", b""), np.uint8)
            ends = (data == ord("\n")) | (data == ord("\r"))
            lines += int((ends[1:] & ~ends[:-1]).sum())
            if lines > MAX_SAMPLES + HEAD_ROWS:
                check_size(lines, 1)


def _decode(data: bytes, name: str) -> str:
    start = data[:2000]
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif start.count(0) > len(start) / 3:
        encodings = ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    else:
        encodings = ["utf-8", "cp1252", "latin-1"]
    for encoding in encodings:
        try:
            text = data.decode(encoding).replace("\ufeff", "").rstrip("\0")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise ValueError(
        f"{name} is not text, or is damaged. Save the log as CSV, .xlsx, .mat or .npz."
    )


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == _ALIGNED:
        return [cell.strip('"') for cell in _ALIGNED_CELL.findall(line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _filled(row: Sequence[str]) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)


def _delimiter(lines: list[str]) -> str:
    """Return the delimiter that splits the later lines into the most plausible cells."""
    lines = lines[len(lines) // 2 :]

    def share(delimiter: str) -> float:
        rows = [_split(line, delimiter) for line in lines]
        if 2 * sum(len(row) > 1 for row in rows) <= len(rows):
            return -1.0
        cells = [cell.strip() for row in rows for cell in row if cell.strip()]
        return float(np.mean([is_number(c) or bool(re.fullmatch(_STAMP, c)) for c in cells]))

    for delimiter in ";|\t":
        if share(delimiter) > 0:
            # Tabs that pad columns come in varying numbers.
            padded = delimiter == "\t" and len({line.count("\t") for line in lines[:-1]}) > 1
            even = len({len(_split(line, _ALIGNED)) for line in lines[:-1]}) == 1
            if delimiter == "\t" and any(line.count(",\t") > 1 for line in lines):
                return ","
            return _ALIGNED if padded and even else delimiter
    return max((",", _ALIGNED), key=share)


def _headings(row: int, line: str, delimiter: str, width: int, filled: int) -> list[str]:
    readings = [_split(line, delimiter)]
    if delimiter == _ALIGNED:
        # Names may hold single spaces, or be followed by a number or a unit.
        readings.insert(0, re.split(r"\s{2,}|\t", line.strip()))
        readings.append(re.findall(r"\S+(?: \d+\b)?(?: [(\[][^)\]]*[)\]])?", line))
        readings.append(_split(line, ","))
        if line.startswith(" "):  # the first column may be an index with no heading
            readings = [form for names in readings for form in (names, ["", *names])]
        readings = [
            [name.strip('" ') for name in names] for names in readings if len(names) == width
        ]
    if readings and len(readings[0]) >= filled:
        return readings[0] + [""] * (width - len(readings[0]))
    raise ValueError(
        f"The headings in row {row} do not match the {filled} cells of the rows below, so the "
        "columns are ambiguous. Give each column one heading; with decimal commas, separate the "
        "columns by semicolons or tabs."
    )


def _parse(body: list[tuple[int, str]], delimiter: str, width: int, filled: int) -> pd.DataFrame:
    lines = [line for _, line in body]
    aligned = delimiter == _ALIGNED
    for index, line in enumerate(lines):
        if aligned or line.count(delimiter) != width - 1 or '"' in line:
            cells = _split(re.sub(r"\s+#.*", "", line), delimiter)
            # Nothing shows which cell of a short row is the absent one.
            if _filled(cells) > width or len(cells) < filled:
                raise ValueError(
                    f"Row {body[index][0]} has {len(cells)} cells, where the others have {filled}: "
                    f"{line[:60]!r}. Correct the row; write NaN for a missing value."
                )
            cells = (cells + [""] * width)[:width]
            lines[index] = ("\t" if aligned else delimiter).join(
                '"' + cell.replace('"', "") + '"' for cell in cells
            )
    text = "\n".join(lines)
    commas_in_cells = text.count(",") > (len(lines) * (width - 1) if delimiter == "," else 0)
    return pd.read_csv(
        io.StringIO(text),
        sep="\t" if aligned else delimiter,
        header=None,
        names=range(width),
        dtype=str if commas_in_cells else None,
        skip_blank_lines=False,
        low_memory=False,
    )
