"""Finding the tables in a vendor's sheet, and what each column holds."""

import functools
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import zip_longest

from rtubus.profiles.importing import cells
from rtubus.profiles.importing.listing import Unfit
from rtubus.profiles.importing.sheet import Row

# A header may fit several roles. It takes the one that its cells fit best, or else the first.
_HEADERS = {
    "device": r"^(slave|unit|device|station|server) ?(id|address|number|no)$|^slave$",
    "unread": r"\b(end|last|default|bacnet|example)\b|(unit|units) details",
    "order": r"\b(word|byte) ?order\b|endian|\bswap",
    "function": r"\bfunction|\bfunktion|\bfcs?\b|\bfunc\b",
    "size": r"\b(size|length|len|count|quantity|qty|words|bytes|width|lange|anzahl)\b"
    r"|^((number|no|num|nr) (of )?)?(regs|registers)$|^(number|no|num) of\b",
    "decimals": r"\bdecimals\b|\bdecimal (places|points?)|nachkomma|^dp$",
    "divisor": r"\b(divisor|divider|divide|division|teiler)\b",
    "formula": r"\b(formula|transform|conversion|calculation|equation|formel|umrechnung)\b",
    "step": r"\b(resolution|auflosung)\b|^res$",
    "factor": r"\b(factor|scale|scalefactor|scaling|gain|multiplier|mult|coefficient|ratio|sf"
    r"|faktor|skalierung|facteur|escala)\b|^times$",
    "writable": r"^(is )?(write?able|write|schreibbar)$",
    "read_only": r"^read ?only$",
    "access": r"\b(access|r ?w|read write|permissions?|zugriff|acces|action)\b|^(mode|attribute)$",
    "bit": r"^bits?( (no|number|position|offset|index|range))?$",
    "type": r"type\b|typ\b|\b(format|tipo|encoding|size)\b|^modbus register$",
    "table": r"type\b|typ\b|\b(table|area|space|object|bank)\b",
    "name": r"name\b|\b(label|tag|symbol|mnemonic|nom|nombre|nome)\b",
    "address": r"\b(address|addr|adr|adresse|registeradresse|registers?|reg|registre|registro"
    r"|direccion|indirizzo|offset|reference|pdu)\b|^(hex|dec|decimal|id)$",
    "offset": r"^(value )?offset$",
    "unit": r"\b(units?|uom|einheit|unite|unidad|unita)\b",
    "minimum": r"^min(imum)?\b",
    "maximum": r"^max(imum)?\b",
    "values": r"\b(range|values|enum|enumeration|options|states|wertebereich)\b",
    "title": r"^(title|parameter|variable|signal|point|item|measurement|bezeichnung|designation"
    r"|register|data point|datenpunkt|content)s?$",
    "description": r"\b(description|desc|meaning|definition|beschreibung|descripcion|descrizione)\b"
    r"|^(function|info)$",
    "remark": r"\b(notes?|remarks?|comments?|bemerkung|kommentar)\b",
}
_ADDRESS = re.compile(r"(0x|\$|&h|16#|\d[x:])?[\da-f]*\d[\da-f]*h?\b(?! +[a-z]{3})|0x[a-f]+", re.I)
_SAMPLE = 100
_MOST_ADDRESSES = 6


def _address(cell: str) -> None:
    if not _ADDRESS.match(cell[:40]):
        raise Unfit


def _words(cell: str) -> None:
    if re.fullmatch(r"[\d.,]+|0x[\da-f]+", cell, re.I):
        raise Unfit


def _function(cell: str) -> object:
    return cells.functions(cell) if re.search(r"\d", cell) and len(cell) < 40 else cells.table(cell)


_CHECKS: dict[str, Callable[[str], object]] = {
    "function": _function,
    "size": lambda cell: cells.number(cell.split()[0]),
    "access": cells.access,
    "writable": cells.truth,
    "read_only": cells.truth,
    "bit": cells.bits,
    "type": cells.data_type,
    "table": cells.table,
    "address": _address,
    "name": _words,
    "title": _words,
}


@dataclass
class Column:
    index: int
    header: str
    words: str
    """The header in plain lower-case words."""


@dataclass
class Section:
    """A header and the rows below it."""

    header: Row
    rows: list[Row] = field(default_factory=list)
    above: list[Row] = field(default_factory=list)
    """The titles that stand above the first header."""
    columns: dict[str, Column] = field(default_factory=dict)
    """The column for each role but the address, which several columns may give."""
    addresses: list[Column] = field(default_factory=list)
    unread: list[Column] = field(default_factory=list)

    def cell(self, row: Row, role: str) -> str:
        """A row's text for a role, or "" if it has none."""
        text = cell_at(row, self.columns[role]) if role in self.columns else ""
        return "" if cells.is_blank(text) else text

    def all(self, *roles: str) -> list[str]:
        return [text for role in roles for row in self.rows if (text := self.cell(row, role))]


