"""JSON Lines, and a JSON list of rows."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...._base.checks import check_size, warn
from ...tables.table import Request, Table
from ..guards import as_damage
from .comments import COMMENT


def is_json(path: Path) -> bool:
    """Programs write such lines into any `.log`."""
    with path.open("rb") as file:
        return path.suffix.lower() in (".json", ".jsonl", ".ndjson") or file.read(2) == b'{"'


def read_json(path: Path, request: Request) -> Table:
    data = path.read_bytes()
    check_size(data.count(b"}\n{") + data.count(b"}\r\n{"), 1)
    with as_damage(path):
        text = data.decode(json.detect_encoding(data), "replace")
    numbered = enumerate((line.strip(", \t") for line in re.split(r"\r\n?|\n", text)), 1)
    lines = [(row, line) for row, line in numbered if line and not COMMENT.match(line)]
    if len(lines) > 1 and lines[0][1].startswith("{") and lines[0][1].endswith("}"):
        rows = _line_by_line(lines)
    else:
        with as_damage(path):
            rows = dict(enumerate(_listed(json.loads(text))))
    check_size(len(rows), 1)
    if not rows or not all(isinstance(row, dict | list) for row in rows.values()):
        raise ValueError(f"{path.name} holds no list of rows. Write an object for each sample.")
    with as_damage(path):
        frame = _frame_of(list(rows.values()))
    table = Table.of_frame(frame)
    table.aliases = {at: name.rpartition(".")[2] for at, name in table.aliases.items()}
    # A row with none of the signals is some other event, and no lost sample.
    asked = [at for group in request.groups for key in group for at, _ in table.matches(key)]
    kept = frame.iloc[:, asked or slice(None)].notna().any(axis=1).to_numpy()
    names = {table.names[at] for at in asked}
    kept = kept | [isinstance(row, list) or not names.isdisjoint(row) for row in rows.values()]
    table.columns = [column[kept] for column in table.columns]
    table.rows = np.array(list(rows))[kept]
    table.index = None
    return table


def _line_by_line(lines: list[tuple[int, str]]) -> dict[int, Any]:
    rows = {}
    for row, line in lines:
        try:
            rows[row] = json.loads(line)
        except (ValueError, RecursionError):
            if row != lines[-1][0]:
                raise ValueError(f"Row {row} is not JSON: {line[:60]!r}. Correct it.") from None
            warn(f"The last line, row {row}, is cut short, and is left out.")
    return rows


def _listed(whole: Any) -> list[Any]:
    """The rows may stand under one key, beside some facts about the log."""
    if isinstance(whole, dict):
        lists = [one for one in whole.values() if isinstance(one, list) and one]
        lists = [one for one in lists if isinstance(one[0], dict)]
        return lists[0] if len(lists) == 1 else []
    return whole if isinstance(whole, list) else []


def _frame_of(rows: list[Any]) -> pd.DataFrame:
    frame = pd.DataFrame(rows)
    for name in frame.columns[frame.dtypes == np.dtype(object)]:
        if frame[name].map(lambda cell: isinstance(cell, dict)).any():
            return _frame_of_flat(pd.json_normalize(rows))
    return _frame_of_flat(frame)


def _frame_of_flat(frame: pd.DataFrame) -> pd.DataFrame:
    """A list within a row is no signal, and becomes text."""
    for name in frame.columns[frame.dtypes == np.dtype(object)]:
        frame[name] = frame[name].map(lambda cell: str(cell) if isinstance(cell, list) else cell)
    return frame
