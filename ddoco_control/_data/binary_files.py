"""Tables in workbooks, MATLAB files and NumPy archives."""

import math
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io

from .._checks import MAX_FILE_BYTES, Array, check_size, quoted, warn
from .layout import HEAD_ROWS, find_layout, footer_rows
from .table import Table, plain, without_unit

_PERIOD_NAMES = ("dt", "ts")


def check_bytes(size: int, name: str) -> None:
    if size > MAX_FILE_BYTES:
        raise ValueError(
            f"{name} holds {size / 1e6:,.0f} MB, over the limit of {MAX_FILE_BYTES // 10**6} MB. "
            "Export fewer columns or a shorter span."
        )


def read_workbook(path: Path, wanted: Sequence[str]) -> Table:
    """Read the first sheet that has the wanted columns."""
    _check_unpacked(path)
    tables = {}
    with pd.ExcelFile(path, engine="openpyxl") as book:
        for sheet in book.sheet_names:
            grid = pd.read_excel(book, sheet_name=sheet, header=None, dtype=object).dropna(
                how="all"
            )
            if (table := _sheet_table(grid, wanted)) is not None:
                tables[sheet] = table
    if not tables:
        raise ValueError(f"{path.name} has no sheet with a table of numbers. Put one in a sheet.")
    names = set(map(plain, wanted))
    fitting = [
        sheet
        for sheet, table in tables.items()
        if names <= {plain(form) for name in table.names for form in (name, without_unit(name))}
    ]
    if len(fitting) > 1:
        warn(
            f"The sheets {quoted(fitting)} all fit; only the first is read. Read another with "
            "`pandas.read_excel` and `Record.from_frame`."
        )
    return tables[(fitting or list(tables))[0]]


def _sheet_table(grid: Any, wanted: Sequence[str]) -> Table | None:
    head = grid.iloc[:HEAD_ROWS].fillna("").to_numpy().tolist()
    layout = find_layout(head, wanted)
    if layout is None:
        return None
    last = len(grid) - footer_rows(grid.iloc[layout.first :].tail(20).to_numpy().tolist())
    body = grid.iloc[layout.first : last]
    names, units = (
        [""] * grid.shape[1] if row is None else list(map(str, head[row])) for row in layout[:2]
    )
    # An empty margin is no column, so that positions count as in a text file.
    margin = next(i for i, name in enumerate(names) if name or body.iloc[:, i].notna().any())
    columns = [body.iloc[:, index].infer_objects() for index in range(margin, grid.shape[1])]
    return Table(names[margin:], columns, body.index.to_numpy() + 1, units[margin:])


def read_matlab(path: Path, _wanted: Sequence[str]) -> Table:
    try:
        version = scipy.io.matlab.matfile_version(str(path))[0]
    except ValueError as error:
        raise scipy.io.matlab.MatReadError(error) from None
    if version == 2:
        raise ValueError(f"{path.name} is a version 7.3 MAT-file. Save it with `save -v7`.")
    _check_shapes([shape for _, shape, _ in scipy.io.whosmat(path)], path.name)
    content = scipy.io.loadmat(path, simplify_cells=True)
    return _array_table({k: v for k, v in content.items() if not k.startswith("__")}, path.name)


def read_numpy(path: Path, _wanted: Sequence[str]) -> Table:
    _check_unpacked(path)
    with zipfile.ZipFile(path) as archive:
        _check_shapes([stored_shape(archive, name) for name in archive.namelist()], path.name)
    with np.load(path, allow_pickle=False) as archive:
        try:
            content = dict(archive)
        except ValueError as error:
            raise ValueError(
                f"{path.name} cannot be read ({error}). Save plain arrays with `numpy.savez`."
            ) from None
    return _array_table(content, path.name)


def stored_shape(archive: zipfile.ZipFile, name: str) -> tuple[int, ...]:
    """Return an archived array's shape without reading its values."""
    with archive.open(name) as member:
        formats = np.lib.format
        first = formats.read_magic(member)[0] == 1
        return (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(member)[
            0
        ]


def _check_unpacked(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(item.file_size for item in archive.infolist()), f"{path.name}, unpacked,")


def _check_shapes(shapes: list[tuple[int, ...]], name: str) -> None:
    check_size(max((max(shape, default=0) for shape in shapes), default=0), 1)
    check_bytes(8 * sum(map(math.prod, shapes)), f"{name}, unpacked,")


def _variables(content: Mapping[str, Any]) -> Iterator[tuple[str, Array]]:
    """Yield every array, with the fields of structures under their own names."""
    for name, value in content.items():
        if isinstance(value, Mapping):
            yield from _variables(value)
        elif (array := np.squeeze(np.asarray(value))).dtype.names:
            yield from _variables({field: array[field] for field in array.dtype.names})
        else:
            yield name, array


def _array_table(content: Mapping[str, Any], file: str) -> Table:
    variables = list(_variables(content))
    series = [(n, a) for n, a in variables if a.ndim in (1, 2) and a.dtype.kind in "biufcM"]
    if not series:
        raise ValueError(f"{file} holds no numeric arrays. Save each signal as a vector.")
    lengths = Counter(max(array.shape) for _, array in series)
    length = max(lengths, key=lambda size: size * lengths[size])
    if odd := [n for n, a in series if length / 2 < max(a.shape) != length]:
        raise ValueError(
            f"In {file}, {quoted(odd)} has another length than the other signals' {length} "
            "samples. Cut them to the same span."
        )
    texts = [a for _, a in variables if a.ndim == 1 and a.dtype.kind in "UO"]
    names, columns = list[str](), list[Any]()
    for name, array in series:
        if length not in array.shape:
            continue
        rows = np.atleast_2d(array if array.shape[-1] == length else array.T)
        labels = [name] if array.ndim == 1 else [f"{name}[{i}]" for i in range(len(rows))]
        if len(series) == 1:  # one matrix is the whole table, perhaps with a list of its headings
            labels = next(
                (list(map(str, t)) for t in texts if len(t) == len(rows)), [""] * len(rows)
            )
        names += labels
        columns += map(pd.Series, rows)
    stated = [a for n, a in variables if plain(n) in _PERIOD_NAMES and a.ndim == 0]
    dt = float(stated[0]) if stated and stated[0].dtype.kind in "iuf" else None
    return Table(names, columns, np.arange(length), dt=dt)
