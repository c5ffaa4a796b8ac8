"""The links of examples/links, each to a local server of a plant, which then goes away."""

import asyncio
import os
import select
import socket
import struct
import threading
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
import tclab
from asyncua.sync import Server
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

import ddoco_control as dd
from ddoco_control._rig import rig as rig_module
from examples.links import modbus_tcp, opc_ua, serial_line, tclab_board

HOST = "127.0.0.1"


class Heaters:
    """Two lags, which the rig's `wait` advances. `drop` is set by whatever serves them."""

    def __init__(self):
        self.u, self.y = np.zeros(2), np.full(2, 20.0)

    def advance(self):
        self.y = self.y + (20 + 0.6 * self.u - self.y) / 4


def free_port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


@contextmanager
def terminal(plant, answer):
    """Yield the name of a pseudo-terminal, on whose other end each line is answered."""
    if not hasattr(os, "openpty"):
        pytest.skip("needs a pseudo-terminal")
    master, slave = os.openpty()
    stop = threading.Event()

    def serve():
        text = b""
        while not stop.is_set():
            text += os.read(master, 999) if select.select([master], [], [], 0.01)[0] else b""
            *lines, text = text.split(b"\n")
            for line in filter(bytes.strip, lines):
                os.write(master, answer(*line.decode().split()).encode())
        os.close(master)

    server = threading.Thread(target=serve, daemon=True)
    server.start()
    plant.drop = lambda: (stop.set(), server.join())
    yield os.ttyname(slave)
    plant.drop()
    os.close(slave)


@contextmanager
def by_serial(plant, _monkeypatch):
    def answer(word, *values):
        if word == "U":
            plant.u = np.array(values, float)
        return "" if word == "U" else "{} {}\r\n".format(*plant.y)

    with terminal(plant, answer) as name, serial_line.link(name, timeout=5, boot=0) as functions:
        yield functions


@contextmanager
def by_tclab(plant, monkeypatch):
    def answer(word, value="0"):
        if word[0] == "Q":
            plant.u[int(word[1]) - 1] = float(value)
        return f"{plant.y[int(word[1]) - 1] if word[0] == 'T' else value}\r\n"

    with terminal(plant, answer) as name:
        monkeypatch.setattr(tclab.tclab, "find_arduino", lambda _: (name, "a pseudo-terminal"))
        monkeypatch.setattr(tclab.tclab, "_connected", False)
        monkeypatch.setattr(tclab.tclab.time, "sleep", lambda _: None)  # for a board to boot
        monkeypatch.setattr(tclab_board, "QUIET", 0.0)
        with tclab_board.link() as functions:
            yield functions


