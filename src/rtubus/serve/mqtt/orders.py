"""The write commands that arrive: each is carried out in its turn or refused, and answered."""

import logging
import math
import time
from collections import defaultdict, deque
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

import anyio
from anyio.abc import TaskGroup
from paho.mqtt.client import MQTTMessage

from rtubus.errors import Error, InvalidValue, OutcomeUnknown, Overloaded, PortLost
from rtubus.serve.commands import Command, command_of, describe, id_of, parse_body, to_json
from rtubus.serve.hub import PATIENCE, Hub
from rtubus.serve.mqtt.client import BrokerClient
from rtubus.serve.mqtt.connection import Connection
from rtubus.serve.mqtt.messages import Fate, Message
from rtubus.serve.mqtt.topics import is_free, names_in, topic

log = logging.getLogger("rtubus")

LONGEST_COMMAND = 16 * 1024
LONGEST_PARSED = 1024 * 1024
"""A command that is too long is still searched for its `id`, up to this length."""
MOST_WAITING = 100
"""Commands for one device."""
MOST_RESULTS = 10_000


class Expired(Error):
    """The command's deadline had passed. It was not sent."""


class Sender(NamedTuple):
    """Where a command came in, and what its answer must carry."""

    topic: str
    label: dict[str, int | str]
    response_topic: str | None
    correlation: bytes | None


class Order(NamedTuple):
    """A command that waits for those before it to the same device. Times are the loop's."""

    sender: Sender
    point: str
    command: Command
    arrived: float
    deadline: float


