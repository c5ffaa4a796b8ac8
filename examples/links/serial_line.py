"""A board on a serial line. It takes "U 40.0 25.0", and answers "Y?" with "21.5 22.0"."""

import serial


def link(port, timeout=0.5):
    """Return `read` and `write`, for a `Rig`. Keep the timeout well below its period."""
    line = serial.Serial(port, 115_200, timeout=timeout, write_timeout=timeout)

    def read():
        line.reset_input_buffer()  # an answer that came late belongs to another sample
        line.write(b"Y?\n")
        answer = line.readline()
        try:
            return [float(word) for word in answer.split()] if answer.endswith(b"\n") else None
        except ValueError:
            return None  # a lost reading

    def write(u):
        line.write(f"U {' '.join(f'{value:.3f}' for value in u)}\n".encode())

    return read, write
