"""Whose turn it is.

Work waits in lanes: for each priority one of calls, one of periodic polls, and one of polls that
run as fast as they can. The first lane with work goes first and each lane is a heap by deadline, so
a choice costs the logarithm of the plant's size. Two rules keep that order from starving anyone:
calls and polls of one priority take turns, and a lane passed over too often gets one frame.
"""

import heapq
import itertools
import math
from collections.abc import Mapping
from typing import Generic, Protocol, TypeVar

from rtubus.schedule.priority import Priority

CALL, PERIODIC, CONTINUOUS = range(3)
KINDS = 3
URGENT_CALLS = 0
LAST_IN_LANE = 1e15
"""A key that comes after every deadline."""

PATIENCE = 32
"""The frames that a lane lets pass before it gets one."""
FLOOD = 4
"""A call's frame counts so many times against a lane of polls, and a lane is so many times more
patient with urgent calls."""

next_number = itertools.count(1).__next__


def lane_of(priority: Priority, kind: int) -> int:
    return priority * KINDS + kind


class Ticketed(Protocol):
    """Waits in one heap at a time. Each push gives it a new ticket, and heaps skip rows with an
    older one. So setting `ticket` to 0 takes it out of wherever it is, with no search."""

    ticket: int
    order: int  # from `next_number`: among equal keys, the oldest goes first


T = TypeVar("T", bound=Ticketed)


class Heap(Generic[T]):
    """Items by key, and then by age."""

    def __init__(self) -> None:
        self._items: list[tuple[float, int, int, T]] = []
        self._sweep_at = 64

    def push(self, key: float, item: T) -> None:
        item.ticket = next_number()
        heapq.heappush(self._items, (key, item.order, item.ticket, item))
        if len(self._items) > self._sweep_at:
            self._items = sorted(row for row in self._items if row[2] == row[3].ticket)
            self._sweep_at = 2 * len(self._items) + 64

    def first_key(self) -> float:
        """The least key, or infinity if the heap is empty."""
        items = self._items
        while items and items[0][2] != items[0][3].ticket:
            heapq.heappop(items)
        return items[0][0] if items else math.inf

    def pop(self) -> T:
        """Only after a finite `first_key`."""
        item = heapq.heappop(self._items)[3]
        item.ticket = 0
        return item


class Lanes(Generic[T]):
    def __init__(self) -> None:
        self._heaps: list[Heap[T]] = [Heap() for _ in range(len(Priority) * KINDS)]
        self._used: list[int] = []
        self._clocks: dict[int, tuple[float, float]] = {}
        self.passed_over: Mapping[int, int] = {}
        """Never changed in place, so that a turn that is taken back can be undone."""

    def push(self, lane: int, key: float, item: T) -> None:
        self._heaps[lane].push(key, item)
        if lane not in self._used:
            self._used = sorted([*self._used, lane])

    def clock(self, lane: int, now: float, staged: float) -> float:
        """The time by which a lane's deadlines are set. It stops while the lane's work is overdue,
        so overload stretches all periods by one factor; real time would add one delay to all.

        `staged` is the least key of the work that has left the lane and is not yet done.
        """
        reading, read_at = self._clocks.get(lane, (now, now))
        reading = max(reading, min(reading + now - read_at, self._heaps[lane].first_key(), staged))
        self._clocks[lane] = reading, now
        return reading

    def pop(self) -> T:
        """Only after `waiting` has given some lanes."""
        waiting = self._used
        return self._heaps[waiting[0] if len(waiting) == 1 else self._choose(waiting)].pop()

    def served(self, lane: int) -> None:
        """A frame goes to `lane`, ahead of all other waiting work."""
        before, by_call = self.passed_over, lane % KINDS == CALL
        if before or len(self._used) > 1:
            self.passed_over = {
                other: before.get(other, 0) + (FLOOD if by_call and other % KINDS != CALL else 1)
                for other in self._used
                if other != lane
            }

    def waiting(self) -> list[int]:
        """The lanes that have work, in order."""
        for lane in self._used:
            if self._heaps[lane].first_key() == math.inf:
                self._used = self._used.copy()
                self._used.remove(lane)
        return self._used

    def _choose(self, waiting: list[int]) -> int:
        first, second = waiting[:2]
        passed = {lane: self.passed_over.get(lane, 0) for lane in waiting}
        neediest = max(passed, key=passed.__getitem__)
        if first == URGENT_CALLS:
            return neediest if passed[neediest] >= FLOOD * PATIENCE else first
        if passed[neediest] >= PATIENCE:
            return neediest
        shared = first % KINDS == CALL and second // KINDS == first // KINDS
        return second if shared and passed[second] > passed[first] else first