def cell_at(row: Row, column: Column) -> str:
    return row.cells[column.index] if column.index < len(row.cells) else ""


def _plain(header: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", header)
    letters = unicodedata.normalize("NFKD", spaced.casefold())
    return " ".join(
        re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c)))
    )


@functools.lru_cache(maxsize=4096)
def _roles(header: str) -> tuple[str, ...]:
    words = _plain(header) if len(header) <= 60 else ""
    roles = tuple(role for role, pattern in _HEADERS.items() if re.search(pattern, words))
    return roles[:1] if roles[:1] in (("device",), ("unread",)) else roles


def header_score(row: list[str]) -> int:
    """How many cells of a row are known headers. 0 unless it can be a header row."""
    if any(cell[:1].isdigit() and _ADDRESS.fullmatch(cell[:40]) for cell in row):
        return 0
    known = [roles for cell in row if cell and (roles := _roles(cell))]
    return len(known) if len(known) > 1 and any("address" in each for each in known) else 0


def sections_of(rows: list[Row]) -> list[Section]:
    """Split a sheet at its header rows. A header that is repeated on each page counts once."""
    sections: list[Section] = []
    above: list[Row] = []
    for row in rows:
        last = sections[-1] if sections else None
        if last and not last.rows and _is_second_header(row):
            last.header = _joined(last.header, row)
        elif 2 * header_score(row.cells) <= (header_score(last.header.cells) if last else 0):
            (last.rows if last else above).append(row)
        elif last and not any(_ADDRESS.match(c[:40]) for each in last.rows for c in each.cells):
            above += [last.header, *last.rows]  # It was a title that only looked like a header.
            sections[-1] = Section(row)
        elif not last or row.cells != last.header.cells:
            sections.append(Section(row))
    for section in sections:
        _assign(section)
    if sections:
        sections[0].above = above
    return sections


def _is_second_header(row: Row) -> bool:
    """As in a row of "Hex" and "Dec" below one "Address"."""
    words = {_plain(cell) for cell in row.cells}
    return bool(words & {"hex", "dec", "decimal"}) and not re.search(r"\d", "".join(row.cells))


def _joined(upper: Row, lower: Row) -> Row:
    headers, spanning = [], ""
    for first, second in zip_longest(upper.cells, lower.cells, fillvalue=""):
        spanning = first or spanning
        headers.append(f"{spanning} {second}" if second else first)
    return Row(upper.line, headers)


def _fit(role: str, sample: list[str]) -> float:
    """The share of a column's cells that a role can read; a half if it takes anything."""
    if role not in _CHECKS or not sample:
        return 0.5
    fitting = 0
    if role == "name" and 2 * len(set(sample)) < len(sample):  # It names groups, and not rows.
        return 0
    for cell in sample:
        try:
            _CHECKS[role](cell)
        except Unfit:
            continue
        fitting += 1
    return fitting / len(sample)


def _assign(section: Section) -> None:
    rows = [row for row in section.rows if sum(map(bool, row.cells)) > 1][:_SAMPLE]
    claims = []
    for index, header in enumerate(section.header.cells):
        column = Column(index, header, _plain(header[:200]))
        sample = [cell for row in rows if not cells.is_blank(cell := cell_at(row, column))]
        fits = {role: _fit(role, sample) for role in _roles(header)}
        if column.words == "bits" and {"16", "32", "64"} & set(sample):
            fits = {"size": 1}
        if fits.keys() & {"size", "factor", "decimals", "bit", "step", "divisor"}:
            fits.pop("address", None)  # "Register count" holds numbers too, and no addresses.
        role = max(fits, key=fits.__getitem__, default="unread")
        # A column of types that are mostly unknown is still one, so that its rows are refused.
        if role == "unread" or (fits[role] < 0.5 and role not in ("type", "access")):
            claims.append((0.0, "unread", column))
        elif role == "address" and sample and len(section.addresses) < _MOST_ADDRESSES:
            section.addresses.append(column)
        else:
            claims.append((fits[role] if sample else 0, role, column))
    if any(column.words != "id" for column in section.addresses):  # Then it only counts the rows.
        section.addresses = [column for column in section.addresses if column.words != "id"]
    for _, role, column in sorted(claims, key=lambda claim: -claim[0]):
        if role not in ("unread", "address") and role not in section.columns:
            section.columns[role] = column
        elif any(cell_at(row, column) for row in rows) and column.header:
            section.unread.append(column)
