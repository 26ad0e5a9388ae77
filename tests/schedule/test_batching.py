"""Reads and polls sharing frames, and holes learned from refusals."""

import anyio
import pytest

import rtubus
from rtubus.sim import Line, RawDevice
from tests.support.lines import collect, content, controller_line, plain_line, reads, together
from tests.support.virtual import virtual


@virtual
async def test_neighbouring_reads_of_many_callers_share_a_frame():
    line = plain_line(2)
    async with rtubus.open_bus(line) as bus:
        asked = [(1, 12, 2), (1, 10, 2), (2, 14, 1), (1, 14, 1), (1, 11, 2), (1, 16, 1)]
        results = await together(*(bus.read(*each) for each in asked))
    assert results == [[content(u, a + i) for i in range(n)] for u, a, n in asked]
    # Nothing says that this unknown device has a register 15.
    assert reads(line) == [(1, 10, 5), (2, 14, 1), (1, 16, 1)]


@virtual
async def test_the_alias_that_saves_a_frame_is_chosen():
    line = controller_line(1, "x34", baud=9600)
    async with rtubus.open_bus(line) as bus:
        await bus.device(1, "x34").read_many(["Pr1", "Pr2", "Pr3", "Pr4"])
    assert reads(line) == [(1, 0x225, 4)]


@pytest.mark.parametrize(("latency", "frames"), [(0.0, 2), (0.018, 1)])
@virtual
async def test_measured_latency_decides_whether_a_gap_is_read_across(latency, frames):
    line = controller_line(latency=latency)
    async with rtubus.open_bus(line) as bus:
        oven = bus.device(1, "km5")
        await oven.read("pv")
        line.clear_log()
        await oven.read_many(["setpoint_selection", "table_version"])
    assert len(line.requests) == frames


@virtual
async def test_a_read_too_long_for_a_declared_device_is_split():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        bus.device(1, "km5")
        assert len(await bus.read(1, 0x2800, 40)) == 40
    assert reads(line) == [(1, 0x2800, 16), (1, 0x2810, 16), (1, 0x2820, 8)]


@virtual
async def test_a_call_and_a_poll_share_a_frame():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        oven = bus.device(1, "km5")
        async with bus.poll(oven, ["pv"], every=10) as stream:
            await oven.read("alarms")
            assert (await anext(stream)).quality == "good"
    assert reads(line) == [(1, 1, 10)]


@virtual
async def test_a_poll_that_is_nearly_due_rides_along_and_keeps_its_grid():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        oven = bus.device(1, "km5")
        async with bus.poll(oven, ["pv"], every=1) as stream:
            await anyio.sleep(0.5)
            await oven.read("alarms")
            await anyio.sleep_until(0.95)
            await oven.read("alarms")
            times = [reading.time for reading in await collect(stream, 1.5)]
    assert reads(line) == [(1, 1, 2), (1, 10, 1), (1, 1, 10), (1, 1, 2)]
    assert times == pytest.approx([0.04, 0.96, 2.01], abs=0.01)


@virtual
async def test_recent_frames_answer_a_read_with_max_age_but_never_from_before_a_write():
    line = plain_line()
    async with rtubus.open_bus(line) as bus:
        await bus.read(1, 0, 10)
        assert await bus.read(1, 3, 2, max_age=1) == [content(1, 3), content(1, 4)]
        assert len(reads(line)) == 1
        await bus.write(1, 3, [5])
        assert await bus.read(1, 3, max_age=1) == [5]
        await anyio.sleep(1.1)
        line.devices[0].holding[3] = 6
        assert await bus.read(1, 3, max_age=1) == [6]


@virtual
async def test_only_a_read_with_max_age_joins_a_frame_in_flight():
    line = plain_line()

    async def soon(**options):
        await anyio.sleep(0.008)
        return await bus.read(1, 0, 16, **options)

    async with rtubus.open_bus(line) as bus:
        await bus.read(1, 99)
        await together(bus.read(1, 0, 16), soon(max_age=0))
        assert len(reads(line)) == 2
        await together(bus.read(1, 0, 16), soon())
        assert len(reads(line)) == 4


@virtual
async def test_one_bad_address_among_merged_reads_fails_only_its_caller():
    line = plain_line()
    del line.devices[0].holding[11]
    async with rtubus.open_bus(line) as bus:
        results = await together(*(bus.read(1, address) for address in range(16)))
        assert len(line.requests) <= 9
        line.devices[0].holding[11] = 1
        assert await bus.read(1, 11) == [1], "a call always asks the device"
    assert results.pop(11).code == 2
    assert results == [[content(1, address)] for address in range(16) if address != 11]


def km5_without(*missing):
    holding = {address: 1 for address in range(1, 22) if address not in missing}
    return Line([RawDevice(1, holding=holding)], baud=38400)


LIVE = ["pv", "power", "setpoint", "SP4", "alarms", "status", "control_mode"]


@virtual
async def test_a_missing_register_is_found_marked_and_looked_for_rarely():
    line = km5_without(10)
    async with rtubus.open_bus(line) as bus, bus.poll(bus.device(1, "km5"), LIVE) as stream:
        first = {reading.point: reading.quality for reading in await collect(stream, 0.9)}
        assert first == dict.fromkeys(LIVE, "good") | {"alarms": "unavailable"}
        assert len(line.requests) <= 8
        line.clear_log()
        await collect(stream, 300)
        assert {(1, 1, 9), (1, 12, 4), (1, 10, 1)} == set(reads(line))
        assert reads(line).count((1, 10, 1)) == 2

        line.devices[0].holding[10] = 0
        readings = await collect(stream, 300)
        assert readings[-3].point == "alarms"
        assert readings[-3].quality == "good"
        assert reads(line)[-1] == (1, 1, 15)


@pytest.mark.parametrize("every", [0, 1])
@virtual
async def test_a_dead_unit_is_probed_though_it_lacks_all_that_is_polled(every):
    line = km5_without(10)
    async with rtubus.open_bus(line) as bus:
        oven = bus.device(1, "km5")
        async with bus.poll(oven, ["alarms"], every=every) as stream:
            assert {reading.quality for reading in await collect(stream, 3)} == {"unavailable"}
            line.devices[0].online = False
            with pytest.raises(rtubus.NoReply):
                await oven.read("pv")
            assert (await collect(stream, 5))[-1].quality == "offline"
            line.devices[0].online = True
            assert {reading.quality for reading in await collect(stream, 16)} == {"unavailable"}
            assert bus.statistics().units[1].state == "online"


@pytest.mark.parametrize("hole", [3, 5, 7, 11, 14])
@virtual
async def test_a_hole_in_a_gap_costs_no_point_and_one_more_frame(hole):
    line = km5_without(hole)
    async with rtubus.open_bus(line) as bus, bus.poll(bus.device(1, "km5"), LIVE) as stream:
        readings = await collect(stream, 4.9)
        assert [reading.quality for reading in readings] == ["good"] * 5 * len(LIVE)
        line.clear_log()
        await collect(stream, 1)
    assert len(line.requests) == 2


@virtual
async def test_a_device_with_a_shorter_frame_limit_than_we_assume_is_learned():
    line = plain_line()
    line.devices[0].max_read = 4
    async with rtubus.open_bus(line) as bus:
        for _ in range(4):
            line.clear_log()
            results = await together(*(bus.read(1, address) for address in range(16)))
            assert results == [[content(1, address)] for address in range(16)]
    assert max(count for _, _, count in reads(line)) <= 4
