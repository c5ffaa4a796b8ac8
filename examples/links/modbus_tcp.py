"""A PLC over Modbus TCP. Each signal is a 32-bit float in two holding registers."""

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException


def link(host, port=502, *, readings, inputs, timeout=0.5):
    """Return `read` and `write`, for a `Rig`. `readings` and `inputs` are lists of addresses."""
    plc = ModbusTcpClient(host, port=port, timeout=timeout, retries=0)
    FLOAT = plc.DATATYPE.FLOAT32

    def read():
        try:
            answers = [plc.read_holding_registers(address, count=2) for address in readings]
        except (ModbusException, OSError):
            return None  # a lost reading; the client connects again by itself
        return [
            None if answer.isError() else plc.convert_from_registers(answer.registers, FLOAT)
            for answer in answers
        ]

    def write(u):
        for address, value in zip(inputs, u, strict=True):
            if plc.write_registers(address, plc.convert_to_registers(value, FLOAT)).isError():
                raise OSError(f"The PLC refused a write to register {address}.")

    return read, write
