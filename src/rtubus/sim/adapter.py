"""The ways that UARTs and USB adapters hold bytes back on their way to and from the master."""

import math
from dataclasses import dataclass

from rtubus.errors import ConfigError
from rtubus.sim.device import check_seconds
from rtubus.sim.transmission import EPSILON

IDLE_CHARACTERS = 4
"""A UART hands over a FIFO that is below its trigger level after this much silence."""

USB_PACKET = 62
"""A full-speed packet holds 64 bytes, and an FTDI chip uses two of them for its status."""


@dataclass(frozen=True, kw_only=True)
class Adapter:
    """What lies between the wire and the master's program. The default holds nothing back.

    Attributes:
        fifo: A UART's trigger level, such as 8, 14, 16 or 32. Bytes are handed over when that many
            have come, or after 4 characters of silence.
        latency_timer: A USB adapter's timer in seconds, such as 0.001 or 0.016. Bytes are handed
            over at each tick, or when 62 have come.
        transmit_delay: Each write reaches the wire up to this many seconds late, at random.
        blocking_write: The master's `write()` returns only when the frame has left. The far end
            of a pty cannot hold a writer, so this acts in virtual time alone.
    """

    fifo: int = 0
    latency_timer: float = 0.0
    transmit_delay: float = 0.0
    blocking_write: bool = False

    def __post_init__(self) -> None:
        if type(self.fifo) is not int or self.fifo < 0:
            raise ConfigError(f"fifo is a number of bytes, such as 8, not {self.fifo!r}")
        check_seconds("latency_timer", self.latency_timer)
        check_seconds("transmit_delay", self.transmit_delay)
        if self.fifo and self.latency_timer:
            raise ConfigError("an adapter has a UART's fifo or a USB latency timer, not both")


class Buffer:
    """Received bytes that an adapter has not handed over yet.

    They leave when there are `size` of them, or else at the time `_flush`.
    """

    def __init__(self, adapter: Adapter, character: float) -> None:
        self._size = adapter.fifo or USB_PACKET
        self._timer = adapter.latency_timer
        self._character = character
        self._held = self._released = b""
        self._flush = math.inf
        self._tick = 0.0

    def feed(self, data: bytes, at: float) -> None:
        """Take bytes that came off the wire at `at`."""
        if self._flush < at - EPSILON:
            self._release(self._flush)
        self._held += data
        self._flush = self._flush_after(at)
        if len(self._held) >= self._size:
            self._release(at)

    def take(self, now: float) -> bytes:
        if self._flush <= now:
            self._release(self._flush)
        released, self._released = self._released, b""
        return released

    def next_event(self, next_byte: float) -> float:
        """The soonest that bytes can be handed over, if the wire's next comes at `next_byte`."""
        if self._flush < next_byte - EPSILON or next_byte == math.inf:
            return self._flush
        full = next_byte + (self._size - len(self._held) - 1) * self._character
        return min(full + EPSILON / 10, self._flush_after(next_byte))

    def clear(self) -> None:
        self._held = self._released = b""
        self._flush = math.inf

    def _flush_after(self, at: float) -> float:
        if not self._timer:
            return at + IDLE_CHARACTERS * self._character
        # The timer runs freely, and starts again with each packet.
        ticks = max(1, math.ceil((at - self._tick - EPSILON) / self._timer))
        return max(at, self._tick + ticks * self._timer)

    def _release(self, at: float) -> None:
        self._released += self._held
        self._held, self._flush, self._tick = b"", math.inf, at