class Orders:
    def __init__(self, hub: Hub, client: BrokerClient, prefix: str, group: TaskGroup) -> None:
        self._hub, self._client, self._prefix, self._group = hub, client, prefix, group
        self._orders: defaultdict[str, deque[Order]] = defaultdict(deque)
        self._unsent: list[tuple[Message, Sender]] = []
        self._open_results, self._stopped = 0, False
        client.on_open.append(self._on_open)
        client.on_message = self._accept

    def stop(self) -> None:
        """Refuse what arrives from now on."""
        self._stopped = True

    def _on_open(self, connection: Connection) -> None:
        def on_refusal(reason: str) -> None:
            if self._hub.allow_writes:
                self._client.note("subscription", f"will pass on no commands: {reason}")

        self._client.note("subscription", "")
        connection.subscribe(f"{topic(self._prefix, 'set')}/+/+", on_refusal)
        unsent, self._unsent = self._unsent, []
        for message, sender in unsent:
            self._send(message, sender)

    def _accept(self, message: MQTTMessage) -> None:
        if not message.topic.startswith(f"{topic(self._prefix, 'set')}/"):
            return
        if message.retain:
            # It would be carried out again at each start, long after it was meant.
            log.warning("a retained command on %r is ignored", message.topic)
            return
        sender, now = self._sender(message), anyio.current_time()
        device, point = names_in(message.topic)
        try:
            fields = _fields(bytes(message.payload), sender.label)
            life = getattr(message.properties, "MessageExpiryInterval", math.inf)
            # A broker counts whole seconds, so what it passes on with 0 left has not expired.
            deadline = now + min(_time_left(fields.pop("deadline", None)), life or 1)
            order = Order(sender, point, command_of(fields), now, deadline)
            orders = self._orders[self._hub.station(device).name]
            if len(orders) >= MOST_WAITING:
                raise Overloaded(f"{MOST_WAITING} commands already wait for {device}")
            if self._stopped:
                raise PortLost("the service is stopping")
        except Error as error:
            self._refuse(sender, error)
            return
        orders.append(order)
        if len(orders) == 1:
            self._group.start_soon(self._carry_out, device)

    def _sender(self, message: MQTTMessage) -> Sender:
        response_topic = getattr(message.properties, "ResponseTopic", None)
        if response_topic is not None and not is_free(self._prefix, response_topic):
            log.warning(
                "the Response Topic %.200r is ignored: no result may go there", response_topic
            )
            response_topic = None
        correlation = getattr(message.properties, "CorrelationData", None)
        return Sender(message.topic, {}, response_topic, correlation and bytes(correlation))

    async def _carry_out(self, device: str) -> None:
        orders = self._orders[device]
        while orders:
            try:
                await self._write(device, orders[0])
            except anyio.get_cancelled_exc_class():
                first, *rest = orders
                orders.clear()
                unknown = OutcomeUnknown("the service stopped, and it may have been sent")
                self._answer(first.sender, describe(unknown))
                for order in rest:
                    stopped = PortLost("the service stopped before its turn")
                    self._refuse(order.sender, stopped, order.command)
                raise
            orders.popleft()

    async def _write(self, device: str, order: Order) -> None:
        sender, point, command, arrived, deadline = order
        now = anyio.current_time()
        try:
            station = self._hub.station(device)  # a reload may have changed it since
            if now >= deadline:
                raise Expired(f"its deadline passed {now - deadline:.1f} s ago, so it was not sent")
            if now >= arrived + PATIENCE:
                raise Overloaded(f"it found no turn in {PATIENCE:g} s")
        except Error as error:
            self._refuse(sender, error, command)
            return
        outcome = describe(OutcomeUnknown("its deadline came: it was sent before that, or never"))
        with anyio.CancelScope(deadline=deadline):  # cancelling withdraws a write that is unsent
            try:
                source = repr(sender.topic)
                outcome = {"result": await self._hub.write("mqtt", source, station, point, command)}
            except Error as error:
                outcome = describe(error)
        self._answer(sender, outcome)

    def _refuse(self, sender: Sender, error: Error, command: Command | None = None) -> None:
        device, point = names_in(sender.topic)
        value = None if command is None else command.value
        what = "a command" if command is None else f"{device} {point!r:.100} = {value!r:.100}"
        self._hub.log_write(
            "mqtt", repr(sender.topic), what, error, device=device, point=point, value=value
        )
        self._answer(sender, describe(error))

    def _answer(self, sender: Sender, outcome: dict[str, Any]) -> None:
        """Under the names as the sender spelt them, where it will be listening."""
        usual = topic(self._prefix, "result") + sender.topic.removeprefix(
            topic(self._prefix, "set")
        )
        connection = self._client.connection
        for where in filter(None, dict.fromkeys([usual, sender.response_topic])):
            message = Message(where, to_json(sender.label | outcome), False, sender.correlation)
            if connection is not None and message.size > connection.offer.packet:
                message = message._replace(
                    payload=to_json(sender.label | outcome | {"message": ""})
                )
            if self._open_results >= MOST_RESULTS:
                log.error("too many results wait for the broker: one on %.200r is dropped", where)
            else:
                self._open_results += 1
                self._send(message, sender)

    def _send(self, message: Message, sender: Sender) -> None:
        if self._client.connection is None:
            self._unsent.append((message, sender))
        else:
            self._client.connection.send(message, partial(self._sent, message, sender))

    def _sent(self, message: Message, sender: Sender, fate: Fate, trouble: str) -> None:
        if fate is Fate.CUT_OFF:
            self._unsent.append((message, sender))
            return
        self._open_results -= 1
        if message.topic != sender.response_topic:
            self._client.note("results", trouble)
        elif trouble:  # the sender chose the topic, so it is no fault of the service
            log.warning("%s %.300s", self._client.broker, trouble)


def _fields(payload: bytes, label: dict[str, int | str]) -> dict[str, Any]:
    """`label` gets the command's `id`, if it can be found, even when this raises."""
    if len(payload) > LONGEST_COMMAND:
        with suppress(InvalidValue):
            label |= id_of(parse_body(payload)) if len(payload) <= LONGEST_PARSED else {}
        raise InvalidValue(f"a command has at most {LONGEST_COMMAND} bytes, not {len(payload)}")
    fields = parse_body(payload)
    label |= id_of(fields)
    return fields


def _time_left(deadline: object) -> float:
    if deadline is None:
        return math.inf
    if isinstance(deadline, str):
        with suppress(ValueError, OverflowError):
            moment = datetime.fromisoformat(deadline)
            deadline = moment.timestamp() if moment.tzinfo else None
    # A length of time is below this range, and a time in milliseconds above it.
    if not isinstance(deadline, int | float) or not 1e8 < deadline < 1e11:
        raise InvalidValue(
            'deadline is a moment: seconds since 1970, or a time such as "2026-12-20T22:00:05Z"'
        )
    return deadline - time.time()
