"""An OPC UA server, whose nodes are Doubles."""

from contextlib import suppress

from asyncua import ua
from asyncua.sync import Client

LOST = (OSError, ua.UaError)


class link:
    """`with link(url, ...) as (read, write):` gives a `Rig` its functions.

    `readings` and `inputs` are lists of node ids.
    """

    def __init__(self, url, *, readings, inputs, timeout=1.0):
        self.url = url
        self.timeout = timeout
        self.readings = readings
        self.inputs = inputs
        self.client = None

    def read(self):
        try:
            found = [self.ask(node, "read_data_value", False) for node in self.readings]
        except LOST:
            return None  # a lost reading
        return [one.Value.Value if one.StatusCode.is_good() else None for one in found]

    def write(self, u):
        """One that is refused does not keep the others from being written."""
        refusals = []
        for node, value in zip(self.inputs, u, strict=True):
            try:
                self.ask(node, "write_value", ua.DataValue(ua.Variant(float(value))))
            except ua.UaStatusCodeError as refusal:
                refusals.append(refusal)
        if refusals:
            raise refusals[0]

    def ask(self, node, method, argument):
        """After one stall of the server a client is dead for good, so a new one takes its place."""
        if self.client:
            with suppress(*LOST):
                return getattr(self.client.get_node(node), method)(argument)
        self.connect()
        return getattr(self.client.get_node(node), method)(argument)

    def connect(self):
        self.close()
        client = Client(self.url, timeout=self.timeout)
        try:
            client.connect()
        except BaseException:
            client.tloop.stop()  # its thread would keep the program from ending
            raise
        self.client = client

    def close(self):
        client, self.client = self.client, None
        if client:
            with suppress(*LOST):  # the link may be gone already
                client.disconnect()

    def __enter__(self):
        self.connect()
        return self.read, self.write

    def __exit__(self, *_):
        self.close()
