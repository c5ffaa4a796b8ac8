"""A progress line for long work, shown only where a person is watching."""

import sys
import threading
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")

_QUIET_SECONDS = 2.0
_REFRESH_SECONDS = 0.25


class StatusLine:
    """One line on a terminal or in a notebook, which appears once the work takes long."""

    def __init__(self) -> None:
        stream = sys.stderr
        in_notebook = type(stream).__module__.startswith("ipykernel")
        watched = in_notebook or (stream is not None and stream.isatty())
        self._stream = stream
        self._due = time.monotonic() + _QUIET_SECONDS if watched else float("inf")
        self._width = 0

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def show(self, text: str) -> None:
        print("\r" + text.ljust(self._width), end="", file=self._stream, flush=True)
        self._width = len(text)
        self._due = time.monotonic() + _REFRESH_SECONDS

    def clear(self) -> None:
        if self._width:
            print("\r" + " " * self._width + "\r", end="", file=self._stream, flush=True)


def progress(items: Sequence[Item], task: str) -> Iterator[Item]:
    """Yield the items, and count them on a status line. Work in another thread shows none."""
    line = StatusLine()
    shown = threading.current_thread() is threading.main_thread()
    try:
        for done, item in enumerate(items):
            if shown and line.is_due:
                line.show(f"{task}: {done:,} of {len(items):,}")
            yield item
    finally:
        line.clear()
