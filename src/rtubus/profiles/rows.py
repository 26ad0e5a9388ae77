"""Turning one row of a profile file into a `Point`, checking that its keys agree."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

from rtubus.profiles import codings
from rtubus.profiles.codes import alarms_of, faults_of
from rtubus.profiles.definition import Bound, PackedField, Unlock
from rtubus.profiles.expansion import Expansion, Mistake, Row
from rtubus.profiles.layout import Layout
from rtubus.profiles.point import Point
from rtubus.profiles.schema import PointEntry, ProfileFile
from rtubus.profiles.values import Coding, DataType, Kind, Table

_ONE_BIT = (Table.COIL, Table.DISCRETE)
_INTEGER_KEYS = {"bits", "time", "at_least", "at_most", "selector", "packs", "sign"}
_NUMBER_KEYS = {"decimals", "scale", "offset", "range", "raw_range", "exponent", "enum", "specials"}
_BARRED = {
    "float": _INTEGER_KEYS | {"field"},
    "bool": _INTEGER_KEYS | _NUMBER_KEYS,
    "text": _INTEGER_KEYS | _NUMBER_KEYS | {"field", "meanings"},
    "bcd": {"bits", "packs"},
}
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

    def points(self, row: Row) -> Iterator[Point]:
        """Yield the row's point, then a point for each of its named bits."""
        entry, layout = row.entry, self._layout(row.entry)
        _check_keys(entry, layout)
        _check_places(row, layout)
        selector, (coding, by_raw) = self._codings(row, layout)
        write_addresses = tuple([address for address, access in row.places if "w" in access])
        point = Point(
            name=entry.name,
            other_names=tuple(entry.other_names),
            description=entry.description,
            table=entry.table,
            addresses=tuple([address for address, access in row.places if "r" in access]),
            write_addresses=write_addresses,
            command=entry.command,
            stored=entry.stored,
            dangerous=entry.dangerous,
            clears_on_read=entry.clears_on_read,
            type=layout.type,
            width=layout.width,
            low_word_first=layout.low_word_first,
            low_byte_first=layout.low_byte_first,
            characters=layout.characters,
            field=layout.field,
            magnitude=layout.magnitude,
            coding=coding,
            selector=selector,
            codings=by_raw,
            by_exponent=bool(entry.exponent),
            unit_by=self._unit_by(row) if entry.unit_by else (),
            units=entry.units,
            meanings=entry.meanings,
            specials=entry.specials,
            faults=faults_of(entry, layout),
            packs=self._packs(row) if entry.packs else (),
            **alarms_of(entry, coding),
            **codings.range_of(entry, layout, coding),
            **self._bounds(row, coding),
            **(self._writing(entry, write_addresses[0]) if write_addresses else {}),
        )
        _check_codes(point, layout)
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

    def _writing(self, entry: PointEntry, address: int) -> dict[str, Any]:
        holding = entry.table is Table.HOLDING
        if entry.write_function and not holding:
            raise Mistake("write_function", "only holding registers are written with 6 or 16")
        unlock = None
        if key := entry.unlock:
            function = key.function or (self.write_function if len(key.value) == 1 else 16)
            unlock = Unlock(key.address, tuple(key.value), function)
        block = self._blocks.get(address) if holding else None
        return {"write_function": entry.write_function, "unlock": unlock, "block": block}


def _scale(entry: PointEntry) -> tuple[object, float]:
    keys = entry.replace(enum=None, bits=None, time=None)
    return codings.coding_of(keys).step, entry.offset


def _default_type(entry: PointEntry) -> DataType:
    if entry.table in _ONE_BIT:
        return DataType.BOOL
    if entry.field and entry.field[1] > 15:
        return DataType.UINT32 if entry.field[1] < 32 else DataType.UINT64
    unsigned = entry.bits is not None or entry.packs or entry.field
    return DataType.UINT16 if unsigned else DataType.INT16


