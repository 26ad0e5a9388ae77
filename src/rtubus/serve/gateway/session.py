"""One client of the gateway: Modbus TCP frames in, replies out.

Its requests are answered one at a time and in order. So a read sees the write before it, and no
client holds more than one place in a line's queue however deep its pipeline is.
"""

import struct
from collections import deque

import anyio

from rtubus.serve.gateway.answers import Gateway
from rtubus.serve.hub import PATIENCE
from rtubus.serve.sockets import Connection

HEADER = struct.Struct(">HHHB")
LONGEST_PDU = 253
BYTES_A_TURN = 512
"""What is taken from one client at a time: some forty reads. The rest of a pipeline waits in the
socket, where it costs nothing and slows only its sender."""


async def serve(gateway: Gateway, connection: Connection) -> None:
    await _Session(gateway, connection).run()


class _Session:
    def __init__(self, gateway: Gateway, connection: Connection) -> None:
        self._gateway, self._connection = gateway, connection
        self._received = b""
        self._waiting: deque[tuple[int, int, bytes]] = deque()
        """The transaction, the unit identifier and the PDU of a request that needs the line, and
        of those behind it."""
        self._ended = False

    async def run(self) -> None:
        connection = self._connection
        try:
            while not self._ended:
                await connection.relay(BYTES_A_TURN, self._take)
                await connection.flush()
                await self._answer_waiting()
        finally:
            for _, number, pdu in self._waiting:
                self._gateway.abandon(number, pdu, connection.peer)

    async def _answer_waiting(self) -> None:
        arrival, deadline = self._connection.arrival(), anyio.current_time() + PATIENCE
        while self._waiting:
            transaction, number, pdu = self._waiting.popleft()
            if (reply := self._gateway.recall(number, pdu)) is None:
                reply = await self._gateway.ask(number, pdu, arrival, deadline)
            await self._connection.send(_frame(transaction, number, reply))

    def _take(self, data: bytes) -> bool:
        """Whether all was answered from memory, so that the session's task can sleep on."""
        self._ended = not data
        data, start, turn = self._received + data, 0, self._connection.pump.turn
        while len(data) - start >= HEADER.size:
            transaction, protocol, length, number = HEADER.unpack_from(data, start)
            if protocol != 0 or not 2 <= length <= LONGEST_PDU + 1:
                self._ended = True  # this is not Modbus TCP, and nothing marks the next frame
                break
            end = start + HEADER.size - 1 + length
            if end > len(data):
                break
            pdu, start = data[start + HEADER.size : end], end
            if self._waiting or (reply := self._gateway.recall(number, pdu, turn)) is None:
                self._waiting.append((transaction, number, pdu))
            else:
                self._connection.unsent += _frame(transaction, number, reply)
        self._received = data[start:]
        return not (self._ended or self._waiting)


def _frame(transaction: int, number: int, pdu: bytes) -> bytes:
    return HEADER.pack(transaction, 0, len(pdu) + 1, number) + pdu
