"""What a profile says of a point. decoding.py and encoding.py work from it."""

import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType

from rtubus.profiles.values import Coding, DataType, Decoder, Kind, Quality, Raw, Table, is_time

NO_CONTEXT: Mapping[str, int] = MappingProxyType({})
_FLOAT32 = struct.Struct(">f")


@dataclass(frozen=True, slots=True)
class Bound:
    """A limit that another point sets: its raw value plus `offset`."""

    point: str
    offset: int = 0


@dataclass(frozen=True, slots=True)
class PackedField:
    """`size` bits of a register, from bit `shift` up, that hold the same value as `point`."""

    point: str
    shift: int
    size: int
    minimum: int
    maximum: int

    def extract(self, word: int) -> int:
        """Return this field's part of `word`."""
        return word >> self.shift & (1 << self.size) - 1


@dataclass(frozen=True, eq=False, repr=False, slots=True, kw_only=True)
class Definition:
    """One named value of a device: where it is, how it is coded and what may be written.

    Wherever a method takes a `context`, that maps the names in `requires` to their raw values.
    A bound that is absent from it is not checked.
    """

    name: str
    other_names: tuple[str, ...] = ()
    """Names that `Profile.point` also takes, such as "setpoint" or "program1.soak2"."""
    description: str = ""
    table: Table = Table.HOLDING
    addresses: tuple[int, ...] = ()
    """Every address at which this value can be read in this coding. Empty if write-only."""
    write_addresses: tuple[int, ...] = ()
    """Every address at which it can be written. Empty if read-only."""
    width: int = 1
    """The registers that it takes."""
    bit: int | None = None
    """Set when the point is one bit of a register. Writing it takes a read-modify-write."""
    parent: str | None = None
    """For such a bit, the name of the bit field that it is part of."""

    command: bool = False
    """Writing starts an action, so it is never merged, repeated or restored."""
    stored: bool = False
    """A parameter in non-volatile memory, and so part of a backup."""
    dangerous: bool = False
    """Writing needs `force`. A restore leaves it out."""

    type: DataType = DataType.INT16
    low_word_first: bool = False
    low_byte_first: bool = False
    characters: int = 2
    """For text, the characters in each register."""
    coding: Coding = field(default_factory=Coding)
    """The coding; where `selector` chooses among `codings`, what they have in common."""
    selector: str | None = None
    """The point whose raw value chooses the coding: dP, or the unit of a time."""
    codings: Mapping[int, Coding] = field(default_factory=dict)
    """The coding for each raw value that `selector` can have."""

    minimum: int | float | None = None
    """The lowest raw value that may be written, special values apart. None if not stated."""
    maximum: int | float | None = None
    at_least: Bound | None = None
    at_most: Bound | None = None
    specials: Mapping[int, str] = field(default_factory=dict)
    """Raw values that stand for a word, such as "off". They are legal whatever the range."""
    faults: Mapping[int, Quality] = field(default_factory=dict)
    """Raw values that stand for a failed measurement."""
    packs: tuple[PackedField, ...] = ()
    """Other points that this register repeats, side by side."""

    scaled_by: str | None = field(init=False)
    """The point whose raw value `decode` needs."""
    requires: tuple[str, ...] = field(init=False)
    """The one-register points whose fresh raw values `encode` needs."""
    decode: Decoder = field(init=False)
    """`decode(words, offset=0, scale=None)` gives (value, quality, raw) and does not raise.

    `words` are unsigned, with the point's first register at `offset`. `scale` is the raw value of
    `scaled_by`. The value is None unless the quality is good.
    """

    def __repr__(self) -> str:
        return f"<Point {self.name}>"

    @property
    def readable(self) -> bool:
        return bool(self.addresses)

    @property
    def writable(self) -> bool:
        return bool(self.write_addresses)

    @property
    def write_address(self) -> int | None:
        """Where to write it, or None if it is read-only."""
        return self.write_addresses[0] if self.write_addresses else None

    @property
    def kind(self) -> Kind:
        return self.coding.kind

    @property
    def unit(self) -> str:
        """The engineering unit, or "" if there is none or the device's settings decide it."""
        return self.coding.unit

    @property
    def decimals(self) -> int | None:
        """The fixed number of decimals, or None if it follows `scaled_by`."""
        return None if self.scaled_by else self.coding.decimals

    @property
    def enum(self) -> Mapping[int, str]:
        return self.coding.enum

    @property
    def bits(self) -> Mapping[int, str]:
        return self.coding.bits

    @property
    def bounded_by(self) -> tuple[str, ...]:
        """The points that limit this one's range."""
        return tuple(bound.point for bound in (self.at_least, self.at_most) if bound)

    def coding_in(self, context: Mapping[str, int]) -> Coding:
        """Return the coding that `context` selects, or else `coding`."""
        if self.selector is not None and self.selector in context:
            return self.codings.get(context[self.selector], self.coding)
        return self.coding

    def limits(self, context: Mapping[str, int] = NO_CONTEXT) -> tuple[int, int]:
        """Return the lowest and highest raw value of an integer point, special values apart."""
        low, high = self.type.limits
        if self.minimum is not None and self.maximum is not None:
            low, high = int(self.minimum), int(self.maximum)
        elif codes := self.coding_in(context).enum:
            low, high = min(codes), max(codes)
        if self.at_least and self.at_least.point in context:
            low = max(low, context[self.at_least.point] + self.at_least.offset)
        if self.at_most and self.at_most.point in context:
            high = min(high, context[self.at_most.point] + self.at_most.offset)
        return low, high

    def is_legal(self, raw: Raw, context: Mapping[str, int] = NO_CONTEXT) -> bool:
        """Tell whether the device should accept the raw value `raw`."""
        if isinstance(raw, tuple):
            value, _, _ = self.decode(raw)
            if isinstance(value, float) and self.minimum is not None and self.maximum is not None:
                return self.minimum <= self.unpack_float(raw) <= self.maximum
            return value is not None
        if raw in self.specials:
            return True
        low, high = self.limits(context)
        if not low <= raw <= high or raw in self.faults:
            return False
        coding = self.coding_in(context)
        if coding.kind is Kind.TIME:
            return is_time(raw)
        if coding.kind is Kind.ENUM and self.minimum is None:
            return raw in coding.enum
        return all(part.minimum <= part.extract(raw) <= part.maximum for part in self.packs)

    def to_raw(self, words: Sequence[int], offset: int = 0) -> Raw:
        """Return the raw value of the point whose first register is at `offset`."""
        return self.decode(words, offset)[2]

    def to_words(self, raw: Raw) -> tuple[int, ...]:
        """Return the unsigned words of a raw value, without checking that it is legal."""
        if isinstance(raw, tuple):
            return raw
        return self.from_bytes((raw % (1 << 16 * self.width)).to_bytes(2 * self.width))

    def to_bytes(self, words: Sequence[int]) -> bytes:
        """Put the point's registers in order, most significant byte first."""
        ordered = reversed(words) if self.low_word_first else words
        return struct.pack(f"{'<' if self.low_byte_first else '>'}{self.width}H", *ordered)

    def from_bytes(self, data: bytes) -> tuple[int, ...]:
        """Undo `to_bytes`."""
        words = struct.unpack(f"{'<' if self.low_byte_first else '>'}{self.width}H", data)
        return words[::-1] if self.low_word_first else words

    def unpack_float(self, words: Sequence[int]) -> float:
        """Return the unscaled number in a float point's registers."""
        data = self.to_bytes(words)
        if self.type is DataType.FLOAT64:
            return float(struct.unpack(">d", data)[0])
        return shortest_float32(data)


def shortest_float32(data: bytes) -> float:
    """Unpack a 32-bit float as the 230.1 that was meant, rather than 230.10000610351562."""
    exact: float = _FLOAT32.unpack(data)[0]
    if abs(exact) < 3.4e38:  # Rounding the very largest floats would overflow.
        for digits in (6, 7, 8, 9):
            if _FLOAT32.pack(short := float(f"{exact:.{digits}g}")) == data:
                return short
    return exact
