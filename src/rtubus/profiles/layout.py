"""How a raw value lies in its registers: word order, fields, signs, BCD, floats and text."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from rtubus.profiles.values import DataType, Raw

# For each width: the format, and the digits that may be needed to tell two values apart.
_FLOATS = {
    1: (struct.Struct(">e"), (".3g", ".4g", ".5g")),
    2: (struct.Struct(">f"), (".6g", ".7g", ".8g", ".9g")),
    4: (struct.Struct(">d"), ()),
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Layout:
    """A point's *words* are its registers as they are sent. Its *pattern* is its own bits among
    them, in order, as an unsigned number. Its *raw* value is the number that the pattern spells."""

    type: DataType = DataType.INT16
    width: int = 1
    """The registers that it takes."""
    low_word_first: bool = False
    low_byte_first: bool = False
    characters: int = 2
    """For text, the characters in each register."""
    field: range | None = None
    """The bits that it takes, if not all. The others may belong to other points."""
    magnitude: bool = False
    """The top bit is the sign, and the others are the size."""
    bit: int | None = None
    """Set when the point is one named bit of another. Its raw value is then 0 or 1."""

    @property
    def size(self) -> int:
        """The bits in the pattern."""
        return len(self.field) if self.field else 16 * self.width

    @cached_property
    def raw_limits(self) -> tuple[int, int]:
        """The lowest and highest raw value that an integer point can hold."""
        if not self.magnitude:
            return self.type.limits_in(self.size)
        unsigned = self.type if self.type.family == "bcd" else DataType.UINT64
        largest = unsigned.limits_in(self.size - 1)[1]
        return -largest, largest

    @cached_property
    def mask(self) -> tuple[int, ...] | None:
        """For a bit or a field, its place in each word. None if it takes whole registers."""
        if self.bit is not None:
            return self.from_pattern(1 << self.bit)
        return self.from_pattern((1 << self.size) - 1) if self.field else None

    def merge(self, held: Sequence[int], encoded: Sequence[int]) -> tuple[int, ...]:
        """Return the words that the device holds, with this point's bits changed to `encoded`."""
        if self.mask is None:
            return tuple(encoded)
        if self.bit is not None:
            encoded = self.mask if any(encoded) else [0] * self.width
        return tuple(h & ~m | e & m for h, e, m in zip(held, encoded, self.mask, strict=True))

    @cached_property
    def _words(self) -> struct.Struct:
        return struct.Struct(f"{'<' if self.low_byte_first else '>'}{self.width}H")

    def to_bytes(self, words: Sequence[int]) -> bytes:
        """Put the point's registers in order, most significant byte first."""
        return self._words.pack(*(words[::-1] if self.low_word_first else words))

    def from_bytes(self, data: bytes) -> tuple[int, ...]:
        """Undo `to_bytes`."""
        words = self._words.unpack(data)
        return words[::-1] if self.low_word_first else words

    def to_pattern(self, words: Sequence[int]) -> int:
        whole = int.from_bytes(self.to_bytes(words))
        return whole >> self.field.start & (1 << len(self.field)) - 1 if self.field else whole

    def from_pattern(self, pattern: int) -> tuple[int, ...]:
        """Undo `to_pattern`. Bits outside a field are 0."""
        whole = pattern % (1 << self.size) << (self.field.start if self.field else 0)
        return self.from_bytes(whole.to_bytes(2 * self.width))

    def raw_of(self, pattern: int) -> Raw:
        """Return the integer that a pattern spells. Where none would give the same pattern back,
        as with a float, a BCD digit above 9 or minus zero, return its words."""
        family, top = self.type.family, 1 << self.size - 1
        negative = pattern >= top and (self.magnitude or family == "int")
        if negative and not self.magnitude:
            return pattern - 2 * top
        number = pattern - top if negative else pattern
        no_digits = family == "bcd" and not f"{number:x}".isdecimal()
        if no_digits or not self.type.is_integer or (negative and not number):
            return self.from_pattern(pattern)
        number = int(f"{number:x}") if family == "bcd" else number
        return -number if negative else number

    def to_words(self, raw: Raw) -> tuple[int, ...]:
        """Return the unsigned words of a raw value, without checking that it is legal."""
        if isinstance(raw, tuple):
            return raw
        pattern = abs(raw) if self.magnitude else raw
        if self.type.family == "bcd":
            pattern = int(str(pattern), 16)
        if self.magnitude and raw < 0:
            pattern |= 1 << self.size - 1
        return self.from_pattern(pattern)

    def unpack_float(self, words: Sequence[int]) -> float:
        """Return the unscaled number: the 230.1 that was meant, rather than 230.10000610351562."""
        data, (layout, precisions) = self.to_bytes(words), _FLOATS[self.width]
        exact: float = layout.unpack(data)[0]
        if exact.is_integer() and abs(exact) < 1e6:
            return exact  # As a float16, 65504 is no worse than 65500, which has the same pattern.
        for digits in precisions:
            short = float(format(exact, digits))
            if abs(short) <= 3.4028235e38 and layout.pack(short) == data:
                return short
        return exact

    def pack_float(self, number: float) -> tuple[int, ...]:
        """Return the words of the nearest float. Raises `OverflowError` if it is too large."""
        return self.from_bytes(_FLOATS[self.width][0].pack(float(number)))

    def unpack_text(self, words: Sequence[int]) -> str:
        data = self.to_bytes(words)
        data = data.replace(b"\0", b"") if self.characters == 1 else data.partition(b"\0")[0]
        return data.decode("latin-1").rstrip(" ")

    def pack_text(self, text: str) -> tuple[int, ...]:
        """Return the words of Latin-1 text that fits."""
        data = text.encode("utf-16-be" if self.characters == 1 else "latin-1")
        return self.from_bytes(data.ljust(2 * self.width, b"\0"))
