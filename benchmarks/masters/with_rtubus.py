"""rtubus with its defaults. Arguments: poll or read, the event loop, the driver."""

import logging
import sys
from contextlib import AsyncExitStack

import anyio

import rtubus
from benchmarks.masters.task import Tally, Task, begin, block_the_loop, ready, sweep_async


async def poll(bus: rtubus.Bus, task: Task, tally: Tally, settled: anyio.Event) -> None:
    expected: dict[str, dict[str, object]] = {}
    devices = {block.unit: bus.device(block.unit, "km5") for block in task.blocks}
    for block in task.blocks:
        names = (field.name for field in block.fields)
        values = expected.setdefault(devices[block.unit].name, {})
        values.update(zip(names, block.values, strict=True))
    dead = {devices[unit].name for unit in task.dead}
    not_known_dead = set(dead)
    if not dead:
        settled.set()
    async with bus.poll(devices.values(), list(values), every=0) as stream:
        while True:
            for reading in await stream.batch():
                if reading.value == expected[reading.device][reading.point]:
                    tally.right += 1
                elif reading.value is not None:
                    tally.wrong += 1
                elif reading.device not in dead:
                    tally.failed += reading.point == "pv"  # one for each frame, as peers count
                elif reading.quality is rtubus.Quality.OFFLINE:
                    not_known_dead.discard(reading.device)
                    if not not_known_dead:
                        settled.set()


async def main(task: Task, tally: Tally, mode: str, driver: str) -> None:
    async with AsyncExitStack() as stack:
        buses = [
            await stack.enter_async_context(rtubus.open_bus(port, task.baud, driver=driver))
            for port in task.ports
        ]
        group = await stack.enter_async_context(anyio.create_task_group())
        if task.disturbance == "loop":
            group.start_soon(block_the_loop, anyio.sleep)
        if mode == "read":
            (bus,) = buses
            await sweep_async(
                task._replace(retries=0),  # it has its own
                tally,
                lambda block: bus.read(block.unit, block.address, block.count),
                rtubus.Error,
            )
        events = [anyio.Event() for _ in buses]
        for bus, settled in zip(buses, events, strict=True):
            group.start_soon(poll, bus, task, tally, settled)
        for settled in events:
            await settled.wait()
        ready(task)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    mode, loop, driver = sys.argv[1:]
    anyio.run(main, *begin(), mode, driver, backend=loop)
