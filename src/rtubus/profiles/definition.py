"""What a profile says of a point. decoding.py and encoding.py work from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

from rtubus.profiles.layout import Layout
from rtubus.profiles.values import Coding, Kind, Quality, Raw, Table, is_time

NO_CONTEXT: Mapping[str, int] = MappingProxyType({})


class Bound(NamedTuple):
    """A limit that another point sets: its raw value plus `offset`."""

    point: str
    offset: int = 0


class Unlock(NamedTuple):
    """A write of holding registers that must be the unit's request just before another write."""

    address: int
    words: tuple[int, ...]
    function: int


class PackedField(NamedTuple):
    """`size` bits of a register, from bit `shift` up, that hold the same value as `point`."""

    point: str
    shift: int
    size: int
    minimum: int
    maximum: int

    def extract(self, word: int) -> int:
        """Return this field's part of `word`."""
        return word >> self.shift & (1 << self.size) - 1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Definition(Layout):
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
    parent: str | None = None
    """For a named bit, the name of the point that it is a bit of."""
    whole: "Definition | None" = None
    """That point, if it has `faults`: while it shows one, its bits have no value either."""

    command: bool = False
    """Writing starts an action, so it is never merged, repeated or restored."""
    stored: bool = False
    """A parameter in non-volatile memory, and so part of a backup."""
    dangerous: bool = False
    """Writing needs `force`. A restore leaves it out."""
    clears_on_read: bool = False
    """Reading changes it, so it is read only when it is named, and only once."""
    write_function: int | None = None
    """6 or 16, if it must be written with that function and no other."""
    block: range | None = None
    """The holding registers, its own among them, that can only be written all in one frame."""
    unlock: Unlock | None = None

    coding: Coding = field(default_factory=Coding)
    """The coding; where `selector` chooses among `codings`, what they have in common."""
    selector: str | None = None
    """The point whose raw value chooses the coding: dP, an exponent, or the unit of a time."""
    codings: Mapping[int, Coding] = field(default_factory=dict)
    """The coding for each raw value that `selector` can have."""
    by_exponent: bool = False
    """`selector` is an exponent, which the device may change by itself at any moment."""
    unit_by: tuple[str, ...] = ()
    """The points whose settings decide the unit: see `Profile.unit_of`."""
    units: Mapping[str, str] = field(default_factory=dict)
    """For such a setting, the unit that each of its choices gives to other points."""
    meanings: Mapping[int, str] = field(default_factory=dict)
    """Plain words for raw values. They explain a value and do not replace it."""
    alarms: Mapping[int, str] = field(default_factory=dict)
    """The alarm that each of these bits, or each of these codes, stands for."""
    alarm: str = ""
    """The alarm that any other value but 0 stands for."""

    minimum: int | float | None = None
    """The lowest raw value that may be written, special values apart. None if not stated."""
    maximum: int | float | None = None
    exact_range: tuple[Fraction, Fraction] | None = None
    """The stated ends in raw counts, where they lie between whole ones."""
    at_least: Bound | None = None
    at_most: Bound | None = None
    specials: Mapping[int, str] = field(default_factory=dict)
    """Raw values that stand for a word, such as "off". They are legal whatever the range."""
    faults: Mapping[Raw, Quality] = field(default_factory=dict)
    """Raw values that stand for a failed measurement."""
    packs: tuple[PackedField, ...] = ()
    """Other points that this register repeats, side by side."""

    def __repr__(self) -> str:
        return f"<Point {self.name}>"

    @cached_property
    def scaled_by(self) -> str | None:
        """The point whose raw value `decode` needs."""
        # A time reads "01:30" in either unit, so its selector matters only for writing.
        only_times = all(coding.kind is Kind.TIME for coding in self.codings.values())
        return None if only_times else self.selector

    @cached_property
    def requires(self) -> tuple[str, ...]:
        """The points whose fresh raw values `encode` needs."""
        selector = (self.selector,) if self.selector else ()
        return tuple(dict.fromkeys(selector + self.bounded_by))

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
        low, high = self.raw_limits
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
            return raw not in self.faults and self._are_legal(raw)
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

    def _are_legal(self, words: tuple[int, ...]) -> bool:
        if self.kind is Kind.TEXT:
            return self.unpack_text(words).isprintable()
        if self.type.is_integer or not math.isfinite(number := self.unpack_float(words)):
            return False
        if number in self.specials:
            return True
        if self.minimum is not None and self.maximum is not None:
            return self.minimum <= number <= self.maximum
        return self.kind is not Kind.ENUM or number in self.enum

    def meaning(self, raw: Raw | None) -> str:
        """Return plain words for a raw value, or "" if the profile has none."""
        code = self._code(raw) if self.meanings else None
        return "" if code is None else self.meanings.get(code, "")

    def active_alarms(self, raw: Raw | None) -> tuple[str, ...]:
        """Return the alarms that a raw value shows, in an operator's words."""
        code = self._code(raw) if self.alarm or self.alarms else None
        if code is None:
            return ()
        if self.kind is Kind.BITS and self.alarms:
            return tuple(alarm for bit, alarm in self.alarms.items() if code >> bit & 1)
        if code in self.alarms:
            return (self.alarms[code],)
        if not code or not self.alarm:
            return ()
        if self.kind is Kind.BOOL:
            return (self.alarm,)
        return (f"{self.alarm}: {self.meanings.get(code) or self.enum.get(code, code)}",)

    def _code(self, raw: Raw | None) -> int | None:
        if raw in self.faults:
            return None
        if not isinstance(raw, tuple):
            return raw
        is_code = self.type.family == "float" and self.unpack_float(raw).is_integer()
        return int(self.unpack_float(raw)) if is_code else None

    def fault_words(self, quality: Quality) -> tuple[int, ...] | None:
        """Return the words that stand for `quality`, or None if the point has no code for it."""
        return next((self.to_words(r) for r, q in self.faults.items() if q == quality), None)
