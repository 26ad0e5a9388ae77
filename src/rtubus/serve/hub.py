"""What all doors share: the polled values, the statistics, and the one way to write."""

import logging
import math
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Generic, TypeVar

import anyio

from rtubus.bus.polling import PollStream
from rtubus.errors import ConfigError, Error, Overloaded
from rtubus.plant import RunningPlant
from rtubus.profiles import Reading
from rtubus.schedule.priority import Priority
from rtubus.schedule.statistics import BusStatistics
from rtubus.schedule.writes.write import WriteResult
from rtubus.serve.commands import Command, NotFound, ReadOnly, describe
from rtubus.serve.values import Entry, Feed, Station
from rtubus.spelling import suggest

write_log = logging.getLogger("rtubus.writes")

T = TypeVar("T")

WRITE_PRIORITY = Priority.HIGH
PATIENCE = 10.0
"""How long a client's request may wait for the line."""
REFRESH_PAUSE = 0.1
"""A burst of writes to a device is followed by one reading of it, not by one each."""
REFRESH_RETRY = 5.0
CATCH_UP = 1.0
SNAPSHOT_LIFE = 0.5
SLICE = 20
"""How many devices are rendered between two turns of the loop."""


class Recent(Generic[T]):
    """Something costly, made at most once in `SNAPSHOT_LIFE` however many ask."""

    def __init__(self, make: Callable[[], Awaitable[T]]) -> None:
        self._make, self._lock = make, anyio.Lock()
        self._expires = -math.inf
        self._made: T

    async def get(self) -> T:
        if anyio.current_time() >= self._expires:
            async with self._lock:
                if anyio.current_time() >= self._expires:
                    self._made = await self._make()
                    self._expires = anyio.current_time() + SNAPSHOT_LIFE
        return self._made


