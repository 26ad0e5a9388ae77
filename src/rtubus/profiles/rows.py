"""Turning one row of a profile file into a `Point`."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

from rtubus.profiles import codings
from rtubus.profiles.codes import alarms_of, faults_of
from rtubus.profiles.definition import Bound, PackedField, Unlock
from rtubus.profiles.expansion import Expansion, Mistake, Row
from rtubus.profiles.layout import Layout
from rtubus.profiles.point import Point
from rtubus.profiles.row_checks import check_codes, check_keys, check_places
from rtubus.profiles.schema import PointEntry, ProfileFile
from rtubus.profiles.values import ONE_BIT, Coding, DataType, Kind, Table

_AS_GIVEN = {"name", "description", "table", "units", "meanings", "specials"}
_AS_GIVEN |= {"command", "stored", "dangerous", "clears_on_read"}
_BOOL = Coding(kind=Kind.BOOL)
_layout = functools.lru_cache(maxsize=256)(Layout)


class PointMaker:
    """Makes the points of one profile's rows. `blocks` has the block that an address is in."""

    def __init__(
        self, file: ProfileFile, expansion: Expansion, blocks: Mapping[int, range]
    ) -> None:
        self._file = file
        self._expansion = expansion
        self.write_function = file.write_function or (6 if 6 in file.functions else 16)
        self._blocks = blocks
        self._cases: dict[object, codings.Codings] = {}
        self._powers: dict[str, dict[int, int]] = {}

    def points(self, row: Row, *, check: bool) -> Iterator[Point]:
        """Yield the row's point, then a point for each of its named bits."""
        entry, layout = row.entry, self._layout(row.entry)
        if check:
            check_keys(entry, layout)
            check_places(row, layout)
        selector, (coding, by_raw) = self._codings(row, layout)
        given = entry.given
        keys = {key: given[key] for key in given.keys() & _AS_GIVEN} | _fields_of(layout)
        keys["other_names"] = tuple(entry.other_names)
        keys["addresses"] = tuple([address for address, access in row.places if "r" in access])
        keys["coding"] = coding
        if selector:
            keys.update(selector=selector, codings=by_raw, by_exponent=bool(entry.exponent))
        if entry.unit_by:
            keys["unit_by"] = self._unit_by(row)
        if entry.faults:
            keys["faults"] = faults_of(entry, layout)
        if entry.packs:
            keys["packs"] = self._packs(row)
        if entry.alarm:
            keys |= alarms_of(entry, coding)
        keys |= codings.range_of(entry, layout, coding)
        if entry.at_least or entry.at_most:
            keys |= self._bounds(row, coding)
        if written := tuple([address for address, access in row.places if "w" in access]):
            keys |= self._writing(entry, written)
        point = Point(**keys)
        if check:
            check_codes(point, layout)
        yield point
        if point.addresses:
            yield from (_bit_point(point, bit, name) for bit, name in coding.bits.items())

    def _layout(self, entry: PointEntry) -> Layout:
        data_type = entry.type or _default_type(entry)
        # A device's word order is about its numbers: text still runs from the first register.
        word_order = entry.word_order or ("big" if entry.registers else self._file.word_order)
        return _layout(
            type=data_type,
            width=entry.registers or data_type.width,
            low_word_first=word_order == "little",
            low_byte_first=entry.byte_order == "little",
            characters=entry.characters,
            field=range(entry.field[0], entry.field[1] + 1) if entry.field else None,
            magnitude=entry.sign is not None,
        )

    def _partner(self, row: Row, key: str, name: str) -> PointEntry:
        """The point that `key` names, which is read whenever the row's point needs it."""
        other = self._expansion.find(name, row.document, (*row.entry.where, key))
        if other is None:
            return row.entry
        other_type = other.entry.type or _default_type(other.entry)
        if other is row or not other_type.is_integer or other_type.width > 2:
            raise Mistake(key, f"{name} must be another point, and an integer of up to 32 bits")
        if not any("r" in access for _, access in other.places):
            raise Mistake(key, f"{name} must be readable")
        if other.entry.clears_on_read:
            raise Mistake(key, f"{name} clears when it is read, so nothing can depend on it")
        return other.entry

    def _codings(self, row: Row, layout: Layout) -> tuple[str | None, codings.Codings]:
        entry = row.entry
        if (key := codings.selector_key(entry)) is None:
            return None, (codings.coding_of(entry, layout.type), {})
        source = self._partner(row, key, getattr(entry, key))
        if key == "decimals":
            return source.name, codings.by_decimals(entry, source)
        if key == "selector":
            if (same := (tuple(entry.cases), entry.unit)) not in self._cases:
                self._cases[same] = codings.by_cases(entry)
            return source.name, self._cases[same]
        if source.name not in self._powers and source is not entry:
            powers = codings.powers_of(source, self._layout(source))
            unusable = {*faults_of(source, self._layout(source)), *source.specials}
            self._powers[source.name] = {r: n for r, n in powers.items() if r not in unusable}
        return source.name, codings.by_exponent(entry, self._powers.get(source.name, {}))

    def _unit_by(self, row: Row) -> tuple[str, ...]:
        """The settings that give the unit, each after any point that selects its choices."""
        names = []
        for name in row.entry.unit_by:
            setting = self._partner(row, "unit_by", name)
            if setting.selector:
                names.append(self._partner(row, "unit_by", setting.selector).name)
            names.append(setting.name)
        return tuple(names)

    def _bounds(self, row: Row, coding: Coding) -> dict[str, Any]:
        entry, bounds = row.entry, {}
        for key, name, gap in (
            ("at_least", entry.at_least, entry.gap),
            ("at_most", entry.at_most, -entry.gap),
        ):
            if name is None:
                continue
            other = self._partner(row, key, name)
            fixed = not (codings.selector_key(entry) or codings.selector_key(other))
            if (fixed and _scale(other) != _scale(entry)) or other.exponent != entry.exponent:
                raise Mistake(key, f"{name} must have the same scale")
            if coding.step < 0:  # Bounds are in raw counts, which then run the other way.
                key, gap = "at_most" if key == "at_least" else "at_least", -gap
            bounds[key] = Bound(other.name, gap)
        return bounds

    def _packs(self, row: Row) -> tuple[PackedField, ...]:
        return tuple(
            PackedField(
                self._partner(row, "packs", part.point).name,
                part.bits[0],
                part.bits[1] - part.bits[0] + 1,
                *part.range,
            )
            for part in row.entry.packs
        )

    def _writing(self, entry: PointEntry, addresses: tuple[int, ...]) -> dict[str, Any]:
        holding = entry.table is Table.HOLDING
        if entry.write_function and not holding:
            raise Mistake("write_function", "only holding registers are written with 6 or 16")
        unlock = None
        if key := entry.unlock:
            function = key.function or (self.write_function if len(key.value) == 1 else 16)
            unlock = Unlock(key.address, tuple(key.value), function)
        block = self._blocks.get(addresses[0]) if holding else None
        return {
            "write_addresses": addresses,
            "write_function": entry.write_function,
            "unlock": unlock,
            "block": block,
        }


