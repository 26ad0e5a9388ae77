"""Opening a serial port, with a cure for each way it fails, and leaving it as it was found."""

import contextlib
import errno
import os
import struct
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import serial
import serial.rs485

from rtubus.errors import ConfigError, PortLost
from rtubus.wire.timing import Timing

if sys.platform != "win32":
    import fcntl
    import termios

    ERRORS = (OSError, ValueError, NotImplementedError, termios.error)
else:
    ERRORS = (OSError, ValueError, NotImplementedError)

BAUD_TOLERANCE = 0.03
"""How far a UART's divider may miss the rate. Characters are misread from about 5% in all."""

# Linux's requests, as x86, ARM and RISC-V number them, and their structures.
_TCGETS2, _TIOCGRS485, _TIOCSRS485 = 0x802C542A, 0x542E, 0x542F
_TERMIOS2, _SERIAL_RS485 = struct.Struct("8xI4x20x4xI"), struct.Struct("III20s")
_ENABLED, _RTS_ON_SEND, _RTS_AFTER_SEND = 1, 2, 4


@dataclass(frozen=True)
class Rs485:
    """The kernel switches the transceiver. What is None stays as the board has it."""

    rts: Literal["high", "low"] | None = None
    delay_before: float | None = None
    delay_after: float | None = None


class _Direction(NamedTuple):
    """Linux's `struct serial_rs485`."""

    flags: int
    before_ms: int
    after_ms: int
    rest: bytes

    @property
    def shape(self) -> str:
        low = self.flags & (_RTS_ON_SEND | _RTS_AFTER_SEND) == _RTS_AFTER_SEND
        return (
            f"RTS {'low' if low else 'high'} while sending, "
            f"{self.before_ms} ms before and {self.after_ms} ms after"
        )


class Terminal(serial.Serial):
    """Undoes what outlives a descriptor as it closes, whoever closes it."""

    _excludes = False
    _found: _Direction | None = None

    def close(self) -> None:
        if self.is_open and sys.platform == "linux":
            with contextlib.suppress(OSError):
                self._restore_direction()
            if self._excludes:
                with contextlib.suppress(OSError):
                    fcntl.ioctl(self.fileno(), termios.TIOCNXCL)
        super().close()

    def exclude_others(self) -> None:
        """The lock only stops programs that ask for it; this stops all but root's. It lasts while
        anyone has the port open, which for a pty is always, so a killed process would leave it."""
        if sys.platform == "linux" and not is_pty(self.port or ""):
            with contextlib.suppress(OSError):
                fcntl.ioctl(self.fileno(), termios.TIOCEXCL)
                self._excludes = True

    def mismatch(self, timing: Timing) -> str | None:
        """The format that the driver chose, if that is not `timing`. It does so in silence."""
        if sys.platform != "linux" or is_pty(self.port or ""):
            return None
        try:
            flags, baud = _TERMIOS2.unpack(self._ask(_TCGETS2, bytes(_TERMIOS2.size)))
        except OSError:
            return None
        parity = "N" if not flags & termios.PARENB else "O" if flags & termios.PARODD else "E"
        stop_bits = 2 if flags & termios.CSTOPB else 1
        near = abs(baud - timing.baud) <= BAUD_TOLERANCE * timing.baud
        if near and (parity, stop_bits) == (timing.parity, timing.stop_bits):
            return None
        return f"{baud} 8{parity}{stop_bits}"

    def lower_latency(self) -> bool | None:
        """Whether the adapter's latency timer is now 1 ms. Most drivers take the request and have
        no such timer. None where there is no way to ask."""
        if sys.platform != "linux":
            return None
        with contextlib.suppress(*ERRORS):
            self.set_low_latency_mode(True)
        name = os.path.basename(os.path.realpath(self.port or ""))
        try:
            return int(Path("/sys/class/tty", name, "device/latency_timer").read_text()) <= 1
        except (OSError, ValueError):
            return False

    def switch_direction(self, rs485: Rs485) -> None:
        """Raises one of `ERRORS` if the driver refuses, or does otherwise than it was asked."""
        if sys.platform != "linux":
            if rs485 != Rs485():
                raise ValueError("polarity and delays can only be set on Linux")
            self.rs485_mode = serial.rs485.RS485Settings()
            return
        self._found = found = self._direction()
        polarity = found.flags & (_RTS_ON_SEND | _RTS_AFTER_SEND) or _RTS_ON_SEND
        if rs485.rts is not None:
            polarity = _RTS_ON_SEND if rs485.rts == "high" else _RTS_AFTER_SEND
        wanted = _Direction(
            found.flags & ~(_RTS_ON_SEND | _RTS_AFTER_SEND) | polarity | _ENABLED,
            found.before_ms if rs485.delay_before is None else _whole_ms(rs485.delay_before),
            found.after_ms if rs485.delay_after is None else _whole_ms(rs485.delay_after),
            found.rest,
        )
        got = self._set_direction(wanted)
        if not got.flags & _ENABLED:
            raise ValueError("the driver left it off")
        if rs485 != Rs485() and got.shape != wanted.shape:
            raise ValueError(f"the driver chose {got.shape}")

    def _restore_direction(self) -> None:
        found, self._found = self._found, None
        if found is None or self._direction() == found:
            return
        # Linux forgets the device tree's polarity and delays when the mode is switched off. The
        # next program would then drive the line upside down, so such a port stays switched on.
        if self._set_direction(found).shape != found.shape:
            self._set_direction(found._replace(flags=found.flags | _ENABLED))

    def _direction(self) -> _Direction:
        return _Direction(*_SERIAL_RS485.unpack(self._ask(_TIOCGRS485, bytes(_SERIAL_RS485.size))))

    def _set_direction(self, direction: _Direction) -> _Direction:
        self._ask(_TIOCSRS485, _SERIAL_RS485.pack(*direction))
        return self._direction()

    def _ask(self, request: int, argument: bytes) -> bytes:
        return fcntl.ioctl(self.fileno(), request, argument)


def is_pty(name: str) -> bool:
    return os.path.realpath(name).startswith("/dev/pts/")


def open_terminal(name: str, timing: Timing, rs485: Rs485 | None) -> Terminal:
    """Open `name`, non-blocking, for this process alone. Raises `PortLost` or `ConfigError`."""
    try:
        terminal = Terminal(
            name,
            timing.baud,
            parity=timing.parity,
            stopbits=timing.stop_bits,
            timeout=0,
            write_timeout=0,
            exclusive=True,
        )
    except ERRORS as error:
        raise PortLost(f"cannot open {name}: {_cure(name, timing, error)}") from error
    with contextlib.ExitStack() as failure:
        failure.callback(terminal.close)
        terminal.exclude_others()
        if chosen := terminal.mismatch(timing):
            raise PortLost(f"cannot open {name}: it does not take {timing}, and ran at {chosen}")
        try:
            if rs485 is not None:
                terminal.switch_direction(rs485)
        except ERRORS as error:
            raise ConfigError(
                f"{name} refused kernel RS-485 mode ({getattr(error, 'strerror', None) or error}); "
                "most USB adapters switch direction by themselves and need rs485 off"
            ) from error
        failure.pop_all()
    return terminal


def _whole_ms(seconds: float) -> int:
    """Rounded up: a transceiver may be given more time than it needs, but never less."""
    return -(-round(seconds * 1e6) // 1000)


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
        return f"it does not take {timing}" + ("; a pty has no parity" if is_pty(name) else "")
    return os.strerror(code) if isinstance(code, int) else str(error)
