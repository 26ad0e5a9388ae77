"""What reports say about a unit: how fast it is, what it may yet answer, whether it is gone."""

import logging
import math
from collections.abc import Callable, Mapping

from rtubus.schedule.diagnosis import BABBLING, SECOND_MASTER, SILENT, UNROUTED
from rtubus.schedule.guard import Unanswered, could_answer
from rtubus.schedule.health import (
    HEADROOM,
    LAST_PROBE,
    LEAST_TIMEOUT,
    MISSES_TO_OFFLINE,
    Wait,
)
from rtubus.schedule.late_replies import LateReplies
from rtubus.schedule.meter import BUSY_LINE, Meter
from rtubus.schedule.unit import Unit
from rtubus.schedule.work import Transfer
from rtubus.wire import oddities
from rtubus.wire.driver import Link
from rtubus.wire.jobs import Job, Outcome, Report
from rtubus.wire.messages import Request
from rtubus.wire.timing import REST

log = logging.getLogger("rtubus")

PROBE_SHARE = 0.01
"""The share of a busy line that probes for offline units may take."""
GATEWAY_PROBE_SHARE, LAST_GATEWAY_PROBE = 0.03, 120.0
"""The same behind a gateway, whose own timeout holds up the others however idle the line is."""
GATEWAY_WAIT, LONGEST_GATEWAY_WAIT = 1.6, 10.0
"""A request that is given up before its gateway gives up would only hold up the next one."""
NO_ROUTE, TARGET_SILENT = 10, 11
LISTEN = 0.050
"""The least time for which a read listens for a second reply, where one is feared."""
DOUBLED_FOR = 10.0
"""How long a unit that answered twice is expected to do so again."""
GLITCH = 2
"""So many bytes of noise are a driver turning round, and no sign of a late reply."""
STALL = 0.100
"""A reply that seems to have begun so long after its timeout was only read late."""
DRAIN_EVERY = 8
"""A queue that went unnoticed in a slow unit would shift all its replies by one, for good."""
OUTAGE = 0.3
"""Two units that fall silent within so long have probably lost power, and more may have."""
AFTER_WRITE = 5.0
WARN_EVERY = 60.0


