"""A message for the broker, the terms on which it may be sent, and what can become of it."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

MOST_IN_FLIGHT = 100
HEADER = 13
"""The most bytes that a PUBLISH packet has besides its topic, payload and correlation data."""


@dataclass(frozen=True)
class Offer:
    """What the broker can do, as far as is known. `packet` is the most bytes in one."""

    version: str
    retain: bool
    qos: int
    packet: int
    in_flight: int = MOST_IN_FLIGHT

    @property
    def gives_reasons(self) -> bool:
        """At QoS 0 nothing is acknowledged, and MQTT 3.1.1 acknowledges even what it denies."""
        return self.version == "5" and self.qos > 0


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False
    correlation: bytes | None = None

    @property
    def size(self) -> int:
        return HEADER + len(self.topic.encode()) + len(self.payload) + len(self.correlation or b"")


class Fate(Enum):
    ACCEPTED = auto()
    REFUSED = auto()
    UNHEARD = auto()
    """The broker did not hand it back to us."""
    CUT_OFF = auto()
    """The connection ended first."""


Then = Callable[[Fate, str], None]
"""Told a message's fate, and what went wrong as words that follow the broker's name."""
