"""Doing long work on the event loop without keeping the lines waiting."""

import math
import time
from collections.abc import Awaitable, Callable, Iterable
from typing import Generic, TypeVar

import anyio

T = TypeVar("T")
R = TypeVar("R")

SLICE, LONGEST_SLICE = 0.005, 0.025
"""The seconds of work between two turns of the loop. A line has jobs staged for about 0.1 s."""
SNAPSHOT_LIFE = 0.5


async def paced(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """The result of `work` for each item, with a turn of the loop after each slice.

    Many lines make a turn long. The slice then grows with it, or the work would hardly advance.
    """
    results, pause_at = [], time.perf_counter() + SLICE
    for item in list(items):
        if (paused := time.perf_counter()) > pause_at:
            await anyio.lowlevel.checkpoint()
            now = time.perf_counter()
            pause_at = now + min(max(now - paused, SLICE), LONGEST_SLICE)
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
