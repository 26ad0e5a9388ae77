"""How long things take on a serial line. All times are seconds."""

from dataclasses import dataclass
from functools import cached_property

from rtubus.errors import ConfigError

REST = 0.020
"""The silence that ends a damaged frame, and that devices need to recover from one."""

PARITIES = {"n": "N", "none": "N", "e": "E", "even": "E", "o": "O", "odd": "O"}


@dataclass(frozen=True)
class Timing:
    """The character format of a line, and the times that follow from it."""

    baud: int = 9600
    parity: str = "N"
    stop_bits: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.baud, int) or not 50 <= self.baud <= 12_000_000:
            raise ConfigError(f"baud must be a whole number from 50 to 12000000, not {self.baud!r}")
        if not isinstance(self.parity, str) or self.parity.lower() not in PARITIES:
            raise ConfigError(f"parity must be none, even or odd (N, E, O), not {self.parity!r}")
        if isinstance(self.stop_bits, bool) or self.stop_bits not in (1, 2):
            raise ConfigError(f"stop_bits must be 1 or 2, not {self.stop_bits!r}")
        object.__setattr__(self, "parity", PARITIES[self.parity.lower()])

    def __str__(self) -> str:
        return f"{self.baud} 8{self.parity}{self.stop_bits}"

    @cached_property
    def character(self) -> float:
        """One character: start bit, 8 data bits, parity and stop bits."""
        return (9 + (self.parity != "N") + self.stop_bits) / self.baud

    @cached_property
    def t35(self) -> float:
        """The least silence between frames."""
        if self.baud > 19200:
            return 0.00175
        return 3.5 * max(self.character, 11 / self.baud)

    def exchange(self, request_bytes: int, reply_bytes: int, latency: float) -> float:
        """The least legal time for one exchange, the silence after it included."""
        return (request_bytes + reply_bytes) * self.character + latency + self.t35
