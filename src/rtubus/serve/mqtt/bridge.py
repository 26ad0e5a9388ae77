"""Publishes the plant's values, and carries out the writes that arrive."""

import logging
import math
from collections import defaultdict, deque
from typing import Any, NamedTuple

import anyio
from anyio.abc import TaskGroup
from paho.mqtt.client import MQTTMessage

from rtubus.errors import ConfigError, Error, OutcomeUnknown, Overloaded, PortLost
from rtubus.profiles import Kind, Quality
from rtubus.serve.commands import Command, command_of, describe, id_of, parse_body, to_json
from rtubus.serve.hub import PATIENCE, Hub
from rtubus.serve.mqtt.link import Link
from rtubus.serve.mqtt.topics import names_in, topic
from rtubus.serve.settings import MqttSettings
from rtubus.serve.values import Entry, Feed, Station

log = logging.getLogger("rtubus")

VALUES_A_TURN = 200
MAX_WAITING = 100
"""Commands for one device."""
ROUNDING = 1e-9


class Order(NamedTuple):
    """A command that waits for those before it to the same device."""

    topic: str
    point: str
    command: Command
    label: dict[str, int | str]
    deadline: float


class Bridge:
    def __init__(self, hub: Hub, settings: MqttSettings) -> None:
        self._hub, self._settings, self._prefix = hub, settings, settings.prefix
        self._link = Link(settings)
        self._deadbands = _deadbands(hub, settings)
        self._published: dict[tuple[Station, str], tuple[Entry, bool]] = {}
        self._online: dict[Station, bool] = {}
        self._orders: defaultdict[Station, deque[Order]] = defaultdict(deque)

    async def run(self) -> None:
        link, session = self._link, None
        with self._hub.feed() as feed:
            async with link, anyio.create_task_group() as group:
                group.start_soon(self._publish_changes, feed)
                group.start_soon(self._refresh, feed)
                while True:
                    messages = await link.news()
                    if link.session not in (None, session):
                        session = link.session
                        self._publish_all(feed)
                    for message in messages:
                        self._accept(message, group)

    # Values

    async def _refresh(self, feed: Feed) -> None:
        while True:
            await anyio.sleep(self._settings.refresh)
            self._publish_all(feed)

    def _publish_all(self, feed: Feed) -> None:
        self._published.clear()
        self._online.clear()
        self._link.publish(topic(self._prefix, "status"), b"online")
        feed.put(self._hub.polled())

    async def _publish_changes(self, feed: Feed) -> None:
        while True:
            entries = await feed.get(VALUES_A_TURN)
            if self._link.session is not None:
                now = anyio.current_time()
                for entry in entries:
                    # A retained message is the state, so the past is of no use to it.
                    self._publish(entry.station.entries[entry.reading.point], now)
                await self._link.drain()

    def _publish(self, entry: Entry, now: float) -> None:
        station, reading, stale = entry.station, entry.reading, entry.is_stale(now)
        online = reading.quality is not Quality.OFFLINE
        if reading.quality is not Quality.ERROR and self._online.get(station) != online:
            self._online[station] = online
            status = b"online" if online else b"offline"
            self._link.publish(topic(self._prefix, "status", station.name), status)
        known = self._published.get((station, reading.point))
        if known is None or known[1] != stale or self._differs(known[0], entry):
            self._published[station, reading.point] = entry, stale
            where = topic(self._prefix, "value", station.name, reading.point)
            self._link.publish(where, to_json(entry.as_json(now)))

    def _differs(self, published: Entry, entry: Entry) -> bool:
        old, new = published.reading, entry.reading
        if (old.value, old.quality) == (new.value, new.quality):
            return False
        # What a write changed is news however small it is.
        if published.taken < entry.station.written_at:
            return True
        if isinstance(old.value, int | float) and isinstance(new.value, int | float):
            deadband = self._deadbands[entry.station, new.point]
            return abs(new.value - old.value) >= deadband * (1 - ROUNDING)
        return True

    # Writes

    def _accept(self, message: MQTTMessage, group: TaskGroup) -> None:
        if message.retain:
            # It would be carried out again at each start, long after it was meant.
            log.warning("a retained command on %r is ignored", message.topic)
            return
        device, point = names_in(message.topic)
        label: dict[str, int | str] = {}
        try:
            fields = parse_body(bytes(message.payload))
            label = id_of(fields)
            command, station = command_of(fields), self._hub.station(device)
            if len(self._orders[station]) >= MAX_WAITING:
                raise Overloaded(f"{MAX_WAITING} commands already wait for {device}")
        except Error as error:
            self._refuse(message.topic, label, error)
            return
        deadline = anyio.current_time() + PATIENCE
        self._orders[station].append(Order(message.topic, point, command, label, deadline))
        if len(self._orders[station]) == 1:
            group.start_soon(self._carry_out, station)

    async def _carry_out(self, station: Station) -> None:
        orders = self._orders[station]
        while orders:
            where, point, command, label, deadline = orders[0]
            if anyio.current_time() >= deadline:
                self._refuse(where, label, Overloaded(f"it found no turn in {PATIENCE:g} s"))
            else:
                try:
                    result = await self._hub.write("mqtt", repr(where), station, point, command)
                    self._report(where, {**label, "result": result})
                except Error as error:
                    self._report(where, {**label, **describe(error)})
                except anyio.get_cancelled_exc_class():
                    self._abandon(orders)
                    raise
            orders.popleft()

    def _abandon(self, orders: deque[Order]) -> None:
        """Answer the command that is under way, and those behind it, as the service stops."""
        first, *rest = orders
        unknown = OutcomeUnknown("the service stopped, and it may have been sent")
        self._report(first.topic, {**first.label, **describe(unknown)})
        for order in rest:
            self._refuse(order.topic, order.label, PortLost("the service stopped before its turn"))

    def _refuse(self, where: str, label: dict[str, int | str], error: Error) -> None:
        self._hub.log_write("mqtt", repr(where), "a command", error)
        self._report(where, {**label, **describe(error)})

    def _report(self, where: str, outcome: dict[str, Any]) -> None:
        """Answer under the names as the sender spelt them, where it will be listening."""
        names = where.removeprefix(topic(self._prefix, "set"))
        result = topic(self._prefix, "result") + names
        self._link.publish(result, to_json(outcome), qos=1, retain=False)


def _deadbands(hub: Hub, settings: MqttSettings) -> dict[tuple[Station, str], float]:
    """For each polled point. Codes, flags and bit masks have none: any change of them matters."""
    usual = dict(settings.deadbands).get(None, 0.0)
    deadbands, numbers = {}, set()
    for station in hub.stations.values():
        for key in station.periods:
            point = station.device.profile.point(key)
            if point.kind is Kind.NUMBER:
                numbers.add((station, key))
            measured = point.kind is Kind.NUMBER and not point.writable
            deadbands[station, key] = usual if measured else 0.0
    for name, amount in settings.deadbands:
        if not 0 <= amount < math.inf:
            raise ConfigError(f"a deadband is 0 or more, not {amount:g}")
        if name is not None:
            stations = [each for each in hub.stations.values() if name in each.device.profile]
            if not (named := numbers.intersection((each, each.key(name)) for each in stations)):
                raise ConfigError(f"{name!r} has a deadband, but is no number that the plant polls")
            deadbands |= dict.fromkeys(named, amount)
    return deadbands
