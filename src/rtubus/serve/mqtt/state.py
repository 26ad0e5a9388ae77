"""The retained topics: the service's status, each device's, and each polled value."""

import logging
from collections import deque
from collections.abc import Iterable
from functools import partial

import anyio

from rtubus.profiles import Quality
from rtubus.serve.commands import to_json
from rtubus.serve.deadbands import Deadbands
from rtubus.serve.hub import Hub
from rtubus.serve.mqtt.client import BrokerClient
from rtubus.serve.mqtt.connection import Connection
from rtubus.serve.mqtt.messages import Fate, Message
from rtubus.serve.mqtt.topics import topic
from rtubus.serve.observers import Observer
from rtubus.serve.settings import MqttSettings
from rtubus.serve.values import Entry, Station

log = logging.getLogger("rtubus")

VALUES_A_TURN = 200
GATHERING = 0.01
"""The rest after each burst, so that a busy plant's values share their system calls."""
MOST_WAITING = 20_000
"""Changes, beyond one for each point."""
CHECKS_A_REFRESH = 500
RECHECK = 3.0
STATUS, DEVICES, VALUES = "service's status", "devices' status", "values"

Key = tuple[Station, str]


class StatePublisher(Observer):
    """Publishes every change that passes the deadband, and everything at each refresh.

    Values go at QoS 0, of which a broker says nothing. So that a denial is noticed, each topic is
    *checked* after a refresh: one message goes at QoS 1. In a large plant the topics take turns.
    """

    def __init__(self, hub: Hub, client: BrokerClient, settings: MqttSettings) -> None:
        self._hub, self._client, self._settings = hub, client, settings
        self._topic = partial(topic, settings.prefix)
        self._deadbands = Deadbands(hub, settings.deadbands)
        self.published = self.merged = 0
        self._waiting: deque[tuple[Entry, bool]] = deque()
        """Each with whether it is a change, and not only said again."""
        self._filled = anyio.Event()
        self._last: dict[Key, Entry] = {}
        """The last that was queued."""
        self._stale: set[Key] = set()
        self._online: dict[Station, bool] = {}
        self._to_clear: set[str] = set()
        self._checked: set[str] = set()
        self._checks_left, self._some_unchecked = 0, False
        self._denied: dict[str, Key | None] = {}
        """For each subject, the first point whose message was refused. The status has none."""
        self._warned = False
        client.on_open.append(self._on_open)

    async def run(self) -> None:
        with self._hub.observing(self):
            async with anyio.create_task_group() as group:
                group.start_soon(self._publish_waiting)
                group.start_soon(self._recheck)
                while True:
                    await anyio.sleep(self._settings.refresh)
                    if self._client.connection is not None:
                        self._refresh()

    def changed(self, entries: list[Entry]) -> None:
        self._queue(entries, always=False)

    def removed(self, station: Station, points: list[str]) -> None:
        topics = [self._topic("value", station.name, point) for point in points]
        for point in points:
            self._last.pop((station, point), None)
            self._stale.discard((station, point))
        if not station.periods:
            topics.append(self._topic("status", station.name))
            self._online.pop(station, None)
        self._to_clear.update(topics)
        if self._client.connection is not None:
            _clear(self._client.connection, topics)

    def reloaded(self) -> None:
        self._deadbands.forget()
        for subject, key in list(self._denied.items()):
            if key is not None and key not in self._last:
                self._answered(subject, key, Fate.ACCEPTED, "")

    def _on_open(self, connection: Connection) -> None:
        """What changed during the outage gives way to the present state."""
        _clear(connection, sorted(self._to_clear))
        self._refresh()
        self._merge()

    def _refresh(self) -> None:
        self._online.clear()
        if not self._some_unchecked:
            self._checked.clear()
        self._checks_left, self._some_unchecked = CHECKS_A_REFRESH, False
        self._say_online()
        # A point that clears when it is read would be counted twice.
        steady = (e for e in self._hub.polled() if e.reading.point not in e.station.clearing)
        self._queue(steady, always=True)

    def _say_online(self) -> None:
        if (connection := self._client.connection) is not None:
            connection.vouch_for(self._client.status)
            message = Message(self._client.status, b"online", retain=True)
            connection.send(message, partial(self._answered, STATUS, None))

    async def _recheck(self) -> None:
        """Try again what was denied, and say so when a stale value is fresh again."""
        while True:
            await anyio.sleep(RECHECK)
            for key in list(self._denied.values()):
                if key is None:
                    self._say_online()
                else:
                    self._online.pop(key[0], None)
                    self._queue(_latest([key]), always=True)
            self._queue(_latest(self._stale), always=False)

    def _answered(self, subject: str, key: Key | None, fate: Fate, trouble: str) -> None:
        """A denial ends when the very topic is accepted."""
        if fate is Fate.CUT_OFF or self._denied.get(subject, key) != key:
            return
        if fate is Fate.ACCEPTED:
            self._denied.pop(subject, None)
        elif key is None or key in self._last:
            self._denied[subject] = key
        else:
            return  # a reload has removed the point since
        if self._client.note(subject, trouble):
            self._refresh()

    def _queue(self, entries: Iterable[Entry], *, always: bool) -> None:
        now, last, stale = anyio.current_time(), self._last, self._stale
        for entry in entries:
            key, is_stale = (entry.station, entry.reading.point), entry.is_stale(now)
            news = is_stale != (key in stale) or self._deadbands.is_news(last.get(key), entry)
            if news or always:
                last[key] = entry
                (stale.add if is_stale else stale.discard)(key)
                self._waiting.append((entry, news))
        if len(self._waiting) > MOST_WAITING + 2 * len(last):
            if self._client.connection is not None and not self._warned:
                self._warned = True
                log.warning(
                    "%s does not take the changes as fast as they come, so some give way to later "
                    "ones; rtubus_mqtt_merged_total counts them",
                    self._client.broker,
                )
            self._merge()
        self._filled.set()

    def _merge(self) -> None:
        """Keep only each point's latest, and count the changes that so go unpublished."""
        kept: dict[Key, tuple[Entry, bool]] = {}
        for entry, news in self._waiting:
            key = entry.station, entry.reading.point
            _, had_news = kept.pop(key, (None, False))
            kept[key] = entry, news or had_news
            self.merged += news and had_news
        self._waiting = deque(kept.values())

    async def _publish_waiting(self) -> None:
        while True:
            connection = await self._client.connected()
            now = anyio.current_time()
            turn = [self._waiting.popleft() for _ in range(min(VALUES_A_TURN, len(self._waiting)))]
            for entry, _ in turn:
                self._publish(connection, entry, now)
            await connection.drain()
            await anyio.sleep(0 if len(self._waiting) >= VALUES_A_TURN else GATHERING)
            if not self._waiting:
                self._filled = anyio.Event()
                await self._filled.wait()

    def _publish(self, connection: Connection, entry: Entry, now: float) -> None:
        station, reading = entry.station, entry.reading
        if reading.point not in station.periods:  # a reload has removed it since
            return
        key, online = (station, reading.point), reading.quality is not Quality.OFFLINE
        if reading.quality is not Quality.ERROR and self._online.get(station) != online:
            self._online[station] = online
            status = b"online" if online else b"offline"
            self._put(connection, DEVICES, key, self._topic("status", station.name), status)
        self.published += 1
        where = self._topic("value", station.name, reading.point)
        self._put(connection, VALUES, key, where, to_json(entry.as_json(now)))

    def _put(
        self, connection: Connection, subject: str, key: Key, where: str, payload: bytes
    ) -> None:
        message, denied = Message(where, payload, retain=True), self._denied.get(subject) == key
        self._to_clear.discard(where)
        if message.size > connection.offer.packet:
            self._answered(subject, key, Fate.REFUSED, connection.too_large(message))
        elif where in self._checked and not denied:
            connection.publish(message)
        elif connection.has_room and (denied or self._checks_left > 0):
            self._checks_left -= 1
            self._checked.add(where)
            connection.send(message, partial(self._answered, subject, key))
        else:
            self._some_unchecked = True
            connection.publish(message)


def _latest(keys: Iterable[Key]) -> list[Entry]:
    return [station.entries[point] for station, point in keys if point in station.entries]


def _clear(connection: Connection, topics: list[str]) -> None:
    """An empty message takes a retained one away. It is sent on each new connection, until the
    topic is in use again: at QoS 0 it cannot overtake a value, but it can be lost."""
    for where in topics if connection.offer.retain else ():
        if (message := Message(where, b"", retain=True)).size <= connection.offer.packet:
            connection.publish(message)
