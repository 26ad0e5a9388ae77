"""Which doors the service opens, and who may do what through them."""

import re
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network
from typing import NamedTuple, Self
from urllib.parse import unquote, urlsplit

from rtubus.errors import ConfigError

LOOPBACK = "127.0.0.1"
HTTP_PORT = 8502
SHORTEST_TOKEN = 12

Network = IPv4Network | IPv6Network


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
    """`deadbands` are (point, amount); a point of None stands for every other measurement."""

    broker: Broker
    prefix: str = "rtubus"
    password: str | None = field(default=None, repr=False)
    ca_file: str | None = None
    deadbands: tuple[tuple[str | None, float], ...] = ()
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
        if self.ca_file is not None and not self.broker.tls:
            raise ConfigError("a CA file is for TLS, which an mqtts:// URL turns on")
        if not self.refresh >= 0.1:
            raise ConfigError("the MQTT refresh period is at least 100ms")


@dataclass(frozen=True, kw_only=True)
class Settings:
    http: HttpSettings | None = None
    gateway: GatewaySettings | None = None
    mqtt: MqttSettings | None = None
    allow_writes: bool = False
