"""A compressed log, unpacked beside nothing of the user's."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .guards import as_damage, check_bytes, check_unpacked

_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_BLOCK_BYTES = 1 << 24


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Yield the file, or a temporary one with its contents: the readers go over it twice."""
    suffix = path.suffix.lower()
    if suffix not in (*_OPENERS, ".zip"):
        yield path
        return
    name, source = _member(path) if suffix == ".zip" else (path.stem, _OPENERS[suffix](path))
    with source, tempfile.TemporaryDirectory() as folder:
        inner = Path(folder, name)
        with inner.open("wb") as file:
            while block := _next_block(source, path):
                check_bytes(file.tell() + len(block), f"{path.name}, unpacked so far,")
                file.write(block)
        yield inner


def _next_block(source: Any, path: Path) -> bytes:
    with as_damage(path):
        return source.read(_BLOCK_BYTES)


def _member(path: Path) -> tuple[str, Any]:
    check_unpacked(path)
    with zipfile.ZipFile(path) as archive:
        files = [one.filename for one in archive.infolist() if not one.is_dir()]
        files = [name for name in files if not Path(name).name.startswith(".")]  # macOS adds some
        if len(files) != 1:
            raise ValueError(f"{path.name} holds {len(files)} files. Unpack it, and read one.")
        with as_damage(path):
            return Path(files[0]).name, archive.open(files[0])
