"""Scheduling behind a Modbus TCP gateway."""

import anyio
import pytest

import rtubus
from rtubus.sim import Gateway
from tests.support.lines import collect, content, controller_line, declare, plain_line, reads
from tests.support.virtual import virtual


@pytest.mark.parametrize(("timeout", "says"), [(0.5, 0x0B), (1.5, 0x0B), (1.0, None), (3.0, 0x0B)])
@virtual
async def test_dead_units_are_offline_and_then_cost_the_others_little(timeout, says):
    line = controller_line(6, log=0)
    gateway = Gateway(line, timeout=timeout, on_silence=says)
    async with (
        rtubus.open_bus(gateway) as bus,
        bus.poll(declare(bus, line), ["pv"], every=1) as stream,
    ):
        await collect(stream, 2)
        line.devices[2].online = line.devices[5].online = False
        onset = await collect(stream, 60)
        steady = await collect(stream, 240)
        line.devices[2].online = True
        assert "unit3" in {reading.device for reading in await collect(stream, 122)}
    bad = {(reading.device, reading.quality) for reading in onset if reading.quality != "good"}
    assert bad == {("unit3", "offline"), ("unit6", "offline")}
    assert len(steady) > 0.95 * 4 * 240
    assert gateway.most_pending == 1 or timeout > 1.5


@virtual
async def test_a_silent_unit_is_no_hole_and_no_look_alike_read_is_held_back():
    line = plain_line()
    async with rtubus.open_bus(Gateway(line)) as bus:
        line.faults.script("lost_reply")
        assert await bus.read(1, 0) == [content(1, 0)]
        called = anyio.current_time()
        assert await bus.read(1, 9) == [content(1, 9)]
        assert anyio.current_time() - called < 0.02
        with pytest.raises(rtubus.NoReply, match="the gateway heard nothing from it"):
            await bus.read(2, 0)


@virtual
async def test_a_unit_with_no_route_is_named_once_and_never_called_online(caplog):
    line = controller_line()
    async with (
        rtubus.open_bus(Gateway(line, routes={9: 1})) as bus,
        bus.poll(bus.device(1, "km5"), every=1) as stream,
    ):
        assert {reading.quality for reading in await collect(stream, 100)} == {"error"}
        assert bus.statistics().units[1].state == "unknown"
    [message] = caplog.messages
    assert "no route" in message


@pytest.mark.parametrize("code", [4, 6])
@virtual
async def test_a_read_is_tried_again_after_a_full_queue_or_a_damaged_reply(code):
    gateway = Gateway(plain_line())
    async with rtubus.open_bus(gateway) as bus:
        gateway.faults.script("exception", code=code)
        assert await bus.read(1, 3) == [content(1, 3)]


@virtual
async def test_a_write_whose_reply_the_gateway_calls_a_device_failure_is_of_unknown_outcome():
    line = plain_line()
    async with rtubus.open_bus(Gateway(line, on_damage=4)) as bus:
        line.faults.script("flip")
        with pytest.raises(rtubus.OutcomeUnknown, match="exception 4"):
            await bus.write(1, 3, 77)
    assert len(line.devices[0].writes) == 1 and not reads(line)


@virtual
async def test_a_silent_register_behind_a_gateway_costs_only_itself():
    line = controller_line()
    line.devices[0].bad_addresses = {4: None}
    async with (
        rtubus.open_bus(Gateway(line)) as bus,
        bus.poll(declare(bus, line), ["pv", "power"], every=1) as stream,
    ):
        await collect(stream, 30)
        readings = await collect(stream, 100)
    assert sum(r.point == "pv" and r.quality == "good" for r in readings) >= 98
