"""An OPC UA server, whose nodes are Doubles."""

from contextlib import contextmanager, suppress

from asyncua import ua
from asyncua.sync import Client


@contextmanager
def link(url, *, readings, inputs, timeout=1.0):
    """Yield `read` and `write`, for a `Rig`. `readings` and `inputs` are lists of node ids."""
    client = Client(url, timeout=timeout)

    def read():
        found = [client.get_node(node).read_data_value(False) for node in readings]
        return [one.Value.Value if one.StatusCode.is_good() else None for one in found]

    def write(u):
        for node, value in zip(inputs, u, strict=True):
            client.get_node(node).write_value(ua.DataValue(ua.Variant(float(value))))

    try:
        client.connect()
        yield read, write
    finally:
        with suppress(OSError, ua.UaError):  # the link may be gone already
            client.disconnect()
