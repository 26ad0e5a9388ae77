"""What the healthy units pay while trouble with others is starting."""

from collections import defaultdict
from itertools import pairwise

import anyio
import pytest

import rtubus
from rtubus import Priority
from rtubus.sim import Faults
from tests.support.lines import collect, controller_line, declare, reads, writes
from tests.support.virtual import virtual

CHARACTER = 10 / 38400
PLAIN_TIMEOUT = 0.1
"""That of the simplest master, which asks each unit in turn and never retries."""


def exchange(registers):
    return (13 + 2 * registers) * CHARACTER + 0.005 + 0.00175


def longest_unread(readings, devices):
    times = defaultdict(list)
    for reading in readings:
        if reading.quality == "good":
            times[reading.device].append(reading.time)
    return max(b - a for device in devices for a, b in pairwise(times[f"unit{device.unit}"]))


def offline(bus):
    return {unit.unit for unit in bus.statistics().units.values() if unit.state == "offline"}


@pytest.mark.parametrize(("dying", "moment"), [(slice(0, 8), 1.9), (slice(1, 25, 3), 1.7)])
@virtual
async def test_when_8_of_32_lose_power_the_others_are_still_read(dying, moment):
    line = controller_line(32, log=0)
    dead = line.devices[dying]
    async with rtubus.open_bus(line) as bus, bus.poll(declare(bus, line), every=1) as stream:
        readings = await collect(stream, moment)
        for device in dead:
            device.online = False
        readings += await collect(stream, 8)
        assert offline(bus) == {device.unit for device in dead}
        readings += await collect(stream, 4)
    assert longest_unread(readings, set(line.devices) - set(dead)) <= 1.7
    assert "error" not in {reading.quality for reading in readings}


@pytest.mark.parametrize("every", [0, 1])
@virtual
async def test_an_urgent_write_meanwhile_waits_for_one_short_timeout_at_most(every):
    line = controller_line(32)
    async with rtubus.open_bus(line) as bus:
        ovens = declare(bus, line)
        async with bus.poll(ovens, every=every):
            await anyio.sleep(2)
            for device in line.devices[:8]:
                device.online = False
            waits = []
            for value in range(60):
                await anyio.sleep(0.137)
                called = anyio.current_time()
                await ovens[20].write("remote_setpoint", value, priority=Priority.URGENT)
                waits.append(anyio.current_time() - called)
            assert len(offline(bus)) == 8
    assert len(writes(line)) == 60 and max(waits) <= 0.130


@pytest.mark.parametrize("absent", [slice(0, 10), slice(3, 128, 13)])
@virtual
async def test_a_start_with_10_of_128_absent_is_quicker_than_asking_each_in_turn(absent):
    line = controller_line(128, log=0)
    for device in line.devices[absent]:
        device.online = False
    waiting = {f"unit{device.unit}" for device in line.devices if device.online}
    async with (
        rtubus.open_bus(line) as bus,
        bus.poll(declare(bus, line), ["pv"], every=5) as stream,
    ):
        async for reading in stream:
            waiting -= {reading.device} if reading.quality == "good" else set()
            if not waiting:
                break
        assert anyio.current_time() < 118 * exchange(2) + 10 * PLAIN_TIMEOUT
        await collect(stream, 4)
        assert len(offline(bus)) == 10


@pytest.mark.parametrize("kind", ["lost_reply", "cut"])
@pytest.mark.parametrize("at_random", [False, True])
@virtual
async def test_with_one_reply_in_11_lost_awaited_reads_keep_up_with_the_simplest_master(
    kind, at_random
):
    faults = Faults({kind: 1 / 11} if at_random else {}, seed=1)
    if not at_random:
        faults.script(kind, every=11)
    line, good = controller_line(4, faults=faults, log=0), 0
    async with rtubus.open_bus(line) as bus:
        declare(bus, line)
        for turn in range(600):
            device, address = line.devices[turn // 2 % 4], (3, 11)[turn % 2]
            try:
                values = await bus.read(device.unit, address, 4)
            except rtubus.NoReply:
                continue
            good += 1
            assert len(values) == 4
    share_lost = faults.injected[kind] / line.statistics().requests
    plain = (1 - share_lost) / ((1 - share_lost) * exchange(4) + share_lost * PLAIN_TIMEOUT)
    assert good / anyio.current_time() >= plain


@virtual
async def test_after_a_loss_a_read_of_the_same_length_is_lengthened_instead_of_held_back():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        bus.device(1, "km5")
        expected = await bus.read(1, 6, 2)
        line.faults.script("late", delay=0.2)
        await bus.read(1, 11, 2)
        for _ in range(30):
            assert await bus.read(1, 6, 2) == expected
    assert reads(line)[1:4] == [(1, 11, 2), (1, 11, 2), (1, 6, 3)]
    assert line.requests[3].time - line.requests[2].time < 0.02


@virtual
async def test_a_reply_that_was_cut_off_is_not_waited_for():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        await bus.read(1, 1, 8)
        line.faults.script("cut")
        await bus.read(1, 1, 8)
        await bus.read(1, 9, 8)
    assert line.requests[-1].time - line.requests[-2].time < 0.02


@virtual
async def test_a_first_timeout_starts_from_what_units_of_the_same_profile_have_shown():
    line = controller_line(3)
    async with rtubus.open_bus(line, allowance=0) as bus:
        first, *_ = bus.device(1, "km5"), bus.device(2, "km5"), bus.device(3, "k")
        await first.read("pv")
        units = bus.statistics().units
    assert (units[2].timeout, units[3].timeout) == (0.05, 0.06)


@virtual
async def test_a_unit_that_answers_only_its_probes_does_not_renew_the_budget_for_silence():
    line = controller_line(32)
    async with rtubus.open_bus(line) as bus:
        ovens = declare(bus, line)
        async with bus.poll(ovens, ["pv", "setpoint"], every=1) as stream:
            readings = await collect(stream, 3.9)
            for device in line.devices[4:8]:
                device.online = False
            for device in line.devices[:4]:
                device.bad_addresses = dict.fromkeys(device.profile.point("setpoint").addresses)
            readings += await collect(stream, 15)
    assert longest_unread(readings, ovens[8:]) <= 1.7


@virtual
async def test_dying_units_do_not_make_a_line_that_fits_warn_of_overload(caplog):
    line = controller_line(32, log=0)
    async with rtubus.open_bus(line) as bus, bus.poll(declare(bus, line), every=1) as stream:
        await collect(stream, 3)
        for device in line.devices[:8]:
            device.online = False
        await collect(stream, 10)
    assert all("is offline" in message for message in caplog.messages)
