"""Parquet files."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...._base.checks import check_size
from ...signals.frames import needed_columns
from ...tables.table import Request, Table
from ..guards import as_damage, check_bytes, library

_FIRST_ROWS = 10_000


def read_parquet(path: Path, request: Request) -> Table:
    parquet = library("pyarrow.parquet", "parquet", "a Parquet file")
    with as_damage(path):
        file = parquet.ParquetFile(path)
    with file:
        check_size(file.metadata.num_rows, 1)
        with as_damage(path):
            first = next(file.iter_batches(_FIRST_ROWS, use_threads=False))
            frame = _with_range_index(first.to_pandas(), file)
        table = Table.of_frame(frame)
        if len(frame) == file.metadata.num_rows:
            return table
        needed = sorted(at for at in needed_columns(table, request) if at < frame.shape[1])
        check_bytes(8 * file.metadata.num_rows * len(needed), f"{path.name}, unpacked,")
        with as_damage(path):
            names = [str(frame.columns[at]) for at in needed]
            whole = file.read(names, use_threads=False, use_pandas_metadata=True).to_pandas()
    rest = Table.of_frame(whole)
    places = [*needed, *range(frame.shape[1], len(table.names))]
    for at, column in zip(places, rest.columns, strict=False):
        table.columns[at] = column
    table.rows = np.arange(len(whole))
    table.index = rest.index
    return table


def _with_range_index(frame: pd.DataFrame, file: Any) -> pd.DataFrame:
    """An evenly spaced index is kept only as metadata. One of another length is not this file's."""
    for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["kind"] == "range":
            whole = pd.RangeIndex(index["start"], index["stop"], index["step"], name=index["name"])
            fits = len(whole) == file.metadata.num_rows
            frame.index = whole[: len(frame)] if fits else pd.RangeIndex(len(frame))
    return frame
