import math
from itertools import pairwise

import pytest

from rtubus.errors import ConfigError
from rtubus.sim import Faults, Line, RawDevice
from rtubus.wire.frames import crc, parse_reply
from tests.sim.master import Master, frame, read, write

REQUEST, REPLY = read(1, 0, 2), frame("01 03 04 0000 0001")
WRITE = write(1, 0, 5)


def master_of(faults=None, **options):
    devices = [RawDevice(unit, holding={n: n for n in range(16)}) for unit in (1, 2)]
    return Master(Line(devices, faults=faults, **options))


def suffering(kind, seed=0, **options):
    master = master_of(Faults(seed=seed))
    master.line.faults.script(kind, **options)
    return master


@pytest.mark.parametrize(
    ("kind", "heard", "applied"),
    [
        ("lost_request", b"", False),
        ("lost_reply", b"", True),
        ("exception", frame("01 86 06"), False),
        ("echo", WRITE + WRITE, True),
        ("heartbeat", b"heartbeat" + WRITE, True),
    ],
)
def test_what_is_heard_and_whether_the_write_lands(kind, heard, applied):
    master = suffering(kind)
    assert master.ask(WRITE) == heard
    assert bool(master.line.devices[0].writes) is applied
    assert master.line.frames[0].fault == kind


def test_an_exception_can_have_any_code():
    assert suffering("exception", code=0x55).refusal(REQUEST) == 0x55


def test_a_late_reply_carries_the_old_values_past_other_exchanges():
    master = suffering("late", delay=0.2)
    master.send(REQUEST)
    assert master.hear(0.1) == b""
    master.line.devices[0].holding[0] = 99
    assert master.ask(read(1, 0)) == frame("01 03 02 0063") + REPLY
    asked, *_, late = master.line.frames
    assert late.start - asked.end == pytest.approx(0.2)


def test_a_foreign_frame_has_the_same_shape_and_other_values():
    heard = suffering("foreign").ask(REQUEST)
    assert heard == frame("F7 03 04 5A5A 5A5B") + REPLY


@pytest.mark.parametrize("baud", [1200, 9600, 115200])
@pytest.mark.parametrize("seed", range(5))
def test_a_split_reply_is_whole_and_its_pieces_are_16_ms_apart(baud, seed):
    master = master_of(Faults({"split": 1}, seed=seed), baud=baud)
    master.send(read(1, 0, 16))
    times, pieces = zip(*master.listen(), strict=True)
    assert parse_reply(b"".join(pieces)) == 37
    assert len(pieces) > 1
    assert [b - a for a, b in pairwise(times)] == pytest.approx([0.016] * (len(times) - 1))


def test_noise_is_one_byte_beside_an_intact_reply():
    before = {suffering("noise_before", seed).ask(REQUEST) for seed in range(10)}
    after = {suffering("noise_after", seed).ask(REQUEST) for seed in range(10)}
    assert before == {b"\x00" + REPLY, b"\xff" + REPLY}
    assert after == {REPLY + b"\x00", REPLY + b"\xff"}


@pytest.mark.parametrize("seed", range(5))
def test_damaged_replies(seed):
    flipped = suffering("flip", seed).ask(REQUEST)
    assert (int.from_bytes(flipped) ^ int.from_bytes(REPLY)).bit_count() == 1

    cut = suffering("cut", seed).ask(REQUEST)
    assert 0 < len(cut) < len(REPLY)
    assert REPLY.startswith(cut)

    miscounted = suffering("wrong_count", seed).ask(REQUEST)
    assert parse_reply(miscounted) == len(miscounted) != len(REPLY)

    misechoed = suffering("wrong_echo", seed).ask(WRITE)
    assert parse_reply(misechoed) == 8
    assert misechoed != WRITE

    twinned = suffering("twin", seed).ask(REQUEST)
    assert crc(twinned[: len(REPLY)]) != 0


