"""Replies that come later than anyone expected, or twice, and devices that need time."""

from itertools import pairwise

import anyio
import pytest
import trio

import rtubus
from rtubus import Priority
from rtubus.sim import Faults, Line, RawDevice
from rtubus.wire.frames import seal
from tests.support.lines import collect, controller_line, declare, plain_line, reads
from tests.support.maps import line_of, profile_of
from tests.support.virtual import virtual

RIGHT = {"a": 7, "b": 8}


def slow_meter(tmp_path, latency, queues):
    device = RawDevice(1, latency=latency, holding={0: 7, 100: 8})
    device.queues = queues
    profile = profile_of(tmp_path, 'name = "a", address = 0', 'name = "b", address = 100')
    return line_of(device), profile


@pytest.mark.parametrize("latency", [0.3, 0.45, 0.7, 0.9, 1.2, 2.0, 2.8])
@pytest.mark.parametrize("queues", [True, False])
@virtual
async def test_a_device_slower_than_late_window_is_learned_and_never_misread(
    tmp_path, caplog, latency, queues
):
    line, profile = slow_meter(tmp_path, latency, queues)
    async with (
        rtubus.open_bus(line) as bus,
        bus.poll(bus.device(1, profile), ["a", "b"], every=1) as stream,
    ):
        early, late = await collect(stream, 40), await collect(stream, 30)
    assert all(r.value == RIGHT[r.point] for r in early + late if r.quality == "good")
    assert {reading.quality for reading in late} == {"good"} and len(late) >= 8
    assert sum("beyond late_window" in message for message in caplog.messages) == (latency > 0.5)


@pytest.mark.parametrize(
    ("latency", "others_every", "retries"),
    [(1.646, 0, 2), (1.77, 0, 1), (1.978, 0.1, 2), (2.302, 0, 2), (2.486, 0.5, 2), (2.6, 0.1, 0)],
)
@pytest.mark.parametrize("baud", [9600, 38400])
@virtual
async def test_a_queue_whose_replies_die_in_other_traffic_is_never_misread(
    tmp_path, latency, others_every, retries, baud
):
    line, profile = slow_meter(tmp_path, latency, True)
    others = [RawDevice(unit, holding={0: 7}) for unit in (2, 3, 4)]
    async with (
        rtubus.open_bus(Line([*line.devices, *others], baud=baud), retries=retries) as bus,
        bus.poll([bus.device(each.unit, profile) for each in others], ["a"], every=others_every),
        bus.poll(bus.device(1, profile), ["a", "b"], every=1) as stream,
    ):
        readings = await collect(stream, 60)
    assert readings and all(r.value == RIGHT[r.point] for r in readings if r.quality == "good")


@pytest.mark.parametrize(("latency", "within"), [(0.005, 0.1), (0.03, 1), (0.1, 2)])
@virtual
async def test_a_unit_that_was_only_dead_is_soon_read_at_any_address(tmp_path, latency, within):
    line, _ = slow_meter(tmp_path, latency, False)
    async with rtubus.open_bus(line) as bus:
        await bus.read(1, 0)
        line.devices[0].online = False
        with pytest.raises(rtubus.NoReply):
            await bus.read(1, 0)
        line.devices[0].online = True
        await anyio.sleep(1.1)
        with anyio.fail_after(within):
            assert [await bus.read(1, address) for address in (100, 0, 100)] == [[8], [7], [8]]


@virtual
async def test_a_read_that_must_not_be_repeated_waits_out_what_a_unit_owes(tmp_path):
    line, _ = slow_meter(tmp_path, 0.005, False)
    async with rtubus.open_bus(line, retries=0) as bus:
        line.faults.script("late", delay=3.8)
        with pytest.raises(rtubus.NoReply):
            await bus.read(1, 0)
        assert await bus.read(1, 100) == [8]
    first, second = line.requests
    assert second.time - first.time > 3.8


@virtual
async def test_a_point_that_clears_is_not_read_again_for_a_reply_in_doubt(tmp_path):
    line = line_of(RawDevice(1, latency=0.005, holding={0: 7, 1: 7, 100: 8}))
    points = 'name = "a", address = 0', 'name = "b", address = 100, clears_on_read = true'
    async with rtubus.open_bus(line) as bus:
        meter = bus.device(1, profile_of(tmp_path, *points))
        await meter.read("a")
        for fault, count in (("wrong_count", 1), ("lost_request", 2)):
            await anyio.sleep(0.2)
            line.faults.script(fault)
            with anyio.move_on_after(0.005):
                await bus.read(1, 0, count)
        await anyio.sleep(1)
        line.inject(seal(bytes([1, 3, 4, 0, 7, 0, 7])), at=anyio.current_time() + 0.01)
        line.devices[0].latency = 0.04
        with pytest.raises(rtubus.BadReply, match=r"may answer an earlier request.*may be lost"):
            await meter.read("b")
    assert [address for _, address, _ in reads(line)].count(100) == 1


