"""One connection to a broker, from CONNECT to its end. paho speaks the protocol.

paho is driven from the event loop. Its own thread would give up the GIL for each message, and
beside a busy loop it takes 5 ms to win it back.
"""

import os
import socket
import ssl
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import anyio
import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from rtubus.serve.mqtt.messages import Fate, Message, Offer, Then
from rtubus.serve.mqtt.topics import topic
from rtubus.serve.settings import MqttSettings
from rtubus.tasks import in_thread

KEEPALIVE = 15
ECHO_PATIENCE = 10.0
ACKNOWLEDGEMENT_PATIENCE = 60.0
"""A broker may answer pings and still acknowledge nothing."""
TICK = 0.5
PACKETS_A_TURN = 50


class Connection:
    """Whether the broker took a message is known from its reason code, where it gives reasons.

    Elsewhere we subscribe to the topics in `echoed`, and a message counts once it comes back.
    """

    def __init__(
        self,
        settings: MqttSettings,
        offer: Offer,
        tls: ssl.SSLContext | None,
        *,
        on_open: Callable[[], None],
        on_message: Callable[[paho.MQTTMessage], None],
    ) -> None:
        self.offer, self._broker, self._may_echo = offer, settings.broker, settings.echo
        self.opened = False
        self.refusal: ReasonCode | None = None
        self.ending: str | None = None
        """Why it ended, if the broker or the network said."""
        self._on_open, self._on_message = on_open, on_message
        self._echoed: set[str] = set()
        self._unsent: deque[tuple[Message, Then]] = deque()
        self._unacknowledged: dict[int, tuple[Message, Then | None]] = {}
        self._awaited_since = 0.0
        self._unheard: deque[tuple[Message, Then, float]] = deque()
        self._subscribing: dict[int | None, Callable[[str], None]] = {}
        self._heard: deque[Callable[[], None]] = deque()
        self._to_write, self._written = anyio.Event(), anyio.Event()
        self._life = anyio.CancelScope()
        # With a steady name, a new connection ends the old one, whose will so cannot come later.
        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2,
            settings.client_id or f"rtubus-{settings.prefix}",
            protocol=paho.MQTTv5 if offer.version == "5" else paho.MQTTv311,
            reconnect_on_failure=False,
        )
        if settings.broker.user is not None:
            client.username_pw_set(settings.broker.user, settings.password)
        if tls is not None:
            client.tls_set_context(tls)
        client.will_set(topic(settings.prefix, "status"), "offline", offer.qos, offer.retain)
        client.max_inflight_messages_set(0)
        client.on_socket_register_write = lambda *_: None  # or else it writes each packet at once
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_subscribe, client.on_message = self._on_subscribe, self._on_publish

    @property
    def has_room(self) -> bool:
        """Whether a message that is sent now leaves at once, so that none published can pass it."""
        return len(self._unacknowledged) < self.offer.in_flight

    async def run(self) -> None:
        """Returns when the connection has ended. Raises `OSError` if none can be made."""
        link = await in_thread(self._connect, socket.socket.close)
        # paho closes its socket when it sees fit, which the loop must not be waiting on.
        with link, socket.socket(fileno=os.dup(link.fileno())) as self._socket, self._life:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            async with anyio.create_task_group() as group:
                group.start_soon(self._read, link)
                group.start_soon(self._write)
                await self._keep_time()

    def close(self) -> None:
        """After `run`: tell the senders of all that is still open, in the order of sending."""
        waiting = [(message, then) for message, then, _ in self._unheard]
        for _, then in (*waiting, *self._unacknowledged.values(), *self._unsent):
            if then is not None:
                then(Fate.CUT_OFF, "is lost")
        self._written.set()

    def subscribe(self, pattern: str, on_refusal: Callable[[str], None]) -> None:
        if self.offer.version == "5":
            # Otherwise a message that is retained while we listen would arrive without its flag.
            options = SubscribeOptions(qos=self.offer.qos, retainAsPublished=True)
            _, number = self._client.subscribe(pattern, options=options)
        else:
            _, number = self._client.subscribe(pattern, self.offer.qos)
        self._subscribing[number] = on_refusal
        self._to_write.set()

    def vouch_for(self, where: str) -> None:
        """See to it that `send` can tell whether a message on this topic was taken."""
        if self._may_echo and not self.offer.gives_reasons and where not in self._echoed:
            self._echoed.add(where)
            self.subscribe(where, lambda reason: None)  # its messages go unheard, which says it

    def publish(self, message: Message) -> None:
        """At QoS 0. The message must fit `offer.packet`."""
        self._publish(message, 0)

    def send(self, message: Message, then: Then) -> None:
        """At QoS 1 if that is offered, after all that was sent before."""
        if message.size > self.offer.packet:
            then(Fate.REFUSED, self.too_large(message))
        else:
            self._unsent.append((message, then))
            self._send_more()

    def too_large(self, message: Message) -> str:
        return f"takes packets of {self.offer.packet} bytes, too few for {message.topic}"

    async def drain(self) -> None:
        """Wait until the system has taken what was published. paho's queue has no bound."""
        if self._client.want_write() and not self._life.cancel_called:
            self._written = anyio.Event()
            await self._written.wait()

    def disconnect(self) -> None:
        """End it in good order, so that the broker drops the will."""
        self._client.disconnect()
        self._to_write.set()

    def _connect(self) -> socket.socket:
        # A clean start, so that no command from before an outage is carried out after it.
        self._client.connect(*self._broker.address, keepalive=KEEPALIVE)
        link = self._client.socket()
        assert isinstance(link, socket.socket)
        return link

    def _publish(self, message: Message, qos: int) -> int:
        where, payload, retain, correlation = message
        properties = None
        if correlation is not None:
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.CorrelationData = correlation
        self._to_write.set()
        return self._client.publish(
            where, payload, qos, retain and self.offer.retain, properties
        ).mid

    def _send_more(self) -> None:
        while self._unsent and self.has_room:
            message, then = self._unsent.popleft()
            number, echoed = self._publish(message, self.offer.qos), message.topic in self._echoed
            if self.offer.qos:
                if not self._unacknowledged:
                    self._awaited_since = anyio.current_time()
                self._unacknowledged[number] = message, None if echoed else then
            if echoed:
                self._unheard.append((message, then, anyio.current_time() + ECHO_PATIENCE))
            elif not self.offer.qos:
                then(Fate.ACCEPTED, "")

    async def _read(self, link: socket.socket) -> None:
        while True:
            if isinstance(link, ssl.SSLSocket) and link.pending():
                await anyio.lowlevel.checkpoint()
            else:
                await anyio.wait_readable(self._socket)
            for _ in range(PACKETS_A_TURN):
                self._read_packets()
                if not self._heard:
                    break
                while self._heard:
                    self._heard.popleft()()

    def _read_packets(self) -> None:
        # Only for now: paho also calls this for each QoS 0 message, at thrice the message's cost.
        self._client.on_publish = self._on_acknowledgement
        try:
            if self._client.loop_read() == paho.MQTT_ERR_PROTOCOL:
                self._end("sent something that is not valid MQTT")
        except Exception as error:  # paho lets through whatever a malformed packet raises
            self._end(f"sent something that is not valid MQTT ({error!r})")
        finally:
            self._client.on_publish = None
        if self._client.want_write():
            self._to_write.set()

    async def _write(self) -> None:
        while True:
            self._to_write = anyio.Event()
            self._cork(True)
            self._client.loop_write()
            self._cork(False)
            if self._client.want_write():
                await anyio.wait_writable(self._socket)
            else:
                self._written.set()
                await self._to_write.wait()

    def _cork(self, corked: bool) -> None:
        """So that many messages share a TCP segment."""
        with suppress(AttributeError, OSError):  # it is Linux's
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, corked)

    async def _keep_time(self) -> None:
        while True:
            await anyio.sleep(TICK)
            self._client.loop_misc()
            self._to_write.set()
            now = anyio.current_time()
            if self._unacknowledged and now > self._awaited_since + ACKNOWLEDGEMENT_PATIENCE:
                self._end("does not acknowledge what is published")
            while self._unheard and self._unheard[0][2] < now:
                message, then, _ = self._unheard.popleft()
                advice = "let us write and read that in its access list, or give --mqtt-no-echo"
                then(Fate.UNHEARD, f"does not hand back what goes to {message.topic}: {advice}")

    def _end(self, why: str | None) -> None:
        self.ending = self.ending or why
        self._life.cancel()

    def _acknowledged(self, number: int, reason: ReasonCode) -> None:
        message, then = self._unacknowledged.pop(number, (None, None))
        self._awaited_since = anyio.current_time()
        if message is not None and then is not None:
            if reason.is_failure:
                then(Fate.REFUSED, f"refuses {message.topic}: {reason}")
            else:
                then(Fate.ACCEPTED, "")
        self._send_more()

    def _receive(self, heard: paho.MQTTMessage) -> None:
        if heard.topic not in self._echoed:
            self._on_message(heard)
            return
        for each in self._unheard:
            message, then, _ = each
            # Under MQTT 3.1.1, the flag marks a message from before we subscribed.
            old = heard.retain and self.offer.version != "5"
            if message[:2] == (heard.topic, heard.payload) and not old:
                self._unheard.remove(each)
                then(Fate.ACCEPTED, "")
                return

    # paho's callbacks. What they hand on waits in `_heard` until paho has returned.

    def _on_connect(self, _: Any, data: Any, flags: Any, reason: ReasonCode, said: Any) -> None:
        if reason.is_failure:
            self.refusal = reason
            self._end(f"refused the connection: {reason}")
            return
        offer, self.opened = self.offer, True
        self.offer = replace(
            offer,
            retain=offer.retain and bool(getattr(said, "RetainAvailable", True)),
            qos=min(offer.qos, getattr(said, "MaximumQoS", 1)),
            packet=min(offer.packet, getattr(said, "MaximumPacketSize", offer.packet)),
            in_flight=min(offer.in_flight, getattr(said, "ReceiveMaximum", offer.in_flight)),
        )
        self._heard.append(self._on_open)

    def _on_disconnect(
        self, _: Any, data: Any, flags: paho.DisconnectFlags, reason: ReasonCode, said: Any
    ) -> None:
        if flags.is_disconnect_packet_from_server:
            hint = " (does another host use the same prefix?)" * (reason == "Session taken over")
            self._end(f"ended the connection: {reason}{hint}")
        else:
            self._end("does not answer" if reason == "Keep alive timeout" else None)

    def _on_subscribe(
        self, _: Any, data: Any, number: int, reasons: list[ReasonCode], said: Any
    ) -> None:
        on_refusal = self._subscribing.pop(number, None)
        if on_refusal is not None and reasons[0].is_failure:
            self._heard.append(lambda: on_refusal(str(reasons[0])))

    def _on_acknowledgement(
        self, _: Any, data: Any, number: int, reason: ReasonCode, said: Any
    ) -> None:
        self._heard.append(lambda: self._acknowledged(number, reason))

    def _on_publish(self, _: Any, data: Any, heard: paho.MQTTMessage) -> None:
        self._heard.append(lambda: self._receive(heard))
