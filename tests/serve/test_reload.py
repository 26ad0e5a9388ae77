"""The service follows a reload of its plant, and its clients stay connected."""

import json
from contextlib import suppress

import anyio

from rtubus import Error, open_plant
from rtubus.cli.simulation import simulated_line
from rtubus.plant.model import Plant
from rtubus.serve.hub import Hub
from rtubus.sim import Controller
from tests.support.service import bus, device, eventually, pdu, serving_gateway, virtual_service
from tests.support.virtual import virtual

PV = 1


def ovens(*devices):
    return bus("ovens", *devices)


def add_a_third(sims, lines):
    lines["ovens"].devices.append(third := Controller(3, "km5"))
    third.set("pv", 23)


def test_connected_clients_see_devices_come_and_go():
    before = ovens(device("kept", 1), device("removed", 2))
    with (
        serving_gateway(before, prepare=add_a_third) as (service, modbus),
        service.client.stream("GET", "/api/events?point=pv") as stream,
    ):
        lines = (line for line in stream.iter_lines() if line.startswith("data: "))
        events = (json.loads(line.removeprefix("data: ")) for line in lines)
        assert [next(events)["device"], next(events)["device"]] == ["kept", "removed"]
        assert modbus.exception(3, pdu(3, PV, 1)) == 0x0A
        assert "removed" in service.client.get("/metrics").text

        service.reload(ovens(device("kept", 1), device("added", 3)))

        added = next(events)
        assert (added["device"], added["value"]) == ("added", 23)
        assert modbus.read(3, PV) == [service.lines["ovens"].devices[2].peek(PV)]
        assert modbus.exception(2, pdu(3, PV, 1)) == 0x0A
        assert service.client.get("/api/devices/removed/values/pv").status_code == 404
        for route in ("/metrics", "/api/values", "/api/overview", "/api/statistics"):
            assert "removed" not in service.client.get(route).text
            eventually(lambda route=route: "added" in service.client.get(route).text)


@virtual
async def test_what_did_not_change_keeps_its_values_and_its_load():
    one, two = ovens(device("oven", 1)), bus("other", device("far", 1))
    async with virtual_service(one, two) as service:
        await anyio.sleep(30)
        await service.hub.reload(Plant(buses=(one,)))
        (value,) = (await service.get("/api/values?point=pv"))["values"]
        assert (value["device"], round(value["age"])) == ("oven", 30)
        (line,) = (await service.get("/api/overview"))["lines"]
        assert line["load"]["seconds"] > 25
        assert [each["name"] for each in (await service.get("/health"))["buses"]] == ["ovens"]


@virtual
async def test_a_name_that_moves_to_another_unit_never_shows_the_old_units_value():
    def prepare(sims, lines):
        sims["oven"].set("pv", 21)
        add_a_third(sims, lines)

    async def read_afresh():
        with suppress(Error):
            await hub.read(hub.station("oven"), ["pv"], max_age=0)

    async with virtual_service(ovens(device("oven", 1, every=0)), prepare=prepare) as service:
        hub = service.hub
        for turn in range(12):  # each at another moment of an exchange
            unit = (3, 1)[turn % 2]
            async with anyio.create_task_group() as group:
                group.start_soon(read_afresh)
                await anyio.sleep(0.0011 * turn)
                await hub.reload(Plant(buses=(ovens(device("oven", unit, every=0)),)))
                with hub.feed(lambda entry: entry.reading.point == "pv") as feed:
                    await anyio.sleep(0.15)
                    assert {entry.reading.value for entry in await feed.get(1000)} == {20 + unit}


@virtual
async def test_a_reading_that_waits_during_a_reload_is_not_credited_to_the_new_device():
    before, after = (Plant(buses=(ovens(device("oven", unit)),)) for unit in (1, 3))
    line = simulated_line(before.buses[0])
    async with open_plant(before, ports={"ovens": line}) as plant, plant.poll() as stream:
        hub = Hub(plant, stream, allow_writes=False)
        await anyio.sleep(1)
        await hub.reload(after)
        with hub.feed() as feed:
            with anyio.move_on_after(20):
                await hub.run()
            assert "good" not in {entry.reading.quality for entry in await feed.get(100)}


@virtual
async def test_a_plant_that_starts_with_no_polls_can_gain_some():
    async with virtual_service(ovens(device("oven", 1, points=()))) as service:
        await anyio.sleep(1)
        await service.hub.reload(Plant(buses=(ovens(device("oven", 1)),)))
        await anyio.sleep(1)
        assert len((await service.get("/api/values"))["values"]) == 2


@virtual
async def test_a_reload_in_the_middle_of_a_request_does_not_fail_it(monkeypatch):
    for name in ("SLICE", "LONGEST_SLICE"):  # a turn of the loop for each item
        monkeypatch.setattr(f"rtubus.serve.pacing.{name}", -1)
    one, two = ovens(device("oven1", 1), device("oven2", 2)), bus("other", device("far", 1))
    routes = [
        "/api/overview",
        "/api/values",
        "/api/devices",
        "/api/statistics",
        "/metrics",
        "/health",
    ]

    async def ask(route):
        for _ in range(3):
            assert "internal" not in str(await service.get(route))

    async with virtual_service(one, two) as service:
        for turns in range(12):
            await anyio.sleep(1)
            async with anyio.create_task_group() as group:
                for route in routes:
                    group.start_soon(ask, route)
                for _ in range(turns):
                    await anyio.lowlevel.checkpoint()
                await service.hub.reload(Plant(buses=(ovens(device("oven1", 1)),)))
            await service.hub.reload(Plant(buses=(one, two)))
