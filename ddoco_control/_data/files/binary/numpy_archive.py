"""NumPy's .npz archives."""

import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ...tables.table import Request, Table
from ..guards import as_damage, check_unpacked
from .arrays import TOO_LONG, Unread, array_table, is_too_long

_PICKLED = Unread("holds Python objects, which are not opened. Save plain arrays.")


def read_numpy(path: Path, request: Request) -> Table:
    check_unpacked(path)
    with as_damage(path), zipfile.ZipFile(path) as archive:
        content = {name.removesuffix(".npy"): _array(archive, name) for name in archive.namelist()}
    return array_table(content, request, path.name)


def stored_header(archive: zipfile.ZipFile, name: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Return an archived array's shape and type without reading its values."""
    with archive.open(name) as member:
        formats = np.lib.format
        first = formats.read_magic(member)[0] == 1
        read = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        shape, _, kind = read(member)
    return shape, kind


def _array(archive: zipfile.ZipFile, name: str) -> Any:
    shape, kind = stored_header(archive, name)
    if kind.hasobject or is_too_long(shape):
        return _PICKLED if kind.hasobject else TOO_LONG
    if math.prod(shape) * kind.itemsize > archive.getinfo(name).file_size:
        raise EOFError(f"{name} is cut short")
    with archive.open(name) as member:
        return np.lib.format.read_array(member)
