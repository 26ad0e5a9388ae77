"""Reading a device's polled points again after a write, so that no slow poll leaves them stale."""

import math
from collections.abc import Awaitable, Callable, Iterable

import anyio

from rtubus.serve.values import Station

PAUSE = 0.1
"""A burst of writes to a device is followed by one reading of it, not by one each."""
RETRY = 5.0
CATCH_UP = 1.0


class Refresher:
    """`refresh` reads a station's outdated points, and `stations` gives those of the plant."""

    def __init__(
        self,
        refresh: Callable[[Station], Awaitable[None]],
        stations: Callable[[], Iterable[Station]],
    ) -> None:
        self._refresh, self._stations = refresh, stations
        self._written: set[Station] = set()
        self._wrote = anyio.Event()

    def add(self, station: Station) -> None:
        self._written.add(station)
        self._wrote.set()

    async def run(self) -> None:
        async with anyio.create_task_group() as group:
            group.start_soon(self._retry)
            while True:
                await self._wrote.wait()
                await anyio.sleep(PAUSE)
                self._wrote = anyio.Event()
                await self._refresh_all()

    async def catch_up(self) -> None:
        """Read now what waits to be read again, if that is quickly done."""
        if self._written:
            with anyio.move_on_after(CATCH_UP):
                await self._refresh_all()

    async def _refresh_all(self) -> None:
        async def refresh(station: Station) -> None:
            written_at = station.written_at
            await self._refresh(station)
            if station.written_at == written_at:
                self._written.discard(station)

        async with anyio.create_task_group() as group:
            for station in self._written:
                group.start_soon(refresh, station)

    async def _retry(self) -> None:
        """One lost reply must not leave the points of a slow poll stale for a whole period."""
        while True:
            await anyio.sleep(RETRY)
            for station in self._stations():
                if station.written_at > -math.inf and station.outdated():
                    self.add(station)
