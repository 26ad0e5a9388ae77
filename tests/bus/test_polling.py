"""Polls that change while they run, and polls beside bulk work."""

from itertools import pairwise

import anyio
import pytest

import rtubus
from rtubus import Priority
from rtubus.bus.polling import Polls, PollStream, polls_of
from tests.support.lines import collect, controller_line, declare
from tests.support.virtual import virtual


def subscriptions(*streams):
    return [each for stream in streams for each in polls_of(stream).subscriptions]


@virtual
async def test_replacing_polls_leaves_those_that_stay_undisturbed():
    line = controller_line(3)
    async with rtubus.open_bus(line) as bus:
        one, two, three = declare(bus, line)
        polls = Polls(subscriptions(bus.poll([one, two], ["pv"])))
        async with PollStream(polls) as stream:
            await anyio.sleep(2.5)
            polls.replace(subscriptions(bus.poll([one, three], ["pv"])))
            readings = await collect(stream, 2)
            [kept] = bus.statistics().units[1].polls
    times = {name: [r.time for r in readings if r.device == name] for name in ("unit1", "unit3")}
    assert times["unit1"] == pytest.approx([0, 1, 2, 3, 4], abs=0.05)
    assert times["unit3"] == pytest.approx([2.5, 3.5], abs=0.05)
    assert (len(readings), kept.rounds) == (7, 5)


@virtual
async def test_a_lasting_stream_waits_for_polls_until_it_is_ended():
    line, polls = controller_line(), Polls(lasting=True)

    async def change(bus):
        await anyio.sleep(1)
        polls.replace(subscriptions(bus.poll(declare(bus, line), ["pv"], every=60)))
        await anyio.sleep(1)
        polls.replace([])
        await anyio.sleep(1)
        polls.end()

    async with rtubus.open_bus(line) as bus, anyio.create_task_group() as group:
        group.start_soon(change, bus)
        async with PollStream(polls) as stream:
            assert len([reading async for reading in stream]) == 1
        assert anyio.current_time() == pytest.approx(3)


@virtual
async def test_polls_keep_their_periods_beside_a_flood_of_low_priority_calls():
    line = controller_line(16)
    done = []

    async def bulk(oven):
        while True:
            await oven.read_many(["SP", "Pb", "ti", "SPHL", "dP"], priority=Priority.LOW)
            await oven.write("SP2", len(done) % 100, priority=Priority.LOW, verify=True)
            done.append(oven)

    async with rtubus.open_bus(line) as bus, anyio.create_task_group() as group:
        ovens = declare(bus, line)
        async with bus.poll(ovens, ["pv", "power"], every=0.5) as stream:
            for oven in ovens:
                group.start_soon(bulk, oven)
            readings = await collect(stream, 8)
            statistics = bus.statistics()
        group.cancel_scope.cancel()
    assert len(done) >= 16
    assert not statistics.overloaded
    assert not any(poll.missed for unit in statistics.units.values() for poll in unit.polls)
    for oven in ovens:
        times = [r.time for r in readings if r.device == oven.name and r.point == "pv"]
        assert max(later - earlier for earlier, later in pairwise(times)) < 0.7
