"""Each built-in profile against its manual, on wire bytes.

In the cases, `words` are what the device holds by address, and frames include their CRC.
"""

import pytest

from rtubus.profiles import Quality
from tests.profiles.manuals import k, km1e, km5, kx6, x34
from tests.profiles.manuals.device import sent, written
from tests.support.virtual import virtual


def each(table, *columns):
    cases = [
        pytest.param(family.MANUAL, *case, id=f"{family.MANUAL.profile}-{case[0]}")
        for family in (km5, k, km1e, kx6, x34)
        for case in getattr(family, table)
    ]
    return pytest.mark.parametrize(("manual", *columns), cases)


@each("READS", "point", "words", "value", "requests")
@virtual
async def test_a_read_asks_for_the_register_and_decodes_it(manual, point, words, value, requests):
    found, frames = await manual.read(point, words)
    assert (found, type(found), frames) == (value, type(value), requests)


@each("WRITES", "point", "value", "words", "frames")
@virtual
async def test_a_write_sends_the_literal_frames(manual, point, value, words, frames):
    assert await manual.write(point, value, words) == frames


@each("REFUSALS", "point", "value", "words", "reason")
@virtual
async def test_what_the_manual_forbids_is_not_sent(manual, point, value, words, reason):
    assert reason in await manual.refusal(point, value, words)


@each("DANGEROUS", "point", "value", "frames")
@virtual
async def test_a_dangerous_write_needs_force(manual, point, value, frames):
    assert "force" in await manual.refusal(point, value)
    assert await manual.write(point, value, force=True) == frames


@virtual
async def test_km5_neighbours_are_written_with_function_16():
    async with km5.MANUAL.device() as (device, line):
        await device.write_many({"ti": 100, "td": 200})
    assert written(line) == ["01 10 28 3C 00 02 04 00 64 00 C8 4E A6"]


@virtual
async def test_km5_a_read_does_not_cross_a_hole():
    async with km5.MANUAL.device({0x244: 2, 0x246: 5}) as (device, line):
        readings = await device.read_many(["program.status", "program.step"])
    assert [reading.value for reading in readings.values()] == ["run", 5]
    assert sent(line) == ["01 03 02 44 00 01 C5 A7", "01 03 02 46 00 01 64 67"]


@virtual
async def test_km5_a_change_of_dp_at_the_keypad_rescales_the_next_write():
    async with km5.MANUAL.device() as (device, line):
        await device.write("setpoint", 150)
        line.devices[0].holding.update({2: 0, 0x201: 0, 0x2801: 0})
        await device.write("setpoint", 150)
    assert written(line) == ["01 06 00 06 05 DC 6B 02", "01 06 00 06 00 96 E9 A5"]


@virtual
async def test_km5_the_highest_unit_is_254():
    async with km5.MANUAL.device({21: 29}, unit=254) as (device, line):
        assert (await device.read("instrument_code")).value == 29
    assert sent(line) == ["FE 03 00 15 00 01 81 C1"]


@virtual
async def test_km1e_a_read_does_not_cross_the_missing_setpoints():
    async with km1e.MANUAL.device({5: 1, 10: 0x0401}) as (device, line):
        readings = await device.read_many(["setpoint_selection", "alarms"])
    assert [reading.value for reading in readings.values()] == ["SP2", 0x0401]
    assert sent(line) == ["01 03 00 05 00 01 94 0B", "01 03 00 0A 00 01 A4 08"]


@virtual
async def test_x34_neighbours_are_written_a_word_at_a_time_with_one_checksum():
    async with x34.MANUAL.device() as (device, line):
        await device.write_many({"r.d": 2, "r.Ed": 4})
    assert written(line) == ["01 06 28 2A 00 14 A1 AD", "01 06 28 2B 00 28 F0 7C", x34.CHECKSUM]


@virtual
async def test_x34_a_frame_reads_at_most_four_words():
    names = [f"event{n}.{part}" for n in (1, 2) for part in ("hour", "minute", "day", "type")]
    words = dict(enumerate([6, 30, 8, 1, 22, 15, 11, 2], 0x2C00))
    async with x34.MANUAL.device(words) as (device, line):
        readings = await device.read_many(names)
    values = [reading.value for reading in readings.values()]
    assert values == [6, 30, "daily", "switch_on", 22, 15, "weekend", "standby"]
    assert sent(line) == ["01 03 2C 00 00 04 4C 99", "01 03 2C 04 00 04 0D 58"]


@virtual
async def test_x34_the_four_probes_share_a_frame_at_their_second_addresses():
    async with x34.MANUAL.device({0x225: 41, 0x226: 0xFF9C, 0x227: 0, 0x228: 325}) as (
        device,
        line,
    ):
        readings = await device.read_many(["Pr1", "Pr2", "Pr3", "Pr4"])
    assert [reading.value for reading in readings.values()] == [4.1, -10.0, 0.0, 32.5]
    assert sent(line) == ["01 03 02 25 00 04 54 7A"]


@virtual
async def test_x34_one_exception_6_means_not_ready_and_the_read_is_tried_again():
    async with x34.MANUAL.device({0x2829: 80}, unit=255) as (device, line):
        line.faults.script("exception", code=6)
        reading = await device.read("d.t2")
    assert (reading.value, reading.quality) == (8.0, Quality.GOOD)
    assert sent(line).count("FF 03 28 29 00 01 49 BC") == 2