@functools.lru_cache(maxsize=256)
def _fields_of(layout: Layout) -> dict[str, Any]:
    return dataclasses.asdict(layout)


def _scale(entry: PointEntry) -> tuple[object, float]:
    keys = entry.replace(enum=None, bits=None, time=None)
    return codings.coding_of(keys).step, entry.offset


def _default_type(entry: PointEntry) -> DataType:
    if entry.table in ONE_BIT:
        return DataType.BOOL
    if entry.field and entry.field[1] > 15:
        return DataType.UINT32 if entry.field[1] < 32 else DataType.UINT64
    unsigned = entry.bits is not None or entry.packs or entry.field
    return DataType.UINT16 if unsigned else DataType.INT16


def _bit_point(parent: Point, bit: int, name: str) -> Point:
    words = parent.to_words(1 << bit)
    register = next(index for index, word in enumerate(words) if word)
    width, place = 1, words[register].bit_length() - 1
    if parent.faults:  # Only all of the parent's registers tell whether it shows a fault.
        width, place, register = parent.width, place + 16 * (parent.width - 1 - register), 0
    # Half of a wider value must not be written alone, and a bit is written by reading first.
    writable = parent.width == 1 and not parent.clears_on_read
    return Point(
        name=f"{parent.name}.{name}",
        other_names=tuple(f"{other}.{name}" for other in parent.other_names),
        description=f"Bit {bit} of {parent.name}",
        table=parent.table,
        addresses=tuple(address + register for address in parent.addresses),
        write_addresses=parent.write_addresses if writable else (),
        width=width,
        bit=place,
        parent=parent.name,
        whole=parent if parent.faults else None,
        command=parent.command,
        dangerous=parent.dangerous,
        clears_on_read=parent.clears_on_read,
        write_function=parent.write_function,
        block=parent.block,
        unlock=parent.unlock,
        type=DataType.BOOL,
        coding=_BOOL,
        alarm=parent.alarms.get(bit, parent.alarm),
    )
