"""Ports by name: serial ports and ptys, converters (`socket://`) and Modbus TCP (`tcp://`)."""

import contextlib
import errno
import os
import socket
import struct
import sys
from dataclasses import dataclass
from urllib.parse import urlsplit

import anyio
import serial

from rtubus.errors import ConfigError, PortLost
from rtubus.tasks import in_thread
from rtubus.wire.driver import Framing, HungUp
from rtubus.wire.terminal import ERRORS, Rs485, is_pty, open_terminal
from rtubus.wire.timing import Timing

MODBUS_TCP_PORT = 502
CONNECT_TIMEOUT = 3.0
DELIVERY_TIMEOUT_MS = 3000
KEEPALIVE_IDLE, KEEPALIVE_INTERVAL = 30, 5
"""Seconds. Routers forget a connection that is idle for long, and tell neither end."""

# How long each kind of link may hold bytes back. USB adapters do for 16 ms, and low-latency mode
# can be accepted and still do nothing. A pty has only the host's scheduling to allow for.
SERIAL_ALLOWANCE = 0.016
PTY_ALLOWANCE = 0.010
SOCKET_ALLOWANCE = 0.050

_CLOSED = (errno.EPIPE, errno.ECONNRESET, errno.ECONNABORTED)
_CAUSES = {errno.EAGAIN: "it takes no more bytes"} | dict.fromkeys(
    _CLOSED, "the other end closed it"
)


@dataclass
class Port:
    """An open, non-blocking port. `low_latency` is None where there is no such mode."""

    name: str
    handle: serial.Serial | socket.socket
    low_latency: bool | None = None

    def fileno(self) -> int:
        return self.handle.fileno()

    def read(self) -> bytes:
        try:
            if isinstance(self.handle, serial.Serial):
                return self.handle.read(4096)
            data = self.handle.recv(4096)
        except BlockingIOError:
            return b""
        except OSError as error:
            raise self.lost(error) from error
        if not data:
            raise self.lost(errno.EPIPE)
        return data

    def write(self, frame: bytes) -> None:
        try:
            if isinstance(self.handle, socket.socket):
                written: int | None = self.handle.send(frame)
            elif os.name == "posix":  # pyserial would spin on a port that is full
                written = os.write(self.fileno(), frame)
            else:
                written = self.handle.write(frame)
        except OSError as error:
            raise self.lost(error) from error
        if written != len(frame):
            raise self.lost(errno.EAGAIN)

    def lost(self, cause: int | Exception) -> PortLost:
        """The error for an errno, or for what reading or writing raised."""
        code = cause if isinstance(cause, int) else getattr(cause, "errno", None)
        text = _CAUSES.get(code) or os.strerror(code) if code else str(cause)
        if not isinstance(self.handle, socket.socket):
            return PortLost(f"lost {self.name}: {text}; was the adapter unplugged?")
        kind = HungUp if code in _CLOSED else PortLost
        return kind(f"lost {self.name}: {text}; did the {_box(self.name)} restart?")

    def close(self) -> None:
        with contextlib.suppress(*ERRORS):
            self.handle.close()

    async def aclose(self) -> None:
        with anyio.move_on_after(2, shield=True):  # closing a terminal waits for its output
            try:
                await in_thread(self.close)
            except RuntimeError:  # no thread is to be had
                self.close()


def socket_address(name: str) -> tuple[str, int] | None:
    """The host and port of a `socket://` or `tcp://` name; None for that of a serial port."""
    if "://" not in name:
        if not name or "\0" in name:
            raise ConfigError(f"{name!r} is not a port; one looks like /dev/ttyUSB0")
        return None
    with contextlib.suppress(ValueError):
        url = urlsplit(name)
        port = MODBUS_TCP_PORT if url.port is None and url.scheme == "tcp" else url.port
        if url.scheme in ("socket", "tcp") and url.hostname and port and url.path in ("", "/"):
            return url.hostname, port
    raise ConfigError(
        f"{name!r} is not a port: give a device such as /dev/ttyUSB0, tcp://HOST[:502] for "
        "Modbus TCP, or socket://HOST:PORT for a converter that carries RTU over TCP"
    )


def framing_of(name: str) -> Framing:
    return "tcp" if name.lower().startswith("tcp://") else "rtu"


def default_allowance(name: str) -> float:
    if socket_address(name):
        return SOCKET_ALLOWANCE
    return PTY_ALLOWANCE if is_pty(name) else SERIAL_ALLOWANCE


async def open_port(name: str, timing: Timing, *, rs485: Rs485 | None = None) -> Port:
    """Open `name` for this process alone, without blocking the loop. Raises `PortLost`."""
    address = socket_address(name)
    if address is None:
        return await in_thread(lambda: _open_serial(name, timing, rs485), Port.close)
    if rs485 is not None:
        raise ConfigError(f"kernel RS-485 mode is for serial ports; {name} sets its own direction")
    return await in_thread(lambda: _open_socket(name, address), Port.close)


def _box(name: str) -> str:
    return "gateway" if framing_of(name) == "tcp" else "converter"


def _open_socket(name: str, address: tuple[str, int]) -> Port:
    try:
        handle = socket.create_connection(address, CONNECT_TIMEOUT)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        mode = "Modbus TCP" if framing_of(name) == "tcp" else "raw TCP"
        raise PortLost(
            f"cannot connect to {name}: {cause}; check the {_box(name)}'s address, "
            f"that it is in {mode} server mode, and that no other client holds it"
        ) from error
    handle.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    handle.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    # A write that TCP could not deliver must be dropped, and not land when the network is back.
    no_linger = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
    handle.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_linger)
    if sys.platform == "linux":
        handle.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, DELIVERY_TIMEOUT_MS)
        handle.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, KEEPALIVE_IDLE)
        handle.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, KEEPALIVE_INTERVAL)
    handle.setblocking(False)
    return Port(name, handle)


def _open_serial(name: str, timing: Timing, rs485: Rs485 | None) -> Port:
    handle = open_terminal(name, timing, rs485)
    return Port(name, handle, handle.lower_latency())
