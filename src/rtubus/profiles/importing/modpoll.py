"""Reading the CSV of the modpoll package, whose rows are these:

device,NAME,UNIT
poll,TABLE,START,SIZE,BYTES_WORDS
ref,NAME,ADDRESS[:BIT],TYPE,ACCESS,UNIT,SCALE
"""

import re
from dataclasses import dataclass, field
from typing import Any

from rtubus.files.saving import Hex
from rtubus.profiles.importing import cells
from rtubus.profiles.importing.listing import (
    Device,
    Listing,
    Unfit,
    choice_of,
    order_keys,
)
from rtubus.profiles.importing.sheet import Row, best_score, rows_of
from rtubus.profiles.values import ONE_BIT, Table

KIND = "a modpoll file"

_TABLES = {"coil": Table.COIL, "discrete_input": Table.DISCRETE, "input_status": Table.DISCRETE}
_TABLES |= {"holding_register": Table.HOLDING, "input_register": Table.INPUT}
_ORDERS = {
    f"{of_bytes}_{of_words}": order_keys(
        low_word_first=of_words == "le", low_byte_first=of_bytes == "le"
    )
    for of_bytes in ("be", "le")
    for of_words in ("be", "le")
}
_NUMBERS = [f"{family}{size}" for family in ("uint", "int", "float") for size in (16, 32, 64)]
_GROUPS = {"bool": 8, "bool8": 8, "bool16": 16}
_MOST_BITS = 2000


@dataclass
class _Poll:
    table: Table
    span: range
    order: dict[str, Any]
    device: Device
    refs: list[Row] = field(default_factory=list)


def recognises(text: str, path: str) -> bool:
    return "poll" in text.casefold() and best_score(text, "", _score) > 1


def _score(row: list[str]) -> int:
    return 2 if row[0].casefold() == "poll" and any(c.casefold() in _TABLES for c in row) else 0


def read(text: str, listing: Listing) -> None:
    rows = [row for row in rows_of(text, listing.path, _score) if not row.cells[0].startswith("#")]
    polls: list[_Poll] = []
    poll = None
    for row in rows:
        kind, name, third = [*row.cells, "", ""][:3]
        kind = kind.casefold()
        if kind == "device":
            listing.device, poll = Device(name, third), None
            continue
        with listing.row(row.line, name):
            if kind == "poll":
                poll = None
                polls.append(poll := _poll(row, listing.device))
            elif kind != "ref":
                raise Unfit("it starts with none of device, poll and ref")
            elif poll is None:
                raise Unfit("there is no usable poll above it")
            else:
                poll.refs.append(Row(row.line, [*row.cells, *[""] * 7]))
    mark = cells.decimal_mark(row.cells[6] for poll in polls for row in poll.refs) or "."
    for poll in polls:
        listing.device = poll.device
        listing.read_spans.append((poll.device, poll.table, poll.span))
        grouped = _has_groups(poll)
        for row in poll.refs:
            with listing.row(row.line, row.cells[1]):
                if poll.table in ONE_BIT:
                    _add_bits(row, poll, listing, grouped=grouped)
                else:
                    _add_registers(row, poll, listing, mark)


def _integer(text: str) -> int:
    if re.fullmatch("0x[0-9a-f]{1,4}", text, re.I):
        return Hex(text, 16)
    if not (found := re.fullmatch(r"([0-9]{1,5})(?:[.,]0+)?", text)):
        raise Unfit(f"{text[:40]!r} is not an address or a count")
    return int(found[1])


def _poll(row: Row, device: Device) -> _Poll:
    keys = dict(
        zip(("table", "start", "size", "endian"), [*row.cells[1:], *[""] * 4], strict=False)
    )
    table = choice_of(keys, "table", _TABLES, "")
    start, size = _integer(keys["start"]), _integer(keys["size"])
    if not 0 < size <= (_MOST_BITS if table in ONE_BIT else 125) or start + size > 0x10000:
        raise Unfit(f"no request can read {size} from {start}")
    order = {} if table in ONE_BIT else choice_of(keys, "endian", _ORDERS, "")
    return _Poll(table, range(start, start + size), order, device)


def _access(row: Row, poll: _Poll) -> str:
    access = cells.access(row.cells[4] or "r")
    return access if poll.table in (Table.HOLDING, Table.COIL) else "r"


def _has_groups(poll: _Poll) -> bool:
    """modpoll counts a poll's bits in groups of eight, but a file may be meant to count singly."""
    groups = range(poll.span.start, poll.span.start + (len(poll.span) + 7) // 8)
    try:
        return all(
            row.cells[3].casefold() != "bool" or _integer(row.cells[2]) in groups
            for row in poll.refs
        )
    except Unfit:
        return True


def _add_bits(row: Row, poll: _Poll, listing: Listing, *, grouped: bool) -> None:
    label, address = row.cells[1], _integer(row.cells[2])
    count = choice_of({"type": row.cells[3]}, "type", _GROUPS, "")
    if grouped:
        address = poll.span.start + 8 * (address - poll.span.start)
    elif row.cells[3].casefold() == "bool":
        count = 1
        listing.assume("A bool is one coil where its poll is too short for it to be eight.")
    else:
        raise Unfit("its poll mixes single coils with groups")
    if address not in poll.span:
        raise Unfit("it lies outside its poll")
    addresses = range(address, min(address + count, poll.span.stop))
    if len(addresses) > 1:
        listing.assume("A group of coils or inputs is a point for each, named by its address.")
    for each in addresses:
        name = f"{label}_{each}" if len(addresses) > 1 else label
        listing.add(row.line, name, table=poll.table, address=each, access=_access(row, poll))


def _add_registers(row: Row, poll: _Poll, listing: Listing, mark: str) -> None:
    _, label, place, kind, _, unit, scale, *more = row.cells
    first, _, bit = place.partition(":")
    address, kind = _integer(first), kind.casefold() or "uint16"
    if scale == "0" and more[0].isdigit():
        raise Unfit("its scale has a decimal comma that is not in quotes")
    keys: dict[str, Any]
    if bit:
        if kind != "bool":
            raise Unfit("only a bool can have a bit after its address")
        keys = {"type": "bool", "field": _integer(bit), **poll.order}
    elif kind in _GROUPS:  # modpoll takes these from the register's first byte on.
        keys = {"type": "uint16", "field": None if kind == "bool16" else (8, 15), "bits": []}
    elif found := re.fullmatch(r"string(\d{1,3})", kind):
        keys = {"type": "text", "registers": (int(found[1]) + 1) // 2}
    elif kind in _NUMBERS:
        factor = None if cells.is_blank(scale) else cells.number(scale, mark)
        keys = {"type": kind, **poll.order, "scale": factor or None, "unit": unit}
    else:
        raise Unfit(f"modpoll has no type {kind[:40]!r}")
    if address not in poll.span:
        raise Unfit("it lies outside its poll")
    listing.add(
        row.line, label, table=poll.table, address=address, **keys, access=_access(row, poll)
    )
