"""The latest reading of each point, and how far it can be trusted."""

import math
import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import anyio

from rtubus.bus.bus import Bus
from rtubus.bus.device import Device
from rtubus.profiles import Quality, Reading

OVERDUE_PERIODS, OVERDUE_GRACE = 3, 10.0
"""A polled value is stale once it is so many periods and so many seconds old."""
FEED_SIZE = 10_000


class Entry(NamedTuple):
    """`taken` is the reading's time on the loop's clock, which nobody can set."""

    station: "Station"
    reading: Reading
    taken: float

    def is_stale(self, now: float) -> bool:
        """Whether the device was written to after it, or its poll is far overdue."""
        if self.reading.quality is Quality.OFFLINE:
            return False
        period = self.station.periods.get(self.reading.point, math.inf)
        overdue = now - self.taken > OVERDUE_PERIODS * period + OVERDUE_GRACE
        return overdue or self.taken < self.station.written_at

    def as_json(self, now: float) -> dict[str, Any]:
        reading = self.reading
        return {
            "time": round(reading.time, 3),
            "bus": reading.bus,
            "device": reading.device,
            "point": reading.point,
            "value": reading.value,
            "quality": reading.quality,
            "age": round(now - self.taken, 3),
            "stale": self.is_stale(now),
        }


class Station:
    """A device as the service sees it. `periods` names its polled points."""

    def __init__(self, bus: Bus, device: Device, periods: dict[str, float], virtual: bool) -> None:
        self.bus, self.device, self.name, self.periods = bus, device, device.name, periods
        self.written_at = -math.inf
        self.entries: dict[str, Entry] = {}
        self._virtual = virtual
        self._polled_as = {device.profile.point(name): name for name in periods}

    def key(self, name: str) -> str:
        """The name under which a point is kept. Raises `ConfigError` if there is no such point."""
        if name in self.periods:
            return name
        point = self.device.profile.point(name)
        return self._polled_as.get(point, point.name)

    def polled(self) -> Iterator[Entry]:
        return (self.entries[name] for name in self.periods if name in self.entries)

    def outdated(self) -> list[str]:
        """The polled points that have not been read since the last write."""
        return [
            entry.reading.point
            for entry in self.polled()
            if entry.taken < self.written_at and entry.reading.quality is not Quality.OFFLINE
        ]

    def take(self, reading: Reading) -> list[Entry]:
        """Keep a reading unless a later one is here, and return the polled entries that are new."""
        # In this order, a pause between the two clocks can only make a reading seem older.
        now = anyio.current_time()
        wall = now if self._virtual else time.time()
        entry = Entry(self, reading, now - max(wall - reading.time, 0))
        known = self.entries.get(reading.point)
        if known and known.taken > entry.taken:
            return []
        new = [entry]
        if reading.quality is Quality.OFFLINE:
            # The points of a slow poll would go on looking good until its next round.
            new += [
                entry._replace(reading=replace(reading, point=name))
                for name, other in self.entries.items()
                if name != reading.point and other.reading.quality is not Quality.OFFLINE
            ]
        self.entries.update((each.reading.point, each) for each in new)
        return [each for each in new if each.reading.point in self.periods]


class Feed:
    """New entries for one consumer. One that falls far behind gets each point's latest only."""

    def __init__(self, first: Iterable[Entry]) -> None:
        self._entries = deque(first)
        self._limit = len(self._entries) + FEED_SIZE
        self._filled = anyio.Event()

    def put(self, entries: Iterable[Entry]) -> None:
        self._entries.extend(entries)
        if len(self._entries) > self._limit:
            latest = {(each.station, each.reading.point): each for each in self._entries}
            self._entries = deque(latest.values())
            self._limit = len(latest) + FEED_SIZE
        self._filled.set()

    async def get(self, most: int) -> list[Entry]:
        await anyio.lowlevel.checkpoint()
        while not self._entries:
            self._filled = anyio.Event()
            await self._filled.wait()
        return [self._entries.popleft() for _ in range(min(most, len(self._entries)))]
