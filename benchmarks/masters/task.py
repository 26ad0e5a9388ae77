"""What every Python master shares. It imports no more than the standard library.

A master gets its task on standard input, prints "ready" once it is under way, and on SIGTERM
prints how many values were right, how many reads of live units failed, and how many were wrong.
"""

import asyncio
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

TIMEOUT = 0.100
"""How long peers wait for a reply."""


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
    """One frame, and the values that its fields must have."""

    unit: int
    address: int
    count: int
    fields: tuple[Field, ...]
    values: list[float | str]


class Task(NamedTuple):
    ports: list[str]
    baud: int
    t35: float
    blocks: list[Block]
    dead: tuple[int, ...]
    retries: int
    disturbance: str


Read = Callable[[Block], Awaitable[Sequence[int]]]
Errors = type[Exception] | tuple[type[Exception], ...]


class Tally:
    def __init__(self) -> None:
        self.right = self.failed = self.wrong = 0
        signal.signal(signal.SIGTERM, self._report)

    def _report(self, *_: object) -> None:
        print(self.right, self.failed, self.wrong, flush=True)
        os._exit(0)

    def check(self, block: Block, words: Sequence[int]) -> None:
        start = block.address
        if [field.decode(words[field.address - start]) for field in block.fields] == block.values:
            self.right += len(block.fields)
        else:
            self.wrong += 1


def begin() -> tuple[Task, Tally]:
    return pickle.load(sys.stdin.buffer), Tally()


def ready(task: Task) -> None:
    if task.disturbance == "thread":
        threading.Thread(target=_spin, daemon=True).start()
    print("ready", flush=True)


def _spin() -> None:
    while True:
        pass


async def block_the_loop(sleep: Callable[[float], Awaitable[None]]) -> None:
    while True:
        time.sleep(0.050)
        await sleep(0.050)


def sweep(task: Task, tally: Tally, read: Callable[[Block], Sequence[int]], errors: Errors) -> None:
    """Read every block in turn. After a failure, the rest of that unit's blocks are passed over."""
    ready(task)
    while True:
        passed_over = None
        for block in task.blocks:
            if block.unit == passed_over:
                continue
            for _ in range(1 + task.retries):
                try:
                    tally.check(block, read(block))
                    break
                except errors:
                    pass
            else:
                passed_over = block.unit
                tally.failed += block.unit not in task.dead


async def sweep_async(task: Task, tally: Tally, read: Read, errors: Errors) -> None:
    """`sweep`, awaiting one read after another."""
    ready(task)
    while True:
        passed_over = None
        for block in task.blocks:
            if block.unit == passed_over:
                continue
            for _ in range(1 + task.retries):
                try:
                    tally.check(block, await read(block))
                    break
                except errors:
                    pass
            else:
                passed_over = block.unit
                tally.failed += block.unit not in task.dead


def run_asyncio(task: Task, tally: Tally, connect: Callable[[], Awaitable[Read]], errors: Errors):
    async def main() -> None:
        read = await connect()
        beside = [block_the_loop(asyncio.sleep)] if task.disturbance == "loop" else []
        await asyncio.gather(sweep_async(task, tally, read, errors), *beside)

    asyncio.run(main())
