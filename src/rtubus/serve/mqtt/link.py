"""The connection to the broker. paho's own thread keeps it up, so nothing here waits for it."""

import logging
import socket
import ssl
import sys
from collections import deque
from contextlib import suppress
from typing import Any

import anyio
import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from rtubus.errors import ConfigError
from rtubus.serve.mqtt.topics import topic
from rtubus.serve.settings import MqttSettings
from rtubus.tasks import in_thread

log = logging.getLogger("rtubus")

KEEPALIVE = 15
LONGEST_RETRY = 10
LONGEST_PACKET = 16 * 1024
INBOX = MAX_UNACKNOWLEDGED = 1000
FAREWELL = 1.5
DRAIN_CHECK = 0.02


class Link:
    """`session` is a new number for each connection, and None between them."""

    def __init__(self, settings: MqttSettings) -> None:
        self._broker, self._prefix = settings.broker, settings.prefix
        self._status = topic(settings.prefix, "status")
        self.session: int | None = None
        self._sessions = 0
        self._complaint: str | None = None
        self._inbox: deque[paho.MQTTMessage] = deque()
        self._last: tuple[int, paho.MQTTMessageInfo] | None = None
        # With a steady name, a new connection ends the old one, whose will so cannot come later.
        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2, f"rtubus-{settings.prefix}", protocol=paho.MQTTv5
        )
        if settings.broker.user is not None:
            client.username_pw_set(settings.broker.user, settings.password)
        if settings.broker.tls:
            try:
                client.tls_set_context(ssl.create_default_context(cafile=settings.ca_file))
            except OSError as error:
                reason = error.strerror
                raise ConfigError(f"cannot use the CA file {settings.ca_file}: {reason}") from None
        client.will_set(self._status, "offline", qos=1, retain=True)
        client.reconnect_delay_set(1, LONGEST_RETRY)
        client.max_queued_messages_set(MAX_UNACKNOWLEDGED)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_connect_fail, client.on_message = self._on_connect_fail, self._on_message
        client.on_subscribe = self._on_subscribe

    async def __aenter__(self) -> None:
        self._bell, self._ringer = socket.socketpair()
        self._ringer.setblocking(False)
        limits = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        limits.MaximumPacketSize = LONGEST_PACKET
        # A clean start, so that no command from before an outage is carried out after it.
        self._client.connect_async(
            *self._broker.address, keepalive=KEEPALIVE, clean_start=True, properties=limits
        )
        self._client.loop_start()

    async def __aexit__(self, *exception: object) -> None:
        self._client.on_disconnect = self._client.on_connect_fail = None
        with self._bell, self._ringer, anyio.move_on_after(FAREWELL, shield=True):
            await in_thread(self._leave)

    def publish(self, topic: str, payload: bytes, *, qos: int = 0, retain: bool = True) -> None:
        """Dropped while there is no connection, unless `qos` is 1."""
        session = self.session
        if session is not None or qos:
            info = self._client.publish(topic, payload, qos, retain)
            if session is not None and not qos:
                self._last = session, info

    async def drain(self) -> None:
        """Wait until the broker has taken what was published. paho's queue has no bound."""
        while self._last is not None:
            session, info = self._last
            with suppress(RuntimeError, ValueError):  # it was lost with the connection
                if session == self.session and not info.is_published():
                    await anyio.sleep(DRAIN_CHECK)
                    continue
            self._last = None

    async def news(self) -> list[paho.MQTTMessage]:
        """The commands that came, after waiting for one or for a new session."""
        await anyio.wait_readable(self._bell)
        self._bell.recv(4096)
        return [self._inbox.popleft() for _ in range(len(self._inbox))]

    def _leave(self) -> None:
        if self.session is not None:
            with suppress(RuntimeError, ValueError):  # then the will says it
                farewell = self._client.publish(self._status, "offline", qos=1, retain=True)
                farewell.wait_for_publish(FAREWELL)
        self._client.disconnect()
        self._client.loop_stop()

    # What follows runs in paho's thread.

    def _on_connect(
        self, client: paho.Client, data: Any, flags: Any, reason: ReasonCode, properties: Any
    ) -> None:
        if reason.is_failure:
            self._complain(f"refused the connection: {reason}")
            return
        # Otherwise a command that is retained while we listen would arrive without its flag.
        options = SubscribeOptions(qos=1, retainAsPublished=True)
        client.subscribe(f"{topic(self._prefix, 'set')}/+/+", options=options)
        if self._complaint is not None:
            log.warning("%s is connected", self._broker)
        self._sessions += 1
        self.session, self._complaint = self._sessions, None
        self._ring()

    def _on_subscribe(
        self, client: paho.Client, data: Any, mid: int, reasons: list[ReasonCode], properties: Any
    ) -> None:
        if reasons[0].is_failure:
            log.warning("%s will pass on no commands: %s", self._broker, reasons[0])

    def _on_disconnect(
        self, client: paho.Client, data: Any, flags: Any, reason: ReasonCode, properties: Any
    ) -> None:
        if self.session is not None:
            self.session = None
            self._complain("is lost (is it down, or does another host use the same prefix?)")
        elif self._complaint is None:
            self._complain("closed the connection (does it want TLS? does it speak MQTT 5?)")

    def _on_connect_fail(self, client: paho.Client, data: Any) -> None:
        # paho hands over no reason, but calls this while it handles the error.
        self._complain(f"cannot be reached: {sys.exception()}")

    def _on_message(self, client: paho.Client, data: Any, message: paho.MQTTMessage) -> None:
        if len(self._inbox) < INBOX:
            self._inbox.append(message)
        else:
            log.error("too many commands at once: one on %r is dropped", message.topic)
        self._ring()

    def _complain(self, complaint: str) -> None:
        if complaint != self._complaint:
            self._complaint = complaint
            log.error(
                "%s %s; polling goes on, and so do attempts to connect", self._broker, complaint
            )

    def _ring(self) -> None:
        with suppress(OSError):  # it is ringing already, or nobody listens any more
            self._ringer.send(b"!")