@virtual
async def test_a_write_does_not_wait_for_what_a_unit_owes_in_order_to_learn_the_echo():
    line = line_of(RawDevice(1, holding={0: 7, 100: 8}))
    line.devices[0].online = False
    async with rtubus.open_bus(line) as bus:
        for _ in range(2):
            with pytest.raises(rtubus.NoReply):
                await bus.read(1, 0)
            await anyio.sleep(2.1)
        assert bus.statistics().echo is None  # the port was reopened
        line.devices[0].online = True
        with anyio.fail_after(0.3):
            await bus.write(1, 100, 2)
    assert line.devices[0].writes[0].words == (2,)


@pytest.mark.parametrize("lost", [1, 2, 3])
@virtual
async def test_a_queued_reply_that_is_damaged_does_not_shift_the_later_ones(tmp_path, lost):
    line, profile = slow_meter(tmp_path, 0.005, True)
    async with (
        rtubus.open_bus(line) as bus,
        bus.poll(bus.device(1, profile), ["a", "b"], every=1) as stream,
    ):
        await collect(stream, 3.5)
        line.devices[0].latency = 1.2
        line.faults.script("flip", nth=1 + lost)
        readings = [each for each in await collect(stream, 60) if each.quality == "good"]
    assert all(each.value == RIGHT[each.point] for each in readings) and len(readings) > 20


@virtual
async def test_a_unit_slower_than_a_fixed_timeout_is_offline_once_and_told_why(tmp_path, caplog):
    line, profile = slow_meter(tmp_path, 0.7, False)
    async with (
        rtubus.open_bus(line, timeout=0.1) as bus,
        bus.poll(bus.device(1, profile), ["a"], every=1),
    ):
        await anyio.sleep(60)
        with pytest.raises(rtubus.NoReply, match="raise its `timeout`"):
            await bus.read(1, 0)
    assert sum("online" in message for message in caplog.messages) <= 1


@pytest.mark.parametrize("latency", [0.55, 0.7, 1.2, 2.0])
@pytest.mark.parametrize("retries", [0, 1, 2])
@virtual
async def test_calls_to_such_a_device_fail_or_are_right(tmp_path, latency, retries):
    line, _ = slow_meter(tmp_path, latency, True)
    results = []
    async with rtubus.open_bus(line, retries=retries) as bus:
        while anyio.current_time() < 60:
            for address, right in ((0, 7), (100, 8)):
                try:
                    results.append(await bus.read(1, address) == [right])
                except (rtubus.NoReply, rtubus.BadReply):
                    await anyio.sleep(0.05)
    assert all(results) and len(results) >= 15


@virtual
async def test_an_old_reply_that_a_converter_hands_over_is_withheld(caplog):
    line = Line([RawDevice(1, latency=0.025, holding={0: 7})], stale_reply=True)
    async with rtubus.open_bus(line) as bus:
        assert await bus.read(1, 0) == [7]
        assert bus.statistics().units[1].errors == {"doubled": 1}
        called = anyio.current_time()
        await bus.read(1, 0)
        assert anyio.current_time() - called < 0.6
    assert not caplog.messages


@virtual
async def test_an_old_reply_is_withheld_though_the_true_one_is_long_on_the_wire():
    line = Line([RawDevice(1, latency=0.01, holding=dict.fromkeys(range(16), 7))], baud=9600)
    async with rtubus.open_bus(line) as bus:
        await anyio.sleep(1)
        line.devices[0].latency = 0.055
        line.inject(seal(bytes([1, 3, 32]) + bytes(32)), at=1.010)
        assert await bus.read(1, 0, 16) == [7] * 16


@virtual
async def test_no_value_is_given_while_two_devices_on_one_address_disagree():
    line = plain_line()
    line.devices.append(RawDevice(1, latency=0.03, holding={0: 7}))
    async with rtubus.open_bus(line) as bus:
        for _ in range(5):
            with pytest.raises(rtubus.BadReply, match="two devices share the address"):
                await bus.read(1, 0)


@pytest.mark.parametrize("count", [1, 3])
@virtual
async def test_two_devices_on_one_address_that_both_refuse_give_no_value(count):
    line = line_of(*(RawDevice(1, latency=each, holding={0: 7}) for each in (0.005, 0.03)))
    async with rtubus.open_bus(line) as bus:
        with pytest.raises(rtubus.Refused, match="exception 2"):
            await bus.read(1, 50, count)