def test_a_babbling_device_fills_the_line_until_it_is_stopped():
    master = suffering("babble", duration=math.inf)
    master.send(REQUEST)
    master.listen(1)
    master.send(WRITE)
    assert len(master.hear(10)) == pytest.approx(9600, abs=16)
    assert not master.line.devices[0].writes
    master.line.faults.stop()
    master.listen(0.1)
    assert master.ask(REQUEST) == REPLY


def test_a_second_master_sends_valid_exchanges_with_another_unit():
    master = suffering("second_master", duration=0.5)
    master.ask(read(9, 0))
    others = [each.data for each in master.line.frames[1:]]
    assert len(others) > 10
    assert set(others[::2]) == {read(247, 0)}
    assert {parse_reply(data) for data in others[1::2]} == {7}


@pytest.mark.parametrize("kind", Faults.KINDS)
def test_every_fault_is_counted_and_passes(kind):
    master = suffering(kind)
    master.ask(REQUEST)
    master.ask(write(1, 0, 0))
    assert master.line.faults.injected == {kind: 1}
    assert master.ask(REQUEST) == REPLY


@pytest.mark.parametrize(
    ("options", "struck"),
    [
        ({}, [1]),
        ({"nth": 3}, [3]),
        ({"times": 2}, [1, 2]),
        ({"every": 3}, [3, 6]),
        ({"nth": 1, "every": 3, "times": 2}, [1, 4]),
        ({"unit": 2, "nth": 2}, [4]),
        ({"function": 6, "every": 1}, [7, 8]),
    ],
)
def test_a_script_picks_its_requests(options, struck):
    master = suffering("lost_reply", **options)
    requests = [read(1, 0), read(2, 0)] * 3 + [WRITE] * 2
    assert [n for n, each in enumerate(requests, 1) if not master.ask(each)] == struck


def test_scripts_that_fall_due_together_take_turns():
    master = suffering("lost_reply")
    master.line.faults.script("exception")
    assert [master.ask(WRITE) for _ in range(3)] == [b"", frame("01 86 06"), WRITE]


def test_a_fault_on_a_reply_waits_for_a_request_that_gets_one():
    master = suffering("flip")
    master.ask(read(9, 0))
    master.ask(write(0, 0, 0))
    assert master.ask(REQUEST) != REPLY


def test_a_seed_gives_the_same_bytes_every_time():
    def run(seed):
        master = master_of(Faults(dict.fromkeys(Faults.KINDS, 0.05), seed=seed))
        return [master.ask(each) for each in [REQUEST, WRITE] * 100]

    assert run(1) == run(1) != run(2)


def test_rates_are_shares_of_requests_and_end_at_stop():
    faults = Faults.parse(" Flip = 0.1, lost-reply=20%, ", seed=3)
    master = master_of(faults)
    spoiled = sum(master.ask(REQUEST) != REPLY for _ in range(3000))
    assert spoiled == faults.injected.total()
    assert faults.injected == pytest.approx({"flip": 300, "lost_reply": 600}, rel=0.2)
    faults.stop()
    assert all(master.ask(REQUEST) == REPLY for _ in range(100))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("flipp=0.1", "did you mean 'flip'"),
        ("flip", "written as flip=0.01"),
        ("flip=0,01", "written as flip=0.01"),
        ("flip=5", "from 0 to 1"),
        ("flip=nan", "from 0 to 1"),
        ("flip=0.6,cut=0.6", "add up to 1.2"),
        ("flip=0.1,flip=0.2", "given twice"),
    ],
)
def test_wrong_text_names_its_mistake(text, message):
    with pytest.raises(ConfigError, match=message):
        Faults.parse(text)


@pytest.mark.parametrize("options", [{"nth": 0}, {"delay": -1}, {"code": 256}])
def test_a_wrong_script_names_its_mistake(options):
    with pytest.raises(ConfigError, match=next(iter(options))):
        Faults().script("late", **options)
