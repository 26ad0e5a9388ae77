"""What every Python master shares. It imports no more than the standard library.

A master gets its task on standard input. Its report is one line: how many values were right, how
many reads of live units failed, how many were wrong, and when it knew all the dead units, or 0.
It reports on SIGUSR2. Once loaded, and after each SIGUSR1, it reports and stops until SIGCONT.
"""

import asyncio
import math
import os
import pickle
import random
import signal
import sys
import threading
import time
from collections.abc import Awaitable, Callable, Generator, Sequence
from typing import Any, NamedTuple

TIMEOUT = 0.100
"""How long peers wait for a reply."""
REST, REPORT = signal.SIGUSR1, signal.SIGUSR2
URGENT_UNIT, URGENT_ADDRESS = 1, 16
TICK = 50e-6


class Field(NamedTuple):
    name: str
    address: int
    decimals: int = 0
    labels: tuple[str, ...] = ()

    def decode(self, word: int) -> float | str:
        if self.labels:
            return self.labels[word] if word < len(self.labels) else word
        return (word - 0x10000 if word > 0x7FFF else word) / 10**self.decimals


class Block(NamedTuple):
    """One frame, and the two lists of values that its fields may have."""

    unit: int
    address: int
    count: int
    fields: tuple[Field, ...]
    values: tuple[list[float | str], list[float | str]]


class Task(NamedTuple):
    """See `Workload`. `exchange` is the time that the longest read takes."""

    port: str
    baud: int
    t35: float
    exchange: float
    blocks: list[Block]
    dead: tuple[int, ...]
    period: float
    write_every: float
    declared: bool
    disturbance: str

    def next_write(self) -> float:
        """The seconds until the next urgent write is wanted."""
        return self.write_every * random.uniform(0.2, 1.8) if self.write_every else math.inf


def stamp(moment: float) -> int:
    """An urgent write's value is the time at which it was wanted, so the line can tell its wait."""
    return int(moment / TICK) & 0xFFFF


def waited(value: int, heard: float) -> float:
    return (heard - value * TICK) % (0x10000 * TICK)


class Tally:
    def __init__(self) -> None:
        self.right = self.failed = self.wrong = 0
        self.settled = 0.0
        self.must_rest = False
        signal.signal(REPORT, self.report)
        signal.signal(REST, lambda *_: setattr(self, "must_rest", True))

    def report(self, *_: object) -> None:
        os.write(1, f"{self.right} {self.failed} {self.wrong} {self.settled}\n".encode())

    def rest(self) -> None:
        self.must_rest = False
        self.report()
        signal.raise_signal(signal.SIGSTOP)

    def check(self, block: Block, words: Sequence[int]) -> None:
        start = block.address
        if [field.decode(words[field.address - start]) for field in block.fields] in block.values:
            self.right += len(block.fields)
        else:
            self.wrong += 1


def begin() -> tuple[Task, Tally]:
    task, tally = pickle.load(sys.stdin.buffer), Tally()
    tally.rest()
    if task.disturbance == "thread":
        threading.Thread(target=_spin, daemon=True).start()
    return task, tally


def _spin() -> None:
    while True:
        pass


async def block_the_loop(sleep: Callable[[float], Awaitable[None]]) -> None:
    while True:
        time.sleep(0.050)
        await sleep(0.050)


class Client(NamedTuple):
    """A library's calls, which block or are awaited. `errors` are what a failed one raises."""

    read: Callable[[Block], Any]
    write: Callable[[int, int, int], Any]
    sleep: Callable[[float], Any]
    errors: type[Exception] | tuple[type[Exception], ...]


def _steps(task: Task, tally: Tally, client: Client) -> Generator[tuple[Any, ...], Any, None]:
    """Yields each call to make, and takes its result, or None if it failed.

    Every block is read in turn. A dead unit costs one timeout in each sweep. An urgent write goes
    before the next read, which is the best that a master with one loop can do.
    """
    wanted = time.monotonic() + task.next_write()
    while True:
        passed_over, next_sweep = None, time.monotonic() + task.period
        blocks = task.blocks[::-1]
        while blocks or time.monotonic() < next_sweep:
            if tally.must_rest:
                tally.rest()
            if task.write_every and time.monotonic() >= wanted:
                yield client.write, URGENT_UNIT, URGENT_ADDRESS, stamp(wanted)
                wanted = time.monotonic() + task.next_write()
            elif not blocks:
                yield client.sleep, max(0.0, min(next_sweep, wanted) - time.monotonic())
            elif (block := blocks.pop()).unit == passed_over:
                continue
            elif (words := (yield client.read, block)) is not None:
                tally.check(block, words)
            elif block.unit in task.dead:
                passed_over = block.unit
            else:
                tally.failed += 1


def sweep(task: Task, tally: Tally, client: Client) -> None:
    steps, result = _steps(task, tally, client), None
    while True:
        call, *arguments = steps.send(result)
        try:
            result = call(*arguments)
        except client.errors:
            result = None


async def sweep_async(task: Task, tally: Tally, client: Client) -> None:
    steps, result = _steps(task, tally, client), None
    while True:
        call, *arguments = steps.send(result)
        try:
            result = await call(*arguments)
        except client.errors:
            result = None


def run_asyncio(connect: Callable[[Task], Awaitable[Client]]) -> None:
    async def main(task: Task, tally: Tally) -> None:
        client = await connect(task)
        beside = [block_the_loop(asyncio.sleep)] if task.disturbance == "loop" else []
        await asyncio.gather(sweep_async(task, tally, client), *beside)

    asyncio.run(main(*begin()))
