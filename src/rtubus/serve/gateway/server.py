"""Answers Modbus TCP clients from recent frames, or else from the line.

A connection's requests are answered one at a time and in order. So a read sees the write before
it, and no client holds more than one place in a line's queue however deep its pipeline is.
"""

import struct
from collections import Counter
from collections.abc import Mapping

import anyio

from rtubus.errors import Error, Overloaded, PortLost
from rtubus.profiles import Table
from rtubus.schedule.write import WriteResult
from rtubus.serve.commands import ReadOnly
from rtubus.serve.gateway import pdu as pdus
from rtubus.serve.gateway.units import Target
from rtubus.serve.hub import PATIENCE, WRITE_PRIORITY, Hub
from rtubus.serve.settings import Address, GatewaySettings
from rtubus.serve.sockets import Connection, as_ip
from rtubus.wire.messages import MAX_COUNT, WRITE_REGISTER

HEADER = struct.Struct(">HHHB")
LONGEST_PDU = 253
HELPING = 512
"""The bytes taken from one client in a turn of the loop: some forty reads. The rest of a pipeline
waits in the socket, where it costs nothing and slows only its sender."""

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

    async def serve(self, connection: Connection) -> None:
        buffer = b""
        while data := await connection.receive(HELPING):
            buffer += data
            deadline = anyio.current_time() + PATIENCE
            replies, start = list[bytes](), 0
            while len(buffer) - start >= HEADER.size:
                transaction, protocol, length, number = HEADER.unpack_from(buffer, start)
                if protocol != 0 or not 2 <= length <= LONGEST_PDU + 1:
                    await connection.send(b"".join(replies))
                    return  # this is not Modbus TCP, and nothing marks where the next frame starts
                end = start + HEADER.size - 1 + length
                if end > len(buffer):
                    break
                pdu, start = buffer[start + HEADER.size : end], end
                try:
                    target = self._target(number)
                    reply = self._recall(target, pdu)
                    if reply is None:
                        await connection.send(b"".join(replies))
                        replies.clear()
                        reply = await self._ask(target, pdu, connection.peer, deadline)
                        self._answers["line"] += 1
                except Error as error:
                    reply = pdus.exception_reply(pdu[0], error)
                    self._answers["exception"] += 1
                replies.append(HEADER.pack(transaction, 0, len(reply) + 1, number) + reply)
            buffer = buffer[start:]
            await connection.send(b"".join(replies))

    def _target(self, number: int) -> Target:
        if number not in self._targets:
            raise PortLost(f"no unit has the identifier {number}")
        return self._targets[number]

    def _recall(self, target: Target, pdu: bytes) -> bytes | None:
        if pdu[0] not in READS or not self._max_age:
            return None
        values = target.bus._cached(target.unit, pdu[0], *pdus.parse_read(pdu), self._max_age)
        if values is None:
            return None
        self._answers["cache"] += 1
        return pdus.read_reply(pdu[0], values)

    async def _ask(self, target: Target, pdu: bytes, peer: Address, deadline: float) -> bytes:
        function = pdu[0]
        if function not in READS:
            return await self._write(target, pdu, peer, deadline)
        address, count = pdus.parse_read(pdu)
        with anyio.CancelScope(deadline=deadline):
            values = await target.bus.read(
                target.unit, address, count, table=READS[function], max_age=self._max_age
            )
            return pdus.read_reply(function, values)
        raise _too_late()

    async def _write(self, target: Target, pdu: bytes, peer: Address, deadline: float) -> bytes:
        """Any function that is not a plain read may change the device, so it counts as a write."""
        bus, unit, station = target
        function, profile = pdu[0], station.device.profile if station else None
        what = station.name if station else f"{bus.name} unit {unit}"
        if function in MAX_COUNT:
            table, address, values = pdus.parse_write(pdu)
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
                if profile and function == WRITE_REGISTER != profile.write_function:
                    taken = False
                await bus.write(
                    unit,
                    address,
                    values,
                    table=table,
                    function=function if taken else None,
                    priority=WRITE_PRIORITY,
                )
                reply = pdu[:5]
            else:
                pdus.check_other(pdu, profile)
                reply = await bus.request(unit, pdu)
        self._hub.log_write("modbus", str(peer), what, WriteResult.WRITTEN)
        return reply


def _too_late() -> Overloaded:
    return Overloaded(f"the request found no turn in {PATIENCE:g} s")
