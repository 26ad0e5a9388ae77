"""The C core's CRC and frame parser, for code that handles raw bytes."""

from rtubus.wire._core import lib

MAX_FRAME: int = lib.RTU_MAX_FRAME
INCOMPLETE: int = lib.RTU_FRAME_INCOMPLETE
INVALID: int = lib.RTU_FRAME_INVALID
UNKNOWN_LENGTH: int = lib.RTU_FRAME_UNKNOWN_LENGTH


def crc(data: bytes) -> int:
    """CRC-16/MODBUS of `data`. It is 0 for a whole, intact frame."""
    value: int = lib.rtu_crc(data, len(data))
    return value


def seal(body: bytes) -> bytes:
    """Append the CRC to a frame's unit, function and data."""
    return body + crc(body).to_bytes(2, "little")


def parse_request(data: bytes) -> int:
    """The length of the intact request that starts `data`, or else why there is none.

    `INCOMPLETE`: more bytes may make one. `INVALID`: none can. `UNKNOWN_LENGTH`: the function
    is not one of 1-6, 15 and 16, so only silence can end the frame.
    """
    length: int = lib.rtu_frame_parse(data, len(data), lib.RTU_REQUEST)
    return length


def parse_reply(data: bytes) -> int:
    """Like `parse_request`, for a reply or an exception reply."""
    length: int = lib.rtu_frame_parse(data, len(data), lib.RTU_REPLY)
    return length
