import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.framer import FramerRTU

from rtubus.wire.frames import (
    INCOMPLETE,
    INVALID,
    UNKNOWN_LENGTH,
    crc,
    parse_reply,
    parse_request,
    seal,
)

FRAMES = [
    (parse_request, "01 03 00 19 00 02 15 CC"),
    (parse_reply, "01 03 04 00 0A 00 14 DA 3E"),
    (parse_request, "01 06 03 02 00 0A A8 49"),
    (parse_reply, "01 06 03 02 00 0A A8 49"),
    (parse_request, "01 10 28 4A 00 02 04 00 64 00 C8 C9 A8"),
    (parse_reply, "01 10 28 4A 00 02 69 BE"),
    (parse_reply, "01 83 02 C0 F1"),
]


def test_the_crc_has_its_published_check_value():
    assert crc(b"123456789") == 0x4B37


@given(st.binary(max_size=256))
def test_the_crc_agrees_with_pymodbus(data):
    assert seal(data)[-2:] == FramerRTU.compute_CRC(data).to_bytes(2, "big")


@pytest.mark.parametrize(("parse", "text"), FRAMES)
def test_a_frame_parses_whole_byte_by_byte_and_glued_to_the_next(parse, text):
    frame = bytes.fromhex(text)
    assert [parse(frame[:size]) for size in range(len(frame))] == [INCOMPLETE] * len(frame)
    assert parse(frame) == parse(frame + frame) == len(frame)


@pytest.mark.parametrize(("parse", "text"), FRAMES)
def test_no_flipped_bit_passes(parse, text):
    frame = int(text.replace(" ", ""), 16)
    size = len(text.split())
    assert all(parse((frame ^ 1 << bit).to_bytes(size)) <= 0 for bit in range(8 * size))


def test_headers_that_no_frame_can_have_are_told_at_once():
    assert parse_reply(b"\x00\x03") == parse_reply(b"\x01\x03\x03") == INVALID
    assert parse_reply(b"\x01\x03\xfe") == parse_request(b"\x01\x83") == INVALID
    assert parse_reply(b"\x01\x2b") == parse_request(b"\x01\x11") == UNKNOWN_LENGTH
