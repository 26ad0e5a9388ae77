from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtubus.errors import ConfigError
from rtubus.sim import Line, RawDevice
from rtubus.wire.frames import crc
from tests.sim.master import Master, frame, read, write

CHARACTER = 10 / 9600
T35 = 3.5 * 11 / 9600
REQUEST, REPLY = read(1, 7), frame("01 03 02 0007")


def master_of(**options):
    return Master(Line([RawDevice(1, holding={n: n for n in range(125)})], **options))


def violations(line):
    seen = line.statistics()
    return seen.early, seen.unrested, seen.collisions


@pytest.mark.parametrize(
    ("parity", "stop_bits", "bits"), [("N", 1, 10), ("E", 1, 11), ("O", 2, 12)]
)
def test_each_byte_arrives_at_the_end_of_its_character(parity, stop_bits, bits):
    master = master_of(parity=parity, stop_bits=stop_bits, granularity=0)
    master.send(REQUEST)
    times, data = zip(*master.listen(), strict=True)
    assert b"".join(data) == REPLY
    assert times == pytest.approx([(8 + n) * bits / 9600 + 0.005 for n in range(1, 8)])


@pytest.mark.parametrize("baud", [1200, 9600, 38400, 115200])
def test_batches_keep_the_first_and_last_byte_on_time(baud):
    master = master_of(baud=baud)
    master.send(read(1, 0, 100))
    arrivals = master.listen(3)
    times = [time for time, _ in arrivals]
    assert len(arrivals[0][1]) == 1
    assert times[0] == pytest.approx(9 * 10 / baud + 0.005)
    assert times[-1] == pytest.approx((8 + 205) * 10 / baud + 0.005)
    assert max(b - a for a, b in pairwise(times)) <= max(0.008, 10 / baud) + 1e-9


def test_nothing_arrives_before_its_time():
    line = master_of().line
    line.receive(REQUEST, 0)
    assert line.advance(line.next_event() - 1e-6) == b""
    assert line.advance(10) == REPLY
    assert line.next_event() is None


@pytest.mark.parametrize("pause", [0, 0.016])
def test_a_request_may_come_byte_by_byte(pause):
    master = master_of()
    for byte in REQUEST[:-1]:
        master.send(bytes([byte]))
        assert master.hear(pause) == b""
    assert master.ask(REQUEST[-1:]) == REPLY
    assert violations(master.line) == (0, 0, 0)
    assert master.line.statistics().requests == 1


@pytest.mark.parametrize(("gap", "early"), [(T35, 0), (T35 - 1e-6, 1), (0, 1)])
def test_a_request_within_t35_of_a_reply_is_counted(gap, early):
    master = master_of()
    master.send(REQUEST)
    master.now = master.listen()[-1][0] + gap
    assert master.ask(REQUEST) == REPLY
    assert violations(master.line) == (early, 0, 0)
    assert master.line.statistics().least_gap == pytest.approx(gap)


@pytest.mark.parametrize(("gap", "early"), [(T35, 0), (T35 - 1e-6, 1), (-0.001, 1)])
def test_the_silence_after_a_request_runs_from_its_last_byte(gap, early):
    master = master_of()
    master.send(write(0, 7, 7))
    master.listen(8 * CHARACTER + gap)
    assert master.ask(REQUEST) == REPLY
    assert violations(master.line) == (early, 0, 0)


def test_two_requests_in_one_write_are_both_seen():
    master = master_of()
    assert master.ask(write(0, 7, 9) + REQUEST) == frame("01 03 02 0009")
    assert violations(master.line) == (1, 0, 0)


@pytest.mark.parametrize(("gap", "unrested"), [(0.020, 0), (0.0199, 1)])
def test_a_request_within_20_ms_of_a_damaged_reply_is_counted(gap, unrested):
    master = master_of()
    master.line.faults.script("flip")
    master.send(REQUEST)
    master.now = master.listen()[-1][0] + gap
    master.ask(REQUEST)
    assert violations(master.line) == (0, unrested, 0)


