"""What crosses the socket: a JSON object to a line.

The service speaks first, with the result of call 0: its `PROTOCOL`. Then the command sends
`{"id", "call", "arguments"}`, one at a time. It gets any number of `{"id", "progress"}`, and one
`{"id", "result"}` or `{"id", "error"}`. `{"cancel": true}` withdraws the call under way.
"""

import json
import socket
from contextlib import suppress
from typing import Any

import anyio

from rtubus import errors
from rtubus.errors import ConfigError, Error, Refused

PROTOCOL = 1
LONGEST_MESSAGE = 16 << 20
"""Room for the readings of every point of the largest profile."""

Message = dict[str, Any]


class Channel:
    """One end of a connection. Sending and receiving raise `OSError` once it is of no more use."""

    def __init__(self, sock: socket.socket) -> None:
        sock.setblocking(False)
        self._socket = sock
        self._received, self._unsent = bytearray(), bytearray()

    def close(self) -> None:
        self._socket.close()

    def post(self, message: Message) -> None:
        """Send without waiting. What does not fit goes out with the next message."""
        self._unsent += json.dumps(message).encode() + b"\n"
        with suppress(OSError):  # receiving finds out
            self._push()

    async def send(self, message: Message) -> None:
        self.post(message)
        while self._unsent:
            await anyio.wait_writable(self._socket)
            self._push()

    async def receive(self) -> Message:
        searched = 0
        while (end := self._received.find(b"\n", searched)) < 0:
            if (searched := len(self._received)) > LONGEST_MESSAGE:
                raise ConnectionError("a message is too long")
            await anyio.wait_readable(self._socket)
            with suppress(BlockingIOError):
                if not (data := self._socket.recv(1 << 16)):
                    raise ConnectionError("the other end has left")
                self._received += data
        line = self._received[:end]
        del self._received[: end + 1]
        with suppress(ValueError, RecursionError):
            if isinstance(message := json.loads(line), dict):
                return message
        raise ConnectionError("a message is not a JSON object")

    def _push(self) -> None:
        with suppress(BlockingIOError):
            del self._unsent[: self._socket.send(self._unsent, socket.MSG_NOSIGNAL)]


def pack_error(error: Error) -> Message:
    """The error as its nearest public kind, which says what the caller may conclude."""
    kind = next(each for each in type(error).__mro__ if each.__module__ == errors.__name__)
    return {"kind": kind.__name__, "text": str(error), "code": getattr(error, "code", None)}


def unpack_error(packed: Message) -> Error:
    kind: type[Error] = getattr(errors, packed["kind"], Error)
    if issubclass(kind, Refused):
        return kind(packed["text"], packed["code"])
    return kind(packed["text"].split("\n")) if kind is ConfigError else kind(packed["text"])
