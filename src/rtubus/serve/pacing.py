"""Doing long work on the event loop without keeping the lines waiting."""

import math
import time
from collections.abc import Awaitable, Callable, Iterable
from typing import Generic, TypeVar

import anyio

T = TypeVar("T")
R = TypeVar("R")

SLICE = 0.005
"""The seconds of work between two turns of the loop. A line has jobs staged for 20 times that."""
SNAPSHOT_LIFE = 0.5


async def paced(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """The result of `work` for each item, with a turn of the loop after each `SLICE`."""
    results, pause_at = [], time.perf_counter() + SLICE
    for item in list(items):
        if time.perf_counter() > pause_at:
            await anyio.lowlevel.checkpoint()
            pause_at = time.perf_counter() + SLICE
        results.append(work(item))
    return results


class Recent(Generic[T]):
    """Something costly, which is made once for all who ask within a short time."""

    def __init__(self, make: Callable[[], Awaitable[T]]) -> None:
        self._make, self._lock = make, anyio.Lock()
        self._made_at = -math.inf
        self._forgotten = False
        self._made: T

    async def get(self, max_age: float = SNAPSHOT_LIFE) -> T:
        since = anyio.current_time() - max_age
        if self._made_at <= since:
            async with self._lock:
                while self._made_at <= since:
                    self._forgotten = False
                    self._made = await self._make()
                    if not self._forgotten:
                        self._made_at = anyio.current_time()
        return self._made

    def forget(self) -> None:
        """What was made is out of date, and so is what is being made."""
        self._made_at, self._forgotten = -math.inf, True
