from datetime import datetime, timedelta

import anyio
import pytest

from rtubus import BadReply, InvalidValue, OutcomeUnknown
from tests.support.controllers import connected
from tests.support.lines import writes
from tests.support.virtual import virtual

NEW_YEAR = datetime(2027, 1, 1)
SECOND = timedelta(seconds=1)


@pytest.mark.parametrize("lead", range(10, 220, 15))
@virtual
async def test_a_read_across_midnight_is_never_torn(lead):
    async with connected("x34") as (device, controller, _):
        controller.clock = NEW_YEAR - timedelta(milliseconds=lead)
        assert await device.clock.read() in (NEW_YEAR - SECOND, NEW_YEAR)


@pytest.mark.parametrize("lead", range(20, 420, 50))
@pytest.mark.parametrize("wanted", [datetime(2028, 2, 29, 12), datetime(2028, 2, 29, 23, 59, 59)])
@virtual
async def test_setting_is_right_across_either_clocks_midnight(lead, wanted):
    async with connected("x34") as (device, controller, _):
        controller.clock = NEW_YEAR - timedelta(milliseconds=lead)
        seen = []  # making a datetime of an impossible date would raise
        controller.on_request = lambda frame: seen.append(controller.clock)
        began = anyio.current_time()
        await device.clock.set(wanted)
        expected = wanted + timedelta(seconds=anyio.current_time() - began)
    assert abs(controller.clock - expected) < 1.5 * SECOND
    assert controller.get("clock.weekday") == controller.clock.isoweekday()
    assert {time.date() for time in seen} <= {
        time.date() for time in (NEW_YEAR - SECOND, NEW_YEAR, expected)
    }
    assert controller.checksums_written == 1


@virtual
async def test_the_date_and_the_time_each_go_in_one_word():
    async with connected("x34") as (device, _, line):
        await device.clock.set(datetime(2026, 3, 2, 8, 15, 30))
    assert [(address, word) for _, _, address, (word,) in writes(line)] == [
        (0x2D06, 0),
        (0x2862, 0b0001_001111_01000),
        (0x2863, 0b00010_0011_0011010),
        (0x2D06, 30),
        (0x0500, 1),
    ]


@virtual
async def test_a_clock_with_no_valid_date_is_an_error_until_it_is_set():
    async with connected("x34") as (device, controller, _):
        controller.poke(0x2D01, 0)
        with pytest.raises(BadReply, match="no valid date"):
            await device.clock.read()
        assert await device.clock.set(NEW_YEAR) == NEW_YEAR


@virtual
async def test_a_wrong_weekday_is_warned_of(caplog):
    async with connected("x34") as (device, controller, _):
        controller.clock = NEW_YEAR
        controller.set("clock.weekday", 1)
        await device.clock.read()
    assert "weekday 1 on a Friday" in caplog.text


@virtual
async def test_a_year_that_does_not_fit_is_refused_unsent():
    async with connected("x34") as (device, _, line):
        with pytest.raises(InvalidValue, match="2010 to 2099, not 1999"):
            await device.clock.set(datetime(1999, 1, 1))
    assert line.requests == []


@virtual
async def test_a_failure_midway_says_that_the_clock_may_be_wrong():
    async with connected("x34") as (device, controller, line):
        line.faults.script("exception", function=6, nth=3, code=3)
        with pytest.raises(OutcomeUnknown, match="set it again"):
            await device.clock.set(NEW_YEAR)
    assert controller.checksums_written == 1
