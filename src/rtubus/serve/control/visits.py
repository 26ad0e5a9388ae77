"""Which commands are at work on which of the service's units."""

from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager

import anyio

from rtubus.bus.bus import Bus, units_of
from rtubus.serve.control.peers import Peer
from rtubus.serve.hub import Hub
from rtubus.serve.values import Station
from rtubus.wire.messages import BROADCAST
from rtubus.wire.ports import framing_of

Place = tuple[Bus, int]


class Visits:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._visitors: Counter[Place] = Counter()
        self._alone: dict[Place, tuple[Peer, anyio.Event]] = {}

    def reached(self, bus: Bus, unit: int) -> list[Station]:
        """The plant's devices that a request to `unit` reaches."""
        if _is_broadcast(bus, unit):
            return list(self._hub.stations_on(bus.name).values())
        return [station] if (station := self.station(bus, unit)) else []

    def station(self, bus: Bus, unit: int) -> Station | None:
        """The plant's device at `unit`."""
        station = self._hub.stations_on(bus.name).get(unit)
        return station if station and station.bus is bus else None

    @contextmanager
    def visit(self, bus: Bus, unit: int) -> Iterator[None]:
        """A unit that the plant lacks is forgotten when its last visitor leaves, so that a
        mistyped number does not stay on the status page, nor a wrong profile on the bus."""
        self._visitors[bus, unit] += 1
        try:
            yield
        finally:
            self._visitors -= Counter([(bus, unit)])
            unknown = not (_is_broadcast(bus, unit) or self.station(bus, unit))
            if unknown and not self._visitors[bus, unit]:
                units_of(bus).forget(unit)

    @asynccontextmanager
    async def alone(
        self, bus: Bus, unit: int, peer: Peer, waiting: Callable[[str], None]
    ) -> AsyncIterator[None]:
        """Wait until no other command is in such a block for the unit. `waiting` is told whose
        turn it is meanwhile."""
        while (bus, unit) in self._alone:
            other, left = self._alone[bus, unit]
            waiting(str(other))
            await left.wait()
        self._alone[bus, unit] = peer, anyio.Event()
        try:
            yield
        finally:
            self._alone.pop((bus, unit))[1].set()


def _is_broadcast(bus: Bus, unit: int) -> bool:
    return unit == BROADCAST and framing_of(bus.port) == "rtu"
