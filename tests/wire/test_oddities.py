"""What is off the standard is named, and ordinary damage is not mistaken for it."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import rtubus
from rtubus.wire.frames import seal
from rtubus.wire.messages import other_request, read_request, write_request
from rtubus.wire.oddities import explain
from tests.support.lines import plain_line
from tests.support.virtual import virtual
from tests.wire.core import READ, packet, reply

WRITE = write_request(1, 6, 5, [7])


@pytest.mark.parametrize(
    ("request_", "heard", "framing", "words"),
    [
        (READ, reply(7)[:-2] + reply(7)[:-3:-1], "rtu", "CRC bytes are swapped"),
        (READ, bytes.fromhex("01 03 00 02 17 81 2B 9A"), "rtu", "count takes two bytes"),
        (READ, reply(7, unit=9), "rtu", "came from unit 9"),
        (READ, reply(7, unit=9), "tcp", "came from unit 9"),
        (WRITE, seal(b"\x09" + WRITE.frame[1:-2]), "rtu", "came from unit 9"),
        (WRITE, seal(bytes.fromhex("01 06 0005 0001")), "rtu", "holds 00 05 00 01 where"),
        (READ, b"\xff:0103020007F3\r\n", "rtu", "Modbus ASCII"),
        (READ, b"\r\nraspberrypi login: ", "rtu", "getty"),
        (READ, b"^A^C^@^@^@^A\x84\r\n", "rtu", "getty"),
        (READ, b"SSH-2.0-OpenSSH_9.2p1 Debian\r\n", "tcp", "text came back ('SSH-2.0"),
        (READ, packet(0x0103, seal(b"\x84\x8a\x01")), "rtu", "open it as tcp://"),
        (READ, reply(7), "tcp", "open it as socket://"),
        (READ, READ.frame, "tcp", "open it as socket://"),
    ],
)
def test_each_oddity_is_named(request_, heard, framing, words):
    assert words in explain(request_, heard, framing)


@pytest.mark.parametrize("data", [bytes(16), b"KM5 firmware 4.2", b"\x00\x00\x00\x0f" * 4])
def test_no_flipped_bit_or_cut_is_called_an_oddity(data):
    request, good = read_request(1, 3, 0, 8), seal(b"\x01\x03\x10" + data)
    flips = [(int.from_bytes(good) ^ 1 << bit).to_bytes(len(good)) for bit in range(8 * len(good))]
    cuts = [good[:size] for size in range(len(good))]
    assert {explain(request, heard, "rtu") for heard in flips + cuts} == {None}


@given(
    request=st.sampled_from([READ, WRITE, write_request(0, 6, 5, [7]), other_request(1, b"\x2b")]),
    header=st.integers(0, 6),
    tail=st.binary(max_size=12) | st.text(":0A\r\n^@ ", max_size=20).map(str.encode),
)
def test_any_bytes_at_all_can_be_explained_or_passed_over(request, header, tail):
    body = request.frame[:header] + tail
    for heard in body, seal(body), packet(1, seal(body)):
        for framing in "rtu", "tcp":
            assert explain(request, heard, framing) != ""


@pytest.mark.parametrize(
    ("quirk", "words"),
    [
        ("swapped_crc", "CRC bytes are swapped"),
        ("two_byte_count", "count takes two bytes"),
        ("other_unit", "came from unit"),
        ("ascii", "Modbus ASCII"),
        ("getty", "getty"),
    ],
)
@pytest.mark.parametrize("count", [1, 8])
@virtual
async def test_the_callers_error_names_it(quirk, words, count, caplog):
    line = plain_line()
    line.devices[0].quirk = quirk
    async with rtubus.open_bus(line) as bus:
        with pytest.raises((rtubus.BadReply, rtubus.NoReply), match=words) as caught:
            await bus.read(1, 0, count)
    said = str(caught.value) + caplog.text
    assert not any(guess in said for guess in ("noise", "power", "another master"))


@virtual
async def test_a_write_that_is_acknowledged_oddly_is_sent_once_and_verify_settles_it():
    line = plain_line()
    line.devices[0].quirk = "odd_ack"
    async with rtubus.open_bus(line) as bus:
        with pytest.raises(rtubus.OutcomeUnknown, match="acknowledgement holds"):
            await bus.write(1, 5, [7])
        await bus.write(1, 5, [8], verify=True)
    assert [request.values for request in line.requests if request.function == 6] == [(7,), (8,)]
