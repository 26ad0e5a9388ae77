"""The server's side of Modbus PDUs: checking requests and making replies. No I/O."""

import struct
from collections.abc import Sequence
from functools import lru_cache

from rtubus.bus.traits import traits_of
from rtubus.errors import Error, InvalidValue, Overloaded, PortLost, Refused
from rtubus.profiles import Profile, Table
from rtubus.serve.commands import ReadOnly, kind_of
from rtubus.serve.overtaking import Abandoned
from rtubus.wire.messages import (
    MAX_COUNT,
    READ_HOLDING,
    WRITE_COIL,
    WRITE_COILS,
    WRITE_REGISTER,
    data_size,
)

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, BUSY, NO_PATH, NO_REPLY = 1, 2, 3, 6, 10, 11
DIAGNOSTICS, MASK_WRITE, READ_WRITE = 8, 22, 23
LISTEN_ONLY = b"\x00\x04"

_QUESTIONS = (
    *(bytes([function]) for function in (7, 11, 12, 17, 20, 24)),
    *(bytes([DIAGNOSTICS, 0, sub]) for sub in (0, 2, *range(11, 19))),
    bytes([43, 14]),
)
"""How the requests begin that change nothing, besides functions 1 to 4: exception status, the event
counter and log, server id, file records and the FIFO queue; the diagnostics' echo, register and
counters; and device identification."""

_CODES: dict[type[Error], int] = {
    ReadOnly: ILLEGAL_FUNCTION,
    InvalidValue: ILLEGAL_ADDRESS,  # a request that parses is refused only for where it writes
    Overloaded: BUSY,
    Abandoned: BUSY,
    PortLost: NO_PATH,
}
_TWO_WORDS = struct.Struct(">xHH")
_REGISTER_REPLIES = [struct.Struct(f">BB{n}H") for n in range(MAX_COUNT[READ_HOLDING] + 1)]


def exception_reply(function: int, error: Error) -> bytes:
    code = error.code if isinstance(error, Refused) else _CODES.get(kind_of(error), NO_REPLY)
    return bytes([function | 0x80, code])


def is_question(pdu: bytes) -> bool:
    """Whether the specification makes this a read, though not of registers or bits."""
    return pdu.startswith(_QUESTIONS)


@lru_cache(maxsize=4096)  # clients ask the same again and again
def parse_read(pdu: bytes) -> tuple[int, int]:
    """The address and the count. Like all that follows, raises `Refused` as a device would."""
    if len(pdu) != _TWO_WORDS.size:
        raise _malformed()
    address, count = _TWO_WORDS.unpack(pdu)
    _check_span(pdu[0], address, count)
    return address, count


def read_reply(function: int, values: Sequence[int]) -> bytes:
    if function >= READ_HOLDING:
        return _REGISTER_REPLIES[len(values)].pack(function, 2 * len(values), *values)
    size = data_size(function, len(values))
    packed = sum(bit << index for index, bit in enumerate(values))
    return bytes([function, size]) + packed.to_bytes(size, "little")


def parse_write(pdu: bytes) -> tuple[Table, int, Sequence[int]]:
    """The table, the address and the values of function 5, 6, 15 or 16."""
    if len(pdu) < _TWO_WORDS.size:
        raise _malformed()
    function, (address, field), data = pdu[0], _TWO_WORDS.unpack_from(pdu), pdu[6:]
    if function in (WRITE_COIL, WRITE_REGISTER):
        if len(pdu) != _TWO_WORDS.size or (function == WRITE_COIL and field not in (0, 0xFF00)):
            raise _malformed()
        if function == WRITE_COIL:
            return Table.COIL, address, [field >> 15]
        return Table.HOLDING, address, [field]
    if not data or not pdu[5] == len(data) == data_size(function, field):
        raise _malformed()
    _check_span(function, address, field)
    if function == WRITE_COILS:
        return Table.COIL, address, [data[bit // 8] >> bit % 8 & 1 for bit in range(field)]
    return Table.HOLDING, address, struct.unpack(f">{field}H", data)


def check_other(pdu: bytes, profile: Profile | None) -> None:
    """Refuse what would get round the care that functions 6 and 16 are given."""
    if not 1 <= pdu[0] <= 127:
        raise Refused("that is no function code", ILLEGAL_FUNCTION)
    if pdu[0] == DIAGNOSTICS and pdu[1:3] == LISTEN_ONLY:
        raise Refused("listen-only mode would cut the link", ILLEGAL_FUNCTION)
    addresses = _written_by(pdu)
    if profile is None:
        return
    for address in addresses:
        if (point := profile.at(Table.HOLDING, address)) and point.dangerous:
            raise Refused(f"{point.name} is a dangerous register", ILLEGAL_ADDRESS)
    for address in addresses:
        if profile.needs_commit(address) or address in traits_of(profile).rescales:
            raise Refused(f"0x{address:04X} is written with function 6 or 16", ILLEGAL_FUNCTION)


def _written_by(pdu: bytes) -> range:
    if pdu[0] == MASK_WRITE:
        if len(pdu) != 7:
            raise _malformed()
        address, count = int.from_bytes(pdu[1:3]), 1
    elif pdu[0] == READ_WRITE:
        address, count = int.from_bytes(pdu[5:7]), int.from_bytes(pdu[7:9])
        if len(pdu) < 12 or not pdu[9] == len(pdu) - 10 == 2 * count:
            raise _malformed()
        _check_span(READ_HOLDING, address, count)
    else:
        return range(0)
    return range(address, address + count)


def _check_span(function: int, address: int, count: int) -> None:
    if not 1 <= count <= MAX_COUNT[function]:
        raise Refused(f"the count is from 1 to {MAX_COUNT[function]}", ILLEGAL_VALUE)
    if address + count > 0x10000:
        raise Refused("the addresses run past 65535", ILLEGAL_ADDRESS)


def _malformed() -> Refused:
    return Refused("the request is malformed", ILLEGAL_VALUE)
