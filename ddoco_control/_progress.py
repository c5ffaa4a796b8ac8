"""A progress line for long work, shown only where a person is watching."""

import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")

_QUIET_SECONDS = 2.0
_REFRESH_SECONDS = 0.25


def progress(items: Sequence[Item], task: str) -> Iterator[Item]:
    """Yield the items, counting them on a terminal or in a notebook once they take long."""
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith("ipykernel")
    if not (in_notebook or (stream is not None and stream.isatty())):
        yield from items
        return
    due = time.monotonic() + _QUIET_SECONDS
    line = ""
    try:
        for done, item in enumerate(items):
            if time.monotonic() >= due:
                line = f"{task}: {done:,} of {len(items):,}"
                print("\r" + line, end="", file=stream, flush=True)
                due = time.monotonic() + _REFRESH_SECONDS
            yield item
    finally:
        if line:
            print("\r" + " " * len(line) + "\r", end="", file=stream, flush=True)
