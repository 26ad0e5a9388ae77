"""What the status page and the metrics say of a plant, in virtual time."""

from collections import Counter

import anyio
import pytest

from tests.support.lines import reads
from tests.support.service import bus, device, virtual_service
from tests.support.virtual import virtual

LIVE = ("pv", "alarms", "alarms2")
COLD = bus("cold", *(device(f"room{n}", n, "x34", LIVE, every=2) for n in (1, 2, 3)), baud=9600)


@virtual
async def test_a_devices_own_alarm_is_a_fault_by_name_for_as_long_as_it_lasts():
    async with virtual_service(COLD) as service:
        service.sims["room3"].set("alarms", 1 << 9)
        service.sims["room3"].set("alarms2", 0b1100)  # the start delay is no alarm
        await anyio.sleep(3)
        overview = await service.get("/api/overview")
        worst = overview["devices"][0]
        assert (overview["faults"], worst["name"], worst["tone"]) == (1, "room3", "bad")
        assert worst["troubles"][0]["detail"] == "High temperature 1, Door left open"
        alarms = (await service.get("/api/devices/room3"))["alarms"]
        assert alarms == ["High temperature 1", "Door left open"]
        assert 'device="room3",alarm="Door left open"} 1' in await service.get("/metrics")
        assert (await service.get("/api/overview?filter=door"))["matching"] == 1
        service.sims["room3"].set("alarms", 0)
        service.sims["room3"].set("alarms2", 0b100)
        await anyio.sleep(3)
        assert (await service.get("/api/overview"))["faults"] == 0
        assert "rtubus_device_alarm" not in await service.get("/metrics")


@pytest.mark.parametrize(
    ("points", "unpolled"),
    [(("pv",), ["alarms", "status"]), (("alarms",), ["status"]), (("alarms", "status"), [])],
)
@virtual
async def test_alarms_that_no_poll_would_show_are_named(points, unpolled):
    async with virtual_service(bus("ovens", device("oven", 1, points=points))) as service:
        overview = await service.get("/api/overview")
        assert overview["devices"][0]["unpolled_alarms"] == unpolled
        assert overview["unwatched"] == bool(unpolled)


@virtual
async def test_a_value_has_the_unit_that_its_device_is_set_to():
    def prepare(sims, lines):
        sims["room2"].set("i.uP", "F1")

    async with virtual_service(COLD, prepare=prepare) as service:

        async def units():
            await anyio.sleep(1)
            rooms = (await service.get("/api/overview"))["devices"]
            return [room["values"][0]["unit"] for room in rooms]

        assert await units() == ["°"] * 3  # not known yet, and not guessed
        assert await units() == ["°C", "°F", "°C"]
        service.lines["cold"].clear_log()
        await units()
        await units()
        assert {address for _, address, _ in reads(service.lines["cold"])} <= {0x200, 0x207, 0x231}


@pytest.mark.parametrize("every", [7, 30, 100])
@virtual
async def test_the_load_of_a_line_that_polls_in_bursts_is_steady(every):
    ovens = bus(
        "ovens",
        *(device(f"oven{n}", n, points=("pv",), every=every) for n in range(1, 9)),
        baud=2400,
    )
    async with virtual_service(ovens) as service:

        async def load():
            return (await service.get("/api/overview?limit=0"))["lines"][0]["load"]

        await anyio.sleep(every / 2)
        assert not (await load())["steady"]
        await anyio.sleep(60 + 2 * every)
        seen = []
        for _ in range(20):
            await anyio.sleep(every / 7)
            seen.append(1 - (await load())["shares"]["idle"])
        rounds = len(reads(service.lines["ovens"])) // 8
        line = service.hub.lines()["ovens"]
        assert rounds >= 5
        assert min(seen) == pytest.approx(line.load * line.elapsed / rounds / every, rel=0.2)
        assert max(seen) == pytest.approx(min(seen), rel=0.05)


@virtual
async def test_only_the_worst_devices_of_a_large_plant_are_sent_and_all_are_counted():
    def prepare(sims, lines):
        sims["oven60"].online = False
        sims["oven59"].set("pv", "overrange")

    ovens = bus("ovens", *(device(f"oven{n}", n, every=5) for n in range(1, 61)))
    async with virtual_service(ovens, prepare=prepare) as service:
        await anyio.sleep(20)
        overview = await service.get("/api/overview?limit=3")
        assert [each["name"] for each in overview["devices"]] == ["oven60", "oven59", "oven1"]
        assert (overview["total"], overview["matching"], overview["faults"]) == (60, 60, 2)
        assert overview["lines"][0]["tones"] == "o" * 58 + "bb"


@pytest.mark.parametrize(("detail", "series"), [("all", 35), ("brief", 17), ("lines", 0)])
@virtual
async def test_a_device_has_as_many_series_as_the_manual_says(detail, series):
    ovens = bus("ovens", device("oven", 1, points=("pv", "setpoint", "power", "alarms")))
    async with virtual_service(ovens, metrics=detail) as service:
        await anyio.sleep(1)
        text = await service.get("/metrics")
    families = Counter(line.partition("{")[0] for line in text.splitlines() if "device=" in line)
    assert families.total() == series, families
    assert 'rtubus_bus_offline_devices{bus="ovens"} 0' in text


@virtual
async def test_a_device_that_refuses_every_polled_point_does_not_look_well():
    def prepare(sims, lines):
        sims["room1"].bad_addresses = {0x200: 2}
        sims["room2"].bad_addresses = dict.fromkeys(range(0x200, 0x240), 2)

    async with virtual_service(COLD, prepare=prepare) as service:
        await anyio.sleep(5)
        health, overview = await service.get("/health"), await service.get("/api/overview")
        assert (health["status"], health["buses"][0]["unreadable"]) == ("degraded", ["room2"])
        assert overview["faults"] == 1
        assert overview["devices"][0]["troubles"][0]["title"] == "No values"
        service.sims["room2"].bad_addresses = {}
        await anyio.sleep(65)
        assert (await service.get("/health"))["status"] == "ok"
