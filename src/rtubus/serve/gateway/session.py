"""One client of the gateway: Modbus TCP frames in, replies out.

Its requests are answered one at a time and in order. So a read sees the write before it, and no
client holds more than one place in a line's queue however deep its pipeline is.
"""

import struct

import anyio

from rtubus.serve.gateway.answers import Gateway
from rtubus.serve.hub import PATIENCE
from rtubus.serve.sockets import Connection

HEADER = struct.Struct(">HHHB")
LONGEST_PDU = 253
HELPING = 512
"""The bytes taken from one client in its turn: some forty reads. The rest of a pipeline waits in
the socket, where it costs nothing and slows only its sender."""


async def serve(gateway: Gateway, connection: Connection) -> None:
    await _Session(gateway, connection).run()


class _Session:
    def __init__(self, gateway: Gateway, connection: Connection) -> None:
        self._gateway, self._connection = gateway, connection
        self._received = self._unsent = b""
        self._for_the_line: tuple[int, int, bytes] | None = None
        self._ended = False

    async def run(self) -> None:
        connection = self._connection
        while not self._ended:
            await connection.relay(HELPING, self._take)
            deadline = anyio.current_time() + PATIENCE
            while True:
                await connection.send(self._unsent)
                self._unsent = b""
                if self._for_the_line is None:
                    break
                (transaction, number, pdu), self._for_the_line = self._for_the_line, None
                reply = await self._gateway.ask(number, pdu, connection.peer, deadline)
                self._unsent = _frame(transaction, number, reply)
                self._answer_at_once()

    def _take(self, data: bytes) -> bool:
        """Whether all was dealt with, so that the session's task can sleep on."""
        self._ended = not data
        self._received += data
        self._answer_at_once()
        self._unsent = self._connection.offer(self._unsent)
        return not (self._ended or self._unsent or self._for_the_line)

    def _answer_at_once(self) -> None:
        """Up to the first request that needs the line."""
        while len(self._received) >= HEADER.size and self._for_the_line is None:
            transaction, protocol, length, number = HEADER.unpack_from(self._received)
            if protocol != 0 or not 2 <= length <= LONGEST_PDU + 1:
                self._ended = True  # this is not Modbus TCP, and nothing marks the next frame
                return
            end = HEADER.size - 1 + length
            if end > len(self._received):
                return
            pdu, self._received = self._received[HEADER.size : end], self._received[end:]
            if (reply := self._gateway.recall(number, pdu)) is None:
                self._for_the_line = transaction, number, pdu
            else:
                self._unsent += _frame(transaction, number, reply)


def _frame(transaction: int, number: int, pdu: bytes) -> bytes:
    return HEADER.pack(transaction, 0, len(pdu) + 1, number) + pdu
