"""Devices that are off the standard, and what they send in place of a proper reply."""

from rtubus.wire.frames import seal
from rtubus.wire.messages import READ_INPUT

QUIRKS = {
    "swapped_crc": "the two bytes of the CRC change places",
    "two_byte_count": "the byte count of a read takes two bytes",
    "other_unit": "replies carry the next unit number up",
    "ascii": "replies are in Modbus ASCII",
    "getty": "a login prompt echoes every request, whatever its unit, and nothing is applied",
    "odd_ack": "a write is applied, and acknowledged with 0xFFFF for its value or count",
}


def distort(quirk: str, reply: bytes) -> bytes:
    body, function = reply[:-2], reply[1]
    match quirk:
        case "swapped_crc":
            return body + reply[:-3:-1]
        case "two_byte_count" if function <= READ_INPUT:
            return seal(body[:2] + b"\x00" + body[2:])
        case "other_unit":
            return seal(bytes([body[0] % 255 + 1]) + body[1:])
        case "ascii":
            return b":%s%02X\r\n" % (body.hex().upper().encode(), -sum(body) & 0xFF)
        case "odd_ack" if READ_INPUT < function < 0x80:
            return seal(body[:4] + (b"\x00\x00" if body[4:] == b"\xff\xff" else b"\xff\xff"))
        case _:
            return reply


def login_prompt(typed: bytes) -> bytes:
    """A terminal echoes control characters as ^A, ^B and so on."""
    shown = (b"^%c" % (byte + 0x40) if byte < 0x20 else b"%c" % byte for byte in typed)
    return b"".join(shown) + b"\r\n\r\nboard login: "
