"""A board on a serial line. It takes "U 40.0 25.0", and answers "Y?" with "21.5 22.0"."""

import time
from contextlib import contextmanager

import serial

FIRST_TRIES = 5


class link:
    """`with link(port) as (read, write):` gives a `Rig` its functions.

    Keep the timeout well below the rig's period. Opening its port restarts an Arduino, which then
    hears nothing for `boot` seconds.
    """

    def __init__(self, port, timeout=0.5, boot=2.0):
        self.line = serial.Serial(port, 115_200, timeout=timeout, write_timeout=timeout)
        self.boot = boot
        time.sleep(boot)
        self.count = None  # of the values in a whole answer

    def read(self):
        """A line that is empty, cut short or garbled is a lost reading."""
        values = self.ask()
        for _ in range(FIRST_TRIES if self.count is None else 0):  # a board boots with odd lines
            former, values = values, self.ask()
            if values and len(values) == len(former):
                self.count = len(values)
                break
        return values if len(values) == self.count else None

    def ask(self):
        try:
            with self.opened():
                self.line.read(self.line.in_waiting)  # a late answer belongs to another sample
                self.line.write(b"Y?\n")
                answer = self.line.readline()
            return [float(word) for word in answer.split()] if answer.endswith(b"\n") else []
        except (OSError, ValueError):
            return []

    def write(self, u):
        with self.opened():
            self.line.write(f"U {' '.join(f'{value:.3f}' for value in u)}\n".encode())

    @contextmanager
    def opened(self):
        """A port that has failed, as when its plug was pulled, must be opened again."""
        if not self.line.is_open:
            self.line.open()
            time.sleep(self.boot)
        try:
            yield
        except OSError:
            self.line.close()
            raise

    def __iter__(self):
        return iter((self.read, self.write))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.line.close()
