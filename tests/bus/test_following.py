"""Polls that run at once when another poll sees a point change."""

import anyio
import pytest

import rtubus
from rtubus.bus.polling import merge_streams
from tests.support.lines import collect, controller_line, declare
from tests.support.maps import line_of, profile_of, registers
from tests.support.virtual import run_virtual, virtual

POINTS = ('name = "alarms", address = 0', 'name = "heat", address = 20')


@virtual
async def test_a_poll_runs_at_once_when_a_followed_point_changes_and_keeps_its_period(tmp_path):
    device = registers()
    line = line_of(device)
    async with rtubus.open_bus(line) as bus:
        meter = bus.device(1, profile_of(tmp_path, *POINTS))
        async with (
            bus.poll(meter, ["ALARMS"], every=0.2),
            bus.poll(meter, ["heat"], every=10, follow=["Alarms"]) as stream,
        ):
            await anyio.sleep(2.1)
            line.faults.script("exception", code=4)  # a failed round is no change
            await anyio.sleep(1)
            device.holding |= {0: 1, 20: 55}
            readings = await collect(stream, 9)
    assert [each.value for each in readings] == [0, 55, 55]
    assert [each.time for each in readings] == pytest.approx([0.1, 3.2, 10], abs=0.1)


@virtual
async def test_following_a_point_that_no_other_poll_reads_is_warned_of(tmp_path, caplog):
    async with rtubus.open_bus(line_of(registers())) as bus:
        meter = bus.device(1, profile_of(tmp_path, *POINTS))
        with pytest.raises(rtubus.ConfigError, match="did you mean 'alarms'"):
            bus.poll(meter, ["heat"], follow=["alarm"])
        async with bus.poll(meter, follow="alarms"):
            await anyio.sleep(5)
    assert caplog.messages == ["unit1: a poll follows alarms, but no other poll reads that point"]


async def longest_wait(follows):
    """On 64 X34s, an alarm begins just after it was read. How long until its points arrive?"""
    line = controller_line(64, "x34", baud=9600)
    async with rtubus.open_bus(line) as bus:
        rooms = declare(bus, line, "x34")
        missing = set(rooms[0].profile.default_poll)
        polls = [bus.poll(rooms, every=0)]
        if follows:
            rest = bus.poll(rooms, sorted(missing - {"alarms"}), every=600, follow=["alarms"])
            polls = [bus.poll(rooms, ["alarms"], every=0), rest]
        async with merge_streams(polls) as stream:
            await collect(stream, 12)
            while (reading := await anext(stream)).point != "alarms":
                pass
            room = reading.device
            line.devices[int(room.removeprefix("unit")) - 1].set("alarms", 8)
            began = anyio.current_time()
            while missing:
                reading = await anext(stream)
                if reading.device == room and reading.time > began:
                    missing.discard(reading.point)
            return anyio.current_time() - began


def test_an_alarm_and_its_temperatures_are_known_much_sooner_than_by_polling_everything():
    assert run_virtual(longest_wait, False) > 2.5 * run_virtual(longest_wait, True)
