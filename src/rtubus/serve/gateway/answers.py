"""Answers Modbus requests from recent frames, or else from the line."""

from collections import Counter
from collections.abc import Mapping

import anyio

from rtubus.errors import Error, Overloaded, PortLost
from rtubus.profiles import Table
from rtubus.serve.commands import ReadOnly
from rtubus.serve.gateway import pdu as pdus
from rtubus.serve.gateway.units import Target
from rtubus.serve.hub import PATIENCE, WRITE_PRIORITY, Hub
from rtubus.serve.settings import Address, GatewaySettings
from rtubus.serve.sockets import as_ip
from rtubus.wire.messages import MAX_COUNT, WRITE_REGISTER

READS = {table.read_function: table for table in Table}


class Gateway:
    """One port. `answers` counts replies by where they came from: cache, line or exception."""

    def __init__(
        self,
        hub: Hub,
        settings: GatewaySettings,
        targets: Mapping[int, Target],
        answers: Counter[str],
    ) -> None:
        self._hub, self._targets, self._answers = hub, targets, answers
        self._max_age, self._writers = settings.max_age, settings.writers

    def recall(self, number: int, pdu: bytes) -> bytes | None:
        """The reply to a request for the unit identifier `number`, unless that takes `ask`."""
        function = pdu[0]
        if function not in READS:
            return None
        if number not in self._targets:
            return self._exception(function, _no_unit(number))
        if not self._max_age:
            return None
        bus, unit, _ = self._targets[number]
        try:
            values = bus._cached(unit, function, *pdus.parse_read(pdu), self._max_age)
        except Error as error:
            return self._exception(function, error)
        if values is None:
            return None
        self._answers["cache"] += 1
        return pdus.read_reply(function, values)

    async def ask(self, number: int, pdu: bytes, peer: Address, deadline: float) -> bytes:
        try:
            if pdu[0] in READS:
                reply = await self._read(self._targets[number], pdu, deadline)
            else:
                reply = await self._write(number, pdu, peer, deadline)
        except Error as error:
            return self._exception(pdu[0], error)
        self._answers["line"] += 1
        return reply

    def _exception(self, function: int, error: Error) -> bytes:
        self._answers["exception"] += 1
        return pdus.exception_reply(function, error)

    async def _read(self, target: Target, pdu: bytes, deadline: float) -> bytes:
        function = pdu[0]
        address, count = pdus.parse_read(pdu)
        with anyio.CancelScope(deadline=deadline):
            values = await target.bus.read(
                target.unit, address, count, table=READS[function], max_age=self._max_age
            )
            return pdus.read_reply(function, values)
        raise _too_late()

    async def _write(self, number: int, pdu: bytes, peer: Address, deadline: float) -> bytes:
        """Any function that is not a plain read may change the device, so it counts as a write."""
        function = pdu[0]
        try:
            if number not in self._targets:
                raise _no_unit(number)
            if function in MAX_COUNT:
                table, address, values = pdus.parse_write(pdu)
        except Error as error:
            self._hub.log_write("modbus", str(peer), f"unit {number} {pdu.hex(' ')}", error)
            raise
        bus, unit, station = self._targets[number]
        profile = station.device.profile if station else None
        what = station.name if station else f"{bus.name} unit {unit}"
        if function in MAX_COUNT:
            what += f" {table} 0x{address:04X} = {list(values)}"
        else:
            what += f" function {function} {pdu[1:].hex(' ')}".rstrip()
        with self._hub.writing("modbus", str(peer), what, station):
            ip = as_ip(peer.host)
            if ip is None or not any(ip in network for network in self._writers):
                raise ReadOnly(f"{peer.host} is not named by --modbus-writer")
            if anyio.current_time() >= deadline:
                raise _too_late()
            if function in MAX_COUNT:
                # Where the device does not take the client's function, the bus picks one it does.
                taken = profile is None or function in profile.functions
                await bus.write(
                    unit,
                    address,
                    values,
                    table=table,
                    function=function if taken and function != WRITE_REGISTER else None,
                    priority=WRITE_PRIORITY,
                )
                reply = pdu[:5]
            else:
                pdus.check_other(pdu, profile)
                reply = await bus.request(unit, pdu)
        return reply


def _no_unit(number: int) -> PortLost:
    return PortLost(f"no unit has the identifier {number}")


def _too_late() -> Overloaded:
    return Overloaded(f"the request found no turn in {PATIENCE:g} s")
