"""MAT-files of version 7.3, which are HDF5."""

from pathlib import Path
from typing import Any

import numpy as np

from ...._base.checks import MAX_FILE_BYTES
from ..guards import as_damage, library
from .arrays import OBJECT, TOO_LONG, Unread, is_too_long

_DEEPEST = 12
_TOO_LARGE = Unread(f"takes the file past the limit of {MAX_FILE_BYTES // 10**6} MB. Save less.")


def load_hdf5(path: Path) -> dict[str, Any]:
    """Return the variables as `scipy.io.loadmat` does with `simplify_cells`."""
    h5py = library("h5py", "hdf5", "a version 7.3 MAT-file")
    with as_damage(path), h5py.File(path, "r") as file:
        return dict(_Walk(h5py, file).value(file, 0))


class _Walk:
    def __init__(self, h5py: Any, file: Any) -> None:
        self._h5py = h5py
        self._file = file
        self._room = MAX_FILE_BYTES

    def value(self, node: Any, depth: int) -> Any:
        self._room -= 5_000  # so that references in a ring come to an end
        if depth > _DEEPEST or self._room < 0:
            return _TOO_LARGE
        if "MATLAB_object_decode" in node.attrs or "MATLAB_sparse" in node.attrs:
            return OBJECT
        if isinstance(node, self._h5py.Group):
            return self._structure(node, depth)
        if node.attrs.get("MATLAB_empty") or node.external or node.is_virtual:
            return np.empty(0)
        if is_too_long(node.shape) or node.nbytes > self._room:
            return TOO_LONG if is_too_long(node.shape) else _TOO_LARGE
        self._room -= node.nbytes
        array = np.asarray(node[()]).T
        if array.dtype.kind == "O":
            items = [self.value(self._file[reference], depth + 1) for reference in array.ravel()]
            return np.array(items) if all(isinstance(item, str) for item in items) else items
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            rows = ["".join(map(chr, row)) for row in np.atleast_2d(array)]
            return np.array(rows) if rows[1:] else rows[0]
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    def _structure(self, group: Any, depth: int) -> Any:
        # Links to other files are not followed.
        names = [
            name
            for name in group
            if not name.startswith("#")
            and isinstance(group.get(name, getlink=True), self._h5py.HardLink)
        ]
        fields = {name: self.value(group[name], depth + 1) for name in names}
        # In an array of structures each field is a bare list of references, one to an element.
        listed = [
            name
            for name in names
            if isinstance(group[name], self._h5py.Dataset)
            and group[name].dtype.kind == "O"
            and "MATLAB_class" not in group[name].attrs
        ]
        if not depth or not names or listed != names:
            return fields
        rows = zip(*fields.values(), strict=True)
        return [dict(zip(names, row, strict=True)) for row in rows]
