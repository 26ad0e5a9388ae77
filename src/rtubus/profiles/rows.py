"""Turning one row of a profile file into a `Point`, checking that its keys agree."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from rtubus.profiles.definition import Bound, PackedField
from rtubus.profiles.expansion import Expansion, Row
from rtubus.profiles.point import Point
from rtubus.profiles.schema import CodingKeys, PointEntry
from rtubus.profiles.values import Coding, DataType, Kind, Quality, Table

_MAX_DECIMALS = 9
_ONE_BIT = (Table.COIL, Table.DISCRETE)
_CODING_KEYS = ("decimals", "scale", "enum", "bits", "time")
_INTEGER_KEYS = (
    *("enum", "bits", "time", "raw_range", "at_least", "at_most"),
    *("specials", "faults", "selector", "packs"),
)
_NUMBER_KEYS = ("decimals", "scale", "offset", "range")


class Mistake(Exception):
    """A row's keys do not agree. The arguments are the key to blame and the reason."""


def make_points(row: Row, expansion: Expansion, word_order: str) -> Iterator[Point]:
    """Yield the row's point, then a point for each of its named bits."""
    entry = row.entry
    data_type = _data_type(entry)
    _check_keys(entry, data_type)
    width = entry.registers or data_type.width
    _check_places(row, width)

    def partner(key: str, name: str) -> PointEntry:
        other = expansion.find(name, row.document, (*entry.where, key))
        if other is None:
            return entry
        other_type = _data_type(other.entry)
        if other is row or not other_type.is_integer or other_type.width > 1:
            raise Mistake(key, f"{name} must be another point, and an integer of one register")
        if not any("r" in access for _, access in other.places):
            raise Mistake(key, f"{name} must be readable")
        return other.entry

    selector = None
    codings: dict[int, Coding] = {}
    if isinstance(entry.decimals, str):
        selector = partner("decimals", entry.decimals)
        coding, codings = _by_decimals(entry, selector)
    elif entry.selector:
        selector = partner("selector", entry.selector)
        coding, codings = _by_cases(entry)
    else:
        coding = _coding(entry, data_type)

    def bound(key: str, name: str | None, gap: int) -> Bound | None:
        if name is None:
            return None
        other = partner(key, name)
        fixed = not (selector or other.selector or isinstance(other.decimals, str))
        if fixed and (_step(other), other.offset) != (_step(entry), entry.offset):
            raise Mistake(key, f"{name} must have the same scale")
        return Bound(other.name, gap)

    minimum, maximum = _raw_range(entry, data_type, coding)
    point = Point(
        name=entry.name,
        other_names=tuple(entry.other_names),
        description=entry.description,
        table=entry.table,
        addresses=tuple(address for address, access in row.places if "r" in access),
        write_addresses=tuple(address for address, access in row.places if "w" in access),
        width=width,
        command=entry.command,
        stored=entry.stored,
        dangerous=entry.dangerous,
        type=data_type,
        # A device's word order is about its numbers: text still runs from the first register.
        low_word_first=(entry.word_order or (word_order if not entry.registers else ""))
        == "little",
        low_byte_first=entry.byte_order == "little",
        characters=entry.characters,
        coding=coding,
        selector=selector.name if selector else None,
        codings=codings,
        minimum=minimum,
        maximum=maximum,
        at_least=bound("at_least", entry.at_least, entry.gap),
        at_most=bound("at_most", entry.at_most, -entry.gap),
        specials=entry.specials,
        faults={raw: Quality(quality) for raw, quality in entry.faults.items()},
        packs=tuple(
            PackedField(
                partner("packs", p.point).name, p.bits[0], p.bits[1] - p.bits[0] + 1, *p.range
            )
            for p in entry.packs
        ),
    )
    _check_codes(point)
    yield point
    if point.readable:
        yield from (_bit_point(point, bit, name) for bit, name in point.bits.items())


def _data_type(entry: PointEntry) -> DataType:
    if entry.type:
        return entry.type
    if entry.table in _ONE_BIT:
        return DataType.BOOL
    return DataType.UINT16 if entry.bits is not None or entry.packs else DataType.INT16


def _check_keys(entry: PointEntry, data_type: DataType) -> None:
    if entry.table in _ONE_BIT and data_type is not DataType.BOOL:
        raise Mistake("type", f"a point in the {entry.table} table is a bool")
    if (data_type is DataType.TEXT) != (entry.registers is not None):
        raise Mistake("registers", "text needs `registers`, and other types have their own size")
    barred: tuple[str, ...] = ()
    if data_type in (DataType.TEXT, DataType.BOOL):
        barred = _INTEGER_KEYS + _NUMBER_KEYS
    elif not data_type.is_integer:
        barred = _INTEGER_KEYS + ("decimals",) * isinstance(entry.decimals, str)
    for key in barred:
        if getattr(entry, key):
            raise Mistake(key, f"a point of type {data_type} cannot have `{key}`")
    if entry.bits is not None and data_type.limits[0] < 0:
        raise Mistake("type", "a bit field needs an unsigned type")
    if bool(entry.selector) != bool(entry.cases):
        raise Mistake("selector", "`selector` and `cases` go together")
    if entry.selector and any(getattr(entry, key) is not None for key in _CODING_KEYS):
        raise Mistake("selector", "with a selector, the coding goes in `cases`")
    if entry.range and entry.raw_range:
        raise Mistake("range", "give `range` or `raw_range`, not both")
    if entry.range and (entry.selector or isinstance(entry.decimals, str)):
        raise Mistake("range", "its decimals can change, so give `raw_range` instead")
    if entry.command and entry.stored:
        raise Mistake("stored", "a command cannot be stored, or a restore would set it off")


