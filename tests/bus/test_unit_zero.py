"""Unit 0: a broadcast on a serial line, and an ordinary unit over Modbus TCP."""

import pytest

import rtubus
from rtubus.sim import Gateway
from tests.support.lines import collect, controller_line, writes
from tests.support.virtual import virtual


@virtual
async def test_a_modbus_tcp_device_at_unit_0_takes_every_kind_of_call():
    line = controller_line()
    async with rtubus.open_bus(Gateway(line, routes={0: 1})) as bus:
        oven = bus.device(0, "km5", name="oven")
        assert await oven.write("setpoint", 40, verify=True) == "written"
        assert await bus.write(0, 6, [400], if_changed=True) == "unchanged"
        assert await bus.read(0, 6) == [400]
        with pytest.raises(rtubus.Refused, match="illegal function"):
            await bus.request(0, b"\x11")
        async with bus.poll(oven, ["setpoint"]) as stream:
            assert [each.value for each in await collect(stream, 0.5)] == [40]
        assert (oven.state, bus.statistics().units[0].name) == ("online", "oven")


@virtual
async def test_a_write_that_a_gateway_broadcasts_is_sent_once_and_outdates_every_unit():
    line = controller_line()
    async with rtubus.open_bus(Gateway(line)) as bus:
        oven = bus.device(1, "km5")
        await bus.read(1, 6)
        with pytest.raises(rtubus.InvalidValue, match="needs force"):
            await bus.write(0, oven.profile.point("Add").write_address, 9)
        with pytest.raises(rtubus.OutcomeUnknown):
            await bus.write(0, 6, 123)
        assert await bus.read(1, 6, max_age=60) == [123]
    assert writes(line) == [(0, 6, 6, (123,))]


@virtual
async def test_on_a_serial_line_it_takes_only_writes():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        everyone = bus.device(0, "km5")
        for call in (bus.read(0, 1), bus.request(0, b"\x11"), everyone.read("pv")):
            with pytest.raises(rtubus.InvalidValue, match="broadcast address"):
                await call
        with pytest.raises(rtubus.InvalidValue, match="broadcast address"):
            bus.poll(everyone)
    assert not line.requests
