"""Replies that may come after their timeout: which request each answers, how slow that shows the
unit to be, and for how long its `Guard` must therefore hold."""

import logging
import math

from rtubus.schedule.arrears import MEMORY
from rtubus.schedule.guard import Unanswered
from rtubus.schedule.health import HEADROOM, LONGEST_PEAK
from rtubus.schedule.unit import Unit
from rtubus.schedule.work import Transfer
from rtubus.wire.driver import Link
from rtubus.wire.jobs import Job, Outcome, Report
from rtubus.wire.timing import REST

log = logging.getLogger("rtubus")


class LateReplies:
    def __init__(self, link: Link) -> None:
        self._link, self._character = link, link.timing.character
        self._numbered = link.framing == "tcp"
        self.possible_until = -math.inf
        """Until when any unit may still send one."""

    def expect(self, transfer: Transfer, job: Job, report: Report) -> None:
        """The reply to this try may be still to come."""
        unit, ended = transfer.unit, self.request_end(job, report)
        expected = 0.0 if self._numbered else max(job.timeout, job.patience)
        window = max(self._link.late_window, 2 * expected, 2 * unit.health.slowest)
        # The window is for the reply's start; the link may then hold its bytes back.
        until = (report.ended if self._numbered else ended) + window + self._link.allowance
        unit.guard.add(Unanswered(transfer.serial, job.request, ended, until))
        self.possible_until = max(self.possible_until, until)

    def be_wary(self, unit: Unit, now: float) -> None:
        """The unit's silence is more than one lost reply, so it may be slower than anyone expected.
        A `timeout` that the user set says that it is not."""
        if unit.health.fixed is None and unit.trial is None and not self._numbered:
            unit.guard.be_wary(now)

    def weigh(
        self, transfer: Transfer, job: Job, report: Report, latency: float
    ) -> tuple[bool, bool]:
        """For a unit with unanswered requests: whether the reply is surely to this transfer, and
        whether it is surely to this try. If not, the reply to this try may be still to come."""
        unit, guard = transfer.unit, transfer.unit.guard
        sent = report.sent + 1e-6  # the core rounds its times
        strict, trusted = report.outcome is Outcome.EXCEPTION, True
        if strict or transfer.is_probe:
            trusted = guard.blocked_until(transfer.serial, job.request, strict=strict) <= sent
        in_arrears = guard.in_arrears(report.data, sent)
        mistakable = guard.may_mistake(job.request, sent, strict=strict)
        # A unit that was never heard may be of any speed.
        owed = guard.owed(transfer.serial, sent if unit.health.heard else sent - MEMORY)
        others = []
        if not trusted or in_arrears:
            heard_at = unit.health.heard_at
            others = [entry for entry in guard.explain(report.data, sent) if entry.ended > heard_at]
        trusted &= not mistakable
        slow = in_arrears and latency > self._link.late_window
        sure = trusted and not (owed or others or slow)
        if not sure or sent < unit.doubled_until:
            self.expect(transfer, job, report)
        if sure:
            if not in_arrears and sent < guard.arrears.until:
                guard.caught_up()  # the reply can only be to the newest request
            return True, True
        if (transfer.is_probe or mistakable) and self._shows_promptness(transfer, latency):
            guard.settle(transfer.serial)
            if latency <= REST or not in_arrears:
                guard.caught_up()
                return True, True
            guard.paid(report.ended, promptly=True)  # at this pace, a queue takes a while to drain
            return not mistakable, True
        if in_arrears:
            self.paid(unit, report.ended)
        if owed or others:
            most = report.first - max((owed or others)[0].ended, unit.health.heard_at)
            self.timed(unit, 0.0, most)
            queued = guard.count_reply(owed or others)
            if owed:
                self._expect_more(unit, most, min(queued, len(owed)), report)
        return trusted, False

    def _shows_promptness(self, transfer: Transfer, latency: float) -> bool:
        """Whether the unit has now answered as promptly as usual twice in a row. Once can be a late
        reply by chance. Two replies that are not prompt at least show its pace."""
        unit = transfer.unit
        usual = min(HEADROOM * (unit.usual.latency or 0.0), self._link.late_window)
        if latency <= max(REST, usual):
            transfer.prompt_replies += 1
        else:
            transfer.prompt_replies, transfer.tardy_replies = 0, transfer.tardy_replies + 1
        unit.guard.arrears.paced |= max(transfer.prompt_replies, transfer.tardy_replies) > 1
        return transfer.prompt_replies > 1

    def paid(self, unit: Unit, now: float) -> None:
        """A reply came that may be one of the unit's arrears."""
        arrears = unit.guard.arrears
        unit.guard.paid(now)
        slow = (unit.health.own.latency or 0.0) > self._link.late_window
        arrears.paced |= slow and arrears.replies > 1

    def heard(self, unit: Unit, asked: list[Unanswered], report: Report) -> None:
        """A stray reply came that could answer any of the requests `asked`."""
        health = unit.health
        least = max(report.first - asked[-1].ended, 0.0)
        # A device that queues requests begins on the next one when it has answered the last.
        began = next((e.ended for e in asked if e.ended > health.heard_at), health.heard_at)
        most = max(report.first - began, 0.0)
        self.timed(unit, least, most)
        for each in asked:
            unit.holes.answered_late(each.request.function, each.request.address, report.ended)
        self._expect_more(unit, most, unit.guard.count_reply(asked), report)
        if most > self._link.late_window:
            self.let_drain(unit, most, report.ended)
        if len(asked) == 1:
            unit.measured(least, is_read=asked[0].request.is_read)

    def timed(self, unit: Unit, least: float, most: float = 0.0) -> None:
        """A reply took at `least` so long, and perhaps up to `most`."""
        health, window = unit.health, self._link.late_window
        least = min(least, most) if most else least  # the rest was spent in its queue
        health.own.add(least)
        if most > window:
            health.guess = min(most, LONGEST_PEAK)
        if least > window and not unit.known_slow and not self._numbered:
            unit.known_slow = True
            widened = "its window is" if health.fixed else "its window and timeout are"
            log.warning(
                "%s took %.1f s or more to reply, beyond late_window (%g s), so %s widened; "
                "set late_window above its slowest reply",
                *(unit.label, least, window, widened),
            )

    def _expect_more(self, unit: Unit, each: float, replies: int, report: Report) -> None:
        """So many replies may still be queued in the unit, and take up to so long `each`."""
        takes = HEADROOM * min(each, LONGEST_PEAK) * max(replies, 1)
        unit.guard.expect_queue(report.ended, report.ended + takes)
        self.possible_until = max(self.possible_until, unit.guard.until)

    def let_drain(self, unit: Unit, each: float, now: float) -> None:
        """Ask a slow unit nothing for as long as a reply takes, which shortens any queue in it."""
        unit.ready_at = max(unit.ready_at, now + HEADROOM * min(each, LONGEST_PEAK))

    def request_end(self, job: Job, report: Report) -> float:
        return report.sent + len(job.request.frame) * self._character
