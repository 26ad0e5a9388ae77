"""What a service stores, in virtual time."""

import math
import time
from contextlib import asynccontextmanager
from dataclasses import replace
from types import SimpleNamespace

import anyio
import pytest
import trio

from rtubus import InvalidValue
from rtubus.cli.simulation import simulated_line
from rtubus.plant import open_plant
from rtubus.plant.model import Plant, PlantBus, PlantDevice, PlantPoll
from rtubus.profiles import load_profile
from rtubus.record import History, writer
from rtubus.serve import recording
from rtubus.serve.commands import Command
from rtubus.serve.hub import Hub
from rtubus.serve.settings import RecordSettings
from tests.support.records import everything
from tests.support.service import eventually, serving
from tests.support.virtual import virtual


def plant_of(*points):
    polls = (PlantPoll(points=points, every=1),)
    oven = PlantDevice(name="oven", unit=1, profile=load_profile("km5"), polls=polls)
    return Plant(buses=(PlantBus(name="ovens", port="none", baud=38400, devices=(oven,)),))


@pytest.fixture
def record(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "COMMIT_PERIOD", 0.02)
    path = tmp_path / "disk" / "record.db"
    path.parent.mkdir()
    history = History(path)

    @asynccontextmanager
    async def running(**settings):
        plant, clock = plant_of("pv", "setpoint"), trio.lowlevel.current_clock()
        line = simulated_line(plant.buses[0])
        line.devices[0].set("pv", 20)
        async with open_plant(plant, ports={"ovens": line}) as plant, plant.poll() as stream:
            hub = Hub(plant, stream, allow_writes=True)
            recorder = recording.Recorder(hub, RecordSettings(path=path, **settings))
            async with recorder.recording(), anyio.create_task_group() as group:
                group.start_soon(hub.run)
                group.start_soon(recorder.run)
                await anyio.sleep(0.5)
                yield hub, line.devices[0], recorder
                clock.autojump_threshold = math.inf  # the disk is real
                group.cancel_scope.cancel()
            clock.autojump_threshold = 0

    return SimpleNamespace(
        path=path,
        running=running,
        rows=lambda point="pv": everything(history.readings, points=(point,)),
        values=lambda point="pv": [r.value for r in everything(history.readings, points=(point,))],
        events=lambda: everything(history.events)[1:-1],
    )


async def play(oven, *values, point="pv"):
    for value in values:
        oven.set(point, value)
        await anyio.sleep(1)


@virtual
async def test_changes_beyond_the_deadband_are_stored_and_settings_have_none(record):
    async with record.running(deadbands=((None, 5),)) as (_, oven, _):
        await play(oven, 20, 23, 24, 25, 22, "overrange", 22)
        await play(oven, 1, 2, point="setpoint")
    assert record.values() == [20, 25, None, 22]
    assert record.values("setpoint")[1:] == [1, 2]


@virtual
async def test_a_least_interval_delays_a_measurement_but_never_its_quality(record):
    async with record.running(interval=9.5) as (_, oven, _):
        await play(oven, 21, 22, 23, *[24] * 9, "overrange", 25, 26)
    rows = [(round(row.time), row.value) for row in record.rows()]
    assert rows == [(0, 20), (9, 24), (13, None), (14, 25), (15, 26)]


@virtual
async def test_a_steady_value_is_sampled_and_an_offline_device_is_not(record):
    async with record.running(sample=10) as (_, oven, _):
        await anyio.sleep(25)
        oven.online = False
        await anyio.sleep(60)
        oven.online = True
        await anyio.sleep(60)
    times = [round(row.time) for row in record.rows()]
    assert times[:3] == [0, 10, 20]
    assert [row.quality for row in record.rows() if 30 < row.time < 85] in ([], ["offline"])
    assert record.values()[-2:] == [20, 20]
    events = [(event.device, event.kind) for event in record.events()]
    assert events == [("oven", "offline"), ("oven", "online")]


@virtual
async def test_a_poll_that_falls_far_behind_leaves_a_gap_and_not_a_flat_line(record, monkeypatch):
    async with record.running(sample=5) as (hub, _, _):
        with monkeypatch.context() as starved:
            starved.setattr(hub.station("oven"), "take", lambda *reading: None)
            await anyio.sleep(30)
        await anyio.sleep(2)
    assert [round(row.time) for row in record.rows()] == [0, 31]
    events = [(round(event.time), event.kind, event.point) for event in record.events()]
    assert sorted(events) == [(0, "overdue", "pv"), (0, "overdue", "setpoint")]


@virtual
async def test_every_write_is_stored_with_its_source_and_outcome(record):
    async with record.running() as (hub, _, _):
        oven = hub.station("oven")
        await hub.write("http", "10.0.0.7", oven, "setpoint", Command(value=55))
        with pytest.raises(InvalidValue):
            await hub.write("mqtt", "a topic", oven, "setpoint", Command(value="\ud800" * 999))
        await anyio.sleep(1)
    good, bad = record.events()
    assert good.text == "http 10.0.0.7: oven 'setpoint' = 55: written"
    assert (good.device, good.point, good.detail["value"]) == ("oven", "setpoint", 55)
    assert bad.detail["outcome"] == "invalid_value"
    assert record.values("setpoint")[1:] == [55]


@virtual
async def test_a_step_of_the_clock_is_an_event_and_values_are_stored_afresh(record, monkeypatch):
    async with record.running():
        stepped = SimpleNamespace(time=lambda: time.time() - 3600, monotonic=time.monotonic)
        monkeypatch.setattr(recording, "time", stepped)
        await anyio.sleep(3)
    (event,) = record.events()
    assert event.text == "the host's clock was stepped by -3600.0 s"
    assert record.values() == [20, 20]


@virtual
async def test_what_outgrows_the_memory_is_counted_and_leaves_a_gap(record, monkeypatch):
    monkeypatch.setattr(recording, "MOST_WAITING", 4)
    record.path.parent.rmdir()
    async with record.running() as (_, oven, recorder):
        await play(oven, 21, 22, 23, 24, 25)
        eventually(lambda: recorder.writer.problem)
        assert "3 readings are lost" in recorder.condition().problem
        record.path.parent.mkdir()
        eventually(lambda: not recorder.writer.waiting and not recorder.writer.problem)
        await anyio.sleep(2)
        assert recorder.condition().problem is None
    assert record.values() == [20, 21, 22, 25]
    assert [(event.kind, event.detail) for event in record.events()] == [("lost", {"count": 3})]


@virtual
async def test_a_reload_ends_a_removed_point_and_starts_a_new_one(record):
    async with record.running(sample=5) as (hub, oven, _):
        await hub.reload(plant_of("setpoint", "power"))
        await play(oven, *range(30, 40))
    assert record.values() == [20]
    assert len(record.values("power")) >= 2
    assert [(event.kind, event.point) for event in record.events()] == [("removed", "pv")]


def test_an_unusable_file_shows_in_the_health_while_polling_goes_on(record):
    record.path.write_text("not a record, but long enough to be taken for one " * 9)
    ovens = replace(plant_of("pv").buses[0], port="simulated", options={"timeout": 1})
    with serving(ovens, record=RecordSettings(path=record.path)) as service:
        eventually(lambda: "is not a record" in service.client.get("/health").text)
        assert service.client.get("/health").json()["status"] == "degraded"
        assert service.client.get("/api/devices/oven/values/pv").json()["value"] == 21
        assert service.client.get("/api/history").status_code == 503
        record.path.rename(record.path.with_suffix(".bad"))
        eventually(lambda: service.client.get("/health").json()["status"] == "ok")
