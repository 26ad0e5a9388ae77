from contextlib import suppress
from random import Random

import anyio
import pytest

import rtubus
from rtubus.sim import Faults
from rtubus.wire.frames import parse_reply, parse_request, seal
from rtubus.wire.messages import write_request
from tests.support.lines import content, controller_line, plain_line
from tests.support.measuring import (
    TIMING,
    Traffic,
    answer,
    ask,
    credited,
    results,
    sniff,
    subjects,
)
from tests.support.virtual import virtual

KM5 = subjects([1], "km5")


def recorded(line):
    return [(frame.start, frame.data) for frame in line.frames]


def points(heard):
    return [(named.point, named.value, named.quality) for each in heard for named in each.points]


@pytest.mark.parametrize("tick", [0, 0.001, 0.016])
def test_every_function_is_paired_however_the_bytes_are_batched(tick):
    single, several = write_request(1, 6, 5, [9]).frame, write_request(1, 16, 5, [1, 2]).frame
    traffic = Traffic().read(1, 0x19, 10, 20).put(single).put(single, 0.005)
    traffic.put(several).put(seal(several[:6]), 0.005)
    traffic.put(seal(b"\x02\x01\x00\x00\x00\x03")).put(seal(b"\x02\x01\x01\x05"), 0.005)
    traffic.put(ask(3, 0)).put(seal(b"\x03\x83\x02"), 0.005)
    traffic.put(write_request(0, 6, 5, [9]).frame).put(ask(4, 0), 0.1)
    traffic.put(seal(b"\x05\x11"), 0.1).put(seal(b"\x05\x11\x02\x07\xff"), 0.005)
    heard, _ = traffic.sniff(tick=tick)
    assert results(heard) == [
        *["replied"] * 4,
        "refused",
        "broadcast",
        "unanswered",
        *["other"] * 2,
    ]
    assert credited(heard) == [(1, 0x19, (10, 20)), (2, 0, (1, 0, 1))]


@pytest.mark.parametrize("glitch", [b"\x00", b"\xff"])
def test_a_stray_byte_beside_a_frame_costs_nothing(glitch):
    traffic = Traffic().put(glitch + ask(1, 1)).put(glitch + answer(1, 7) + glitch, 0.005)
    heard, figures = traffic.read(1, 2, 8).sniff()
    assert credited(heard) == [(1, 1, (7,)), (1, 2, (8,))]
    assert figures.noise_bytes == 3


def test_frames_are_found_again_straight_after_any_noise():
    for seed in range(30):
        traffic = Traffic().put(Random(seed).randbytes(3 + 40 * seed)).read(1, 1, 7, after=0)
        heard, _ = traffic.read(1, 2, 8, after=0.6).sniff()
        assert results(heard)[-2:] == ["uncertain", "replied"]


def test_a_repeated_request_that_starts_like_a_reply_is_not_taken_for_one():
    frames = (ask(unit, address) for unit in range(1, 248) for address in range(0x200, 0x210))
    frame = next(frame for frame in frames if parse_reply(frame) == 7)
    assert results(Traffic().put(frame).put(frame, 0.1).sniff()[0]) == ["unanswered"] * 2


def test_a_reply_that_starts_like_a_request_is_still_read():
    word = next(word for word in range(0x10000) if parse_request(answer(1, 300, word)) == 8)
    assert credited(Traffic().read(1, 1, 300, word).sniff()[0]) == [(1, 1, (300, word))]


def test_a_reply_that_may_be_a_late_one_is_credited_to_nobody():
    heard, figures = Traffic().put(ask(1, 1)).read(1, 2, 111, after=0.1).sniff()
    assert results(heard) == ["unanswered", "uncertain"]
    assert figures.overheard.uncertain == 1
    assert figures.units[0].reads.count == 0


def test_a_retry_is_credited_but_not_timed_and_leaves_its_own_reply_owed():
    traffic = Traffic().put(ask(1, 1)).read(1, 1, 111, after=0.4).read(1, 2, 111, after=0.3)
    heard, _ = traffic.sniff()
    assert results(heard) == ["unanswered", "replied", "uncertain"]
    assert heard[1].exchange.latency is None


def test_a_device_that_runs_one_request_behind_is_never_credited():
    traffic = Traffic().put(ask(1, 0))
    for address in range(1, 100):  # it takes about 110 ms, and the master waits 100
        traffic.put(ask(1, address), 0.1 if address == 1 else TIMING.t35)
        traffic.put(answer(1, address - 1), 0.008 if address % 2 else 0.095)
    assert credited(traffic.sniff()[0]) == []


@pytest.mark.parametrize("latency", [0.005, 0.060])
def test_crediting_resumes_on_a_busy_unit_after_a_lost_reply(latency):
    traffic = Traffic().put(ask(1, 0)).read(1, 1, 1, after=0.1, latency=latency)
    for address in range(2, 100):
        traffic.read(1, address, address, latency=latency)
    assert len(credited(traffic.sniff()[0])) > 45


def test_a_request_lost_in_noise_does_not_pass_its_reply_to_another():
    garbled = ask(1, 2)[:-1] + b"?"
    heard, _ = Traffic().put(ask(1, 1)).put(garbled, 0.1).put(answer(1, 222), 0.005).sniff()
    assert credited(heard) == []


