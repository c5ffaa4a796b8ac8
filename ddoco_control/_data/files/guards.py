"""What every reader needs: size limits, and our own words for a library's failure."""

import importlib
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..._base.checks import MAX_FILE_BYTES


class MissingExtraError(ValueError, ImportError):
    """A format whose library is not installed."""


def check_bytes(size: int, name: str) -> None:
    if size > MAX_FILE_BYTES:
        raise ValueError(
            f"{name} holds {size / 1e6:,.0f} MB, over the limit of {MAX_FILE_BYTES // 10**6} MB. "
            "Export fewer columns or a shorter span."
        )


def check_unpacked(path: Path) -> None:
    with as_damage(path), zipfile.ZipFile(path) as archive:
        size = sum(item.file_size for item in archive.infolist())
    check_bytes(size, f"{path.name}, unpacked,")


@contextmanager
def as_damage(path: Path) -> Iterator[None]:
    """Wrap a library's parser, which may raise anything at all on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        cause = " ".join(str(error).split())[:100] or type(error).__name__
        raise ValueError(
            f"{path.name} cannot be read: it is damaged, or not what its name says ({cause}). "
            "Export it again."
        ) from None


def library(module: str, extra: str, what: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.split(".")[0]
        raise MissingExtraError(
            f"Reading {what} needs {package}, the extra `{extra}`. Run `pip install {package}`, "
            f'or `pip install -e ".[{extra}]"` in a clone.'
        ) from None
