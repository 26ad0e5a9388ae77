"""Turning waiting work into jobs for the driver, and its reports into results or retries."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from rtubus.errors import Error, OutcomeUnknown, PortLost
from rtubus.schedule import diagnosis
from rtubus.schedule.diagnosis import Watch
from rtubus.schedule.lanes import CALL, KINDS, Heap, Lanes
from rtubus.schedule.meter import Meter
from rtubus.schedule.unit import Unit
from rtubus.schedule.work import Transfer, Work
from rtubus.wire.driver import Link
from rtubus.wire.jobs import MAX_JOBS, Job, Outcome, Report
from rtubus.wire.messages import BROADCAST, Request

STAGED_TIME = 0.220
"""How much line time the driver holds. It asks for more when half is left, and that half keeps the
line full while Python is busy."""
BUSY_PAUSES = (0.05, 0.1, 0.2)
"""The waits before each new try at a device that says it is busy."""
UNSURE_CODES = (5, 11)
"""Exceptions after which a write may take effect: it was accepted, or a gateway passed it on."""


@dataclass(frozen=True)
class BusSettings:
    name: str
    link: Link
    retries: int = 2
    timeout: float | None = None
    turnaround: float = 0.100
    max_wait: float = 30.0


class _Staged(NamedTuple):
    transfer: Transfer
    job: Job
    duration: float
    turn: Mapping[int, int]  # the lanes' counts before this job was chosen


class Dispatcher:
    def __init__(
        self, settings: BusSettings, now: float, on_change: Callable[[Unit, float], None]
    ) -> None:
        self.settings = settings
        self.units: dict[int, Unit] = {}
        self.lanes: Lanes[Work] = Lanes()
        self.meter = Meter(settings.link.timing, now)
        self.watch = Watch(settings.name, settings.link, self.meter, on_change)
        self.echo = settings.link.echo
        self.port_error: PortLost | None = None
        self.reorder = False
        """Set when staged jobs should be recalled and chosen again."""
        self.reserved: set[Unit] = set()
        """Units between the read and the write that set one bit."""
        self._staged: dict[int, _Staged] = {}
        self._staged_time = 0.0
        self._last_id = 0
        self._undone = False
        self._alone: dict[Unit, int] = {}  # units whose one staged job must be settled first
        self._parked: defaultdict[Unit, Heap[Work]] = defaultdict(Heap)
        self._delayed: Heap[Work] = Heap()

    def unit(self, number: int) -> Unit:
        if number not in self.units:
            settings = self.settings
            self.units[number] = Unit(settings.name, number, settings.link, settings.timeout)
        return self.units[number]

    def reached_by(self, unit: Unit) -> list[Unit]:
        """The units that a write to `unit` changes."""
        if unit.number != BROADCAST:
            return [unit]
        return [other for other in self.units.values() if other.traits.obeys_broadcasts]

    def request_of(self, report: Report) -> Request | None:
        staged = self._staged.get(report.id)
        return staged.job.request if staged else None

    @property
    def idle(self) -> bool:
        return not self._staged

    @property
    def has_work(self) -> bool:
        """Whether `next_job` has anything to look at."""
        return not self._full and bool(self.lanes.waiting())

    @property
    def _full(self) -> bool:
        count = len(self._staged)
        return count >= MAX_JOBS or (count >= 2 and self._staged_time >= STAGED_TIME)

    def barred(self, unit: Unit, now: float) -> Error | None:
        """Why nothing can be sent to the unit now, if that is so."""
        if self.port_error is not None:
            return self.port_error
        if unit.health.offline and now < unit.health.probe_at:
            return diagnosis.offline(unit)
        return None

    # Where work waits

    def clock(self, lane: int, now: float) -> float:
        """See `Lanes.clock`."""
        keys = (each.transfer.key for each in self._staged.values() if each.transfer.lane == lane)
        return self.lanes.clock(lane, now, min(keys, default=math.inf))

    def submit(self, work: Work) -> None:
        """Queue new work, which may deserve to go before staged jobs or to join one."""
        self.requeue(work)
        if not self.reorder:
            rank = work.lane, work.key
            self.reorder = any(
                work.lane % KINDS == CALL or rank < (staged.transfer.lane, staged.transfer.key)
                for staged in self._staged.values()
            )

    def requeue(self, work: Work) -> None:
        self.lanes.push(work.lane, work.key, work)

    def delay(self, work: Work, until: float) -> None:
        self._delayed.push(until, work)

    def release(self, unit: Unit) -> None:
        """Let the work that stood aside for the unit compete again."""
        parked = self._parked.pop(unit, None)
        while parked is not None and parked.first_key() < math.inf:
            self.submit(parked.pop())

    def advance(self, now: float) -> float:
        """Wake delayed work, and return when more is due."""
        while (due := self._delayed.first_key()) <= now and due < math.inf:
            self.submit(self._delayed.pop())
        return due

    # Out to the driver

    def next_job(self, now: float) -> Job | None:
        """The next job to stage, or None when there is enough staged or nothing to do."""
        if self._full:
            return None
        while (work := self.lanes.pop()) is not None:
            unit = work.unit
            if unit in self._alone or (unit in self.reserved and not work.holds_unit):
                self._parked[unit].push(work.key, work)
            elif (error := self.barred(unit, now)) is not None:
                self._fail(work, error, now)
            elif (transfer := work.open(now)) is not None and self._clear(transfer, now):
                return self._stage(transfer, now)
        return None

    def _clear(self, transfer: Transfer, now: float) -> bool:
        """Whether the late-reply guard lets it go. If not, it is delayed."""
        guard = transfer.unit.guard
        if now >= guard.until:
            return True
        until = guard.blocked_until(transfer.serial, transfer.request, strict=transfer.strict)
        if until > now:
            # All of it waits: a read that rode along would only open the same frame again.
            for work in [transfer] if transfer.sent else transfer.dissolve():
                self.delay(work, until)
        return until <= now

    def _stage(self, transfer: Transfer, now: float) -> Job:
        unit, request = transfer.unit, transfer.request
        duration = unit.duration(len(request.frame) + request.reply_size)
        if unit.number == BROADCAST:
            timeout = self.settings.turnaround
            gap = max(max(other.gap, other.unit_gap) for other in self.units.values())
        else:
            timeout, gap = self.watch.timeout(transfer, now), unit.gap
            if unit.requests <= 1:
                gap = self.watch.gap(transfer, [each.job.request for each in self._staged.values()])
        self._last_id = self._last_id % 0xFFFFFFFF + 1
        job = Job(
            self._last_id, request, timeout, gap, unit.unit_gap, transfer.prompt, transfer.linger
        )
        if self.watch.in_doubt(unit, now):
            self._alone[unit] = job.id
        self._staged[job.id] = _Staged(transfer, job, duration, self.lanes.passed_over)
        self._staged_time += duration
        self._undone = False
        self.lanes.served(transfer.lane)
        return job

    # Back from the driver

    def absorb(self, report: Report, now: float) -> None:
        if self.port_error is None:
            self.echo = report.echo
        if report.id == 0:
            self.watch.sighted(report, self.units.get(report.data[0]))
            self.reorder |= report.outcome is Outcome.STRAY_REPLY  # it may put a unit in doubt
            return
        transfer, job, duration, turn = self._staged.pop(report.id)
        self._staged_time = self._staged_time - duration if self._staged else 0.0
        unit = transfer.unit
        if report.outcome is Outcome.RETURNED:
            if not self._undone:
                self.lanes.passed_over, self._undone = turn, True
            for work in [transfer] if transfer.sent else transfer.dissolve():
                self.requeue(work)
        elif report.outcome is Outcome.JAMMED:
            unit.errors["jammed"] += 1
            self.watch.jammed(report)
            self._fail(transfer, diagnosis.failure(transfer, report.outcome), now)
        else:
            self._conclude(transfer, job, report, now)
        if self._alone.get(unit) == job.id:
            del self._alone[unit]
            self.release(unit)

    def _conclude(self, transfer: Transfer, job: Job, report: Report, now: float) -> None:
        unit, outcome = transfer.unit, report.outcome
        self.meter.account(job, report)
        self.reorder |= job.linger
        unit.requests += 1
        unit.retries += transfer.sent > 0
        if not transfer.sent:
            transfer.asked = report.sent
        transfer.sent += 1
        if outcome is Outcome.REPLIED:
            self.watch.answered(transfer, job, report)
        if outcome is Outcome.REPLIED or outcome is Outcome.BROADCAST:
            transfer.succeed(report, now)
            return
        unit.errors[outcome.name.lower()] += 1
        if outcome is Outcome.EXCEPTION:
            self._refused(transfer, job, report, now)
            return
        transfer.went_unanswered(now)
        if unit.number != BROADCAST:
            self.watch.failed(transfer, job, report)
        if outcome is Outcome.ABORTED:
            self._fail(transfer, self.port_error or PortLost(f"{unit.label}: the port closed"), now)
        elif (
            transfer.repeatable
            and transfer.failures <= self.settings.retries
            and not unit.health.offline
        ):
            self.submit(transfer)
        else:
            self._fail(transfer, diagnosis.failure(transfer, outcome), now)

    def _refused(self, transfer: Transfer, job: Job, report: Report, now: float) -> None:
        code = report.data[2]
        if not self.watch.answered(transfer, job, report):
            transfer.strict = True
            self.submit(transfer)
        elif (
            code in transfer.unit.traits.busy_codes
            and transfer.retry_when_busy
            and transfer.was_busy < len(BUSY_PAUSES)
        ):
            self.delay(transfer, now + BUSY_PAUSES[transfer.was_busy])
            transfer.was_busy += 1
        else:
            transfer.unanswered |= code in UNSURE_CODES
            self._fail(transfer, diagnosis.refusal(transfer, code), now)

    def _fail(self, work: Work, error: Error, now: float) -> None:
        unsure = isinstance(work, Transfer) and work.unanswered and not work.request.is_read
        if unsure and not isinstance(error, OutcomeUnknown):
            error = diagnosis.unknown_outcome(error)
        work.fail(error, now)

    def fail_waiting(self, now: float) -> None:
        """With `port_error` set and every staged job reported: end all that waits."""
        self.reserved.clear()
        self.advance(math.inf)
        for unit in list(self._parked):
            self.release(unit)
        self.next_job(now)
