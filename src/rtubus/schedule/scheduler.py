"""The scheduler of one line: reads, writes and the dispatcher, joined to a driver's stage."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

from rtubus.errors import PortLost
from rtubus.schedule.dispatch import BusSettings, Dispatcher
from rtubus.schedule.reads import Reads
from rtubus.schedule.unit import Unit
from rtubus.schedule.writes.line_order import Writes
from rtubus.wire.jobs import Job, Report
from rtubus.wire.messages import Request


class Stage(Protocol):
    """The part of a driver that holds jobs."""

    def add(self, job: Job) -> None: ...

    def recall(self) -> None: ...

    def collect(self) -> list[Report]: ...


class Scheduler:
    def __init__(self, settings: BusSettings, now: float) -> None:
        self.dispatcher = Dispatcher(settings, now, self._changed)
        self.reads = Reads(self.dispatcher)
        self.writes = Writes(self.dispatcher)
        self.unit, self.meter = self.dispatcher.unit, self.dispatcher.meter
        self.retune = self.dispatcher.retune
        self.trace: Callable[[Request | None, Report], None] | None = None

    @property
    def port_error(self) -> PortLost | None:
        return self.dispatcher.port_error

    @property
    def units(self) -> Iterable[Unit]:
        return self.dispatcher.units.values()

    @property
    def idle(self) -> bool:
        return self.dispatcher.idle

    @property
    def any_offline(self) -> bool:
        return bool(self.dispatcher.watch.offline)

    def turn(self, stage: Stage, now: float) -> float:
        """Take the stage's reports and fill it again. Returns when the next turn is due if no
        report comes first."""
        dispatcher = self.dispatcher
        while True:
            if dispatcher.reorder:  # first, so that no poll starts while the reports are absorbed
                dispatcher.reorder = False
                stage.recall()
            self.absorb(stage, now)
            due = self._advance(now)
            if dispatcher.reorder:
                continue
            stirred = dispatcher.fill(stage.add, now)
            dispatcher.reorder = False
            if stirred:
                due = self._advance(now)
                if dispatcher.reorder or dispatcher.has_work():
                    return now
            if not (dispatcher.benched and dispatcher.use_spare_time(now, self.reads.advance(now))):
                return due

    def absorb(self, stage: Stage, now: float) -> None:
        for report in stage.collect():
            if self.trace is not None:
                self.trace(self.dispatcher.request_of(report), report)
            self.dispatcher.absorb(report, now)

    def forget(self, unit: Unit) -> None:
        """Treat the unit as one never met. What it may still answer or be owed is kept."""
        unit.forget()
        self.dispatcher.watch.offline.discard(unit)
        self.dispatcher.release(unit)

    def disconnect(self, stage: Stage | None, error: PortLost, now: float) -> None:
        """The port is gone and `stage` has stopped. Calls fail, and polls say so and sleep."""
        self.dispatcher.port_error = error
        if stage is not None:
            self.absorb(stage, now)
        self.writes.fail_waiting(error, now)
        self.dispatcher.fail_waiting(now)
        self._wake_polls(now)
        self.reads.advance(now)

    def connect(self, now: float) -> None:
        """A port is open, and may have another adapter behind it."""
        dispatcher = self.dispatcher
        dispatcher.connected()
        if dispatcher.port_error is not None:
            dispatcher.port_error = None
            for unit in dispatcher.watch.offline:
                unit.health.probe_at = now
            self._wake_polls(now)

    @property
    def all_silent(self) -> bool:
        """Whether every unit that was ever asked is offline."""
        offline, units = self.dispatcher.watch.offline, self.dispatcher.units.values()
        return bool(offline) and all(
            unit in offline
            for unit in units
            if unit.requests and not (unit.is_broadcast or unit.forgotten or unit.trial)
        )

    def statistics(self, now: float, *, units: bool = True) -> dict[str, Any]:
        """The fields of `BusStatistics` that the scheduler knows."""
        dispatcher, error, polls = self.dispatcher, self.port_error, self.reads.polls
        meter = self.meter
        return {
            "baud": dispatcher.settings.link.timing.baud,
            "connected": error is None,
            "port_error": str(error) if error else None,
            "echo": dispatcher.echo,
            "elapsed": now - meter.started,
            "transactions": meter.transactions,
            "load": meter.load(now),
            "recent_load": meter.recent_load(now),
            "time": meter.split(now),
            "overloaded": self.reads.overload.active,
            "noise_bytes": meter.noise_bytes,
            "stray_frames": meter.stray_frames,
            "units": {
                number: unit.statistics(
                    tuple(poll.statistics() for poll in polls[unit]), connected=error is None
                )
                for number, unit in sorted(dispatcher.units.items() if units else ())
                if not (unit.is_broadcast or unit.forgotten or unit.trial)
            },
        }

    def _advance(self, now: float) -> float:
        return min(self.writes.advance(now), self.reads.advance(now), self.dispatcher.advance(now))

    def _changed(self, unit: Unit, now: float) -> None:
        self.reads.wake(unit, now)

    def _wake_polls(self, now: float) -> None:
        for unit in self.dispatcher.units.values():
            self.reads.wake(unit, now)
