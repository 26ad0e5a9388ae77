"""Changing what a running bus knows of its units."""

import anyio
import pytest

import rtubus
from rtubus.bus.bus import units_of
from tests.support.lines import controller_line, together
from tests.support.virtual import virtual


@virtual
async def test_a_unit_can_be_declared_afresh_or_forgotten():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        units, old = units_of(bus), bus.device(1, "km5", timeout=3)
        assert old.state == "unknown"
        await old.read("pv")
        units.reset(1, old.profile)
        bus.device(1, "km5")
        assert (await old.read("pv")).quality == "good"
        assert (old.state, bus.statistics().units[1].requests) == ("online", 2)
        assert bus.statistics().units[1].timeout < 1
        assert bus.statistics(units=False).units == {}

        units.forget(1)
        assert 1 not in bus.statistics().units
        bus.device(1, "x34")
        for stale in (old.read("pv"), old.write("SP", 1)):
            with pytest.raises(rtubus.ConfigError, match="no longer declared as km5"):
                await stale


@pytest.mark.parametrize("successor", [None, "km5"])
@pytest.mark.parametrize("in_batch", [False, True], ids=["write waits", "batch is open"])
@virtual
async def test_a_device_that_is_removed_still_gets_its_checksum(in_batch, successor):
    line = controller_line(1, "x34")

    async def write():
        if not in_batch:
            return await room.write("r.d", 1)
        async with room.batch():
            result = await room.write("r.d", 1)
            await anyio.sleep(2)
        return result

    async def remove():
        await anyio.sleep(1 if in_batch else 0.001)
        units_of(bus).forget(1)
        if successor:
            bus.device(1, successor)

    async with rtubus.open_bus(line) as bus:
        room = bus.device(1, "x34")
        assert await together(write(), remove()) == ["written", None]
    assert line.devices[0].checksums_written == 1


@virtual
async def test_a_trial_leaves_no_trace_and_spares_the_units_that_are_in_use():
    line = controller_line(3)
    async with rtubus.open_bus(line) as bus:
        bus.device(1, "km5")
        await bus.read(2, 1)
        for _ in range(2):
            with units_of(bus).trial(range(1, 5), 0.03):
                assert [units_of(bus).unit(n).trial for n in (1, 2, 3)] == [None, None, 0.03]
                await bus.read(3, 1)
                with pytest.raises(rtubus.NoReply):
                    await bus.read(4, 1)
            assert list(bus.statistics().units) == [1, 2]
        await bus.read(3, 1)
        assert bus.statistics().units[3].timeout > 0.03
