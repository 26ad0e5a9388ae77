from contextlib import asynccontextmanager
from itertools import pairwise

import anyio
import pytest

import rtubus
from rtubus import PlantChanges
from rtubus.sim import Controller, Line
from tests.support.plants import METER, bus, device, load, save
from tests.support.virtual import virtual

STEADY = device("1-2", ("pv", 0.2), ("setpoint", 60))
METERED = device(9, ("volts", 0.2), profile="meter.toml", name="meter")
COLD = bus(device(1, ("pv", 0.2), profile="x34", name="room"), name="cold", baud=9600)


def ovens(*devices, **keys):
    return bus(STEADY, *devices, name="ovens", **keys)


class Site:
    """A running plant whose stream is being read."""

    def __init__(self, folder, plant, lines):
        self.folder, self.plant, self.lines, self.readings = folder, plant, lines, []

    async def reload(self, *buses, **options):
        """Reload, and give the polls a second. `since` has the readings of that second."""
        try:
            return await self.plant.reload(load(self.folder, *buses), **options)
        finally:
            start = len(self.readings)
            await anyio.sleep(1)
            self.since = self.readings[start:]

    def heard(self):
        return {(r.device, r.point) for r in self.since if r.quality == "good"}

    def check_undisturbed(self, name):
        times = [r.time for r in self.readings if (r.device, r.point) == (name, "pv")]
        assert len(times) >= int(anyio.current_time() / 0.2)
        assert all(0.1 < later - earlier < 0.3 for earlier, later in pairwise(times))
        assert sum((r.device, r.point) == (name, "setpoint") for r in self.readings) <= 1
        unit = self.plant.bus_of(name).statistics().units[self.plant.devices[name].unit]
        assert unit.replies >= len(times)
        assert [poll.missed for poll in unit.polls] == [0] * len(unit.polls)


@asynccontextmanager
async def running(folder, *buses, **options):
    plant = load(folder, *buses)
    units = [*(Controller(n, "km5") for n in range(1, 5)), Controller(9, folder / "meter.toml")]
    units[-1].set("volts", 23)
    lines = {"ovens": Line(units, baud=38400), "cold": Line([Controller(1, "x34")], baud=9600)}
    ports = {each.name: lines[each.name] for each in plant.buses}

    async def take():
        async with site.plant.poll(lasting=True) as stream:
            async for reading in stream:
                site.readings.append(reading)

    async with (
        anyio.create_task_group() as group,  # which waits for the stream to end
        rtubus.open_plant(plant, ports=ports, **options) as opened,
    ):
        site = Site(folder, opened, lines)
        group.start_soon(take)
        await anyio.sleep(1.1)
        yield site


@virtual
async def test_the_same_files_change_nothing(tmp_path):
    async with running(tmp_path, ovens(METERED), COLD) as site:
        before = dict(site.plant.buses), dict(site.plant.devices)
        changes = await site.reload("# edited\n", ovens(METERED, more="retries = 2"), COLD)
        assert (bool(changes), str(changes)) == (False, "Nothing changed.")
        assert (site.plant.buses, site.plant.devices) == before
        site.check_undisturbed("oven1")


@virtual
async def test_devices_come_and_go_beside_others_that_never_notice(tmp_path):
    async with running(tmp_path, ovens(device(3, ("pv", 0.2)))) as site:
        gone = site.plant.devices["oven3"]
        changes = await site.reload(ovens(device(4, ("power", 60))))
        assert changes == PlantChanges(added_devices=("oven4",), removed_devices=("oven3",))
        assert str(changes) == "Added devices: oven4.\nRemoved devices: oven3."
        assert site.heard() == {("oven1", "pv"), ("oven2", "pv"), ("oven4", "power")}
        assert list(site.plant.statistics()["ovens"].units) == [1, 2, 4]
        assert 3 not in {request.unit for request in site.lines["ovens"].requests[-8:]}
        with pytest.raises(rtubus.ConfigError, match="no longer declared"):
            await gone.write("setpoint", 1)
        site.check_undisturbed("oven2")


@virtual
async def test_one_poll_changes_and_its_neighbour_goes_on(tmp_path):
    async with running(tmp_path, ovens(device(3, ("pv", 0.2), ("power", 60)))) as site:
        changes = await site.reload(ovens(device(3, ("alarms", 0.5), ("pv", 0.2))))
        assert changes == PlantChanges(changed_devices=("oven3",))
        assert {point for name, point in site.heard() if name == "oven3"} == {"pv", "alarms"}
        site.check_undisturbed("oven3")


@virtual
async def test_a_setting_that_is_taken_out_goes_back_to_its_default(tmp_path):
    async with running(tmp_path, ovens(device(3, ("pv", 0.2), more="timeout = 2"))) as site:
        assert site.plant.statistics()["ovens"].units[3].timeout >= 2
        await site.reload(ovens(device(3, ("pv", 0.2))))
        assert site.plant.statistics()["ovens"].units[3].timeout < 1
        site.check_undisturbed("oven3")


