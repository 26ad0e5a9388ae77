"""What all interfaces share: the polled values, the statistics, and the one way to write."""

import math
import os
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import anyio

from rtubus.bus.bus import Bus, units_of
from rtubus.bus.polling import PollStream, polls_of
from rtubus.errors import ConfigError, Error, Overloaded
from rtubus.plant import Plant, PlantChanges, RunningPlant
from rtubus.plant.model import PlantDevice
from rtubus.plant.opening import follow_reloads
from rtubus.profiles import Reading, Value
from rtubus.schedule.priority import Priority
from rtubus.schedule.statistics import BusStatistics
from rtubus.schedule.writes.write import WriteResult
from rtubus.serve.commands import Command, NotFound, ReadOnly
from rtubus.serve.engineering_units import EngineeringUnits
from rtubus.serve.load import STEP, LoadAverage
from rtubus.serve.observers import Condition, Observer, WriteReport
from rtubus.serve.overtaking import WriteOrder
from rtubus.serve.pacing import Recent, paced
from rtubus.serve.refreshing import Refresher
from rtubus.serve.sockets import Arrival
from rtubus.serve.values import Entry, Feed, News, Station
from rtubus.serve.writes import Attempt, WriteLog
from rtubus.spelling import suggest

T = TypeVar("T")

WRITE_PRIORITY = Priority.HIGH
PATIENCE = 10.0
"""How long a client's request may wait for the line."""


