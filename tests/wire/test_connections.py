"""Gateways and converters: their faults, the connections that they close, and the wrong mode."""

import contextlib
import logging

import anyio
import pytest
from anyio.abc import SocketAttribute

import rtubus
from rtubus.sim import Gateway, GatewayFaults
from rtubus.wire.ports import framing_of, socket_address
from tests.support.lines import (
    collect,
    content,
    controller_line,
    declare,
    plain_line,
    together,
    writes,
)
from tests.support.service import eventually
from tests.support.virtual import virtual
from tests.wire.core import packet, reply

drivers = pytest.mark.parametrize(
    ("loop", "driver"), [("asyncio", "native"), ("trio", "native"), ("asyncio", "asyncio")]
)


@pytest.mark.parametrize(
    ("name", "address", "framing"),
    [
        ("tcp://gateway", ("gateway", 502), "tcp"),
        ("TCP://[::1]:1502/", ("::1", 1502), "tcp"),
        ("socket://box:4001", ("box", 4001), "rtu"),
        ("/dev/ttyUSB0", None, "rtu"),
    ],
)
def test_a_ports_name_gives_its_address_and_framing(name, address, framing):
    assert (socket_address(name), framing_of(name)) == (address, framing)


@pytest.mark.parametrize(
    "name",
    ["tcp://", "tcp://box:0", "tcp://box:70000", "tcp://box/1", "socket://box", "udp://box:1"],
)
def test_a_bad_name_lists_the_forms(name):
    with pytest.raises(rtubus.ConfigError, match=r"tcp://HOST\[:502\].*socket://HOST:PORT"):
        socket_address(name)


@virtual
async def test_a_gateway_is_asked_one_thing_at_a_time():
    gateway = Gateway(plain_line(8), delay=0.002)
    async with rtubus.open_bus(gateway) as bus:
        values = await together(*(bus.read(unit, 0) for unit in range(1, 9)))
    assert (values, gateway.most_pending) == ([[content(unit, 0)] for unit in range(1, 9)], 1)


@pytest.mark.parametrize("fault", ["late", "split", "glued", "repeated", "lost_reply", "hang_up"])
@virtual
async def test_no_fault_of_a_gateway_gives_a_read_anothers_value(fault):
    gateway = Gateway(plain_line(), faults=GatewayFaults())
    gateway.faults.script(fault, nth=3, every=4, delay=3.0)
    async with rtubus.open_bus(gateway) as bus:
        for address in range(60):
            assert await bus.read(1, address) == [content(1, address)]


@virtual
async def test_a_long_reply_that_a_gateway_holds_whole_is_waited_for():
    gateway = Gateway(plain_line(baud=2400, latency=0.02))
    async with rtubus.open_bus(gateway) as bus:
        for count in [1] * 20 + [125]:
            await bus.read(1, 0, count)
        assert not bus.statistics().units[1].errors


@pytest.mark.parametrize("kind", ["gateway", "converter"])
@virtual
async def test_an_idle_connection_that_is_closed_is_no_news(kind, caplog):
    caplog.set_level(logging.INFO)
    line = controller_line(idle_close=60 if kind == "converter" else None)
    box = Gateway(line, idle_close=60) if kind == "gateway" else line
    async with rtubus.open_bus(box) as bus, bus.poll(declare(bus, line), ["pv"], every=200) as poll:
        readings = await collect(poll, 900)
        assert bus.statistics().reopens == 0
    assert [reading.quality for reading in readings] == ["good"] * 5
    assert (box.connections > 10, caplog.messages) == (True, [])


@drivers
@pytest.mark.parametrize("kind", ["gateway", "converter"])
def test_a_real_connection_is_replaced_quietly(host, kind, loop, driver, caplog, monkeypatch):
    monkeypatch.setattr("rtubus.bus.runner.SETTLED", 0.05)
    line = plain_line(idle_close=0.3 if kind == "converter" else None)
    box = Gateway(line, idle_close=0.3) if kind == "gateway" else line

    async def main(port):
        async with rtubus.open_bus(port, 38400, driver=driver, timeout=5, retries=5) as bus:
            await bus.read(1, 0)
            seen = box.connections
            await anyio.to_thread.run_sync(eventually, lambda: box.connections > seen)
            return await bus.read(1, 1)

    assert anyio.run(main, host.tcp(box).name, backend=loop) == [content(1, 1)]
    assert caplog.messages == []


@drivers
def test_a_write_is_never_sent_again_because_of_a_new_connection(host, loop, driver):
    gateway = Gateway(plain_line(), faults=GatewayFaults())
    gateway.faults.script("hang_up", function=6)

    async def main(port):
        async with rtubus.open_bus(port, 38400, driver=driver, timeout=5) as bus:
            await bus.read(1, 0)
            return await together(bus.write(1, 5, [7]), bus.read(1, 5))

    written, read = anyio.run(main, host.tcp(gateway).name, backend=loop)
    assert (type(written), read) == (rtubus.OutcomeUnknown, [7])
    assert writes(gateway.line) == [(1, 6, 5, (7,))]


@virtual
async def test_a_box_that_turns_every_connection_away_is_not_hammered(caplog):
    gateway = Gateway(plain_line(), idle_close=0.001)
    async with rtubus.open_bus(gateway):
        await anyio.sleep(60)
    assert (gateway.connections < 20, len(caplog.messages)) == (True, 1)


@pytest.mark.parametrize(
    ("box", "scheme", "advice"),
    [
        (lambda: Gateway(plain_line()), "socket", "open it as tcp://"),
        (lambda: Gateway(plain_line(), closes_on_junk=False), "socket", "open it as tcp://"),
        (plain_line, "tcp", "open it as socket://"),
        (lambda: plain_line(echo=True), "tcp", "open it as socket://"),
    ],
    ids=["closes", "ignores", "silent", "echoes"],
)
def test_the_wrong_mode_is_named(host, box, scheme, advice):
    async def main(port):
        async with rtubus.open_bus(port, 38400, timeout=0.05, retries=0) as bus:
            await bus.read(1, 0x19, 2)

    with pytest.raises(rtubus.Error, match=advice):
        anyio.run(main, f"{scheme}://{host.tcp(box()).name.partition('://')[2]}")


@drivers
def test_a_stream_that_is_out_of_step_is_replaced(loop, driver, caplog):
    async def answer(stream):
        async with stream:
            with contextlib.suppress(anyio.EndOfStream, anyio.BrokenResourceError):
                while request := await stream.receive():
                    await stream.send(junk.pop() + packet(int.from_bytes(request[:2]), reply(7)))

    async def main():
        listener = await anyio.create_tcp_listener(local_host="127.0.0.1")
        port = f"tcp://127.0.0.1:{listener.extra(SocketAttribute.local_port)}"
        async with listener, anyio.create_task_group() as group:
            group.start_soon(listener.serve, answer)
            async with rtubus.open_bus(port, driver=driver, timeout=5) as bus:
                assert await bus.read(1, 0) == [7]
            group.cancel_scope.cancel()

    junk = [b"", b"\xff\xff\xff"]
    anyio.run(main, backend=loop)
    assert (junk, caplog.messages) == ([], [])
