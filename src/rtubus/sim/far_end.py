"""What a master is connected to: a line, or a gateway in front of one."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

from rtubus.errors import ConfigError
from rtubus.sim.device import check_seconds
from rtubus.wire.timing import Timing


class FarEnd(ABC):
    """It has no I/O and no clock. The same calls at the same times always give the same bytes.

    Attributes:
        connected: Set it false to unplug the master.
        idle_close: It closes a connection on which the master has sent nothing for so many seconds.
        hung_up: Whether it has closed the connection. `open` makes a new one.
        connections: How many connections there have been.
        write_returns: When the master's latest `write()` returns.
    """

    framing: ClassVar[str]
    timing: Timing

    def __init__(self, idle_close: float | None) -> None:
        if idle_close is not None and not check_seconds("idle_close", idle_close):
            raise ConfigError("idle_close must be more than 0 seconds")
        self.connected = True
        self.idle_close = idle_close
        self.hung_up = False
        self.connections = 0
        self.write_returns = -math.inf
        self._now = 0.0
        self._used = math.inf

    def open(self, now: float) -> None:
        """A master connects at `now`. Bytes that came since it last hung up are lost."""
        if self.hung_up:
            self.advance(now)
        self.hung_up = False
        self.connections += 1
        self._used = now

    def receive(self, data: bytes, now: float) -> None:
        """The master began to send `data` at `now`. A request may come in several calls."""
        self._run(now)
        self._receive(bytes(data), now, now)

    def next_event(self) -> float | None:
        """When `advance` next has something to do."""
        due = self._next_due()
        if self.idle_close is not None and not self.hung_up:
            due = min(due, self._used + self.idle_close)
        return None if due == math.inf else max(due, self._now)

    def advance(self, now: float) -> bytes:
        """The bytes that have wholly reached the master by `now`."""
        deaf = self.hung_up or not self.connected
        self._run(now)
        data = self._take(now)
        if self.idle_close is not None:
            self._close_if_idle(now)
        return b"" if deaf else data

    def _receive(self, data: bytes, now: float, earliest: float) -> None:
        """Take bytes that were sent at `earliest`, at `now`, or in between."""
        self._now = self.write_returns = now
        if self.idle_close is not None:
            self._close_if_idle(earliest)
        if self.connected and not self.hung_up:
            self._used = now
            self._accept(data, now, earliest)

    def _close_if_idle(self, now: float) -> None:
        if self.idle_close is not None and now >= self._used + self.idle_close:
            self.hung_up = True

    @abstractmethod
    def _accept(self, data: bytes, now: float, earliest: float) -> None:
        """Act on bytes from a connected master."""

    @abstractmethod
    def _run(self, now: float) -> None:
        """Play everything that is due by `now`."""

    @abstractmethod
    def _take(self, now: float) -> bytes:
        """The bytes for the master, after `_run`."""

    @abstractmethod
    def _next_due(self) -> float: ...

    @abstractmethod
    def _ends_frame_next(self) -> bool:
        """Whether the next event may complete a frame, so that a `Host` should be exact."""

    @abstractmethod
    def _written(self, due: float, began: float, ended: float) -> None:
        """The bytes that were due at `due` really went to a port between these times."""

    @abstractmethod
    def _abandon(self) -> None:
        """The master's port has closed."""
