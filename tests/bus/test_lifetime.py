"""Opening, closing, streams and the trace."""

import asyncio
import logging
import subprocess
import sys

import anyio
import pytest

import rtubus
from tests.support.lines import collect, controller_line, declare, plain_line, reads, writes
from tests.support.virtual import virtual


@virtual
async def test_leaving_a_stream_stops_its_polls_and_ends_its_iteration():
    line = controller_line(4)
    async with rtubus.open_bus(line) as bus:
        async with bus.poll(declare(bus, line), ["pv"], every=0) as stream:
            await anyio.sleep(0.5)
        left = anyio.current_time()
        assert len([reading async for reading in stream]) > 30
        assert await stream.batch() == []
        await anyio.sleep(1)
    assert line.requests[-1].time <= left


@virtual
async def test_a_stream_that_was_never_entered_says_so():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        with pytest.raises(RuntimeError, match="async with"):
            await collect(bus.poll(declare(bus, line)), 1)


@pytest.mark.parametrize("every", [-1, float("nan"), float("inf"), "1s"])
@virtual
async def test_a_wrong_period_is_refused(every):
    async with rtubus.open_bus(plain_line()) as bus:
        with pytest.raises(rtubus.InvalidValue, match="every"):
            bus.poll(bus.device(1, "km5"), every=every)


@virtual
async def test_a_poll_of_nothing_but_missing_points_does_not_spin():
    line = plain_line()
    async with rtubus.open_bus(line) as bus:
        async with bus.poll(bus.device(1, "km5"), ["ti"], every=0) as stream:
            readings = await collect(stream, 9.5)
        assert [reading.quality for reading in readings] == ["unavailable"] * 10
    assert len(line.requests) == 1


@virtual
async def test_closing_ends_the_calls_of_tasks_that_outlive_the_bus():
    line, outcomes = plain_line(), []

    async def call(coroutine):
        with pytest.raises(rtubus.PortLost, match="closed") as error:
            await coroutine
        outcomes.append(error.value)

    async with anyio.create_task_group() as group, rtubus.open_bus(line) as bus:
        group.start_soon(call, bus.read(1, 0))
        group.start_soon(call, bus.write(1, 0, [1]))
        await anyio.wait_all_tasks_blocked()
    assert len(outcomes) == 2
    assert not line.requests


@virtual
async def test_a_bus_can_wait_for_its_port():
    line = controller_line()
    line.connected = False
    with pytest.raises(rtubus.PortLost):
        async with rtubus.open_bus(line):
            pass
    async with (
        rtubus.open_bus(line, wait_for_port=True) as bus,
        bus.poll(declare(bus, line), ["pv"], every=60) as stream,
    ):
        assert [reading.quality for reading in await collect(stream, 30)] == ["offline"]
        assert not bus.statistics().connected
        line.connected = True
        assert [reading.quality for reading in await collect(stream, 6)] == ["good"]


def test_asyncios_own_cancellation_still_lets_the_checksum_through(host):
    line = controller_line(1, "x34", baud=9600)
    port = host.pty(line)

    async def work(started):
        async with rtubus.open_bus(port.name, timeout=2) as bus:
            room = bus.device(1, "x34")
            async with room.batch():
                while True:
                    await room.write("r.d", 1)
                    started.set()

    async def main():
        started = asyncio.Event()
        task = asyncio.create_task(work(started))
        await started.wait()
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task

    asyncio.run(main())
    assert writes(line)[-1][2] == 0x0500


@virtual
async def test_the_trace_shows_each_frame_with_its_gap_and_meaning(caplog):
    line = plain_line()
    async with rtubus.open_bus(line) as bus:
        await bus.read(1, 9)  # the first read on a port listens for a second reply
        line.clear_log()
        with caplog.at_level(logging.DEBUG, "rtubus.trace"):
            await bus.read(1, 0x19, 2)
            line.faults.script("flip")
            await bus.read(1, 0)
    assert len(reads(line)) == 3
    assert "> 01 03 00 19 00 02 15 CC  unit 1: read 2 registers at 0x0019" in caplog.messages[0]
    assert "+5.00 ms < 01 03 04 01 19 01 1A" in caplog.messages[1]
    assert caplog.messages[1].endswith("values 281 282")
    assert "+1.75 ms >" in caplog.messages[2]
    assert [message.split()[4] for message in caplog.messages[3:]] == ["?", "!", ">", "<"]


def test_importing_rtubus_leaves_the_heavy_libraries_alone():
    code = "import rtubus, sys; print({'pydantic', 'click', 'rich'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@virtual
async def test_a_period_shorter_than_any_exchange_means_no_pause():
    line = controller_line()
    async with rtubus.open_bus(line) as bus, bus.poll(declare(bus, line), every=1e-320):
        await anyio.sleep(2)
        assert bus.statistics().load > 0.95
