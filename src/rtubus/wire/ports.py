"""Opening serial ports, ptys and RTU-over-TCP converters, with a cure for each way it fails."""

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
import serial.rs485

from rtubus.errors import ConfigError, PortLost
from rtubus.tasks import in_thread
from rtubus.wire.driver import Framing
from rtubus.wire.timing import Timing

if sys.platform != "win32":
    import fcntl
    import termios

    _TERMINAL_ERRORS = (OSError, ValueError, NotImplementedError, termios.error)
else:
    _TERMINAL_ERRORS = (OSError, ValueError, NotImplementedError)

MODBUS_TCP_PORT = 502
CONNECT_TIMEOUT = 3.0
DELIVERY_TIMEOUT_MS = 3000

# How long each kind of link may hold bytes back. USB adapters do for 16 ms, and low-latency mode
# can be accepted and still do nothing. A pty has only the host's scheduling to allow for.
SERIAL_ALLOWANCE = 0.016
PTY_ALLOWANCE = 0.010
SOCKET_ALLOWANCE = 0.050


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
            raise self.lost(str(error)) from error
        if not data:
            raise self.lost("the other end closed it")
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
            raise self.lost(str(error)) from error
        if written != len(frame):
            raise self.lost("it takes no more bytes")

    def lost(self, cause: str) -> PortLost:
        tcp = isinstance(self.handle, socket.socket)
        hint = "did the converter restart?" if tcp else "was the adapter unplugged?"
        return PortLost(f"lost {self.name}: {cause}; {hint}")

    def close(self) -> None:
        with contextlib.suppress(*_TERMINAL_ERRORS):
            self.handle.close()

    async def aclose(self) -> None:
        with anyio.move_on_after(2, shield=True):  # closing a terminal waits for its output
            await in_thread(self.close)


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
    return PTY_ALLOWANCE if _is_pty(name) else SERIAL_ALLOWANCE


async def open_port(name: str, timing: Timing, *, rs485: bool = False) -> Port:
    """Open `name` for this process alone, without blocking the loop. Raises `PortLost`."""
    address = socket_address(name)
    if address is None:
        return await in_thread(lambda: _open_serial(name, timing, rs485), Port.close)
    if rs485:
        raise ConfigError(f"kernel RS-485 mode is for serial ports; {name} sets its own direction")
    return await in_thread(lambda: _open_socket(name, address), Port.close)


def _is_pty(name: str) -> bool:
    return os.path.realpath(name).startswith("/dev/pts/")


def _open_socket(name: str, address: tuple[str, int]) -> Port:
    try:
        handle = socket.create_connection(address, CONNECT_TIMEOUT)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise PortLost(
            f"cannot connect to {name}: {cause}; check the converter's address, "
            "that it is in raw TCP server mode, and that no other client holds it"
        ) from error
    handle.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    handle.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    # A write that TCP could not deliver must be dropped, and not land when the network is back.
    no_linger = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
    handle.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_linger)
    if sys.platform == "linux":
        handle.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, DELIVERY_TIMEOUT_MS)
    handle.setblocking(False)
    return Port(name, handle)


def _open_serial(name: str, timing: Timing, rs485: bool) -> Port:
    try:
        handle = serial.Serial(
            name,
            timing.baud,
            parity=timing.parity,
            stopbits=timing.stop_bits,
            timeout=0,
            write_timeout=0,
            exclusive=True,
        )
    except _TERMINAL_ERRORS as error:
        raise PortLost(f"cannot open {name}: {_cure(name, timing, error)}") from error
    port = Port(name, handle)
    if sys.platform == "linux" and not _is_pty(name):
        # The lock only stops programs that ask for it. On a pty this flag would outlive us.
        with contextlib.suppress(OSError):
            fcntl.ioctl(handle.fileno(), termios.TIOCEXCL)
    if sys.platform == "linux":
        try:
            handle.set_low_latency_mode(True)
            port.low_latency = True
        except _TERMINAL_ERRORS:
            port.low_latency = False
    if rs485:
        try:
            handle.rs485_mode = serial.rs485.RS485Settings()
        except _TERMINAL_ERRORS as error:
            port.close()
            raise ConfigError(
                f"{name} refused kernel RS-485 mode ({error}); "
                "most USB adapters switch direction by themselves and need rs485 off"
            ) from error
    return port


def _cure(name: str, timing: Timing, error: Exception) -> str:
    code = error.args[0] if error.args else None
    if code == errno.ENOENT:
        from serial.tools.list_ports import comports

        ports = ", ".join(sorted(port.device for port in comports())[:12])
        return "no such port; " + (f"these exist: {ports}" if ports else "no serial port was found")
    if code in (errno.EACCES, errno.EPERM):
        return (
            "permission denied; add your user to the port's group (often dialout) and log in again"
        )
    if code in (errno.EAGAIN, errno.EBUSY):
        return (
            "it is locked, in use by another process or bus. A line has one master: "
            f"stop the other (`fuser {name}` names it), or share the line with `rtubus serve`"
        )
    if code == errno.EISDIR or "Could not configure port" in str(error):
        return "it is not a serial port"
    if code == errno.EINVAL or isinstance(error, ValueError):
        return f"it does not take {timing}" + ("; a pty has no parity" if _is_pty(name) else "")
    return os.strerror(code) if isinstance(code, int) else str(error)