def test_what_was_asked_before_listening_began_is_allowed_for():
    heard, _ = sniff([(0.010, ask(1, 2)), (0.020, answer(1, 111))])
    assert results(heard) == ["uncertain"]


def test_a_late_reply_in_another_units_turn_is_timed_against_its_own_request():
    traffic = Traffic().put(ask(1, 1)).put(ask(2, 1), 0.1).put(answer(1, 7), 0.002)
    heard, _ = traffic.put(answer(2, 8), 0.003).sniff()
    assert results(heard) == ["unanswered", "late", "replied"]
    assert heard[1].exchange.latency == pytest.approx(0.102 + 8 * TIMING.character)


def test_a_write_repeated_after_the_masters_timeout_is_not_its_acknowledgement():
    frame = write_request(1, 6, 5, [9]).frame
    heard, _ = Traffic().put(ask(1, 1)).put(frame, 0.1).put(frame, 0.1).sniff()
    assert results(heard) == ["unanswered"] * 3


@pytest.mark.parametrize("seed", range(4))
def test_a_careless_master_on_a_faulty_line_never_makes_a_wrong_value(seed):
    kinds = ["late", "lost_reply", "flip", "cut", "foreign", "noise_before", "noise_after"]
    line = plain_line(3, faults=Faults(dict.fromkeys(kinds, 0.002), seed=seed))
    now, random = 1.0, Random(seed)
    for _ in range(1500):  # it takes whatever comes, and waits 50 ms at most
        line.receive(ask(random.randint(1, 3), random.randrange(8)), now)
        deadline, got = now + 0.050, b""
        while len(got) < 7 and now < deadline:
            now = min(line.next_event() or deadline, deadline)
            got += line.advance(now)
        now += TIMING.t35
    values = credited(sniff(recorded(line))[0])
    assert line.faults.injected["late"] and len(values) > 500
    assert all(words == (content(unit, address),) for unit, address, words in values)


@virtual
async def test_the_figures_are_those_that_the_master_itself_has():
    line = controller_line(4)
    line.devices[2].latency, line.devices[3].online = 0.012, False
    async with rtubus.open_bus(line) as bus:
        devices = [bus.device(unit, "km5") for unit in (1, 2, 3)]
        with suppress(rtubus.NoReply):
            await bus.read(4, 1)
        async with bus.poll(devices, every=0.1):
            await anyio.sleep(8)
        own = bus.statistics()
    figures = sniff(recorded(line))[1]
    assert figures.load == pytest.approx(own.load, abs=0.01)
    assert figures.time.data == pytest.approx(own.time.data, rel=0.01)
    assert [unit.reads.p50 for unit in figures.units[:3]] == pytest.approx(
        [own.units[unit].reads.p50 for unit in (1, 2, 3)], rel=0.03
    )
    assert figures.units[3].timeouts == 3
    assert figures.overheard.early == 0 < figures.overheard.judged


@virtual
async def test_the_estimate_is_the_load_that_rtubus_then_has():
    traffic, line = Traffic(), controller_line(1)
    for _ in range(100):
        start = traffic.now
        for address in (1, 2, 4, 10):
            traffic.read(1, address, 1)
        traffic.now = start + 0.1
    figures = traffic.sniff(KM5)[1]
    async with rtubus.open_bus(line) as bus:
        async with bus.poll(bus.device(1, "km5"), ["pv", "power", "alarms"], every=0.1):
            await anyio.sleep(9.99)
        busy = bus.statistics().load * bus.statistics().elapsed
    assert figures.overheard.load_needed * figures.seconds == pytest.approx(busy, rel=0.02)


def test_points_are_named_and_scaled_by_the_dp_in_their_frame():
    heard, _ = Traffic().read(1, 1, 1805, 1).read(1, 0x200, 10000, 1).sniff(KM5)
    assert points(heard)[::2] == [("pv", 180.5, "good"), ("pv", None, "overrange")]


def test_a_point_is_scaled_only_by_a_dp_that_was_heard_lately():
    traffic = Traffic().read(1, 1, 1805).read(1, 2, 2).read(1, 1, 1805).read(1, 1, 1805, after=11)
    assert [each for each in points(traffic.sniff(KM5)[0]) if each[0] == "pv"] == [
        ("pv", None, "unscaled"),
        ("pv", 18.05, "good"),
        ("pv", None, "unscaled"),
    ]


@pytest.mark.parametrize(
    ("between", "quality"),
    [
        (write_request(1, 6, 0x2801, [0]).frame, "unscaled"),
        (write_request(0, 6, 0x2801, [0]).frame, "unscaled"),
        (write_request(1, 6, 19, [-481]).frame, "unscaled"),
        (b"\x01\x06garble", "unscaled"),
        (write_request(1, 6, 6, [0]).frame, "good"),
        (write_request(2, 6, 0x2801, [0]).frame, "good"),
    ],
)
def test_dp_is_forgotten_after_whatever_may_have_changed_it(between, quality):
    heard, _ = Traffic().read(1, 2, 1).put(between).read(1, 1, 1805, after=2).sniff(KM5)
    assert points(heard)[-1][::2] == ("pv", quality)
