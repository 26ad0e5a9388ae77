"""Answers Modbus requests from recent frames, or else from the line."""

from collections import Counter

import anyio

from rtubus.bus.bus import units_of
from rtubus.errors import Error, Overloaded, PortLost
from rtubus.profiles import Table
from rtubus.serve.commands import ReadOnly
from rtubus.serve.gateway import pdu as pdus
from rtubus.serve.gateway.units import Target, UnitTable
from rtubus.serve.hub import PATIENCE, WRITE_PRIORITY, Hub
from rtubus.serve.overtaking import client_left
from rtubus.serve.settings import Address, GatewaySettings
from rtubus.serve.sockets import Arrival, as_ip
from rtubus.serve.writes import Attempt
from rtubus.wire.messages import MAX_COUNT, WRITE_REGISTER

READS = {table.read_function: table for table in Table}


class Gateway:
    """One port. `answers` counts replies by where they came from: cache, line or exception.

    Any function that is not known to be a read may change the device, so it counts as a write.
    """

    def __init__(
        self, hub: Hub, settings: GatewaySettings, targets: UnitTable, answers: Counter[str]
    ) -> None:
        self._hub, self._targets, self._answers = hub, targets, answers
        self._max_age, self._writers = settings.max_age, settings.writers
        self._turn: int | None = None
        self._replies: dict[tuple[int, bytes], bytes] = {}

    def recall(self, number: int, pdu: bytes, turn: int | None = None) -> bytes | None:
        """The reply to a request for the unit identifier `number`, unless that takes `ask`.

        Within one `turn` of the pump, the same request gets the same reply without more work.
        """
        if turn is None or turn != self._turn:
            self._turn, self._replies = turn, {}
        elif reply := self._replies.get((number, pdu)):
            self._answers["cache"] += 1
            return reply
        function = pdu[0]
        if function not in READS:
            return None
        try:
            bus, unit, _ = self._target(number)
            address, count = pdus.parse_read(pdu)
        except Error as error:
            return self._exception(function, error)
        if not self._max_age:
            return None
        if (values := units_of(bus).cached(unit, function, address, count, self._max_age)) is None:
            return None
        self._answers["cache"] += 1
        self._replies[number, pdu] = reply = pdus.read_reply(function, values)
        return reply

    async def ask(self, number: int, pdu: bytes, arrival: Arrival, deadline: float) -> bytes:
        try:
            if _is_write(pdu):
                reply = await self._write(number, pdu, arrival, deadline)
            else:
                reply = await self._read(self._target(number), pdu, deadline)
        except Error as error:
            return self._exception(pdu[0], error)
        self._answers["line"] += 1
        return reply

    def abandon(self, number: int, pdu: bytes, peer: Address) -> None:
        """The request's connection ended before its turn."""
        if _is_write(pdu):
            self._hub.writes.ended(self._attempt(number, pdu, peer), client_left())

    def _target(self, number: int) -> Target:
        if (target := self._targets.get(number)) is None:
            raise PortLost(f"no unit has the identifier {number}")
        return target

    def _exception(self, function: int, error: Error) -> bytes:
        self._answers["exception"] += 1
        return pdus.exception_reply(function, error)

    async def _read(self, target: Target, pdu: bytes, deadline: float) -> bytes:
        function = pdu[0]
        with anyio.CancelScope(deadline=deadline):
            if function not in READS:
                return await target.bus.request(target.unit, pdu)
            values = await target.bus.read(
                target.unit, *pdus.parse_read(pdu), table=READS[function], max_age=self._max_age
            )
            return pdus.read_reply(function, values)
        raise _too_late()

    async def _write(self, number: int, pdu: bytes, arrival: Arrival, deadline: float) -> bytes:
        hub, peer = self._hub, arrival.connection.peer
        attempt = self._attempt(number, pdu, peer)
        try:
            target = self._target(number)
            if pdu[0] in MAX_COUNT:
                pdus.parse_write(pdu)
            hub.check_writable()
            ip = as_ip(peer.host)
            if ip is None or not any(ip in network for network in self._writers):
                raise ReadOnly(f"{peer.host} is not named by --modbus-writer")
            if anyio.current_time() >= deadline:
                raise _too_late()
            if target.station is None:  # the hub sees to this for the plant's own
                hub.write_order.admit((target.bus.name, target.unit), arrival)
        except Error as error:
            hub.writes.ended(attempt, error)
            raise
        with hub.writing("modbus", attempt.source, attempt.what, target.station, arrival=arrival):
            return await _send(target, pdu)

    def _attempt(self, number: int, pdu: bytes, peer: Address) -> Attempt:
        """The write in the log's words, however wrong it is."""
        try:
            bus, unit, station = self._target(number)
            what = station.name if station else f"{bus.name} unit {unit}"
            if pdu[0] in MAX_COUNT:
                table, address, values = pdus.parse_write(pdu)
                what += f" {table} 0x{address:04X} = {list(values)}"
            else:
                what += f" function {pdu[0]} {pdu[1:].hex(' ')}".rstrip()
        except Error:
            what, station = f"unit {number} {pdu.hex(' ')}", None
        return Attempt("modbus", str(peer), what, station)


async def _send(target: Target, pdu: bytes) -> bytes:
    bus, unit, station = target
    function, profile = pdu[0], station.device.profile if station else None
    if function not in MAX_COUNT:
        pdus.check_other(pdu, profile)
        return await bus.request(unit, pdu)
    table, address, values = pdus.parse_write(pdu)
    # Where the device does not take the client's function, the bus picks one that it does.
    taken = function != WRITE_REGISTER and (profile is None or function in profile.functions)
    chosen = function if taken else None
    await bus.write(unit, address, values, table=table, function=chosen, priority=WRITE_PRIORITY)
    return pdu[:5]


def _is_write(pdu: bytes) -> bool:
    return pdu[0] not in READS and not pdus.is_question(pdu)


def _too_late() -> Overloaded:
    return Overloaded(f"the request found no turn in {PATIENCE:g} s")
