"""The samples of a run: in memory, and on the disk as they come."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from .._base.checks import MAX_SAMPLES, Array
from .._base.files import WriteError
from .._data.record import Record, labels_of, unstacked
from .._data.writing import heading_line, sample_line


class LogExistsError(ValueError, FileExistsError):
    """Bad input like any other, and what Python users catch."""


class Log:
    """A run with no end keeps as many of its latest samples as a record can hold."""

    def __init__(self, like: Record, path: str | os.PathLike[str] | None) -> None:
        self._like = like
        self._rows = np.empty((1024, len(labels_of(like))))
        self._kept = 0
        self.count = 0
        self._file = None
        if path is None:
            return
        self._name = str(path)
        try:
            self._file = Path(path).expanduser().open("xb", buffering=0)
        except FileExistsError:
            raise LogExistsError(
                f"The log {self._name!r} exists, and is not overwritten. Choose another name, or "
                "remove it."
            ) from None
        except OSError as error:
            raise self._failure(error) from None
        self._write(heading_line(labels_of(like), like.dt, like.time_unit).encode("utf-8-sig"))

    def append(self, sample: Array) -> None:
        """Take one sample of (inputs, disturbances, outputs)."""
        if self._kept == len(self._rows):
            self._rows = np.vstack([self._rows[-MAX_SAMPLES:]] * 2)
            self._kept = len(self._rows) // 2
        self._rows[self._kept] = sample
        self._kept += 1
        self.count += 1
        if self._file:
            self._write(sample_line(self.count - 1, self._like.dt, sample.tolist()).encode())

    def _write(self, line: bytes) -> None:
        assert self._file
        end = self._file.tell()
        try:
            while line:
                line = line[self._file.write(line) :]
        except OSError as error:
            self._file.truncate(end)  # half a line could be read as another number
            raise self._failure(error) from error

    def _failure(self, error: OSError) -> WriteError:
        return WriteError(
            f"The log {self._name!r} could not be written ({error.strerror or error}). Check that "
            "its folder exists, can be written to, and has room."
        )

    @property
    def record(self) -> Record | None:
        rows = self._rows[: self._kept][-MAX_SAMPLES:]
        return unstacked(rows.T, self._like) if len(rows) else None

    def close(self) -> None:
        if self._file:
            with self._file, suppress(OSError):  # some file systems cannot sync
                os.fsync(self._file.fileno())
