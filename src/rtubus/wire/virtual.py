"""The driver for a simulated line, on the event loop's own clock. On trio's `MockClock`, hours of
line time take seconds and repeat exactly."""

import math
from typing import Protocol, runtime_checkable

import anyio

from rtubus.errors import PortLost
from rtubus.wire.driver import Link
from rtubus.wire.looped import LoopedDriver
from rtubus.wire.timing import Timing

now = anyio.current_time


@runtime_checkable
class VirtualLine(Protocol):
    """The far end of a line, with the time passed in. `rtubus.sim.Line` is one."""

    @property
    def timing(self) -> Timing: ...

    @property
    def connected(self) -> bool: ...

    def receive(self, data: bytes, now: float) -> None: ...

    def next_event(self) -> float | None: ...

    def advance(self, now: float) -> bytes: ...


class VirtualDriver(LoopedDriver):
    def __init__(self, line: VirtualLine, link: Link) -> None:
        super().__init__(link, now)
        self._line = line
        self._receive(self._read())

    def _read(self) -> bytes:
        if not self._line.connected:
            raise PortLost("the simulated line is unplugged")
        return self._line.advance(now())

    def _write(self, frame: bytes) -> None:
        self._line.receive(frame, now())

    def _next_arrival(self) -> float:
        event = self._line.next_event()
        return math.inf if event is None else event

    async def aclose(self) -> None:
        pass
