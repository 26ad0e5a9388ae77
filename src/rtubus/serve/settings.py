"""Which interfaces the service opens, who may do what through them, and what it records."""

import math
import re
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import NamedTuple, Self
from urllib.parse import unquote, urlsplit

from rtubus.errors import ConfigError

LOOPBACK = "127.0.0.1"
HTTP_PORT = 8502
SHORTEST_TOKEN = 12
LARGEST_PACKET = 268_435_455

Network = IPv4Network | IPv6Network
Deadband = tuple[str | None, float]
"""A point and an amount. A point of None stands for every other measurement."""


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """From HOST:PORT, [IPV6]:PORT or a port alone, which is on loopback."""
        match = re.fullmatch(r"(?:(?:\[([^]]+)\]|([\w.-]*)):)?([0-9]{1,5})", text.strip())
        if not match or int(match[3]) > 0xFFFF:
            raise ConfigError(
                f"{text!r} is not an address; write HOST:PORT, such as 127.0.0.1:{HTTP_PORT}, "
                "with a port from 0 to 65535"
            )
        return cls(match[1] or match[2] or LOOPBACK, int(match[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True, kw_only=True)
class HttpSettings:
    """`hosts` are further names by which clients may call the server."""

    address: Address = field(default=Address(LOOPBACK, HTTP_PORT))
    token: str | None = field(default=None, repr=False)
    hosts: tuple[str, ...] = ()
    metrics: str = "all"

    def __post_init__(self) -> None:
        if self.token is not None and not re.fullmatch(f"[!-~]{{{SHORTEST_TOKEN},}}", self.token):
            raise ConfigError(
                f"the token needs at least {SHORTEST_TOKEN} ASCII characters and no spaces; "
                "`openssl rand -hex 16` makes one"
            )


class GatewayPort(NamedTuple):
    """Where the gateway listens: for one bus, or for all of them."""

    address: Address
    bus: str | None = None

    @classmethod
    def parse(cls, text: str) -> Self:
        bus, named, address = text.rpartition("=")
        return cls(Address.parse(address), bus if named else None)


@dataclass(frozen=True, kw_only=True)
class GatewaySettings:
    """`mappings` are as typed, IDS=BUS:UNITS. `writers` are the clients that may write."""

    ports: tuple[GatewayPort, ...]
    mappings: tuple[str, ...] = ()
    max_age: float = 1.0
    writers: tuple[Network, ...] = ()


class Broker(NamedTuple):
    address: Address
    tls: bool = False
    user: str | None = None

    @classmethod
    def parse(cls, url: str) -> Self:
        """No error repeats the URL, which could hold a password."""
        wrong = ConfigError("a broker is mqtt://[USER@]HOST[:PORT], or mqtts://... for TLS")
        try:
            parts = urlsplit(url)
            port = parts.port
            (parts.hostname or "").encode("idna")
        except ValueError:
            raise wrong from None
        if parts.scheme not in ("mqtt", "mqtts") or not parts.hostname or port == 0:
            raise wrong
        if parts.password is not None:
            raise ConfigError(
                "other users can see a command line, so the URL takes no password; "
                "set RTUBUS_MQTT_PASSWORD or give --mqtt-password-file"
            )
        if parts.path.strip("/") or parts.query or parts.fragment:
            raise ConfigError("the broker's URL ends at its port; --mqtt-prefix sets the topics")
        tls = parts.scheme == "mqtts"
        address = Address(parts.hostname, port or (8883 if tls else 1883))
        return cls(address, tls, unquote(parts.username) if parts.username else None)

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.address}"


@dataclass(frozen=True, kw_only=True)
class MqttSettings:
    """With no `version`, MQTT 5 is tried and then 3.1.1. `retain`, `qos` and `max_packet` are the
    most that is asked of the broker, which under MQTT 5 may offer less. With `echo`, a broker that
    gives no reason codes must hand a message back to show that it took it."""

    broker: Broker
    prefix: str = "rtubus"
    password: str | None = field(default=None, repr=False)
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    client_id: str | None = None
    version: str | None = None
    retain: bool = True
    qos: int = 1
    echo: bool = True
    max_packet: int = LARGEST_PACKET
    deadbands: tuple[Deadband, ...] = ()
    refresh: float = 60.0

    def __post_init__(self) -> None:
        prefix = self.prefix
        if not re.fullmatch(r"[^$/+#][^/+#]*(/[^/+#]+)*", prefix) or not prefix.isprintable():
            raise ConfigError(
                f"{prefix!r} cannot start a topic: write levels such as site/hall1, "
                "none of them empty, with no + or # and no $ in front"
            )
        if self.password is not None and self.broker.user is None:
            raise ConfigError("an MQTT password needs a user: mqtt://USER@HOST")
        if (self.ca_file or self.cert_file) is not None and not self.broker.tls:
            raise ConfigError("a CA file or a certificate is for TLS, which mqtts:// turns on")
        if self.key_file is not None and self.cert_file is None:
            raise ConfigError("a key needs its certificate: --mqtt-cert-file")
        if self.client_id is not None and not (self.client_id and self.client_id.isprintable()):
            raise ConfigError(f"a client id is printable text, not {self.client_id!r}")
        if self.max_packet < 128:
            raise ConfigError("an MQTT packet needs at least 128 bytes to hold a value")
        if not self.refresh >= 0.1:
            raise ConfigError("the MQTT refresh period is at least 100ms")


@dataclass(frozen=True, kw_only=True)
class RecordSettings:
    """`keep` is in seconds and `size` in bytes. A measurement's changes are stored `interval`
    apart at least, and a steady value each `sample`."""

    path: Path
    keep: float = 400 * 86400
    size: int = 4_000_000_000
    deadbands: tuple[Deadband, ...] = ()
    interval: float = 0.0
    sample: float = 900.0

    def __post_init__(self) -> None:
        if not 1 <= self.keep < math.inf:
            raise ConfigError("the record is kept for at least 1s; write a time such as 400d")
        if self.size < 1_000_000:
            raise ConfigError("the record needs at least 1MB; write a size such as 500MB or 4GB")
        if not self.sample >= max(self.interval, 1):
            raise ConfigError("--record-sample is at least 1s, and no less than --record-interval")


@dataclass(frozen=True, kw_only=True)
class ControlSettings:
    """For commands that work through the service. The members of `group` may run them too."""

    plant_file: str | None = None
    group: str | None = None


@dataclass(frozen=True, kw_only=True)
class ServiceSettings:
    http: HttpSettings | None = None
    gateway: GatewaySettings | None = None
    mqtt: MqttSettings | None = None
    control: ControlSettings | None = None
    record: RecordSettings | None = None
    allow_writes: bool = False
