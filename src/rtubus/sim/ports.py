"""The real ports that lines are served on: ptys and loopback TCP."""

import os
import socket
import tty
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from time import monotonic

from rtubus.errors import PortLost
from rtubus.sim.cable import TRANSMIT_BUFFER
from rtubus.sim.gateway import Gateway
from rtubus.sim.line import Line
from rtubus.sim.monitor import LineStatistics

FD_SETSIZE = 1024
LOOPBACK = "127.0.0.1"
NOT_SERVING = "a Host serves lines only inside its `with` block"

Pause = Callable[[], AbstractContextManager[None]]


def check_selectable(descriptor: int) -> None:
    if descriptor >= FD_SETSIZE:
        raise OSError(f"this process has more than {FD_SETSIZE} files open")


class Port(ABC):
    """A line being served. Its methods are safe from any thread.

    Attributes:
        name: What a master opens: a pty, its symlink, `socket://127.0.0.1:N` or `tcp://127.0.0.1:N`.
        line: The line behind the port.
        gateway: The gateway in front of that line, if there is one.
    """

    def __init__(self, line: Line | Gateway, paused: Pause) -> None:
        self.name = ""
        self.line = line.line if isinstance(line, Gateway) else line
        self.gateway = line if isinstance(line, Gateway) else None
        self._end = line
        self._paused = paused
        self._plugged = False
        self._retired = False
        self._stream: int | None = None

    def __repr__(self) -> str:
        return f"<Port {self.name}>"

    def statistics(self) -> LineStatistics:
        with self._paused():
            return self.line.statistics()

    def unplug(self) -> None:
        """Close the port under its master, as when an adapter is pulled or a converter restarts."""
        with self._paused():
            self._plugged = False
            self._close()
            self._end._abandon()

    def replug(self) -> None:
        """Open the port again. A TCP port keeps its number; a pty's symlink follows the new pty."""
        with self._paused():
            if self._retired:
                raise PortLost(NOT_SERVING)
            if self._plugged:
                return
            try:
                self._open()
            except OSError as error:
                self._close()
                where = self.name or "a pty"
                raise PortLost(f"cannot serve on {where}: {error.strerror or error}") from error
            self._plugged = True

    @abstractmethod
    def _open(self) -> None: ...

    @abstractmethod
    def _close(self) -> None: ...

    @abstractmethod
    def _descriptors(self) -> list[int]:
        """What to wait on for reading."""

    @abstractmethod
    def _read(self, descriptor: int) -> bytes | None:
        """The master's bytes, or None if `_descriptors` has changed."""

    def _hang_up(self) -> None:
        """The far end has closed the connection. A pty has none to close."""
        self._end.open(monotonic())

    def _write(self, data: bytes) -> None:
        # What a master does not read is lost, as it is in a UART.
        if self._stream is not None:
            with suppress(BlockingIOError, ConnectionError):
                os.write(self._stream, data)


class PtyPort(Port):
    def __init__(self, line: Line, paused: Pause, link: Path | None) -> None:
        super().__init__(line, paused)
        self.name = str(link or "")
        self._link = link
        self._terminal: int | None = None
        self._path = ""

    def _open(self) -> None:
        # Holding the terminal's end open keeps the pty, and its raw mode, between masters.
        self._stream, self._terminal = os.openpty()
        check_selectable(self._stream)
        tty.setraw(self._terminal)
        os.set_blocking(self._stream, False)
        self._path = os.ttyname(self._terminal)
        if self._link is None:
            self.name = self._path
            return
        # Only a link that an earlier run may have left is replaced, never a file or a real port.
        if self._link.is_symlink() and _stem(os.readlink(self._link)) == _stem(self._path):
            self._link.unlink()
        self._link.symlink_to(self._path)

    def _close(self) -> None:
        if self._link is not None:
            with suppress(OSError):
                if str(self._link.readlink()) == self._path:
                    self._link.unlink()
        for descriptor in (self._stream, self._terminal):
            if descriptor is not None:
                os.close(descriptor)
        self._stream = self._terminal = None
        self._path = ""

    def _descriptors(self) -> list[int]:
        return [] if self._stream is None else [self._stream]

    def _read(self, descriptor: int) -> bytes | None:
        try:
            return os.read(descriptor, TRANSMIT_BUFFER)
        except BlockingIOError:
            return b""


class TcpPort(Port):
    """Like most converters, it has one client, and a new connection takes the old one's place."""

    def __init__(self, line: Line | Gateway, paused: Pause, number: int) -> None:
        super().__init__(line, paused)
        self._scheme = "socket" if self.gateway is None else "tcp"
        self.name = f"{self._scheme}://{LOOPBACK}:{number}"
        self._number = number
        self._listener: socket.socket | None = None
        self._client: socket.socket | None = None

    def _open(self) -> None:
        self._listener = socket.create_server((LOOPBACK, self._number))
        check_selectable(self._listener.fileno())
        self._listener.setblocking(False)
        self._number = self._listener.getsockname()[1]
        self.name = f"{self._scheme}://{LOOPBACK}:{self._number}"

    def _close(self) -> None:
        self._hang_up()
        if self._listener is not None:
            self._listener.close()
        self._listener = None

    def _hang_up(self) -> None:
        if self._client is not None:
            self._client.close()
            self._end._abandon()
        self._client = self._stream = None

    def _descriptors(self) -> list[int]:
        return [each.fileno() for each in (self._client, self._listener) if each is not None]

    def _read(self, descriptor: int) -> bytes | None:
        if descriptor != self._stream:
            self._accept()
            return None
        try:
            if data := os.read(descriptor, TRANSMIT_BUFFER):
                return data
        except BlockingIOError:
            return b""
        except ConnectionError:
            pass
        self._hang_up()
        return None

    def _accept(self) -> None:
        assert self._listener is not None
        try:
            client, _ = self._listener.accept()
        except (BlockingIOError, ConnectionError):
            return
        self._hang_up()
        client.setblocking(False)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._client, self._stream = client, client.fileno()
        check_selectable(self._stream)
        self._end.open(monotonic())


def _stem(terminal: str) -> str:
    return terminal.rstrip("0123456789")
