"""What the service hands to its record: changes, samples of steady values, and events."""

import time
from collections import OrderedDict
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager
from itertools import islice

import anyio

from rtubus.profiles import Quality
from rtubus.record import EventKind, History
from rtubus.record.rows import NewEvent, NewReading
from rtubus.record.store import Bounds
from rtubus.record.writer import MOST_WAITING, Writer
from rtubus.serve.deadbands import Deadbands
from rtubus.serve.hub import Hub
from rtubus.serve.observers import Condition, Figure, Observer, WriteReport
from rtubus.serve.settings import RecordSettings
from rtubus.serve.values import Entry, Station
from rtubus.tasks import in_thread

TICK = 0.25
SAMPLES_A_TICK = 2000
CLOCK_STEP = 2.0
"""The wall clock was stepped, if it moved so far against the one that nobody can set."""
ROOM_FOR_EVENTS = 10_000
STOP_PATIENCE = 5.0

Key = tuple[Station, str]


class Recorder(Observer):
    def __init__(self, hub: Hub, settings: RecordSettings) -> None:
        self._hub, self._settings = hub, settings
        self.history = History(settings.path)
        self.writer = Writer(settings.path, Bounds(keep=settings.keep, size=settings.size))
        self._deadbands = Deadbands(hub, settings.deadbands)
        self._stored: OrderedDict[Key, tuple[Entry, float]] = OrderedDict()
        """Each point's last stored entry, and when it is next due for a sample, soonest first."""
        self._delayed: set[Key] = set()
        """The points with a change that waits for the least interval."""
        self._unsampled: dict[Key, float] = {}
        """The points that are due for a sample, which must have been read after the time given."""
        self._overdue: set[Key] = set()
        self._heard: set[str] = set()
        self._files = 0
        self._offset = time.time() - time.monotonic()
        self._lost = self._lost_in_all = 0
        self._lost_since = 0.0

    @asynccontextmanager
    async def recording(self) -> AsyncIterator[None]:
        self.writer.start()
        try:
            with self._hub.observing(self):
                yield
        finally:
            self._store(self._latest(self._delayed))
            self._note_loss()
            with anyio.move_on_after(STOP_PATIENCE, shield=True):
                await in_thread(self.writer.stop)

    async def run(self) -> None:
        while True:
            await anyio.sleep(TICK)
            self._check_clock()
            if self.writer.files > self._files:
                self._files, self.history.damage = self.writer.files, None
                if self._files > 1:  # the first file gets all that has waited for it
                    self._sample_all()
            if self._lost and self.writer.waiting < MOST_WAITING // 2:
                self._note_loss()
                self._sample_all()
            delayed, self._delayed = self._delayed, set()
            self.changed(self._latest(delayed))
            self._sample_steady()

    def condition(self) -> Condition:
        writer = self.writer
        problem = writer.problem or self.history.damage
        if self._lost:
            problem = f"{problem or 'the disk is too slow'}; {self._lost:,} readings are lost"
        summary = f"{writer.path.name}: {writer.size / 1e6:,.1f} MB, {writer.days:.1f} days"
        if writer.dropped_for_size:
            summary += "; at its size limit, so the oldest readings are dropped early"
        figures = [
            Figure("bytes", "The record's size on disk.", writer.size),
            Figure("readings_total", "Readings ever stored in this file.", writer.readings.stored),
            Figure("waiting", "Readings and events that are not committed yet.", writer.waiting),
            Figure("lost_total", "Those lost while it could not be written.", self._lost_in_all),
            Figure("dropped_for_size_total", "Readings dropped early.", writer.dropped_for_size),
        ]
        return Condition(problem, summary, figures)

    def changed(self, entries: list[Entry]) -> None:
        news, interval, now = [], self._settings.interval, anyio.current_time()
        for entry in entries:
            key = entry.station, entry.reading.point
            last, _ = self._stored.get(key, (None, 0))
            if not self._deadbands.is_news(last, entry):
                continue
            soon = last is not None and now < last.taken + interval
            if last is not None and soon and self._deadbands.drift(last, entry) is not None:
                self._delayed.add(key)
            else:
                self._stored[key] = entry, 0
                news.append(entry)
        self._store(news)
        self._check_clock()  # afterwards, as some of these may bear the old clock's time

    def removed(self, station: Station, points: list[str]) -> None:
        for point in points:
            self._stored.pop((station, point), None)
            self._delayed.discard((station, point))
            self._unsampled.pop((station, point), None)
            self._overdue.discard((station, point))
            self._event(EventKind.REMOVED, station, point)

    def reloaded(self) -> None:
        self._deadbands.forget()

    def presence(self, station: Station, online: bool) -> None:
        """A device that answers from the start is no event."""
        if station.name in self._heard or not online:
            self._event(EventKind.ONLINE if online else EventKind.OFFLINE, station)
        self._heard.add(station.name)

    def wrote(self, write: WriteReport) -> None:
        names = ("interface", "source", "value", "what", "outcome", "message")
        detail = {name: _short(getattr(write, name)) for name in names}
        # What a client sent for a name may be no valid text.
        point = write.point and write.point[:100].encode(errors="replace").decode()
        self._event(EventKind.WRITE, write.station, point, detail, write.time)

    def _event(
        self,
        kind: EventKind,
        station: Station | None = None,
        point: str | None = None,
        detail: dict[str, object] | None = None,
        when: float | None = None,
    ) -> None:
        bus, device = (station.bus.name, station.name) if station else (None, None)
        event = NewEvent(time.time() if when is None else when, kind, bus, device, point, detail)
        self._add([event], full=self.writer.waiting >= MOST_WAITING + ROOM_FOR_EVENTS)

    def _store(self, entries: list[Entry]) -> None:
        due, rows = anyio.current_time() + self._settings.sample, []
        for entry in entries:
            each = entry.reading
            key = entry.station, each.point
            self._stored[key] = entry, due
            self._stored.move_to_end(key)
            self._unsampled.pop(key, None)
            self._overdue.discard(key)
            rows.append((each.time, each.bus, each.device, each.point, each.value, each.quality))
        self._add(rows, full=bool(self._lost) or self.writer.waiting >= MOST_WAITING)

    def _add(self, items: Sequence[NewReading | NewEvent], *, full: bool) -> None:
        if not full:
            self.writer.add(items)
        elif items:
            self._lost_since = self._lost_since if self._lost else items[0][0]
            self._lost += len(items)
            self._lost_in_all += len(items)

    def _note_loss(self) -> None:
        if self._lost:
            self.writer.add(
                [NewEvent(self._lost_since, EventKind.LOST, detail={"count": self._lost})]
            )
            self._lost = 0

    def _latest(self, keys: Iterable[Key]) -> list[Entry]:
        return [station.entries[point] for station, point in keys if point in station.entries]

    def _sample_steady(self) -> None:
        """Only what was really read is stored: a sample waits for the point's next reading."""
        now = anyio.current_time()
        while self._stored and next(iter(self._stored.values()))[1] <= now:
            key, (last, _) = self._stored.popitem(last=False)
            self._stored[key] = last, now + self._settings.sample
            self._unsampled.setdefault(key, last.taken)
        samples = []
        for key in list(islice(self._unsampled, SAMPLES_A_TICK)):
            entry, since = key[0].entries[key[1]], self._unsampled.pop(key)
            if entry.reading.quality is Quality.OFFLINE:
                continue
            overdue = entry.is_stale(now) and entry.taken >= entry.station.written_at
            if entry.taken > since and not overdue:
                samples.append(entry)
                continue
            self._unsampled[key] = since
            if overdue and key not in self._overdue:
                self._overdue.add(key)
                self._event(EventKind.OVERDUE, *key, when=entry.reading.time)
        self._store(samples)

    def _sample_all(self) -> None:
        """After a gap, each point is stored afresh as soon as it has been read again."""
        self._unsampled = dict.fromkeys(self._stored, anyio.current_time())

    def _check_clock(self) -> None:
        now = time.monotonic()
        offset, before = time.time() - now, self._offset
        if time.monotonic() - now < CLOCK_STEP / 2:  # or we were held up between the two clocks
            self._offset = offset
            if abs(offset - before) >= CLOCK_STEP:
                step = round(offset - before, 3)
                self._event(EventKind.CLOCK, detail={"step": step}, when=now + before)
                self._sample_all()


def _short(value: object) -> object:
    return value[:300] if isinstance(value, str) else value
