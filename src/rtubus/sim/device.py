"""What every simulated device shares, and the plain device that has no profile."""

import math
import struct
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Collection, Hashable, Mapping, Sequence
from random import Random
from types import MappingProxyType
from typing import ClassVar, NamedTuple

from rtubus.errors import ConfigError, Refused
from rtubus.sim.quirks import QUIRKS, distort, login_prompt
from rtubus.sim.transmission import EPSILON
from rtubus.wire.frames import seal
from rtubus.wire.messages import (
    MAX_COUNT,
    READ_COILS,
    READ_DISCRETE,
    READ_HOLDING,
    READ_INPUT,
    WRITE_COIL,
    WRITE_COILS,
    WRITE_REGISTER,
    data_size,
    describe_exception,
)

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, NOT_READY = 1, 2, 3, 6
WRITES_KEPT = 10_000


class Write(NamedTuple):
    """A write that a device applied. `time` is the end of the request; coils are 0 or 1."""

    time: float
    address: int
    words: tuple[int, ...]


def refusal(code: int) -> Refused:
    return Refused(describe_exception(code), code)


def exception_reply(request: bytes, code: int) -> bytes:
    return seal(bytes([request[0], request[1] | 0x80, code]))


def check_seconds(name: str, value: float) -> float:
    if not isinstance(value, int | float) or not 0 <= value < math.inf:
        raise ConfigError(f"{name} must be 0 or more seconds, not {value!r}")
    return value


def check_code(code: int) -> int:
    if type(code) is not int or not 0 <= code <= 255:
        raise ConfigError(f"an exception code is from 0 to 255, not {code!r}")
    return code


