"""One set of tests for every driver, on every kind of port and adapter, under both event loops."""

import os
import threading
from contextlib import asynccontextmanager

import anyio
import pytest

import rtubus
from rtubus.sim import Gateway, Line, RawDevice
from tests.support.lines import ADAPTERS, content, controller_line, declare, plain_line, together
from tests.support.virtual import run_virtual

SETUPS = [
    ("virtual", "line", "trio"),
    ("native", "pty", "asyncio"),
    ("native", "pty", "trio"),
    ("native", "socket", "asyncio"),
    ("native", "gateway", "trio"),
    ("asyncio", "pty", "asyncio"),
    ("asyncio", "socket", "asyncio"),
    ("asyncio", "gateway", "asyncio"),
    *(("virtual", "line", "trio", adapter) for adapter in ADAPTERS),
    ("native", "pty", "asyncio", "fifo8"),
    ("native", "pty", "trio", "usb16ms"),
]


class Rig:
    def __init__(self, host, driver, kind, backend, link, adapter=None):
        self.host, self.driver, self.kind, self.backend = host, driver, kind, backend
        self.link, self.adapter = link, ADAPTERS.get(adapter)

    @asynccontextmanager
    async def open(self, line, **options):
        self.line, port = line, line
        if self.kind != "line":
            if self.kind == "pty":
                self.port = self.host.pty(line, link=self.link)
            else:
                self.port = self.host.tcp(Gateway(line) if self.kind == "gateway" else line)
            port = self.port.name
            options.setdefault("timeout", 2.0)  # the simulator shares a loaded machine
            options.setdefault("allowance", 0.1)
        async with rtubus.open_bus(port, line.timing.baud, driver=self.driver, **options) as bus:
            yield bus

    def plug(self, plugged):
        if self.kind == "line":
            self.line.connected = plugged
        elif plugged:
            self.port.replug()
        else:
            self.port.unplug()

    def run(self, main):
        if self.kind == "line":
            return run_virtual(main)
        return anyio.run(main, backend=self.backend)


@pytest.fixture(params=SETUPS, ids="-".join)
def rig(request, host, tmp_path):
    return Rig(host, *request.param[:3], tmp_path / "tty", *request.param[3:])


def only(setups):
    return pytest.mark.parametrize("rig", setups, ids="-".join, indirect=True)


serial_only = only([setup for setup in SETUPS if setup[1] != "gateway"])


def test_the_worked_frames_cross_the_wire_byte_for_byte(rig):
    holding = {0x19: 10, 0x1A: 20, 0x302: 0, 0x284A: 0, 0x284B: 0}
    line = Line([RawDevice(1, holding=holding)], baud=38400, adapter=rig.adapter)

    async def main():
        async with rig.open(line) as bus:
            assert await bus.read(1, 0x19, 2) == [10, 20]
            await bus.write(1, 0x302, [10])
            await bus.write(1, 0x284A, [100, 200])

    rig.run(main)
    assert [frame.data.hex(" ").upper() for frame in line.frames] == [
        "01 03 00 19 00 02 15 CC",
        "01 03 04 00 0A 00 14 DA 3E",
        "01 06 03 02 00 0A A8 49",
        "01 06 03 02 00 0A A8 49",
        "01 10 28 4A 00 02 04 00 64 00 C8 C9 A8",
        "01 10 28 4A 00 02 69 BE",
    ]


def test_all_four_tables_the_longest_frames_and_the_highest_unit(rig):
    device = RawDevice(
        255,
        holding=dict.fromkeys(range(125), 0),
        input={7: 0xBEEF},
        coils=dict.fromkeys(range(20), 0),
        discrete={3: 1, 4: 0, 5: 1},
    )
    pattern = [1, 0, 0, 1, 1, 0, 1, 0, 1, 1]

    async def main():
        async with rig.open(Line([device], baud=115200, adapter=rig.adapter)) as bus:
            await bus.write(255, 0, range(-1, 122))
            assert await bus.read(255, 0, 125) == [0xFFFF, *range(122), 0, 0]
            assert await bus.read(255, 7, table="input") == [0xBEEF]
            assert await bus.read(255, 3, 3, table="discrete") == [1, 0, 1]
            await bus.write(255, 2, pattern, table="coil")
            await bus.write(255, 0, [True], table="coil")
            assert await bus.read(255, 0, 13, table="coil") == [1, 0, *pattern, 0]

    rig.run(main)
    assert [request.function for request in rig.line.requests] == [16, 3, 4, 2, 15, 5, 1]


