"""Naming what is off the standard, from the bytes that a failed request heard.

None of it is supported. The point is to keep the user from hunting for noise or a loose wire.
"""

import re

from rtubus.wire.driver import Framing, Link
from rtubus.wire.frames import crc, parse_reply
from rtubus.wire.messages import Request

USE_TCP = "open it as tcp://HOST:PORT, or set the box to transparent mode"
USE_SOCKET = "open it as socket://HOST:PORT, or set the box to Modbus TCP mode"

_ASCII_FRAME = re.compile(rb":(?:[0-9A-Fa-f]{2}){3,}\r")
_CONSOLE = re.compile(rb"login:|[Pp]assword:|Login incorrect|(?:\^[@-_].{0,4}){3}", re.DOTALL)
_TEXT = re.compile(rb"[ -~\r\n\t]{16,}")


def explain(request: Request, heard: bytes, framing: Framing) -> str | None:
    """What is odd about `heard`, the data of a failed job's report, if it is something we know."""
    if _ASCII_FRAME.search(heard):
        return "the device speaks Modbus ASCII; set it to RTU, as rtubus does not speak ASCII"
    if _CONSOLE.search(heard):
        return (
            "a login prompt or a terminal's echo came back, so a console (getty) runs on this "
            "line; stop it (serial-getty@ in systemd, console= on the kernel's command line)"
        )
    if _TEXT.fullmatch(heard):
        return f"text came back ({heard[:40].decode().strip()!r}), so this is no Modbus line"
    if framing == "rtu" and _is_tcp_reply(heard):
        return f"the reply is in Modbus TCP's framing; {USE_TCP}"
    if framing == "tcp" and heard == request.frame:
        return f"the request came back unchanged, as through a transparent converter; {USE_SOCKET}"
    if framing == "tcp" and _is_bare_frame(request, heard):
        return f"the reply is a bare RTU frame, with no Modbus TCP header; {USE_SOCKET}"
    if len(heard) < 5:
        return None
    if crc(heard) == 0:
        return _odd_frame(request, heard)
    if heard[0] == request.unit and crc(heard[:-2] + heard[:-3:-1]) == 0:
        return "the reply's two CRC bytes are swapped, which is off the standard and not supported"
    return None


def wrong_mode(link: Link) -> str | None:
    """What to suggest when nothing has ever answered on a link. A box in the other mode mostly
    says nothing, so there are no bytes to explain."""
    if link.framing == "tcp":
        return f"if the box is a transparent converter and not a Modbus TCP gateway, {USE_SOCKET}"
    return f"if the box is in Modbus TCP mode, {USE_TCP}" if link.remote else None


def _odd_frame(request: Request, frame: bytes) -> str | None:
    """For a frame whose CRC is good."""
    if frame[1] & 0x7F != request.function or frame == request.frame:
        return None
    if frame[0] != request.unit:
        if parse_reply(frame) != len(frame):
            return None
        return (
            f"the reply came from unit {frame[0]}; the device may just have taken that address, "
            "or it answers every address with its own"
        )
    if request.is_read and len(frame) > 6 and frame[2:4] == (len(frame) - 6).to_bytes(2):
        return "the reply's byte count takes two bytes, which is off the standard and not supported"
    if not request.is_read and frame[1] == request.function and frame[2:6] != request.frame[2:6]:
        return (
            f"the acknowledgement holds {frame[2:-2].hex(' ').upper()} "
            f"where the standard asks for {request.frame[2:6].hex(' ').upper()}"
        )
    return None


def _is_bare_frame(request: Request, heard: bytes) -> bool:
    """Whether it is an RTU frame that would have answered the read, had it come with a header."""
    fits = heard[:2] == request.frame[:2] and len(heard) == request.reply_size
    return fits and request.is_read and parse_reply(heard) == len(heard)


def _is_tcp_reply(heard: bytes) -> bool:
    """A gateway copies the first two bytes, and perhaps four, of whatever it took for a header."""
    if len(heard) < 9 or int.from_bytes(heard[4:6]) != len(heard) - 6 or crc(heard) == 0:
        return False
    return heard[2:4] == b"\0\0" or (len(heard) == 9 and heard[7] >= 0x80)