@virtual
async def test_a_bus_takes_other_retries_and_timeouts_as_it_runs(tmp_path):
    own = device(3, ("pv", 0.2), more="timeout = 2")
    async with running(tmp_path, ovens(own)) as site:
        line, before = site.lines["ovens"], site.plant.buses["ovens"]
        changes = await site.reload(ovens(own, more="retries = 0\ntimeout = 1\nmax_queued = 1"))
        assert changes == PlantChanges(changed_buses=("ovens",))
        assert site.plant.buses["ovens"] is before
        assert [int(unit.timeout) for unit in before.statistics().units.values()] == [1, 1, 2]
        site.check_undisturbed("oven1")

        async with anyio.create_task_group() as group:
            group.start_soon(before.write, 4, 0x2802, 1)
            await anyio.wait_all_tasks_blocked()
            with pytest.raises(rtubus.Overloaded):
                await before.read(4, 0x200)
        line.faults.script("lost_reply", unit=4)
        with pytest.raises(rtubus.NoReply):
            await before.read(4, 0x200)

        await site.reload(ovens(own))
        assert [int(unit.timeout) for unit in before.statistics().units.values()] == [0, 0, 2, 0]
        line.faults.script("lost_reply", unit=4)
        assert await before.read(4, 0x2802) == [1]


@virtual
async def test_two_devices_swap_their_units_and_no_value_goes_to_the_wrong_one(tmp_path):
    def pair(first, second):
        return ovens(device(first, ("SP", 0), name="a"), device(second, ("SP", 0), name="b"))

    async with running(tmp_path, pair(3, 4)) as site:
        await site.plant.devices["a"].write("SP", 30)
        await site.plant.devices["b"].write("SP", 40)
        async with site.plant.poll() as unread:
            await anyio.sleep(0.5)
            await site.reload(pair(4, 3))
            readings = [*site.since, *await unread.batch()]
        assert {(r.device, r.value) for r in readings if r.point == "SP"} == {("a", 40), ("b", 30)}


@virtual
async def test_an_edited_profile_takes_effect(tmp_path):
    async with running(tmp_path, ovens(METERED)) as site:
        (tmp_path / "meter.toml").write_text(METER.replace("decimals = 1", "decimals = 2"))
        changes = await site.plant.reload(rtubus.load_plant(tmp_path / "plant.toml"))
        start = len(site.readings)
        await anyio.sleep(1)
        assert changes == PlantChanges(changed_devices=("meter",))
        assert {r.value for r in site.readings[start:] if r.device == "meter"} == {2.3}
        site.check_undisturbed("oven1")


@virtual
async def test_a_bus_is_added_changed_and_removed(tmp_path):
    async with running(tmp_path, ovens()) as site:
        changes = await site.reload(ovens(), COLD, ports={"cold": site.lines["cold"]})
        assert changes == PlantChanges(added_buses=("cold",), added_devices=("room",))
        assert ("room", "pv") in site.heard()

        changes = await site.reload(ovens(), COLD.replace("9600", "9600\nlate_window = 1"))
        assert changes == PlantChanges(changed_buses=("cold",))
        assert ("room", "pv") in site.heard()

        cold = site.plant.buses["cold"]
        changes = await site.reload(ovens())
        assert changes == PlantChanges(removed_buses=("cold",), removed_devices=("room",))
        with pytest.raises(rtubus.PortLost):
            await cold.read(1, 0x200)
        site.check_undisturbed("oven1")


@virtual
async def test_a_stream_outlasts_a_time_with_nothing_to_poll(tmp_path):
    async with running(tmp_path, bus(name="ovens")) as site:
        for _ in range(2):
            await site.reload(ovens())
            assert ("oven1", "pv") in site.heard()
            await site.reload(bus(name="ovens"))
            assert not site.since
        async with site.plant.poll() as stream:
            assert await stream.batch() == []


@virtual
async def test_a_bus_that_cannot_take_its_new_settings_goes_on_with_the_old(tmp_path):
    async with running(tmp_path, ovens(), COLD) as site:
        before = site.plant.plant
        with pytest.raises(rtubus.ConfigError, match="38400 baud, not 19200"):
            await site.reload(ovens(device(3), baud=19200), COLD)
        assert site.plant.plant is before
        assert {name for name, _ in site.heard()} == {"oven1", "oven2", "room"}
        site.check_undisturbed("room")


@virtual
async def test_a_cancelled_reload_is_carried_through(tmp_path):
    async with running(tmp_path, ovens(), COLD) as site:
        plant = load(tmp_path, ovens(device(3), more="late_window = 1"), COLD)
        async with anyio.create_task_group() as group:
            group.start_soon(site.plant.reload, plant)
            while site.plant.buses["ovens"].statistics().units[1].polls:
                await anyio.sleep(0)
            group.cancel_scope.cancel()
        assert (await site.plant.devices["oven3"].read("pv")).quality == "good"


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_files_and_real_ports(tmp_path, host, backend):
    ports = [host.pty(Line([Controller(1, "km5")], baud=38400)).name for _ in range(2)]

    def lines(first, second, *more):
        patient = {"a": first, "b": second}
        keys = "timeout = 2"
        buses = (bus(device(1, name=n), name=n, port=p, more=keys) for n, p in patient.items())
        return save(tmp_path, *buses, *more)

    async def main():
        async with rtubus.open_plant(lines(*ports)) as plant:
            await plant.devices["a"].write("SP", 11)
            before = plant.plant, dict(plant.buses)
            lines(*ports, bus(device(1, profile="km55")))
            with pytest.raises(rtubus.ConfigError, match=r"plant.toml:\d+: .* 'km5'"):
                await plant.reload()
            lines(*reversed(ports), bus(name="absent"))
            with pytest.raises(rtubus.PortLost, match="absent: cannot open"):
                await plant.reload()
            assert (plant.plant, plant.buses) == before

            lines(*reversed(ports), bus(name="absent", more="wait_for_port = true"))
            changes = await plant.reload()
            assert (changes.changed_buses, changes.waiting) == (("a", "b"), ("absent",))
            assert (await plant.devices["b"].read("SP")).value == 11
        with pytest.raises(rtubus.PortLost, match="the plant is closed"):
            await plant.reload()

    anyio.run(main, backend=backend)
