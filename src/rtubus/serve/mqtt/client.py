"""Staying connected to the broker on the best terms that it offers, and knowing what is wrong."""

import logging
import ssl
from collections.abc import Callable
from dataclasses import replace

import anyio
from paho.mqtt.client import MQTTMessage

from rtubus.errors import ConfigError
from rtubus.serve.mqtt.connection import Connection
from rtubus.serve.mqtt.messages import Fate, Message, Offer
from rtubus.serve.mqtt.topics import topic
from rtubus.serve.settings import MqttSettings

log = logging.getLogger("rtubus")

FIRST_RETRY, LONGEST_RETRY = 0.5, 10.0
FIRST_PATIENCE = 1.0
"""For so long after the start, being unconnected is no fault."""
FAREWELL = 1.5


class BrokerClient:
    """`connection` is None unless one is open. Each of `on_open` is called with a new one."""

    def __init__(self, settings: MqttSettings) -> None:
        self._settings, self._tls = settings, _tls_context(settings)
        self.broker, self.status = settings.broker, topic(settings.prefix, "status")
        self.on_open: list[Callable[[Connection], None]] = []
        self.on_message: Callable[[MQTTMessage], None] = lambda message: None
        self.connection: Connection | None = None
        self.connections = 0
        self._troubles: dict[str, str] = {}
        self._terms, self._leaving = "", False
        self._started = anyio.current_time()
        self._opened, self._closed = anyio.Event(), anyio.Event()
        self._life = anyio.CancelScope(shield=True)

    @property
    def problem(self) -> str | None:
        trouble = self._troubles.get("connection") or next(iter(self._troubles.values()), None)
        if self.connection is None and anyio.current_time() > self._started + FIRST_PATIENCE:
            trouble = trouble or "is not connected yet"
        return trouble and f"{self.broker} {trouble}"

    @property
    def summary(self) -> str:
        if self.connection is None:
            return f"not connected to {self.broker}"
        return f"connected to {self.broker}{self._terms}"

    def note(self, subject: str, trouble: str) -> bool:
        """Say what is wrong with a subject, or "" for nothing. True if that ends a trouble."""
        before = self._troubles.get(subject, "")
        if trouble:
            self._troubles[subject] = trouble
            if trouble != before:
                log.error("%s %s", self.broker, trouble)
        elif before:
            del self._troubles[subject]
            over = "is connected" if subject == "connection" else f"takes the {subject} again"
            log.warning("%s %s", self.broker, over)
        return bool(before and not trouble)

    async def connected(self) -> Connection:
        while self.connection is None:
            await self._opened.wait()
        return self.connection

    async def deliver(self, message: Message) -> tuple[Fate, str]:
        """Send a message once there is a connection, and wait to learn whether it was taken."""
        connection, done, told = await self.connected(), anyio.Event(), []

        def then(fate: Fate, trouble: str) -> None:
            told.append((fate, trouble))
            done.set()

        connection.vouch_for(message.topic)
        connection.send(message, then)
        await done.wait()
        return told[0]

    async def run(self) -> None:
        """Only `leave` ends this, so that what is stopped before it can still publish."""
        with self._life:
            pause = FIRST_RETRY
            while True:
                began = anyio.current_time()
                trouble = await self._connect()
                if self._leaving:
                    return
                self.note(
                    "connection", f"{trouble}; polling goes on, and so do attempts to connect"
                )
                if anyio.current_time() - began > 2 * LONGEST_RETRY:
                    pause = FIRST_RETRY
                await anyio.sleep(pause)
                pause = min(2 * pause, LONGEST_RETRY)

    async def leave(self) -> None:
        """Say `offline`, after all that was sent. If that fails, the will says it."""
        self._leaving = True
        if (connection := self.connection) is not None:
            farewell = Message(self.status, b"offline", retain=True)
            connection.send(farewell, lambda fate, trouble: connection.disconnect())
            with anyio.move_on_after(FAREWELL, shield=True):
                await self._closed.wait()
        self._life.cancel()

    async def _connect(self) -> str:
        """Ask for the most, and then for what the broker's refusals leave. Returns how it ended."""
        settings = self._settings
        offer = Offer(settings.version or "5", settings.retain, settings.qos, settings.max_packet)
        while True:
            try:
                connection = await self._attend(offer)
            except OSError as error:
                return f"cannot be reached: {error}"
            refusal = connection.refusal
            if connection.opened:
                return connection.ending or _LOST
            if refusal == "Retain not supported" and offer.retain:
                offer = replace(offer, retain=False)
            elif refusal == "QoS not supported" and offer.qos:
                offer = replace(offer, qos=0)
            elif _may_be_older(connection) and offer.version == "5" and settings.version is None:
                offer = replace(offer, version="3.1.1")
            elif refusal is not None:
                return f"{connection.ending}{_HINTS.get(str(refusal), '')}"
            else:
                wants = "a client certificate" if self._tls else "TLS"
                return f"{connection.ending or 'closed the connection'} (does it want {wants}?)"

    async def _attend(self, offer: Offer) -> Connection:
        def on_open() -> None:
            self.connection, self._closed = connection, anyio.Event()
            self.connections += 1
            if (terms := _terms(connection.offer)) != self._terms:
                self._terms = terms
                log.info("%s", self.summary)
            self.note("connection", "")
            for call in self.on_open:
                call(connection)
            self._opened.set()
            self._opened = anyio.Event()

        connection = Connection(
            self._settings, offer, self._tls, on_open=on_open, on_message=self.on_message
        )
        try:
            await connection.run()
        finally:
            self.connection = None
            connection.close()
            self._closed.set()
        return connection


_LOST = "is lost (is it down, or does another host use the same prefix?)"
_HINTS = {
    "Client identifier not valid": " (--mqtt-client-id sets another)",
    "Not authorized": " (check the user, the password and --mqtt-client-id)",
}


def _may_be_older(connection: Connection) -> bool:
    """A broker without MQTT 5 should say so, but some just hang up."""
    if connection.refusal is None:
        return connection.ending != "does not answer"
    return bool(connection.refusal == "Unsupported protocol version")


def _terms(offer: Offer) -> str:
    lacks = {
        f"MQTT {offer.version}": offer.version != "5",
        "no retained messages": not offer.retain,
        "QoS 0 only": not offer.qos,
    }
    terms = ", ".join(text for text, applies in lacks.items() if applies)
    return f" ({terms})" if terms else ""


def _tls_context(settings: MqttSettings) -> ssl.SSLContext | None:
    if not settings.broker.tls:
        return None
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise ConfigError(f"cannot use the CA file {settings.ca_file}: {error.strerror}") from None
    if settings.cert_file is not None:
        try:
            # With no password given, OpenSSL would ask the terminal for one.
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
        except OSError as error:
            reason = error.strerror
            if isinstance(error, ssl.SSLError):
                reason = "both must be PEM and belong together, and the key must have no password"
            files = f"{settings.cert_file} with the key in {settings.key_file or 'it'}"
            raise ConfigError(f"cannot use the certificate {files}: {reason}") from None
    return context
