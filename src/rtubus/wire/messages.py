"""Modbus requests, checked when they are made. A request knows the length of its reply."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from rtubus.errors import InvalidValue
from rtubus.wire.frames import MAX_FRAME, parse_request, seal

BROADCAST = 0

READ_COILS, READ_DISCRETE, READ_HOLDING, READ_INPUT = 1, 2, 3, 4
WRITE_COIL, WRITE_REGISTER, WRITE_COILS, WRITE_REGISTERS = 5, 6, 15, 16

MAX_COUNT = {1: 2000, 2: 2000, 3: 125, 4: 125, 5: 1, 6: 1, 15: 1968, 16: 123}
"""The most registers or bits that one frame of each function carries."""

EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    5: "accepted, still working",
    6: "busy or not ready",
    8: "memory parity error",
    10: "gateway path unavailable",
    11: "gateway target did not reply",
}


@dataclass(frozen=True, slots=True)
class Request:
    """One frame to send. `reply_size` is 0 when there is no reply or only silence can end it."""

    frame: bytes
    reply_size: int
    unit: int
    function: int
    address: int = 0
    quantity: int = 0
    is_read: bool = field(init=False, compare=False)
    data_size: int = field(init=False, compare=False)
    """How many of the exchange's bytes are values and not framing."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "is_read", self.function <= READ_INPUT)
        object.__setattr__(self, "data_size", data_size(self.function, self.quantity))

    @property
    def mirrored(self) -> bool:
        """Whether the reply can equal the request, so that an echo could pass for it."""
        if self.unit == BROADCAST:
            return False
        return self.function in (WRITE_COIL, WRITE_REGISTER) or self.reply_size == 0

    def values(self, reply: bytes) -> tuple[int, ...]:
        """The unsigned registers, or the bits, in the intact reply to this read."""
        if self.function >= READ_HOLDING:
            return struct.unpack_from(f">{self.quantity}H", reply, 3)
        return tuple(reply[3 + bit // 8] >> bit % 8 & 1 for bit in range(self.quantity))

    def __str__(self) -> str:
        if self.function not in MAX_COUNT:
            return f"function {self.function}"
        kind = {1: "coil", 2: "discrete input", 4: "input register", 5: "coil", 15: "coil"}
        noun = kind.get(self.function, "register") + "s" * (self.quantity != 1)
        verb = "read" if self.is_read else "write"
        return f"{verb} {self.quantity} {noun} at 0x{self.address:04X}"


def data_size(function: int, count: int) -> int:
    bits = function in (READ_COILS, READ_DISCRETE, WRITE_COIL, WRITE_COILS)
    return (count + 7) // 8 if bits else 2 * count


def check_unit(unit: int, *, broadcast: bool = False) -> None:
    if type(unit) is not int or not 0 <= unit <= 255:
        raise InvalidValue(f"a unit is a whole number from 1 to 255, not {unit!r}")
    if unit == BROADCAST and not broadcast:
        raise InvalidValue("unit 0 is the broadcast address, which only takes writes")


def check_range(address: int, count: int) -> None:
    if not isinstance(address, int) or isinstance(address, bool) or not 0 <= address <= 0xFFFF:
        raise InvalidValue(f"an address is a whole number from 0 to 65535, not {address!r}")
    if type(count) is not int or count < 1:
        raise InvalidValue(f"at least one register or bit is needed, not {count!r}")
    if address + count > 0x10000:
        raise InvalidValue(f"{count} registers from address {address} run past 65535")


def as_words(values: Sequence[int]) -> tuple[int, ...]:
    """Register values as unsigned words; a negative one is taken as two's complement."""
    for value in values:
        if not isinstance(value, int) or not -0x8000 <= value <= 0xFFFF:
            raise InvalidValue(f"a register holds a whole number, -32768 to 65535, not {value!r}")
    return tuple(value & 0xFFFF for value in values)


def as_bits(values: Sequence[int]) -> tuple[int, ...]:
    for value in values:
        if not isinstance(value, int) or value not in (0, 1):
            raise InvalidValue(f"a coil holds 0 or 1, not {value!r}")
    return tuple(int(value) for value in values)


def check_count(function: int, count: int) -> None:
    if count > MAX_COUNT[function]:
        raise InvalidValue(f"function {function} carries at most {MAX_COUNT[function]} values")


@lru_cache(maxsize=16384)
def read_request(unit: int, function: int, address: int, count: int) -> Request:
    check_unit(unit, broadcast=True)  # over Modbus TCP, unit 0 answers
    check_range(address, count)
    check_count(function, count)
    frame = seal(struct.pack(">BBHH", unit, function, address, count))
    return Request(frame, 5 + data_size(function, count), unit, function, address, count)


def write_request(unit: int, function: int, address: int, values: Sequence[int]) -> Request:
    count = len(values)
    check_unit(unit, broadcast=True)
    check_range(address, count)
    check_count(function, count)
    if function == WRITE_COIL:
        body = b"\xff\x00" if as_bits(values)[0] else b"\x00\x00"
    elif function == WRITE_COILS:
        packed = sum(bit << index for index, bit in enumerate(as_bits(values)))
        body = packed.to_bytes(data_size(function, count), "little")
    else:
        body = struct.pack(f">{count}H", *as_words(values))
    if function in (WRITE_COILS, WRITE_REGISTERS):
        body = struct.pack(">HB", count, len(body)) + body
    frame = seal(struct.pack(">BBH", unit, function, address) + body)
    return Request(frame, 8 if unit != BROADCAST else 0, unit, function, address, count)


def other_request(unit: int, pdu: bytes) -> Request:
    """A function that rtubus does not know: `pdu` is its code and data."""
    check_unit(unit, broadcast=True)
    if not 1 <= len(pdu) <= MAX_FRAME - 3 or not 1 <= pdu[0] <= 127:
        raise InvalidValue("a request is a function code from 1 to 127 and up to 252 bytes of data")
    if pdu[0] in MAX_COUNT:
        raise InvalidValue(f"function {pdu[0]} is checked and scheduled: use read or write")
    return Request(seal(bytes([unit]) + pdu), 0, unit, pdu[0])


def overheard(frame: bytes) -> Request | None:
    """The request in a frame that another master sent, if it is an intact one that we know."""
    if parse_request(frame) != len(frame) or not frame:
        return None
    unit, function, address, count = struct.unpack_from(">BBHH", frame)
    if function in (WRITE_COIL, WRITE_REGISTER):
        count = 1
    size = 5 + data_size(function, count) if function <= READ_INPUT else 8
    return Request(frame, size if unit != BROADCAST else 0, unit, function, address, count)


def describe_exception(code: int) -> str:
    meaning = EXCEPTIONS.get(code)
    return f"exception {code} ({meaning})" if meaning else f"exception {code}"
