"""The latest reading of each point, and how far it can be trusted."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import anyio

from rtubus.bus.bus import Bus
from rtubus.bus.device import Device
from rtubus.profiles import Point, Profile, Quality, Reading

OVERDUE_PERIODS, OVERDUE_GRACE = 3, 10.0
"""A polled value is stale once it is so many periods and so many seconds old."""
FEED_SIZE = 10_000

_OFFLINE = Quality.OFFLINE  # looking a member up in its enum is slow
_UNREAD = (Quality.UNAVAILABLE, Quality.ERROR)


@dataclass(slots=True)  # never changed, but a frozen one costs five times as much to build
class Entry:
    """`taken` is the reading's time on the loop's clock, which nobody can set."""

    station: "Station"
    reading: Reading
    taken: float

    def is_stale(self, now: float) -> bool:
        """Whether the device was written to after it, or its poll is far overdue."""
        if self.reading.quality is _OFFLINE:
            return False
        period = self.station.periods.get(self.reading.point, math.inf)
        return now - self.taken > OVERDUE_PERIODS * period + OVERDUE_GRACE or self.is_outdated()

    def is_outdated(self) -> bool:
        """Whether a write since calls for another reading. A point that clears when it is read
        needs none: its value tells of the time before that read, and stays true."""
        station = self.station
        return self.taken < station.written_at and self.reading.point not in station.clearing

    def alarms(self) -> tuple[str, ...]:
        """The device's own alarms that this reading shows."""
        point = self.station.alarm_points.get(self.reading.point)
        return point.active_alarms(self.reading.raw) if point else ()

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
    """A device as the service sees it.

    Attributes:
        periods: Its polled points, each with the shortest period that is asked for it.
        clearing: Those of them that clear when they are read.
        alarm_points: Those of them that show the device's own alarms.
        unpolled_alarms: The points that would show the rest of its alarms.
        entries: The latest reading of each point that was polled or asked for.
        online: What its readings last said, or None before they have said anything.
        virtual: Whether its line is simulated on the loop's clock, which then times its readings.
    """

    def __init__(self, bus: Bus, device: Device, virtual: bool) -> None:
        self.bus, self.device, self.name, self.virtual = bus, device, device.name, virtual
        self.periods: dict[str, float] = {}
        self.clearing: frozenset[str] = frozenset()
        self.alarm_points: dict[str, Point] = {}
        self.unpolled_alarms: tuple[str, ...] = ()
        self.entries: dict[str, Entry] = {}
        self.written_at = -math.inf
        self.online: bool | None = None
        self._polled_as: dict[Point, str] = {}

    def set_periods(self, periods: dict[str, float]) -> list[str]:
        """Returns the points that are polled no longer."""
        dropped = [name for name in self.periods if name not in periods]
        kept = periods.keys() & self.periods.keys()
        self.entries = {name: each for name, each in self.entries.items() if name in kept}
        self.periods = periods
        points = {name: self.device.profile.point(name) for name in periods}
        self._polled_as = {point: name for name, point in points.items()}
        self.clearing = frozenset(name for name, point in points.items() if point.clears_on_read)
        self.alarm_points = {name: p for name, p in points.items() if p.alarm or p.alarms}
        self.unpolled_alarms = _unpolled_alarms(self.device.profile, tuple(self.alarm_points))
        return dropped

    def key(self, name: str) -> str:
        """The name under which a point is kept. Raises `ConfigError` if there is no such point."""
        if name in self.periods:
            return name
        point = self.device.profile.point(name)
        return self._polled_as.get(point, point.name)

    def polled(self) -> Iterator[Entry]:
        return (self.entries[name] for name in self.periods if name in self.entries)

    def alarms(self) -> list[str]:
        """Its own active alarms, as far as they are polled."""
        entries = (self.entries[name] for name in self.alarm_points if name in self.entries)
        return list(dict.fromkeys(alarm for entry in entries for alarm in entry.alarms()))

    def is_unreadable(self) -> bool:
        """Whether it is not offline, and yet no polled point could be read."""
        entries = map(self.entries.get, self.periods)
        return bool(self.periods) and all(
            entry and entry.reading.raw is None and entry.reading.quality in _UNREAD
            for entry in entries
        )

    def outdated(self) -> list[str]:
        """The polled points that have not been read since the last write."""
        return [
            entry.reading.point
            for entry in self.polled()
            if entry.is_outdated() and entry.reading.quality is not _OFFLINE
        ]

    def current(self, key: str, now: float, max_age: float | None = None) -> Entry | None:
        """The entry that can answer a client without the line, if there is one: see `Hub.read`."""
        entry = self.entries.get(key)
        if entry is None or entry.is_outdated():
            return None
        if max_age is None:
            return entry if key in self.periods else None
        young = now - entry.taken < max_age and entry.reading.raw is not None
        return entry if young and not self.device.profile.point(key).clears_on_read else None

    def take(self, reading: Reading, taken: float, news: "News") -> None:
        """Keep a reading unless a later one is here. This runs for every reading of the plant."""
        point = reading.point
        known = self.entries.get(point)
        if known is not None and known.taken > taken and point not in self.clearing:
            return
        self.entries[point] = entry = Entry(self, reading, taken)
        if polled := point in self.periods:
            news.entries.append(entry)
        if known is None or known.reading.quality is not reading.quality:
            if polled:
                news.changed.append(entry)
            self._follow_quality(entry, news)
        elif polled and (
            known.reading.value != reading.value
            or known.taken < self.written_at
            or point in self.clearing
        ):
            news.changed.append(entry)

    def _follow_quality(self, entry: Entry, news: "News") -> None:
        reading = entry.reading
        online = reading.quality is not _OFFLINE
        says_nothing = reading.quality is Quality.ERROR and reading.raw is None
        if says_nothing or online == self.online:
            return
        self.online = online
        news.presence.append((self, online))
        if not online:
            # The points of a slow poll would go on looking good until its next round.
            for name, other in list(self.entries.items()):
                if other.reading.quality is not _OFFLINE:
                    self.take(replace(reading, point=name), max(entry.taken, other.taken), news)


