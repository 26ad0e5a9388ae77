"""Ready-made simulated lines, and ways to look at what crossed them."""

import os
import subprocess
from functools import partial
from pathlib import Path

import anyio

import rtubus
from rtubus.sim import Adapter, Controller, Line, RawDevice
from tests.support.tools import require_tool

ADAPTERS = {
    **{f"fifo{size}": Adapter(fifo=size) for size in (8, 14, 16, 32)},
    "usb1ms": Adapter(latency_timer=0.001, transmit_delay=0.001),
    "usb16ms": Adapter(latency_timer=0.016, transmit_delay=0.001),
    "delayed": Adapter(transmit_delay=0.002),
    "blocking": Adapter(fifo=16, blocking_write=True),
}
"""The ways that real adapters hand bytes over."""


def blocking_writes(folder, timing):
    """The environment for a process whose writes to a pty block until the frame has left."""
    source, library = Path(__file__).with_name("blocking_write.c"), folder / "blocking_write.so"
    subprocess.run(
        [require_tool("cc", "gcc"), "-shared", "-fPIC", source, "-o", library], check=True
    )
    character = str(round(timing.character * 1e9))
    return os.environ | {"LD_PRELOAD": str(library), "RTUBUS_TEST_CHARACTER_NS": character}


def content(unit, address):
    """What a plain device holds at first: no two registers on a line are alike."""
    return (unit * 256 + address) & 0xFFFF


def plain_line(units=1, *, baud=38400, latency=0.005, **options):
    devices = [
        RawDevice(unit, latency=latency, holding={a: content(unit, a) for a in range(256)})
        for unit in range(1, units + 1)
    ]
    return Line(devices, baud=baud, **options)


def controller_line(units=1, profile="km5", *, baud=38400, latency=0.005, **options):
    devices = [Controller(unit, profile, latency=latency) for unit in range(1, units + 1)]
    return Line(devices, baud=baud, **options)


def declare(bus, line, profile="km5"):
    return [bus.device(device.unit, profile) for device in line.devices]


def reads(line):
    return [(r.unit, r.address, r.quantity) for r in line.requests if r.function <= 4]


def writes(line):
    return [(r.unit, r.function, r.address, r.values) for r in line.requests if r.function > 4]


async def together(*calls):
    """Start the coroutines in order within one turn of the line, and give results or errors."""
    results = [None] * len(calls)

    async def run(index, call):
        try:
            results[index] = await call
        except rtubus.Error as error:
            results[index] = error

    async with anyio.create_task_group() as group:
        for index, call in enumerate(calls):
            group.start_soon(partial(run, index, call))
            await anyio.wait_all_tasks_blocked()
    return results


async def collect(stream, seconds):
    readings = []
    with anyio.move_on_after(seconds):
        async for reading in stream:
            readings.append(reading)
    return readings
