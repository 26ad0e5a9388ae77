"""From the addresses in a vendor's table to wire addresses."""

import re
from contextlib import suppress
from typing import NamedTuple

from rtubus.files.saving import Hex
from rtubus.profiles.importing.columns import Column, Section, cell_at
from rtubus.profiles.importing.listing import Listing, Unfit
from rtubus.profiles.importing.sheet import Row
from rtubus.profiles.values import Table

_PREFIXES = {0: Table.COIL, 1: Table.DISCRETE, 3: Table.INPUT, 4: Table.HOLDING}
_FIRST_REFERENCES = (10_001, 30_001, 40_001)
_MARKED_HEX = re.compile(r"(?:0x|\$|&h|16#)([\da-f]{1,8})|([\da-f]{1,8}) ?h")
_SAID = {
    "wire": r"\b(pdu|wire|protocol|(0|zero) based|base 0)\b",
    "one-based": r"\b((1|one) based|base 1)\b",
    "reference": r"\bmodicon\b",
}


class Written(NamedTuple):
    """An address as the list has it, with the width of a range or the bit after a dot."""

    number: int
    width: int | None = None
    bit: int | None = None


class Place(NamedTuple):
    address: int
    table: Table | None
    width: int | None
    bit: int | None


def _number(text: str, bare_hex: bool) -> int:
    if found := _MARKED_HEX.fullmatch(text):
        return Hex(found[1] or found[2], 16)
    if bare_hex and re.fullmatch(r"[\da-f]{1,4}", text):
        return Hex(text, 16)
    if found := re.fullmatch(r"([134])[x:](\d{1,5})", text):
        return int(found[1]) * 100_000 + int(found[2])
    if re.fullmatch(r"\d{1,9}|[1-9]\d{0,2}[.,' ]\d{3}", text) and not bare_hex:
        return int(re.sub(r"\D", "", text))
    raise Unfit


def _written(cell: str, bare_hex: bool) -> Written:
    text = cell[:60].casefold()
    with suppress(Unfit):
        return Written(_number(text, bare_hex))
    with suppress(Unfit):
        if found := re.fullmatch(r"(.+?)[.:](\d\d?)", text):
            return Written(_number(found[1], bare_hex), bit=int(found[2]))
        if found := re.fullmatch(r"(.+?),00?", text):
            return Written(_number(found[1], bare_hex))
        ends = [_number(end, bare_hex) for end in re.split(r"\s*(?:[-~…/,&]|\.\.+|to)\s*", text)]
        if len(ends) == 2 and ends[0] <= ends[1]:
            return Written(ends[0], ends[1] - ends[0] + 1)
    raise Unfit(f"{cell[:40]!r} is not an address" if cell else "it has no address")


def _referenced(number: int) -> tuple[Table, int] | None:
    """40001 and 400001 are both the first holding register."""
    prefix, rest = divmod(number, 10_000 if number < 100_000 else 100_000)
    return (_PREFIXES[prefix], rest - 1) if prefix in _PREFIXES and 0 < rest <= 65536 else None


class _Numbers:
    """One column of addresses."""

    def __init__(self, section: Section, column: Column) -> None:
        self.column = column
        texts = [cell_at(row, column).casefold() for row in section.rows if any(row.cells[1:])]
        self.says_hex = "hex" in column.words and "dec" not in column.words.split()
        lettered = [
            text for text in texts if re.fullmatch(r"(?=.*\d)(?=.*[a-f])[\da-f]{1,4}", text)
        ]
        self.bare_hex = self.says_hex or bool(lettered)
        self.padded = any(re.fullmatch(r"0\d{1,3}", text) for text in texts)
        self.by_line: dict[int, int] = {}
        for row in section.rows:
            with suppress(Unfit):
                self.by_line[row.line] = self.written(row).number

    def written(self, row: Row) -> Written:
        return _written(cell_at(row, self.column), self.bare_hex)

    def pairs(self, other: "_Numbers") -> list[tuple[int, int]]:
        return [
            (n, other.by_line[line]) for line, n in self.by_line.items() if line in other.by_line
        ]

    def follows(self, other: "_Numbers") -> bool:
        """Whether two columns name the same registers, in whatever way."""
        pairs = self.pairs(other)
        if self.column.words == "offset" and len(pairs) < 2:  # It may be added to the value.
            return other.counts_on_from(self)
        return len({(a - b) % 10_000 for a, b in pairs}) == 1

    def counts_on_from(self, other: "_Numbers") -> bool:
        """Whether this column has register numbers or references for the other's wire addresses."""
        pairs = self.pairs(other)
        return bool(pairs) and all(
            a == b + 1 or (a > 10_000 and (_referenced(a) or (0, -1))[1] == b) for a, b in pairs
        )


