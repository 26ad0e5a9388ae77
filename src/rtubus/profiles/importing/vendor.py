"""Reading a vendor's table of registers, saved as CSV."""

import re
from contextlib import suppress
from itertools import pairwise
from typing import Any

from rtubus.profiles.importing import cells
from rtubus.profiles.importing.addresses import Addresses, Place
from rtubus.profiles.importing.columns import Section, header_score, sections_of
from rtubus.profiles.importing.listing import Device, Listing, Options, Unfit
from rtubus.profiles.importing.scales import Scales
from rtubus.profiles.importing.sheet import Row, rows_of
from rtubus.profiles.values import ONE_BIT, DataType, Table

MAX_SECTIONS = 500
_UNUSED = re.compile(r"\W*(reserved?|reserviert|not used|unused|spare)[\W\d]*", re.I)
_HEADING = re.compile(
    r"(holding|input) reg|discrete inputs?|input status|\bcoils?\b|halteregister|eingangsregister"
    r"|\b(fc|function( code)?)[ :]*(0x)?0?[1-4]h?\b|\b[0134]x+\b",
    re.I,
)
_HALF = re.compile(r"(.+?)[\W_]+(?:(h|hi|high|msw|msb)|l|lo|low|lsw|lsb)(?:[\W_]*word)?\W*", re.I)
_ORDER_IN_TEXT = re.compile(
    r"\b(lsw|low(er)?[ -]word|least significant (word|register)|little[ -]endian|word[ -]swap\w*"
    r"|cdab|dcba|badc)\b",
    re.I,
)
_WRITES = {5, 6, 15, 16}


def read(text: str, listing: Listing, options: Options) -> None:
    sections = sections_of(rows_of(text, listing.path, header_score))
    if len(sections) > MAX_SECTIONS:
        raise listing.refusal(f"it has more than {MAX_SECTIONS} header rows")
    if not any(section.addresses for section in sections):
        raise listing.refusal(
            "found no table of registers. It needs a header row with Address or Register and at "
            "least one of Name, Type, Factor, Unit and R/W, and addresses below that. The other "
            "kinds of list are modpoll's CSV, Telegraf's inputs.modbus and Home Assistant's modbus:"
        )
    if options.word_order:
        listing.set(word_order=options.word_order)
    heading = None
    for row in sections[0].above:
        heading = _table_in(row) or heading
    for section in sections:
        if section.addresses:
            heading = _Reader(section, listing, options).read(heading)
        else:
            listing.omit(section.header.line, "", "the table below this header has no addresses")
    _look_for_halves(listing)
    if not options.word_order and listing.settings:
        _look_for_an_order(sections, listing)


def _look_for_halves(listing: Listing) -> None:
    """Neighbours such as "Power H" and "Power L" may be one number, or two limits."""
    for first, second in pairwise(listing.entries):
        a, b = (_HALF.fullmatch(each.label[:100]) for each in (first, second))
        if not (a and b and a[1] == b[1] and bool(a[2]) != bool(b[2])):
            continue
        apart = abs(first.keys["address"] - second.keys["address"])
        if apart == 1 and first.keys["table"] not in ONE_BIT:
            listing.assume(
                f"{first.label} and {second.label} are two values. If they are the halves of one, "
                "neither reads rightly: make them one row with a type of 32 bits."
            )


def _look_for_an_order(sections: list[Section], listing: Listing) -> None:
    """Point out the first title or note that speaks against the word order that was assumed."""
    texts = [(row.line, " ".join(row.cells)) for row in sections[0].above]
    for section in sections:
        for row in section.rows:
            notes = [section.cell(row, role) for role in ("description", "remark")]
            texts.append((row.line, " ".join(notes if any(row.cells[1:]) else row.cells)))
    for line, text in texts:
        if found := _ORDER_IN_TEXT.search(text):
            listing.assume(f"The {found[0]!r} in line {line} does not change the word order.")
            return


def _table_in(title: Row) -> Table | None:
    """The table that a title such as "Input registers" names, if it names just one."""
    tables = {cells.table(found[0]) for found in _HEADING.finditer(" ".join(title.cells))}
    return tables.pop() if len(tables) == 1 else None


