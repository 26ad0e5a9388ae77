"""One unit's writes. They reach the wire in the order submitted, one frame at a time."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable

from rtubus.errors import Error, OutcomeUnknown, Overloaded, Refused
from rtubus.schedule.dispatch import Dispatcher
from rtubus.schedule.lanes import CALL, URGENT_CALLS, lane_of
from rtubus.schedule.planner import Frame, Need, Span, plain_need
from rtubus.schedule.priority import Priority
from rtubus.schedule.unit import Sample, Samples, Unit
from rtubus.schedule.work import Transfer, Work
from rtubus.schedule.writes.write import (
    Write,
    WriteResult,
    first_group,
    own_needs,
    request_for,
    successor,
)
from rtubus.wire import messages
from rtubus.wire.jobs import Report
from rtubus.wire.messages import Request, read_request

ECHO_PROBES = 3
LAST_IN_LANE = 1e15
STALE_AFTER = 2.0
"""What was read for a write is read again if the write is held up for so long."""


class WriteQueue(Work):
    """Waits in the lane of its most urgent write, which so hurries those before it."""

    def __init__(
        self, unit: Unit, dispatcher: Dispatcher, on_finish: Callable[[Write, float], None]
    ) -> None:
        super().__init__(unit, URGENT_CALLS, 0.0)
        self._dispatcher, self._on_finish = dispatcher, on_finish
        self._writes: deque[Write] = deque()
        self._priorities: Counter[Priority] = Counter()
        self._transfer: Step | None = None
        self._samples: Samples = {}  # read just now, for the writes at the front
        self._written: list[Write] = []  # the writes at the front that await their read-back
        self._echo_probes = 0
        self.hurry = Priority.LOW
        """The priority of writes elsewhere that wait for these."""

    def __len__(self) -> int:
        return len(self._writes)

    @property
    def holds_unit(self) -> bool:
        return True

    def add(self, write: Write) -> None:
        self._writes.append(write)
        self._priorities[write.priority] += 1
        self.line_up()

    def withdraw(self, write: Write, now: float) -> None:
        """A cancelled write goes at once, unless a frame may already be carrying it."""
        busy = self._transfer.writes if self._transfer else self._written
        if write in busy:
            self._dispatcher.reorder = True
        elif write in self._writes:
            self._drop(write, now)
            self.line_up()

    def line_up(self) -> None:
        """Take the right place in the lanes, after any change."""
        self.ticket = 0
        if not self._writes:
            return
        first = self._writes[0]
        priority = min(self.hurry, *(+self._priorities))
        self.lane, self.key, self.order = lane_of(priority, CALL), first.submitted, first.order
        if self._samples and not self._written and priority is not Priority.URGENT:
            # What was read for a write must not grow old, so only urgent calls come between.
            self.lane, self.key = URGENT_CALLS, LAST_IN_LANE
        step = self._transfer
        if step is None:
            self._dispatcher.submit(self)
            return
        step.lane, step.key = self.lane, self.key
        self._dispatcher.reorder = True
        if step.ticket and not step.was_busy:
            self._dispatcher.requeue(step)

    def fail(self, error: Error, now: float) -> None:
        if self._written:
            self._samples = dict.fromkeys(own_needs(self._written), error)
            self._check(now)
        for write in list(self._writes):
            self._finish(write, error, now)
        self.line_up()

    def open(self, now: float) -> Transfer | None:
        while self._writes and self._transfer is None:
            if self._written:
                self._transfer = self._fetch(own_needs(self._written), self._written, now)
                if self._transfer is None:
                    self._check(now)
            elif not self._dispose(self._writes[0], now):
                if (until := self.unit.guard.writes_blocked_until()) > now:
                    self._forget()
                    self._dispatcher.delay(self, until)
                    return None
                self._transfer = self._prepare(now)
        if self._transfer is not None:
            self.ticket = 0
            urgent = self.lane == URGENT_CALLS and self.key < LAST_IN_LANE
            follows = self._transfer.request.is_read and not self._written
            self._transfer.linger = follows or (urgent and len(self._writes) > 1)
        return self._transfer

    # The steps of a write

    def _dispose(self, write: Write, now: float) -> bool:
        """End the first write if it is not to be sent."""
        waited = now - write.submitted
        if write.cancelled:
            self._drop(write, now)
        elif write.after is not None and isinstance(write.after.result, Error):
            self._finish(write, Error("not sent, because an earlier write failed"), now)
        elif write.commit and not self.unit.uncommitted:
            self._finish(write, WriteResult.UNCHANGED, now)
        elif waited > self._dispatcher.settings.max_wait and not write.commit and not write.after:
            text = f"{self.unit.label}: a write found no turn in {waited:.0f} s and was not sent"
            self._finish(
                write, Overloaded(f"{text}; the line has more work than it can carry"), now
            )
        elif (later := successor(self._writes)) is not None:
            later.superseded = [*write.superseded, write, *later.superseded]
            write.superseded = []
            self._set_priority(later, min(later.priority, write.priority))
            self._remove(write)
            self._on_finish(write, now)
        else:
            return False
        return True

    def _prepare(self, now: float) -> Step | None:
        """The next frame for the first write; None if that ended without one."""
        times = [sample.asked for sample in self._samples.values() if isinstance(sample, Sample)]
        if now > max(times, default=now) + self.unit.health.timeout() + STALE_AFTER:
            self._forget()
        group = first_group(self._writes)
        needs = frozenset().union(*(write.needs for write in group))
        needs |= own_needs([write for write in group if write.if_changed])
        if (fetch := self._fetch(needs, group[:1], now)) is not None:
            if group[0].mask:
                self._dispatcher.reserved.add(self.unit)
            return fetch
        for index, write in enumerate(group):
            if (ending := write.make_values(self._samples)) is not None:
                if index == 0:
                    self._finish(write, ending, now)
                    return None
                del group[index:]
                break
        request = request_for(group)
        if request.mirrored and self._dispatcher.echo is None and self._echo_probes < ECHO_PROBES:
            # Its echo would look like its acknowledgement. Any read shows if the adapter echoes.
            function = messages.READ_COILS if group[0].coils else messages.READ_HOLDING
            return EchoProbe(self, Frame.alone(plain_need(function, request.address, 1)), group)
        return Send(self, request, group)

    def _fetch(self, needs: frozenset[Need], writes: list[Write], now: float) -> Step | None:
        missing = needs.difference(self._samples)
        frames = self.unit.plan(missing, self._samples, now, insist=True) if missing else ()
        return Fetch(self, frames[-1], writes) if frames else None

    def _check(self, now: float) -> None:
        """End the writes that were read back."""
        written, self._written = self._written, []
        results = [write.verdict(self._samples) for write in written]
        for write, result in zip(written, results, strict=True):
            self._finish(write, result, now)

    # What the frames report

    def fetched(self, frame: Frame, result: Sample | Error, now: float) -> None:
        self._transfer = None
        if isinstance(result, Sample):
            self.unit.read_well(frame)
            self._samples.update(dict.fromkeys(frame.needs, result))
        elif self.unit.read_refused(frame, result, now):
            pass  # the next plan goes round what was refused
        elif isinstance(result, Refused) or self._written:
            self._samples.update(dict.fromkeys(frame.needs, result))
        else:
            self._finish(self._writes[0], result, now)
        if self._written and own_needs(self._written) <= self._samples.keys():
            self._check(now)
        self.line_up()

    def probed(self) -> None:
        self._echo_probes += 1
        self._transfer = None
        self.line_up()

    def reached(self, group: list[Write], now: float) -> None:
        span = Span(group[0].span.start, group[-1].span.end)
        for unit in self._dispatcher.reached_by(self.unit):
            unit.wrote(span, now, registers=not group[0].coils and not group[0].other)

    def sent(self, send: Send, error: Error | None, now: float) -> None:
        self._transfer, self._echo_probes = None, 0
        self._forget()
        group = send.writes
        # A device may apply the start of a frame that it then refuses.
        if error is None or send.unanswered or (send.sent and send.request.quantity > 1):
            self.reached(group, now)
        if group[0].commit:
            self.unit.uncommitted = error is not None and not isinstance(error, Refused)
        if isinstance(error, Refused) and len(group) > 1:
            for write in group:  # each caller is owed the device's own answer
                write.mergeable = False
        elif error is None and any(write.verify for write in group):
            self._written = group
        else:
            for write in group:
                self._finish(write, error or WriteResult.WRITTEN, now)
        self.line_up()

    def dissolved(self) -> None:
        self._transfer = None
        if not self._samples:
            self._forget()

    # Leaving the queue

    def _drop(self, write: Write, now: float) -> None:
        """Remove a cancelled write. The last value that gave way to it takes its place."""
        waiting = [earlier for earlier in write.superseded if not earlier.cancelled]
        write.superseded = [earlier for earlier in write.superseded if earlier.cancelled]
        if waiting:
            waiting[-1].superseded = waiting[:-1]
            self._writes.insert(self._writes.index(write) + 1, waiting[-1])
            self._priorities[waiting[-1].priority] += 1
        self._finish(write, Error("the write was withdrawn"), now)

    def _finish(self, write: Write, result: WriteResult | Error, now: float) -> None:
        self._remove(write)
        write.finish(result)
        self._on_finish(write, now)

    def _remove(self, write: Write) -> None:
        if write is self._writes[0]:
            self._forget()
        self._writes.remove(write)
        self._priorities[write.priority] -= 1

    def _set_priority(self, write: Write, priority: Priority) -> None:
        self._priorities[write.priority] -= 1
        write.priority = priority
        self._priorities[priority] += 1

    def _forget(self) -> None:
        """Drop what was read for the first write, and let others at the unit again."""
        self._samples = {}
        if self.unit in self._dispatcher.reserved:
            self._dispatcher.reserved.remove(self.unit)
            self._dispatcher.release(self.unit)


class Step(Transfer):
    """A frame on behalf of the writes at the front of a queue."""

    def __init__(self, queue: WriteQueue, request: Request, writes: list[Write]) -> None:
        super().__init__(queue, request)
        self.queue, self.writes = queue, writes

    @property
    def holds_unit(self) -> bool:
        return True

    @property
    def wanted(self) -> bool:
        callers = (each for write in self.writes for each in (write, *write.superseded))
        return not all(write.cancelled for write in callers)

    def dissolve(self) -> list[Work]:
        self.queue.dissolved()
        return [self.queue]


class Fetch(Step):
    def __init__(self, queue: WriteQueue, frame: Frame, writes: list[Write]) -> None:
        request = read_request(queue.unit.number, frame.function, frame.span.start, frame.count)
        super().__init__(queue, request, writes)
        self.frame = frame

    def succeed(self, report: Report, now: float) -> None:
        sample = Sample(self.frame, self.request.values(report.data), report.first, self.asked)
        self.queue.fetched(self.frame, sample, now)

    def fail(self, error: Error, now: float) -> None:
        self.queue.fetched(self.frame, error, now)


class EchoProbe(Fetch):
    """Sent once, for what the core learns from it. The answer is of no use."""

    def __init__(self, queue: WriteQueue, frame: Frame, writes: list[Write]) -> None:
        super().__init__(queue, frame, writes)
        self.repeatable = False

    def succeed(self, report: Report, now: float) -> None:
        self.queue.probed()

    def fail(self, error: Error, now: float) -> None:
        self.queue.probed()


class Send(Step):
    def __init__(self, queue: WriteQueue, request: Request, writes: list[Write]) -> None:
        super().__init__(queue, request, writes)
        self.repeatable = writes[0].repeatable

    def went_unanswered(self, now: float) -> None:
        super().went_unanswered(now)
        self.queue.reached(self.writes, now)  # reads can come before the next try

    def succeed(self, report: Report, now: float) -> None:
        self.writes[0].reply = report.data
        self.queue.sent(self, None, now)

    def fail(self, error: Error, now: float) -> None:
        if self.unanswered and not isinstance(error, OutcomeUnknown):
            error = OutcomeUnknown(str(error))
        self.queue.sent(self, error, now)
