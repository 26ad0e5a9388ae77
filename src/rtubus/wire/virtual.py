"""The driver for a simulated line, on the event loop's own clock. On trio's `MockClock`, hours of
line time take seconds and repeat exactly."""

import math
from typing import Protocol, runtime_checkable

import anyio

from rtubus.errors import PortLost
from rtubus.wire.driver import Framing, HungUp, Link
from rtubus.wire.looped import LoopedDriver
from rtubus.wire.timing import Timing

now = anyio.current_time


@runtime_checkable
class VirtualLine(Protocol):
    """The far end of a line, with the time passed in. `rtubus.sim.Line` and `Gateway` are."""

    @property
    def timing(self) -> Timing: ...

    @property
    def connected(self) -> bool: ...

    @property
    def framing(self) -> Framing: ...

    @property
    def hung_up(self) -> bool: ...

    @property
    def write_returns(self) -> float: ...

    def open(self, now: float) -> None: ...

    def receive(self, data: bytes, now: float) -> None: ...

    def next_event(self) -> float | None: ...

    def advance(self, now: float) -> bytes: ...


class VirtualDriver(LoopedDriver):
    def __init__(self, line: VirtualLine, link: Link) -> None:
        super().__init__("the simulated line", link, now)
        self._line = line
        line.open(now())
        self._receive(self._read())

    def _read(self) -> bytes:
        if not self._line.connected:
            raise PortLost("the simulated line is unplugged")
        data = self._line.advance(now())
        if self._line.hung_up:
            if not data:
                raise HungUp("the simulated line closed the connection")
            self._stir()
        return data

    def _write(self, frame: bytes) -> None:
        self._line.receive(frame, now())

    def _write_returns(self) -> float:
        return self._line.write_returns

    def _next_arrival(self) -> float:
        event = self._line.next_event()
        return math.inf if event is None else event

    async def aclose(self) -> None:
        pass
