import anyio

import rtubus
from rtubus import Priority
from tests.support.lines import controller_line, declare, together, writes
from tests.support.virtual import virtual


@virtual
async def test_a_broadcast_by_name_keeps_its_place_while_it_reads_the_scales():
    line = controller_line(2)
    async with rtubus.open_bus(line) as bus:
        first, _ = declare(bus, line)
        await together(
            bus.device(0, "km5").write("setpoint", 200),
            first.write("setpoint", 0, priority=Priority.URGENT),
        )
    assert writes(line) == [(0, 6, 6, (2000,)), (1, 6, 6, (0,))]


@virtual
async def test_an_urgent_write_hurries_the_reads_of_a_broadcast_before_it():
    line = controller_line(8)
    async with rtubus.open_bus(line) as bus:
        ovens = declare(bus, line)
        async with bus.poll(ovens, ["pv"], every=0, priority=Priority.HIGH):
            with anyio.fail_after(1.5):
                await together(
                    bus.device(0, "km5").write("setpoint", 200, priority=Priority.LOW),
                    ovens[0].write("setpoint", 0, priority=Priority.URGENT),
                )
    assert [unit for unit, *_ in writes(line)] == [0, 1]


@virtual
async def test_a_broadcast_that_is_refused_lets_the_writes_behind_it_go():
    line = controller_line(2)
    line.devices[1].set("dP", 0)
    async with rtubus.open_bus(line) as bus:
        first, _ = declare(bus, line)
        refusal, _ = await together(
            bus.device(0, "km5").write("setpoint", 20), first.write("setpoint", 3)
        )
    assert isinstance(refusal, rtubus.InvalidValue)
    assert writes(line) == [(1, 6, 6, (30,))]