def _check_keys(entry: PointEntry, layout: Layout) -> None:
    data_type, given = layout.type, entry.given
    if entry.table in _ONE_BIT and (data_type is not DataType.BOOL or entry.field):
        raise Mistake("type", f"a point in the {entry.table} table is a bool")
    if (data_type is DataType.TEXT) != (entry.registers is not None):
        raise Mistake("registers", "text needs `registers`, and other types have their own size")
    barred = _BARRED.get(data_type.family, ())
    for key in given if barred else ():
        if key in barred and given[key]:
            raise Mistake(key, f"a point of type {data_type} cannot have `{key}`")
    if isinstance(entry.decimals, str) and (entry.exponent or not data_type.is_integer):
        raise Mistake("decimals", "on a float, or beside `exponent`, it must be a number")
    if layout.field and layout.field.stop > 16 * layout.width:
        raise Mistake("field", f"a {data_type} has no bit {layout.field[-1]}")
    if layout.magnitude and layout.size < 2:
        raise Mistake("sign", "a sign needs at least one more bit beside it")
    if entry.packs and (layout.field or layout.magnitude):
        raise Mistake("packs", "it describes a whole register, with no `field` or `sign`")
    if entry.bits is not None and data_type.is_integer and layout.raw_limits[0] < 0:
        raise Mistake("type", "a bit field needs an unsigned type")
    if bool(entry.selector) != bool(entry.cases):
        raise Mistake("selector", "`selector` and `cases` go together")
    if entry.selector and any(key in given for key in (*codings.CODING_KEYS, "exponent")):
        raise Mistake("selector", "with a selector, the coding goes in `cases`")
    if entry.range and entry.raw_range:
        raise Mistake("range", "give `range` or `raw_range`, not both")
    if entry.range and codings.selector_key(entry):
        raise Mistake("range", "its decimals can change, so give `raw_range` instead")
    if entry.command and entry.stored:
        raise Mistake("stored", "a command cannot be stored, or a restore would set it off")
    if entry.clears_on_read and entry.stored:
        raise Mistake("stored", "it clears when it is read, so a backup would empty it")


def _check_places(row: Row, layout: Layout) -> None:
    entry = row.entry
    if max(row.places)[0] + layout.width > 0x10000:
        raise Mistake("address", "it runs past the last address, 65535")
    accesses = "".join([access for _, access in row.places])
    if "w" in accesses and entry.table in (Table.INPUT, Table.DISCRETE):
        raise Mistake("access", f"the {entry.table} table cannot be written")
    if entry.stored and "r" not in accesses:
        raise Mistake("stored", "a point must be readable to be part of a backup")
    if layout.field and "w" in accesses and ("r" not in accesses or entry.clears_on_read):
        raise Mistake("field", "to keep the other bits, its register must be safe to read first")


def _check_codes(point: Point, layout: Layout) -> None:
    if point.type is DataType.TEXT:
        return
    # These are the whole numbers that a float holds exactly.
    exact = 2 ** {1: 11, 2: 24}.get(point.width, 53)
    low, high = layout.raw_limits if point.type.is_integer else (-exact, exact)
    ends = (point.minimum, point.maximum) if point.type.is_integer else ()
    enums = [each.enum for each in (point.coding, *point.codings.values()) if each.enum]
    for key, raws in (
        ("range", () if None in ends else ends),
        ("specials", point.specials),
        ("meanings", point.meanings),
        *(("enum", enum) for enum in enums),
    ):
        for raw in raws:
            if raw is not None and not low <= raw <= high:
                where = f"its field of {point.size} bits" if point.field else point.type
                raise Mistake(key, f"the raw value {raw} does not fit {where} ({low} to {high})")
    for bit in point.bits:
        if not 0 <= bit < point.size:
            raise Mistake("bits", f"it has no bit {bit}, only 0 to {point.size - 1}")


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