def written_values(request: bytes) -> tuple[int, ...]:
    """The words or bits in an intact write request. Raises `Refused` if it contradicts itself."""
    function, field = struct.unpack_from(">xBxxH", request)
    if function == WRITE_REGISTER:
        return (field,)
    if function == WRITE_COIL:
        if field not in (0, 0xFF00):
            raise refusal(ILLEGAL_VALUE)
        return (field >> 15,)
    if not 1 <= field <= MAX_COUNT[function] or request[6] != data_size(function, field):
        raise refusal(ILLEGAL_VALUE)
    if function == WRITE_COILS:
        return tuple(request[7 + bit // 8] >> bit % 8 & 1 for bit in range(field))
    return struct.unpack_from(f">{field}H", request, 7)


class Device(ABC):
    """A simulated device. Every attribute may be changed while it is on a line.

    Attributes:
        unit: The address that it answers to.
        baud: If set, it hears nothing on a line of another rate.
        online: While false, it hears and says nothing.
        latency: Seconds from the end of a request to the start of the reply.
        write_latency: The same for writes, if they differ.
        jitter: Up to this many seconds are added to each latency, seeded by the unit.
        silence: It misses a request that follows less silence than this.
        switch_pause: The same, when the request before was for another unit.
        pause: It misses a request that starts sooner than this after the last that it heard.
        obeys_broadcast: Whether it applies writes to unit 0.
        bad_addresses: A read that touches one of these gets its exception code, or for None no
            reply at all.
        queues: Whether it works through requests one at a time, each taking its latency.
        deaf_after_write: For so many seconds after a write it hears nothing.
        busy_after_write: For so many seconds after a write it answers with exception 6.
        stale_after_write: For so many seconds a written register still reads as before.
        quirk: A way in which it is off the standard, from `QUIRKS`.
        writes: The last 10,000 writes that it applied, oldest first.
    """

    QUIRKS: ClassVar[Mapping[str, str]] = MappingProxyType(QUIRKS)

    def __init__(self, unit: int, latency: float, functions: Collection[int]) -> None:
        if type(unit) is not int or not 1 <= unit <= 255:
            raise ConfigError(f"a unit is a whole number from 1 to 255, not {unit!r}")
        self.unit = unit
        self.baud: int | None = None
        self.online = True
        self.latency = check_seconds("latency", latency)
        self.write_latency: float | None = None
        self.jitter = 0.0
        self.silence = 0.0
        self.switch_pause = 0.0
        self.pause = 0.0
        self.obeys_broadcast = True
        self.bad_addresses: dict[int, int | None] = {}
        self.queues = False
        self.deaf_after_write = self.busy_after_write = self.stale_after_write = 0.0
        self.writes: deque[Write] = deque(maxlen=WRITES_KEPT)
        self._functions = functions
        self._random = Random(unit)
        self._quirk: str | None = None
        self._heard_at = self._written_at = self._free_at = -math.inf
        self._old_values: dict[Hashable, tuple[int, float]] = {}

    @property
    def quirk(self) -> str | None:
        return self._quirk

    @quirk.setter
    def quirk(self, quirk: str | None) -> None:
        if quirk is not None and quirk not in QUIRKS:
            raise ConfigError(f"unknown quirk {quirk!r}; the quirks are {', '.join(QUIRKS)}")
        self._quirk = quirk

    @abstractmethod
    def _read(self, function: int, address: int, count: int, now: float) -> Sequence[int]:
        """The unsigned words, or the bits. Raises `Refused`."""

    @abstractmethod
    def _write(self, function: int, address: int, values: Sequence[int], now: float) -> None:
        """Apply all of the values, or raise `Refused` and apply none."""

    def _stored(self, function: int, address: int) -> tuple[Hashable, int] | None:
        """Where the value that `function` reaches at `address` is kept, and what it is."""
        return None

    def _join(self, baud: int) -> None:  # noqa: B027
        """Learn the rate of the line that the device is put on."""

    def _hears(self, request: bytes, start: float, end: float) -> bool:
        if end < self._written_at + self.deaf_after_write:
            return False
        if self.pause and start < self._heard_at + self.pause - EPSILON:
            return False
        self._heard_at = start
        if not self.bad_addresses or not 1 <= request[1] <= READ_INPUT:
            return True
        return None not in self._trouble_at(*struct.unpack_from(">HH", request, 2))

    def _trouble_at(self, address: int, count: int) -> list[int | None]:
        return [code for at, code in self.bad_addresses.items() if 0 <= at - address < count]

    def _reply_start(self, function: int, now: float, duration: float) -> float:
        """When it starts a reply that takes `duration` to send, to a request that ends `now`."""
        delay = self.latency
        if self.write_latency is not None and function > READ_INPUT:
            delay = self.write_latency
        if self.jitter:
            delay += self._random.uniform(0, self.jitter)
        start = (max(now, self._free_at) if self.queues else now) + delay
        self._free_at = start + duration
        return start

    def _respond(self, request: bytes, now: float) -> bytes:
        """Act on an intact request, and give the bytes that it sends back."""
        if self._quirk is None:
            return self._answer(request, now)
        if self._quirk == "getty":
            return login_prompt(request)
        return distort(self._quirk, self._answer(request, now))

    def _answer(self, request: bytes, now: float) -> bytes:
        """Act on an intact request, and give the reply frame."""
        function = request[1]
        try:
            if now < self._written_at + self.busy_after_write:
                raise refusal(NOT_READY)
            if function not in self._functions:
                raise refusal(ILLEGAL_FUNCTION)
            address, count = struct.unpack_from(">HH", request, 2)
            if function <= READ_INPUT:
                data = self._read_packed(function, address, count, now)
                return seal(bytes([request[0], function, len(data)]) + data)
            values = written_values(request)
            self._apply(function, address, values, now)
        except Refused as refused:
            return exception_reply(request, refused.code)
        self.writes.append(Write(now, address, values))
        return seal(request[:6])

    def _apply(self, function: int, address: int, values: Sequence[int], now: float) -> None:
        reached = range(address, address + len(values)) if self.stale_after_write else ()
        before = [self._stored(function, each) for each in reached]
        self._write(function, address, values, now)
        self._written_at = now
        for place, value in filter(None, before):
            self._old_values[place] = self._shown(place, value, now), now + self.stale_after_write

    def _shown(self, place: Hashable, value: int, now: float) -> int:
        old, until = self._old_values.get(place, (value, now))
        return old if now < until else value

    def _read_packed(self, function: int, address: int, count: int, now: float) -> bytes:
        if not 1 <= count <= MAX_COUNT[function]:
            raise refusal(ILLEGAL_VALUE)
        for code in self._trouble_at(address, count) if self.bad_addresses else ():
            if code is not None:
                raise refusal(code)
        values = self._read(function, address, count, now)
        if now < self._written_at + self.stale_after_write:
            stored = (self._stored(function, each) for each in range(address, address + count))
            values = [
                value if kept is None else self._shown(kept[0], value, now)
                for kept, value in zip(stored, values, strict=True)
            ]
        if function >= READ_HOLDING:
            return struct.pack(f">{count}H", *values)
        packed = sum(1 << index for index, bit in enumerate(values) if bit)
        return packed.to_bytes(data_size(function, count), "little")


class RawDevice(Device):
    """A device with no profile, which answers functions 1-6, 15 and 16 from four tables.

    `holding`, `input`, `coils` and `discrete` map wire addresses to values. They are copied, and
    can be changed through the attributes of the same names. An address that is missing gets
    exception 2, and a read of more than `max_read` registers gets exception 3.
    """

    def __init__(
        self,
        unit: int,
        *,
        latency: float = 0.005,
        holding: Mapping[int, int] | None = None,
        input: Mapping[int, int] | None = None,
        coils: Mapping[int, int] | None = None,
        discrete: Mapping[int, int] | None = None,
        max_read: int = 125,
    ) -> None:
        super().__init__(unit, latency, MAX_COUNT.keys())
        self.holding = dict(holding or {})
        self.input = dict(input or {})
        self.coils = dict(coils or {})
        self.discrete = dict(discrete or {})
        self.max_read = max_read

    def __repr__(self) -> str:
        return f"<RawDevice {self.unit}>"

    def _table(self, function: int) -> dict[int, int]:
        if function in (READ_COILS, WRITE_COIL, WRITE_COILS):
            return self.coils
        if function == READ_DISCRETE:
            return self.discrete
        return self.input if function == READ_INPUT else self.holding

    def _stored(self, function: int, address: int) -> tuple[Hashable, int] | None:
        table = self._table(function)
        return ((id(table), address), table[address] & 0xFFFF) if address in table else None

    def _read(self, function: int, address: int, count: int, now: float) -> Sequence[int]:
        if function >= READ_HOLDING and count > self.max_read:
            raise refusal(ILLEGAL_VALUE)
        table = self._table(function)
        try:
            return [table[each] & 0xFFFF for each in range(address, address + count)]
        except KeyError:
            raise refusal(ILLEGAL_ADDRESS) from None

    def _write(self, function: int, address: int, values: Sequence[int], now: float) -> None:
        table = self._table(function)
        changes = dict(enumerate(values, address))
        if not changes.keys() <= table.keys():
            raise refusal(ILLEGAL_ADDRESS)
        table.update(changes)
