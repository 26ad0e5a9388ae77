import pytest

from rtubus import Event, Incomplete, InvalidValue
from tests.support.controllers import connected
from tests.support.lines import writes
from tests.support.virtual import virtual

DEFROST = Event(type="defrost", hour=6, minute=30, day="monday_to_friday")


@virtual
async def test_an_event_is_off_while_its_words_change():
    async with connected("x34") as (device, controller, line):
        controller.set("event14.day", "daily")
        await device.events.write(14, DEFROST)
        events = await device.events.read()
    assert (list(events), events[14]) == (list(range(1, 15)), DEFROST)
    assert [(address, word) for _, _, address, (word,) in writes(line)] == [
        (0x2C36, 0),
        (0x288A, 5),
        (0x2C34, 6),
        (0x2C35, 30),
        (0x2C36, 9),
        (0x0500, 1),
    ]


@virtual
async def test_a_failure_midway_leaves_the_event_off():
    async with connected("x34") as (device, controller, line):
        controller.set("event1.day", "daily")
        line.faults.script("exception", function=6, nth=3, code=3)
        with pytest.raises(Incomplete):
            await device.events.write(1, DEFROST)
    assert (controller.get("event1.day"), controller.checksums_written) == ("off", 1)


@pytest.mark.parametrize(
    ("number", "event"), [(15, DEFROST), (1, Event(type="eco", hour=24, minute=0, day="daily"))]
)
@virtual
async def test_a_wrong_event_changes_nothing(number, event):
    async with connected("x34") as (device, controller, line):
        controller.set("event1.day", "daily")
        with pytest.raises(InvalidValue):
            await device.events.write(number, event)
    assert writes(line) == []


@virtual
async def test_a_command_is_one_write_and_needs_no_checksum():
    async with connected("x34") as (device, _, line):
        await device.write("defrost", True)
    assert writes(line) == [(1, 6, 0x281, (1,))]
