"""Checking that the keys of one row agree with each other. Each function raises `Mistake`."""

from rtubus.profiles import codings
from rtubus.profiles.expansion import Mistake, Row
from rtubus.profiles.layout import Layout
from rtubus.profiles.point import Point
from rtubus.profiles.schema import PointEntry
from rtubus.profiles.values import ONE_BIT, DataType, Table

_INTEGER_KEYS = {"bits", "time", "at_least", "at_most", "selector", "packs", "sign"}
_NUMBER_KEYS = {"decimals", "scale", "offset", "range", "raw_range", "exponent", "enum", "specials"}
_BARRED = {
    "float": _INTEGER_KEYS | {"field"},
    "bool": _INTEGER_KEYS | _NUMBER_KEYS,
    "text": _INTEGER_KEYS | _NUMBER_KEYS | {"field", "meanings"},
    "bcd": {"bits", "packs"},
}


def check_keys(entry: PointEntry, layout: Layout) -> None:
    data_type, given = layout.type, entry.given
    if entry.table in ONE_BIT and (data_type is not DataType.BOOL or entry.field):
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


def check_places(row: Row, layout: Layout) -> None:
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


def check_codes(point: Point, layout: Layout) -> None:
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