async def poll_beside_a_fast_one(line, **settings):
    async with rtubus.open_bus(line) as bus:
        fast, fussy = bus.device(1, "km5"), bus.device(2, "km5", **settings)
        async with (
            bus.poll(fast, ["pv"], every=0.2, priority=Priority.HIGH) as quick,
            bus.poll(fussy, ["pv"], every=2) as slow,
        ):
            return len(await collect(slow, 60)), len(await collect(quick, 0.001))


@virtual
async def test_a_silence_that_starves_a_poll_is_announced_once(caplog):
    await poll_beside_a_fast_one(controller_line(2), silence=0.85)
    [message] = caplog.messages
    assert "unit 2" in message and "`silence` of 0.85 s" in message and "`pause`" in message


@virtual
async def test_a_pause_gives_the_same_rest_and_starves_nobody(caplog):
    line = controller_line(2)
    line.devices[1].pause = 0.85
    slow, quick = await poll_beside_a_fast_one(line, pause=0.85)
    assert (slow >= 30, quick >= 300, caplog.messages) == (True, True, [])


@virtual
async def test_a_unit_that_pauses_still_serves_its_low_priority_polls():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        oven = bus.device(1, "km5", pause=0.3)
        async with (
            bus.poll(oven, ["pv"], every=0.2, priority=Priority.HIGH),
            bus.poll(oven, ["ti"], every=1, priority=Priority.LOW),
        ):
            await anyio.sleep(30)
    assert min(b.time - a.time for a, b in pairwise(line.requests)) >= 0.3
    low = sum(address > 100 for _, address, _ in reads(line))
    assert 10 <= low <= len(line.requests) / 3


@virtual
async def test_a_broadcast_respects_and_starts_the_pause_after_a_write():
    line = controller_line(2)
    line.devices[0].deaf_after_write = 1
    async with rtubus.open_bus(line) as bus:
        deaf, _ = bus.device(1, "km5", pause_after_write=1), bus.device(2, "km5")
        async with bus.poll(declare(bus, line), ["pv"], every=0):
            await deaf.write("ti", 5)
            await bus.write(0, 0x283C, 6)
            assert (await deaf.read("ti")).value == 6
        assert bus.statistics().units[1].retries == 0


@virtual
async def test_a_unit_that_goes_offline_after_a_write_suggests_that_pause(caplog):
    line = controller_line()
    line.devices[0].deaf_after_write = 3
    async with rtubus.open_bus(line) as bus, bus.poll(declare(bus, line), ["pv"], every=0.5):
        await bus.device(1, "km5").write("ti", 5)
        await anyio.sleep(2)
    assert "pause_after_write" in caplog.messages[0]


@virtual
async def test_a_host_that_stood_still_does_not_take_its_units_for_slow(caplog):
    line = controller_line(latency=0.02)
    async with rtubus.open_bus(line) as bus, bus.poll(declare(bus, line), ["pv"], every=0):
        for _ in range(5):
            await anyio.sleep(0.1)
            trio.lowlevel.current_clock().jump(3)
        await anyio.sleep(0.1)
        unit = bus.statistics().units[1]
    assert (unit.timeout < 0.2, unit.reads.max < 0.03, caplog.messages) == (True, True, [])


@virtual
async def test_a_unit_a_little_slower_than_its_timeout_recovers_from_a_lossy_spell(tmp_path):
    line, profile = slow_meter(tmp_path, 0.08, False)
    line.faults = Faults({"lost_reply": 0.2}, seed=1)
    async with (
        rtubus.open_bus(line, timeout=0.05) as bus,
        bus.poll(bus.device(1, profile), ["a", "b"], every=1) as stream,
    ):
        await collect(stream, 100)
        line.faults.stop()
        readings = await collect(stream, 60)
    good = [reading for reading in readings if reading.quality == "good"]
    assert all(reading.value == RIGHT[reading.point] for reading in good)
    assert min(sum(reading.point == point for reading in good) for point in RIGHT) >= 25


@virtual
async def test_a_call_is_not_starved_by_the_guard_that_an_urgent_poll_keeps_renewing(tmp_path):
    line, profile = slow_meter(tmp_path, 0.005, False)
    line.faults = Faults({"lost_reply": 0.1}, seed=1)
    async with rtubus.open_bus(line) as bus:
        meter = bus.device(1, profile)
        async with bus.poll(meter, ["a"], every=0, priority=Priority.URGENT):
            for _ in range(5):
                await anyio.sleep(1)
                with anyio.fail_after(5):
                    assert (await meter.read("b")).value == 8
