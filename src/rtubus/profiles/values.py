"""The vocabulary of values: readings, qualities, tables, data types and codings."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from fractions import Fraction
from typing import Protocol, TypeAlias

Value: TypeAlias = int | float | bool | str
Raw: TypeAlias = int | tuple[int, ...]
"""An integer, signed where its type is. For floats, text and bits that spell no number (a BCD
digit above 9), the registers as they came."""


class Quality(StrEnum):
    """Whether a reading has a value (`GOOD`), or why it has none."""

    GOOD = "good"
    UNDERRANGE = "underrange"
    OVERRANGE = "overrange"
    OVERFLOW = "overflow"
    UNAVAILABLE = "unavailable"
    OFFLINE = "offline"
    ERROR = "error"


@dataclass(slots=True)  # not frozen, which would make each cost five times as much to build
class Reading:
    """One value of one point. `value` is None unless `quality` is good.

    `point` is the name as it was asked for, and `raw` the register's content if it was read.
    `time` is when the reply began, in seconds since the epoch (on a simulated line, loop time).
    """

    bus: str
    device: str
    point: str
    value: Value | None
    quality: Quality
    raw: Raw | None
    time: float


Decoded: TypeAlias = tuple[Value | None, Quality, Raw]


class Decoder(Protocol):
    def __call__(
        self, words: Sequence[int], offset: int = 0, scale: int | None = None
    ) -> Decoded: ...


class Table(StrEnum):
    """The four Modbus address spaces."""

    HOLDING = "holding"
    INPUT = "input"
    COIL = "coil"
    DISCRETE = "discrete"

    @property
    def read_function(self) -> int:
        """The function code that reads this table."""
        return _READ_FUNCTIONS[self]


ONE_BIT = (Table.COIL, Table.DISCRETE)
_READ_FUNCTIONS = {Table.HOLDING: 3, Table.INPUT: 4, Table.COIL: 1, Table.DISCRETE: 2}


class DataType(StrEnum):
    """How a point is laid out in its registers."""

    INT16 = "int16"
    UINT16 = "uint16"
    INT32 = "int32"
    UINT32 = "uint32"
    INT48 = "int48"
    UINT48 = "uint48"
    INT64 = "int64"
    UINT64 = "uint64"
    BCD16 = "bcd16"
    BCD32 = "bcd32"
    FLOAT16 = "float16"
    FLOAT32 = "float32"
    FLOAT64 = "float64"
    TEXT = "text"
    BOOL = "bool"

    def __init__(self, name: str) -> None:
        self.family = name.rstrip("0123456789")
        """The name without its size: int, uint, bcd, float, text or bool."""
        self.is_integer = self.family not in ("float", "text")
        """Whether the raw value is one integer."""
        self.width = int(name.removeprefix(self.family) or 16) // 16
        """The registers that one value takes. Text takes any number of them."""

    @property
    def limits(self) -> tuple[int, int]:
        """The lowest and highest raw value of an integer type."""
        return self.limits_in(16 * self.width)

    def limits_in(self, size: int) -> tuple[int, int]:
        """The same, when it has only `size` bits."""
        if self.family == "int":
            return -(1 << size - 1), (1 << size - 1) - 1
        if self.family == "bcd":
            return 0, (1 << size % 4) * 10 ** (size // 4) - 1
        return 0, 1 if self.family == "bool" else (1 << size) - 1


class Kind(StrEnum):
    """What a point's value is in Python."""

    NUMBER = "number"
    """An int, or a float where it has decimals."""
    ENUM = "enum"
    """The code's name, or the int for a code without one."""
    BITS = "bits"
    """The int mask."""
    BOOL = "bool"
    TIME = "time"
    """Text such as "01:30", from the raw value 130."""
    TEXT = "text"


@dataclass(frozen=True, slots=True, kw_only=True)
class Coding:
    """One way to turn a raw value into a value. A number is `raw * step + offset`."""

    kind: Kind = Kind.NUMBER
    step: Fraction = Fraction(1)
    offset: Fraction = Fraction(0)
    unit: str = ""
    """For a time, "hh.mm" or "mm.ss" when it is known which."""
    enum: Mapping[int, str] = field(default_factory=dict)
    """Code to name. A name such as "Pt1/Ptc" marks a code whose meaning depends on the hardware."""
    bits: Mapping[int, str] = field(default_factory=dict)
    """Bit number to name."""

    @property
    def decimals(self) -> int:
        """The decimal places that show every value in full; for a step such as 1/3, nearly."""
        divisor = math.lcm(self.step.denominator, self.offset.denominator)
        if pow(10, 200, divisor):
            return next(n for n in range(200) if abs(self.step) * 10**n >= 100)
        return next((n for n in range(20) if not 10**n % divisor), 20)


def time_text(raw: int) -> str:
    """Show the raw time 130 as "01:30"."""
    return f"{raw // 100:02}:{raw % 100:02}"


def is_time(raw: int) -> bool:
    """Tell whether `raw` can be an hh.mm or mm.ss time, as 175 cannot."""
    return raw >= 0 and raw % 100 < 60