@lru_cache(maxsize=256)
def _unpolled_alarms(profile: Profile, polled: tuple[str, ...]) -> tuple[str, ...]:
    """Devices often show an alarm twice, as a bit of a word and as a flag. Either will do."""

    def shown_by(name: str) -> set[str]:
        point = profile.point(name)
        return {*point.alarms.values(), point.alarm} - {""}

    seen, missing = {alarm for name in polled for alarm in shown_by(name)}, []
    for name in sorted(profile.alarms, key=lambda name: -len(shown_by(name))):
        if not shown_by(name) <= seen:
            seen |= shown_by(name)
            missing.append(name)
    return tuple(missing)


class News:
    """What a batch of readings brought: each new entry of a polled point, those among them that
    are changes, and the devices that went or returned."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.changed: list[Entry] = []
        self.presence: list[tuple[Station, bool]] = []


class Feed:
    """New entries for one consumer. One that falls far behind gets each point's latest only."""

    def __init__(self, first: Iterable[Entry], wanted: Callable[[Entry], bool] | None) -> None:
        self._wanted = wanted
        self._entries = deque(filter(wanted, first))
        self._limit = len(self._entries) + FEED_SIZE
        self._filled = anyio.Event()

    def put(self, entries: Iterable[Entry]) -> None:
        self._entries.extend(filter(self._wanted, entries))
        if len(self._entries) > self._limit:
            latest = {(each.station, each.reading.point): each for each in self._entries}
            self._entries = deque(latest.values())
            self._limit = len(latest) + FEED_SIZE
        if self._entries:
            self._filled.set()

    def forget_unpolled(self) -> None:
        """Drop what waits of the points that a reload has removed."""
        kept = (each for each in self._entries if each.reading.point in each.station.periods)
        self._entries = deque(kept)

    async def get(self, most: int) -> list[Entry]:
        await anyio.lowlevel.checkpoint()
        while not self._entries:
            self._filled = anyio.Event()
            await self._filled.wait()
        return [self._entries.popleft() for _ in range(min(most, len(self._entries)))]
