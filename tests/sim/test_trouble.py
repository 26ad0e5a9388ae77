"""Devices and converters that misbehave for good, and not on one request."""

import pytest

from rtubus.errors import ConfigError
from rtubus.sim import Controller, Line, RawDevice
from tests.sim.master import Master, frame, read, write


def facing(line=None, **attributes):
    device = RawDevice(1, holding={0: 0x1781, 1: 1, 2: 2, 100: 8})
    for name, value in attributes.items():
        setattr(device, name, value)
    return Master(Line([device], baud=38400, **line or {}))


@pytest.mark.parametrize(("code", "reply"), [(None, b""), (4, frame("01 83 04"))])
def test_a_bad_address_spoils_every_read_that_touches_it(code, reply):
    master = facing(bad_addresses={1: code})
    assert [master.ask(read(1, *span)) for span in [(0, 2), (1, 1), (0, 3)]] == [reply] * 3
    assert master.words(1, 0) + master.words(1, 2) == [0x1781, 2]
    assert master.refusal(write(1, 1, 5)) is None


def test_a_queueing_device_answers_one_request_after_another():
    master = facing(queues=True, latency=1.2)
    master.send(read(1, 0))
    master.hear(0.5)
    master.send(read(1, 100))
    assert master.hear(3) == frame("01 03 02 1781") + frame("01 03 02 0008")
    first, second = (each for each in master.line.frames if each.source == "device")
    assert second.start - first.end == pytest.approx(1.2)


@pytest.mark.parametrize(
    ("trouble", "reply"),
    [
        ("deaf_after_write", b""),
        ("busy_after_write", frame("01 83 06")),
        ("stale_after_write", frame("01 03 02 0001")),
    ],
)
def test_trouble_after_a_write_passes(trouble, reply):
    master = facing(**{trouble: 2.5})
    assert master.ask(write(1, 1, 9)) == write(1, 1, 9)
    assert [master.ask(read(1, 1)) for _ in range(3)] == [reply, reply, frame("01 03 02 0009")]


def test_an_old_value_shows_at_every_address_of_its_point():
    oven = Controller(1, "km5")
    oven.stale_after_write = 10
    master, point = Master(Line([oven])), oven.profile.point("setpoint")
    master.ask(write(1, point.write_addresses[0], 1234))
    assert len(point.addresses) > 1
    assert {master.words(1, address)[0] for address in point.addresses} == {1000}
    master.hear(10)
    assert {master.words(1, address)[0] for address in point.addresses} == {1234}


@pytest.mark.parametrize(
    ("quirk", "reply"),
    [
        ("swapped_crc", frame("01 03 02 1781")[:5] + frame("01 03 02 1781")[5:][::-1]),
        ("two_byte_count", bytes.fromhex("01 03 00 02 17 81 2B 9A")),
        ("other_unit", frame("02 03 02 1781")),
        ("ascii", b":010302178162\r\n"),
        ("getty", b"^A^C^@^@^@^A\x84^J\r\n\r\nboard login: "),
        ("odd_ack", frame("01 03 02 1781")),
    ],
)
def test_a_quirk_shapes_every_reply(quirk, reply):
    master = facing(quirk=quirk)
    assert [master.ask(read(1, 0)) for _ in range(2)] == [reply] * 2


def test_a_write_with_an_odd_acknowledgement_is_applied():
    master = facing(quirk="odd_ack")
    assert master.ask(write(1, 1, 7, 8)) == frame("01 10 0001 FFFF")
    assert master.words(1, 1, 2) == [7, 8]


def test_a_getty_answers_any_unit_and_applies_nothing():
    master = facing(quirk="getty")
    assert master.ask(write(9, 1, 7)).endswith(b"login: ")
    assert not master.line.devices[0].writes


def test_an_unknown_quirk_is_refused():
    with pytest.raises(ConfigError, match="swapped_crc"):
        facing(quirk="swapped")


def test_a_stale_reply_comes_with_the_first_request_of_each_connection():
    master, true = facing({"stale_reply": True}), frame("01 03 02 0008")
    for _ in range(2):
        master.line.open(master.now)
        master.send(read(1, 100))
        (early, old), (late, first), *rest = master.listen()
        assert old == frame("01 03 02 5A52")
        assert first + b"".join(data for _, data in rest) == true
        assert late - early == pytest.approx(0.02)
        assert master.ask(read(1, 100)) == true


def test_a_converter_closes_an_idle_connection():
    master = facing({"idle_close": 60})
    master.line.open(0)
    master.hear(59)
    assert master.words(1, 1) == [1]
    master.hear(58)
    assert not master.line.hung_up
    master.hear(2)
    assert master.line.hung_up
    assert master.ask(write(1, 1, 9)) == b""
    master.line.open(master.now)
    assert master.words(1, 1) == [1]
