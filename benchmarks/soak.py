"""Poll and write on real ptys, with faults and repeated unplugging, and watch for leaks.

The simulator runs in a process of its own, so the figures are those of the master alone. The exit
code is 1 if a value was wrong, or if memory, threads or descriptors grew. It needs Linux's /proc.
"""

import argparse
import itertools
import logging
import multiprocessing
import os
import random
import sys
import tempfile
from collections import Counter
from contextlib import AsyncExitStack
from pathlib import Path
from typing import NamedTuple

import anyio

import rtubus
from rtubus.sim import Controller, Faults, Host, Line

BAUD = 38400
UNITS = range(1, 5)
LINES = ("plain", "echoing")
RATES = {kind: 0.003 for kind in Faults.KINDS if kind != "echo"}
SAMPLES = 20
WARM_UP = 0.25
"""The share of the run after which growth counts."""
MOST_GROWTH_KB = 2048
"""Late replies fill the scheduler's bounded cache of plans slowly, to about 1.6 MB."""


class Usage(NamedTuple):
    memory_kb: int
    threads: int
    descriptors: int


def usage():
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    threads, descriptors = (len(os.listdir(f"/proc/self/{name}")) for name in ("task", "fd"))
    return Usage(pages * os.sysconf("SC_PAGE_SIZE") // 1024, threads, descriptors)


def fixed_values(unit):
    """No two are alike, so a value from the wrong register or unit shows."""
    return {"pv": 100.5 + unit, "Pb": 200.5 + unit, "HAL1": 300.5 + unit}


def play_plant(directory, ready, done):
    def line(index, name):
        devices = [Controller(unit, "km5") for unit in UNITS]
        for device in devices:
            for point, value in fixed_values(device.unit).items():
                device.set(point, value)
        faults = Faults(RATES, seed=index)
        return Line(devices, baud=BAUD, faults=faults, echo=name == "echoing", log=0)

    with Host() as host:
        ports = [
            host.pty(line(index, name), link=directory / name) for index, name in enumerate(LINES)
        ]
        ready.set()
        for port in itertools.cycle(ports):
            if done.wait(random.uniform(2, 5)):
                return
            port.unplug()
            done.wait(random.uniform(0.05, 1))
            port.replug()


async def poll(bus, ovens, counts):
    units = {oven.name: oven.unit for oven in ovens}
    async with bus.poll(ovens, list(fixed_values(0)), every=0) as stream:
        async for reading in stream:
            counts[f"readings {reading.quality}"] += 1
            if reading.quality == "good":
                right = fixed_values(units[reading.device])[reading.point]
                counts["wrong values"] += reading.value != right


async def write(ovens, counts):
    for turn in itertools.count():
        oven, value = ovens[turn % len(ovens)], 1 + turn % 9999
        await anyio.sleep(0.1)
        with anyio.move_on_after(random.choice((0.01, 5, 5, 5))) as scope:
            try:
                await oven.write("ti", value)
                counts["wrong values"] += (await oven.read("ti")).value != value
                counts["writes read back"] += 1
            except rtubus.Error as error:
                counts[f"calls that raised {type(error).__name__}"] += 1
        counts["calls cancelled"] += scope.cancelled_caught


async def steady_usage(buses):
    """Threads and descriptors come and go with a port, so look while every port is open."""
    while True:
        seen = [bus.statistics().connected for bus in buses], usage()
        await anyio.sleep(0.05)
        if all(seen[0]) and usage()[1:] == seen[1][1:]:
            return seen[1]


async def soak(directory, seconds):
    counts, samples = Counter(), []
    async with AsyncExitStack() as stack:
        buses = [
            await stack.enter_async_context(rtubus.open_bus(directory / name, BAUD, name=name))
            for name in LINES
        ]
        tasks = await stack.enter_async_context(anyio.create_task_group())
        for bus in buses:
            ovens = [bus.device(unit, "km5") for unit in UNITS]
            tasks.start_soon(poll, bus, ovens, counts)
            tasks.start_soon(write, ovens, counts)
        print("seconds  memory kB  threads  descriptors  transactions  reopens")
        start = anyio.current_time()
        for index in range(1, SAMPLES + 1):
            await anyio.sleep_until(start + seconds * index / SAMPLES)
            samples.append(now := await steady_usage(buses))
            lines = [bus.statistics() for bus in buses]
            print(
                f"{anyio.current_time() - start:7.0f} {now.memory_kb:10} {now.threads:8} "
                f"{now.descriptors:12} {sum(line.transactions for line in lines):13} "
                f"{sum(line.reopens for line in lines):8}",
                flush=True,
            )
        tasks.cancel_scope.cancel()
    return counts, samples


def failures(counts, samples):
    warm, last = samples[int(WARM_UP * SAMPLES) - 1], samples[-1]
    checks = {
        "a value was wrong": counts["wrong values"],
        "no work was done": not counts["readings good"] or not counts["writes read back"],
        "memory grew": last.memory_kb - warm.memory_kb > MOST_GROWTH_KB,
        "threads grew": last.threads > warm.threads,
        "descriptors grew": last.descriptors > warm.descriptors,
    }
    return [what for what, failed in checks.items() if failed]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--loop", choices=("asyncio", "trio"), default="asyncio")
    options = parser.parse_args()
    logging.getLogger("rtubus").setLevel(logging.CRITICAL)

    ready, done = multiprocessing.Event(), multiprocessing.Event()
    with tempfile.TemporaryDirectory() as name:
        plant = multiprocessing.Process(target=play_plant, args=(Path(name), ready, done))
        plant.start()
        try:
            if not ready.wait(60):
                sys.exit("the simulator did not start")
            counts, samples = anyio.run(soak, Path(name), options.seconds, backend=options.loop)
        finally:
            done.set()
            plant.join()
    for what, count in sorted(counts.items()):
        print(f"{count:>10,}  {what}")
    sys.exit("; ".join(failures(counts, samples)) or 0)


if __name__ == "__main__":
    main()
