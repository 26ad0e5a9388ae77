"""TCP serving with a bounded number of connections, under asyncio or trio.

These are plain non-blocking sockets, so that a reply can be sent without a turn of the loop.
"""

import errno
import logging
import select
import socket
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

import anyio

from rtubus.errors import ConfigError
from rtubus.serve.pump import Pump
from rtubus.serve.settings import Address

log = logging.getLogger("rtubus")

MAX_CONNECTIONS = 200
ACCEPTS_A_TURN = 16
STALL_TIMEOUT = 30.0
"""A client that takes no bytes for so long is dropped."""
SEND_BUFFER = 128 * 1024


class Arrival(NamedTuple):
    """The connection of a request, and the monotonic times between which it came in."""

    connection: "Connection"
    earliest: float
    latest: float


class Connection:
    def __init__(self, sock: socket.socket, peer: Address, pump: Pump) -> None:
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER)
        self.socket, self.peer, self.pump = sock, peer, pump
        self.scope = anyio.CancelScope()
        self.waiting_since: float | None = time.monotonic()
        """Since when the next move has been the client's."""
        self.unsent = b""
        self._earliest = self._latest = time.monotonic()

    async def relay(self, most: int, take: Callable[[bytes], bool]) -> None:
        """Hand `take` what arrives until it returns false. It gets no bytes if the client has
        finished. Other tasks always run first.

        It answers by adding to `unsent`. This also ends if the client is behind with taking those
        bytes, and then `flush` has the rest to send.
        """
        backlog = self._peek() is not None

        def step() -> bool:
            nonlocal backlog
            try:
                data = self.socket.recv(most)
            except BlockingIOError:
                return True
            self._latest = now = time.monotonic()
            if not backlog:  # otherwise these bytes came at some time while we were busy
                self._earliest = now
            backlog = len(data) == most
            more = take(data)
            self.waiting_since = now if more else None
            return more

        self.waiting_since = time.monotonic()
        await self.pump.repeat(self.socket, step, self._offer)

    def arrival(self) -> Arrival:
        """That of the bytes that were last handed over."""
        return Arrival(self, self._earliest, self._latest)

    def has_finished(self) -> bool:
        """Whether the client has closed, or has only ended its sending: TCP shows both alike."""
        if hasattr(select, "POLLRDHUP"):  # this also sees it behind bytes that wait
            return self._shows(select.POLLRDHUP)
        return self._peek() == b""

    def was_reset(self) -> bool:
        """Whether the client is known to be gone, as it is once we send to one that closed."""
        return hasattr(select, "poll") and self._shows(0)

    def _shows(self, events: int) -> bool:
        poll = select.poll()
        poll.register(self.socket, events)  # an error or a hang-up is always reported
        return bool(poll.poll(0))

    def _peek(self) -> bytes | None:
        try:
            return self.socket.recv(1, socket.MSG_PEEK)
        except BlockingIOError:
            return None

    def _offer(self) -> bool:
        """Whether all that was unsent could go at once."""
        try:
            if self.unsent:
                self.unsent = self.unsent[self.socket.send(self.unsent) :]
        except BlockingIOError:
            return False
        return not self.unsent

    async def flush(self) -> None:
        data, self.unsent = self.unsent, b""
        await self.send(data)

    async def send(self, data: bytes) -> None:
        """Waits only for a client that is behind. Raises `OSError` if it is gone or stalled."""
        rest = memoryview(data)
        while rest:
            with suppress(BlockingIOError):
                if not (rest := rest[self.socket.send(rest) :]):
                    return
            self.waiting_since = time.monotonic()
            with anyio.fail_after(STALL_TIMEOUT):
                await anyio.wait_writable(self.socket)
            self.waiting_since = None


Handler = Callable[[Connection], Awaitable[None]]


class Listener:
    """Listens from the moment that it is made, and answers once `serve` runs."""

    def __init__(self, address: Address) -> None:
        try:
            found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
            family, *_, where = min(found, key=lambda each: each[0] != socket.AF_INET)
            self._socket = socket.create_server(where, family=family, backlog=MAX_CONNECTIONS)
        except (OSError, UnicodeError) as error:
            reason = str(getattr(error, "strerror", error)).partition(" (while")[0]
            raise ConfigError(f"cannot listen on {address}: {reason}") from None
        self._socket.setblocking(False)
        self.address = Address(*self._socket.getsockname()[:2])
        self._connections: set[Connection] = set()
        self._pump = Pump()

    def close(self) -> None:
        self._socket.close()
        self._pump.close()

    async def serve(self, handle: Handler) -> None:
        async with anyio.create_task_group() as group:
            group.start_soon(self._pump.run)
            while True:
                await anyio.wait_readable(self._socket)
                for _ in range(ACCEPTS_A_TURN):
                    if (connection := await self._accept()) is None:
                        break
                    self._connections.add(connection)
                    group.start_soon(self._attend, connection, handle)

    async def _accept(self) -> Connection | None:
        sock = None
        try:
            sock, peer = self._socket.accept()
            if len(self._connections) < MAX_CONNECTIONS or self._make_room():
                return Connection(sock, Address(*peer[:2]), self._pump)
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS):
                log.error("%s cannot take a connection: %s", self.address, error.strerror)
                await anyio.sleep(1)
        if sock is not None:
            sock.close()
        return None

    def _make_room(self) -> bool:
        """Drop the longest idle connection of the host that holds the most, so that a client
        which leaks connections loses its own and shuts nobody out."""
        held = Counter(each.peer.host for each in self._connections)
        idle = [each for each in self._connections if each.waiting_since is not None]
        if not idle:
            return False
        oldest = min(idle, key=lambda each: (-held[each.peer.host], each.waiting_since))
        self._connections.remove(oldest)
        oldest.scope.cancel()
        return True

    async def _attend(self, connection: Connection, handle: Handler) -> None:
        try:
            with connection.socket, connection.scope:
                await handle(connection)
        except* OSError:
            pass  # the client left or stalled
        except* Exception:
            log.exception("the connection from %s failed", connection.peer)
        finally:
            self._connections.discard(connection)


def as_ip(host: str) -> IPv4Address | IPv6Address | None:
    try:
        return ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    return (ip := as_ip(host)) is not None and ip.is_loopback
