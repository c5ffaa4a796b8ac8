"""The wait for the next sample."""

import math
import time
from collections.abc import Callable


class Timer:
    """Sleeps until fixed times, so that lateness never adds up.

    On Windows `time.monotonic` ticks only every 16 ms, and `time.perf_counter` is monotonic too.
    """

    def __init__(self, dt: float) -> None:
        self._dt = dt
        self._start = 0.0
        self._periods = 0
        self.overruns = 0
        self.latest = 0.0  # by how much the worst sample overran
        self.is_real = True

    def start(self) -> None:
        self._start = time.perf_counter()

    def wait(self) -> None:
        self._periods += 1
        late = time.perf_counter() - (self._start + self._periods * self._dt)
        if late <= 0:
            time.sleep(-late)
            return
        self.overruns += 1
        self.latest = max(self.latest, late)
        # Whole periods that were missed are given up, and not made good in a burst.
        self._periods += math.floor(late / self._dt)


class UsersClock(Timer):
    """The user's own wait, which may keep real time or advance a simulation."""

    def __init__(self, dt: float, wait: Callable[[], object]) -> None:
        super().__init__(dt)
        self._wait = wait
        self._waited = 0.0
        self.is_real = False

    def wait(self) -> None:
        before = time.perf_counter()
        self._wait()
        self._waited += time.perf_counter() - before
        self._periods += 1
        self.is_real = self._waited > self._periods * self._dt / 4
