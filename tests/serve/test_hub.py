from contextlib import asynccontextmanager

import anyio
import pytest

from rtubus import InvalidValue, NoReply, OutcomeUnknown
from rtubus.cli.simulation import simulated_line
from rtubus.plant import open_plant
from rtubus.plant.model import Plant, PlantBus, PlantDevice, PlantPoll
from rtubus.profiles import load_profile
from rtubus.serve import values
from rtubus.serve.commands import Command
from rtubus.serve.http.metrics import Metrics
from rtubus.serve.hub import Hub
from tests.support.lines import reads
from tests.support.virtual import virtual


@asynccontextmanager
async def running_hub(pv_every=1.0):
    polls = (PlantPoll(points=("pv",), every=pv_every), PlantPoll(points=("setpoint",), every=600))
    oven = PlantDevice(name="oven", unit=1, profile=load_profile("km5"), polls=polls)
    bus = PlantBus(name="ovens", port="none", baud=38400, options={"retries": 0}, devices=(oven,))
    line = simulated_line(bus)
    async with (
        open_plant(Plant(buses=(bus,)), ports={"ovens": line}) as plant,
        plant.poll() as stream,
        anyio.create_task_group() as group,
    ):
        hub = Hub(plant, stream, allow_writes=True)
        group.start_soon(hub.run)
        await anyio.sleep(0.5)
        yield hub, hub.station("oven"), line
        group.cancel_scope.cancel()


def latest(station, point):
    return station.entries[point].as_json(anyio.current_time())


async def write(hub, station, value):
    await hub.write("test", "here", station, "setpoint", Command(value=value))


@virtual
async def test_a_value_from_before_a_write_is_marked_until_it_is_read_again():
    async with running_hub() as (hub, oven, _):
        await write(hub, oven, 55)
        assert latest(oven, "setpoint")["stale"]
        await anyio.sleep(0.2)
        assert (latest(oven, "setpoint")["value"], latest(oven, "setpoint")["stale"]) == (55, False)


@virtual
async def test_a_read_or_a_scrape_straight_after_a_write_sees_it():
    async with running_hub(pv_every=0) as (hub, oven, _):
        for value in range(50, 60):
            await write(hub, oven, value)
            (entry,) = await hub.read(oven, ["setpoint"])
            assert entry.reading.value == value
        await write(hub, oven, 70)
        text = (await Metrics(hub, {}).render()).decode()
        assert 'rtubus_value{bus="ovens",device="oven",point="setpoint"} 70' in text


@virtual
async def test_a_write_whose_reply_was_lost_counts_and_one_that_was_not_sent_does_not():
    async with running_hub() as (hub, oven, line):
        with pytest.raises(InvalidValue):
            await write(hub, oven, 30000)
        assert not latest(oven, "setpoint")["stale"]
        line.faults.script("lost_reply", function=6)
        with pytest.raises(OutcomeUnknown):
            await write(hub, oven, 66)
        assert latest(oven, "setpoint")["stale"]
        await anyio.sleep(5)
        assert latest(oven, "setpoint")["value"] == 66


@virtual
async def test_a_value_that_cannot_be_read_after_a_write_stays_marked_and_is_no_metric():
    async with running_hub(pv_every=600) as (hub, oven, line):
        await write(hub, oven, 55)
        line.faults.script("exception", code=4, every=1, times=1000)
        (entry,) = await hub.read(oven, ["setpoint"])
        assert entry.is_stale(anyio.current_time())
        text = (await Metrics(hub, {}).render()).decode()
        assert "rtubus_value{" not in text
        assert 'rtubus_value_good{bus="ovens",device="oven",point="setpoint"} 0' in text


@virtual
async def test_a_failed_reading_after_a_write_is_announced_and_tried_again():
    async with running_hub(pv_every=600) as (hub, oven, line):
        with hub.feed() as feed:
            await feed.get(100)
            await write(hub, oven, 55)
            line.faults.script("lost_reply")
            with anyio.fail_after(2):
                told = await feed.get(100)
            assert [entry.is_stale(anyio.current_time()) for entry in told] == [True, True]
        await anyio.sleep(10)
        assert (latest(oven, "setpoint")["value"], latest(oven, "setpoint")["stale"]) == (55, False)
        line.clear_log()
        await anyio.sleep(60)
        assert reads(line) == []


@virtual
async def test_every_point_goes_offline_with_its_device_and_returns_with_it():
    async with running_hub() as (hub, oven, line):
        line.devices[0].online = False
        await anyio.sleep(10)
        assert [(e.reading.quality, e.reading.value) for e in hub.polled()] == [
            ("offline", None)
        ] * 2
        with pytest.raises(NoReply):
            await hub.read(oven, ["pv"], max_age=100)
        line.devices[0].online = True
        await anyio.sleep(60)
        assert [entry.reading.quality for entry in hub.polled()] == ["good"] * 2


@virtual
async def test_max_age_decides_whether_the_line_is_asked():
    async with running_hub(pv_every=600) as (hub, oven, line):
        await anyio.sleep(5)
        line.clear_log()
        assert latest(oven, "pv")["age"] == pytest.approx(5.5, abs=0.1)
        await hub.read(oven, ["pv"])
        await hub.read(oven, ["pv"], max_age=6)
        assert reads(line) == []
        await hub.read(oven, ["pv"], max_age=5)
        await hub.read(oven, ["pv"], max_age=0)
        assert len(reads(line)) == 2


@virtual
async def test_a_value_whose_poll_is_far_overdue_is_stale():
    async with running_hub() as (_, oven, _):
        entry = oven.entries["pv"]
        assert not entry.is_stale(entry.taken + 12)
        assert entry.is_stale(entry.taken + 14)


@virtual
async def test_a_feed_that_is_not_read_stays_small_and_keeps_every_latest_value(monkeypatch):
    monkeypatch.setattr(values, "FEED_SIZE", 20)
    async with running_hub(pv_every=0.1) as (hub, _, _):
        with hub.feed() as feed:
            await anyio.sleep(30.02)
            entries = await feed.get(1000)
            assert len(entries) <= 22
            assert all(entry in entries for entry in hub.polled())