class Hub:
    """Made while `stream`, the plant's polls, is entered.

    A reload replaces `buses` and `stations` with new mappings. A station outlasts it if its name,
    bus, unit and profile do. `components` are asked for their condition whenever someone looks.
    """

    def __init__(self, plant: RunningPlant, stream: PollStream, *, allow_writes: bool) -> None:
        self.plant, self.allow_writes = plant, allow_writes
        self.buses: Mapping[str, Bus] = {}
        self.stations: Mapping[str, Station] = {}
        self.components: dict[str, Callable[[], Condition]] = {}
        self._recent: list[Recent[Any]] = []
        self.statistics = self.recent(self._take_statistics)
        self.loads: Mapping[str, LoadAverage] = {}
        self.engineering_units = EngineeringUnits()
        self.writes = WriteLog(self._tell_write)
        self.write_order = WriteOrder()
        self._stream = stream
        self._stations_on: dict[str, dict[int, Station]] = {}
        self._feeds: set[Feed] = set()
        self._observers: list[Observer] = []
        self._refresher = Refresher(self._refresh, lambda: self.stations.values())
        self.catch_up = self._refresher.catch_up
        self._follow_plant()
        follow_reloads(plant, self._follow_reload)

    async def run(self) -> None:
        async with anyio.create_task_group() as group:
            group.start_soon(self._refresher.run)
            group.start_soon(self._sample_loads)
            group.start_soon(self.engineering_units.run)
            while readings := await self._stream.batch():
                self._take(readings, self.stations)

    async def reload(self, plant: Plant | str | os.PathLike[str]) -> PlantChanges:
        """See `RunningPlant.reload`. Clients stay connected."""
        return await self.plant.reload(plant)

    def recent(self, make: Callable[[], Awaitable[T]]) -> Recent[T]:
        """A `Recent` that does not outlast a reload."""
        self._recent.append(recent := Recent(make))
        return recent

    def lines(self) -> dict[str, BusStatistics]:
        """The statistics of each bus without its units, which makes them cheap."""
        return {name: bus.statistics(units=False) for name, bus in self.buses.items()}

    def conditions(self) -> dict[str, Condition]:
        return {name: condition() for name, condition in self.components.items()}

    # Values

    def stations_on(self, bus: str) -> Mapping[int, Station]:
        """By unit."""
        return self._stations_on.get(bus, {})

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
    def feed(self, wanted: Callable[[Entry], bool] | None = None) -> Iterator[Feed]:
        """Every polled value as it stands, and then each new reading, changed or not."""
        feed = Feed(self.polled(), wanted)
        self._feeds.add(feed)
        try:
            yield feed
        finally:
            self._feeds.remove(feed)

    @contextmanager
    def observing(self, observer: Observer) -> Iterator[None]:
        self._observers.append(observer)
        try:
            yield
        finally:
            self._observers.remove(observer)

    async def read(
        self, station: Station, keys: Sequence[str], max_age: float | None = None
    ) -> list[Entry]:
        """Entries that follow the last write, from the line where need be.

        Without `max_age`, a polled point's latest will do, and any other point is read. If the line
        fails, that raises, unless the latest will do and can be given as stale.
        """
        now = anyio.current_time()
        if wanted := [key for key in keys if station.current(key, now, max_age) is None]:
            try:
                await self._fetch(station, wanted)
            except Error:
                known = station.periods.keys() & station.entries.keys()
                if max_age is not None or not known.issuperset(wanted):
                    raise
        if not all(key in station.entries for key in keys):
            raise Overloaded(f"{station.name} was reloaded during the read; ask again")
        return [station.entries[key] for key in keys]

    # Writes

    def check_writable(self) -> None:
        if not self.allow_writes:
            raise ReadOnly("the service is read-only; --allow-writes changes that")

    async def write(
        self,
        interface: str,
        source: str,
        station: Station,
        point: str,
        command: Command,
        arrival: Arrival | None = None,
    ) -> WriteResult:
        what = f"{station.name} {point!r} = {command.value!r:.100}" + " (forced)" * command.force
        with self.writing(
            interface, source, what, station, point=point, value=command.value, arrival=arrival
        ) as attempt:
            attempt.point = self.key(station, point)
            attempt.result = await station.device.write(
                point, priority=WRITE_PRIORITY, **vars(command)
            )
        return attempt.result

    @contextmanager
    def writing(
        self,
        interface: str,
        source: str,
        what: str,
        station: Station | None,
        *,
        point: str | None = None,
        value: Value | None = None,
        arrival: Arrival | None = None,
    ) -> Iterator[Attempt]:
        """Goes round any write. It refuses if the service is read-only or the write's client has
        given up, reports the outcome, and does what `touching` does."""
        attempt = Attempt(interface, source, what, station, point, value)
        try:
            self.check_writable()
            if station is not None:
                self.write_order.admit((station.bus.name, station.device.unit), arrival)
            with self.touching(station):
                yield attempt
        except Error as error:
            self.writes.ended(attempt, error)
            raise
        except anyio.get_cancelled_exc_class():
            self.writes.interrupted(attempt)
            raise
        self.writes.ended(attempt, attempt.result)

    @contextmanager
    def touching(self, station: Station | None) -> Iterator[None]:
        """If a write in the block may have reached the device, its values are stale until they
        have been read again."""
        if station is None:
            yield
            return
        units, number = units_of(station.bus), station.device.unit
        before = units.write_count(number)
        try:
            yield
        finally:
            if units.write_count(number) != before:
                station.written_at = anyio.current_time()
                self._refresher.add(station)

    def log_write(
        self,
        interface: str,
        source: str,
        what: str,
        outcome: WriteResult | Error,
        *,
        device: str = "",
        point: str | None = None,
        value: Value | None = None,
    ) -> None:
        """For a write that is refused before it gets as far as `writing`."""
        station = self.stations.get(device)
        if station is not None and point is not None:
            with suppress(ConfigError):
                point = station.key(point)
        self.writes.ended(Attempt(interface, source, what, station, point, value), outcome)

    def _tell_write(self, write: WriteReport) -> None:
        for observer in self._observers:
            observer.wrote(write)

    # Following the plant

    def _follow_reload(self) -> None:
        # Readings go by name, and those that wait are of the devices that had the names so far.
        waiting = polls_of(self._stream).buffer
        self._take(waiting, self.stations)
        waiting.clear()
        self._follow_plant()

    def _follow_plant(self) -> None:
        before, stations, loads, removed = self.stations, {}, {}, []
        for bus in self.plant.plant.buses:
            running = self.plant.buses[bus.name]
            virtual = running.statistics(units=False).driver == "virtual"
            kept = self.buses.get(bus.name) is running
            loads[bus.name] = self.loads[bus.name] if kept else LoadAverage()
            loads[bus.name].set_periods(poll.every for each in bus.devices for poll in each.polls)
            for declared in bus.devices:
                station = before.get(declared.name)
                device = self.plant.devices[declared.name]
                if station is None or not _is_the_same(station, bus.name, declared):
                    station = Station(running, device, virtual)
                station.bus, station.device = running, device
                if dropped := station.set_periods(_periods(declared)):
                    removed.append((station, dropped))
                stations[declared.name] = station
        retired = [each for name, each in before.items() if stations.get(name) is not each]
        removed += [(station, station.set_periods({})) for station in retired]
        self.buses, self.stations, self.loads = self.plant.buses, stations, loads
        self._stations_on = {name: {} for name in self.buses}
        for station in stations.values():
            self._stations_on[station.bus.name][station.device.unit] = station
        for recent in self._recent:
            recent.forget()
        for feed in self._feeds:
            feed.forget_unpolled()
        for observer in self._observers:
            for station, points in removed:
                observer.removed(station, points)
            observer.reloaded()

    def _take(self, readings: Iterable[Reading], stations: Mapping[str, Station]) -> None:
        # In this order, a pause between the two clocks can only make a reading seem older.
        now = anyio.current_time()
        shift, news = now - time.time(), News()
        for reading in readings:
            if (station := stations.get(reading.device)) is not None:
                taken = reading.time if station.virtual else reading.time + shift
                station.take(reading, taken if taken < now else now, news)
        self._tell(news)

    def _tell(self, news: News) -> None:
        for feed in self._feeds:
            feed.put(news.entries)
        for observer in self._observers:
            for station, online in news.presence:
                if self.stations.get(station.name) is station:
                    observer.presence(station, online)
            if news.changed:
                observer.changed(news.changed)

    async def _take_statistics(self) -> dict[str, BusStatistics]:
        return {each.name: each for each in await paced(Bus.statistics, self.buses.values())}

    async def _sample_loads(self) -> None:
        while True:
            await anyio.sleep(STEP - anyio.current_time() % STEP)
            for name, line in self.lines().items():
                self.loads[name].add(line)

    # Reading from the line

    async def _fetch(self, station: Station, keys: list[str]) -> None:
        with anyio.move_on_after(PATIENCE):
            self._take((await station.device.read_many(keys)).values(), {station.name: station})
            return
        raise Overloaded(f"{station.name}: the line found no time for the read in {PATIENCE:g} s")

    async def _refresh(self, station: Station) -> None:
        try:
            if keys := station.outdated():
                await self._fetch(station, keys)
        except Error:  # subscribers still hold these as current
            news = News()
            news.entries = news.changed = [station.entries[key] for key in station.outdated()]
            self._tell(news)


def _is_the_same(station: Station, bus: str, declared: PlantDevice) -> bool:
    """Whether the station's values are those of the device that is now declared under its name."""
    device = station.device
    return (station.bus.name, device.unit, device.profile) == (bus, declared.unit, declared.profile)


def _periods(device: PlantDevice) -> dict[str, float]:
    periods: dict[str, float] = {}
    for poll in device.polls:
        periods |= {name: min(poll.every, periods.get(name, math.inf)) for name in poll.points}
    return periods