class Watch:
    def __init__(
        self,
        name: str,
        link: Link,
        meter: Meter,
        units: Mapping[int, Unit],
        on_change: Callable[[Unit, float], None],
    ) -> None:
        """`on_change` is told of a unit that has gone offline or come back."""
        self._name, self._link, self._meter, self._on_change = name, link, meter, on_change
        self._units, self._character = units, link.timing.character
        self.behind_gateway = link.framing == "tcp"
        self.gateway_wait = GATEWAY_WAIT if self.behind_gateway else 0.0
        self.offline: set[Unit] = set()
        self.late = LateReplies(link)
        self._last_request: Request | None = None  # that was answered
        self._last_answer_at = self._disturbed_at = -math.inf
        self._last_stray = b""
        self._last_silent: tuple[Unit | None, float] = None, -math.inf
        self._outage_until = -math.inf
        self._warned_at: dict[str, float] = {}

    # Before a try

    def wait(self, unit: Unit, now: float, *, one_chance: bool = False) -> Wait:
        health = unit.health
        if unit.trial is not None and not self.behind_gateway:
            extra = health.allowance
            return Wait(min(unit.trial, LEAST_TIMEOUT) + extra, unit.trial + extra, True)
        disturbed, outage = self._disturbed_at > health.since, self.in_outage(now)
        return health.wait(one_chance=one_chance, disturbed=disturbed, outage=outage)

    def first_listen(self, job: Job) -> float:
        """How long the first read on a connection listens on after a reply. That may be an old one,
        handed over before the request had even left."""
        wire = (len(job.request.frame) + job.request.reply_size) * self._character
        return wire + max(job.timeout, job.patience) if self._link.remote else max(wire, LISTEN)

    def in_outage(self, now: float) -> bool:
        return now < self._outage_until

    def gap(self, transfer: Transfer, staged: list[Request]) -> float:
        """The silence before a request. Once, after a unit's first reply, it is long enough to hear
        a second device on the address, whose slower answer could pass for the next one."""
        unit, request = transfer.unit, transfer.request
        last = next(reversed(staged), self._last_request)
        before = unit.requests + sum(other.unit == unit.number for other in staged)
        alike = last is not None and last != request and _look_alike(last, request)
        if before == 1 and alike and not self.behind_gateway:
            return max(unit.gap, unit.traits.window or REST)
        return unit.gap

    # After it

    def interpret(self, report: Report) -> Report:
        """A gateway's word for silence is a timeout, and two replies that agree are one."""
        if report.outcome is Outcome.DOUBLED and report.data == self._last_stray:
            refusal = report.data[1] & 0x80
            return report._replace(outcome=Outcome.EXCEPTION if refusal else Outcome.REPLIED)
        refused = self.behind_gateway and report.outcome is Outcome.EXCEPTION
        if refused and report.data[2] == TARGET_SILENT:
            return report._replace(outcome=Outcome.TIMEOUT)
        return report

    def answered(self, transfer: Transfer, job: Job, report: Report) -> bool:
        """An intact reply or exception came. False if it may belong to another request."""
        unit, request, health = transfer.unit, job.request, transfer.unit.health
        sent = report.sent
        latency = max(report.first - sent - len(request.frame) * self._character, 0.0)
        trusted = sure = True
        in_doubt = health.misses or sent < unit.guard.until or sent < unit.doubled_until
        if in_doubt and not self.behind_gateway:
            trusted, sure = self.late.weigh(transfer, job, report, latency)
        if sure:
            transfer.prompt_replies = 0
        # The core waits no longer than it was told, unless the host stood still meanwhile.
        if latency <= job.timeout + STALL or latency <= job.patience + STALL:
            if sure:
                unit.measured(latency, is_read=request.is_read)
                health.doublings, health.guess, unit.guard.drained_at = 0, 0.0, report.ended
            self.late.timed(unit, latency)
        unit.replies += 1
        if unit.known_slow and unit.replies % DRAIN_EVERY == 0 and latency > self._link.late_window:
            self.late.let_drain(unit, health.slowest, report.ended)
        self._last_request, self._last_answer_at = request, report.ended
        if health.misses:
            self._heard(unit, report.ended)
        health.heard_at = report.ended
        return trusted

    def failed(self, transfer: Transfer, job: Job, report: Report) -> None:
        unit, health, outcome = transfer.unit, transfer.unit.health, report.outcome
        if outcome is not Outcome.TIMEOUT:
            self._disturbed_at = report.ended
        if outcome is Outcome.BABBLE:
            self.jammed(report)
        # A damaged reply settles its request, unless it could be someone's late one.
        if (
            outcome not in (Outcome.CORRUPT, Outcome.CUT_OFF)
            or report.sent < self.late.possible_until
        ):
            self.late.expect(transfer, job, report)
        if outcome in (Outcome.TIMEOUT, Outcome.GARBLED, Outcome.MISMATCH):
            health.waited_in_vain()
        if transfer.failures == 1 or transfer.oddity:  # it is named only if every try shows one
            transfer.oddity = oddities.explain(job.request, report.data, self._link.framing)
        if outcome is Outcome.TIMEOUT and unit.trial is None:
            if not health.misses:
                self._fell_silent(unit, report.ended)
            unit.advice = transfer.oddity or self._advice(unit, report)
            asked = self.late.request_end(job, report)
            health.missed(asked, report.ended, disturbed=self._disturbed_at > health.since)
            if health.misses > 1:
                self.late.be_wary(unit, report.ended)
        if health.offline:
            self._put_off_probe(unit, report)

    def give_up_on(self, unit: Unit, report: Report) -> None:
        """Take the unit offline."""
        unit.health.offline = True
        self.offline.add(unit)
        log.warning("%s is offline; %s", unit.label, unit.advice)
        self._put_off_probe(unit, report)
        self._on_change(unit, report.ended)

    def jammed(self, report: Report) -> None:
        self.warn(self._name, f" is never quiet: {BABBLING}", report.ended)

    def unrouted(self, unit: Unit, now: float) -> None:
        if unit.trial is None:
            self.warn(unit.label, f": {UNROUTED}", now)

    def warn(self, who: str, what: str, now: float, *, kind: str | None = None) -> None:
        """Say it when it starts, and again only after it had stopped."""
        key = who + (kind or what)
        if now > self._warned_at.get(key, -math.inf) + WARN_EVERY:
            log.warning("%s%s", who, what)
        self._warned_at[key] = now

    # Bytes that answer nothing in flight

    def sighted(self, report: Report, asked_now: Request | None) -> None:
        if report.outcome is not Outcome.NOISE or len(report.data) > GLITCH:
            self._disturbed_at = report.ended
        if report.outcome is Outcome.NOISE:
            self._meter.noise_bytes += len(report.data)
            return
        self._meter.stray_frames += 1
        self._last_stray, unit = report.data, self._units.get(report.data[0])
        if report.outcome is Outcome.STRAY_REQUEST:
            # A reply that is off the standard can have the form of a request.
            if not (asked_now and oddities.explain(asked_now, report.data, self._link.framing)):
                self.warn(self._name, f": {SECOND_MASTER}", report.ended)
        elif unit is not None:
            self._stray_reply(unit, report)

    def _stray_reply(self, unit: Unit, report: Report) -> None:
        in_arrears = unit.guard.in_arrears(report.data, report.ended)
        if asked := unit.guard.explain(report.data, report.ended):
            unit.late_replies += 1
            if self.behind_gateway:
                self._orphan(unit, asked[-1], report)
            else:
                self._late(unit, asked, report)
        elif self._is_second_answer(report):
            unit.doubled_until = report.ended + DOUBLED_FOR
            unit.listen = max(LISTEN, HEADROOM * (report.ended - self._last_answer_at))
            self.warn(unit.label, " answers twice: two devices share its address", report.ended)
        if in_arrears:
            self.late.paid(unit, report.ended)

    def _late(self, unit: Unit, asked: list[Unanswered], report: Report) -> None:
        health = unit.health
        if report.ended < unit.doubled_until:  # it is the twin's, and says nothing of latency
            unit.doubled_until = report.ended + DOUBLED_FOR
            return
        self.late.heard(unit, asked, report)
        too_late = report.first - asked[0].ended > MISSES_TO_OFFLINE * health.timeout()
        if health.offline and health.fixed is not None and too_late:
            health.heard_at = report.ended  # it is there, but no try will ever hear it
        else:
            self._heard(unit, report.ended)

    def _orphan(self, unit: Unit, asked: Unanswered, report: Report) -> None:
        """The gateway took longer than we waited."""
        took = min(1.2 * (report.first - asked.ended), LONGEST_GATEWAY_WAIT)
        if report.data[1] & 0x80 and report.data[2] == TARGET_SILENT:
            self.gateway_wait = max(self.gateway_wait, took)
            for each in self._units.values():
                each.health.gateway_wait = self.gateway_wait
            if unit.health.fixed is not None:
                text = ": `timeout` is shorter than the gateway's own, so requests pile up in it"
                self.warn(self._name, f"{text} and healthy units fail; remove it", report.ended)
        else:
            unit.health.own.add(report.first - asked.ended)
            self._heard(unit, report.ended)

    def _is_second_answer(self, report: Report) -> bool:
        recent = report.ended < self._last_answer_at + self._link.late_window
        request = None if self.behind_gateway else self._last_request
        return recent and request is not None and could_answer(report.data, request)

    # What follows from these

    def _heard(self, unit: Unit, now: float) -> None:
        if unit.health.misses and now > unit.health.since + self._link.late_window:
            self.late.be_wary(unit, now)  # this may be the reply to its first silent try
        if unit.health.answered(now):
            self.offline.discard(unit)
            log.warning("%s is back online", unit.label)
            self._on_change(unit, now)

    def _fell_silent(self, unit: Unit, now: float) -> None:
        other, at = self._last_silent
        if other is not unit and now < at + OUTAGE:
            self._outage_until = now + OUTAGE
        self._last_silent = unit, now

    def _put_off_probe(self, unit: Unit, report: Report) -> None:
        spacing, now = 0.0, report.ended
        if self.behind_gateway:
            if any(each.health.heard and not each.health.offline for each in self._units.values()):
                round_of_probes = len(self.offline) * (now - report.sent)
                spacing = min(round_of_probes / GATEWAY_PROBE_SHARE, LAST_GATEWAY_PROBE)
        elif self._meter.recent_demand(now) > BUSY_LINE:
            round_of_probes = len(self.offline) * (unit.health.timeout() + 8 * self._character)
            spacing = min(round_of_probes / PROBE_SHARE, LAST_PROBE)
        unit.health.put_off_probe(now, spacing)

    def _advice(self, unit: Unit, report: Report) -> str:
        """What to do about the unit's silence."""
        if self.behind_gateway and report.data[2:3] == bytes([TARGET_SILENT]):
            return f"the gateway heard nothing from it (exception {TARGET_SILENT}); {SILENT}"
        if unit.late_replies and unit.health.slowest > (unit.health.fixed or math.inf):
            return f"it has taken {unit.health.slowest:.2f} s to reply, so raise its `timeout`"
        if self._last_request is None and (mode := oddities.wrong_mode(self._link)):
            return f"{mode}; otherwise {SILENT}"
        if unit.written_at >= unit.health.heard_at > report.sent - AFTER_WRITE:
            return f"it fell silent after a write, so it may need `pause_after_write`; or {SILENT}"
        return SILENT


def _look_alike(one: Request, other: Request) -> bool:
    return one.is_read and one.frame[:2] == other.frame[:2] and one.reply_size == other.reply_size
