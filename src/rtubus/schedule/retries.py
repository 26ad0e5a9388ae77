"""What follows a try that brought no result: another try, a probe, or the caller's error."""

from collections.abc import Callable

from rtubus.errors import Error, OutcomeUnknown
from rtubus.schedule import diagnosis
from rtubus.schedule.health import MISSES_TO_OFFLINE
from rtubus.schedule.lanes import CALL, KINDS
from rtubus.schedule.planner import Frame
from rtubus.schedule.probe import Probe, other_reads, read_outside
from rtubus.schedule.watch import NO_ROUTE, Watch
from rtubus.schedule.work import Transfer, Work
from rtubus.wire.jobs import Job, Outcome, Report

BUSY_PAUSES = (0.05, 0.1, 0.2)
"""The waits before each new try at a device that says it is busy."""
UNSURE_CODES = (5, 11)
"""Exceptions after which a write may take effect: it was accepted, or a gateway passed it on."""
DEVICE_FAILURE, BUSY = 4, 6
"""From a gateway, these can also mean a damaged reply and a full queue."""


class Retries:
    def __init__(
        self,
        retries: int,
        watch: Watch,
        submit: Callable[[Work], None],
        delay: Callable[[Work, float], None],
    ) -> None:
        self.most, self._watch, self._submit, self._delay = retries, watch, submit, delay

    def unanswered(
        self, transfer: Transfer, job: Job, report: Report, now: float, port_error: Error | None
    ) -> None:
        """The try met silence or damage, or the port closed under it."""
        unit, health, outcome = transfer.unit, transfer.unit.health, report.outcome
        transfer.went_unanswered(now)
        if not unit.is_broadcast:
            self._watch.failed(transfer, job, report)
        if outcome is Outcome.ABORTED and port_error is not None:
            fail(transfer, port_error, now)
            return
        if isinstance(transfer, Probe):
            if transfer.frames and outcome is Outcome.TIMEOUT:
                transfer.ask(transfer.frames.pop(0))
                self._submit(transfer)
                return
            transfer = transfer.held
            outcome = Outcome.TIMEOUT if transfer.outcome is Outcome.TIMEOUT else outcome
        elif outcome is Outcome.TIMEOUT and unit.trial is None:
            transfer.suspect = bool(
                transfer.frame and unit.holes.silent(transfer.frame, unit.replies, now)
            )
            if not health.offline and (health.conclusive or transfer.suspect):
                frames = other_reads(transfer)
                if self._probe(transfer, frames[:1] if self._watch.behind_gateway else frames):
                    return
        if health.conclusive and not health.offline:
            self._watch.give_up_on(unit, report)
        odd = transfer.outcome is Outcome.MISMATCH or transfer.oddity
        if odd and not transfer.request.is_read:
            transfer.odd_ack = True  # the device has acted on it, and would on a second one
        if transfer.busy_code is not None and transfer.outcome is Outcome.EXCEPTION:
            self._wait_until_ready(transfer, transfer.busy_code, now)  # its probe was lost
        elif self._may_repeat(transfer, outcome):
            self._submit(transfer)
        elif self._is_undecided(transfer):
            self._delay(transfer, health.since + health.longest - health.timeout())
        else:
            if transfer.oddity and outcome is not Outcome.TIMEOUT and unit.trial is None:
                self._watch.warn(unit.label, f": {transfer.oddity}", now, kind="odd")
            if health.misses and not transfer.suspect:
                self._watch.late.be_wary(unit, now)
            fail(transfer, diagnosis.failure(transfer, outcome), now)

    def may_ask_twice(self, transfer: Transfer) -> bool:
        """Whether a reply to it may be dropped, and the request repeated."""
        return transfer.repeatable and (self.most > 0 or transfer.lane % KINDS != CALL)

    def doubted(self, transfer: Transfer, now: float) -> None:
        """The try met an intact reply, which may answer an older request."""
        if self.may_ask_twice(transfer):
            self._submit(transfer)
        else:
            fail(transfer, diagnosis.doubted(transfer), now)

    def refused(self, transfer: Transfer, job: Job, report: Report, now: float) -> None:
        """The try met an exception reply."""
        unit, code, gateway = transfer.unit, report.data[2], self._watch.behind_gateway
        if gateway and code == NO_ROUTE:
            self._watch.unrouted(unit, now)
            fail(transfer, diagnosis.refusal(transfer, code), now)
            return
        trusted = self._watch.answered(transfer, job, report)
        busy = code in unit.traits.busy_codes or (gateway and code == BUSY)
        if isinstance(transfer, Probe):
            self.probe_answered(transfer, now, ready=not busy)
        elif not trusted:
            transfer.strict = True
            self._submit(transfer)
        elif busy:
            self._not_ready(transfer, code, now)
        elif gateway and code == DEVICE_FAILURE:
            transfer.went_unanswered(now)
            if self._may_repeat(transfer, report.outcome):
                self._submit(transfer)
            else:
                fail(transfer, diagnosis.refusal(transfer, code), now)
        else:
            transfer.unanswered |= code in UNSURE_CODES
            fail(transfer, diagnosis.refusal(transfer, code), now)

    def probe_answered(self, probe: Probe, now: float, *, ready: bool) -> None:
        """The unit is alive, whatever became of the transfer that the probe held."""
        if probe.prompt_replies == 1:
            self._submit(probe)
            return
        probe.unit.health.doublings = 0  # its silence was not for want of waiting
        held = probe.held
        held.vouched = ready
        may_repeat = self.most and held.repeatable and held.frame
        if held.busy_code is not None and not ready:
            self._wait_until_ready(held, held.busy_code, now)
        elif held.outcome is not Outcome.TIMEOUT:
            self._submit(held)
        elif held.suspect:
            fail(held, diagnosis.ignored(held), now)
        elif may_repeat and held.evade_guard(now, may_ask_twice=True) <= now:
            self._submit(held)  # if that is silent too, the request is at fault
        else:
            held.unit.advice = "the unit answers other requests"
            fail(held, diagnosis.failure(held, Outcome.TIMEOUT), now)

    def _not_ready(self, transfer: Transfer, code: int, now: float) -> None:
        """Some devices also say "not ready" for a parameter that they lack. That is believed if
        they say so twice, and serve another address in between."""
        unit, request = transfer.unit, transfer.request
        ambiguous = unit.traits.absent_when_busy
        if request.address in ambiguous and transfer.retry_when_busy:
            if transfer.vouched and transfer.busy_code is not None:
                fail(transfer, diagnosis.refusal(transfer, code, absent=True), now)
                return
            transfer.busy_code = code
            if self._probe(transfer, read_outside(unit, ambiguous)):
                return
        self._wait_until_ready(transfer, code, now)

    def _wait_until_ready(self, transfer: Transfer, code: int, now: float) -> None:
        transfer.busy_code = None
        if transfer.retry_when_busy and transfer.was_busy < len(BUSY_PAUSES):
            self._delay(transfer, now + BUSY_PAUSES[transfer.was_busy])
            transfer.was_busy += 1
        else:
            fail(transfer, diagnosis.refusal(transfer, code), now)

    def _probe(self, transfer: Transfer, frames: list[Frame]) -> bool:
        if frames:
            self._submit(Probe(transfer, frames))
        return bool(frames)

    def _may_repeat(self, transfer: Transfer, outcome: Outcome) -> bool:
        unit = transfer.unit
        if unit.health.offline or unit.trial is not None or transfer.odd_ack:
            return False
        if outcome is Outcome.ABORTED and not transfer.request.is_read:
            return False  # the old connection may yet deliver it, after a newer write
        return transfer.repeatable and transfer.failures <= self.most

    def _is_undecided(self, transfer: Transfer) -> bool:
        """Whether a read's last wait was cut too short to tell a dead unit from a slow one."""
        health = transfer.unit.health
        undecided = health.misses >= MISSES_TO_OFFLINE and not health.conclusive
        return undecided and self.most > 0 and transfer.repeatable and transfer.request.is_read


def fail(work: Work, error: Error, now: float) -> None:
    """End the work. A write that may have reached the device says so, whatever stopped it."""
    if isinstance(work, Probe):
        work = work.held
    unsure = isinstance(work, Transfer) and work.unanswered and not work.request.is_read
    if unsure and not isinstance(error, OutcomeUnknown):
        error = diagnosis.unknown_outcome(error)
    work.fail(error, now)