def _check_places(row: Row, width: int) -> None:
    if max(address for address, _ in row.places) + width > 0x10000:
        raise Mistake("address", "it runs past the last address, 65535")
    accesses = "".join(access for _, access in row.places)
    if "w" in accesses and row.entry.table in (Table.INPUT, Table.DISCRETE):
        raise Mistake("access", f"the {row.entry.table} table cannot be written")
    if row.entry.stored and "r" not in accesses:
        raise Mistake("stored", "a point must be readable to be part of a backup")


def _step(keys: CodingKeys) -> Fraction:
    if keys.scale is not None:
        if not 1e-18 <= keys.scale <= 1e18:
            raise Mistake("scale", "must be above zero, from 1e-18 to 1e18")
        return Fraction(repr(keys.scale))
    decimals = keys.decimals or 0
    if isinstance(decimals, str) or not 0 <= decimals <= _MAX_DECIMALS:
        raise Mistake("decimals", f"must be from 0 to {_MAX_DECIMALS}")
    return Fraction(1, 10**decimals)


def _coding(keys: CodingKeys, data_type: DataType = DataType.INT16) -> Coding:
    given = [key for key in _CODING_KEYS if getattr(keys, key) is not None]
    if len(given) > 1:
        raise Mistake(given[1], f"give `{given[0]}` or `{given[1]}`, not both")
    if data_type in (DataType.TEXT, DataType.BOOL):
        return Coding(kind=Kind(data_type.value))
    if keys.offset and (keys.enum or keys.bits is not None or keys.time):
        raise Mistake("offset", "only a number can have an offset")
    if abs(keys.offset) > 1e18:
        raise Mistake("offset", "it is too large")
    if keys.enum:
        return Coding(kind=Kind.ENUM, enum=keys.enum, unit=keys.unit)
    if keys.bits is not None:
        return Coding(kind=Kind.BITS, bits=keys.bits)
    if keys.time:
        unit = "" if keys.time == "either" else keys.time
        return Coding(kind=Kind.TIME, step=Fraction(1, 100), unit=unit)
    return Coding(step=_step(keys), offset=Fraction(repr(keys.offset)), unit=keys.unit)


def _by_decimals(entry: PointEntry, source: PointEntry) -> tuple[Coding, dict[int, Coding]]:
    coding = _coding(entry.model_copy(update={"decimals": 0}))
    low, high = source.raw_range or source.range or (0, 4)
    places = [n for n in range(_MAX_DECIMALS + 1) if low <= n <= high]
    if not places:
        raise Mistake("decimals", f"the range of {source.name} holds no number of decimals")
    return coding, {n: replace(coding, step=Fraction(1, 10**n)) for n in places}


def _by_cases(entry: PointEntry) -> tuple[Coding, dict[int, Coding]]:
    codings = {case.when: _coding(case) for case in entry.cases}
    if len(codings) < len(entry.cases):
        raise Mistake("cases", "two cases have the same `when`")
    kinds = {coding.kind for coding in codings.values()}
    if Kind.BITS in kinds:
        raise Mistake("cases", "a case cannot be a bit field")
    first = next(iter(codings.values()))
    if kinds in ({Kind.TIME}, {Kind.ENUM}):
        return replace(first, unit=""), codings
    return Coding(unit=entry.unit), codings


def _raw_range(
    entry: PointEntry, data_type: DataType, coding: Coding
) -> tuple[float, float] | tuple[None, None]:
    if entry.range is None:
        return entry.raw_range or (None, None)
    if max(map(abs, entry.range)) > 1e200:
        raise Mistake("range", "it is too wide")
    low, high = ((Fraction(repr(end)) - coding.offset) / coding.step for end in entry.range)
    if not data_type.is_integer:
        return float(low), float(high)
    if low.denominator != 1 or high.denominator != 1:
        raise Mistake("range", f"its ends must be whole steps of {float(coding.step):g}")
    return int(low), int(high)


def _check_codes(point: Point) -> None:
    if not point.type.is_integer:
        return
    low, high = point.type.limits
    codes: dict[str, list[float]] = {
        "range": [end for end in (point.minimum, point.maximum) if end is not None],
        "specials": list(point.specials),
        "faults": list(point.faults),
        "enum": [code for each in (point.coding, *point.codings.values()) for code in each.enum],
    }
    for key, raws in codes.items():
        for raw in raws:
            if not low <= raw <= high:
                raise Mistake(
                    key, f"the raw value {raw} does not fit {point.type} ({low} to {high})"
                )
    for bit in point.bits:
        if not 0 <= bit < 16 * point.width:
            raise Mistake("bits", f"a {point.type} has no bit {bit}")


def _bit_point(parent: Point, bit: int, name: str) -> Point:
    words = parent.to_words(1 << bit)
    register = next(index for index, word in enumerate(words) if word)
    # Half of a wider value must not be written alone.
    writable = parent.width == 1
    return Point(
        name=f"{parent.name}.{name}",
        other_names=tuple(f"{other}.{name}" for other in parent.other_names),
        description=f"Bit {bit} of {parent.name}",
        table=parent.table,
        addresses=tuple(address + register for address in parent.addresses),
        write_addresses=parent.write_addresses if writable else (),
        bit=words[register].bit_length() - 1,
        parent=parent.name,
        command=parent.command,
        dangerous=parent.dangerous,
        type=DataType.BOOL,
        coding=Coding(kind=Kind.BOOL),
    )
