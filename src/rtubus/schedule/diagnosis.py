"""What each report says about a unit, and how a failure is put to the user."""

import logging
import math
from collections.abc import Callable

from rtubus.errors import BadReply, Error, NoReply, OutcomeUnknown, Refused
from rtubus.schedule.guard import Unanswered, could_answer
from rtubus.schedule.meter import Meter
from rtubus.schedule.unit import Unit
from rtubus.schedule.work import Transfer
from rtubus.wire.driver import Link
from rtubus.wire.jobs import Job, Outcome, Report
from rtubus.wire.messages import Request, describe_exception
from rtubus.wire.timing import REST

log = logging.getLogger("rtubus")

BUSY_LINE = 0.9
PROBE_SHARE = 0.01
"""The share of a busy line that probes for offline units may take."""
DOUBLED_FOR = 10.0
"""How long a unit that answered twice is expected to do so again."""
WARN_EVERY = 60.0

SILENT = "check its power, wiring, address and baud rate"
SECOND_MASTER = "another master is on the line, or a controller is set to retransmit"
BABBLING = "a device never stops sending, another master is on the line, or the pair lacks bias"
DAMAGE = "look for noise, missing termination, a wrong baud rate, or two devices on one address"

_BAD_REPLIES = {
    Outcome.CORRUPT: f"the reply failed its CRC; {DAMAGE}",
    Outcome.GARBLED: f"the reply was garbled or cut off; {DAMAGE}",
    Outcome.MISMATCH: "the reply does not fit the request; "
    "the device is very slow or off the standard, or two devices share the address",
    Outcome.CONTENDED: f"someone else's request was heard; {SECOND_MASTER}",
    Outcome.BABBLE: f"the bytes never stopped; {BABBLING}",
    Outcome.JAMMED: f"the line was never quiet enough to send; {BABBLING}",
}

# The tables that the old five-digit notation numbers from 1, by the first address typed for each.
_NOTATIONS = {10001: "discrete input", 30001: "input register", 40001: "holding register"}


def failure(transfer: Transfer, outcome: Outcome) -> Error:
    where = f"{transfer.unit.label}: {transfer.request}"
    if outcome is Outcome.TIMEOUT:
        tries = f"{transfer.sent} tries" if transfer.sent > 1 else "time"
        return NoReply(f"{where}: no reply in {tries}; {SILENT}")
    return BadReply(f"{where}: {_BAD_REPLIES[outcome]}")


def refusal(transfer: Transfer, code: int) -> Refused:
    text = f"{transfer.unit.label}: {transfer.request}: refused with {describe_exception(code)}"
    if code in transfer.unit.traits.unavailable_codes:
        hint = _notation_hint(transfer.request) if code == 2 else None
        text += hint or "; the device, as it is configured, does not have it"
    elif code in transfer.unit.traits.busy_codes:
        text += f"; it stayed so for {transfer.sent} tries"
    elif code == 3:
        too_long = "the frame may be too long for the device"
        text += f"; {too_long}" if transfer.request.is_read else "; the value may be out of range"
    return Refused(text, code)


def offline(unit: Unit) -> NoReply:
    return NoReply(f"{unit.label}: it is offline, and nothing was sent; {SILENT}")


def unknown_outcome(cause: Error) -> OutcomeUnknown:
    return OutcomeUnknown(f"{cause}. The write may or may not have been applied: read it back")


def _notation_hint(request: Request) -> str | None:
    for first, table in _NOTATIONS.items():
        # Five-digit discrete inputs would clash with ordinary register addresses.
        if first <= request.address < first + 9999 and (first > 10001 or request.function == 2):
            return (
                f"; addresses here are wire addresses. If {request.address} is in the "
                f"{first} notation, it means {table} {request.address - first}"
            )
    return None


