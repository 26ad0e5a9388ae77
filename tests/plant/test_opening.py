from collections import Counter

import anyio
import pytest

import rtubus
from rtubus.cli.simulation import simulated_line
from tests.support.lines import collect, writes
from tests.support.plants import bus, device, load, on_ptys, save
from tests.support.virtual import virtual

BUSES = (
    bus(device("1-2", ("pv", 1), ("setpoint", 5)), name="ovens", more='driver = "native"'),
    bus(device(1, ("pv", 2), profile="x34", name="room"), name="cold", baud=9600),
)


def lines_of(plant):
    return {each.name: simulated_line(each) for each in plant.buses}


@virtual
async def test_one_stream_has_the_polls_of_every_bus(tmp_path):
    plant = load(tmp_path, *BUSES)
    async with rtubus.open_plant(plant, ports=lines_of(plant)) as running:
        async with running.poll() as stream:
            readings = await collect(stream, 9.9)
        assert running.bus_of("room") is running.buses["cold"]
        assert running.statistics()["cold"].transactions == 5
    assert Counter((r.bus, r.device, r.point) for r in readings if r.quality == "good") == {
        **{("ovens", oven, "pv"): 10 for oven in ("oven1", "oven2")},
        **{("ovens", oven, "setpoint"): 2 for oven in ("oven1", "oven2")},
        ("cold", "room", "pv"): 5,
    }


@virtual
async def test_settings_reach_the_line(tmp_path):
    slow = device(1, more='silence = "30ms"\ntimeout = "250ms"')
    plant = load(tmp_path, bus(slow, more="retries = 0"))
    lines = lines_of(plant)
    async with rtubus.open_plant(plant, ports=lines) as running:
        oven = running.devices["oven1"]
        await oven.read("pv")
        lines["line"].devices[0].online = False
        with pytest.raises(rtubus.NoReply):
            await oven.read("pv")
        assert 0.25 <= running.statistics()["line"].units[1].timeout < 0.3
    assert len(lines["line"].requests) == 2
    assert lines["line"].statistics().least_gap >= 0.03 - 1e-6


@virtual
async def test_a_cancelled_block_still_writes_the_checksum(tmp_path):
    plant = load(tmp_path, *BUSES)
    lines = lines_of(plant)
    with anyio.CancelScope() as scope:
        async with (
            rtubus.open_plant(plant, ports=lines) as running,
            running.devices["room"].batch(),
        ):
            await running.devices["room"].write("setpoint", 3)
            scope.cancel()
            await anyio.sleep_forever()
    assert len(writes(lines["cold"])) == 2
    assert not lines["cold"].devices[0].checksum_owed


@virtual
async def test_wrong_names_get_a_suggestion_and_errors_come_out_bare(tmp_path):
    plant = load(tmp_path, *BUSES)
    with pytest.raises(rtubus.ConfigError, match="did you mean 'ovens'"):
        async with rtubus.open_plant(plant, ports={"oven": "x"}):
            pass
    with pytest.raises(rtubus.ConfigError, match="did you mean 'room'"):
        async with rtubus.open_plant(plant, ports=lines_of(plant)) as running:
            running.bus_of("rooom")


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_every_missing_port_is_named(tmp_path, backend):
    async def main():
        async with rtubus.open_plant(save(tmp_path, *BUSES)):
            pass

    with pytest.raises(rtubus.PortLost, match=r"ovens: cannot open .*\ncold: cannot open"):
        anyio.run(main, backend=backend)


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_the_other_buses_work_while_one_waits_for_its_port(tmp_path, backend):
    async def main(path):
        ports = {"cold": tmp_path / "absent"}
        async with rtubus.open_plant(path, ports=ports, wait_for_port=True) as running:
            assert (await running.devices["oven2"].read("pv")).quality == "good"
            assert not running.statistics()["cold"].connected

    with on_ptys(tmp_path, *BUSES) as (path, _):
        anyio.run(main, path, backend=backend)
