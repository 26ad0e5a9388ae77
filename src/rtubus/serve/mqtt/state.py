"""The retained topics: the service's status, each device's, and each polled value."""

import logging
from collections import deque
from functools import partial

import anyio

from rtubus.profiles import Quality
from rtubus.serve.commands import to_json
from rtubus.serve.deadbands import Deadbands
from rtubus.serve.hub import Hub
from rtubus.serve.mqtt.client import BrokerClient
from rtubus.serve.mqtt.connection import Connection, Fate, Message
from rtubus.serve.mqtt.topics import topic
from rtubus.serve.observers import Observer
from rtubus.serve.settings import MqttSettings
from rtubus.serve.values import Entry, Station

log = logging.getLogger("rtubus")

VALUES_A_TURN = 200
MOST_WAITING = 20_000
"""Changes, beyond one for each point."""
RECHECK = 3.0
STATUS, DEVICES, VALUES = "service's status", "devices' status", "values"

Key = tuple[str, str]
"""A device and a point."""


class StatePublisher(Observer):
    """Publishes every change that passes the deadband, and everything at each refresh.

    Values go at QoS 0, of which a broker says nothing. So that a denial is noticed, the first
    message on each subject after a refresh goes at QoS 1.
    """

    def __init__(self, hub: Hub, client: BrokerClient, settings: MqttSettings) -> None:
        self._hub, self._client, self._settings = hub, client, settings
        self._topic = partial(topic, settings.prefix)
        self._deadbands = Deadbands(hub, settings.deadbands)
        self.published = self.merged = 0
        self._waiting: deque[tuple[Entry, bool]] = deque()
        """Each with whether it goes out even if it is no news."""
        self._most_waiting, self._filled = MOST_WAITING, anyio.Event()
        self._last: dict[Key, Entry] = {}
        self._stale: set[Key] = set()
        self._online: dict[str, bool] = {}
        self._to_clear: set[str] = set()
        self._to_check: set[str] = set()
        self._denied: dict[str, Key] = {}
        client.on_open.append(self._on_open)

    async def run(self) -> None:
        with self._hub.observing(self):
            async with anyio.create_task_group() as group:
                group.start_soon(self._publish_waiting)
                group.start_soon(self._recheck)
                while True:
                    await anyio.sleep(self._settings.refresh)
                    self._refresh()

    def changed(self, entries: list[Entry]) -> None:
        self._queue(entries, always=False)

    def removed(self, station: Station, points: list[str], gone: bool) -> None:
        name = station.name
        topics = [self._topic("value", name, point) for point in points]
        for point in points:
            self._last.pop((name, point), None)
            self._stale.discard((name, point))
        if gone or not station.periods:
            topics.append(self._topic("status", name))
            self._online.pop(name, None)
        dropped = {(station, point) for point in points}
        self._waiting = deque(
            each
            for each in self._waiting
            if (each[0].station, each[0].reading.point) not in dropped
        )
        self._to_clear.update(topics)
        if self._client.connection is not None:
            self._clear(self._client.connection, topics)

    def reloaded(self) -> None:
        self._deadbands.forget()

    def _on_open(self, connection: Connection) -> None:
        self._waiting.clear()
        self._clear(connection, sorted(self._to_clear))
        self._refresh()

    def _clear(self, connection: Connection, topics: list[str]) -> None:
        """An empty message takes a retained one away. It is sent on each new connection, until
        the topic is in use again: at QoS 0 it cannot overtake a value, but it can be lost."""
        for where in topics if connection.offer.retain else ():
            if (message := Message(where, b"", retain=True)).size <= connection.offer.packet:
                connection.publish(message)

    def _refresh(self) -> None:
        self._online.clear()
        self._to_check = {DEVICES, VALUES}
        self._say_online()
        # A point that clears when it is read would be counted twice.
        steady = (e for e in self._hub.polled() if e.reading.point not in e.station.clearing)
        self._queue(list(steady), always=True)

    def _say_online(self) -> None:
        if (connection := self._client.connection) is not None:
            connection.vouch_for(self._client.status)
            message = Message(self._client.status, b"online", retain=True)
            connection.send(message, partial(self._checked, STATUS, ("", "")))

    async def _recheck(self) -> None:
        """Try again what was denied, and say so when a stale value is fresh again."""
        while True:
            await anyio.sleep(RECHECK)
            if STATUS in self._denied:
                self._say_online()
            for subject, key in self._denied.items():
                self._to_check.add(subject)
                self._online.pop(key[0], None)
                self._queue(self._latest([key]), always=True)
            self._queue(self._latest(list(self._stale)), always=False)

    def _latest(self, keys: list[Key]) -> list[Entry]:
        last = (self._last[key] for key in keys if key in self._last)
        entries = (each.station.entries.get(each.reading.point) for each in last)
        return [entry for entry in entries if entry is not None]

    def _checked(self, subject: str, key: Key, fate: Fate, trouble: str) -> None:
        if fate is Fate.ACCEPTED:
            self._denied.pop(subject, None)
            if self._client.note(subject, ""):
                self._refresh()
        elif fate is not Fate.CUT_OFF:
            self._denied[subject] = key
            self._client.note(subject, trouble)

    def _queue(self, entries: list[Entry], *, always: bool) -> None:
        if self._client.connection is None or not entries:
            return
        self._waiting.extend((entry, always) for entry in entries)
        if len(self._waiting) > self._most_waiting + len(self._last):
            self._merge()
        self._filled.set()

    def _merge(self) -> None:
        latest = {(each.station, each.reading.point): each for each, _ in self._waiting}
        kept = set(map(id, latest.values()))
        merged = sum(not always and id(each) not in kept for each, always in self._waiting)
        if merged and not self.merged:
            log.warning(
                "%s does not take the changes as fast as they come, so some give way to later "
                "ones; rtubus_mqtt_merged_total counts them",
                self._client.broker,
            )
        self.merged += merged
        self._waiting = deque((each, True) for each in latest.values())
        self._most_waiting = MOST_WAITING + max(len(latest) - len(self._last), 0)

    async def _publish_waiting(self) -> None:
        while True:
            connection = await self._client.connected()
            now = anyio.current_time()
            for _ in range(min(VALUES_A_TURN, len(self._waiting))):
                self._publish(connection, *self._waiting.popleft(), now)
            await connection.drain()
            await anyio.lowlevel.checkpoint()
            if not self._waiting:
                self._filled = anyio.Event()
                await self._filled.wait()

    def _publish(self, connection: Connection, entry: Entry, always: bool, now: float) -> None:
        reading, stale = entry.reading, entry.is_stale(now)
        key = name, _ = entry.station.name, reading.point
        online = reading.quality is not Quality.OFFLINE
        if reading.quality is not Quality.ERROR and self._online.get(name) != online:
            self._online[name] = online
            status = b"online" if online else b"offline"
            self._put(connection, DEVICES, key, self._topic("status", name), status)
        last = self._last.get(key)
        if always or stale != (key in self._stale) or self._deadbands.is_news(last, entry):
            self._last[key] = entry
            (self._stale.add if stale else self._stale.discard)(key)
            self.published += 1
            self._put(
                connection, VALUES, key, self._topic("value", *key), to_json(entry.as_json(now))
            )

    def _put(
        self, connection: Connection, subject: str, key: Key, where: str, payload: bytes
    ) -> None:
        message = Message(where, payload, retain=True)
        self._to_clear.discard(where)
        if message.size > connection.offer.packet:
            if subject not in self._denied:
                self._checked(subject, key, Fate.REFUSED, connection.too_large(message))
        elif subject in self._to_check and self._can_check(connection, subject, key):
            self._to_check.remove(subject)
            connection.send(message, partial(self._checked, subject, key))
        else:
            connection.publish(message)

    def _can_check(self, connection: Connection, subject: str, key: Key) -> bool:
        """A denial ends when the very topic is accepted, unless that is no longer polled."""
        denied = self._denied.get(subject, key)
        return connection.has_room and (denied == key or denied not in self._last)
