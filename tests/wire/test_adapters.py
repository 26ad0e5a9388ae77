"""Adapters that hold bytes back, or block a write, at every rate and with the default settings."""

import json
import subprocess
import sys

import pytest

import rtubus
from rtubus.sim import Adapter
from tests.support.lines import (
    ADAPTERS,
    blocking_writes,
    content,
    controller_line,
    declare,
    plain_line,
)
from tests.support.service import eventually
from tests.support.virtual import virtual


@pytest.mark.parametrize("adapter", ADAPTERS)
@pytest.mark.parametrize("baud", [300, 2400, 9600, 115200])
@virtual
async def test_reads_of_every_length_succeed_at_the_first_try(adapter, baud):
    line = plain_line(baud=baud, latency=0.01, adapter=ADAPTERS[adapter])
    counts = [1] * 20 + [2, 5, 6, 13, 14, 29, 30, 125]  # the short ones let the timeout shrink
    async with rtubus.open_bus(line) as bus:
        for count in counts:
            assert await bus.read(1, 0, count) == [content(1, a) for a in range(count)]
    seen = line.statistics()
    assert (seen.requests, seen.early, seen.collisions) == (len(counts), 0, 0)


@pytest.mark.parametrize("fifo", [8, 14, 16, 32])
@virtual
async def test_the_default_poll_works_behind_a_uart_at_2400_baud(fifo):
    line = controller_line(baud=2400, latency=0.015, adapter=Adapter(fifo=fifo))
    async with rtubus.open_bus(line) as bus, bus.poll(declare(bus, line)) as stream:
        assert {(await anext(stream)).quality for _ in range(40)} == {"good"}
        assert not bus.statistics().units[1].errors


@virtual
async def test_a_delayed_broadcast_is_followed_by_a_whole_silence():
    line = plain_line(2, adapter=Adapter(transmit_delay=0.002))
    async with rtubus.open_bus(line, turnaround=0) as bus:
        for value in range(50):
            await bus.write(0, 9, [value])
            assert await bus.read(1, 9) == [value]
    assert (line.statistics().requests, line.statistics().early) == (100, 0)


@pytest.mark.parametrize("baud", [9600, 38400])
@virtual
async def test_a_write_that_blocks_costs_no_line_time_and_hides_no_latency(baud):
    async def measure(adapter):
        line = plain_line(baud=baud, adapter=adapter)
        async with rtubus.open_bus(line) as bus:
            for _ in range(10):
                await bus.read(1, 0)
                await bus.write(1, 0, range(40))
            return bus.statistics()

    plain, blocking = await measure(None), await measure(Adapter(blocking_write=True))
    assert blocking.elapsed == pytest.approx(plain.elapsed, abs=1e-4)
    for latency in blocking.units[1].reads, blocking.units[1].writes:
        assert (latency.total / 10, latency.early) == (pytest.approx(0.005, abs=1e-5), 0)


BLOCKED = """
import asyncio, json, sys, rtubus

async def main():
    async with rtubus.open_bus(sys.argv[1], 38400, timeout=30) as bus:
        asyncio.create_task(bus.read(1, 0))
        await asyncio.to_thread(input)
        asyncio.create_task(bus.read(2, 0, priority=rtubus.Priority.URGENT))
        await asyncio.sleep(0.01)
        print(json.dumps(bus.statistics().queued), flush=True)

asyncio.run(main())
"""


def test_python_goes_on_while_the_engine_is_blocked_in_a_write(host, tmp_path):
    port = host.pty(plain_line(2))
    for_ever = blocking_writes(tmp_path, port.line.timing) | {
        "RTUBUS_TEST_CHARACTER_NS": "1" + "0" * 11
    }
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", BLOCKED, port.name], env=for_ever, **pipes
    ) as child:
        try:
            eventually(lambda: port.statistics().requests)
            print(file=child.stdin, flush=True)
            assert json.loads(child.stdout.readline()) == 2
        finally:
            child.kill()
