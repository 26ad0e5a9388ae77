"""The frames that a write can take: reads before and after it, and the write itself."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rtubus.errors import Error, OutcomeUnknown
from rtubus.schedule.planner import Frame
from rtubus.schedule.unit import Sample
from rtubus.schedule.work import Transfer, Work
from rtubus.schedule.write import Write
from rtubus.wire.jobs import Report
from rtubus.wire.messages import Request, read_request

if TYPE_CHECKING:
    from rtubus.schedule.write_queue import WriteQueue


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
