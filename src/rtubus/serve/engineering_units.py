"""The units of values where a device's settings decide them, such as °C or °F.

Those settings are read only once somebody looks, and again after a write or a long while.
"""

import math
from collections import defaultdict
from contextlib import suppress
from weakref import WeakKeyDictionary

import anyio

from rtubus.errors import Error
from rtubus.profiles import Point
from rtubus.serve.values import Station

LIFE, RETRY = 600.0, 30.0


class _Settings:
    def __init__(self) -> None:
        self.raws: dict[str, int] = {}
        self.names: set[str] = set()
        self.asked_at = self.due = -math.inf


class EngineeringUnits:
    def __init__(self) -> None:
        self._known: WeakKeyDictionary[Station, _Settings] = WeakKeyDictionary()
        self._wanted: defaultdict[str, list[Station]] = defaultdict(list)
        self._asked = anyio.Event()

    def of(self, station: Station, point: Point) -> str:
        """The point's unit as far as it is known now."""
        if not point.unit_by:
            return point.unit
        known, now = self._known.setdefault(station, _Settings()), anyio.current_time()
        if not known.names.issuperset(point.unit_by) or known.asked_at < station.written_at:
            known.names.update(point.unit_by)
            known.raws, known.due = {}, -math.inf
        if now >= known.due and station.online:
            known.asked_at, known.due = now, now + RETRY
            self._wanted[station.bus.name].append(station)
            self._asked.set()
        return station.device.profile.unit_of(point, known.raws)

    async def run(self) -> None:
        while True:
            await self._asked.wait()
            wanted, self._wanted, self._asked = self._wanted, defaultdict(list), anyio.Event()
            async with anyio.create_task_group() as group:
                for stations in wanted.values():
                    group.start_soon(self._read, stations)

    async def _read(self, stations: list[Station]) -> None:
        """One device of a line at a time, so that its polls go on between them."""
        for station in dict.fromkeys(stations):
            known, asked_at = self._known[station], anyio.current_time()
            with suppress(Error), anyio.move_on_after(RETRY):
                readings = await station.device.read_many(sorted(known.names))
                known.raws = {n: r.raw for n, r in readings.items() if isinstance(r.raw, int)}
                known.asked_at, known.due = asked_at, asked_at + LIFE
