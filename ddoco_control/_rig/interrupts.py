"""Ctrl-C and SIGTERM as exceptions, which wait while something must not be cut short."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_ENDING = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")  # the last is Windows' Ctrl-Break


class Interrupts:
    """Only the main thread gets signals, so in any other this does nothing."""

    def __init__(self) -> None:
        self._former: dict[int, Any] = {}
        self._held: list[int] = []
        self.holding = False
        self.raised: BaseException | None = None  # a library on the way may have swallowed it

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            for number in [getattr(signal, name) for name in _ENDING if hasattr(signal, name)]:
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self._former[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._former.items():
            signal.signal(number, handler)
        # The run is over, which is all that Ctrl-C asks for. The others ask for more.
        for number in set(self._held) - {signal.SIGINT}:
            self._act(number, None)

    def _handle(self, number: int, frame: Any) -> None:
        if self.holding:
            self._held.append(number)
        else:
            self._act(number, frame)

    def _act(self, number: int, frame: Any) -> None:
        try:
            if not callable(former := self._former[number]):
                raise SystemExit(128 + number)  # the status that the signal itself would give
            former(number, frame)
        except BaseException as error:
            self.raised = error
            raise

    @contextmanager
    def held(self) -> Iterator[None]:
        self.holding = True
        try:
            yield
        finally:
            self.holding = False
        while self._held:
            self._act(self._held.pop(), None)
