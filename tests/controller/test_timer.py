from datetime import timedelta

import pytest

from rtubus import ConfigError, InvalidValue
from tests.support.controllers import connected
from tests.support.lines import writes
from tests.support.virtual import virtual


@pytest.mark.parametrize(("unit", "raw", "shown"), [("mm.ss", 130, "01:30"), ("SSS.d", 900, 90.0)])
@virtual
async def test_a_time_is_written_in_the_new_unit(unit, raw, shown):
    async with connected("k") as (device, controller, _):
        await device.timer.write(time_unit=unit, time1=timedelta(seconds=90), time2="inf")
        state = await device.timer.read()
    assert (controller.peek(0x2855), controller.peek(0x2856)) == (raw, 9959)
    assert (state.time_unit, state.time1, state.time2) == (unit, shown, "inf")


@virtual
async def test_a_new_unit_alone_is_refused():
    async with connected("k") as (device, _, line):
        with pytest.raises(InvalidValue, match="give both"):
            await device.timer.write(time_unit="mm.ss")
    assert writes(line) == []


@virtual
async def test_run_hold_and_reset():
    async with connected("k") as (device, controller, line):
        with pytest.raises(ConfigError, match="not in use"):
            await device.timer.run()
        controller.set("tr.F", "i.d.A")
        assert (await device.timer.run()).status == "run"
        with pytest.raises(ConfigError, match="under way"):
            await device.timer.write(time1="09:00")
        assert (await device.timer.hold()).status == "hold"
        assert (await device.timer.reset()).status == "reset"
    assert [write[2:] for write in writes(line)] == [(0x245, (2,)), (0x245, (3,)), (0x245, (1,))]
