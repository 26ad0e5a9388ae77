"""One run of bytes on the pair, and when each part of it reaches the master."""

import math
from random import Random
from typing import Literal

from rtubus.wire.frames import crc

Source = Literal["master", "device", "other master", "echo", "converter"]

EPSILON = 1e-7
"""Times closer than this are equal: masters count in nanoseconds, and floats round."""

ADAPTER_TICK = 0.016
"""How long a USB adapter holds bytes back."""


class Transmission:
    """`data` on the wire from `start` to `end`.

    The master has the first `handed` bytes, and gets those before `upto` at `due`.
    """

    __slots__ = (
        "character", "collided", "damaged", "data", "due", "end", "fault", "handed", "held",
        "is_reply", "masked", "on_wire", "source", "start", "upto",
    )  # fmt: skip

    def __init__(
        self,
        source: Source,
        data: bytes,
        start: float,
        character: float,
        fault: str | None = None,
        *,
        damaged: bool = False,
    ) -> None:
        self.source = source
        self.data = data
        self.start = start
        self.end = start + len(data) * character
        self.character = character
        self.fault = fault
        self.damaged = damaged
        self.on_wire = source != "echo" and source != "converter"
        self.is_reply = False
        self.collided = False
        self.held = False
        self.masked = 0
        self.handed = 0
        self.upto = 1
        self.due = start + character

    def split(self, random: Random) -> None:
        """Have an adapter hand the bytes over on its own tick, in two pieces or more."""
        in_one_tick = max(1, int(ADAPTER_TICK / self.character))
        self.held = True
        self.upto = random.randint(1, min(len(self.data) - 1, in_one_tick))
        self.due = self.start + self.upto * self.character

    def take(self, batch: int) -> bytes:
        """The bytes that are due. The next `batch` bytes at most become the next to be due."""
        taken = self.data[max(self.handed, self.masked) : self.upto]
        self.handed = self.upto
        if self.held:
            self.due += max(ADAPTER_TICK, self.character)
            self.upto = min(len(self.data), int((self.due - self.start + EPSILON) / self.character))
        else:
            self.upto = min(len(self.data), self.handed + batch)
            self.due = self.start + self.upto * self.character
        return taken

    def overlaps(self, other: "Transmission") -> bool:
        return self.start < other.end - EPSILON and other.start < self.end - EPSILON

    def overlap(self, other: "Transmission") -> range:
        """The indexes of the bytes that share the wire with `other`."""
        first = math.floor((other.start - self.start + EPSILON) / self.character)
        last = math.ceil((other.end - self.start - EPSILON) / self.character)
        return range(max(first, 0), min(last, len(self.data)))

    def garble(self, indexes: range, random: Random) -> None:
        self.collided = self.damaged = True
        garbled = self.data
        # One garbled frame in 65,536 passes its CRC. No master can catch that, so none is made.
        while indexes and (garbled == self.data or crc(garbled) == 0):
            changed = bytearray(self.data)
            for index in indexes:
                changed[index] ^= random.randint(1, 255)
            garbled = bytes(changed)
        self.data = garbled
