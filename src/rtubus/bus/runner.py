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
from rtubus.wire.driver import Driver, HungUp, OutOfStep
from rtubus.wire.oddities import wrong_mode
from rtubus.wire.trace import Tracer, is_tracing

log = logging.getLogger("rtubus")

REOPEN_AFTER_LOSS = (0.1, 5.0)
"""The first and the longest wait before opening a lost port again."""
REOPEN_AFTER_SILENCE = (2.0, 60.0)
"""The same for a port on which every unit has fallen silent."""
RECONNECT_PAUSES = (0.0, 0.05, 0.2)
"""The waits before each try at replacing a connection. A box may need a moment to free its own."""
SETTLED = 1.0
"""A connection that is closed sooner than this, with no reply on it, was turned away."""
MOST_OUT_OF_STEP = 3
"""Connections in a row that may be given up in silence because they held no Modbus TCP."""


class Runner:
    """One bus's port, driver and clock. The rest of `bus/` reaches the scheduler only through it.

    It owns when the scheduler takes a turn: on the driver's news, at the time that the last turn
    named, or when a call asks. It also owns the port's life, and opens it again in three cases.
    A port that is lost fails all work, and is tried with growing waits. A connection that the other
    end closes is replaced at once, while work waits and nobody is told. A port on which every unit
    has fallen silent may have hung. It knows no tasks, and does not choose what goes on the line.
    """

    def __init__(self, connector: Connector, settings: BusSettings) -> None:
        self._connector, self.settings = connector, settings
        self.name = settings.name
        self.now = connector.now
        self._scheduler = Scheduler(settings, self.now())
        self._tracer = Tracer(settings.name, settings.link.timing, self.wall_time)
        self.reads, self.writes = self._scheduler.reads, self._scheduler.writes
        self.unit, self.forget = self._scheduler.unit, self._scheduler.forget
        self.framing = settings.link.framing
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
        self._connected_at = 0.0
        self._out_of_step = 0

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

    def statistics(
        self, port: str, *, queued: int, dropped_readings: int, units: bool = True
    ) -> BusStatistics:
        return BusStatistics(
            name=self.name,
            port=port,
            driver=self._connector.driver,
            reopens=self.reopens,
            low_latency=self.low_latency,
            queued=queued,
            dropped_readings=dropped_readings,
            **self._scheduler.statistics(self.now(), units=units),
        )

    def retune(self, settings: BusSettings) -> None:
        self.settings = settings
        self._scheduler.retune(settings)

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
        self._scheduler.trace = self._tracer if is_tracing() else None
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
        self._connected_at = self.now()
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
                if self._driver is not None and await self._drive(self._driver):
                    await self._replace_connection()
                else:
                    await self._reopen()
        finally:
            self.shut(PortLost("the bus is closed"))
            with anyio.CancelScope(shield=True):
                await self._release()

    async def _drive(self, driver: Driver) -> bool:
        """Until the port is lost or given up. True if a new connection is all that it takes."""
        routine = False
        try:
            with anyio.CancelScope() as self._session:
                await driver.run(self.turn)
        except PortLost as error:
            routine = self._is_routine(error, answered=driver.has_replies())
            if not routine:
                self.lose(self._with_advice(error))
        driver.stop()
        self._scheduler.absorb(driver, self.now())
        await self._release()
        return routine

    def _is_routine(self, error: PortLost, *, answered: bool) -> bool:
        self._out_of_step = (0 if answered else self._out_of_step) + isinstance(error, OutOfStep)
        if isinstance(error, OutOfStep):
            return self._out_of_step <= MOST_OUT_OF_STEP
        settled = answered or self.now() >= self._connected_at + SETTLED
        return isinstance(error, HungUp) and settled

    def _with_advice(self, error: PortLost) -> PortLost:
        if not isinstance(error, HungUp | OutOfStep) or not (advice := self._wrong_mode()):
            return error
        cause = str(error).rpartition("; ")[0] or error  # without its guess at a restart
        return PortLost(f"{cause}, and nothing has answered yet; {advice}")

    def _wrong_mode(self) -> str | None:
        return None if self._count_replies() else wrong_mode(self.settings.link)

    async def _replace_connection(self) -> None:
        began = self.now()
        for pause in RECONNECT_PAUSES:
            await anyio.sleep(pause)
            try:
                await self.connect()
            except PortLost as error:
                if pause == RECONNECT_PAUSES[-1] or self.now() > began + SETTLED:
                    self.lose(error)
                    return
            else:
                log.debug("%s: the connection ended, and a new one is open", self.name)
                return

    async def _release(self) -> None:
        driver, self._driver = self._driver, None
        if driver is not None:
            await driver.aclose()

    async def _reopen(self) -> None:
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
                    "(A and B swapped?), the baud rate (%s) and the adapter%s",
                    self.name,
                    self.settings.link.timing,
                    f"; {advice}" if (advice := self._wrong_mode()) else "",
                )
            self._silent_since = math.inf
            self._session.cancel()
