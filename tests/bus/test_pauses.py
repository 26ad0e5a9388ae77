"""Devices that need a rest between requests, or after a write."""

import math
from itertools import pairwise

import anyio
import pytest

import rtubus
from rtubus.sim import RawDevice
from tests.support.lines import controller_line, writes
from tests.support.maps import line_of, profile_of
from tests.support.virtual import virtual

POINTS = ('name = "a", address = 0, access = "rw"', 'name = "b", address = 9, access = "rw"')


class Storing(RawDevice):
    """For `seconds` after a write it is "deaf" or "busy", or shows the "old" values."""

    def __init__(self, manner, seconds):
        self._manner, self._seconds, self._old = manner, seconds, {}
        self._until = -math.inf
        super().__init__(1, holding={0: 0, 9: 0})

    @property
    def online(self):
        return self._manner != "deaf" or anyio.current_time() >= self._until

    @online.setter
    def online(self, online):
        assert online

    def _read(self, function, address, count, now):
        self._refuse_if_busy(now)
        table = self._old if now < self._until else self.holding
        return [table[each] for each in range(address, address + count)]

    def _write(self, function, address, values, now):
        self._refuse_if_busy(now)
        self._old, self._until = dict(self.holding), now + self._seconds
        super()._write(function, address, values, now)

    def _refuse_if_busy(self, now):
        if self._manner == "busy" and now < self._until:
            raise rtubus.Refused("busy", 6)


MANNERS = [("deaf", 3), ("busy", 3), ("old", 0.5)]


@pytest.mark.parametrize(("manner", "seconds"), MANNERS)
@pytest.mark.parametrize("in_profile", [False, True])
@virtual
async def test_a_pause_after_each_write_lets_the_next_one_and_verify_succeed(
    tmp_path, manner, seconds, in_profile
):
    line, pause = line_of(Storing(manner, seconds)), seconds + 0.05
    profile = profile_of(tmp_path, *POINTS, keys=f"pause_after_write = {pause}" * in_profile)
    async with rtubus.open_bus(line) as bus:
        device = bus.device(1, profile, pause_after_write=None if in_profile else pause)
        assert set((await device.write_many({"a": 1, "b": 2})).values()) == {"written"}
        assert await device.write("a", 3, verify=True) == "written"
        assert bus.statistics().units[1].errors == {}
    assert len(writes(line)) == 3


@pytest.mark.parametrize(("manner", "seconds"), MANNERS)
@virtual
async def test_without_the_pause_verify_suggests_it(tmp_path, manner, seconds):
    async with rtubus.open_bus(line_of(Storing(manner, seconds))) as bus:
        with pytest.raises(rtubus.NotVerified, match="pause_after_write"):
            await bus.device(1, profile_of(tmp_path, *POINTS)).write("a", 1, verify=True)


@pytest.mark.parametrize("manner", ["deaf", "busy"])
@pytest.mark.parametrize("call", ["read", "write"])
@virtual
async def test_without_the_pause_the_next_call_suggests_it(manner, call):
    async with rtubus.open_bus(line_of(Storing(manner, 3))) as bus:
        await bus.write(1, 0, 1)
        with pytest.raises(rtubus.Error, match="pause_after_write"):
            await getattr(bus, call)(1, 9, 1)


@virtual
async def test_a_unit_that_dies_long_after_a_write_gets_no_such_advice():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        await bus.write(1, 6, 1)
        await anyio.sleep(60)
        line.devices[0].online = False
        with pytest.raises(rtubus.NoReply) as caught:
            await bus.read(1, 6)
    assert "pause" not in str(caught.value)


@virtual
async def test_a_long_pause_does_not_keep_outdating_what_was_read_for_a_write():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        await bus.device(1, "km5", pause=4).write("setpoint", 20, verify=True)
    times = [request.time for request in line.requests]
    assert len(times) == 4
    assert min(later - earlier for earlier, later in pairwise(times)) >= 4