def test_many_tasks_get_their_own_values_and_no_silence_is_cut(rig):
    line = plain_line(8, adapter=rig.adapter)
    asked = [(unit, address) for address in (0, 100, 200) for unit in range(1, 9)]

    async def main():
        async with rig.open(line) as bus:
            return await together(*(bus.read(unit, address, 2) for unit, address in asked))

    assert rig.run(main) == [[content(u, a), content(u, a + 1)] for u, a in asked]
    seen = line.statistics()
    assert (seen.requests, seen.early, seen.collisions) == (24, 0, 0)


@serial_only
def test_a_broadcast_is_sent_once_and_reaches_every_unit(rig):
    line = plain_line(3, adapter=rig.adapter)

    async def main():
        async with rig.open(line) as bus:
            await bus.write(0, 9, [42])
            return [await bus.read(unit, 9) for unit in (1, 2, 3)]

    assert rig.run(main) == [[42]] * 3
    assert [request.unit for request in line.requests] == [0, 1, 2, 3]


def test_refusals_and_silence_come_out_as_plain_errors(rig):
    async def main():
        async with rig.open(plain_line(adapter=rig.adapter)) as bus:
            with pytest.raises(rtubus.Refused, match="exception 2") as refused:
                await bus.read(1, 0x999)
            assert refused.value.code == 2
            bus.device(9, "km5", timeout=0.02)
            await bus.read(9, 1)

    with pytest.raises(rtubus.NoReply, match="unit 9"):
        rig.run(main)


def test_a_damaged_reply_is_tried_again_after_the_rest(rig):
    line = plain_line(adapter=rig.adapter)

    async def main():
        async with rig.open(line) as bus:
            await bus.read(1, 0)
            line.faults.script("flip")
            return await bus.read(1, 4, 2)

    assert rig.run(main) == [content(1, 4), content(1, 5)]
    assert (line.statistics().requests, line.statistics().unrested) == (3, 0)


@serial_only
def test_an_echoing_adapter_works_when_a_write_comes_first(rig):
    line = plain_line(echo=True, adapter=rig.adapter)

    async def main():
        async with rig.open(line) as bus:
            await bus.write(1, 3, [7])
            return await bus.read(1, 3), bus.statistics().echo

    assert rig.run(main) == ([7], True)


def test_a_poll_streams_named_values_and_survives_a_lost_port(rig):
    line = controller_line(2, adapter=rig.adapter)

    async def until(stream, quality):
        seen = {}
        with anyio.fail_after(30):
            async for reading in stream:
                if reading.quality == quality:
                    seen[reading.device] = reading.value
                if len(seen) == 2:
                    return seen
        return None

    async def main():
        async with rig.open(line) as bus:
            first, second = devices = declare(bus, line)
            await first.write("setpoint", 180.5)
            await second.write("setpoint", -5.1)
            async with bus.poll(devices, ["setpoint"], every=0.05) as stream:
                assert await until(stream, "good") == {"unit1": 180.5, "unit2": -5.1}
                rig.plug(False)
                assert await until(stream, "offline") == {"unit1": None, "unit2": None}
                with pytest.raises(rtubus.PortLost):
                    await first.read("pv")
                assert {unit.state for unit in bus.statistics().units.values()} == {"offline"}
                rig.plug(True)
                assert await until(stream, "good") == {"unit1": 180.5, "unit2": -5.1}

    rig.run(main)


@only(SETUPS[:3] + SETUPS[5:6])
def test_closing_leaves_no_thread_or_descriptor(rig):
    line = controller_line(4, adapter=rig.adapter)

    def resources():
        return len(os.listdir("/proc/self/fd")), len(os.listdir("/proc/self/task"))

    async def main():
        port = line if rig.kind == "line" else rig.host.pty(line).name
        before, threads = resources(), threading.active_count()
        async with (
            rtubus.open_bus(port, 38400, driver=rig.driver) as bus,
            bus.poll(declare(bus, line), every=0) as stream,
        ):
            await anext(stream)
        with pytest.raises(rtubus.PortLost, match="closed"):
            await bus.read(1, 1)
        assert threading.active_count() == threads
        with anyio.fail_after(5):  # the kernel lists a joined thread for a moment longer
            while any(now > then for now, then in zip(resources(), before, strict=True)):
                await anyio.sleep(0.01)

    rig.run(main)


def test_the_asyncio_driver_is_refused_under_trio(host):
    async def main():
        async with rtubus.open_bus(host.pty(plain_line()).name, driver="asyncio"):
            pass

    with pytest.raises(rtubus.ConfigError, match="under trio"):
        anyio.run(main, backend="trio")