@contextmanager
def by_modbus(plant, _monkeypatch):
    async def on_access(_code, _first, address, _count, registers, written):
        if written:
            plant.u[(address - 4) // 2] = struct.unpack(">f", struct.pack(">2H", *written))[0]
        registers[:4] = struct.unpack(">4H", struct.pack(">2f", *plant.y))

    async def start():
        block = SimData(0, count=8, values=0, datatype=DataType.REGISTERS)
        server = ModbusTcpServer(SimDevice(1, [block], action=on_access), address=(HOST, port))
        await server.serve_forever(background=True)
        return server

    def serve():
        server = asyncio.run_coroutine_threadsafe(start(), loop).result(10)
        plant.drop = lambda: asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result(10)

    port, loop = free_port(), asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    serve()
    plant.serve = serve
    with modbus_tcp.link(HOST, port, readings=[0, 2], inputs=[4, 6], timeout=2) as functions:
        yield functions
    loop.call_soon_threadsafe(loop.stop)


@contextmanager
def by_opc_ua(plant, _monkeypatch):
    server, url = Server(), f"opc.tcp://{HOST}:{free_port()}"
    server.set_endpoint(url)
    ids = [f"ns=2;s={name}" for name in ("T1", "T2", "Q1", "Q2")]
    nodes = [server.nodes.objects.add_variable(one, "2:" + one[-2:], 20.0) for one in ids]
    for node in nodes[2:]:
        node.set_writable()
    advance = plant.advance

    def exchange():
        plant.u = np.array([node.read_value() for node in nodes[2:]])
        advance()
        for node, value in zip(nodes, plant.y.tolist(), strict=False):
            node.write_value(value)

    with ExitStack() as serving:
        serving.enter_context(server)
        plant.advance, plant.drop = exchange, serving.close
        with opc_ua.link(url, readings=ids[:2], inputs=ids[2:], timeout=2) as functions:
            yield functions


@pytest.mark.parametrize("served", [by_serial, by_tclab, by_modbus, by_opc_ua])
def test_a_loop_runs_over_a_link_and_its_loss_is_loud(served, monkeypatch, tmp_path):
    plant, count = Heaters(), iter(range(1000))

    def wait():
        plant.advance()
        if next(count) == 79:
            plant.drop()

    pid = dd.PidController([1.0, 1.0], 4.0, dt=1.0)
    cost = dd.QuadraticCost(output_target=[45, 35])
    with served(plant, monkeypatch) as (read, write):
        names = {"inputs": ["Q1", "Q2"], "outputs": ["T1", "T2"]}
        rig = dd.Rig(read, write, 1.0, **names, limits=dd.Limits((0, 100)), safe_input=0, wait=wait)
        assert rig.run(pid, cost, 60).outputs[:, -1] == pytest.approx([45, 35], abs=0.1)
        read()  # it is answered after the last write has been taken
        assert served is by_opc_ua or not plant.u.any()
        monkeypatch.setattr(rig_module, "_SAFE_PAUSES", (0.0, 0.0))
        with pytest.raises(dd.Trip, match="MAY NOT BE SAFE: it was not left safe") as trip:
            rig.run(pid, cost, 60, log=tmp_path / "run.csv")
    logged = dd.read_record(tmp_path / "run.csv", **names)
    assert len(logged) >= 20 and np.array_equal(logged.inputs, trip.value.record.inputs)


def test_a_serial_line_that_is_odd_is_a_lost_reading():
    replies = iter(["22", "21 22", "21 22", "", "22", "21 ovf", "21 2 2", "23 24"])
    with terminal(Heaters(), lambda _: next(replies) + "\r\n") as name:
        with serial_line.link(name, timeout=5, boot=0) as (read, _):
            assert [read() for _ in range(6)] == [[21, 22], *[None] * 4, [23, 24]]


def test_a_tclab_comes_back_into_step_and_can_be_linked_again(monkeypatch):
    plant = Heaters()
    plant.y = np.array([21.0, 22.0])

    def interrupted():
        raise KeyboardInterrupt

    with by_tclab(plant, monkeypatch) as link:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(link.board, "receive", interrupted)
            link.read()
        assert select.select([link.board.sp], [], [], 5)[0]  # the unread answer has come
        assert link.read() == [21, 22]
        link.close()
        with tclab_board.link() as (read, _):
            assert read() == [21, 22]


def test_modbus_connects_again_after_the_plc_has_restarted(monkeypatch):
    plant = Heaters()
    with by_modbus(plant, monkeypatch) as link:
        link.write(np.array([30.0, 40.0]))
        plant.drop()
        plant.serve()
        link.write(np.zeros(2))
        assert not plant.u.any() and link.read() == [20, 20]


def test_opc_ua_connects_again_after_its_client_has_died(monkeypatch):
    plant = Heaters()
    with by_opc_ua(plant, monkeypatch) as (read, write):
        client = write.__self__.client
        client.tloop.post(client.aio_obj.disconnect())  # as its watchdog does after a stall
        write(np.array([30.0, 40.0]))
        plant.advance()
        assert plant.u.tolist() == [30, 40] and read() == plant.y.tolist()


def test_a_serial_line_waits_for_the_board_whenever_it_is_opened(monkeypatch):
    events = []
    monkeypatch.setattr(serial_line, "time", SimpleNamespace(sleep=events.append))
    with terminal(Heaters(), lambda *_: "") as name, serial_line.link(name) as link:
        link.line.close()
        monkeypatch.setattr(link.line, "write", events.append)
        link.write([100.0])
    assert events == [2.0, 2.0, b"U 100.000\n"]


@pytest.mark.parametrize("code, asked", [(modbus_tcp.BUSY, 2), (2, 1)])
def test_modbus_asks_a_busy_server_again_and_one_that_refuses_not(code, asked):
    answers = [SimpleNamespace(isError=lambda: True, exception_code=code)]
    answers.append(SimpleNamespace(isError=lambda: False))
    link = modbus_tcp.link(HOST, free_port(), readings=[], inputs=[])
    assert link.ask(iter(answers).__next__) is answers[asked - 1]
