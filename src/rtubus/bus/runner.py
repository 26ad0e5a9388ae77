"""Runs a scheduler against a driver, and keeps the port open."""

import logging
import math
import time
from collections.abc import Callable, Iterable

import anyio

from rtubus.errors import ConfigError, PortLost
from rtubus.schedule.dispatch import BusSettings
from rtubus.schedule.scheduler import Scheduler
from rtubus.schedule.statistics import BusStatistics
from rtubus.schedule.unit import Unit
from rtubus.wire.connect import Connector
from rtubus.wire.driver import Driver
from rtubus.wire.trace import Tracer

log = logging.getLogger("rtubus")

REOPEN_AFTER_LOSS = (0.1, 5.0)
"""The first and the longest wait before opening a lost port again."""
REOPEN_AFTER_SILENCE = (2.0, 60.0)
"""The same for a port on which every unit has fallen silent."""


class Runner:
    """Owns the driver and the clock of one bus: it opens and reopens the port, and gives the
    scheduler its turns. The rest of `bus/` reaches the scheduler only through it."""

    def __init__(self, connector: Connector, settings: BusSettings) -> None:
        self._connector, self._settings = connector, settings
        self.name = settings.name
        self.now = connector.now
        self._scheduler = Scheduler(settings, self.now())
        self._scheduler.trace = Tracer(settings.name, settings.link.timing, self.wall_time)
        self.reads, self.writes = self._scheduler.reads, self._scheduler.writes
        self.unit, self.reached_by = self._scheduler.unit, self._scheduler.reached_by
        self.reopens = 0
        self.low_latency: bool | None = None
        self.after_turn: Callable[[], None] | None = None
        self._driver: Driver | None = None
        self._due = math.inf
        self._session = anyio.CancelScope()
        self._failures = 0  # reopenings since the last good exchange
        self._replies = 0
        self._lost_after: int | None = None  # so many replies, until another has come
        self._silent_since = math.inf

    @property
    def port_error(self) -> PortLost | None:
        """Why there is no port, while that is so."""
        return self._scheduler.port_error

    @property
    def units(self) -> Iterable[Unit]:
        return self._scheduler.units

    @property
    def idle(self) -> bool:
        """Whether the driver holds no job."""
        return self._scheduler.idle

    def statistics(self, port: str, *, queued: int, dropped_readings: int) -> BusStatistics:
        return BusStatistics(
            name=self.name,
            port=port,
            driver=self._connector.driver,
            reopens=self.reopens,
            low_latency=self.low_latency,
            queued=queued,
            dropped_readings=dropped_readings,
            **self._scheduler.statistics(self.now()),
        )

    def wall_time(self, monotonic: float) -> float:
        """Seconds since the epoch; on a simulated line, the loop's own time."""
        if self._connector.driver == "virtual":
            return monotonic
        return time.time() - (self.now() - monotonic)

    def turn(self) -> None:
        """Let the scheduler act now."""
        if self._driver is None:
            return
        now = self.now()
        self._due = self._scheduler.turn(self._driver, now)
        self._driver.alarm(self._due)
        # A converter that takes each connection and drops it must not fill the log.
        if self._lost_after is not None and self._count_replies() > self._lost_after:
            self._lost_after = None
            log.warning("%s: the port is open again", self.name)
        if self._scheduler.any_offline:
            self._watch_silence(now)
        if self.after_turn is not None:
            self.after_turn()

    def turn_soon(self) -> None:
        """Let the scheduler act once the tasks that are ready have made their calls too."""
        if self._driver is not None and self._due > 0:
            self._due = 0
            self._driver.alarm(0)

    async def connect(self) -> None:
        self._driver = await self._connector.connect()
        self.low_latency = self._driver.low_latency
        self._scheduler.connect(self.now())
        self.turn()

    def named(self, error: PortLost) -> PortLost:
        """The error with the bus's name, unless that is the port's, which it has already."""
        name = self.name
        return error if f" {name}: " in str(error) else PortLost(f"{name}: {error}")

    def lose(self, error: PortLost) -> None:
        """Fail all work, and say why unless that is no news."""
        if self._lost_after is None:
            log.error("%s", self.named(error))
        self.shut(error)
        self._lost_after = self._count_replies()

    def shut(self, error: PortLost) -> None:
        if self._driver is not None:
            self._driver.stop()
        self._scheduler.disconnect(self._driver, self.named(error), self.now())
        if self.after_turn is not None:
            self.after_turn()

    async def run(self) -> None:
        """Until cancelled."""
        try:
            while True:
                if self._driver is not None:
                    await self._drive(self._driver)
                await self._reconnect()
        finally:
            self.shut(PortLost("the bus is closed"))
            with anyio.CancelScope(shield=True):
                await self._release()

    async def _drive(self, driver: Driver) -> None:
        """Until the port is lost, or is given up because nothing answers on it."""
        try:
            with anyio.CancelScope() as self._session:
                await driver.run(self.turn)
        except PortLost as error:
            self.lose(error)
        else:
            driver.stop()
            self._scheduler.absorb(driver, self.now())
        await self._release()

    async def _release(self) -> None:
        driver, self._driver = self._driver, None
        if driver is not None:
            await driver.aclose()

    async def _reconnect(self) -> None:
        if self.port_error is not None:
            await anyio.sleep(self._back_off(*REOPEN_AFTER_LOSS))
        self._failures += 1
        self._silent_since = math.inf
        try:
            await self.connect()
        except (PortLost, ConfigError) as error:
            self.lose(PortLost(str(error)))
            return
        self.reopens += 1

    def _count_replies(self) -> int:
        return sum(unit.replies for unit in self.units)

    def _back_off(self, first: float, last: float) -> float:
        replies = self._count_replies()
        if replies != self._replies:
            self._replies, self._failures = replies, 0
        return min(first * (1 << min(self._failures, 16)), last)

    def _watch_silence(self, now: float) -> None:
        """A hung adapter or a half-open connection looks like a line of dead units."""
        if not self._scheduler.all_silent:
            self._silent_since = math.inf
            return
        wait = self._back_off(*REOPEN_AFTER_SILENCE)
        self._silent_since = min(self._silent_since, now)
        if now >= self._silent_since + wait and self.idle:
            if self._failures == 0:
                log.error(
                    "%s: every unit is silent, so the port is reopened; check the wiring "
                    "(A and B swapped?), the baud rate (%s) and the adapter",
                    self.name,
                    self._settings.link.timing,
                )
            self._silent_since = math.inf
            self._session.cancel()
