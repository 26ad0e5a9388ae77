"""rtubus with its defaults. Arguments: poll or read, the event loop, the driver.

It uses only what was in the first release, so that it can drive any commit since.
"""

import logging
import sys
import time

import anyio

from benchmarks.masters.task import (
    URGENT_ADDRESS,
    URGENT_UNIT,
    Client,
    Tally,
    Task,
    begin,
    block_the_loop,
    stamp,
    sweep_async,
)
from rtubus import Bus, Error, Priority, Quality, open_bus
from rtubus.profiles import load_profile

STAGED = 0.22
"""The seconds of frames that rtubus stages ahead."""


async def poll(bus: Bus, task: Task, tally: Tally) -> None:
    expected: dict[str, dict[str, object]] = {}
    devices = {block.unit: bus.device(block.unit, "km5") for block in task.blocks}
    for block in task.blocks:
        values = expected.setdefault(devices[block.unit].name, {})
        for field, *either in zip(block.fields, *block.values, strict=True):
            values[field.name] = either
    dead = {devices[unit].name for unit in task.dead}
    not_known_dead = set(dead)
    async with bus.poll(devices.values(), list(values), every=task.period) as stream:
        while True:
            for reading in await stream.batch():
                if reading.value in expected[reading.device][reading.point]:
                    tally.right += 1
                elif reading.value is not None:
                    tally.wrong += 1
                elif reading.device not in dead:
                    tally.failed += reading.point == "pv"  # one for each frame, as peers count
                elif reading.quality is Quality.OFFLINE and reading.device in not_known_dead:
                    not_known_dead.remove(reading.device)
                    tally.settled = 0.0 if not_known_dead else time.monotonic()
            if tally.must_rest:
                # Let the staged frames finish, or the stop would pass for a slow device.
                time.sleep(STAGED + 2 * task.exchange)
                tally.rest()


async def write_urgently(bus: Bus, task: Task, tally: Tally) -> None:
    while True:
        await anyio.sleep(task.next_write())
        try:
            value = stamp(time.monotonic())
            await bus.write(URGENT_UNIT, URGENT_ADDRESS, value, priority=Priority.URGENT)
        except Error:
            tally.failed += 1


async def main(task: Task, tally: Tally, mode: str, driver: str) -> None:
    async with (
        open_bus(task.port, task.baud, driver=driver) as bus,
        anyio.create_task_group() as group,
    ):
        if task.disturbance == "loop":
            group.start_soon(block_the_loop, anyio.sleep)
        if mode == "poll":
            if task.write_every:
                group.start_soon(write_urgently, bus, task, tally)
            await poll(bus, task, tally)
        for unit in {block.unit for block in task.blocks} if task.declared else ():
            bus.device(unit, "km5")
        client = Client(
            lambda block: bus.read(block.unit, block.address, block.count),
            bus.write,
            anyio.sleep,
            Error,
        )
        await sweep_async(task, tally, client)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    mode, loop, driver = sys.argv[1:]
    load_profile("km5")
    anyio.run(main, *begin(), mode, driver, backend=loop)
