"""One bad register, or one bad moment, does not cost a device its other points."""

from collections import Counter

import anyio
import pytest

import rtubus
from rtubus.sim import Faults, RawDevice
from tests.support.lines import collect, controller_line, declare, reads
from tests.support.maps import line_of, profile_of
from tests.support.virtual import virtual


def meter_with(tmp_path, addresses, bad, code):
    device = RawDevice(1, holding={address: 1400 + address for address in addresses})
    device.bad_addresses = dict.fromkeys(bad, code)
    points = (f'name = "p{address}", address = {address}' for address in addresses)
    return line_of(device), profile_of(tmp_path, *points)


LAYOUTS = [
    ([100, 101], [101]),
    ([100, 101], [100]),
    ([100, 200], [100]),
    ([100, 200], [200]),
    (range(100, 116), [109]),
    (range(100, 108), [101, 106]),
    ([0, 100, 200], [100, 200]),
    ([100, 101, 102], [101, 102]),
]


@pytest.mark.parametrize(("addresses", "bad"), LAYOUTS)
@pytest.mark.parametrize("code", [None, 4])
@pytest.mark.parametrize("from_the_start", [True, False])
@virtual
async def test_the_other_points_keep_coming_and_one_message_names_the_address(
    tmp_path, caplog, addresses, bad, code, from_the_start
):
    line, profile = meter_with(tmp_path, addresses, bad if from_the_start else [], code)
    names = [f"p{address}" for address in addresses]
    async with rtubus.open_bus(line) as bus, bus.poll(bus.device(1, profile), names, every=1) as s:
        await collect(s, 2.5)
        line.devices[0].bad_addresses = dict.fromkeys(bad, code)
        early = await collect(s, 16)
        readings = await collect(s, 40)
        assert bus.statistics().reopens == 0
        line.devices[0].bad_addresses = {}
        mended = (await collect(s, 33))[-len(names) :]
    assert "offline" not in {reading.quality for reading in early}
    seen = Counter((reading.point, reading.value, reading.quality) for reading in readings)
    for address in addresses:
        kind = (None, "error") if address in bad else (1400 + address, "good")
        assert seen[f"p{address}", *kind] >= 39
    assert {reading.quality for reading in mended} == {"good"}
    assert len(caplog.messages) == len(bad), caplog.messages
    for address in bad:
        [message] = [each for each in caplog.messages if f"0x{address:04X}" in each]
        assert ("exception 4" if code else "answers other requests") in message
        assert "wiring" not in message


@pytest.mark.parametrize("code", [None, 4])
@virtual
async def test_calls_get_the_other_points_too_and_an_error_that_names_the_cause(tmp_path, code):
    line, profile = meter_with(tmp_path, [100, 101], [101], code)
    async with rtubus.open_bus(line) as bus:
        meter = bus.device(1, profile)
        for _ in range(3):
            with pytest.raises(rtubus.Refused if code else rtubus.NoReply, match="0x0065"):
                await bus.read(1, 101)
            assert (await meter.read("p100")).value == 1500


@pytest.mark.parametrize("addresses", [(0, 1, 2, 3), (0, 1, 100, 101), (0, 100, 200, 300)])
@pytest.mark.parametrize("alive", range(4))
@pytest.mark.parametrize("from_the_start", [True, False])
@virtual
async def test_one_point_that_answers_keeps_its_unit_online(
    tmp_path, caplog, addresses, alive, from_the_start
):
    bad = [address for address in addresses if address != addresses[alive]]
    line, profile = meter_with(tmp_path, addresses, bad if from_the_start else [], None)
    names = [f"p{address}" for address in addresses]
    async with rtubus.open_bus(line) as bus, bus.poll(bus.device(1, profile), names, every=1) as s:
        readings = await collect(s, 2.5)
        line.devices[0].bad_addresses = dict.fromkeys(bad)
        readings += await collect(s, 57.5)
    assert "offline" not in {reading.quality for reading in readings}
    assert Counter(reading.value for reading in readings)[1400 + addresses[alive]] >= 45
    assert len(caplog.messages) == 3 and not any("wiring" in each for each in caplog.messages)


@virtual
async def test_the_probes_of_an_offline_unit_go_through_all_its_points(tmp_path):
    addresses = range(100, 108)
    line, profile = meter_with(tmp_path, addresses, set(addresses) - {104}, None)
    names = [f"p{address}" for address in addresses]
    async with rtubus.open_bus(line) as bus, bus.poll(bus.device(1, profile), names, every=1) as s:
        assert "offline" in {reading.quality for reading in await collect(s, 60)}
        readings = await collect(s, 60)
    assert Counter(reading.value for reading in readings)[1504] >= 55
    assert "offline" not in {reading.quality for reading in readings}


