"""What goes first, and what happens when there is too much."""

import logging
import random
from contextlib import AsyncExitStack

import anyio
import pytest

import rtubus
from rtubus import Priority
from tests.support.lines import collect, controller_line, declare, plain_line, reads, together
from tests.support.virtual import virtual


def achieved(bus, priority):
    units = bus.statistics().units.values()
    return [poll for unit in units for poll in unit.polls if poll.priority is priority]


@virtual
async def test_calls_go_by_priority_and_then_in_order():
    line = plain_line(8)
    levels = [Priority.LOW, Priority.NORMAL, Priority.HIGH, Priority.URGENT] * 2
    async with rtubus.open_bus(line) as bus:
        await together(*(bus.read(u, 0, priority=p) for u, p in enumerate(levels, start=1)))
    assert [unit for unit, _, _ in reads(line)] == [4, 8, 3, 7, 2, 6, 1, 5]


@pytest.mark.parametrize("named", [False, True])
@virtual
async def test_no_poll_starts_between_an_urgent_call_and_its_write(named):
    line, dice = controller_line(32), random.Random(1)
    async with rtubus.open_bus(line) as bus:
        ovens = declare(bus, line)
        async with bus.poll(ovens, ["pv", "status"], every=0):
            for _ in range(100):
                await anyio.sleep(dice.uniform(0.05, 0.1))
                oven, called = dice.choice(ovens), anyio.current_time()
                if named:
                    await oven.write("setpoint", 40, priority=Priority.URGENT)
                else:
                    await bus.write(oven.unit, 6, [400], priority=Priority.URGENT)
                since = [request for request in line.requests[-8:] if request.time > called]
                assert since[-1].function == 6
                assert all(r.unit == oven.unit and r.quantity <= 2 for r in since)
                line.clear_log()


@virtual
async def test_the_earliest_deadline_goes_first():
    line = controller_line(21)
    async with rtubus.open_bus(line) as bus:
        *slow, fast = declare(bus, line)
        await fast.read("pv")  # the first read on a port listens for a second reply
        async with bus.poll(slow, every=5), bus.poll(fast, ["pv"], every=0.05) as stream:
            await anyio.sleep(0.04)
            times = [reading.time for reading in await collect(stream, 11)]
            assert bus.statistics().units[21].polls[0].missed == 0
    assert len(times) == 221


@virtual
async def test_periods_do_not_drift():
    line = controller_line()
    async with (
        rtubus.open_bus(line) as bus,
        bus.poll(declare(bus, line), ["pv"], every=0.7) as stream,
    ):
        times = [reading.time for reading in await collect(stream, 700.5)]
    assert times[1000] - times[1] == pytest.approx(999 * 0.7, abs=1e-5)


@pytest.mark.parametrize("units", [3, 5, 12])
@virtual
async def test_polls_with_no_pause_take_strict_turns(units):
    line = controller_line(units)
    async with rtubus.open_bus(line) as bus, bus.poll(declare(bus, line), ["pv"], every=0):
        await anyio.sleep(1)
    assert [unit for unit, _, _ in reads(line)][:60] == [n % units + 1 for n in range(60)]


@virtual
async def test_overload_stretches_the_low_priority_first_and_evenly_and_says_so(caplog):
    line = controller_line(32, log=0)
    async with rtubus.open_bus(line) as bus, AsyncExitStack() as polls:
        ovens = declare(bus, line)
        # An exchange takes 11.2 ms: the high polls are 45% of the line, and the low 105%.
        for devices, every, priority in [
            (ovens[:8], 0.2, Priority.HIGH),
            (ovens[8:20], 0.16, Priority.LOW),
            (ovens[20:], 0.64, Priority.LOW),
        ]:
            await polls.enter_async_context(
                bus.poll(devices, ["pv"], every=every, priority=priority)
            )
        with caplog.at_level(logging.WARNING):
            await anyio.sleep(45)
        high, low = achieved(bus, Priority.HIGH), achieved(bus, Priority.LOW)
        assert bus.statistics().overloaded
    assert [poll.missed for poll in high] == [0] * 8
    stretch = [poll.achieved / poll.asked for poll in low]
    assert min(stretch) > 1.5
    assert max(stretch) / min(stretch) < 1.1
    assert len([record for record in caplog.records if "overloaded" in record.message]) == 1


@virtual
async def test_the_lowest_priority_is_not_starved_by_a_full_line():
    line = controller_line(9, log=0)
    async with rtubus.open_bus(line) as bus:
        *hogs, meek = declare(bus, line)
        async with (
            bus.poll(hogs, ["pv"], every=0, priority=Priority.HIGH),
            bus.poll(meek, ["pv"], every=1, priority=Priority.LOW) as stream,
        ):
            assert len(await collect(stream, 10)) == 10
            with anyio.fail_after(1):
                await meek.write("setpoint", 20, priority=Priority.LOW)


@pytest.mark.parametrize("priority", list(Priority), ids=lambda priority: priority.name)
@pytest.mark.parametrize("flood", ["reads", "writes"])
@virtual
async def test_a_flood_of_calls_cannot_stop_the_polls(flood, priority):
    line = controller_line(9, log=0)

    async def call(unit):
        while True:
            if flood == "reads":
                await bus.read(unit, 0x2800, priority=priority)
            else:
                await bus.write(unit, 16, [100], priority=priority)

    async with rtubus.open_bus(line) as bus, anyio.create_task_group() as group:
        for unit in range(2, 10):
            group.start_soon(call, unit)
        async with bus.poll(bus.device(1, "km5"), ["pv"], every=0.5) as stream:
            assert len(await collect(stream, 5)) == 10
        group.cancel_scope.cancel()


@virtual
async def test_calls_beyond_the_queue_limit_are_refused_but_not_an_urgent_one():
    line = plain_line()
    async with rtubus.open_bus(line, max_queued=3) as bus:
        calls = [bus.read(1, 20 * n) for n in range(4)]
        *_, refused, urgent = await together(*calls, bus.write(1, 0, 1, priority=Priority.URGENT))
    assert isinstance(refused, rtubus.Overloaded)
    assert urgent == "written"
    assert len(reads(line)) == 3 + 1  # and one to learn about echo