class _Reader:
    """Turns the rows of one section into entries."""

    def __init__(self, section: Section, listing: Listing, options: Options) -> None:
        self._section = section
        self._listing = listing
        self._options = options
        self._addresses = Addresses(section, listing, options.addresses)
        self._scales = Scales(section, listing, options.factors)
        self._size_unit = self._find_size_unit()
        self._last_place: Place | None = None
        if section.unread:
            headers = ", ".join(column.header[:40] for column in section.unread[:20])
            listing.assume(f"No value depends on these columns, which were not read: {headers}.")

    def read(self, heading: Table | None) -> Table | None:
        """Enter every row. `heading` is the table that the latest title names, and is returned."""
        section, listing = self._section, self._listing
        for row in section.rows:
            filled = [cell for cell in row.cells if cell]
            if len(filled) == 1 and not re.fullmatch(r"\d\w*", self._addresses.cell(row)):
                heading = _table_in(row) or heading
                continue
            names = [section.cell(row, role) for role in ("name", "title", "description")]
            label, description, *_ = [*filter(None, names), section.cell(row, "remark"), ""]
            if not any(names):
                label, description = "", label
            listing.device = Device(unit=section.cell(row, "device"))
            with listing.row(row.line, label):
                if any(row.cells[len(section.header.cells) :]):
                    raise Unfit("it has more cells than the header; is a comma not in quotes?")
                if _UNUSED.fullmatch(label):
                    raise Unfit("it is not in use")
                listing.add(
                    row.line, label, description=description or None, **self._keys(row, heading)
                )
        return heading

    def _keys(self, row: Row, heading: Table | None) -> dict[str, Any]:
        section = self._section
        if not self._addresses.cell(row) and section.cell(row, "bit") and self._last_place:
            place = self._last_place  # The bits of one register often share a merged cell.
        else:
            self._last_place = None
            place = self._last_place = self._addresses.place(row)
        spelled = section.cell(row, "type")
        kind = cells.data_type(spelled) if spelled else None
        table, functions = self._table(row, place, heading, kind)
        keys: dict[str, Any] = {"table": table, "address": place.address}
        if table not in ONE_BIT:
            keys |= self._layout(row, place, kind)
            keys |= self._scales.keys(row, keys)
        elif kind and kind.family != "bool" and place.table:
            raise Unfit(f"its reference is in the {table} table, which cannot hold a {spelled}")
        keys |= self._writing(row, table, functions)
        if "w" not in keys["access"]:
            keys.pop("range", None)  # A range limits only what is written.
        return keys

    def _table(
        self, row: Row, place: Place, heading: Table | None, kind: cells.Type | None
    ) -> tuple[Table, set[int]]:
        stated, functions = [place.table], set[int]()
        if text := self._section.cell(row, "table"):
            stated.append(cells.table(text))
        if re.search(r"\d", text := self._section.cell(row, "function")):
            table, functions = cells.functions(text)
            stated.append(place.table if place.table and {3, 4} <= functions else table)
        elif text:
            stated.append(cells.table(text))
        if self._section.cell(row, "type").casefold() in ("coil", "discrete"):
            stated.append(cells.table(self._section.cell(row, "type")))
        if len(tables := sorted({table for table in stated if table})) > 1:
            raise Unfit(f"it is said to be in both the {tables[0]} and the {tables[1]} table")
        if tables or self._options.table:
            return Table(tables[0] if tables else str(self._options.table)), functions
        if heading:
            self._listing.assume(
                f"The rows below a title that names the {heading} table are in it."
            )
            return heading, functions
        self._listing.assume("The registers are holding registers. If not, give --table input.")
        if kind and kind.family == "bool":
            self._listing.assume("A bool is a register, and not a coil, unless the list says so.")
        return Table.HOLDING, functions

    def _writing(self, row: Row, table: Table, functions: set[int]) -> dict[str, Any]:
        cell, access = self._section.cell, "r"
        try:
            if text := cell(row, "access"):
                access = cells.access(text)
            elif text := cell(row, "writable"):
                access = "rw" if cells.truth(text) else "r"
            elif text := cell(row, "read_only"):
                access = "r" if cells.truth(text) else "rw"
            elif functions & _WRITES:
                access = "rw" if functions - _WRITES else "w"
        except Unfit as unfit:
            self._listing.omit(row.line, "", f"only writing: {unfit}")
        if "w" in access and table in (Table.INPUT, Table.DISCRETE):
            self._listing.omit(row.line, "", f"only writing: the {table} table cannot be written")
            access = "r"
        only_16 = "w" in access and functions & _WRITES == {16}
        return {"access": access, "write_function": 16 if only_16 else None}

    def _find_size_unit(self) -> int | None:
        """The bits in one unit of the size column, by its header or by the types beside it."""
        section = self._section
        if "size" not in section.columns:
            return None
        for word, size in (("byte", 8), ("bit", 1), ("word", 16), ("reg", 16)):
            if word in section.columns["size"].words:
                return size
        units: list[object] = []
        for row in section.rows:
            with suppress(Unfit, ZeroDivisionError):
                kind = cells.data_type(section.cell(row, "type"))
                if kind.size and kind.family != "text":
                    units.append(kind.size / cells.number(section.cell(row, "size")))
        return max((16, 8, 1), key=units.count) if units else None

    def _stated_size(self, row: Row, place: Place) -> int | None:
        """The bits that a row takes, by its size column or its range of addresses."""
        if not (text := self._section.cell(row, "size")):
            return place.width and 16 * place.width
        number, _, word = text.casefold().partition(" ")
        unit = {"byt": 8, "bit": 1, "wor": 16, "reg": 16}.get(word[:3], self._size_unit)
        if unit is None:
            self._listing.assume(f"{self._section.columns['size'].header} counts registers.")
        return int(cells.number(number) * (unit or 16))

    def _layout(self, row: Row, place: Place, kind: cells.Type | None) -> dict[str, Any]:
        """The keys that say how a value lies in its registers."""
        stated = self._stated_size(row, place)
        family, size, keys = kind or ("integer", None, {})
        if text := self._section.cell(row, "order"):
            keys = cells.order(text, self._section.columns["order"].words)
        if family == "text":
            return keys | {"type": "text", "registers": self._text_registers(size, stated)}
        field = self._field(row, place, family)
        if field and field[0] == field[1] and (size or 16) <= 16:
            return keys | {"type": "bool", "field": field[0]}
        if family == "bool":
            return keys | {"type": "uint16" if field else "bool", "field": field}
        if size == 8 and not field:
            field = (0, 7)
            self._listing.assume("A value of 8 bits is in the low byte of its register.")
        if field and (size or 16) <= 16:
            size = stated = 16
        if not (kind or stated or field):
            self._listing.assume("A row with neither a type nor a size takes one register.")
        size = size or stated or (32 if family == "float" else 16)
        if stated and stated != size:
            raise Unfit(f"its type has {size} bits, and its size comes to {stated}")
        if family == "integer" and not field:
            self._listing.assume("A number is signed unless its type says otherwise.")
        name = {"bits": "uint", "integer": "uint" if field else "int"}.get(family, family)
        if f"{name}{size}" not in tuple(DataType):
            raise Unfit(f"there is no type {name}{size}")
        if size > 16 and "word_order" not in keys and not self._options.word_order:
            self._listing.set(word_order="big")
            self._listing.assume(
                "The word order is big: a number of several registers has its high word first. "
                "If such values are wild, give --word-order little."
            )
        bits: list[str] | None = [] if family == "bits" else None
        return keys | {"type": f"{name}{size}", "field": field, "bits": bits}

    def _field(self, row: Row, place: Place, family: str) -> tuple[int, int] | None:
        if text := self._section.cell(row, "bit"):
            return cells.bits(text)
        if place.bit is None or (place.bit == 0 and family != "bool"):
            return None  # A spreadsheet may show the address 100 as 100.0.
        return place.bit, place.bit

    def _text_registers(self, characters: int | None, stated: int | None) -> int:
        if stated:
            return -(-stated // 16)
        if not characters:
            raise Unfit("it is text of no stated length")
        self._listing.assume("The length in a text's type counts characters, two to a register.")
        return -(-characters // 2)
