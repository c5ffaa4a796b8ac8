"""The saved controller: a zip of plain arrays and a JSON header; see docs/deployment.md."""

import io
import json
import zipfile
import zlib
from pathlib import Path

import numpy as np

from ..._base.checks import MissingFileError
from ..._model.plain import Groups
from ..._runner.snapshot import Snapshot
from .contents import controller_from, plain_controller
from .migration import migrated

FORMAT = "ddoco-control controller"
VERSION = 5
_HEADER = "header.json"
_MOST_BYTES = 4_000_000_000  # twice the largest record


def to_bytes(snapshot: Snapshot) -> bytes:
    header, groups = plain_controller(snapshot)
    header |= {"format": FORMAT, "version": VERSION}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))
        for group, arrays in groups.items():
            for name, array in arrays.items():
                with archive.open(f"{group}/{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, np.asarray(array, dtype=float), allow_pickle=False)
    return buffer.getvalue()


def read(path: Path) -> Snapshot:
    try:
        _check_size(path.stat().st_size, path.name)
        return from_bytes(path.read_bytes(), path.name)
    except FileNotFoundError:
        raise MissingFileError(f"There is no file {str(path)!r}. Check the path.") from None
    except OSError as error:
        raise ValueError(
            f"{path.name} cannot be read ({error.strerror}). Check the path."
        ) from None


def from_bytes(data: bytes, name: str) -> Snapshot:
    foreign = f"{name} is not a saved controller. Give a file written by `controller.save`."
    damaged = f"{name} is cut short or damaged ({{}}). Restore it from a copy, or design again."
    if data[:2] != b"PK"[: len(data)]:
        raise ValueError(foreign)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_size(sum(item.file_size for item in archive.infolist()), name)
            # A damaged entry in the directory can hide the later ones, but not their count.
            end = data.rindex(b"PK\x05\x06")
            if int.from_bytes(data[end + 10 : end + 12], "little") != len(archive.infolist()):
                raise ValueError("some of its members are hidden")
            header = json.loads(archive.read(_HEADER)) if _HEADER in archive.namelist() else None
            if not isinstance(header, dict) or header.get("format") != FORMAT:
                raise _Refusal(foreign)
            if header["version"] > VERSION:
                raise _Refusal(
                    f"{name} has format version {header['version']}, from a newer release; this "
                    f"one reads up to version {VERSION}. Upgrade ddoco-control."
                )
            groups: Groups = {}
            for member in set(archive.namelist()) - {_HEADER}:
                group, key = member.removesuffix(".npy").split("/")
                array = np.load(io.BytesIO(archive.read(member)), allow_pickle=False)
                groups.setdefault(group, {})[key] = array
        with np.errstate(invalid="raise"):  # such as a NaN where a count belongs
            if header["version"] < VERSION:
                header, groups = migrated(header, groups)
            return controller_from(header, groups)
    except _Refusal as refusal:
        raise ValueError(str(refusal)) from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        RuntimeError,
        ArithmeticError,
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(damaged.format(error)) from None


class _Refusal(ValueError):
    """A file that is whole, but not one that this release reads."""


def _check_size(size: int, name: str) -> None:
    if size > _MOST_BYTES:
        raise _Refusal(f"{name} is too large to be a saved controller. Check the path.")
