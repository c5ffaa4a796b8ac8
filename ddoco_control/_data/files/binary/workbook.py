"""Excel workbooks."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ...._base.checks import quoted, warn
from ...historian.tags import tag_column
from ...signals.layout import HEAD_ROWS, find_layout, footer_rows
from ...tables.table import Request, Table
from ..guards import as_damage, check_unpacked


def read_workbook(path: Path, request: Request) -> Table:
    """Read the first sheet that has the wanted columns."""
    check_unpacked(path)
    with as_damage(path):
        grids = pd.read_excel(path, None, header=None, dtype=object, engine="openpyxl")
    tables = {
        sheet: table
        for sheet, grid in grids.items()
        if (table := _sheet_table(grid.dropna(how="all"), request.names)) is not None
    }
    if not tables:
        raise ValueError(f"{path.name} has no sheet with a table of numbers. Put one in a sheet.")
    fitting = [
        sheet
        for sheet, table in tables.items()
        if all(map(table.matches, request.names)) or tag_column(table, request) is not None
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