@pytest.mark.parametrize("bad", [REQUEST[:5], REQUEST[:-1] + b"?", b"\xff\xff"])
@pytest.mark.parametrize(("gap", "unrested"), [(0.021, 0), (0.010, 1)])
def test_a_damaged_request_is_ignored_and_needs_its_rest_too(bad, gap, unrested):
    master = master_of()
    master.send(bad)
    assert master.hear(len(bad) * CHARACTER + gap) == b""
    assert master.ask(REQUEST) == REPLY
    assert violations(master.line) == (0, unrested, 0)
    assert master.line.statistics().bad_requests == 1
    assert [each.data for each in master.line.frames] == [bad, REQUEST, REPLY]


def test_talking_over_a_reply_destroys_both_frames():
    master = master_of()
    master.send(read(1, 0, 16))
    heard = master.hear(0.030)
    heard += master.ask(write(1, 0, 99))
    assert len(heard) == 37
    assert crc(heard) != 0
    assert not master.line.devices[0].writes
    assert master.line.statistics().collisions == 1
    assert [each.collided for each in master.line.frames] == [False, True, True]


def test_two_devices_on_one_unit_garble_each_other():
    master = master_of()
    master.line.devices.append(RawDevice(1, latency=0.006, holding={7: 8}))
    heard = master.ask(REQUEST)
    assert len(heard) in (7, 8)
    assert crc(heard[:7]) != 0
    assert master.line.statistics().collisions == 1


def test_an_echoing_adapter_returns_each_request_as_it_leaves():
    master = master_of(echo=True, granularity=0)
    master.send(REQUEST)
    arrivals = master.listen()
    assert b"".join(data for _, data in arrivals) == REQUEST + REPLY
    assert arrivals[7][0] == pytest.approx(8 * CHARACTER)
    assert master.ask(read(9, 0)) == read(9, 0)
    assert violations(master.line) == (0, 0, 0)


def test_an_unplugged_line_carries_nothing():
    master = master_of()
    master.line.connected = False
    assert master.ask(write(1, 7, 0)) == b""
    master.line.connected = True
    assert master.ask(REQUEST) == REPLY


def test_preloaded_bytes_come_at_once_and_injected_bytes_take_wire_time():
    master = master_of()
    master.line.preload(b"old")
    master.line.inject(b"\x55", at=0.5)
    assert master.listen() == [(0, b"old"), (0.5 + CHARACTER, b"\x55")]


def test_statistics_and_the_log_tell_what_crossed_the_wire():
    master = master_of()
    master.ask(write(1, 3, 10, 20))
    master.ask(read(2, 5, 4))
    seen = master.line.statistics()
    assert (seen.requests, seen.replies, seen.last_request) == (2, 1, 1)
    assert seen.busy == pytest.approx((13 + 8 + 8) * CHARACTER)
    assert master.line.requests == [(0, 1, 16, 3, 2, (10, 20)), (1, 2, 3, 5, 4, ())]
    assert [each.source for each in master.line.frames] == ["master", "device", "master"]
    master.line.clear_log()
    assert master.line.frames == []


@pytest.mark.parametrize("size", [0, 4])
def test_the_log_is_bounded(size):
    master = master_of(log=size)
    for _ in range(10):
        master.ask(REQUEST)
    assert len(master.line.frames) == size


@given(st.lists(st.tuples(st.binary(max_size=300) | st.just(REQUEST), st.floats(0, 0.05))))
def test_the_line_recovers_from_any_bytes(sends):
    master = master_of(baud=38400)
    for data, pause in sends:
        master.send(data)
        master.listen(pause)
    master.listen(2)
    assert master.ask(REQUEST) == REPLY


def test_a_flood_ends_in_bounded_time():
    master = master_of()
    master.send(bytes(1_000_000))
    master.listen(5)
    assert master.ask(REQUEST) == REPLY


@pytest.mark.parametrize("options", [{"baud": 0}, {"granularity": 0.05}, {"log": -1}])
def test_impossible_settings_are_refused(options):
    with pytest.raises(ConfigError, match=next(iter(options))):
        Line([], **options)
