"""Dead units, slow units, and what the statistics say."""

import dataclasses

import anyio
import pytest

import rtubus
from tests.support.lines import collect, content, controller_line, declare, plain_line, together
from tests.support.virtual import virtual


@virtual
async def test_a_silent_unit_says_offline_once_fails_fast_and_is_found_again():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        [oven] = declare(bus, line)
        async with bus.poll(oven, ["pv", "Pb"], every=60) as stream:
            assert len(await collect(stream, 1)) == 2
            line.devices[0].online = False
            assert [r.quality for r in await collect(stream, 300)] == ["offline"] * 2
            probes = [request.time for request in line.requests if request.time > 200]
            assert 5 <= len(probes) <= 7

            await anyio.sleep_until(probes[-1] + 16)
            called = anyio.current_time()
            with pytest.raises(rtubus.NoReply, match="offline"):
                await oven.write("setpoint", 10)
            assert anyio.current_time() == called

            line.devices[0].online = True
            assert [r.quality for r in await collect(stream, 16)][:2] == ["good"] * 2
    assert not line.devices[0].writes


@virtual
async def test_a_slow_poll_hears_at_once_of_a_unit_that_a_call_found_dead_and_finds_it_again():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        [oven] = declare(bus, line)
        async with bus.poll(oven, ["pv"], every=600) as stream:
            assert len(await collect(stream, 1)) == 1
            line.devices[0].online = False
            with pytest.raises(rtubus.NoReply):
                await oven.read("Pb")
            assert [r.quality for r in await collect(stream, 0.1)] == ["offline"]
            line.devices[0].online = True
            assert [r.quality for r in await collect(stream, 16)] == ["good"]
            [next_round] = await collect(stream, 600)
    assert next_round.time == pytest.approx(600, abs=0.1)


@virtual
async def test_three_dead_units_cost_a_full_line_under_three_percent():
    line = controller_line(32, log=0)
    async with (
        rtubus.open_bus(line) as bus,
        bus.poll(declare(bus, line), ["remote_setpoint"], every=0) as stream,
    ):
        healthy = len(await collect(stream, 10)) / 10
        for device in line.devices[5:8]:
            device.online = False
        await collect(stream, 4)
        assert [unit.state for unit in bus.statistics().units.values()].count("offline") == 3
        assert len(await collect(stream, 60)) / 60 > 0.97 * healthy
        line.devices[6].online = True
        assert "unit7" in {reading.device for reading in await collect(stream, 20)}


@pytest.mark.parametrize("others", [0, 7])
@pytest.mark.parametrize("latency", [0.08, 0.2, 0.45])
@pytest.mark.parametrize("from_the_start", [True, False])
@virtual
async def test_a_slow_unit_is_learned_and_not_declared_dead(latency, others, from_the_start):
    line = controller_line(1 + others, log=0)
    async with (
        rtubus.open_bus(line) as bus,
        bus.poll(declare(bus, line), ["pv"], every=0) as stream,
    ):
        if not from_the_start:
            await collect(stream, 1)
        line.devices[0].latency = latency
        readings = await collect(stream, 6)
        assert "offline" not in {reading.quality for reading in readings}
        retries = bus.statistics().units[1].retries
        assert sum(r.device == "unit1" for r in await collect(stream, 5)) >= 8
        assert bus.statistics().units[1].retries == retries


@virtual
async def test_timeouts_shrink_with_latency_but_never_below_the_window_and_allowance():
    line = controller_line(latency=0.001)
    async with rtubus.open_bus(line, allowance=0.016) as bus:
        oven = bus.device(1, "km5")
        at_first = bus.statistics().units[1].timeout
        await oven.read("pv")
        assert 0.036 <= bus.statistics().units[1].timeout < at_first
        bus.device(1, "km5", timeout=0.001)
        assert bus.statistics().units[1].timeout == pytest.approx(0.036)


@virtual
async def test_a_unit_that_is_only_called_is_found_by_a_later_call():
    line = plain_line()
    line.devices[0].online = False
    async with rtubus.open_bus(line) as bus:
        with pytest.raises(rtubus.NoReply, match="3 tries"):
            await bus.read(1, 0)
        line.devices[0].online = True
        await anyio.sleep(2)
        assert await bus.read(1, 0) == [content(1, 0)]


@pytest.mark.parametrize("latency", [0.008, 0.012, 0.020])
@pytest.mark.parametrize("at_once", [False, True])
@virtual
async def test_a_slower_twins_answer_is_not_taken_for_the_next_reply(latency, at_once, caplog):
    line = plain_line()
    line.devices += plain_line(latency=latency).devices
    addresses = range(0, 40, 4)
    async with rtubus.open_bus(line) as bus:
        calls = [bus.read(1, address) for address in addresses]
        results = await together(*calls) if at_once else [await call for call in calls]
    assert results == [[content(1, address)] for address in addresses]
    assert "two devices share its address" in caplog.text


@virtual
async def test_latency_is_kept_for_reads_and_writes_apart_and_held_against_the_window():
    line = controller_line()
    device = line.devices[0]
    async with rtubus.open_bus(line) as bus:
        bus.device(1, "km5")
        for count, latency in [(1, 0.040), (4, 0.012), (94, 0.005), (1, 0.0005)]:
            device.latency = latency
            for _ in range(count):
                await bus.read(1, 1)
        device.write_latency = 0.025
        await bus.write(1, 16, [0])
        unit = bus.statistics().units[1]
    reads, writes = unit.reads, unit.writes
    assert [reads.p50, reads.p99, reads.max] == pytest.approx([0.005, 0.012, 0.040], rel=0.012)
    assert (reads.early, reads.within, reads.late, reads.late_is_breach) == (1, 98, 1, False)
    assert (writes.count, writes.late, writes.late_is_breach) == (1, 1, True)
    assert dict(reads.buckets)[0.02] == 99


@virtual
async def test_the_lines_time_is_split_as_it_was_spent():
    line = plain_line()
    character = 10 / 38400
    async with rtubus.open_bus(line, timeout=0.1, allowance=0, retries=0) as bus:
        for _ in range(10):
            await bus.read(1, 0, 16)
        with pytest.raises(rtubus.NoReply):
            await bus.read(2, 0)
        await anyio.sleep_until(1)
        statistics = bus.statistics()
    *spent, idle = dataclasses.astuple(statistics.time)
    expected = [320 * character, 130 * character, 0.05, 11 * 0.00175, 0.1 + 9 * character]
    assert spent == pytest.approx(expected, abs=1e-5)
    assert statistics.load == pytest.approx(1 - idle) == pytest.approx(sum(spent))
    assert statistics.units[2].errors == {"timeout": 1}
    with pytest.raises(dataclasses.FrozenInstanceError):
        statistics.load = 0