class Hub:
    """Made while `stream`, the plant's polls, is entered."""

    def __init__(self, plant: RunningPlant, stream: PollStream, *, allow_writes: bool) -> None:
        self.buses, self.allow_writes = plant.buses, allow_writes
        self.statistics = Recent(self._take_statistics)
        self.writes: Counter[tuple[str, str]] = Counter()
        """By door and outcome."""
        self._stream = stream
        self._feeds: set[Feed] = set()
        self._written: set[Station] = set()
        self._wrote = anyio.Event()
        self._rendering = anyio.Lock(fast_acquire=True)
        self.stations: dict[str, Station] = {}
        statistics = plant.statistics()
        for name, device in plant.devices.items():
            bus, periods = plant.bus_of(name), dict[str, float]()
            for poll in statistics[bus.name].units[device.unit].polls:
                periods |= {p: min(poll.asked, periods.get(p, math.inf)) for p in poll.points}
            virtual = statistics[bus.name].driver == "virtual"
            self.stations[name] = Station(bus, device, periods, virtual)

    async def run(self) -> None:
        async with anyio.create_task_group() as group:
            group.start_soon(self._follow_writes)
            group.start_soon(self._retry_refreshes)
            while readings := await self._stream.batch():
                self._take(readings)

    def station(self, name: str) -> Station:
        if name not in self.stations:
            raise NotFound(f"the plant has no device {name!r}{suggest(name, self.stations)}")
        return self.stations[name]

    def key(self, station: Station, point: str) -> str:
        try:
            return station.key(point)
        except ConfigError as error:
            raise NotFound(f"{station.name}: {error}") from None

    def polled(self) -> Iterator[Entry]:
        return (entry for station in self.stations.values() for entry in station.polled())

    @contextmanager
    def feed(self) -> Iterator[Feed]:
        """Every polled value as it stands, and then each new reading."""
        feed = Feed(self.polled())
        self._feeds.add(feed)
        try:
            yield feed
        finally:
            self._feeds.remove(feed)

    async def read(
        self, station: Station, keys: Sequence[str], max_age: float | None = None
    ) -> list[Entry]:
        """Entries that follow the last write, from the line where need be.

        Without `max_age`, a polled point's latest will do, and any other point is read. If the line
        fails, that raises, unless the latest will do and can be given as stale.
        """
        now = anyio.current_time()

        def will_do(key: str) -> bool:
            entry = station.entries.get(key)
            if entry is None or entry.taken < station.written_at:
                return False
            if max_age is None:
                return key in station.periods
            return now - entry.taken < max_age and entry.reading.raw is not None

        if wanted := [key for key in keys if not will_do(key)]:
            try:
                await self._fetch(station, wanted)
            except Error:
                known = station.periods.keys() & station.entries.keys()
                if max_age is not None or not known.issuperset(wanted):
                    raise
        return [station.entries[key] for key in keys]

    async def catch_up(self) -> None:
        """Read again what was written to since it was polled, if that is quickly done."""
        if self._written:
            with anyio.move_on_after(CATCH_UP):
                await self._refresh()

    async def render(self, render: Callable[[Station, float], T]) -> list[T]:
        """Apply `render` to each station and the time, without keeping the lines waiting."""
        stations, results = list(self.stations.values()), []
        async with self._rendering:
            async for some in paced(stations):
                now = anyio.current_time()
                results += [render(station, now) for station in some]
        return results

    async def write(
        self, door: str, source: str, station: Station, point: str, command: Command
    ) -> WriteResult:
        what = f"{station.name} {point!r} = {command.value!r:.100}" + " (forced)" * command.force
        with self.writing(door, source, what, station):
            self.key(station, point)
            result = await station.device.write(point, priority=WRITE_PRIORITY, **vars(command))
        self.log_write(door, source, what, result)
        return result

    @contextmanager
    def writing(self, door: str, source: str, what: str, station: Station | None) -> Iterator[None]:
        """Round a write: refuses it if the service is read-only, logs a failure, and sees that
        nothing read before it passes for current."""
        version = station.bus._version(station.device.unit) if station else 0
        try:
            if not self.allow_writes:
                raise ReadOnly("the service is read-only; --allow-writes changes that")
            yield
        except Error as error:
            self.log_write(door, source, what, error)
            raise
        except anyio.get_cancelled_exc_class():
            write_log.warning(
                "%s %s: %s: interrupted, so it may have been sent", door, source, what
            )
            raise
        finally:
            if station and station.bus._version(station.device.unit) != version:
                station.written_at = anyio.current_time()
                self._written.add(station)
                self._wrote.set()

    def log_write(self, door: str, source: str, what: str, outcome: WriteResult | Error) -> None:
        if isinstance(outcome, Error):
            kind = describe(outcome)["error"]
            write_log.warning("%s %s: %s: %s: %.500r", door, source, what, kind, str(outcome))
        else:
            kind = outcome.value
            write_log.info("%s %s: %s: %s", door, source, what, kind)
        self.writes[door, kind] += 1

    def _take(self, readings: list[Reading]) -> None:
        self._tell([entry for each in readings for entry in self.stations[each.device].take(each)])

    def _tell(self, entries: list[Entry]) -> None:
        for feed in self._feeds:
            feed.put(entries)

    async def _fetch(self, station: Station, keys: list[str]) -> None:
        with anyio.move_on_after(PATIENCE):
            self._take(list((await station.device.read_many(keys)).values()))
            return
        raise Overloaded(f"{station.name}: the line found no time for the read in {PATIENCE:g} s")

    async def _refresh(self) -> None:
        async def refresh(station: Station) -> None:
            written_at = station.written_at
            try:
                if keys := station.outdated():
                    await self._fetch(station, keys)
            except Error:  # subscribers still hold these as current
                self._tell([station.entries[key] for key in station.outdated()])
            if station.written_at == written_at:
                self._written.discard(station)

        async with anyio.create_task_group() as group:
            for station in self._written:
                group.start_soon(refresh, station)

    async def _follow_writes(self) -> None:
        while True:
            await self._wrote.wait()
            await anyio.sleep(REFRESH_PAUSE)
            self._wrote = anyio.Event()
            await self._refresh()

    async def _retry_refreshes(self) -> None:
        """One lost reply must not leave the points of a slow poll stale for a whole period."""
        while True:
            await anyio.sleep(REFRESH_RETRY)
            for station in self.stations.values():
                if station.written_at > -math.inf and station.outdated():
                    self._written.add(station)
                    self._wrote.set()

    async def _take_statistics(self) -> dict[str, BusStatistics]:
        statistics = {}
        for name, bus in self.buses.items():
            statistics[name] = bus.statistics()
            await anyio.lowlevel.checkpoint()
        return statistics


async def paced(items: Sequence[T]) -> AsyncIterator[Sequence[T]]:
    """Slices of `items`, with a turn of the loop between them."""
    for start in range(0, len(items), SLICE):
        if start:
            await anyio.lowlevel.checkpoint()
        yield items[start : start + SLICE]