class Watch:
    def __init__(
        self, name: str, link: Link, meter: Meter, on_change: Callable[[Unit, float], None]
    ) -> None:
        """`on_change` is told of a unit that has gone offline or come back."""
        self._name, self._link, self._meter, self._on_change = name, link, meter, on_change
        self.offline: set[Unit] = set()
        self._doubt_until = -math.inf  # until when any unit may still send a late reply
        self._doubled_until: dict[Unit, float] = {}
        self._last_answer: tuple[Request, float] | None = None
        self._disturbed_at = -math.inf
        self._probed_at: dict[Unit, float] = {}
        self._warned_at: dict[str, float] = {}

    def timeout(self, transfer: Transfer, now: float) -> float:
        health = transfer.unit.health
        # A write that cannot be repeated has one chance to learn its outcome.
        patient = not transfer.repeatable and not transfer.request.is_read
        if health.offline and health.probes % 4 == 0:
            # Now and then, listen for a unit that came back slower. A busy line affords that only
            # on a sign of it: late replies show as damage to other exchanges.
            sign = self._disturbed_at > self._probed_at.get(transfer.unit, math.inf)
            patient = patient or sign or not self._busy(now) or health.probes % 32 == 0
        return health.timeout(patient=patient)

    def gap(self, transfer: Transfer, staged: list[Request]) -> float:
        """The silence before a request. Once, after a unit's first reply, it is long enough to hear
        a second device on the address, whose slower answer could pass for the next one."""
        unit, request = transfer.unit, transfer.request
        last = next(reversed(staged), self._last_answer[0] if self._last_answer else None)
        before = unit.requests + sum(other.unit == unit.number for other in staged)
        if before == 1 and last and last != request and _look_alike(last, request):
            return max(unit.gap, unit.traits.window or REST)
        return unit.gap

    def in_doubt(self, unit: Unit, now: float) -> bool:
        """Whether the unit's next job must be settled before another is staged."""
        doubled = self._doubled_until.get(unit, -math.inf)
        return unit.health.misses > 0 or now < unit.guard.until or now < doubled

    def answered(self, transfer: Transfer, job: Job, report: Report) -> bool:
        """An intact reply or exception came. False if it may belong to another request."""
        unit, request = transfer.unit, job.request
        ended = self._request_end(job, report)
        latency = max(report.first - ended, 0.0)
        trusted, owed = True, False
        if report.sent < unit.guard.until:
            owed = unit.guard.owes(transfer.serial, report.sent)
            if report.outcome is Outcome.EXCEPTION:
                blocked = unit.guard.blocked_until(transfer.serial, request, strict=True)
                trusted = blocked <= report.sent
        if owed or not trusted or report.sent < self._doubled_until.get(unit, -math.inf):
            self._guard(transfer, job, report)
        if trusted and not owed:
            unit.measured(latency, is_read=request.is_read)
            unit.health.doublings = 0
        unit.replies += 1
        unit.health.measured(latency)
        self._last_answer = request, report.ended
        self._heard(unit, report.ended)
        return trusted

    def failed(self, transfer: Transfer, job: Job, report: Report) -> None:
        unit, health = transfer.unit, transfer.unit.health
        if report.outcome is not Outcome.TIMEOUT:
            self._disturbed_at = report.ended
        if report.outcome is Outcome.BABBLE:
            self.jammed(report)
        # A whole reply with a bad CRC settles its request, unless it could be someone's late one.
        if report.outcome is not Outcome.CORRUPT or report.sent < self._doubt_until:
            self._guard(transfer, job, report)
        if report.outcome in (Outcome.TIMEOUT, Outcome.GARBLED, Outcome.MISMATCH):
            health.waited_in_vain()
        if report.outcome is Outcome.TIMEOUT and health.missed():
            self.offline.add(unit)
            log.warning("%s is offline; %s", unit.label, SILENT)
            self._on_change(unit, report.ended)
        if health.offline:
            cost = health.timeout() + len(job.request.frame) * self._link.timing.character
            crowded = len(self.offline) * cost / PROBE_SHARE if self._busy(report.ended) else 0.0
            health.put_off_probe(report.ended, crowded)
            self._probed_at[unit] = report.sent

    def jammed(self, report: Report) -> None:
        self._warn(f"{self._name} is never quiet: {BABBLING}", report.ended)

    def sighted(self, report: Report, unit: Unit | None) -> None:
        """Bytes came that answer nothing in flight. `unit` is the one that they name."""
        self._disturbed_at = report.ended
        if report.outcome is Outcome.NOISE:
            self._meter.noise_bytes += len(report.data)
            return
        self._meter.stray_frames += 1
        if report.outcome is Outcome.STRAY_REQUEST:
            self._warn(f"{self._name}: {SECOND_MASTER}", report.ended)
        elif unit is None:
            return
        elif asked := unit.guard.explain(report.data, report.ended):
            self._late(unit, asked, report)
        elif self._is_second_answer(report):
            self._doubled_until[unit] = report.ended + DOUBLED_FOR
            self._warn(f"{unit.label} answers twice: two devices share its address", report.ended)

    def _late(self, unit: Unit, asked: list[Unanswered], report: Report) -> None:
        unit.late_replies += 1
        latency = max(report.first - asked[-1].ended, 0.0)
        unit.health.measured(latency)
        if len(asked) == 1 and report.ended >= self._doubled_until.get(unit, -math.inf):
            unit.measured(latency, is_read=asked[0].request.is_read)
        if unit in self._doubled_until and report.ended < self._doubled_until[unit]:
            self._doubled_until[unit] = report.ended + DOUBLED_FOR
        self._heard(unit, report.ended)

    def _is_second_answer(self, report: Report) -> bool:
        if self._last_answer is None:
            return False
        request, at = self._last_answer
        return report.ended < at + self._link.late_window and could_answer(report.data, request)

    def _heard(self, unit: Unit, now: float) -> None:
        if unit.health.answered():
            self.offline.discard(unit)
            log.warning("%s is back online", unit.label)
            self._on_change(unit, now)

    def _guard(self, transfer: Transfer, job: Job, report: Report) -> None:
        ended = self._request_end(job, report)
        window = max(self._link.late_window, 2 * job.timeout)
        # The window is for the reply's start; the link may then hold its bytes back.
        until = ended + window + self._link.allowance
        transfer.unit.guard.add(Unanswered(transfer.serial, job.request, ended, until))
        self._doubt_until = max(self._doubt_until, until)

    def _request_end(self, job: Job, report: Report) -> float:
        return report.sent + len(job.request.frame) * self._link.timing.character

    def _busy(self, now: float) -> bool:
        return self._meter.recent_demand(now) > BUSY_LINE

    def _warn(self, message: str, now: float) -> None:
        """Say it when it starts, and again only after it had stopped."""
        if now > self._warned_at.get(message, -math.inf) + WARN_EVERY:
            log.warning("%s", message)
        self._warned_at[message] = now


def _look_alike(one: Request, other: Request) -> bool:
    return one.is_read and one.frame[:2] == other.frame[:2] and one.reply_size == other.reply_size
