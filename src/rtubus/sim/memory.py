"""A controller's registers, by point and by name."""

import dataclasses
from collections.abc import Iterable, Sequence

from rtubus.profiles import Point, Profile, Quality, Raw, Value
from rtubus.sim.cells import cells_of


class Memory:
    """The words that a controller holds. Nothing here is checked against a range.

    The methods that take a name pass over points that the profile lacks, so that one behaviour
    serves every family that has part of it.
    """

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self.cells = cells_of(profile)
        self.words = [0] * self.cells.size

    def __contains__(self, name: str) -> bool:
        return name in self.cells.named

    def held(self, point: Point) -> list[int]:
        """The point's registers, with any other fields that they hold."""
        return [self.words[cell] for cell in self.cells.of[point]]

    def load(self, point: Point) -> Raw:
        return point.to_raw(self.held(point))

    def store(self, point: Point, words: Sequence[int]) -> None:
        if point.mask is not None:
            words = point.merge(self.held(point), words)
        for cell, word in zip(self.cells.of[point], words, strict=True):
            self.words[cell] = word
        for part in point.packs:
            self.put(part.point, part.extract(words[0]))
        for packed in self.cells.packed_in.get(point, ()):
            self._pack(packed)

    def context(self, names: Iterable[str]) -> dict[str, int]:
        return {name: self.get(name) for name in names}

    def value(self, point: Point) -> Value | Quality:
        scale = self.get(point.scaled_by) if point.scaled_by else None
        value, quality, _ = point.decode(self.held(point), 0, scale)
        return quality if value is None else value

    def encode(self, point: Point, value: object) -> tuple[int, ...]:
        """The words for a value or a fault, whether or not a master could write it."""
        for raw, quality in point.faults.items():
            if quality == value:
                return point.to_words(raw)
        writable = point if point.writable else dataclasses.replace(point, write_addresses=(0,))
        return writable.encode(value, self.context([point.selector] if point.selector else []))

    def get(self, name: str) -> int:
        """The raw value, or 0 where there is no such point or its words spell no number."""
        point = self.cells.named.get(name)
        raw = 0 if point is None else self.load(point)
        return raw if isinstance(raw, int) else 0

    def put(self, name: str, raw: int) -> None:
        if point := self.cells.named.get(name):
            self.store(point, point.to_words(int(raw)))

    def choice(self, name: str) -> str:
        """The name of an enum's present code, or ""."""
        return self.cells.named[name].enum.get(self.get(name), "") if name in self else ""

    def choose(self, name: str, *choices: str) -> None:
        """Set an enum to whichever of `choices` it has."""
        for code, choice in self.cells.named[name].enum.items() if name in self else ():
            if choice in choices:
                self.put(name, code)

    def flag(self, name: str, bit_name: str, on: bool) -> None:
        for bit, each in self.cells.named[name].bits.items() if name in self else ():
            if each == bit_name:
                self.put(name, self.get(name) & ~(1 << bit) | on << bit)

    def _pack(self, packed: Point) -> None:
        parts = (self.get(part.point) % (1 << part.size) << part.shift for part in packed.packs)
        self.words[self.cells.of[packed][0]] = sum(parts)
