"""A register that clears when it is read."""

import pytest

import rtubus
from rtubus.sim import Gateway, RawDevice
from tests.support.lines import collect, reads, together, writes
from tests.support.maps import line_of, profile_of
from tests.support.virtual import virtual


class Counter(RawDevice):
    def __init__(self):
        super().__init__(1, holding={1: 10, 2: 5, 3: 30})

    def _read(self, function, address, count, now):
        words = super()._read(function, address, count, now)
        if address <= 2 < address + count:
            self.holding[2] = 0
        return words


@pytest.fixture
def profile(tmp_path):
    return profile_of(
        tmp_path,
        'name = "a", address = 1',
        'name = "pulses", address = 2, access = "rw", clears_on_read = true, '
        'bits = ["x", "y", "z"]',
        'name = "b", address = 3',
    )


def clearing_reads(line):
    return [read for read in reads(line) if read[1] <= 2 < read[1] + read[2]]


@virtual
async def test_it_is_read_only_when_named_and_then_alone(profile):
    line = line_of(Counter())
    async with rtubus.open_bus(line) as bus:
        meter = bus.device(1, profile)
        async with bus.poll(meter, every=0.1) as stream:
            await collect(stream, 1)
            await together(bus.read(1, 1), bus.read(1, 3), meter.read_many(["a", "b"]))
            assert not clearing_reads(line)
            found = await meter.read_many(["a", "pulses", "pulses.z", "b"])
    assert [each.value for each in found.values()] == [10, 5, True, 30]
    assert clearing_reads(line) == [(1, 2, 1)]


@virtual
async def test_no_count_is_given_twice(profile):
    line = line_of(Counter())
    async with rtubus.open_bus(line) as bus:
        meter = bus.device(1, profile)
        one, two, *raw = await together(
            meter.read("pulses"),
            meter.read("pulses"),
            bus.read(1, 2, max_age=60),
            bus.read(1, 1, 3, max_age=60),
        )
        line.devices[0].holding[2] = 7
        assert [await bus.read(1, 2, max_age=60) for _ in range(2)] == [[7], [0]]
    assert (one.value, two.value, raw) == (5, 0, [[0], [10, 0, 30]])


@pytest.mark.parametrize("fault", ["lost_reply", "flip"])
@pytest.mark.parametrize("raw", [False, True])
@virtual
async def test_a_lost_reply_is_reported_and_not_asked_for_again(profile, fault, raw):
    line = line_of(Counter())
    line.faults.script(fault)
    async with rtubus.open_bus(line) as bus:
        meter = bus.device(1, profile)
        with pytest.raises((rtubus.NoReply, rtubus.BadReply), match="clears when read"):
            await (bus.read(1, 1, 3) if raw else meter.read("pulses"))
    assert len(line.requests) == 1


@virtual
async def test_a_reply_that_a_gateway_found_damaged_is_reported_as_lost(profile):
    line = line_of(Counter())
    line.faults.script("flip")
    async with rtubus.open_bus(Gateway(line, on_damage=4)) as bus:
        with pytest.raises(rtubus.Refused, match="may be lost"):
            await bus.device(1, profile).read("pulses")
    assert len(line.requests) == 1


@virtual
async def test_a_poll_reports_a_lost_reply_and_waits_for_its_next_period(profile, caplog):
    line = line_of(Counter())
    line.faults.script("lost_reply")
    async with (
        rtubus.open_bus(line) as bus,
        bus.poll(bus.device(1, profile), ["pulses"], every=5) as stream,
    ):
        assert [each.quality for each in await collect(stream, 6)] == ["error", "good"]
    assert len(line.requests) == 2
    assert "unit1 pulses" in caplog.text
    assert "may be lost" in caplog.text


@virtual
async def test_the_failure_of_another_point_does_not_lose_the_count(profile, monkeypatch):
    line = line_of(device := Counter())
    read = device._read

    def failing(function, address, count, now):
        if address == 3:
            raise rtubus.Refused("device failure", 4)
        return read(function, address, count, now)

    monkeypatch.setattr(device, "_read", failing)
    async with rtubus.open_bus(line) as bus:
        found = await bus.device(1, profile).read_many(["pulses", "b"])
    assert (found["pulses"].value, found["b"].quality) == (5, "error")


@virtual
async def test_writing_it_never_reads_it(profile):
    line = line_of(Counter())
    async with rtubus.open_bus(line) as bus:
        meter = bus.device(1, profile)
        for option in ("verify", "if_changed"):
            for call in (
                meter.write("pulses", 1, **{option: True}),
                bus.write(1, 1, [1, 1], **{option: True}),
            ):
                with pytest.raises(rtubus.InvalidValue, match="clears when read"):
                    await call
        await meter.write("pulses", 3)
    assert (reads(line), writes(line)) == ([(1, 1, 1)], [(1, 6, 2, (3,))])
