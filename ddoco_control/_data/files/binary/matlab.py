"""MAT-files, and among them the results of Dymola and OpenModelica."""

import io
import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ...._base.checks import MAX_FILE_BYTES
from ...tables.table import Request, Table
from ..guards import as_damage
from .arrays import OBJECT, TOO_LONG, Unread, array_table, is_too_long
from .matlab_hdf5 import load_hdf5

# Element types and array classes, from MathWorks' "MAT-File Format".
_MATRIX = 14
_COMPRESSED = 15
_NUMBERS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL = 1
_STRUCT = 2
_CHAR = 4
_OPAQUE = 17
_COMPLEX = 0x800
_PLAIN = {_CHAR, *range(6, 16)}
_TOO_LARGE = Unread(f"takes the file past the limit of {MAX_FILE_BYTES // 10**6} MB. Save less.")


def read_matlab(path: Path, request: Request) -> Table:
    with as_damage(path):
        version = scipy.io.matlab.matfile_version(str(path))[0]
    if version == 2:
        content = load_hdf5(path)
    else:
        with as_damage(path):
            data = path.read_bytes()
            content = _version_5(data) if version else _load(data)
    with as_damage(path):
        content = trajectories(content) or content
    return array_table(content, request, path.name)


def _load(data: bytes) -> dict[str, Any]:
    content = scipy.io.loadmat(io.BytesIO(data), simplify_cells=True)
    return {name: value for name, value in content.items() if not name.startswith("__")}


def _version_5(data: bytes) -> dict[str, Any]:
    order = "<" if data[126:128] == b"IM" else ">"
    content = {}
    room = MAX_FILE_BYTES
    for kind, body in _elements(memoryview(data)[128:], order):
        packed = body
        size = len(body)
        if kind == _COMPRESSED:  # its start tells the name and the size
            start = zlib.decompressobj().decompress(packed, 1024)
            size = struct.unpack_from(order + "I", start, 4)[0]
            body = memoryview(start)[8:]
        name, form, shape = _heading(body, order)
        if form not in {_CELL, _STRUCT, *_PLAIN}:
            content[name] = OBJECT
        elif is_too_long(shape) or size > room:
            content[name] = TOO_LONG if is_too_long(shape) else _TOO_LARGE
        else:
            if kind == _COMPRESSED:
                unpacking = zlib.decompressobj()
                body = memoryview(unpacking.decompress(packed, size + 16))[8 : size + 8]
                if not unpacking.eof:
                    raise EOFError(f"{name} is cut short")
            room -= size
            content |= _load(data[:128] + _checked(body, order))
    content.pop("", None)  # the store behind the objects
    return content


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # a small element shares eight bytes with its tag
            yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
            at += 8
            continue
        if at + 8 + size > len(data):
            raise EOFError("an element is cut short")
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _heading(body: memoryview, order: str) -> tuple[str, int, tuple[int, ...]]:
    """Return an array's name, class and shape."""
    parts = _elements(body, order)
    form = struct.unpack_from(order + "I", next(parts)[1])[0] & 0xFF
    shape = () if form == _OPAQUE else tuple(np.frombuffer(next(parts)[1], order + "u4").tolist())
    return bytes(next(parts)[1]).decode("latin-1"), form, shape


def _checked(body: memoryview, order: str) -> bytes:
    """Return an array as an element, with each object in it emptied.

    SciPy trusts the types and counts in a file, and a wrong one ends the interpreter.
    """
    if not len(body) or _heading(body, order)[1] not in {_CELL, _STRUCT, *_PLAIN}:
        return struct.pack(order + "II", _MATRIX, 0)
    _, form, shape = _heading(body, order)
    parts = list(_elements(body, order))
    flags = struct.unpack_from(order + "I", parts[0][1])[0]
    cells = math.prod(shape)
    own = 4 + bool(flags & _COMPLEX and form != _CHAR)
    inner = 0
    if form == _CELL:
        own = 3
        inner = cells
    elif form == _STRUCT:
        width = max(struct.unpack(order + "I", parts[3][1])[0], 1)
        own = 5
        inner = cells * (len(parts[4][1]) // width)
    kinds = [kind for kind, _ in parts]
    sound = len(parts) == own + inner and cells <= len(body) and len(parts[0][1]) == 8
    if not (
        sound and len(shape) > 1 and {*kinds[:own]} <= _NUMBERS and {*kinds[own:]} <= {_MATRIX}
    ):
        raise ValueError("an array's parts do not match its class")
    pieces = [
        struct.pack(order + "II", kind, len(part)) + part + bytes(-len(part) % 8)
        for kind, part in parts[:own]
    ]
    whole = b"".join(pieces + [_checked(part, order) for _, part in parts[own:]])
    return struct.pack(order + "II", _MATRIX, len(whole)) + whole


def trajectories(content: Mapping[str, Any]) -> dict[str, Any]:
    """Return the variables that vary in time, by name; nothing if this is no result file."""
    if not {"Aclass", "name", "dataInfo", "data_2"} <= content.keys():
        return {}
    names = np.atleast_1d(content["name"])
    places = content["dataInfo"]
    data = content["data_2"]
    if "binTrans" in "".join(np.atleast_1d(content["Aclass"])):  # names run down the columns
        rows = [row.ljust(places.shape[1]) for row in names]
        names = np.array(["".join(name) for name in zip(*rows, strict=True)])
        places = places.T
    else:
        data = data.T
    # Aliases share a row, and a negative row number stands for the negated values.
    return {
        str(name).split("\0")[0].strip(): data[row - 1] if row > 0 else -data[-row - 1]
        for name, (matrix, row) in zip(names, places[:, :2].astype(int), strict=True)
        if matrix != 1
    }
