"""A command's connection to a service: finding it, checking who it is, and making calls."""

import logging
import socket
from collections.abc import Callable, Sequence
from typing import Any

import anyio

from rtubus.errors import Error, OutcomeUnknown, PortLost
from rtubus.serve.control import names
from rtubus.serve.control.messages import PROTOCOL, Channel, unpack_error
from rtubus.serve.control.peers import RUNTIME_FOLDER, Peer

log = logging.getLogger("rtubus")

GREETING_WAIT = 10.0


class Connection:
    """Calls take turns. Closing it withdraws whatever the service has not yet sent."""

    def __init__(self, channel: Channel, peer: Peer) -> None:
        self._channel, self.peer = channel, peer
        self._calls = 0
        self._turn = anyio.Lock()

    def close(self) -> None:
        self._channel.close()

    async def call(
        self,
        call: str,
        arguments: dict[str, Any],
        *,
        writes: bool = False,
        progress: Callable[..., None] | None = None,
    ) -> Any:
        """The call's result. Its error is raised as the service raised it.

        If the service goes away, a call that `writes` has an unknown outcome.
        """
        async with self._turn:
            self._calls += 1
            try:
                await self._channel.send({"id": self._calls, "call": call, "arguments": arguments})
            except OSError:
                raise PortLost(f"the service of {self.peer} has closed the connection") from None
            try:
                return await self._answer(progress)
            except OSError:
                text = f"the service of {self.peer} went away before it answered"
                if writes:
                    raise OutcomeUnknown(f"{text}, so the write may have been sent") from None
                raise PortLost(text) from None
            except anyio.get_cancelled_exc_class():
                self._channel.post({"cancel": True})
                raise

    async def greet(self) -> None:
        try:
            with anyio.fail_after(GREETING_WAIT):
                protocol = await self._answer(None)
        except OSError:
            raise PortLost(f"the service of {self.peer} does not answer") from None
        if protocol != PROTOCOL:
            raise Error(f"the service of {self.peer} is another version of rtubus; restart it")

    async def _answer(self, progress: Callable[..., None] | None) -> Any:
        while True:
            message = await self._channel.receive()
            if message["id"] != self._calls:
                continue  # about a call that was cancelled
            if "error" in message:
                raise unpack_error(message["error"])
            if "result" in message:
                return message["result"]
            if progress is not None:
                progress(*message["progress"])


async def connect(name: str, ports: Sequence[str], plant_file: str | None) -> Connection | None:
    """The service that listens on `name`, or None if there is none that may be trusted with
    `ports`. Raises if there is one and it does not admit this user."""
    if not names.AVAILABLE:
        return None
    await anyio.lowlevel.checkpoint()
    sock = socket.socket(socket.AF_UNIX)
    channel = Channel(sock)
    try:
        sock.connect(name)
        if (peer := Peer.of(sock)).is_trusted(ports, plant_file):
            connection = Connection(channel, peer)
            await connection.greet()
            return connection
        log.warning(
            "a service of %s is passed over: that user may not open the port, and owns neither "
            "the plant file nor %s",
            peer,
            RUNTIME_FOLDER,
        )
    except ConnectionRefusedError:
        pass
    except BaseException as error:
        channel.close()
        if isinstance(error, BlockingIOError):
            raise PortLost("the service takes no more connections just now") from None
        raise
    channel.close()
    return None
