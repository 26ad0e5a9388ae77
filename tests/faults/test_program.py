"""Faults in the program that uses the bus, in virtual time."""

import gc
import math
import time
from itertools import pairwise

import pytest
import trio

import rtubus
from rtubus import Priority
from tests.support.lines import collect, controller_line, plain_line, reads, together, writes
from tests.support.virtual import virtual

X34_CHECKSUM = (1, 6, 0x500, (1,))


@virtual
async def test_a_cancelled_exchange_finishes_and_its_result_is_dropped():
    line = plain_line(latency=0.05)
    async with rtubus.open_bus(line) as bus:
        await trio.sleep(1)
        with trio.move_on_after(0.02):
            await bus.read(1, 0)
        assert await bus.read(1, 1) == [257]
    assert [frame.source for frame in line.frames] == ["master", "device"] * 2


@virtual
async def test_a_cancelled_write_that_is_unsent_is_withdrawn():
    line = plain_line(2, latency=0.05)
    async with rtubus.open_bus(line, echo=False) as bus, trio.open_nursery() as tasks:
        tasks.start_soon(bus.read, 2, 0)
        await trio.sleep(0.04)
        with trio.move_on_after(0.02):
            await bus.write(1, 0, 5)
        await trio.sleep(5)
    assert (reads(line), writes(line)) == ([(2, 0, 1)], [])


@pytest.mark.parametrize("patience", [step / 100 for step in range(1, 14)])
@virtual
async def test_an_x34_gets_its_checksum_whenever_the_caller_is_cancelled(patience):
    line = controller_line(profile="x34", baud=9600)
    with trio.move_on_after(patience):
        async with rtubus.open_bus(line) as bus:
            await bus.device(1, "x34").write("setpoint", 5.1)
    assert writes(line) in ([], [(1, 6, 0x2802, (51,)), X34_CHECKSUM])


@virtual
async def test_a_plain_value_whose_reply_is_lost_is_written_again():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        line.faults.script("lost_reply", function=6)
        assert await bus.device(1, "km5").write("ti", 30) == "written"
    assert writes(line) == [(1, 6, 0x283C, (30,))] * 2


@virtual
async def test_a_command_or_a_raw_write_whose_reply_is_lost_has_an_unknown_outcome():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        oven = bus.device(1, "km5")
        line.faults.script("lost_reply", function=6, times=2)
        with pytest.raises(rtubus.OutcomeUnknown):
            await oven.write("alarm_reset", True)
        with pytest.raises(rtubus.OutcomeUnknown):
            await bus.write(1, 0x283C, 30)
        await trio.sleep(60)
    assert [address for _, _, address, _ in writes(line)] == [13, 0x283C]


@virtual
async def test_a_write_to_an_offline_device_fails_in_bounded_time_and_never_lands_later():
    line = controller_line()
    (device,) = line.devices
    device.online = False
    async with rtubus.open_bus(line) as bus:
        oven = bus.device(1, "km5")
        async with bus.poll(oven, ["pv"]) as stream:
            with trio.fail_after(5):
                errors = await together(*(oven.write("setpoint", value) for value in range(20)))
            device.online = True
            assert (await collect(stream, 300))[-1].quality == "good"
    assert {type(error) for error in errors} == {rtubus.NoReply}
    assert not device.writes


@pytest.mark.parametrize("fault", [None, "late", "flip"])
@virtual
async def test_a_read_after_a_write_never_gets_the_sample_of_an_earlier_poll(fault):
    line = controller_line(latency=0.03)
    async with rtubus.open_bus(line) as bus:
        oven = bus.device(1, "km5")
        async with bus.poll(oven, ["ti"], every=0):
            for value in range(1, 20):
                if fault:
                    line.faults.script(fault, function=3, delay=0.025 * value)
                await trio.sleep(0.011 * value)
                await oven.write("ti", value, priority=Priority.URGENT)
                assert await bus.read(1, 0x283C, max_age=60) == [value]
                assert (await oven.read("ti")).value == value


