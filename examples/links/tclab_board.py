"""A TCLab on USB: heaters Q1 and Q2 in %, and temperatures T1 and T2 in °C."""

import time
from contextlib import contextmanager, suppress

import tclab

QUIET = 0.2  # seconds, after which the board has nothing more to say
BOOT = 2.0  # seconds: opening its port restarts an Arduino


class link:
    """`with link() as (read, write):` gives a `Rig` its functions. With no port, one is found."""

    def __init__(self, port=""):
        self.board = tclab.TCLab(port)
        self.in_step = True

    def read(self):
        with self.talking():
            return [self.board.T1, self.board.T2]

    def write(self, u):
        with self.talking():
            self.board.Q1(u[0])
            self.board.Q2(u[1])

    @contextmanager
    def talking(self):
        """Each command gets one line. One that Ctrl-C left unread would shift all later ones."""
        line = self.board.sp
        if not line.is_open:
            line.open()
            time.sleep(BOOT)
        try:
            if not self.in_step:
                time.sleep(QUIET)
                line.read(line.in_waiting)
            self.in_step = False
            yield
        except OSError:  # the port has failed, and must be opened again
            line.close()
            raise
        self.in_step = True

    def close(self):
        with suppress(Exception), self.talking():  # the board may be gone already
            self.board.close()
        self.board.sp.close()
        tclab.tclab._connected = False  # noqa: SLF001 (else tclab refuses the next link)

    def __iter__(self):
        return iter((self.read, self.write))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
