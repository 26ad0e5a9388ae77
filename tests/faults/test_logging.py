"""The log has one line for each change of state, however long the state lasts."""

import logging
import math
import re

import pytest
import trio

import rtubus
from tests.support.lines import collect, controller_line, declare, plain_line
from tests.support.virtual import virtual


async def poll_through(line, begin, end, seconds):
    """Poll before, during and after some trouble. Gives the qualities of unit 1's readings."""
    async with (
        rtubus.open_bus(line, name="ovens") as bus,
        bus.poll(declare(bus, line), ["pv"], every=2) as stream,
    ):
        readings = await collect(stream, 5)
        begin()
        readings += await collect(stream, seconds)
        end()
        readings += await collect(stream, 30)
    return [reading.quality for reading in readings if reading.device == "unit1"]


def switch(things, name):
    def to(value):
        return lambda: [setattr(thing, name, value) for thing in things]

    return to(False), to(True)


def assert_logged(caplog, *patterns):
    assert len(caplog.messages) == len(patterns), caplog.messages
    for message, pattern in zip(caplog.messages, patterns, strict=True):
        assert re.search(pattern, message), caplog.messages


@virtual
async def test_a_dead_unit_gives_one_line_and_its_return_another(caplog):
    line = controller_line(2)
    qualities = await poll_through(line, *switch(line.devices[:1], "online"), 600)
    assert_logged(caplog, "ovens, unit 1 is offline; check", "ovens, unit 1 is back")
    assert (qualities.count("offline"), qualities[-1]) == (1, "good")


@virtual
async def test_a_lost_port_gives_one_line_and_its_return_another(caplog):
    line = controller_line(2)
    qualities = await poll_through(line, *switch([line], "connected"), 600)
    assert_logged(caplog, "ovens: .*unplugged", "ovens: the port is open again")
    assert (qualities.count("offline"), qualities[-1]) == (1, "good")


@virtual
async def test_a_silent_line_is_reported_once_however_often_it_is_reopened(caplog):
    line = controller_line()
    qualities = await poll_through(line, *switch(line.devices, "online"), 600)
    assert_logged(caplog, "unit 1 is offline", "every unit is silent", "unit 1 is back")
    assert (qualities.count("offline"), qualities[-1]) == (1, "good")


@pytest.mark.parametrize(
    ("kind", "cause"), [("second_master", "another master"), ("babble", "never stops sending")]
)
@virtual
async def test_a_line_that_others_hold_is_reported_without_a_flood(caplog, kind, cause):
    line = controller_line(baud=1200)
    qualities = await poll_through(
        line, lambda: line.faults.script(kind, duration=math.inf), line.faults.stop, 70
    )
    assert 1 <= len(caplog.messages) <= 2, caplog.messages
    assert any(cause in message for message in caplog.messages)
    assert "error" in qualities and qualities[-1] == "good"


@virtual
async def test_faults_that_a_retry_cures_are_not_logged(caplog):
    line = plain_line()
    async with rtubus.open_bus(line) as bus:
        for kind in ("flip", "cut", "lost_reply", "late", "foreign", "noise_after"):
            line.faults.script(kind)
            await bus.read(1, 0)
            await trio.sleep(1)
    assert line.faults.injected.total() == 6
    assert_logged(caplog)


@virtual
async def test_the_trace_shows_each_frame_in_hex_with_its_time_gap_and_meaning(caplog):
    caplog.set_level(logging.DEBUG, "rtubus.trace")
    line = plain_line()
    async with rtubus.open_bus(line, name="ovens", echo=False) as bus:
        line.faults.script("flip")
        await bus.read(1, 0)
    request = "> 01 03 00 00 00 01 84 0A  unit 1: read 1 register at 0x0000"
    assert_logged(
        caplog,
        rf"^\d\d:\d\d:\d\d\.\d{{6}} ovens +{request}",
        r"\+5\.00 ms \? .* not a frame",
        "! .*failed its CRC",
        rf"\+36\.00 ms {request}",
        r"\+5\.00 ms < 01 03 02 01 00 .. ..  values 256",
    )