@pytest.mark.parametrize("delay", [0.15, 0.25, 0.35, 0.45])
@virtual
async def test_a_late_reply_to_one_probe_is_still_expected_when_the_next_is_answered(
    tmp_path, delay
):
    line, profile = meter_with(tmp_path, [0, 100, 200], [0], None)
    line.faults.script("late", delay=delay)
    names = ["p0", "p100", "p200"]
    async with rtubus.open_bus(line) as bus, bus.poll(bus.device(1, profile), names, every=1) as s:
        readings = await collect(s, 5)
    good = {(each.point, each.value) for each in readings if each.quality == "good"}
    assert good == {("p100", 1500), ("p200", 1600)}


@virtual
async def test_a_unit_with_a_bad_register_is_still_found_dead(tmp_path):
    line, profile = meter_with(tmp_path, [100, 101], [101], None)
    async with (
        rtubus.open_bus(line) as bus,
        bus.poll(bus.device(1, profile), ["p100", "p101"], every=1) as stream,
    ):
        await collect(stream, 10)
        line.devices[0].online = False
        assert (await collect(stream, 3))[-1].quality == "offline"


@virtual
async def test_an_address_that_was_never_declared_or_polled_is_not_used_as_a_probe():
    line = line_of(RawDevice(1, holding={5: 1, 9: 2}))
    async with rtubus.open_bus(line) as bus:
        await bus.read(1, 5)  # for all we know, reading it clears it
        line.devices[0].online = False
        with pytest.raises(rtubus.NoReply):
            await bus.read(1, 9)
    assert reads(line)[1:] == [(1, 9, 1)] * 3


@pytest.mark.parametrize(("kind", "code"), [("exception", 4), ("lost_reply", 0)])
@virtual
async def test_bad_moments_leave_no_ban_and_no_message(caplog, kind, code):
    line = controller_line(faults=Faults(seed=2))
    async with rtubus.open_bus(line) as bus, bus.poll(declare(bus, line), every=0.5) as stream:
        await collect(stream, 1)
        usual = set(reads(line))
        line.faults.script(kind, code=code, every=23, times=10)
        readings = await collect(stream, 130)
        line.clear_log()
        await collect(stream, 2)
    assert sum(reading.quality != "good" for reading in readings) <= (10 if code else 0)
    assert (set(reads(line)), caplog.messages) == (usual, [])


@pytest.mark.parametrize("point", ["alarms", "SP"])
@pytest.mark.parametrize("times", [1, 2, 3])
@virtual
async def test_an_x34_that_is_not_ready_for_a_moment_loses_no_reading(point, times):
    line = controller_line(1, "x34", baud=9600)
    async with (
        rtubus.open_bus(line) as bus,
        bus.poll(declare(bus, line, "x34"), [point], every=1) as stream,
    ):
        await collect(stream, 1.5)
        line.faults.script("exception", code=6, times=times)
        assert [reading.quality for reading in await collect(stream, 5)] == ["good"] * 5


@pytest.mark.parametrize("point", ["alarms", "SP"])
@virtual
async def test_an_x34_that_stays_not_ready_is_in_error_and_then_good_at_once(point):
    line = controller_line(1, "x34", baud=9600)
    async with (
        rtubus.open_bus(line) as bus,
        bus.poll(declare(bus, line, "x34"), [point], every=2) as stream,
    ):
        line.faults.script("exception", code=6, every=1)
        assert {reading.quality for reading in await collect(stream, 9.9)} == {"error"}
        line.faults.stop()
        assert [reading.quality for reading in await collect(stream, 4)] == ["good"] * 2


@virtual
async def test_an_x34_parameter_is_absent_once_that_is_confirmed():
    line = controller_line(1, "x34", baud=9600)
    async with rtubus.open_bus(line) as bus:
        [room] = declare(bus, line, "x34")
        line.devices[0].bad_addresses = dict.fromkeys(room.profile.point("d.dE").addresses, 6)
        assert (await room.read("d.dE")).quality == "unavailable"
        asked = [address for _, address, _ in reads(line) if address >= 0x2800]
        assert len(asked) >= 2 and len(reads(line)) > len(asked)


@virtual
async def test_a_write_that_an_x34_is_not_ready_for_survives_a_lost_probe():
    line = controller_line(1, "x34", baud=9600)
    async with rtubus.open_bus(line, echo=False) as bus:
        declare(bus, line, "x34")
        line.faults.script("exception", function=6, code=6)
        line.faults.script("lost_reply", function=3)
        await bus.write(1, 0x2803, held := line.devices[0].peek(0x2803))
    assert line.devices[0].writes[0].words == (held & 0xFFFF,)


@pytest.mark.parametrize("family", ["km5", "k", "km1e", "kx6", "x34"])
@virtual
async def test_an_exception_from_a_built_in_family_is_followed_by_20_ms_of_rest(family):
    line = controller_line(2, family, baud=9600)
    async with rtubus.open_bus(line) as bus:
        _, other = declare(bus, line, family)
        await other.read("pv")
        line.clear_log()
        with pytest.raises(rtubus.Refused):
            await bus.read(1, 0x7000)
        await other.read("pv")
        await anyio.sleep(0.1)
    _, refusal, request, *_ = line.frames
    assert request.start - refusal.end >= 0.020