@virtual
async def test_polls_faster_than_the_line_leave_no_backlog():
    line = controller_line(latency=0.1)
    async with rtubus.open_bus(line) as bus:
        async with bus.poll(bus.device(1, "km5"), ["pv"], every=0.001):
            await trio.sleep(20)
            assert bus.statistics().overloaded
            sent = len(line.requests)
        await trio.sleep(20)
    assert len(line.requests) == sent


@virtual
async def test_calls_faster_than_the_line_get_overloaded_and_are_not_sent():
    line = plain_line()
    async with rtubus.open_bus(line, max_queued=10) as bus:
        results = await together(*(bus.write(1, 0, value) for value in range(15)))
    assert [type(result) for result in results[10:]] == [rtubus.Overloaded] * 5
    assert [values for *_, values in writes(line)] == [(value,) for value in range(10)]


@virtual
async def test_a_stalled_consumer_loses_the_oldest_readings_visibly_in_flat_memory():
    line = controller_line(log=0)
    points = [f"P1.{kind}{segment}" for kind in "SGt" for segment in range(1, 7)]
    async with rtubus.open_bus(line) as bus:
        oven = bus.device(1, "km5")
        async with bus.poll(oven, points, every=0) as stream:
            while not stream.dropped:
                await trio.sleep(1)
            gc.collect()
            before = len(gc.get_objects())
            await trio.sleep(20)
            gc.collect()
            assert len(gc.get_objects()) - before < 500
            assert bus.statistics().dropped_readings == stream.dropped > 2000
            kept = await stream.batch()
            assert len(kept) == 10_000 and kept[-1].time > trio.current_time() - 1


@virtual
async def test_a_step_of_the_wall_clock_leaves_the_schedule_unmoved(monkeypatch):
    line = controller_line()
    async with rtubus.open_bus(line) as bus, bus.poll(bus.device(1, "km5"), ["pv"], every=1):
        for step in (3600, -7200, 0):
            monkeypatch.setattr(time, "time", lambda step=step: 1.7e9 + step + trio.current_time())
            await trio.sleep(3.1)
    assert [request.time for request in line.requests[1:]] == pytest.approx(list(range(1, 10)))


@pytest.mark.parametrize("at", [2.003, 2.5], ids=["in an exchange", "between polls"])
@virtual
async def test_a_suspended_process_does_not_catch_up_or_blame_the_device(at):
    line = controller_line()
    async with rtubus.open_bus(line) as bus, bus.poll(bus.device(1, "km5"), ["pv"], every=1):
        await trio.sleep(at)
        trio.lowlevel.current_clock().jump(600)
        await trio.sleep(5)
        assert bus.statistics().units[1].errors == {}
    resumed = [request.time for request in line.requests if request.time > 600]
    assert 5 <= len(resumed) <= 6
    assert min(later - earlier for earlier, later in pairwise(resumed)) > 0.4


@pytest.mark.parametrize(("value", "word"), [(5.1, 51), (-18.3, 0x10000 - 183), (0.29 * 10, 29)])
@virtual
async def test_decimals_and_negative_values_reach_the_wire_exactly(value, word):
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        await bus.device(1, "km5").write("setpoint", value)
    assert [values for *_, values in writes(line)] == [(word,)]


@pytest.mark.parametrize("value", [math.nan, math.inf, 1e9, 70_000, None])
@virtual
async def test_nan_or_a_value_too_large_is_refused_before_anything_is_sent(value):
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        with pytest.raises(rtubus.InvalidValue, match="setpoint"):
            await bus.device(1, "km5").write("setpoint", value)
        with pytest.raises(rtubus.InvalidValue):
            await bus.write(1, 6, [value])
    assert line.frames == []


@virtual
async def test_an_address_typed_as_40001_is_sent_as_it_is_and_a_refusal_explains():
    line = plain_line()
    async with rtubus.open_bus(line) as bus:
        with pytest.raises(rtubus.Refused, match="40001 notation, it means holding register 0"):
            await bus.read(1, 40001)
        line.devices[0].holding[40002] = 7
        assert await bus.read(1, 40002) == [7]
    assert reads(line) == [(1, 40001, 1), (1, 40002, 1)]
