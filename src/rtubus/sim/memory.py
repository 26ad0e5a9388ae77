"""A controller's registers, laid out from its profile. Aliases share one cell."""

import dataclasses
from collections.abc import Iterable, Sequence
from functools import lru_cache

from rtubus.profiles import Point, Profile, Quality, Raw, Table, Value


class Layout:
    """Which cell each address and each point leads to."""

    def __init__(self, profile: Profile) -> None:
        self.size = 1  # Cell 0 stays zero, for the reserved addresses.
        self.reads = {table: dict.fromkeys(profile.readable(table), 0) for table in Table}
        self.writes: dict[Table, dict[int, int]] = {table: {} for table in Table}
        self.first: dict[Point, int] = {}
        self.owner: dict[int, Point] = {}
        self.packed_in: dict[Point, list[Point]] = {}
        self.named: dict[str, Point] = {}
        for point in sorted(profile.points.values(), key=lambda point: point.bit is not None):
            self._place(point)
            for part in point.packs:
                self.packed_in.setdefault(profile.point(part.point), []).append(point)
            if point.type.is_integer:
                self.named |= dict.fromkeys((point.name, *point.other_names), point)

    def cells(self, point: Point) -> range:
        return range(self.first[point], self.first[point] + point.width)

    def _place(self, point: Point) -> None:
        reads, writes = self.reads[point.table], self.writes[point.table]
        shared = 0
        if point.bit is not None:
            shared = reads[point.addresses[0]] if point.addresses else 0
        self.first[point] = first = shared or self.size
        if not shared:
            self.size += point.width
        if point.bit is None:
            self.owner |= dict.fromkeys(self.cells(point), point)
        for cells, addresses in ((reads, point.addresses), (writes, point.write_addresses)):
            for address in addresses:
                cells.update({address + index: first + index for index in range(point.width)})


layout_of = lru_cache(maxsize=64)(Layout)


class Memory:
    """The words that a controller holds. Nothing here is checked against a range.

    The methods that take a name pass over points that the profile lacks, so that one behaviour
    serves every family that has part of it.
    """

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self.layout = layout_of(profile)
        self.words = [0] * self.layout.size

    def __contains__(self, name: str) -> bool:
        return name in self.layout.named

    def load(self, point: Point) -> Raw:
        return point.to_raw(self.words, self.layout.first[point])

    def store(self, point: Point, words: Sequence[int]) -> None:
        first = self.layout.first[point]
        if point.bit is not None:
            words = [self.words[first] & ~(1 << point.bit) | words[0] << point.bit]
        self.words[first : first + point.width] = words
        for part in point.packs:
            self.put(part.point, part.extract(words[0]))
        for packed in self.layout.packed_in.get(point, ()):
            self._pack(packed)

    def context(self, names: Iterable[str]) -> dict[str, int]:
        return {name: self.get(name) for name in names}

    def value(self, point: Point) -> Value | Quality:
        scale = self.get(point.scaled_by) if point.scaled_by else None
        value, quality, _ = point.decode(self.words, self.layout.first[point], scale)
        return quality if value is None else value

    def encode(self, point: Point, value: object) -> tuple[int, ...]:
        """The words for a value or a fault, whether or not a master could write it."""
        for raw, quality in point.faults.items():
            if quality == value:
                return point.to_words(raw)
        writable = point if point.writable else dataclasses.replace(point, write_addresses=(0,))
        return writable.encode(value, self.context([point.selector] if point.selector else []))

    def get(self, name: str) -> int:
        """The raw value, or 0."""
        point = self.layout.named.get(name)
        raw = 0 if point is None else self.load(point)
        assert isinstance(raw, int)
        return raw

    def put(self, name: str, raw: int) -> None:
        if point := self.layout.named.get(name):
            self.store(point, (raw & 0xFFFF,) if point.width == 1 else point.to_words(raw))

    def choice(self, name: str) -> str:
        """The name of an enum's present code, or ""."""
        return self.layout.named[name].enum.get(self.get(name), "") if name in self else ""

    def choose(self, name: str, *choices: str) -> None:
        """Set an enum to whichever of `choices` it has."""
        for code, choice in self.layout.named[name].enum.items() if name in self else ():
            if choice in choices:
                self.put(name, code)

    def flag(self, name: str, bit_name: str, on: bool) -> None:
        for bit, each in self.layout.named[name].bits.items() if name in self else ():
            if each == bit_name:
                self.put(name, self.get(name) & ~(1 << bit) | on << bit)

    def _pack(self, packed: Point) -> None:
        parts = (self.get(part.point) % (1 << part.size) << part.shift for part in packed.packs)
        self.words[self.layout.first[packed]] = sum(parts)