class Addresses:
    """The addresses of one section. Raises `ConfigError` if it is not clear how they count."""

    def __init__(self, section: Section, listing: Listing, counting: str | None) -> None:
        self._listing = listing
        columns = [_Numbers(section, column) for column in section.addresses]
        first = max(columns, key=lambda each: (each.column.words != "offset", len(each.by_line)))
        for each in columns:
            if each is first or each.follows(first):
                continue
            if each.column.words == "offset":
                section.columns["offset"] = each.column
            else:
                section.unread.append(each.column)
        apart = [*section.unread, section.columns.get("offset")]
        columns = [each for each in columns if each.column not in apart]
        columns.sort(key=lambda each: max(each.by_line.values(), default=0))
        low, high = columns[0], columns[-1]
        differ = any(a - b >= 10_000 for a, b in high.pairs(low))
        self._references = high if differ else None
        if high.counts_on_from(low):
            self._numbers, self._counting = low, "wire"
        else:
            self._numbers = high if counting == "reference" else low
            self._counting = counting or self._evident(low, columns)
        zeros = {30_000, 40_000, 300_000, 400_000} & set(self._numbers.by_line.values())
        if zeros and self._counting == "reference":
            listing.assume(
                f"{min(zeros) + 1} is the first register, although the list has {min(zeros)}. If "
                "that is the first, every point reads the register before its own."
            )
        if self._numbers.bare_hex and not self._numbers.says_hex:
            listing.assume("The addresses are hexadecimal, as some have the letters A to F.")
        elif self._numbers.padded and not self._numbers.bare_hex and len(columns) == 1:
            listing.assume("The addresses are decimal. If not, put `hex` in their header.")

    def _evident(self, numbers: _Numbers, columns: list[_Numbers]) -> str:
        found = list(numbers.by_line.values())
        for counting, pattern in _SAID.items():
            if re.search(pattern, numbers.column.words):
                return counting
        # Some lists count their coils from 0, and give references for the other tables.
        firsts = {n for n in found if n in _FIRST_REFERENCES and not isinstance(n, Hex)}
        if not found or (0 in found and max(found) <= 0xFFFF and not firsts):
            return "wire"
        if min(found) > 0xFFFF:
            return "reference"
        if any(all(isinstance(n, Hex) for n in each.by_line.values()) for each in columns):
            self._listing.assume(
                "The addresses are those on the wire, as hexadecimal ones nearly always are. "
                "If they count from 1, give --addresses one-based."
            )
            return "wire"
        number = max(firsts, default=0) or next(filter(None, found))
        choices = [
            f"wire if {number} is sent as it stands",
            f"one-based if it is sent as {number - 1}",
        ]
        if number > 10_000 and (reference := _referenced(number)):
            choices.append(f"reference if it is {reference[0]} address {reference[1]}")
        raise self._listing.refusal(
            "it does not say how its addresses count, and a wrong guess would read the wrong "
            f"registers. Give --addresses: {'; '.join(choices)}"
        )

    def cell(self, row: Row) -> str:
        return cell_at(row, self._numbers.column)

    def place(self, row: Row) -> Place:
        number, width, bit = self._numbers.written(row)
        table = None
        if self._counting == "reference":
            if not (reference := _referenced(number)):
                raise Unfit(f"{number} is not a reference such as 30001 or 40001")
            return Place(reference[1], reference[0], width, bit)
        if self._references and (other := _referenced(self._references.by_line.get(row.line, 0))):
            table = other[0]
        address = number - (self._counting == "one-based")
        if not 0 <= address <= 0xFFFF:
            raise Unfit(f"{number} is no {self._counting} address")
        return Place(type(number)(address), table, width, bit)
