"""A progress line for long work, shown only where a person is watching."""

import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")

_QUIET_SECONDS = 2.0
_REFRESH_SECONDS = 0.25
_tasks: list[str] = []  # that the main thread is at, from the outermost on


class StatusLine:
    """One line on a terminal or in a notebook, which appears once the work takes long."""

    def __init__(self) -> None:
        stream = sys.stderr
        in_notebook = type(stream).__module__.startswith("ipykernel")
        self.is_watched = in_notebook or (stream is not None and stream.isatty())
        self._stream = stream
        self._due = time.monotonic() + _QUIET_SECONDS if self.is_watched else float("inf")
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


def _tick(line: StatusLine, finished: threading.Event) -> None:
    start = time.monotonic()
    while not finished.wait(_REFRESH_SECONDS):
        if line.is_due:
            line.show(f"{''.join(_tasks[-1:])} ({time.monotonic() - start:.0f} s)")
    line.clear()


@contextmanager
def working(task: str) -> Iterator[None]:
    """Show the task and the time so far, from a thread: one long call then shows them too."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    outer = len(_tasks)
    finished = threading.Event()
    line = StatusLine()
    ticker = threading.Thread(target=_tick, args=(line, finished), daemon=True)
    _tasks.append(task)
    try:
        if line.is_watched and not outer:
            ticker.start()
        yield
    finally:
        finished.set()
        if ticker.is_alive():
            ticker.join()
        del _tasks[outer:]


def progress(items: Sequence[Item], task: str) -> Iterator[Item]:
    """Yield the items, and count them on the status line of the work that they are part of."""
    outer = len(_tasks) if threading.current_thread() is threading.main_thread() else 0
    for done, item in enumerate(items):
        if outer:
            _tasks[outer:] = [f"{task}: {done:,} of {len(items):,}"]
        yield item
    if outer:
        del _tasks[outer:]
