"""Turning waiting work into jobs for the driver, and its reports into results."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from rtubus.errors import Error, PortLost
from rtubus.schedule import diagnosis
from rtubus.schedule.health import Peak
from rtubus.schedule.lanes import CALL, KINDS, LAST_IN_LANE, URGENT_CALLS, Lanes
from rtubus.schedule.meter import Meter
from rtubus.schedule.probe import Probe, varied_read
from rtubus.schedule.retries import Retries, fail
from rtubus.schedule.unit import Traits, Unit
from rtubus.schedule.waiting import Waiting
from rtubus.schedule.watch import Watch
from rtubus.schedule.work import Transfer, Work
from rtubus.wire.driver import Link
from rtubus.wire.jobs import MAX_JOBS, Job, Outcome, Report
from rtubus.wire.messages import Request

STAGED_TIME = 0.220
"""How much line time the driver holds. It asks for more when half is left, and that half keeps the
line full while Python is busy."""
SHORT_TRY = 0.130
"""On an idle line, a doubtful unit may have a try of this length even if a poll is nearly due."""


@dataclass(frozen=True)
class BusSettings:
    name: str
    link: Link
    retries: int = 2
    timeout: float | None = None
    turnaround: float = 0.100
    max_wait: float = 30.0


@dataclass(slots=True)
class _Staged:
    transfer: Transfer
    job: Job
    duration: float
    turn: Mapping[int, int]  # the lanes' counts before this job was chosen


class Dispatcher:
    """Owns the units of a line, and all work from when it is submitted until it ends.

    Work is in one place at a time: in `Lanes` until its turn, in `Waiting` if it may not go then,
    or staged in the driver. `Watch` learns from each report, and `Retries` decides what follows a
    failure. The dispatcher does not know what a frame is for.
    """

    def __init__(
        self, settings: BusSettings, now: float, on_change: Callable[[Unit, float], None]
    ) -> None:
        self.settings = settings
        self.units: dict[int, Unit] = {}
        self.meter = Meter(settings.link.timing, now)
        self.watch = Watch(settings.name, settings.link, self.meter, self.units, on_change)
        self.echo = settings.link.echo
        self.port_error: PortLost | None = None
        self.reorder = False
        """Set when staged jobs should be recalled and chosen again."""
        self.reserved: set[Unit] = set()
        """Units between two frames of one write, such as the read and the write that set a bit."""
        self._lanes: Lanes[Work] = Lanes()
        self._waiting = Waiting(self._resume)
        self.benched = self._waiting.benched
        self.delay, self.release = self._waiting.delay, self._waiting.release
        self._retries = Retries(settings.retries, self.watch, self.submit, self.delay)
        self._kin: defaultdict[Traits, Peak] = defaultdict(Peak)
        self._staged: dict[int, _Staged] = {}
        self._staged_time = 0.0
        self._last_rank = (-1, 0.0)  # no staged job has a later lane and key
        self._last_id = 0
        self._undone = False
        self._alone: dict[Unit, int] = {}  # units with a job that must end before their next
        self._protected = 0  # the job whose wait only an urgent call may end
        self._broadcast = 0  # the job that is a broadcast
        self._new_connection = False

    def unit(self, number: int) -> Unit:
        unit = self.units.get(number)
        if unit is None:
            settings = self.settings
            unit = Unit(settings.name, number, settings.link, settings.timeout, self._kin)
            unit.health.gateway_wait = self.watch.gateway_wait
            self.units[number] = unit
        return unit

    def retune(self, settings: BusSettings) -> None:
        """Go on under other settings, which have the same name and link."""
        self.settings, self._retries.most = settings, settings.retries

    def connected(self) -> None:
        """A port is open. It may have another adapter behind it, or hold an old reply."""
        self.echo = self.settings.link.echo
        self._new_connection = not self.watch.behind_gateway

    def request_of(self, report: Report) -> Request | None:
        staged = self._staged.get(report.id)
        return staged.job.request if staged else None

    @property
    def idle(self) -> bool:
        return not self._staged

    def has_work(self) -> bool:
        """Whether `fill` has anything to look at."""
        count = len(self._staged)
        if count >= MAX_JOBS or (count >= 2 and self._staged_time >= STAGED_TIME):
            return False
        lanes = self._lanes.waiting() if self._lanes.used else []
        return bool(lanes) and (not self._protected or lanes[0] == URGENT_CALLS)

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
        return self._lanes.clock(lane, now, min(keys, default=math.inf))

    def submit(self, work: Work) -> None:
        """Queue new work, which may deserve to go before staged jobs or to join one."""
        lane = work.lane
        self._lanes.push(lane, work.key, work)
        if self._staged and (lane % KINDS == CALL or (lane, work.key) < self._last_rank):
            self.reorder = True

    def requeue(self, work: Work) -> None:
        self._lanes.push(work.lane, work.key, work)

    def advance(self, now: float) -> float:
        """Wake the work that has waited long enough, and return when more is due."""
        if now >= self._waiting.due:
            self._waiting.advance(now, self._cost)
        return self._waiting.due

    def use_spare_time(self, now: float, until: float) -> bool:
        """If the line has nothing to do, give a doubtful unit a try. No poll is due `until`."""
        unit = None if self._staged else self._waiting.next_benched()
        if unit is None or self._cost(unit, now) > max(until - now, SHORT_TRY):
            return False
        self._waiting.grant(unit, math.inf)
        return True

    def fail_waiting(self, now: float) -> None:
        """With `port_error` set and every staged job reported: end all that waits."""
        self.reserved.clear()
        self._waiting.release_all()
        self.fill(lambda job: None, now)

    def _resume(self, work: Work, first: bool) -> None:
        if first and work.lane != URGENT_CALLS:
            self._lanes.push(URGENT_CALLS, LAST_IN_LANE, work)
        else:
            self.submit(work)

    def _cost(self, unit: Unit, now: float) -> float:
        return self.watch.wait(unit, now).cost

    # Out to the driver

    def fill(self, add: Callable[[Job], None], now: float) -> bool:
        """Stage jobs until there are enough. True if any work was a write, or ended or was put to
        wait without a frame: that can start other work, or move when the next turn is due."""
        stirred = False
        while self.has_work():
            work = self._lanes.pop()
            transfer = work.open(now) if self._may_go(work, now) else None
            if transfer and (now >= transfer.unit.guard.until or self._passes_guard(transfer, now)):
                add(self._stage(transfer, now))
                stirred, work.delays = stirred or transfer.holds_unit, 0
            else:
                stirred = True
        return stirred

    def _may_go(self, work: Work, now: float) -> bool:
        """If not, the work has failed or is put to wait."""
        unit, waiting = work.unit, self._waiting
        ready_at = self._all_ready_at() if unit.is_broadcast else unit.ready_at
        if (
            unit in self._alone
            or (unit in self.reserved and not work.holds_unit)
            or (self._broadcast and (unit.pause or unit.pause_after_write))
        ):
            waiting.park(work)
        elif (error := self.barred(unit, now)) is not None:
            if isinstance(work, Transfer) and work.outcome and error is not self.port_error:
                error = diagnosis.failure(work, Outcome.TIMEOUT)
            fail(work, error, now)
        elif now < ready_at:
            waiting.rest(work, ready_at)
        elif unit.health.misses and unit not in waiting.granted and not _cannot_wait(work):
            waiting.bench(work, now)
        else:
            return True
        return False

    def _all_ready_at(self) -> float:
        return max(unit.written_at + unit.pause_after_write for unit in self.units.values())

    def _passes_guard(self, transfer: Transfer, now: float) -> bool:
        """Whether the late-reply guard lets it go. If not, it is delayed."""
        until = transfer.evade_guard(now, may_ask_twice=self._retries.may_ask_twice(transfer))
        if until > now:
            # All of it waits: a read that rode along would only open the same frame again.
            for work in [transfer] if transfer.sent else transfer.dissolve():
                self.delay(work, until)
        return until <= now

    def _stage(self, transfer: Transfer, now: float) -> Job:
        unit, health = transfer.unit, transfer.unit.health
        if health.offline:
            polled = transfer.lane % KINDS != CALL and not transfer.is_probe
            if polled and (frames := varied_read(unit)):
                transfer = Probe(transfer, frames)
        request = transfer.request
        self._last_id = self._last_id % 0xFFFFFFFF + 1
        job = Job(self._last_id, request, 0.0, unit.gap, unit.unit_gap, transfer.prompt)
        job.linger, job.rest_after_exception = transfer.linger, unit.traits.rest_after_exception
        if unit.is_broadcast:
            job.timeout, self._broadcast = self.settings.turnaround, job.id
            job.gap = max(max(other.gap, other.unit_gap) for other in self.units.values())
        else:
            one_chance = not transfer.repeatable and transfer.changes_device
            job.timeout, job.patience, protected = self.watch.wait(unit, now, one_chance=one_chance)
            self._protected = job.id if protected and job.patience else 0
            if unit.requests <= 1:
                unit.forgotten = False
                job.gap = self.watch.gap(transfer, [s.job.request for s in self._staged.values()])
            if request.is_read:
                first = self._new_connection and not self._staged
                job.listen = self.watch.first_listen(job) if first else unit.listen
        rests = unit.pause or (unit.pause_after_write and not request.is_read)
        if rests or health.misses or now < unit.guard.until or now < unit.doubled_until:
            self._alone[unit] = job.id
        duration = unit.duration(len(request.frame) + request.reply_size)
        rank = transfer.lane, transfer.key
        self._last_rank = max(self._last_rank, rank) if self._staged else rank
        self._staged[job.id] = _Staged(transfer, job, duration, self._lanes.passed_over)
        self._staged_time += duration
        self._undone = False
        self._lanes.served(transfer.lane)
        return job

    # Back from the driver

    def absorb(self, report: Report, now: float) -> None:
        if self.port_error is None:
            self.echo = report.echo
        if report.id == 0:
            self._sighted(report)
            return
        staged = self._staged.pop(report.id)
        transfer, job, unit = staged.transfer, staged.job, staged.transfer.unit
        self._staged_time = self._staged_time - staged.duration if self._staged else 0.0
        if report.outcome is Outcome.RETURNED:
            if not self._undone:
                self._lanes.passed_over, self._undone = staged.turn, True
            for work in [transfer] if transfer.sent else transfer.dissolve():
                self.requeue(work)
        elif report.outcome is Outcome.JAMMED:
            unit.errors["jammed"] += 1
            self.watch.jammed(report)
            fail(transfer, diagnosis.failure(transfer, report.outcome), now)
        else:
            self._conclude(transfer, job, report, now)
        if self._protected == job.id:
            self._protected = 0
        if self._alone and self._alone.get(unit) == job.id:
            del self._alone[unit]
            self.release(unit)
        if self._broadcast == job.id:
            self._broadcast = 0
            for each in self.units.values():
                self.release(each)

    def _sighted(self, report: Report) -> None:
        in_flight = next(iter(self._staged.values()), None) if report.sent else None
        self.watch.sighted(report, in_flight.job.request if in_flight else None)
        if report.outcome is Outcome.STRAY_REPLY:
            self.reorder = True  # it may put a unit in doubt, or show that one is alive
            if (unit := self.units.get(report.data[0])) is not None and not unit.health.misses:
                self._waiting.granted.pop(unit, None)
                self.release(unit)

    def _conclude(self, transfer: Transfer, job: Job, report: Report, now: float) -> None:
        unit, doubtful = transfer.unit, transfer.unit.health.misses
        if job.listen:
            unit.listened(job.listen, report.ended, doubled=report.outcome is Outcome.DOUBLED)
        if report.outcome is not Outcome.REPLIED:
            report = self.watch.interpret(report)
        outcome = transfer.outcome = report.outcome
        self.meter.account(job, report)
        self.reorder |= job.linger
        self._new_connection = False
        unit.requests += 1
        if transfer.sent:
            unit.retries += 1
        else:
            transfer.asked = report.sent
        transfer.sent += 1
        wrote = not job.request.is_read and outcome is not Outcome.EXCEPTION
        if unit.is_broadcast:
            for each in self.units.values():
                each.rest(report.ended, wrote=each.traits.obeys_broadcasts)
        elif wrote or unit.pause:
            unit.rest(report.ended, wrote=wrote)
        if outcome is Outcome.REPLIED:
            if self.watch.answered(transfer, job, report) or transfer.is_probe:
                transfer.succeed(report, now)
            else:
                self._retries.doubted(transfer, now)
            if type(transfer) is Probe:
                self._retries.probe_answered(transfer, now, ready=True)
        elif outcome is Outcome.BROADCAST:
            transfer.succeed(report, now)
        else:
            self._failed(transfer, job, report, now)
        if doubtful and not unit.health.misses:
            self._waiting.recovered(unit, by_retry=not transfer.is_probe)
        elif unit.requests == 1 and unit.trial is None:
            self._waiting.first_contact(now)

    def _failed(self, transfer: Transfer, job: Job, report: Report, now: float) -> None:
        unit, outcome = transfer.unit, report.outcome
        unit.errors["garbled" if outcome is Outcome.CUT_OFF else outcome.name.lower()] += 1
        if outcome is Outcome.EXCEPTION:
            self._retries.refused(transfer, job, report, now)
            return
        self._retries.unanswered(transfer, job, report, now, self.port_error)
        if unit.health.misses == 1 and self.watch.in_outage(now):
            self._waiting.outage(now)
            self.reorder = True  # the staged jobs are to get shorter waits
        if unit.health.misses:
            spent = report.ended - report.sent
            held = spent if self._protected == job.id else min(spent, job.timeout)
            self._waiting.missed(unit, held, report.sent)


def _cannot_wait(work: Work) -> bool:
    """Whether work for a unit that has missed replies goes without waiting for the budget. A call
    does after one miss, which is mostly a lost reply, and when it is an offline unit's probe."""
    health = work.unit.health
    if work.lane == URGENT_CALLS:
        return True
    return work.lane % KINDS == CALL and (health.misses == 1 or health.offline)
