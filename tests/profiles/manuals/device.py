"""A device of literal words, to hold a profile against its manual.

`Controller` is played from the profile under test, so it would agree with any mistake in it. Here
the addresses, words and frames are all worked out from the manual.
"""

from contextlib import asynccontextmanager
from dataclasses import dataclass, field

import pytest

import rtubus
from rtubus.errors import InvalidValue
from rtubus.sim import Line, RawDevice

# No case expects this word, so a read of the wrong register shows.
FILLER = 0x7777


def sent(line):
    return [frame.data.hex(" ").upper() for frame in line.frames if frame.source == "master"]


def written(line):
    return [frame for frame in sent(line) if frame.split()[1] != "03"]


@dataclass(frozen=True)
class Manual:
    """What a manual lists: `spans` of addresses (first, last), and groups of addresses that hold
    the `same` value. `settings` are the words that hold unless a case gives others."""

    profile: str
    spans: list
    max_read: int = 16
    same: list = field(default_factory=list)
    settings: dict = field(default_factory=dict)

    @asynccontextmanager
    async def device(self, words=None, *, unit=1):
        holding = {a: FILLER for first, last in self.spans for a in range(first, last + 1)}
        for address, word in (self.settings | (words or {})).items():
            aliases = [a for group in self.same if address in group for a in group]
            holding.update(dict.fromkeys([address, *aliases], word))
        line = Line([RawDevice(unit, holding=holding, max_read=self.max_read)], baud=9600)
        async with rtubus.open_bus(line) as bus:
            yield bus.device(unit, self.profile), line

    async def read(self, point, words):
        """Give the value, or the quality if there is none, and the requests."""
        async with self.device(words) as (device, line):
            reading = await device.read(point)
        assert (reading.value is None) == (reading.quality != "good")
        return reading.quality if reading.value is None else reading.value, sent(line)

    async def write(self, point, value, words=None, *, force=False):
        """Give the frames that wrote."""
        async with self.device(words) as (device, line):
            await device.write(point, value, force=force)
        return written(line)

    async def refusal(self, point, value, words=None):
        """Give the reason why a write was refused, having checked that nothing was written."""
        async with self.device(words) as (device, line):
            with pytest.raises(InvalidValue) as refused:
                await device.write(point, value)
        assert written(line) == []
        return str(refused.value)
