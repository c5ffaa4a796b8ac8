"""Parquet files."""

from pathlib import Path

import numpy as np

from ...._checks import check_size
from ...signals.selection import needed_columns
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
            frame = first.to_pandas()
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
