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
        self.rows: list[tuple[float, int, int, T]] = []
        self._sweep_at = 64

    def push(self, key: float, item: T) -> None:
        item.ticket = next_number()
        heapq.heappush(self.rows, (key, item.order, item.ticket, item))
        if len(self.rows) > self._sweep_at:
            self.rows = sorted(row for row in self.rows if row[2] == row[3].ticket)
            self._sweep_at = 2 * len(self.rows) + 64

    def first_key(self) -> float:
        """The least key, or infinity if the heap is empty."""
        rows = self.rows
        while rows and rows[0][2] != rows[0][3].ticket:
            heapq.heappop(rows)
        return rows[0][0] if rows else math.inf

    def pop(self) -> T:
        """Only after a finite `first_key`."""
        item = heapq.heappop(self.rows)[3]
        item.ticket = 0
        return item


class Lanes(Generic[T]):
    def __init__(self) -> None:
        self._heaps: list[Heap[T]] = [Heap() for _ in range(len(Priority) * KINDS)]
        self.used: list[int] = []
        """In order, the lanes that may have work."""
        self._clocks: dict[int, tuple[float, float]] = {}
        self.passed_over: Mapping[int, int] = {}
        """Never changed in place, so that a turn that is taken back can be undone."""

    def push(self, lane: int, key: float, item: T) -> None:
        self._heaps[lane].push(key, item)
        if lane not in self.used:
            self.used = sorted([*self.used, lane])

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
        used = self.used
        heap = self._heaps[used[0] if len(used) == 1 else self._choose(used)]
        item = heap.pop()
        if len(used) == 1 and not heap.rows:
            self.used = []
        return item

    def served(self, lane: int) -> None:
        """A frame goes to `lane`, ahead of all other waiting work."""
        before, by_call = self.passed_over, lane % KINDS == CALL
        if before or (self.used and self.used != [lane]):
            self.passed_over = {
                other: before.get(other, 0) + (FLOOD if by_call and other % KINDS != CALL else 1)
                for other in self.used
                if other != lane
            }

    def waiting(self) -> list[int]:
        """The lanes that have work, in order."""
        for lane in self.used:
            if self._heaps[lane].first_key() == math.inf:
                self.used = self.used.copy()
                self.used.remove(lane)
        return self.used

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
