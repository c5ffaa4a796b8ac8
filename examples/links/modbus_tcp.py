"""A PLC over Modbus TCP. Each signal is a 32-bit float in two holding registers."""

import time

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

FLOAT = ModbusTcpClient.DATATYPE.FLOAT32
LOST = (ModbusException, OSError)
BUSY = 6  # the exception code with which a server asks to be asked again
PAUSES = 0.02, 0.1, 0.3  # seconds


class link:
    """`with link(host, ...) as (read, write):` gives a `Rig` its functions.

    `readings` and `inputs` are lists of addresses.
    """

    def __init__(self, host, port=502, *, readings, inputs, timeout=0.5):
        self.plc = ModbusTcpClient(host, port=port, timeout=timeout, retries=0)
        self.readings = readings
        self.inputs = inputs

    def read(self):
        plc = self.plc
        try:
            answers = [self.ask(plc.read_holding_registers, at, count=2) for at in self.readings]
        except LOST:
            return None  # a lost reading
        return [
            None if answer.isError() else plc.convert_from_registers(answer.registers, FLOAT)
            for answer in answers
        ]

    def write(self, u):
        """One that is refused does not keep the others from being written."""
        plc = self.plc
        refused = [
            at
            for at, value in zip(self.inputs, u, strict=True)
            if self.ask(plc.write_registers, at, plc.convert_to_registers(value, FLOAT)).isError()
        ]
        if refused:
            raise OSError(f"The PLC refused a write to the registers {refused}.")

    def ask(self, request, *arguments, **options):
        answer = self.ask_once(request, *arguments, **options)
        for pause in PAUSES:
            if answer.isError() and answer.exception_code == BUSY:
                time.sleep(pause)
                answer = self.ask_once(request, *arguments, **options)
        return answer

    def ask_once(self, request, *arguments, **options):
        """PLCs close idle connections and reset others, and the client keeps the dead socket."""
        try:
            return request(*arguments, **options)
        except LOST:
            self.plc.close()
            return request(*arguments, **options)

    def __iter__(self):
        return iter((self.read, self.write))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.plc.close()
