"""A TCLab on USB: heaters Q1 and Q2 in %, and temperatures T1 and T2 in °C."""

import tclab


def link(port=""):
    """Return `read` and `write`, for a `Rig`. With no port the board is looked for."""
    board = tclab.TCLab(port)

    def read():
        return [board.T1, board.T2]

    def write(u):
        board.Q1(u[0])
        board.Q2(u[1])

    return read, write
