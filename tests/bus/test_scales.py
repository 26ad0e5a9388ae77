"""A value whose scale factor is too far away to share its frame."""

import itertools

import anyio
import pytest

import rtubus
from rtubus.bus.reading import select
from rtubus.sim import RawDevice
from tests.support.lines import collect, controller_line, reads, together
from tests.support.maps import line_of, profile_of
from tests.support.virtual import virtual


class Ranging(RawDevice):
    """Always 650 W, at a scale that it changes after each of `runs` reads."""

    def __init__(self, runs, scale_at=4, sign=1):
        super().__init__(1, holding={0: 7})
        self._at, self._sign = scale_at, sign
        self._decimals = (n % 2 for n, run in enumerate(itertools.cycle(runs)) for _ in range(run))

    def _read(self, function, address, count, now):
        decimals = next(self._decimals)
        self.holding |= {self._at: self._sign * decimals, 21: 650 * 10**decimals}
        return super()._read(function, address, count, now)


def meter(tmp_path, key="decimals", scale_at=4):
    return profile_of(
        tmp_path,
        f'name = "sf", address = {scale_at}, range = [{-(key == "exponent")}, 1]',
        f'name = "power", address = 21, {key} = "sf"',
        'name = "other", address = 0',
    )


@pytest.mark.parametrize(("key", "sign"), [("decimals", 1), ("exponent", -1)])
@pytest.mark.parametrize("scale_at", [4, 30])
@virtual
async def test_no_reading_has_the_wrong_scale(tmp_path, key, sign, scale_at):
    line = line_of(Ranging([3, 7, 11, 5], scale_at, sign))
    async with rtubus.open_bus(line) as bus:
        device = bus.device(1, meter(tmp_path, key, scale_at))
        assert select(device.profile, ("power", "other")).far_pairs == (("power", "sf"),)
        readings = [await device.read("power") for _ in range(15)]
        async with bus.poll(device, ["power"], every=1) as stream:
            readings += await collect(stream, 14.9)
    assert [(each.value, each.quality) for each in readings] == [(650, "good")] * 30


@virtual
async def test_callers_that_are_out_of_step_do_not_spoil_each_others_readings(tmp_path):
    line = line_of(Ranging([10_000]))

    async def values(delay):
        await anyio.sleep(delay)
        return [(await device.read("power")).value for _ in range(10)]

    async with rtubus.open_bus(line) as bus:
        device = bus.device(1, meter(tmp_path))
        async with bus.poll(device, ["power", "other"], every=0) as stream:
            assert await together(*map(values, (0.03, 0.045, 0.06))) == [[650] * 10] * 3
            assert {each.quality for each in await stream.batch()} == {"good"}


@virtual
async def test_a_scale_that_never_rests_gives_no_value(tmp_path):
    line = line_of(Ranging([2, 1, 1, 2]))
    async with rtubus.open_bus(line) as bus:
        device = bus.device(1, meter(tmp_path))
        with pytest.raises(rtubus.BadReply, match="scale kept"):
            await device.read("power")
        async with bus.poll(device, ["power"], every=5) as stream:
            assert [each.quality for each in await collect(stream, 1)] == ["error"]


@virtual
async def test_a_setting_is_read_with_its_decimal_point_once():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        await bus.device(1, "km5").read("SPHL")
    assert len(reads(line)) == 2
